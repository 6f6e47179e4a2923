"""One pair of atoms from each set that the space group and Hermiticity relate.

Arrays of blocks have a first axis c for the components of a scalar, a vector or a packed pair (`rank` 0, 1, 2).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import basis_rotations
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.kernels.calling import run
from pbcscf.runtime.work import on_threads
from pbcscf.system.species import Species
from pbcscf.system.symmetry.space_group import Symmetry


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


def pair_images(pairs: PairList, symmetry: Symmetry, operations: Array, indices: Array) -> Array:
    """The pair that each operation makes of each pair."""
    left, right = pairs.left[indices], pairs.right[indices]
    cells = (symmetry.lattice_rotations[operations] @ pairs.cells[indices, :, None])[..., 0]
    cells = cells + symmetry.cells_ga[operations, right] - symmetry.cells_ga[operations, left]
    return pairs.find(symmetry.images_ga[operations, left], symmetry.images_ga[operations, right], cells)


def _edges_of(species: Species) -> Array:
    """The edges of runs of functions that rotations do not mix with others. Short ones are joined up to four."""
    edges = [0, 0]
    for shell in species.shells:
        for width in [2 * shell.l + 1] * shell.coefficients_pc.shape[1]:
            edges += [edges[-1]] * (edges[-1] > edges[-2] and edges[-1] - edges[-2] + width > 4)
            edges[-1] += width
    return np.array(edges)


class UniquePairs:
    def __init__(self, pairs: PairList, symmetry: Symmetry) -> None:
        self.pairs, self.symmetry = pairs, symmetry
        species = {entry.symbol: entry for entry in pairs.species_a}
        self._rotations = {name: basis_rotations(entry.shells, symmetry.rotations) for name, entry in species.items()}
        self._edges = {name: _edges_of(entry) for name, entry in species.items()}
        self._representations: dict[int, Array] = {}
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
        self.starts = np.cumsum([0] + [len(g.pairs) * g.left.size * g.right.size for g in self.groups]).tolist()
        """Where each group starts, in an array u that holds the blocks of all unique pairs."""
        is_identity = np.abs(symmetry.rotations - np.eye(3)).max(axis=(1, 2)) < 1e-14
        self._turns_g = np.where(is_identity, -1, np.arange(len(symmetry)))
        self._tables = [self._table(n, orbit) for n, orbit in enumerate(self._orbits)]
        self._fixed_tables = [self._table(n, fixed, in_place=True) for n, fixed in enumerate(self._stabilisers)]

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

    def _table(self, index: int, images: _Images, in_place: bool = False) -> tuple[Array, Array]:
        """The images as kernels/blocks.py takes them, and the first of each source."""
        group, offsets = self.groups[index], self.pairs.offsets
        sources = self.starts[index] + images.sources * group.left.size * group.right.size
        targets = offsets[images.targets], offsets[self.pairs.reversed[images.targets]]
        if in_place:
            targets = np.where(images.targets == group.pairs[images.sources], sources, -1), sources
        firsts = np.searchsorted(images.sources, np.arange(len(group.pairs) + 1))
        return np.column_stack([sources, self._turns_g[images.operations], *targets]), firsts

    def _over_images(
        self, kernel: str, tables: list[tuple[Array, Array]], rank: int, *arguments: Array | float
    ) -> None:
        if rank not in self._representations:
            self._representations[rank] = np.ascontiguousarray(self.symmetry.representation(rank), float)
        mixing = self._representations[rank]

        def of_group(group: UniqueGroup, images: Array, firsts: Array) -> None:
            size, sides = group.left.size * group.right.size, (group.left, group.right)
            turns = [self._rotations[side.symbol] for side in sides]
            turns = turns if kernel == "blocks.expand" else [turn.swapaxes(1, 2).copy() for turn in turns]
            turning = *turns, *(self._edges[side.symbol] for side in sides), mixing

            def of_sources(rows: slice) -> None:
                run(kernel, images[firsts[rows.start] : firsts[rows.stop]], *turning, np.empty((3, size)), *arguments)

            on_threads(of_sources, len(group.pairs), len(images) * size * mixing.shape[1])

        for group, table in zip(self.groups, tables, strict=True):
            of_group(group, *table)

    def by_group(self, blocks_u: Array) -> list[Array]:
        """[..., unique pair, m, n] for each group, as views."""
        parts = zip(np.split(blocks_u, self.starts[1:-1], axis=-1), self.groups, strict=True)
        return [part.reshape(*part.shape[:-1], -1, group.left.size, group.right.size) for part, group in parts]

    def expand(
        self, blocks: Array | Sequence[Array], rank: int = 0, parity: int = 1, onto: Array | None = None
    ) -> Array:
        """The whole lattice matrix of a symmetric operator, from its unique blocks [c, ..., u] or those `by_group`.

        It may be added `onto` another.
        """
        if not isinstance(blocks, np.ndarray):
            blocks = np.concatenate([part.reshape(*part.shape[:-3], -1) for part in blocks], axis=-1)
        unique_csu = np.ascontiguousarray(blocks, float).reshape(len(blocks) if rank else 1, -1, blocks.shape[-1])
        shape = (*unique_csu.shape[:2], self.pairs.size)
        matrix_csx = np.empty(shape) if onto is None else onto.reshape(shape)
        self._over_images("blocks.expand", self._tables, rank, unique_csu, float(parity), onto is not None, matrix_csx)
        return matrix_csx.reshape(*blocks.shape[:-1], -1)

    def fold(self, matrix_x: Array, rank: int = 0) -> Array:
        """[c, ..., u]: the transpose of `expand`, for either parity. Each block is turned back, and added up."""
        matrix_csx = np.ascontiguousarray(matrix_x, float).reshape(len(matrix_x) if rank else 1, -1, self.pairs.size)
        unique_csu = np.zeros((*matrix_csx.shape[:2], self.starts[-1]))
        self._over_images("blocks.fold", self._tables, rank, matrix_csx, unique_csu)
        return unique_csu.reshape(*matrix_x.shape[:-1], -1)

    def stabilised(self, blocks_u: Array, rank: int = 0, parity: int = 1) -> Array:
        """Each unique block, averaged over the operations that keep its pair."""
        if len(self.symmetry) == 1:
            return blocks_u
        blocks_csu = np.ascontiguousarray(blocks_u, float).reshape(len(blocks_u) if rank else 1, -1, blocks_u.shape[-1])
        total = np.zeros_like(blocks_csu)
        self._over_images("blocks.expand", self._fixed_tables, rank, blocks_csu, float(parity), 1, total)
        for part, (_, firsts) in zip(self.by_group(total), self._fixed_tables, strict=True):
            part /= np.diff(firsts)[:, None, None]
        return total.reshape(blocks_u.shape)

    def symmetrise(self, matrix_x: Array, rank: int = 0, parity: int = 1) -> Array:
        """The group average. It turns a sum over irreducible k points into the sum over the mesh."""
        if len(self.symmetry) == 1:
            return matrix_x
        blocks_u = self.stabilised(self.fold(matrix_x, rank), rank, parity)
        for part, orbit in zip(self.by_group(blocks_u), self._orbits, strict=True):
            part /= self._counts(orbit)[:, None, None]
        return self.expand(blocks_u, rank, parity)


def little_group(unique: UniquePairs, vector: Array) -> tuple[Array, Array]:
    """The operations g with R k ≡ k, and U(g) [g, m, n], for which M(k) = U M(k) U† holds for a symmetric operator."""
    pairs, symmetry, structure = unique.pairs, unique.symmetry, unique.pairs.structure
    angles = (symmetry.rotations @ vector - vector) @ structure.lattice[: structure.dimension].T
    operations = np.flatnonzero((np.cos(angles) > 1 - 1e-12).all(axis=1))
    turns = {
        species: basis_rotations(species.shells, symmetry.rotations[operations]) for species in set(pairs.species_a)
    }
    phases_ga = np.exp(-1j * symmetry.cells_ga[operations] @ structure.lattice @ vector)
    matrices = np.zeros((len(operations), pairs.basis_size, pairs.basis_size), dtype=complex)
    for row, images in enumerate(symmetry.images_ga[operations]):
        for atom, species in enumerate(pairs.species_a):
            matrices[row, pairs.functions_of(images[atom]), pairs.functions_of(atom)] = (
                phases_ga[row, atom] * turns[species][row]
            )
    return operations, matrices
