"""Orthonormal bases and orbitals at k points, from lattice matrices."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigvalsh

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.runtime.work import batches, map_over
from pbcscf.solvers.eigenvectors import eigenvectors
from pbcscf.solvers.roothaan import dagger, open_shell_operator, weighted_projector, whole_occupations
from pbcscf.system.system import System

DROPPED_LEVEL = 1e3
"""The energy given to a dropped combination. It stays as a zero column, so that all k points have one shape."""
_ELEMENTS_IN_BATCH, _FEW_POINTS, _ELEMENTS_IN_FEW = 40_000, 8, 250_000
"""The matrices of a batch should fit the cache. But each batch reads the lattice matrices, so it has a few points."""
_LARGE_BASIS = 200
_MOST_OPEN_SHELL_STEPS = 500


def k_batches(count: int, basis_size: int, real_count: int = 0) -> list[slice]:
    """No batch holds both one of the first `real_count` points and a later one."""
    largest = max(_ELEMENTS_IN_BATCH // basis_size**2, min(_FEW_POINTS, _ELEMENTS_IN_FEW // basis_size**2), 1)
    real = (
        batches(real_count, largest)
        if real_count > largest or basis_size > 60
        else [slice(0, real_count)] * (real_count > 0)
    )
    return real + [slice(real_count + b.start, real_count + b.stop) for b in batches(count - real_count, largest)]


def mark_dropped(levels: Array) -> Array:
    return np.sort(np.where(np.abs(levels - DROPPED_LEVEL) < 1e-8, np.inf, levels))


@dataclass(frozen=True, eq=False)
class OrthonormalBasis:
    """X(k) with X† S X = 1, on the eigenvectors of S(k) above a threshold, for a batch of k points."""

    bloch: BlochSum
    vectors_kmi: Array
    overlaps_ki: Array
    dropped_ki: Array
    least_kmd: Array
    """The first eigenvectors of S, as far as any is dropped."""

    @classmethod
    def at(
        cls, hamiltonian: Hamiltonian, vectors_k: Array, threshold: float, used: Array | None = None
    ) -> "OrthonormalBasis":
        """It spans the functions that `used` marks, or else all."""
        bloch = BlochSum(hamiltonian.pairs, vectors_k)
        overlap_kmn = bloch.to_k(hamiltonian.overlap_x)
        if used is None:
            overlaps, vectors = eigenvectors(overlap_kmn)
        else:
            vectors = np.zeros_like(overlap_kmn[..., used])
            overlaps, vectors[:, used] = eigenvectors(overlap_kmn[:, used][..., used])
        dropped = overlaps < threshold
        least = vectors[..., : dropped.sum(axis=1).max()].copy()
        vectors *= np.where(dropped, np.inf, overlaps)[:, None] ** -0.5
        return cls(bloch, vectors, overlaps, dropped, least)

    def fock_blocks(self, fock_sx: Array) -> Array:
        """[s, k, i, j]"""
        blocks = dagger(self.vectors_kmi) @ self.bloch.to_k(fock_sx) @ self.vectors_kmi
        point, column = np.nonzero(self.dropped_ki)
        blocks[:, point, column, column] = DROPPED_LEVEL
        return blocks

    def in_functions(self, density_skij: Array) -> Array:
        return self.vectors_kmi @ density_skij @ dagger(self.vectors_kmi)

    def turning_term(self, fock_sx: Array, density_skij: Array) -> Array:
        """[k, m, n]: the part of the energy-weighted density that comes from the kept space turning as S changes."""
        least, count = self.least_kmd, self.least_kmd.shape[-1]
        pulls = (dagger(least) @ self.bloch.to_k(fock_sx) @ self.vectors_kmi @ density_skij).sum(axis=0)
        across = self.dropped_ki[:, :count, None] & ~self.dropped_ki[:, None]
        gaps = np.where(across, self.overlaps_ki[:, None] - self.overlaps_ki[:, :count, None], np.inf)
        half = least @ (pulls / gaps @ dagger(self.vectors_kmi))
        return -(half + dagger(half))

    def orbitals(self, fock_sx: Array) -> tuple[Array, Array]:
        """The levels [s, k, n] and their coefficients [s, k, m, n]."""
        levels, rotation = eigenvectors(self.fock_blocks(fock_sx))
        return levels, self.vectors_kmi @ rotation

    def levels(self, fock_sx: Array) -> Array:
        """[s, k, n]: infinite for dropped combinations."""
        return mark_dropped(np.linalg.eigvalsh(self.fock_blocks(fock_sx)))


def _levels_by_cholesky(hamiltonian: Hamiltonian, fock_sx: Array, vectors_k: Array, threshold: float) -> Array:
    """A few times quicker than by the overlap's eigenvectors. Raises LinAlgError if one of those is to be dropped."""
    bloch = BlochSum(hamiltonian.pairs, vectors_k)
    overlap_kmn = bloch.to_k(hamiltonian.overlap_x)
    np.linalg.cholesky(overlap_kmn - threshold * np.eye(overlap_kmn.shape[-1]))
    return np.array([[eigvalsh(*pair) for pair in zip(own, overlap_kmn, strict=True)] for own in bloch.to_k(fock_sx)])


def levels_at(hamiltonian: Hamiltonian, fock_sx: Array, vectors_k: Array, threshold: float) -> Array:
    """[s, k, n]: the bands at any k points."""

    def levels(points: slice) -> Array:
        if hamiltonian.pairs.basis_size > _LARGE_BASIS:
            with suppress(np.linalg.LinAlgError):
                return _levels_by_cholesky(hamiltonian, fock_sx, vectors_k[points], threshold)
        return OrthonormalBasis.at(hamiltonian, vectors_k[points], threshold).levels(fock_sx)

    return np.concatenate(map_over(levels, k_batches(len(vectors_k), hamiltonian.pairs.basis_size), "bands"), axis=1)


def orbitals_at(
    system: System, hamiltonian: Hamiltonian, fock_sx: Array, vectors_k: Array, level: int | None = None
) -> tuple[Array, Array]:
    """The levels [s, k, n] and the orbitals [s, k, m, n]. The spins of a restricted open shell share both.

    Given a `level`, they are those of the basis completed only so far, in the same potential.
    """
    used = None if level is None else np.concatenate([species.levels_m for species in system.species_a]) <= level
    basis = OrthonormalBasis.at(hamiltonian, vectors_k, system.overlap_threshold, used)
    if not system.is_restricted_open_shell:
        return basis.orbitals(fock_sx)
    # With the two Fock matrices fixed, Roothaan's operator has to be made consistent with its own orbitals.
    fock_skij = basis.fock_blocks(fock_sx)
    operator = np.array([fock_skij.mean(axis=0)] * 2)
    for _ in range(_MOST_OPEN_SHELL_STEPS):
        levels, rotation = np.linalg.eigh(former := operator)
        density = weighted_projector(rotation, whole_occupations(levels.shape, system.bands_s))
        operator = (former + open_shell_operator(fock_skij, density)) / 2
        if np.abs(operator - former).max() < 1e-11:
            return levels, basis.vectors_kmi @ rotation
    raise ConvergenceError("The orbitals of this restricted open shell cannot be told apart. Run without rohf.")
