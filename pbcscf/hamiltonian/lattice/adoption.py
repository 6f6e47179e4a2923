"""Lattice matrices taken from one pair list to another, of the same material.

The atoms may have moved a little and been wrapped, the basis may have another completion, and either cell may be
a multiple of the other. What the old list lacks is zero.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.hamiltonian.lattice.pairs import PairGroup, PairList
from pbcscf.kernels.calling import run
from pbcscf.system.species import Species


class Layout(NamedTuple):
    """Where the blocks of a lattice matrix belong."""

    positions: Array
    periodic_vectors: Array
    left: Array
    right: Array
    cells: Array
    species_a: Sequence[Species]

    @classmethod
    def of(cls, pairs: PairList) -> "Layout":
        structure = pairs.structure
        periodic = structure.lattice[: structure.dimension]
        return cls(structure.positions, periodic, pairs.left, pairs.right, pairs.cells, pairs.species_a)

    def holds_the_basis_of(self, other: "Layout") -> bool:
        own = {species.symbol: species for species in self.species_a}
        return all((species.places_in(own[species.symbol]) >= 0).all() for species in set(other.species_a))


def _in_terms_of(layout: Layout, smaller: Layout) -> Array:
    """[pair, 5]: each pair as two atoms of the smaller cell, and the steps of that cell between them."""
    inverse, dimension = np.linalg.pinv(smaller.periodic_vectors), len(smaller.periodic_vectors)
    sites = np.arange(len(layout.positions))
    if len(sites) > len(smaller.positions):
        offsets = layout.positions[:, None] - smaller.positions
        sites = np.linalg.norm(offsets - np.rint(offsets @ inverse) @ smaller.periodic_vectors, axis=2).argmin(axis=1)
    wraps = np.rint((layout.positions - smaller.positions[sites]) @ inverse).astype(int)
    steps = layout.cells[:, :dimension] @ np.rint(layout.periodic_vectors @ inverse).astype(int)
    return np.column_stack([sites[layout.left], sites[layout.right], steps + wraps[layout.right] - wraps[layout.left]])


def matching_pairs(new: Layout, old: Layout) -> Array:
    """The old pair that each new one stands for; −1 if there is none."""
    smaller = new if len(new.positions) < len(old.positions) else old
    rows = np.vstack([_in_terms_of(old, smaller), _in_terms_of(new, smaller)])
    rows -= rows.min(axis=0)
    old_keys, keys = np.split(np.ravel_multi_index(tuple(rows.T), rows.max(axis=0) + 1), [len(old.left)])
    order = np.argsort(old_keys, kind="stable")
    found = order[np.minimum(np.searchsorted(old_keys[order], keys), len(order) - 1)]
    return np.where(old_keys[found] == keys, found, -1)


def adopt(pairs: PairList, old: Layout, matrix_x: Array) -> Array:
    sources, species = matching_pairs(Layout.of(pairs), old), {entry.symbol: entry for entry in old.species_a}
    sizes = np.array([entry.size for entry in old.species_a])
    offsets = np.append(0, np.cumsum(sizes[old.left] * sizes[old.right]))
    old_bx = np.ascontiguousarray(matrix_x, float).reshape(-1, matrix_x.shape[-1])
    result = np.zeros((len(old_bx), pairs.size))

    def fill(group: PairGroup) -> None:
        rows, columns = (side.places_in(species[side.symbol]) for side in (group.left, group.right))
        within = (rows[:, None] * species[group.right.symbol].size + columns).ravel()
        shared = np.flatnonzero((rows[:, None] >= 0) & (columns >= 0))
        found = np.flatnonzero(sources[group.pairs] >= 0)
        starts_p2 = np.column_stack([pairs.offsets[group.pairs][found], offsets[sources[group.pairs][found]]])
        run("blocks.copy_parts", starts_p2, np.column_stack([shared, within[shared]]), old_bx, result)

    for group in pairs.groups:
        fill(group)
    return result.reshape(*matrix_x.shape[:-1], -1)


def _projection(new: Species, old: Species) -> Array:
    """[new, old]: the coefficients of each old function's nearest likeness in the new ones."""
    overlap_mn = two_centre("int1e_ovlp", new.shells, new.shells + old.shells, np.zeros((1, 3)))[0, 0]
    return np.linalg.lstsq(overlap_mn[:, : new.size], overlap_mn[:, new.size :], rcond=1e-6)[0]


def projected(layout: Layout, species_a: Sequence[Species], density_sx: Array) -> Array:
    """A density matrix in other functions on the same atoms."""
    maps = {kinds: _projection(*kinds) for kinds in set(zip(species_a, layout.species_a, strict=True))}
    maps_a, blocks, start = [maps[kinds] for kinds in zip(species_a, layout.species_a, strict=True)], [], 0
    for left, right in ((maps_a[a], maps_a[b]) for a, b in zip(layout.left, layout.right, strict=True)):
        old_smn = density_sx[:, start : (start := start + left.shape[1] * right.shape[1])]
        blocks.append(
            (left @ old_smn.reshape(-1, left.shape[1], right.shape[1]) @ right.T).reshape(len(density_sx), -1)
        )
    return np.hstack(blocks)
