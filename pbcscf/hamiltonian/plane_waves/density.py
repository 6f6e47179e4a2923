"""The map from a lattice density matrix to ρ(G), and its transpose. Its cost does not depend on the k mesh."""

from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import monomial_count
from pbcscf.hamiltonian.integrals.products import APART, Products
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.plane_waves.plans import Batch, Planner
from pbcscf.hamiltonian.plane_waves.product_gradient import atom_slopes, strain_slope
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.system.series import each_order

_PRODUCTS_IN_CHUNK = 1000  # bounds the temporary arrays of the gradient
_SMOOTH_ENOUGH = 1e-11  # above this threshold, products are followed further out, so the energy stays smooth


class PlaneWaveDensity:
    """Some products of primitives on the unique pairs, summed as ρ(G) [c, s, part, G]. Each belongs to one part."""

    def __init__(
        self,
        unique: UniquePairs,
        waves: PlaneWaves,
        threshold: float,
        products: Products,
        sizes_p: Array,
        parts_p: Array,
        parts: int,
        are_held: bool = False,
    ) -> None:
        self._unique, self.waves, self.parts = unique, waves, parts
        # A grid's error changes as the atoms move, and so is kept well below a loose threshold.
        decays_p = np.log(sizes_p / threshold) + max(np.log(threshold / _SMOOTH_ENOUGH), 0) / 3
        self._shares = Planner(waves, products, decays_p, unique.pairs.structure.positions, are_held).batches(parts_p)

    def from_blocks(self, blocks_csu: Array, rank: int) -> Array:
        # The grids have the symmetry only as far as the threshold, so it is imposed at both ends.
        blocks_csu = self._unique.stabilised(blocks_csu, rank)

        def transform(share: list[Batch]) -> Array:
            rho = np.zeros((*blocks_csu.shape[:2], self.parts, len(self.waves)), dtype=complex)
            for (part, products, summed), index in product(share, np.ndindex(rho.shape[:2])):
                polynomials = products.polynomials(blocks_csu[index], summed.form())
                rho[index][part, : summed.wave_count] += summed.forward(polynomials)
            return rho

        return self.waves.symmetrise(self._shares.sum(transform, "density"), rank)

    def to_blocks(self, potential: Array, rank: int) -> Array:
        potential = self.waves.symmetrise(potential, rank)

        def transform(share: list[Batch]) -> Array:
            blocks_csu = np.zeros((*potential.shape[:2], self._unique.starts[-1]))
            for (part, products, summed), index in product(share, np.ndindex(potential.shape[:2])):
                products.add_matrix(summed.backward(potential[index][part]), summed.form(), blocks_csu[index])
            return blocks_csu

        return self._unique.stabilised(self._shares.sum(transform, "potential"), rank)

    def gradient(self, blocks_csu: Array, potential: Array) -> Gradient:
        """The gradient of ∫ v ρ for two series as the basis functions move, with the coefficients of v held fixed."""
        potential = each_order(self.waves.symmetrise, potential)
        length, count = len(blocks_csu), len(self._unique.pairs.species_a)
        beyond = 2 if length == 1 else 1

        def differentiate(share: list[Batch]) -> Array:
            atoms_acx, strain_xy = np.zeros((count, length, 3)), np.zeros((3, 3))
            for (part, products, summed), spin in product(share, range(blocks_csu.shape[1])):
                moments_c, start = [summed.backward(potential_g, beyond) for potential_g in potential[:, spin, part]], 0
                for chunk in products.chunks(_PRODUCTS_IN_CHUNK):
                    size = monomial_count(sum(chunk.degrees) + beyond)
                    own, start = slice(start, start + size * len(chunk)), start + size * len(chunk)
                    moments = (
                        np.array([m[own].reshape(-1, size) for m in moments_c])
                        @ summed.form(beyond).matrix(sum(chunk.exponents), sum(chunk.degrees) + beyond).T
                    )
                    matrices = np.array(
                        [chunk.polynomials(b, APART).reshape(len(chunk), -1) for b in blocks_csu[:, spin]]
                    )
                    slopes = atom_slopes(chunk, matrices, moments)
                    np.add.at(atoms_acx, chunk.atoms_p2.T, slopes)
                    if length == 1:
                        strain_xy += strain_slope(chunk, matrices[0], moments[0], slopes[:, :, 0])
            return np.append(strain_xy, atoms_acx.swapaxes(0, 1))

        strain, atoms = np.split(self._shares.sum(differentiate, "forces"), [9])
        return Gradient(atoms.reshape(length, -1, 3), strain.reshape(3, 3))
