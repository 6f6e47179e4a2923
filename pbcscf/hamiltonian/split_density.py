"""The density of a solid as the sum of a smooth part in plane waves and a compact part on each hard atom."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.lattice.pair_products import products_of
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.one_centre.compact_density import CompactDensity
from pbcscf.hamiltonian.plane_waves.density import PlaneWaveDensity
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.resolution import Resolution
from pbcscf.hamiltonian.term import OnUniqueBlocks, UniqueBlocks
from pbcscf.system.series import each_order


class SplitDensity(OnUniqueBlocks):
    """Its `rho` is [c, s, part, x]. The parts are ρ and, for a meta-GGA, τ = Σ D_mn ∇χ_m·∇χ_n / 2.

    x runs over the plane waves and then over the compact coefficients. A potential v pairs with the first as ∫ v ρ,
    and with the second as a plain sum.
    """

    def __init__(
        self, unique: UniquePairs, waves: PlaneWaves, resolution: Resolution, threshold: float, has_tau: bool
    ) -> None:
        self._unique, self.blocks, self.waves, self.resolution = unique, UniqueBlocks(unique), waves, resolution
        self.parts = 1 + has_tau
        products, sizes_p = products_of(unique, threshold, has_tau, resolution.limit)
        parts_p = np.arange(len(products)) * self.parts // len(products)
        self.smooth = PlaneWaveDensity(
            unique, waves, threshold, products, sizes_p, parts_p, self.parts, bool(resolution.split)
        )
        self.compact = CompactDensity(unique, resolution, threshold, has_tau)

    def apart(self, rho: Array) -> tuple[Array, Array]:
        """The smooth and the compact part of a density or a potential, as views."""
        return rho[..., : len(self.waves)], rho[..., len(self.waves) :].real

    @staticmethod
    def joined(smooth: Array, compact: Array) -> Array:
        return np.concatenate([smooth, compact], axis=-1) if compact.size else smooth

    def from_blocks(self, blocks_csu: Array, rank: int) -> Array:
        smooth = self.smooth.from_blocks(blocks_csu, rank)
        return self.joined(smooth, self.compact.from_blocks(blocks_csu, rank)) if self.compact.size else smooth

    def to_blocks(self, potential: Array, rank: int) -> Array:
        smooth, compact = self.apart(potential)
        blocks_csu = self.smooth.to_blocks(smooth, rank)
        if self.compact.size:
            blocks_csu += self.compact.to_blocks(compact, rank)
        return blocks_csu

    def gradient(self, density_csx: Array, potential: Array) -> Gradient:
        """Of ∫ v ρ for two series as the basis functions move, with the coefficients of v held fixed."""
        blocks_csu, (smooth, compact) = each_order(self._unique.fold, density_csx), self.apart(potential)
        total = self.smooth.gradient(blocks_csu, smooth)
        if self.compact.size:
            total += self.compact.gradient(blocks_csu, each_order(self.compact.symmetrise, compact))
        return total
