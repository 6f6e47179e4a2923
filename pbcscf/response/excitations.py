"""The lowest excitations that keep the spin and the crystal momentum: TDHF or TDDFT, without Tamm and Dancoff's cut."""

import logging
from dataclasses import dataclass, field

import numpy as np

from pbcscf._parallel import blas_threads
from pbcscf._ranks import agreed
from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.ground.gap import direct_gap, require_gap
from pbcscf.ground.orbitals import DROPPED_LEVEL
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.state import GroundState, Immutable
from pbcscf.response.field import FieldCoupling
from pbcscf.response.quadratic import FirstOrder, band_term, xc_potential
from pbcscf.response.transitions import Transitions
from pbcscf.solvers.paired import Solutions
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.settings import MOST_EXCITATIONS, checked_number

_log = logging.getLogger(__name__)
_TOLERANCE = 1e-6
_SPARE_ROOTS = 4
"""A state that starts high, as a valence state among Rydberg states does, may end up among the lowest."""


@dataclass(frozen=True, eq=False)
class Excitations(Immutable):
    """In atomic units, for one cell, by rising energy. Those of a closed shell are singlets."""

    energies: Array
    oscillator_strengths: Array
    transition_dipoles: Array = field(repr=False)
    """[state, 3]; the sign of each is arbitrary."""
    dipoles: Array | None = field(repr=False)
    """[state, 3]: the relaxed dipole of each excited state of a molecule."""
    ground: GroundState = field(repr=False)


@blas_threads(1)
def run_excitations(ground: GroundState, count: int = 5) -> Excitations:
    """The lowest `count` excitations of a ground state, with their oscillator strengths.

    Raises InputError for a metal or an unstable state, and ConvergenceError if the cycles run out.
    """
    count = checked_number("The number of excitations", count, int, 1, MOST_EXCITATIONS)
    require_gap(ground)
    state, is_molecule = ground, not ground._system.structure.dimension
    if len(ground._system.symmetry) > 1:
        _log.info("\nExcited states have every symmetry, so they are sought without it.")
        state = solve_scf(ground._system.without_symmetry(), ground._snapshot())
    transitions = Transitions(state, state._hamiltonian.linearise(state._density_sx), is_molecule, count + _SPARE_ROOTS)
    if (available := _possible(transitions)) < count:
        raise InputError(f"This basis has {available} excitations, not {count}. Ask for fewer, or use a larger basis.")
    _log.info("\nExcitations")
    _start(transitions, count + _SPARE_ROOTS)
    roots = agreed(transitions.subspace.lowest(count, _SPARE_ROOTS, _TOLERANCE), "excitations")
    energies, moments = roots.frequency[:, 0], roots.vectors[0] @ transitions.sources_ax.T
    dipoles = ground.dipole - _field_slopes(transitions, roots) if ground.dipole is not None else None
    return Excitations(energies, 2 / 3 * energies * (moments**2).sum(axis=1), moments, dipoles, ground)


def _possible(transitions: Transitions) -> int:
    return int((transitions.diagonal < DROPPED_LEVEL / 2).sum())


def _start(transitions: Transitions, count: int) -> None:
    """The lowest transitions, each with a little of all others, so that no symmetry is left out."""
    diagonal = transitions.diagonal
    lowest = np.argsort(diagonal, kind="stable")[: min(2 * count, _possible(transitions))]
    noise = np.random.default_rng(0).normal(size=(len(lowest), len(diagonal))) / (diagonal - diagonal.min() + 0.2) ** 2
    vectors = 0.2 * noise / np.linalg.norm(noise, axis=1, keepdims=True)
    vectors[np.arange(len(lowest)), lowest] += 1
    transitions.subspace.extend(vectors, vectors)


def first_excitation(transitions: Transitions, ceiling: float) -> float:
    """Its energy, if that is at most `ceiling`; else some energy above that.

    In a solid it is where absorption begins: the least direct gap, or an exciton below it that light can reach.
    """
    ground, diagonal = transitions.ground, transitions.diagonal
    if not _possible(transitions):
        return np.inf
    _log.info("\nThe first excitation")
    if not ground._system.structure.dimension:
        _start(transitions, 1 + _SPARE_ROOTS)
        return float(transitions.subspace.lowest(1, _SPARE_ROOTS, 10 * _TOLERANCE, ceiling).frequency[0, 0])
    vectors = np.vstack([transitions.sources / (diagonal - share * diagonal.min()) ** 2 for share in (0.5, 0.95)])
    transitions.subspace.extend(vectors, vectors)
    gap = direct_gap(ground, ceiling)
    return float(transitions.subspace.lowest(1, 0, 100 * _TOLERANCE, min(gap, ceiling)).frequency.min(initial=gap))


def _field_slopes(transitions: Transitions, roots: Solutions) -> Array:
    """[state, a]: dω/dE with relaxed orbitals. One static response does the work of all states' multipliers."""
    _log.info("\nRelaxation of the orbitals in a field")
    ((_, static),) = transitions.subspace.solve(transitions.sources, np.zeros(1), _TOLERANCE)
    static_focks, static_density = transitions.focks(static.coefficients), transitions.density(static.vectors[0])
    fields = [
        FieldCoupling(transitions.ground, f).first_order(0, static_focks[:, :, f.spin]) for f in transitions.frames
    ]
    slopes = []
    for state in range(len(roots.frequency)):
        root = roots[state : state + 1]
        focks, density = transitions.focks(root.coefficients) / 2, transitions.density(root.vectors[0]) / 2
        potential = xc_potential(transitions.kernel, np.repeat(density, 3, axis=0))[0, 0]
        slope = np.tensordot(static_density, potential, axes=2)
        for index, frame in enumerate(transitions.frames):
            u, v = (transitions.block(index, vectors) / 2 for vectors in root.vectors)
            even, odd = frame.whole(focks[0, :, frame.spin]), frame.whole(focks[1, :, frame.spin], parity=-1)
            up, down = (FirstOrder(even + s * odd, u + s * v, dagger(u - s * v)) for s in (1, -1))
            slope += band_term(frame, (fields[index], up, down))[:, 0, 0].real
        slopes.append(slope)
    return np.array(slopes)
