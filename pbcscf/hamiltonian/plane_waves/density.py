"""The map from a lattice density matrix to ρ(G), and its transpose. Its cost does not depend on the k mesh.

A Hermite Gaussian transforms to exp(−G²/4p) exp(−iG·P) times a polynomial in G = n₁b₁ + n₂b₂ + n₃b₃. So the products
with one exponent p are a sum over point multipoles, and exp(−G²/4p) is applied after it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, groupby, product
from operator import attrgetter
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient, folded_series
from pbcscf.hamiltonian.integrals.harmonics import monomials, substitution
from pbcscf.hamiltonian.integrals.hermite import primitive_products, to_hermite
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.plane_waves.binned_sum import BinnedSum
from pbcscf.hamiltonian.plane_waves.multipole_sums import DirectSum, MultipoleSum
from pbcscf.hamiltonian.plane_waves.plans import Plan, Planner
from pbcscf.hamiltonian.plane_waves.product_gradient import atom_slopes, strain_slope
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.precision import box_margin, density_cutoff, grid_bytes
from pbcscf.hamiltonian.recipe import Cure, Load, Setup
from pbcscf.runtime.work import Held, team
from pbcscf.system.series import each_order
from pbcscf.system.system import System

_PRODUCTS_IN_CHUNK = 500


class _Batch:
    def __init__(self, plan: Plan, to_n: Array, pair_count: int, part: int) -> None:
        self.group, self.products, self.box, self._to_n = plan.group, plan.products, plan.box, to_n
        self.part = part
        self._order, self._pair_count = plan.products.degree + 1, pair_count
        self._gaussian = np.exp(-plan.box.squares / (4 * plan.products.exponent))
        self._sum: MultipoleSum = (
            BinnedSum(plan.fractional_p, plan.box, *plan.bins) if plan.bins else DirectSum(plan.fractional_p, plan.box)
        )
        self._to_cube = self._cube_map(*plan.products.degrees)

    def _cube_map(self, left: int, right: int) -> Array:
        """[k·l, t·u·v]: from products of monomials about P to powers of the three indices."""
        powers, order = monomials(left + right), left + right + 1
        in_indices = to_hermite(self.products.exponent, left, right) @ self._to_n[: len(powers), : len(powers)]
        cube = np.zeros((len(in_indices), order**3))
        cube[:, powers @ [order**2, order, 1]] = in_indices
        return cube

    @cached_property
    def _chunks(self) -> list[tuple[slice, Array, bool]]:
        """Some products, their unique pairs, and whether they stand on the reverse of those."""
        pairs = self.products.pairs
        edges = sorted({*range(0, len(pairs), _PRODUCTS_IN_CHUNK), int((pairs < self._pair_count).sum()), len(pairs)})
        return [
            (rows, pairs[rows] % self._pair_count, bool(pairs[rows.start] >= self._pair_count))
            for rows in map(slice, edges, edges[1:])
        ]

    def polynomials(self, blocks_cpmn: Array) -> Iterator[tuple[slice, Array]]:
        """[c, p, k·l] for each chunk: the density in the monomials of the two atoms."""
        for rows, pairs, is_reversed in self._chunks:
            blocks = blocks_cpmn.take(pairs, axis=1)
            left, right = self.products.left_pmk[rows], self.products.right_pnl[rows]
            matrices = left.swapaxes(1, 2) @ (blocks.swapaxes(2, 3) if is_reversed else blocks) @ right
            if self.products.are_differentiated:
                left, right = self.products.derivatives(rows)
                matrices = sum(a.swapaxes(1, 2) @ matrices @ b for a, b in zip(left, right, strict=True)) / 2
            yield rows, matrices.reshape(*matrices.shape[:2], -1)

    def add_density(self, blocks_cpmn: Array, density_cg: Array) -> None:
        """Here and below the waves are those of the box, in its order."""
        cubes = np.concatenate([part @ self._to_cube for _, part in self.polynomials(blocks_cpmn)], axis=1)
        boxes = self._sum.forward(cubes, self._order).reshape(len(cubes), -1)
        for box, density in zip(boxes, density_cg, strict=True):
            values = box.take(self.box.places)
            values *= self._gaussian
            density += values

    def _cubes(self, conjugate_cg: Array, order: int) -> Array:
        """From the weighted conjugate of the potential."""
        boxes = np.zeros((len(conjugate_cg), self.box.size), dtype=complex)
        for box, conjugate in zip(boxes, conjugate_cg, strict=True):
            box[self.box.places] = conjugate * self._gaussian
        return self._sum.backward(boxes.reshape(len(boxes), self.box.shape[0], -1), order)

    def moments(self, conjugate_cg: Array, beyond: int) -> Array:
        """[c, p, m]: the potential's moments under each Gaussian, to some degrees beyond the products."""
        order = self._order + beyond
        return self._cubes(conjugate_cg, order) @ self._cube_map(order - 1, 0).T

    def add_matrix(self, conjugate_cg: Array, blocks_cpmn: Array) -> None:
        cubes = self._cubes(conjugate_cg, self._order)
        for rows, pairs, is_reversed in self._chunks:
            left, right = self.products.left_pmk[rows], self.products.right_pnl[rows]
            size = len(monomials(self.products.degrees[0]))
            polynomials: Any = (cubes[:, rows] @ self._to_cube.T).reshape(len(cubes), len(pairs), size, -1)
            if self.products.are_differentiated:
                both = zip(*self.products.derivatives(rows), strict=True)
                polynomials = sum(a @ polynomials @ b.swapaxes(1, 2) for a, b in both) / 2
            if is_reversed:
                left, polynomials, right = right, polynomials.swapaxes(2, 3), left
            blocks_cpmn[:, pairs] += left @ polynomials @ right.swapaxes(1, 2)


class PlaneWaveDensity:
    """The space whose field is ρ(G), as [c, s, part, G]. Only symmetry-unique pairs are transformed.

    Products with a primitive above the exponent `tight` form a second part, the compact density. Or else the
    second part may be τ = Σ D_mn ∇χ_m·∇χ_n / 2.
    """

    def __init__(
        self, unique: UniquePairs, waves: PlaneWaves, threshold: float, tight: float | None = None, tau: bool = False
    ) -> None:
        self._unique, self.waves, self._tight = unique, waves, tight
        self.has_compact, self.has_tau = tight is not None, tau
        self.parts = 1 + self.has_compact + self.has_tau
        pairs, planner = unique.pairs, Planner(waves, threshold)
        top = max(shell.l for species in pairs.species_a for shell in species.shells)
        to_n = substitution(waves.reciprocal.T, 2 * top + 2 + 2 * tau)
        plans = []
        for index, group in enumerate(unique.groups):
            vectors, origins = pairs.vectors[group.pairs], pairs.structure.positions[pairs.left[group.pairs]]
            origins = np.concatenate([origins, origins + vectors])
            for products in primitive_products(group.left, group.right, vectors, threshold):
                centres = waves.fractional(origins[products.pairs] + products.centres)
                plans += planner.plans(index, products, centres)
                plans += planner.plans(index, products.differentiated(), centres) if tau else []

        def prepare(share: list[Plan]) -> list[_Batch]:
            by_box = sorted(share, key=lambda plan: plan.box.size)
            return [_Batch(plan, to_n, len(unique.groups[plan.group].pairs), self._part(plan)) for plan in by_box]

        self._shares = Held.in_shares(prepare, plans, [plan.cost for plan in plans])

    def _part(self, plan: Plan) -> int:
        is_compact = self._tight is not None and max(plan.products.exponents) > self._tight
        return int(is_compact or plan.products.are_differentiated)

    def _folded(self, density_csx: Array, rank: int) -> list[Array]:
        """[c·s, pair, m, n] for each group."""
        return [np.ascontiguousarray(f).reshape(-1, *f.shape[2:]) for f in self._unique.fold(density_csx, rank)]

    def field(self, density_csx: Array, rank: int) -> Array:
        blocks = self._folded(density_csx, rank)

        def transform(share: list[_Batch]) -> Array:
            density_cpg = np.zeros((len(blocks[0]), self.parts, len(self.waves)), dtype=complex)
            for box, alike in groupby(share, attrgetter("box")):
                in_box_cpg = np.zeros((*density_cpg.shape[:2], box.count), dtype=complex)
                for batch in alike:
                    batch.add_density(blocks[batch.group], in_box_cpg[:, batch.part])
                for total, part in zip(chain(*density_cpg), chain(*in_box_cpg), strict=True):
                    total[box.waves] += part
            return density_cpg

        field = self._shares.sum(transform, "density").reshape(*density_csx.shape[:2], -1, len(self.waves))
        return self.waves.symmetrise(field / self.waves.volume, rank)

    def matrix(self, potential: Array, rank: int) -> Array:
        conjugate_cpg = (self.waves.symmetrise(potential, rank).conj() * self.waves.weights).reshape(
            -1, *potential.shape[2:]
        )
        shapes = [(len(group.pairs), group.left.size, group.right.size) for group in self._unique.groups]
        edges = np.cumsum([0] + [len(conjugate_cpg) * math.prod(shape) for shape in shapes])

        def by_group(flat: Array, *leading: int) -> list[Array]:
            return [
                part.reshape(*leading, *shape) for part, shape in zip(np.split(flat, edges[1:]), shapes, strict=False)
            ]

        def transform(share: list[_Batch]) -> Array:
            blocks = by_group(flat := np.zeros(edges[-1]), len(conjugate_cpg))
            for box, alike in groupby(share, attrgetter("box")):
                in_box_cpg = conjugate_cpg.take(box.waves, axis=-1)
                for batch in alike:
                    batch.add_matrix(in_box_cpg[:, batch.part], blocks[batch.group])
            return flat

        return self._unique.expand(by_group(self._shares.sum(transform, "potential"), *potential.shape[:2]), rank)

    def gradient(self, density_csx: Array, potential: Array) -> Gradient:
        """Of ∫ v ρ for two series, with the coefficients of v held fixed."""
        pairs, blocks, length = self._unique.pairs, folded_series(self._unique, density_csx), len(density_csx)
        conjugate_cspg = each_order(self.waves.symmetrise, potential).conj() * self.waves.weights
        ends = [np.array([pairs.left[group.pairs], pairs.right[group.pairs]]) for group in self._unique.groups]
        ends = [np.hstack([atoms, atoms[::-1]]) for atoms in ends]

        def differentiate(share: list[_Batch]) -> Array:
            atoms_acx, strain_xy = np.zeros((len(pairs.species_a), length, 3)), np.zeros((3, 3))
            for batch, spin in product(share, range(density_csx.shape[1])):
                conjugate_cg = conjugate_cspg[:, spin, batch.part].take(batch.box.waves, axis=-1)
                moments = batch.moments(conjugate_cg, 2 if length == 1 else 1)
                for rows, matrices in batch.polynomials(blocks[batch.group][:, spin]):
                    slopes = atom_slopes(batch.products, rows, matrices, moments[:, rows])
                    np.add.at(atoms_acx, ends[batch.group][:, batch.products.pairs[rows]], slopes)
                    if length == 1:
                        strain_xy += strain_slope(batch.products, rows, matrices[0], moments[0, rows], slopes[:, :, 0])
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
    """The grid, and the products of primitives: two polynomials each, for a quarter of the pairs of soft exponents."""
    per_element = []
    for species in load.system.species_a:
        exponents = {a: shell.l for shell in species.shells for a in shell.exponents if a < 2}
        terms = np.mean([math.comb(l + 3, 3) for l in exponents.values()] or [1])
        per_element.append(len(exponents) ** 2 / 4 * (16 * species.size * terms + 600) / species.size**2)
    # All are planned before a share of them is held.
    products = (1 + 1 / team()[1]) * load.lattice_size / 2 * float(np.mean(per_element)) / load.operations
    return {Cure.CELL: products, Cure.GRID: grid_bytes(load.system, load.components)}
