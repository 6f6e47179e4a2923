"""Between lattice matrices and orthonormal blocks at the k points, batch by batch."""

import logging
from collections.abc import Callable, Sequence
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.division import AmongRanks
from pbcscf.bands.orthonormal import OrthonormalBasis, coupling_of
from pbcscf.bands.spinors import spin_currents, with_rows, with_spin
from pbcscf.errors import InputError
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.bloch import BlochSum, summed_to_lattice
from pbcscf.hamiltonian.lattice.unique_pairs import little_group
from pbcscf.runtime.warnings import warn
from pbcscf.solvers.algebra.eigenvectors import eigenvectors
from pbcscf.solvers.algebra.irreps import IrrepBlock, irrep_blocks
from pbcscf.solvers.roothaan import dagger, packed, unpacked, weighted_projector
from pbcscf.system.system import System

_log = logging.getLogger(__name__)


def _side_by_side(batches: Sequence[Array]) -> Array:
    return batches[0] if len(batches) == 1 else np.concatenate(batches, axis=1)


class KSpace:
    """Lattice matrices as orthonormal blocks [s, k, i, j] on the irreducible k points, and back.

    Blocks, orbitals and the numbers of batches refer to the points that this rank holds; levels and occupations to all.
    """

    def __init__(self, system: System, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, kpoints = hamiltonian, system.kpoints
        self._kpoints, self.division = kpoints, AmongRanks(kpoints, system.orbital_count)
        self._size, self._spinor_size = system.orbital_count, system.spinor_size
        self.batches, self.spread = self.division.batches, self.division.spread
        edges = np.cumsum([0, *(points.stop - points.start for points in self.batches)])
        self._places = [slice(*ends) for ends in pairwise(edges)]

        def prepare(batch: int) -> tuple[Array, Array, Array, Array]:
            basis = OrthonormalBasis.at(hamiltonian, kpoints.vectors[self.batches[batch]], system.overlap_threshold)
            return basis.vectors_kmi, basis.overlaps_ki, basis.dropped_ki, basis.least_kmd

        prepared: list[tuple[Array, Array, Array, Array]] = self._each(prepare, "overlap")
        coupling_ax = coupling_of(system, hamiltonian)
        self._bases = [
            OrthonormalBasis(BlochSum(hamiltonian.pairs, kpoints.vectors[points]), *arrays, coupling_ax)
            for points, arrays in zip(self.batches, prepared, strict=True)
        ]
        dropped = self.division.largest(max(basis.dropped_ki.sum(axis=1).max() for basis in self._bases))
        least = -self.division.largest(-min(basis.overlaps_ki.min() for basis in self._bases))
        _log.info("%-16s%d functions; least overlap eigenvalue %.1e", "basis", system.basis_size, least)
        if system.spinor_size * (system.basis_size - dropped) < max(system.bands_s):
            raise InputError("Too few independent basis functions are left for the electrons. Lower overlap_threshold.")
        text = "The basis is nearly dependent: dropped up to %d combinations with overlap eigenvalues below %g."
        if dropped and system.has_a_large_basis:
            _log.info(text, dropped, system.overlap_threshold)
        elif dropped:
            warn("dependent-basis", text, dropped, system.overlap_threshold)
        self.is_real = all(self.spread.everything([basis.is_real for basis in self._bases], "overlap"))
        self._irrep_blocks = cache(self._find_irrep_blocks)

    def part(self, blocks_skmn: Array, batch: int) -> Array:
        chosen = blocks_skmn[:, self._places[batch]]
        return np.ascontiguousarray(chosen.real) if self._bases[batch].is_real else chosen

    def _each(self, function: Callable[[int], Any], phase: str) -> Any:
        return self.spread.map(function, range(len(self.batches)), phase, self._size)

    def joined(self, function: Callable[[int], Array], phase: str = "k points") -> Array:
        return _side_by_side(self._each(function, phase))

    def summed(self, function: Callable[[int], Array], phase: str) -> Array:
        return self.spread.sum(function, range(len(self.batches)), phase, self._size)

    def _weights(self, blocks_s: Array) -> Array:
        """Of each k point, times the electrons in a filled orbital."""
        return 2 / (len(blocks_s) * self._spinor_size) * self._kpoints.weights

    def for_orbitals(self, blocks_skij: Array) -> Array:
        """Blocks without spin, as they act on the orbitals."""
        return with_spin(blocks_skij) if self._spinor_size > 1 else blocks_skij

    def blocks(self, fock_sx: Array) -> Array:
        return self.joined(lambda batch: self._bases[batch].fock_blocks(fock_sx))

    def levels(self, fock_skmn: Array) -> Array:
        return self._of_all(self._each(lambda batch: np.linalg.eigvalsh(self.part(fock_skmn, batch)), "k points"))

    def _of_all(self, levels: Sequence[Array]) -> Array:
        return _side_by_side(self.spread.everything(list(levels), "levels"))

    def _on_the_lattice(self, of_batch: Callable[[int], tuple[BlochSum, Array, Array]], phase: str) -> Array:
        return summed_to_lattice(self._hamiltonian.pairs, len(self.batches), of_batch, phase, spread=self.spread)

    def eigenpairs(self, fock_skmn: Array, count: int | None = None) -> tuple[Array, Array]:
        """All the orbital energies in Ha; and all the orbitals, or the lowest `count`."""
        parts = self._each(lambda batch: eigenvectors(self.part(fock_skmn, batch), count), "diagonalising")
        levels, orbitals = zip(*parts, strict=True)
        return self._of_all(levels), _side_by_side(orbitals)

    def overlap_roots(self, batch: int) -> Array:
        """[k, i]: the square roots of the overlap's eigenvalues."""
        return np.sqrt(np.abs(self._bases[batch].overlaps_ki))

    def loewdin_functions(self, batch: int) -> Array:
        """[k, m, i]: from the orthonormal basis to the symmetrically orthogonalised functions."""
        return self._bases[batch].vectors_kmi * self.overlap_roots(batch)[:, None]

    def overlaps_with_functions(self, batch: int) -> Array:
        """[k, m, i]: S X, the overlaps of the basis functions with the orthonormal basis."""
        basis = self._bases[batch]
        return basis.vectors_kmi * basis.overlaps_ki[:, None]

    def coefficient_map(self, matrix_mn: Array) -> Array:
        """A molecule's linear map of the orbitals' coefficients, in the orthonormal basis."""
        return self.overlaps_with_functions(0)[0].T @ matrix_mn @ self._bases[0].vectors_kmi[0]

    def density_blocks(self, density_sx: Array) -> Array:
        """X† S D S X for one spin. Exact only for an on-site density: no lattice matrix holds all of another."""

        def of_batch(batch: int) -> Array:
            overlaps_kmi = self.overlaps_with_functions(batch)
            return dagger(overlaps_kmi) @ self._bases[batch].bloch.to_k(density_sx) @ overlaps_kmi

        return self.for_orbitals(self.joined(of_batch) * len(density_sx) / 2)

    def lattice_density_of(self, orbitals_skmi: Array, occupations_ski: Array) -> Array:
        weights_k = self._weights(orbitals_skmi)

        def of_batch(batch: int) -> tuple[BlochSum, Array, Array]:
            basis, points = self._bases[batch], self.batches[batch]
            functions = basis.vectors_kmi @ with_rows(self.part(orbitals_skmi, batch), basis.vectors_kmi.shape[-1])
            own_ski = np.tile(occupations_ski[:, points, : orbitals_skmi.shape[-1]], self._spinor_size)
            return basis.bloch, weighted_projector(functions, own_ski), weights_k[points]

        return self._on_the_lattice(of_batch, "density")

    def lattice_density(self, density_skmn: Array) -> Array:
        weights_k = self._weights(density_skmn)

        def of_batch(batch: int) -> tuple[BlochSum, Array, Array]:
            basis = self._bases[batch]
            return basis.bloch, basis.in_functions(self.part(density_skmn, batch)), weights_k[self.batches[batch]]

        return self._on_the_lattice(of_batch, "density")

    def coupling_energy(self, density_skmn: Array) -> float:
        """In Ha: that of the spin-orbit operator, for a density of spinors."""

        def of_batch(batch: int) -> Array:
            currents_akij = spin_currents(self.part(density_skmn, batch)[0])
            traces_k = (1j * self._bases[batch].coupling_akij.conj() * currents_akij).real.sum(axis=(0, 2, 3))
            return self._kpoints.weights[self.batches[batch]] @ traces_k

        return float(self.summed(of_batch, "spin-orbit energy"))

    def lattice_currents(self, density_skmn: Array) -> Array:
        """[a, x]: the spin currents of a density of spinors."""

        def of_batch(batch: int) -> tuple[BlochSum, Array, Array]:
            basis, currents_akij = self._bases[batch], spin_currents(self.part(density_skmn, batch)[0])
            return basis.bloch, basis.in_functions(currents_akij), self._kpoints.weights[self.batches[batch]]

        return summed_to_lattice(self._hamiltonian.pairs, len(self.batches), of_batch, "spin currents", -1, self.spread)

    def energy_weighted_density(self, fock_sx: Array, fock_skmn: Array, density_skmn: Array, is_smeared: bool) -> Array:
        """[x]: W = Σ f ε c c† in Ha, with which a change of the overlap changes the energy by −Tr(W δS)."""
        weights_k = self._weights(density_skmn)

        def of_batch(batch: int) -> tuple[BlochSum, Array, Array]:
            basis, density = self._bases[batch], self.part(density_skmn, batch)
            product = self.part(fock_skmn, batch) @ density
            weighted = (product + dagger(product)) / 2 if is_smeared else density @ product
            weighted = basis.in_functions(weighted.sum(axis=0))
            if basis.dropped_ki.any():
                weighted += basis.turning_term(fock_sx, density)
            return basis.bloch, weighted, weights_k[self.batches[batch]]

        return self._on_the_lattice(of_batch, "energy-weighted density")

    def _find_irrep_blocks(self, point: int) -> list[IrrepBlock]:
        batch = next(i for i, place in enumerate(self._places) if point < place.stop)
        basis = self._bases[batch]
        row, vector = point - self._places[batch].start, self._kpoints.vectors[self.division.points[point]]
        frame, matrices = basis.vectors_kmi[row], little_group(self._hamiltonian.unique, vector)[1]
        matrices = dagger(frame * basis.overlaps_ki[row]) @ matrices @ frame
        return irrep_blocks(matrices, matrices)

    def symmetry_adapted(self, point: int, error_x: Array) -> Array:
        """The error at one k point as one real block for each irreducible representation of its little group."""
        size = self._hamiltonian.pairs.basis_size
        matrices = unpacked(error_x.reshape(-1, size, size))
        return np.concatenate([packed(block.of(matrices)).ravel() for block in self._irrep_blocks(point)])
