"""The orthonormal basis at a batch of k points, by canonical orthogonalisation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.spinors import acted, traced, with_spin
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.runtime.work import batches
from pbcscf.solvers.algebra.eigenvectors import eigenvectors
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.system import Spin, System

DROPPED_LEVEL = 1e3
"""In Ha: the energy given to a dropped combination. It stays as a zero column, so all k points have one shape."""
_ELEMENTS_IN_BATCH, _FEW_POINTS, _ELEMENTS_IN_FEW = 40_000, 8, 250_000
"""The matrices of a batch should fit the cache. But each batch reads the lattice matrices, so it has a few points."""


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


def fock_at(bloch: BlochSum, fock_x: Array, coupling_ax: Array | None, factors_cp: Array | None = None) -> Array:
    """`to_k` of a Fock matrix; between spinors if there is a spin-orbit operator to add."""
    matrix_kmn = bloch.to_k(fock_x, factors_cp)
    if coupling_ax is None:
        return matrix_kmn
    return with_spin(matrix_kmn, 1j * np.moveaxis(bloch.to_k(coupling_ax, factors_cp, -1), -4, 0))


def coupling_of(system: System, hamiltonian: Hamiltonian) -> Array | None:
    """[a, x]: the spin-orbit operator, if the orbitals are spinors."""
    return hamiltonian.spin_orbit.matrix_ax if hamiltonian.spin_orbit and system.spin is Spin.SPINOR else None


@dataclass(frozen=True, eq=False)
class OrthonormalBasis:
    """X(k) with X† S X = 1, on the eigenvectors of S(k) above a threshold, for a batch of k points."""

    bloch: BlochSum
    vectors_kmi: Array
    overlaps_ki: Array
    dropped_ki: Array
    least_kmd: Array
    """The first eigenvectors of S, as far as any is dropped."""
    coupling_ax: Array | None = None
    """The spin-orbit operator. With it the blocks are between spinors, whose components have this basis."""
    axis: Array | None = None
    """The direction of the first spin, if the Fock matrices of two spins are to be coupled."""

    @classmethod
    def at(
        cls, hamiltonian: Hamiltonian, vectors_k: Array, threshold: float, used: Array | None = None
    ) -> "OrthonormalBasis":
        """The basis at these k points. It spans the functions that `used` marks, or else all."""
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

    @property
    def is_real(self) -> bool:
        return self.bloch.is_real and self.coupling_ax is None

    @cached_property
    def coupling_akij(self) -> Array:
        """i X† M_a(k) X, the factors of the Pauli matrices."""
        assert self.coupling_ax is not None
        return 1j * (dagger(self.vectors_kmi) @ self.bloch.to_k(self.coupling_ax, parity=-1) @ self.vectors_kmi)

    def fock_blocks(self, fock_sx: Array) -> Array:
        """[s, k, i, j]: X† F(k) X in Ha, with DROPPED_LEVEL on the diagonal for dropped combinations."""
        blocks = dagger(self.vectors_kmi) @ self.bloch.to_k(fock_sx) @ self.vectors_kmi
        point, column = np.nonzero(self.dropped_ki)
        blocks[:, point, column, column] = DROPPED_LEVEL
        if self.coupling_ax is None:
            return blocks
        if self.axis is None:
            return with_spin(blocks, self.coupling_akij)
        exchange_akij = np.multiply.outer(self.axis, (blocks[0] - blocks[1]) / 2)
        return with_spin(blocks.mean(axis=0, keepdims=True), self.coupling_akij + exchange_akij)

    def in_functions(self, density_skij: Array) -> Array:
        """[s, k, m, n], traced over the spin of spinors."""
        return self.vectors_kmi @ traced(density_skij, self.vectors_kmi.shape[-1]) @ dagger(self.vectors_kmi)

    def turning_term(self, fock_sx: Array, density_skij: Array) -> Array:
        """[k, m, n]: the part of the energy-weighted density that comes from the kept space turning as S changes."""
        least, count = self.least_kmd, self.least_kmd.shape[-1]
        rows_skdn = acted(dagger(least), fock_at(self.bloch, fock_sx, self.coupling_ax))
        rows_skdi = dagger(acted(dagger(self.vectors_kmi), dagger(rows_skdn)))
        adjoints = traced((rows_skdi @ density_skij).sum(axis=0), self.vectors_kmi.shape[-1])
        across = self.dropped_ki[:, :count, None] & ~self.dropped_ki[:, None]
        gaps = np.where(across, self.overlaps_ki[:, None] - self.overlaps_ki[:, :count, None], np.inf)
        half = least @ (adjoints / gaps @ dagger(self.vectors_kmi))
        return -(half + dagger(half))

    def orbitals(self, fock_sx: Array) -> tuple[Array, Array]:
        """The orbital energies [s, k, n] in Ha, and the coefficients [s, k, m, n]."""
        levels, rotation = eigenvectors(self.fock_blocks(fock_sx))
        return levels, acted(self.vectors_kmi, rotation)

    def levels(self, fock_sx: Array) -> Array:
        """[s, k, n]: the orbital energies in Ha; infinite for dropped combinations."""
        return mark_dropped(np.linalg.eigvalsh(self.fock_blocks(fock_sx)))
