"""The map from a lattice density matrix to ρ(G), and its transpose. Its cost does not depend on the k mesh."""

from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import monomial_count
from pbcscf.hamiltonian.integrals.products import APART
from pbcscf.hamiltonian.lattice.pair_products import products_of
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.plane_waves.plans import Batch, Planner
from pbcscf.hamiltonian.plane_waves.product_gradient import atom_slopes, strain_slope
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.precision import box_margin, density_cutoff, grid_bytes
from pbcscf.hamiltonian.recipe import Cure, Load, Setup
from pbcscf.hamiltonian.term import OnUniqueBlocks, UniqueBlocks
from pbcscf.runtime.work import team
from pbcscf.system.series import each_order
from pbcscf.system.system import System

_PRODUCTS_IN_CHUNK = 1000  # bounds the temporary arrays of the gradient
_SMOOTH_ENOUGH = 1e-11  # above this threshold, products are followed further out, so the energy stays smooth


class PlaneWaveDensity(OnUniqueBlocks):
    """The space whose `rho` is ρ(G) in 1/bohr³, as [c, s, part, G]. Only symmetry-unique pairs are transformed.

    Products with a primitive above the exponent `tight` form a second part, the compact density. Or else the
    second part may be τ = Σ D_mn ∇χ_m·∇χ_n / 2.
    """

    def __init__(
        self, unique: UniquePairs, waves: PlaneWaves, threshold: float, tight: float | None = None, tau: bool = False
    ) -> None:
        self._unique, self.blocks, self.waves = unique, UniqueBlocks(unique), waves
        self.has_compact, self.has_tau = tight is not None, tau
        self.parts = 1 + self.has_compact + self.has_tau
        products, sizes_p = products_of(unique, threshold, tau)
        # A grid's error changes as the atoms move, and so is kept well below a loose threshold.
        decays_p = np.log(sizes_p / threshold) + max(np.log(threshold / _SMOOTH_ENOUGH), 0) / 3
        if tight is None:
            parts_p = np.arange(len(products)) * self.parts // len(products)
        else:
            parts_p = (products.tables.exponents_i[products.primitives_p2].max(axis=1) > tight).astype(int)
        self._shares = Planner(waves, products, decays_p, unique.pairs.structure.positions).batches(parts_p)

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

    def gradient(self, density_csx: Array, potential: Array) -> Gradient:
        """The gradient of ∫ v ρ for two series as the basis functions move, with the coefficients of v held fixed."""
        blocks_csu, potential = each_order(self._unique.fold, density_csx), each_order(self.waves.symmetrise, potential)
        length, count = len(density_csx), len(self._unique.pairs.species_a)
        beyond = 2 if length == 1 else 1

        def differentiate(share: list[Batch]) -> Array:
            atoms_acx, strain_xy = np.zeros((count, length, 3)), np.zeros((3, 3))
            for (part, products, summed), spin in product(share, range(density_csx.shape[1])):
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


def plane_waves_for(system: System, threshold: float) -> PlaneWaves:
    margin, cutoff = box_margin(system, threshold), density_cutoff(system)
    return PlaneWaves(system.structure, margin, cutoff, system.symmetry, system.least_grid, system.grid_origin)


def density_in_plane_waves(setup: Setup, tight: float | None = None) -> PlaneWaveDensity:
    waves = plane_waves_for(setup.system, setup.threshold)
    setup.grid_shape = waves.shape
    setup.description["plane waves"] = f"{'×'.join(map(str, waves.shape))} points; cutoff {waves.cutoff**2:.0f} Ry"
    return PlaneWaveDensity(
        setup.unique, waves, setup.threshold, tight, tight is None and setup.system.functional.has_tau
    )


def plane_wave_memory(load: Load) -> dict[Cure, float]:
    """The bytes of the grid, and of the products of primitives for a quarter of the pairs of soft exponents."""
    per_element = []
    for species in load.system.species_a:
        exponents = {a for shell in species.shells for a in shell.exponents if a < 2}
        per_element.append(len(exponents) ** 2 / 4 * 200 / species.size**2)
    # All are planned before a share of them is held.
    products = (1 + 1 / team()[1]) * load.lattice_size / 2 * float(np.mean(per_element)) / load.operations
    return {Cure.CELL: products, Cure.GRID: grid_bytes(load.system, load.components)}
