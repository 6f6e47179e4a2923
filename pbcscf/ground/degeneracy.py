"""A molecule's degenerate level that is partly filled: which orbitals to start in, and how to keep them there.

The open shell of an atom or a linear molecule turns at no cost but for the grid's error. That error is a torque of up
to 1e-5 Ha, on a mode with next to no curvature. An SCF would follow it for hundreds of cycles and gain nothing of
meaning. So the torque is taken out of the Fock matrix, and the shell stays as it lies.
"""

import numpy as np
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.bands.kspace import KSpace
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.integrals.turning import generators
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.solvers.roothaan import least_gap
from pbcscf.system.system import Spin, System

_DEGENERATE, _SPLITTING = 1e-4, 1e-3
"""In Ha: a gap below the first is a degeneracy, and a random potential of the second size lifts it."""
_OFF_THE_AXIS = 1e-5
"""In bohr. Nuclei within this of a line count as a linear molecule."""
_LEAST_CHANGE = 0.03
"""The norm of the density's change for a turn by one radian. A state with less is as good as symmetric."""


def with_levels_split(system: System, hamiltonian: Hamiltonian, space: KSpace, fock_sx: Array) -> Array:
    """A guess that would fill part of a degenerate level gets a small random potential, of no symmetry.

    Orbitals that follow the axes of the grid are often a saddle point: for Nd, 0.5 eV above the minimum.
    """
    if system.is_solid or least_gap(space.levels(space.blocks(fock_sx)), system.bands_s) > _DEGENERATE:
        return fock_sx
    noise_x = np.random.default_rng(system.seed).normal(size=fock_sx.shape[1:])
    return fock_sx + _SPLITTING * hamiltonian.pairs.hermitian_part(noise_x)


def _generators(system: System) -> Array | None:
    """[a, m, n]: the generators of the rotations that keep an atom's or a linear molecule's nuclei, on coefficients."""
    if system.is_solid:
        return None
    _, extents, frame = np.linalg.svd(system.structure.positions - system.structure.positions[0], full_matrices=False)
    if (rank := (extents > _OFF_THE_AXIS).sum()) >= 2:
        return None
    by_atom = [[matrix.toarray() for matrix in generators(species.shells)] for species in system.species_a]
    axes = frame[:1] if rank else np.eye(3)
    return np.array([block_diag(*(np.tensordot(axis, own, 1) for own in by_atom)) for axis in axes])


def turns_freely(system: System, hamiltonian: Hamiltonian, density_sx: Array) -> bool:
    """Whether a turn that keeps the nuclei changes the density."""
    if (about_amn := _generators(system)) is None:
        return False
    at_gamma = BlochSum(hamiltonian.pairs, np.zeros((1, 3)))
    halves = about_amn[:, None] @ at_gamma.to_k(density_sx)[:, 0] / system.spins_per_channel
    changes = (halves + halves.swapaxes(2, 3)) @ at_gamma.to_k(hamiltonian.overlap_x)[0]
    return bool(np.einsum("asmn,asnm->a", changes, changes).max() > _LEAST_CHANGE**2)


class FreeTurns:
    def __init__(self, system: System, space: KSpace) -> None:
        self._generators_amn: Array | None = None
        is_held = system.functional.family != "HF" and system.spin is not Spin.SPINOR  # they would turn with their spin
        if is_held and (about_amn := _generators(system)) is not None:
            self._generators_amn = space.coefficient_map(about_amn)

    def directions(self, density_skmn: Array) -> Array | None:
        """[a, s, k, m, n]: the orthonormal changes of the density that turning makes, if there are any."""
        if self._generators_amn is None:
            return None
        changes = self._generators_amn[:, None, None] @ density_skmn
        _, sizes, rows = np.linalg.svd(
            (changes + changes.swapaxes(3, 4)).reshape(len(changes), -1), full_matrices=False
        )
        return rows[sizes > _LEAST_CHANGE].reshape(-1, *density_skmn.shape) if sizes[0] > _LEAST_CHANGE else None
