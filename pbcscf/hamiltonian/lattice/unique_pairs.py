"""One pair of atoms from each set that the space group and Hermiticity relate.

Arrays of blocks have a first axis c for the components of a scalar, a vector or a packed pair (`rank` 0, 1, 2).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import basis_rotations
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.runtime.work import map_locally
from pbcscf.system.species import Species
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.tensors import ANY_PAIR

_ELEMENTS_IN_CHUNK = 60_000
_LEAST_ELEMENTS = 200
"""A smaller block counts as this, since the matrix that adds up a chunk grows with the square of its length."""


@dataclass(frozen=True, eq=False)
class UniqueGroup:
    """The unique pairs of one pair of elements."""

    left: Species
    right: Species
    pairs: Array
    """Their indices in the pair list."""


@dataclass(frozen=True, eq=False)
class _Images:
    """Operation `operations[i]` takes unique pair `sources[i]` to `targets[i]`. The sources rise, and miss none."""

    sources: Array
    operations: Array
    targets: Array

    def chunks(self, elements: int) -> list["_Images"]:
        """Parts small enough for the cache, if each image has so many elements."""
        step, arrays = max(_ELEMENTS_IN_CHUNK // elements, 1), (self.sources, self.operations, self.targets)
        return [_Images(*(array[i : i + step] for array in arrays)) for i in range(0, len(self.sources), step)]


def pair_images(pairs: PairList, symmetry: Symmetry, operations: Array, indices: Array) -> Array:
    """The pair that each operation makes of each pair."""
    left, right = pairs.left[indices], pairs.right[indices]
    cells = (symmetry.lattice_rotations[operations] @ pairs.cells[indices, :, None])[..., 0]
    cells = cells + symmetry.cells_ga[operations, right] - symmetry.cells_ga[operations, left]
    return pairs.find(symmetry.images_ga[operations, left], symmetry.images_ga[operations, right], cells)


class UniquePairs:
    def __init__(self, pairs: PairList, symmetry: Symmetry) -> None:
        self.pairs, self.symmetry = pairs, symmetry
        species = {entry.symbol: entry for entry in pairs.species_a}
        self._rotations = {name: basis_rotations(entry.shells, symmetry.rotations) for name, entry in species.items()}
        self._representations = [symmetry.representation(rank) for rank in (0, 1, 2, ANY_PAIR)]
        self.groups: list[UniqueGroup] = []
        self._orbits: list[_Images] = []
        self._stabilisers: list[_Images] = []
        for group in pairs.groups:
            indices = np.arange(group.pairs.start, group.pairs.stop)
            indices = indices[indices <= pairs.reversed[indices]]
            for operation in range(1, len(symmetry)):
                images = pair_images(pairs, symmetry, np.array(operation), indices)
                indices = indices[np.minimum(images, pairs.reversed[images]) >= indices]
            if len(indices):
                self.groups.append(UniqueGroup(group.left, group.right, indices))
                self._tabulate_images(indices)
        self._lookup = {(group.left.symbol, group.right.symbol): group for group in pairs.groups}

    def _tabulate_images(self, unique: Array) -> None:
        """An orbit holds one of each pair and its reverse. A stabiliser may also take a pair to its reverse."""
        sources, operations = np.indices((len(unique), len(self.symmetry))).reshape(2, -1)
        images = pair_images(self.pairs, self.symmetry, operations, unique[sources])
        lower = np.minimum(images, self.pairs.reversed[images])
        first, fixed = np.sort(np.unique(lower, return_index=True)[1]), np.flatnonzero(lower == unique[sources])
        for table, rows in ((self._orbits, first), (self._stabilisers, fixed)):
            table.append(_Images(sources[rows], operations[rows], images[rows]))

    def _counts(self, orbit: _Images) -> Array:
        return np.bincount(orbit.sources, np.where(self.pairs.reversed[orbit.targets] == orbit.targets, 1, 2))

    def multiplicities(self) -> tuple[Array, Array]:
        """The unique pairs, and how many pairs each stands for."""
        return np.concatenate([g.pairs for g in self.groups]), np.concatenate([self._counts(o) for o in self._orbits])

    def _turn(self, group: UniqueGroup, images: _Images, blocks: Array, rank: int, back: bool) -> Array:
        """M[g·pair] = ρ(g) U(g) M[pair] U(g)ᵀ, with ρ acting on the components; or its inverse."""
        if len(self.symmetry) == 1:
            return blocks
        left = self._rotations[group.left.symbol][images.operations]
        right = self._rotations[group.right.symbol][images.operations]
        mixing = self._representations[rank][images.operations]
        if back:
            left, right, mixing = left.swapaxes(1, 2), right.swapaxes(1, 2), mixing.swapaxes(1, 2)
        blocks = left @ blocks @ right.swapaxes(1, 2)
        if rank:
            by_pair = np.moveaxis(blocks, -3, 0)
            blocks = np.moveaxis((mixing @ by_pair.reshape(*mixing.shape[:2], -1)).reshape(by_pair.shape), 0, -3)
        return blocks

    def expand(self, blocks_by_group: list[Array], rank: int = 0, parity: int = 1) -> Array:
        """The whole lattice matrix from the blocks [c, ..., unique pair, m, n] of a symmetric operator."""
        matrix_x = np.empty((*blocks_by_group[0].shape[:-3], self.pairs.size))

        def fill(job: tuple[UniqueGroup, _Images, Array]) -> None:
            group, orbit, blocks = job
            turned = self._turn(group, orbit, blocks.take(orbit.sources, axis=-3), rank, back=False)
            home, mirror = self._lookup[group.left.symbol, group.right.symbol], self.pairs.reversed[orbit.targets]
            away = self._lookup[group.right.symbol, group.left.symbol]
            away.blocks(matrix_x)[..., mirror - away.pairs.start, :, :] = parity * turned.swapaxes(-1, -2)
            home.blocks(matrix_x)[..., orbit.targets - home.pairs.start, :, :] = turned

        whole = zip(self.groups, self._orbits, map(np.ascontiguousarray, blocks_by_group), strict=True)
        list(
            map_locally(fill, [(g, part, b) for g, orbit, b in whole for part in orbit.chunks(b.size // len(g.pairs))])
        )
        return matrix_x

    def fold(self, matrix_x: Array, rank: int = 0) -> list[Array]:
        """The transpose of `expand`, for a matrix of either parity: each block is turned back, and added up."""

        def turned_back(group: UniqueGroup, orbit: _Images) -> Array:
            home = self._lookup[group.left.symbol, group.right.symbol]
            blocks = home.blocks(matrix_x)[..., orbit.targets - home.pairs.start, :, :]
            return self._turn(group, orbit, blocks, rank, back=True)

        def copies(orbit: _Images) -> Array:
            return np.where(self.pairs.reversed[orbit.targets] == orbit.targets, 1.0, 2.0)

        whole = zip(self.groups, self._orbits, strict=True)
        if len(self.symmetry) == 1:
            return [np.multiply(b := turned_back(g, orbit), copies(orbit)[:, None, None], out=b) for g, orbit in whole]
        return [_summed(group, orbit, turned_back, copies, matrix_x.shape[:-1]) for group, orbit in whole]

    def symmetrise(self, matrix_x: Array, rank: int = 0, parity: int = 1) -> Array:
        """The group average. It turns a sum over irreducible k points into the sum over the mesh."""
        if len(self.symmetry) == 1:
            return matrix_x
        whole = zip(self.groups, self._orbits, self._stabilisers, self.fold(matrix_x, rank), strict=True)
        return self.expand([self._averaged(*parts, rank, parity) for parts in whole], rank, parity)

    def _averaged(
        self, group: UniqueGroup, orbit: _Images, fixed: _Images, folded: Array, rank: int, parity: int
    ) -> Array:
        """Over the operations that keep each unique pair."""

        def turned(group: UniqueGroup, part: _Images) -> Array:
            blocks = self._turn(group, part, folded.take(part.sources, axis=-3), rank, back=False)
            if (flipped := part.targets != group.pairs[part.sources]).any():
                blocks[..., flipped, :, :] = parity * blocks[..., flipped, :, :].swapaxes(-1, -2)
            return blocks

        weights = 1 / (self._counts(orbit) * np.bincount(fixed.sources))
        return _summed(group, fixed, turned, lambda part: weights[part.sources], folded.shape[:-3])


def _summed(
    group: UniqueGroup,
    images: _Images,
    blocks_of: Callable[[UniqueGroup, _Images], Array],
    weights_of: Callable[[_Images], Array],
    leading: tuple[int, ...],
) -> Array:
    """[..., unique pair, m, n]: the weighted sum of the blocks of each source."""

    def of_chunk(part: _Images) -> Array:
        adder = (np.arange(part.sources[0], part.sources[-1] + 1)[:, None] == part.sources) * weights_of(part)
        return adder @ blocks_of(group, part).reshape(*leading, len(part.sources), -1)

    size = group.left.size * group.right.size
    total = np.zeros((*leading, len(group.pairs), size))
    chunks = images.chunks(max(math.prod(leading) * size, _LEAST_ELEMENTS))
    for part, sums in zip(chunks, map_locally(of_chunk, chunks), strict=True):
        total[..., part.sources[0] : part.sources[-1] + 1, :] += sums
    return total.reshape(*total.shape[:-1], group.left.size, group.right.size)
