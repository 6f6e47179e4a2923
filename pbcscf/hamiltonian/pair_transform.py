"""The map from a lattice density matrix to ρ(G), and its transpose. Its cost does not depend on the k mesh.

A Hermite Gaussian transforms to exp(−G²/4p) exp(−iG·P) times a polynomial in G. With G = n₁b₁ + n₂b₂ + n₃b₃ the
phase and each monomial in the n are products of three one-dimensional factors, for any cell shape. So the sum over
all products with one exponent is three matrix products, over n₃, n₂ and n₁, and exp(−G²/4p) is applied after it.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pbcscf._parallel import parallel_map, parallel_sum, thread_count
from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.harmonics import monomials, substitution
from pbcscf.hamiltonian.hermite import Products, primitive_products, to_hermite
from pbcscf.hamiltonian.plane_waves import PlaneWaves, half_widths
from pbcscf.hamiltonian.product_gradient import product_gradients
from pbcscf.hamiltonian.unique_pairs import UniquePairs

_CUTOFF_RATIO = 1.15
"""Between one size of box and the next."""
_WORK_ARRAY = 200_000
"""Complex numbers in the intermediate of one chunk, so that it stays in the cache."""
# The cost of a batch, in units of one complex multiply-add of the large matrix product.
_BATCH_COST, _COST_PER_WAVE = 1e6, 20


class _Box:
    """The waves up to one cutoff, as places in an array [n₁, n₃ ≥ 0, n₂]."""

    def __init__(self, waves: PlaneWaves, cutoff: float) -> None:
        half = half_widths(waves.lattice, cutoff)
        self.axes = [np.arange(-half[0], half[0] + 1), np.arange(-half[1], half[1] + 1), np.arange(half[2] + 1)]
        self.shape = (len(self.axes[0]), len(self.axes[2]), len(self.axes[1]))
        self.size = int(np.prod(self.shape))
        self.count = int(np.searchsorted(waves.squares, cutoff**2, side="right"))
        first, second, third = waves.indices[: self.count].T
        self.places = np.ravel_multi_index((first + half[0], third, second + half[1]), self.shape)


class _Batch:
    """Products with one exponent that need the same box."""

    def __init__(self, group: int, products: Products, origins: Array, box: _Box, waves: PlaneWaves, to_n: Array):
        self.group, self.products, self.box = group, products, box
        self.order = order = products.degree + 1
        self.cost = _BATCH_COST + box.size * (_COST_PER_WAVE + order * len(products.pairs))
        self._gaussian = np.exp(-waves.squares[: box.count] / (4 * products.exponent))
        fractional = waves.fractional(origins[products.pairs] + products.centres)
        self._phases = [np.exp(-2j * np.pi * np.outer(f, n)) for f, n in zip(fractional.T, box.axes, strict=True)]
        self._to_n = to_n
        self._to_cube = self._cube_map(*products.degrees)
        self._powers = self._axis_powers(order)

    def _axis_powers(self, order: int) -> list[Array]:
        return [(-1j * n) ** np.arange(order)[:, None] for n in self.box.axes]

    def _cube_map(self, left: int, right: int) -> Array:
        """[k·l, t·u·v]: from products of monomials about P to powers of the three indices."""
        powers, order = monomials(left + right), left + right + 1
        in_indices = to_hermite(self.products.exponent, left, right) @ self._to_n[: len(powers), : len(powers)]
        cube = np.zeros((len(in_indices), order**3))
        cube[:, powers @ [order**2, order, 1]] = in_indices
        return cube

    def _chunks(self, powers: list[Array]) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Each chunk's rows, and its factors [p·t, n₁], [p, u, n₂] and the phase [p, n₃]."""
        step = max(_WORK_ARRAY // (len(powers[0]) * self.box.shape[1] * self.box.shape[2]), 24)
        for start in range(0, len(self.products.pairs), step):
            rows = slice(start, start + step)
            first, second = (self._phases[axis][rows, None] * powers[axis] for axis in (0, 1))
            yield rows, first.reshape(-1, self.box.shape[0]), second, self._phases[2][rows]

    def add_density(self, blocks_cpmn: Array, density_cg: Array) -> None:
        products, order, (size1, size3, size2) = self.products, self.order, self.box.shape
        polynomials = products.left_pmk.swapaxes(1, 2) @ blocks_cpmn[:, products.pairs] @ products.right_pnl
        cubes = (polynomials.reshape(-1, len(self._to_cube)) @ self._to_cube).reshape(len(density_cg), -1, order**3)
        boxes = np.zeros((len(density_cg), size1, size3 * size2), dtype=complex)
        for rows, first, second, phase in self._chunks(self._powers):
            for cube, box in zip(cubes[:, rows], boxes, strict=True):
                lines = (cube.reshape(-1, order) @ self._powers[2].view(float)).view(complex)
                lines = lines.reshape(-1, order, order, size3).swapaxes(2, 3) * phase[:, None, :, None]
                planes = lines.reshape(len(phase), -1, order) @ second
                box += first.T @ planes.reshape(len(first), -1)
        density_cg[:, : self.box.count] += boxes.reshape(len(boxes), -1).take(self.box.places, axis=1) * self._gaussian

    def _cubes(self, conjugate_cg: Array, powers: list[Array]) -> Array:
        """The steps of `add_density` backwards, on the weighted conjugate of the potential."""
        products, order, (size1, size3, _) = self.products, len(powers[0]), self.box.shape
        boxes = np.zeros((len(conjugate_cg), self.box.size), dtype=complex)
        for box, conjugate in zip(boxes, conjugate_cg, strict=True):
            box[self.box.places] = conjugate[: self.box.count] * self._gaussian
        cubes = np.empty((len(boxes), len(products.pairs), order**3))
        for rows, first, second, phase in self._chunks(powers):
            for cube, box in zip(cubes[:, rows], boxes, strict=True):
                planes = (first @ box.reshape(size1, -1)).reshape(len(phase), order * size3, -1)
                lines = (planes @ second.swapaxes(1, 2)).reshape(-1, order, size3, order)
                lines = (lines.swapaxes(2, 3) * phase[:, None, None]).reshape(-1, size3)
                cube[:] = (lines @ powers[2].T).real.reshape(len(phase), -1)
        return cubes

    def moments(self, conjugate_g: Array) -> Array:
        """[p, m]: the potential's moments under each Gaussian, to two degrees beyond the products."""
        return (
            self._cubes(conjugate_g[None], self._axis_powers(self.order + 2))[0] @ self._cube_map(self.order + 1, 0).T
        )

    def add_matrix(self, conjugate_cg: Array, blocks_cpmn: Array) -> None:
        products, order, cubes = self.products, self.order, self._cubes(conjugate_cg, self._powers)
        shape = (*cubes.shape[:2], products.left_pmk.shape[2], -1)
        polynomials = (cubes.reshape(-1, order**3) @ self._to_cube.T).reshape(shape)
        blocks_cpmn[:, products.pairs] += products.left_pmk @ polynomials @ products.right_pnl.swapaxes(1, 2)


class PlaneWaveDensity:
    """The space whose field is ρ(G), as [c, s, part, G]. Only symmetry-unique pairs are transformed.

    Products with a primitive above the exponent `tight` form a second part, the compact density.
    """

    def __init__(self, unique: UniquePairs, waves: PlaneWaves, threshold: float, tight: float | None = None) -> None:
        self._unique, self.waves, self._tight = unique, waves, tight
        self._boxes: dict[int, _Box] = {}
        pairs, positions = unique.pairs, unique.pairs.structure.positions
        top = max(shell.l for species in pairs.species_a for shell in species.shells)
        to_n = substitution(waves.reciprocal.T, 2 * top + 2)
        found = []
        for index, group in enumerate(unique.groups):
            vectors, origins = pairs.vectors[group.pairs], positions[pairs.left[group.pairs]]
            origins = np.concatenate([origins, origins + vectors])
            for products in primitive_products(group.left, group.right, vectors, threshold):
                for rows, box in self._split_by_box(products, threshold):
                    found.append(_Batch(index, products.take(rows), origins, box, waves, to_n))
        self._shares: list[list[_Batch]] = [[] for _ in range(thread_count())]
        for batch in sorted(found, key=lambda batch: -batch.cost):
            min(self._shares, key=lambda share: sum(other.cost for other in share)).append(batch)

    def _box(self, level: int) -> _Box:
        if level not in self._boxes:
            self._boxes[level] = _Box(self.waves, self.waves.cutoff / _CUTOFF_RATIO**level)
        return self._boxes[level]

    def _split_by_box(self, products: Products, threshold: float) -> Iterator[tuple[Array, _Box]]:
        """Diffuse or small products need few waves. They get a box of their own where that saves more than it costs."""
        needed = np.sqrt(4 * products.exponent * (np.log(products.sizes / threshold) + products.degree + 1))
        levels = np.maximum(np.log(self.waves.cutoff / needed) / np.log(_CUTOFF_RATIO), 0).astype(int)
        current = levels.min()
        for level in np.unique(levels)[1:]:
            larger, smaller = self._box(current), self._box(level)
            saved = (levels >= level).sum() * (products.degree + 1) * (larger.size - smaller.size)
            if saved > 2 * (_BATCH_COST + _COST_PER_WAVE * smaller.size):
                yield np.flatnonzero((levels >= current) & (levels < level)), larger
                current = level
        yield np.flatnonzero(levels >= current), self._box(current)

    def _part(self, batch: _Batch) -> int:
        return int(self._tight is not None and max(batch.products.exponents) > self._tight)

    def _folded(self, density_csx: Array, rank: int) -> list[Array]:
        """[c·s, pair, m, n] for each group, in the order of `primitive_products`."""
        blocks = []
        for group, folded in zip(self._unique.groups, self._unique.fold(density_csx, rank), strict=True):
            folded = folded.reshape(-1, *folded.shape[2:])
            blocks.append(np.concatenate([folded, folded.swapaxes(2, 3)], 1) if group.left is group.right else folded)
        return blocks

    def field(self, density_csx: Array, rank: int) -> Array:
        blocks = self._folded(density_csx, rank)

        def transform(share: list[_Batch]) -> Array:
            density_cpg = np.zeros((len(blocks[0]), 1 + (self._tight is not None), len(self.waves)), dtype=complex)
            for batch in share:
                batch.add_density(blocks[batch.group], density_cpg[:, self._part(batch)])
            return density_cpg

        field = parallel_sum(transform, self._shares).reshape(*density_csx.shape[:2], -1, len(self.waves))
        return self.waves.symmetrise(field / self.waves.volume, rank)

    def matrix(self, potential: Array, rank: int) -> Array:
        conjugate_cpg = (self.waves.symmetrise(potential, rank).conj() * self.waves.weights).reshape(
            -1, *potential.shape[2:]
        )
        groups = self._unique.groups

        def transform(share: list[_Batch]) -> list[Array]:
            shapes = [(len(g.pairs) * (1 + (g.left is g.right)), g.left.size, g.right.size) for g in groups]
            blocks = [np.zeros((len(conjugate_cpg), *shape)) for shape in shapes]
            for batch in share:
                batch.add_matrix(conjugate_cpg[:, self._part(batch)], blocks[batch.group])
            return blocks

        totals = []
        for group, parts in zip(groups, zip(*parallel_map(transform, self._shares), strict=True), strict=True):
            total, count = np.sum(parts, axis=0), len(group.pairs)
            if group.left is group.right:
                total = total[:, :count] + total[:, count:].swapaxes(2, 3)
            totals.append(total.reshape(*potential.shape[:2], *total.shape[1:]))
        return self._unique.expand(totals, rank)

    def gradient(self, density_sx: Array, potential: Array) -> Gradient:
        """Of ∫ v ρ, with the coefficients of v held fixed."""
        pairs, blocks = self._unique.pairs, self._folded(density_sx[None], 0)
        conjugate_spg = self.waves.symmetrise(potential, 0)[0].conj() * self.waves.weights

        def differentiate(share: list[_Batch]) -> Gradient:
            atoms_ax, strain_xy = np.zeros((len(pairs.species_a), 3)), np.zeros((3, 3))
            for batch, spin in product(share, range(len(density_sx))):
                unique, rows = self._unique.groups[batch.group].pairs, batch.products.pairs
                moments = batch.moments(conjugate_spg[spin, self._part(batch)])
                left, right, strain = product_gradients(batch.products, blocks[batch.group][spin, rows], moments)
                np.add.at(atoms_ax, np.append(pairs.left[unique], pairs.right[unique])[rows], left)
                np.add.at(atoms_ax, np.append(pairs.right[unique], pairs.left[unique])[rows], right)
                strain_xy += strain
            return Gradient(atoms_ax, strain_xy)

        return sum(parallel_map(differentiate, self._shares), Gradient.zero(len(pairs.species_a)))
