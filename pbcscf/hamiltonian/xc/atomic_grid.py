"""The density on atom-centred quadrature points, from the values of the basis functions there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.hamiltonian.integrals.libcint import basis_values
from pbcscf.hamiltonian.lattice.pairs import joined_ranges
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.recipe import Setup
from pbcscf.hamiltonian.xc.partition import Partition
from pbcscf.hamiltonian.xc.term import ExchangeCorrelation
from pbcscf.runtime.work import map_locally, map_over, shares, sum_over
from pbcscf.system.series import each_order, product

VALUES_OVER_PRODUCTS = 100
"""The threshold for the value of a basis function, over that for a product of two."""
_RAISED = np.array([[1, 2, 3], [4, 5, 6], [5, 7, 8], [6, 8, 9]])
"""Among the values of a function: the gradient of each of the first four."""
_POINTS_IN_BLOCK = 400  # fewer points meet fewer functions; more make the matrix products efficient
_ROWS_AT_ONCE = 200
"""Of a dense matrix over a cluster, to keep temporary arrays small."""


@dataclass(frozen=True, eq=False)
class _Block:
    """Points that lie close together, and the functions that reach them."""

    points: slice
    sites: Array
    functions: Array
    """Which functions of those sites count."""
    rows: Array
    """Where they lie among the functions of all sites of the cluster."""
    values_vmp: Array | None
    """None where memory is short: they are then evaluated on each use."""


def _compact_blocks(points: Array, indices: Array) -> list[Array]:
    """Halves a set of points across its longest side until the parts are small."""
    if len(indices) <= _POINTS_IN_BLOCK:
        return [indices]
    ordered = indices[np.argsort(points[indices, np.ptp(points[indices], axis=0).argmax()], kind="stable")]
    half = len(ordered) // 2
    return _compact_blocks(points, ordered[:half]) + _compact_blocks(points, ordered[half:])


def _slices(count: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, max(count, 1), _ROWS_AT_ONCE)]


class _Cluster:
    """Some points, and the atom images around them, over which the density matrix is taken as a dense matrix."""

    def __init__(self, unique: UniquePairs, points: Array, variables: int, threshold: float, memory: float) -> None:
        pairs = self._pairs = unique.pairs
        self._variables, self._gradient, self._threshold = variables, variables > 1, threshold
        parts = _compact_blocks(points, np.arange(len(points)))
        self.order = np.concatenate(parts)
        self.points = points[self.order]
        radius_of = {species: basis_radius(species, threshold) for species in set(pairs.species_a)}
        centre = points.mean(axis=0)
        extent = np.linalg.norm(points - centre, axis=1).max()
        self._atoms, cells, vectors = pairs.structure.sites_near(centre, extent + max(radius_of.values()))
        self._positions = centre + vectors
        self._radii = np.array([radius_of[species] for species in pairs.species_a])[self._atoms]
        self._symbols = np.array(pairs.structure.symbols)[self._atoms]
        self._sizes = pairs.sizes_a[self._atoms]
        edges = np.cumsum([0] + [len(part) for part in parts])
        self._memory_per_point = memory / len(points)
        blocks = list(map_locally(self._block, map(slice, edges, edges[1:]), "quadrature"))

        # Only sites that some block uses enter the dense matrix.
        used = np.unique(np.concatenate([block.sites for block in blocks]))
        starts = np.zeros(len(self._atoms), dtype=int)
        starts[used] = np.cumsum(self._sizes[used]) - self._sizes[used]
        rows = [joined_ranges(starts[block.sites], self._sizes[block.sites])[block.functions] for block in blocks]
        kept, sites = np.unique(np.concatenate(rows)), (self._atoms[used], cells[used])
        self._indices = np.vstack(
            [pairs.element_indices(*sites, kept[rows], (*sites, kept)).astype(np.int32) for rows in _slices(len(kept))]
        )
        self._blocks = [
            _Block(block.points, block.sites, block.functions, np.searchsorted(kept, row), block.values_vmp)
            for block, row in zip(blocks, rows, strict=True)
        ]

    def _block(self, points: slice) -> _Block:
        offsets = self.points[points] - self._positions[:, None]
        sites = np.flatnonzero(np.einsum("spx,spx->sp", offsets, offsets).min(axis=1) < self._radii**2)
        sites = sites[np.argsort(self._symbols[sites], kind="stable")]
        values = self._evaluate(points, sites)
        functions = np.flatnonzero(np.abs(values[0]).max(axis=1) > self._threshold)
        fits = 8 * len(values) * len(functions) < self._memory_per_point
        return _Block(points, sites, functions, functions, values[:, functions] if fits else None)

    def _evaluate(self, points: slice, sites: Array, beyond: int = 0) -> Array:
        """The basis functions at these points, with `beyond` derivatives more than the functional needs."""
        count, derivatives = points.stop - points.start, self._gradient + beyond
        parts = [np.empty(((1, 4, 10)[derivatives], 0, count))]
        for symbol in np.unique(self._symbols[sites]):
            chosen = sites[self._symbols[sites] == symbol]
            offsets = (self.points[points] - self._positions[chosen, None]).reshape(-1, 3)
            values = basis_values(self._pairs.species_a[self._atoms[chosen[0]]].shells, offsets, derivatives)
            parts.append(
                values.reshape(len(values), -1, len(chosen), count).swapaxes(1, 2).reshape(len(values), -1, count)
            )
        return np.concatenate(parts, axis=1)

    def _values(self, block: _Block) -> Array:
        if block.values_vmp is not None:
            return block.values_vmp
        return self._evaluate(block.points, block.sites)[:, block.functions]

    def sample(self, density_cx: Array) -> Array:
        """[c, variable, point]: ρ = χ D χ, ∇ρ = 2 ∇χ D χ and τ = ∇χ D ∇χ / 2."""
        density_cmn = self._pairs.gather(density_cx, self._indices)

        def sample_block(block: _Block) -> Array:
            values, rows = self._values(block), block.rows
            through_cmp = np.empty((len(density_cmn), *values.shape[1:]))
            for part in _slices(len(rows)):
                # D is symmetric, but ∇ρ needs all of D χ. So each part of its lower half serves twice.
                for through, density_mn in zip(through_cmp, density_cmn, strict=True):
                    lower = density_mn.take(rows[part], axis=0).take(rows[: part.stop], axis=1)
                    through[part] = lower @ values[0, : part.stop]
                    through[: part.start] += lower[:, : part.start].T @ values[0, part]
            samples_cvp = np.einsum("cmp,vmp->cvp", through_cmp, values)
            if self._variables < 5:
                return samples_cvp
            local = (density_mn.take(rows, axis=0).take(rows, axis=1) for density_mn in density_cmn)
            tau_cp = np.array([np.einsum("xmp,xmp->p", matrix @ values[1:], values[1:]) / 2 for matrix in local])
            return np.concatenate([samples_cvp, tau_cp[:, None]], axis=1)

        samples = np.concatenate(map_over(sample_block, self._blocks, "density on the grid"), axis=-1)
        samples[:, 1:4] *= 2
        return samples

    def matrix(self, weighted_cvp: Array) -> Array:
        """The transpose of `sample`."""
        halved = weighted_cvp.copy()
        halved[:, 0] /= 2

        def integrate(blocks: Sequence[_Block]) -> Array:
            matrix_cmn = np.zeros((len(halved), *self._indices.shape))
            for block in blocks:
                values = self._values(block)
                scaled = np.einsum("cvp,vmp->cmp", halved[:, :4, block.points], values)
                for rows in _slices(len(block.rows)):
                    part_cmn = scaled[:, rows] @ values[0].T
                    for slopes_mp in values[1:] if self._variables == 5 else ():
                        part_cmn += (slopes_mp[rows] * halved[:, 4:, block.points] / 4) @ slopes_mp.T
                    matrix_cmn[:, block.rows[rows, None], block.rows] += part_cmn
            parts = _slices(len(self._indices))
            return sum((self._pairs.scatter(matrix_cmn[:, rows], self._indices[rows]) for rows in parts), np.zeros(()))

        return 2 * self._pairs.hermitian_part(sum_over(integrate, shares(self._blocks), "potential on the grid"))

    def gradient(self, centre: int, density_csx: Array, weighted_csvp: Array) -> Gradient:
        """The gradient of ∫ v ρ for two series, as the functions move against points that stay with `centre`."""
        density_csmn, length = self._pairs.gather(density_csx, self._indices), len(density_csx)

        def of_block(block: _Block) -> Array:
            values, slopes_csx = (
                self._evaluate(block.points, block.sites, 1)[:, block.functions],
                np.zeros((length, len(self._atoms), 3)),
            )
            site_m = np.repeat(block.sites, self._sizes[block.sites])[block.functions]
            for spin in range(density_csx.shape[1]):
                local_cmn = density_csmn[:, spin].take(block.rows, axis=1).take(block.rows, axis=2)
                through_cvmp = local_cmn[:, None] @ values[: 1 + 3 * self._gradient]
                adjoints_cvmp = product(_adjoints_on_values, weighted_csvp[:, spin, :, block.points], through_cvmp)
                by_function = np.einsum("cvmp,vxmp->mcx", adjoints_cvmp, values[_RAISED[: adjoints_cvmp.shape[1]]])
                np.add.at(slopes_csx.swapaxes(0, 1), site_m, -2 * by_function)
            return slopes_csx

        slopes_csx = sum_over(of_block, self._blocks, "forces on the grid")
        vectors = self._positions - self._pairs.structure.positions[centre]
        return Gradient.from_sites(len(self._pairs.species_a), centre, self._atoms, vectors, slopes_csx)


def _adjoints_on_values(potential_vp: Array, through_vmp: Array) -> Array:
    """Half the derivative of ∫ v ρ for χ and its gradient, given D χ and D ∇χ."""
    adjoints_vmp = potential_vp[: len(through_vmp), None] * through_vmp[0]
    adjoints_vmp[0] += np.einsum("vp,vmp->mp", potential_vp[1:4], through_vmp[1:])
    if len(potential_vp) == 5:
        adjoints_vmp[1:] += potential_vp[4] / 2 * through_vmp[1:]
    return adjoints_vmp


class AtomicQuadrature:
    """A quadrature that is its own space: `rho` is ρ, ∇ρ and τ on the points.

    Each grid is (points, weights). With symmetry they need cover only one of each set of equivalent points.
    """

    def __init__(
        self, unique: UniquePairs, grids: Sequence[tuple[Array, Array]], variables: int, threshold: float, memory: float
    ) -> None:
        self._unique, self.space = unique, self
        total = sum(len(weights) for _, weights in grids)
        self._clusters = [_Cluster(unique, p, variables, threshold, memory * len(p) / total) for p, _ in grids]
        self.weights_p = np.concatenate([w[c.order] for (_, w), c in zip(grids, self._clusters, strict=True)])

    def rho(self, density_csx: Array, rank: int) -> Array:
        density_cx = self._unique.symmetrise(density_csx, rank).reshape(-1, density_csx.shape[-1])
        samples = np.concatenate([cluster.sample(density_cx) for cluster in self._clusters], axis=-1)
        return samples.reshape(*density_csx.shape[:2], *samples.shape[1:])

    def matrix(self, potential: Array, rank: int) -> Array:
        edges = np.cumsum([len(cluster.order) for cluster in self._clusters])[:-1]
        parts = np.split(potential.reshape(-1, *potential.shape[2:]), edges, axis=-1)
        matrix_cx = np.sum([cluster.matrix(part) for cluster, part in zip(self._clusters, parts, strict=True)], axis=0)
        return self._unique.symmetrise(matrix_cx.reshape(*potential.shape[:2], -1), rank)

    def gradient(
        self, centres: Sequence[int], partition: Partition, density_csx: Array, weighted_csvp: Array, energies_cp: Array
    ) -> Gradient:
        """The gradient of E_xc, with the response of the weights. All arrays are series, the last two weighted."""
        structure, density_csx = self._unique.pairs.structure, each_order(self._unique.symmetrise, density_csx)
        total, start = Gradient.zero(len(density_csx), len(structure.symbols)), 0
        for centre, cluster in zip(centres, self._clusters, strict=True):
            own, start = slice(start, start + len(cluster.order)), start + len(cluster.order)
            total += cluster.gradient(centre, density_csx, weighted_csvp[..., own])
            total += partition.gradient(
                structure, centre, cluster.points - structure.positions[centre], energies_cp[:, own]
            )
        return total

    def on_a_nucleus(self, sample_vp: Array) -> Array:
        return np.zeros(sample_vp.shape[1], dtype=bool)

    def trusted(self, sample_vp: Array) -> Array:
        return np.ones(sample_vp.shape[1], dtype=bool)

    def sample(self, rho: Array) -> Array:
        return rho

    def potential(self, derivative_csvp: Array) -> Array:
        return derivative_csvp * self.weights_p


def on_atomic_grids(setup: Setup, grids: Sequence[tuple[Array, Array]]) -> tuple[ExchangeCorrelation, AtomicQuadrature]:
    functional, threshold = setup.system.functional, VALUES_OVER_PRODUCTS * setup.threshold
    setup.description["atomic grids"] = f"{sum(len(weights) for _, weights in grids)} points"
    quadrature = AtomicQuadrature(setup.unique, grids, functional.variables, threshold, setup.spare_memory / 2)
    return ExchangeCorrelation(functional, quadrature), quadrature
