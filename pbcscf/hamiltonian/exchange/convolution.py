"""The density matrix with one index taken to an atom's combinations, and the transpose of that step.

Y[R] = Σ T[R'] D[R − R'] is a convolution over cells. So it is a product at each point of a box of cells, after an FFT.
The box is set by how far K reaches, however dense the k mesh is.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from scipy import fft
from scipy.sparse import csr_array

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.supercell_images import SupercellImages, to_nearest
from pbcscf.hamiltonian.lattice.pairs import PairGroup, PairList, joined_ranges
from pbcscf.runtime.work import Held
from pbcscf.system.structure import Structure


def box_of_cells(structure: Structure, diameter: float) -> tuple[int, ...]:
    """The cells along each axis, so that no two images of a point are closer than `diameter`."""
    periodic = np.arange(3) < structure.dimension
    counts = np.where(periodic, np.ceil(diameter / np.linalg.norm(structure.lattice, axis=1)), 1).astype(int)
    while True:
        counts = np.array([fft.next_fast_len(int(count)) for count in counts])
        reduced = minkowski_reduce(counts[:, None] * structure.lattice, periodic)[0]
        if np.linalg.norm(reduced[periodic], axis=1).min() >= diameter:
            return tuple(counts.tolist())
        counts[np.argmin(np.where(periodic, counts * np.linalg.norm(structure.lattice, axis=1), np.inf))] += 1


class _Blocks(NamedTuple):
    """The blocks of one pair of elements in a column."""

    group: PairGroup
    stored: Array
    """Their places in the group."""
    spread: csr_array
    """From those to the box. Where the mesh repeats a block, it appears more than once, with its sign."""
    rows: Array


class _Column(NamedTuple):
    """The blocks whose right atom is one and the same."""

    functions: slice
    parts: Sequence[_Blocks]


class Convolution:
    def __init__(self, pairs: PairList, images: SupercellImages, extent: float) -> None:
        self._pairs, structure = pairs, pairs.structure
        least, periods = np.array(box_of_cells(structure, 2 * extent)), images.periods(structure)
        whole = -(-least // periods) * periods
        is_whole = whole.prod() <= images.most_growth(extent) * least.prod()
        self.shape = tuple((whole if is_whole else least).tolist())
        self.row_count = int(np.prod(self.shape)) * pairs.basis_size
        box = minkowski_reduce(np.array(self.shape)[:, None] * structure.lattice, np.arange(3) < structure.dimension)[0]

        def column(atom: int) -> _Column:
            slots = np.indices((len(pairs.species_a), *self.shape)).reshape(4, -1).T
            left, cells = slots[:, 0], slots[:, 1:]
            vectors = structure.positions[atom] - structure.positions[left] + cells @ structure.lattice
            shifts = to_nearest(vectors, box[: structure.dimension])
            cells = cells + np.rint(shifts @ np.linalg.inv(structure.lattice)).astype(int)
            stored, signs = images.locate(pairs, left, np.full(len(left), atom), cells)
            counts, parts = is_whole | (np.linalg.norm(vectors + shifts, axis=1) < extent), []
            for group in pairs.groups:
                chosen = np.flatnonzero(counts & (group.pairs.start <= stored) & (stored < group.pairs.stop))
                if len(chosen):
                    places, inverse = np.unique(stored[chosen] - group.pairs.start, return_inverse=True)
                    spread = csr_array((signs[chosen].astype(float), (np.arange(len(chosen)), inverse)))
                    parts.append(_Blocks(group, places, spread, self.rows(left[chosen], cells[chosen])))
            return _Column(pairs.functions_of(atom), parts)

        self._columns = Held(column, range(len(pairs.species_a)), pairs.sizes_a.tolist())

    def rows(self, atoms: Array, cells: Array) -> Array:
        """Where the functions of these sites lie in an array [cell · function, ...] over the box."""
        pairs, slots = self._pairs, np.ravel_multi_index(tuple(cells.T), self.shape, mode="wrap")
        return joined_ranges(slots * pairs.basis_size + pairs.starts_a[atoms], pairs.sizes_a[atoms])

    def _transformed(self, box: Array, sign: int) -> Array:
        """The FFT over the cells of a box [cell, ...], which it overwrites."""
        transform = fft.ifftn if sign > 0 else fft.fftn
        return transform(box.reshape(*self.shape, -1), axes=(0, 1, 2), overwrite_x=True).reshape(box.shape)

    def of_transfer(self, rows: Array, transfer_rn: Array) -> Array:
        """T(k) as [k, m, r/2]: two real combinations make one complex one, here and in all that follows."""
        size, width = self._pairs.basis_size, len(transfer_rn) + len(transfer_rn) % 2
        box = np.zeros((self.row_count, width))
        np.add.at(box[:, : len(transfer_rn)], rows, transfer_rn.T)
        return self._transformed(box.view(complex).reshape(-1, size, width // 2), -1)

    def of_density(self, density_x: Array) -> dict[int, Array]:
        """D(k) as [k, m, n], for each column that this rank holds."""

        def transform(column: _Column) -> Array:
            box = np.zeros((self.row_count, column.functions.stop - column.functions.start), dtype=complex)
            for group, stored, spread, rows in column.parts:
                box[rows] = (spread @ group.blocks(density_x)[stored].reshape(len(stored), -1)).reshape(len(rows), -1)
            return self._transformed(box.reshape(-1, self._pairs.basis_size, box.shape[1]), -1)

        return {column.functions.start: spectrum for column, spectrum in self._columns.each(transform)}

    def transferred(self, density: dict[int, Array], transfer_kmr: Array) -> Array:
        """Y = T D as [cell · n, r], with r made even."""
        seen = np.zeros(transfer_kmr.shape, dtype=complex)

        def fill(column: _Column) -> None:
            spectrum = density[column.functions.start].swapaxes(1, 2) @ transfer_kmr
            seen[:, column.functions] = self._transformed(spectrum, 1)

        list(self._columns.each(fill))
        return self._columns.completed(seen.view(float), "density for exchange").reshape(self.row_count, -1)

    def add_back(self, seen_nr: Array, transfer_kmr: Array, exchange: dict[int, Array]) -> None:
        """The transpose of `transferred`. `exchange` holds complex conjugates."""
        seen = seen_nr.view(complex).reshape(transfer_kmr.shape)

        def add(column: _Column) -> None:
            spectrum = self._transformed(seen[:, column.functions].conj(), 1)
            product = transfer_kmr @ spectrum.swapaxes(1, 2)
            if column.functions.start in exchange:
                exchange[column.functions.start] += product
            else:
                exchange[column.functions.start] = product

        list(self._columns.each(add))

    def add_to_lattice(self, exchange: dict[int, Array], exchange_x: Array, factor: float) -> None:
        """The transpose of `of_density`. It uses `exchange` up, and adds only this rank's share."""

        def add(column: _Column) -> None:
            box = self._transformed(exchange.pop(column.functions.start), -1).reshape(self.row_count, -1)
            for group, stored, spread, rows in column.parts:
                blocks = spread.T @ (factor * box[rows].real).reshape(spread.shape[0], -1)
                group.blocks(exchange_x)[stored] += blocks.reshape(-1, group.left.size, group.right.size)

        list(self._columns.each(add))
