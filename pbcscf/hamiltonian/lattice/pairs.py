"""Lattice matrices M[R]_mn = ⟨m, cell 0| M |n, cell R⟩, stored as one block for each pair of atoms in range.

A lattice matrix is a plain real array whose last axis, x, runs over all blocks. So sums, and traces such as
Tr(F D) = F · D, are ordinary array operations. A lattice matrix is Hermitian, M[−R] = M[R]ᵀ, unless a
`parity` of −1 gives that a minus sign.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from pbcscf._types import Array
from pbcscf.system.species import Species
from pbcscf.system.structure import Structure

Reach = Mapping[tuple[str, str], float]
"""The longest distance that is kept, in bohr, for each ordered pair of elements."""
_CELL_SPAN = 1024
"""Cell indices run from −512 to 511 in the search keys."""


class Extension(Protocol):
    """Pairs to keep beyond the reach."""

    def longest(self, reach: float) -> float: ...

    def is_needed(self, vectors: Array, reach: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class PairGroup:
    """The pairs of one ordered pair of elements. Their blocks have one shape and lie side by side."""

    left: Species
    right: Species
    pairs: slice
    values: slice

    def blocks(self, matrix_x: Array) -> Array:
        """[..., pair, m, n]: a view of this group's part of a lattice matrix."""
        return matrix_x[..., self.values].reshape(*matrix_x.shape[:-1], -1, self.left.size, self.right.size)


class PairList:
    """Ordered pairs (atom `left` in cell 0, atom `right` in `cells`), sorted by elements, atoms and cell."""

    def __init__(
        self, structure: Structure, species: Mapping[str, Species], reach: Reach, extension: Extension | None = None
    ) -> None:
        self.structure = structure
        self.species_a = [species[symbol] for symbol in structure.symbols]
        self.sizes_a = np.array([entry.size for entry in self.species_a])
        self.starts_a = np.cumsum(self.sizes_a) - self.sizes_a
        self.basis_size = int(self.sizes_a.sum())
        symbols, self._elements_a = np.unique(structure.symbols, return_inverse=True)
        self._element_count = len(symbols)
        limits = np.array([[reach[left, right] for right in symbols] for left in symbols])

        found = []
        for atom, position in enumerate(structure.positions):
            limit_a = limits[self._elements_a[atom], self._elements_a]
            right, cells, vectors = structure.sites_near(
                position, extension.longest(limit_a.max()) if extension else limit_a.max()
            )
            near = (
                extension.is_needed(vectors, limit_a[right])
                if extension
                else np.linalg.norm(vectors, axis=1) <= limit_a[right]
            )
            found.append((np.full(near.sum(), atom), right[near], cells[near], vectors[near]))
        left, right, cells, vectors = (np.concatenate(column) for column in zip(*found, strict=True))
        order = np.argsort(self._key(left, right, cells))
        self.left, self.right, self.vectors = left[order], right[order], vectors[order]
        self.cells = np.ascontiguousarray(cells[order], dtype=int)
        self._keys = self._key(self.left, self.right, self.cells)
        self.span = int(np.abs(self.cells).max(initial=0))

        self._block_sizes = self.sizes_a[self.left] * self.sizes_a[self.right]
        self.offsets = np.append(0, np.cumsum(self._block_sizes))
        self.size = int(self.offsets[-1])
        runs = runs_of(self._elements_a[self.left] * len(symbols) + self._elements_a[self.right])
        self.groups = [
            PairGroup(self.species_a[self.left[r.start]], self.species_a[self.right[r.start]], r, self.values_of(r))
            for r in runs
        ]

    def __len__(self) -> int:
        return len(self.left)

    def _key(self, left: Array, right: Array, cells: Array) -> Array:
        atoms = len(self.species_a)
        key = ((self._elements_a[left] * self._element_count + self._elements_a[right]) * atoms + left) * atoms + right
        return self.site_keys(key, cells)

    def find(self, left: Array, right: Array, cells: Array) -> Array:
        """The index of each pair; −1 for one that is out of range."""
        keys = self._key(left, right, cells)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self) - 1)
        return np.where(self._keys[places] == keys, places, -1)

    def values_of(self, pairs: slice) -> slice:
        return slice(int(self.offsets[pairs.start]), int(self.offsets[pairs.stop]))

    def functions_of(self, atom: int) -> slice:
        return slice(int(self.starts_a[atom]), int(self.starts_a[atom] + self.sizes_a[atom]))

    @cached_property
    def reversed(self) -> Array:
        """The index of (right, left, −R) for each pair."""
        return self.find(self.right, self.left, -self.cells)

    @cached_property
    def half_runs(self) -> Array:
        """[run, 8]: for each two atoms their pairs, as kernels/blocks.py takes them. Reverses are left out."""
        edges = np.flatnonzero(np.diff(self.left * len(self.species_a) + self.right, prepend=-1, append=-1))
        is_kept = self.left[edges[:-1]] <= self.right[edges[:-1]]
        firsts, stops = edges[:-1][is_kept], edges[1:][is_kept]
        left, right = self.left[firsts], self.right[firsts]
        firsts = np.where(left == right, (firsts + stops) // 2, firsts)
        sizes = self.offsets[stops] - self.offsets[firsts]
        corners = self.starts_a[left], self.starts_a[right], self.sizes_a[left], self.sizes_a[right]
        return np.column_stack([firsts, stops - firsts, self.offsets[firsts], np.cumsum(sizes) - sizes, *corners])

    @staticmethod
    def site_keys(atoms: Array, cells: Array) -> Array:
        """Search keys of sites. They rise as the right atoms of one element do here, and are linear in the cells."""
        return atoms * _CELL_SPAN**3 + cells @ _CELL_SPAN ** np.array([2, 1, 0])

    def mirror_of(self, group: PairGroup) -> PairGroup:
        return next(other for other in self.groups if (other.right, other.left) == (group.left, group.right))

    def hermitian_part(self, matrix_x: Array, parity: int = 1) -> Array:
        """(M[R] ± M[−R]ᵀ)/2"""

        def blocks(group: PairGroup) -> Array:
            mirror = self.mirror_of(group)
            turned = mirror.blocks(matrix_x)[..., self.reversed[group.pairs] - mirror.pairs.start, :, :]
            return (group.blocks(matrix_x) + parity * turned.swapaxes(-1, -2)) / 2

        return self.from_blocks(blocks)

    def spread(self, values_p: Array) -> Array:
        """[..., x]: one number for each pair, repeated over its block."""
        return np.repeat(values_p, self._block_sizes, axis=-1)

    def element_indices(
        self, atoms: Array, cells: Array, functions: Array | slice = slice(None), other: Sequence[Any] = ()
    ) -> Array:
        """[m, n]: where each element of a dense matrix over the functions of these sites lies; `size` if nowhere.

        `other` gives the same three for the columns, if they differ from the rows.
        """

        def places(atoms: Array, functions: Array | slice) -> tuple[Array, Array]:
            sizes = self.sizes_a[atoms]
            return np.repeat(np.arange(len(atoms)), sizes)[functions], joined_ranges(0 * sizes, sizes)[functions]

        right, right_cells, right_functions = other or (atoms, cells, functions)
        pair_ij = self.find(atoms[:, None], right[None], right_cells[None] - cells[:, None])
        (site_m, function_m), (site_n, function_n) = places(atoms, functions), places(right, right_functions)
        starts_mn = np.where(pair_ij < 0, self.size, self.offsets[pair_ij])[site_m][:, site_n]
        return np.minimum(starts_mn + function_m[:, None] * self.sizes_a[right][site_n] + function_n, self.size)

    def gather(self, matrix_x: Array, indices: Array) -> Array:
        """[..., m, n]: the dense matrix that `element_indices` describes."""
        return np.concatenate([matrix_x, np.zeros((*matrix_x.shape[:-1], 1))], axis=-1)[..., indices]

    def scatter(self, matrix_mn: Array, indices: Array) -> Array:
        """The transpose of `gather`: adds a dense matrix over sites into a lattice matrix."""
        rows = matrix_mn.reshape(math.prod(matrix_mn.shape[:-2]), indices.size)
        added = [np.bincount(indices.ravel(), row, self.size + 1)[:-1] for row in rows]
        return np.reshape(added, (*matrix_mn.shape[:-2], self.size))

    def from_blocks(self, blocks_of: Callable[[PairGroup], Array]) -> Array:
        """Joins the [..., pair, m, n] blocks of each group."""
        parts = [blocks_of(group) for group in self.groups]
        return np.concatenate([part.reshape(*part.shape[:-3], -1) for part in parts], axis=-1)


def runs_of(labels: Array) -> list[slice]:
    """The stretches over which `labels` stays the same."""
    edges = np.concatenate([[0], np.flatnonzero(np.diff(labels)) + 1, [len(labels)]]).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges) if stop > start]


def joined_ranges(starts: Array, sizes: Array) -> Array:
    """range(start, start + size) for each entry, one after the other."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())
