"""The products of primitives that count, on all unique pairs of atoms."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.products import (
    Primitive,
    PrimitiveTables,
    Products,
    primitives_of,
    significant_products,
)
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.system.species import Species

Limit = Callable[[Species], float]
"""The exponent above which products are left to the compact density, as one_centre/split.py has it."""


def _sets(
    unique: UniquePairs, primitives: Mapping[Species, list[Primitive]], threshold: float, limit: Limit
) -> Iterator[tuple[Array, ...]]:
    """The arrays of `Products`, and the sizes. For one element, (b, a) on a pair counts as (a, b) on its reverse."""
    pairs = unique.pairs
    numbers = {primitive: n for n, primitive in enumerate(each for own in primitives.values() for each in own)}
    for group, start in zip(unique.groups, unique.starts, strict=False):
        vectors, atoms = pairs.vectors[group.pairs], np.column_stack([pairs.left, pairs.right])[group.pairs]
        starts, squares = start + np.arange(len(vectors)) * group.left.size * group.right.size, (vectors**2).sum(axis=1)
        left, right = primitives[group.left], primitives[group.right]
        for first, second, rows, sizes in significant_products(left, right, squares, threshold):
            if first.exponent > limit(group.left) or second.exponent > limit(group.right):
                continue
            if left is right and first.exponent + second.exponent > limit(group.left):
                rows, sizes = rows[is_apart := squares[rows] > 0], sizes[is_apart]
            share = second.exponent / (first.exponent + second.exponent)
            factors = np.exp(-first.exponent * share * squares[rows])
            which = np.full((len(rows), 2), [numbers[first], numbers[second]])
            for sign in (1, -1) if left is right and first is not second else (1,):
                blocks = np.column_stack([starts[rows], np.full(len(rows), sign < 0)])
                yield (
                    which,
                    blocks,
                    atoms[rows, ::sign],
                    np.column_stack([sign * share * vectors[rows], factors]),
                    sizes,
                )


def products_of(
    unique: UniquePairs, threshold: float, tau: bool, limit: Limit = lambda _: np.inf
) -> tuple[Products, Array]:
    """The products above `threshold`, and their sizes. For τ they are followed by those of the gradients."""
    by_species = {species: primitives_of(species) for species in dict.fromkeys(unique.pairs.species_a)}
    primitives = [primitive for own in by_species.values() for primitive in own]
    columns = zip(*_sets(unique, by_species, threshold, limit), strict=True)
    which, *others, sizes = (np.ascontiguousarray(np.concatenate(column * (1 + tau))) for column in columns)
    if tau:
        which[len(which) // 2 :] += len(primitives)
        primitives += [primitive.differentiated() for primitive in primitives]
    return Products(PrimitiveTables(primitives), which, *others), sizes
