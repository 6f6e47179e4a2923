"""The contraction with its first step in real space, tile by tile.

A fit by pairs has hundreds of combinations. On a dense mesh their box for an FFT would take gigabytes, most of it for
sites that no partner sees.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.sparse import csr_array

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.contraction import Contraction, Partner
from pbcscf.hamiltonian.exchange.couplings import Coupling
from pbcscf.hamiltonian.exchange.fit import AtomFit
from pbcscf.hamiltonian.exchange.supercell_images import SupercellImages
from pbcscf.hamiltonian.lattice.pairs import PairGroup, PairList, joined_ranges, runs_of
from pbcscf.runtime.work import Held, batches

_ELEMENTS_IN_TILE = 600_000  # bounds the dense rectangle of D that one task gathers
SignedBlocks = dict[PairGroup, Array]
"""For each group the rows of its blocks, [c, block·m, n], followed by the same with a minus sign."""


class _Tile:
    """A rectangle of D: the neighbours' functions of one element, by some seen sites of one element."""

    def __init__(self, group: PairGroup, rows: slice, transfer_rn: Array, places_ns: Array) -> None:
        self.group, self.rows, self._transfer_rn, self._places = group, rows, transfer_rn, places_ns.astype(np.int32)
        self.targets, inverse = np.unique(self._places.ravel(), return_inverse=True)
        self._adder = csr_array((np.ones(len(inverse)), (inverse, np.arange(len(inverse)))))

    def gather(self, density: SignedBlocks) -> Array:
        dense = (rows.take(self._places, axis=0).reshape(len(self._places), -1) for rows in density[self.group])
        return np.array([matrix.T @ self._transfer_rn.T for matrix in dense])

    def scatter(self, exchange_cne: Array) -> list[Array]:
        """For each component, what is to be added to the rows `targets`."""
        dense = (self._transfer_rn.T @ matrix[self.rows].T for matrix in exchange_cne)
        return [self._adder @ matrix.reshape(self._places.size, -1) for matrix in dense]


class _AtomExchange:
    """One atom with its symmetry-unique couplings, and the sites that they see: the neighbours of its partners."""

    def __init__(
        self,
        pairs: PairList,
        near: PairList,
        images: SupercellImages,
        fits: Sequence[AtomFit],
        atom: int,
        partners: dict[int, Partner],
        couplings: Held[tuple[Coupling, Array, int] | None],
    ) -> None:
        self._fit = fit = fits[atom]
        others = [fits[partner.other] for partner in partners.values()]
        elements_a = np.unique(pairs.structure.symbols, return_inverse=True)[1]
        lists = [
            (near.right[o.sites], near.cells[o.sites] + p.cell) for o, p in zip(others, partners.values(), strict=True)
        ]
        labels = np.concatenate([np.column_stack([elements_a[atoms], atoms, cells]) for atoms, cells in lists])
        seen, places = np.unique(labels, axis=0, return_inverse=True)
        atoms, cells, sizes = seen[:, 1], seen[:, 2:], pairs.sizes_a[seen[:, 1]]
        starts = np.append(0, np.cumsum(sizes))
        self._size = int(starts[-1])
        chosen = np.split(places.ravel(), np.cumsum([len(other.sites) for other in others])[:-1])

        self._couplings = couplings
        self._rows = {
            index: joined_ranges(starts[sites], sizes[sites])[other.functions]
            for index, sites, other in zip(partners, chosen, others, strict=True)
        }

        groups = {(group.left, group.right): group for group in pairs.groups}
        neighbours, neighbour_cells = near.right[fit.sites], near.cells[fit.sites]
        site_n = np.repeat(np.arange(len(neighbours)), pairs.sizes_a[neighbours])[fit.functions]
        function_n = joined_ranges(0 * neighbours, pairs.sizes_a[neighbours])[fit.functions]
        plans = []
        for across, run in product(runs_of(elements_a[neighbours[site_n]]), runs_of(seen[:, 0])):
            largest = _ELEMENTS_IN_TILE // (sizes[run.start] * (across.stop - across.start))
            transfer_rn, parts = (
                np.ascontiguousarray(fit.transfer_rn[:, across]),
                batches(run.stop - run.start, largest),
            )
            plans += [(across, slice(run.start + p.start, run.start + p.stop), transfer_rn) for p in parts]

        def tile(plan: tuple[slice, slice, Array]) -> _Tile:
            across, down, transfer_rn = plan
            sites, site_of = np.unique(site_n[across], return_inverse=True)
            group = groups[pairs.species_a[neighbours[sites[0]]], pairs.species_a[atoms[down.start]]]
            steps = cells[down] - neighbour_cells[sites, None]
            indices, signs = images.locate(pairs, neighbours[sites, None], atoms[None, down], steps)
            blocks = indices - group.pairs.start + (signs < 0) * (group.pairs.stop - group.pairs.start)
            places_ns = blocks[site_of] * group.left.size + function_n[across, None]
            return _Tile(group, slice(starts[down.start], starts[down.stop]), transfer_rn, places_ns)

        self._tiles = Held(tile, plans)

    def add_exchange(self, density: SignedBlocks, exchange: SignedBlocks) -> None:
        """Adds this rank's share of K[D] to `exchange`."""
        density_cne = np.zeros((len(next(iter(density.values()))), self._size, len(self._fit.transfer_rn)))
        for tile, part in self._tiles.each(lambda tile: tile.gather(density)):
            density_cne[:, tile.rows] += part
        density_cne = self._tiles.completed(density_cne, "density for exchange")

        def contract(entry: tuple[Coupling, Array, int] | None) -> Array | None:
            return entry and entry[0].exchange(density_cne.take(self._rows[entry[2]], axis=1))

        exchange_cne = np.zeros_like(density_cne)
        for entry, result in self._couplings.each(contract, "exact exchange"):
            if entry and result is not None:
                for total, values in zip(exchange_cne, result, strict=True):
                    total[self._rows[entry[2]]] += values
        exchange_cne = self._couplings.completed(exchange_cne, "exact exchange")
        for tile, sums in self._tiles.each(lambda tile: tile.scatter(exchange_cne)):
            for total, blocks in zip(exchange[tile.group], sums, strict=True):
                total[tile.targets] += blocks


class TiledContraction:
    """It shares the couplings of a `Contraction`."""

    def __init__(self, pairs: PairList, images: SupercellImages, source: Contraction) -> None:
        self._pairs, self._atoms = pairs, []
        for atom, (partners, held) in source.couplings.items():
            is_coupled = np.zeros(len(partners))
            for entry, _ in held.each(lambda _: None):
                if entry:
                    is_coupled[entry[2]] = 1
            if counted := np.flatnonzero(Held.completed(is_coupled, "exchange kernel")).tolist():
                coupled = {index: partners[index] for index in counted}
                self._atoms.append(_AtomExchange(pairs, source.near, images, source.fits, atom, coupled, held))

    def add_exchange(self, density_cx: Array, exchange_cx: Array, factor: float) -> None:
        """Adds this rank's share of factor · K[D] to `exchange_cx`. The caller sums over the ranks."""
        pairs = self._pairs
        rows = {g: g.blocks(density_cx).reshape(len(density_cx), -1, g.right.size) for g in pairs.groups}
        density = {group: np.concatenate([values, -values], axis=1) for group, values in rows.items()}
        exchange = {group: np.zeros_like(values) for group, values in density.items()}
        for atom in self._atoms:
            atom.add_exchange(density, exchange)
        exchange_cx += factor * pairs.from_blocks(lambda g: np.subtract(*np.split(exchange[g], 2, axis=1))[:, None])
