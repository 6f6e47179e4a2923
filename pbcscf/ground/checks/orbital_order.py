"""With U, symmetry can hold a shell partly filled, and so keep a Mott insulator such as CoO a metal.

Such a state is solved again without symmetry, from a potential that fills some of the degenerate orbitals wholly.
"""

import logging
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError
from pbcscf.ground.checkpoint import Checkpointer, Snapshot
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hubbard.term import Hubbard
from pbcscf.hamiltonian.integrals.harmonics import harmonic_rotations
from pbcscf.runtime.warnings import warn
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_NEARLY_WHOLE, _DEGENERATE = 0.15, 0.1
"""An occupation within the first of 0 or 1 counts as an integer; two within the second count as degenerate."""
_BOND_RANGE = 12.0
"""In bohr. It holds the nearest neighbours in any solid."""
_LEAST_GAIN = 1e-4
"""In Ha. The state of broken symmetry must be lower by this, so that noise does not cost the symmetry."""


def _term(ground: Solution) -> Hubbard:
    return next(term for term in ground.hamiltonian.terms if isinstance(term, Hubbard))


def shell_occupations(ground: Solution) -> dict[int, Array]:
    """The occupation matrix [spin, m, m'] of each atom with a U in the working cell, for one spin: from 0 to 1."""
    term = _term(ground)
    rho = term.rho(ground.density_sx[None], 0)[0] / ground.system.spins_per_channel
    return {atom: rho[:, place, place] for atom, place in term.places.items()}


def _splitting(structure: Structure, atom: int, l: int) -> Array:
    """An operator that parts the orbitals by |m| about the shortest bond, and then about a bond across that."""
    from scipy.spatial.transform import Rotation  # slow to import, and needed only here

    vectors = structure.sites_near(structure.positions[atom], _BOND_RANGE)[2]
    bonds = np.vstack([vectors[np.argsort(np.linalg.norm(vectors, axis=1).round(4), kind="stable")[1:]], np.eye(3)])
    bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
    axes = bonds[[0, int(np.argmax(np.abs(bonds @ bonds[0]) < 0.9))]]
    first, second = harmonic_rotations(l, Rotation.from_rotvec(axes).as_matrix())
    return first + first.T + 0.1 * (second + second.T)


def _made_whole(occupations_mn: Array, splitting_mn: Array) -> Array | None:
    """The occupation matrix with its fullest degenerate, partly filled set at integer occupations; None if none is."""
    values, vectors = np.linalg.eigh(occupations_mn)
    for value in values[(values > _NEARLY_WHOLE) & (values < 1 - _NEARLY_WHOLE)][::-1]:
        alike = np.abs(values - value) < _DEGENERATE
        if 0 < (filled := round(values[alike].sum())) < alike.sum():
            vectors[:, alike] = (
                vectors[:, alike] @ np.linalg.eigh(vectors[:, alike].T @ splitting_mn @ vectors[:, alike])[1]
            )
            values[alike] = np.arange(alike.sum()) < filled
            return vectors * values @ vectors.T
    return None


def _seed(state: Solution) -> Snapshot | None:
    term, size = _term(state), max(place.stop for place in _term(state).places.values())
    change = np.zeros((1, len(state.density_sx), size, size))
    for atom, occupations_smn in shell_occupations(state).items():
        splitting_mn = _splitting(state.system.structure, atom, occupations_smn.shape[1] // 2)
        for spin, occupations_mn in enumerate(occupations_smn):
            if (whole := _made_whole(occupations_mn, splitting_mn)) is not None:
                change[0, spin, term.places[atom], term.places[atom]] = state.system.spins_per_channel * (
                    whole - occupations_mn
                )
    if not change.any():
        return None
    return replace(state.snapshot(), fock_sx=state.fock_sx + term.matrix(term.linear(change, 0), 0)[0])


def with_ordered_orbitals(
    system: System, start: Snapshot | None, solve: Callable[[System, Snapshot | None], Solution]
) -> Solution:
    """The state that `solve` finds, or a lower one of broken symmetry."""
    failure = None
    try:
        first = solve(system, start)
    except ConvergenceError as error:
        if not isinstance(error.state, Solution):
            raise
        first, failure = error.state, error
    if system.hubbard and (failure or first.is_partly_filled) and (seed := _seed(first)):
        _log.info("\nDegenerate orbitals with a U are partly filled. Starting again with whole ones, and no symmetry.")
        try:
            second = solve(system.without_symmetry(), seed)
        except ConvergenceError:
            warn(
                "lower-state",
                "The SCF with ordered orbitals did not converge, so a lower state may exist. Raise max_cycles.",
            )
        else:
            if failure or second.free_energy < first.free_energy - _LEAST_GAIN:
                return second
            _log.info("That state is not lower by %g Ha, so the symmetric one stands.", _LEAST_GAIN)
        Checkpointer(first.system, start).offer(first.snapshot())  # the file holds the state that was just dropped
    if failure:
        raise failure
    return first
