"""The k mesh whose supercell has a given thickness, however skewed the cell vectors are."""

from itertools import combinations, product

import numpy as np
from ase.geometry import minkowski_reduce

from pbcscf._types import Array
from pbcscf.system.kpoints.mesh import Mesh, as_rows
from pbcscf.system.structure import Structure

_NEARLY_SHORTEST = 1.05
"""Vectors count as reduced while the product of their lengths is within this factor of the least possible."""
_TOLERATED_COST, _TOLERATED_COST_OF_EQUAL_VECTORS = 1.25, 2.0
"""A mesh on the user's own vectors is easier to read, and worth so many times the points."""
_METRIC_TOLERANCE = 2e-3
"""Relative: wide enough for cell vectors with three decimals."""


def sizes_for_width(vectors: Array, width: float, slack: float = 1e-3) -> Array:
    """The smallest mesh on these cell vectors whose supercell is `width` thick between each pair of faces."""
    return np.maximum(np.ceil(width * np.linalg.norm(np.linalg.pinv(vectors), axis=-2) - slack), 1).astype(int)


def on_three_axes(sizes: Array, structure: Structure) -> tuple[int, ...]:
    size = np.ones(3, dtype=int)
    size[list(structure.periodic_axes)] = sizes
    return tuple(size.tolist())


def mesh_from_width(structure: Structure, width: float) -> Mesh:
    """The mesh for a `width` in bohr: on the user's vectors if reduced, else the cheapest symmetric one."""
    if not structure.dimension:
        return Mesh((1, 1, 1))
    given, dimension = structure.given_cell @ structure.lattice, structure.dimension
    sizes, lengths = sizes_for_width(given, width), np.linalg.norm(given, axis=1)
    as_given = Mesh(on_three_axes(sizes, structure))
    vectors, steps = minkowski_reduce(np.vstack([given, structure.lattice[dimension:]]), np.arange(3) < dimension)
    shortest, steps = np.array(vectors)[:dimension], steps[:dimension, :dimension]
    if lengths.prod() <= _NEARLY_SHORTEST * np.linalg.norm(shortest, axis=1).prod():
        return as_given

    rotations, bases = _lattice_rotations(shortest), _short_bases(dimension)
    choices = [_symmetric_sizes(basis, shortest, rotations, width) for basis in bases]
    best = int(np.argmin(np.prod(choices, axis=1)))
    cost = as_given.count / choices[best].prod()
    # The standard cells of centred and rhombohedral lattices have equal vectors, which need not be the shortest.
    if np.ptp(lengths) < _METRIC_TOLERANCE * lengths[0] and cost <= _TOLERATED_COST_OF_EQUAL_VECTORS:
        return as_given
    if cost <= _TOLERATED_COST and (_symmetric_sizes(np.linalg.inv(steps), shortest, rotations, width) == sizes).all():
        return as_given
    # With equal sizes the points are the same on any vectors of the lattice.
    axes = as_rows(bases[best] @ steps) if np.ptp(choices[best]) else ()
    return Mesh(on_three_axes(choices[best], structure), axes=axes)


def _short_bases(dimension: int) -> Array:
    """Bases of the same lattice, from sums and differences of its shortest vectors. The plainest come first."""
    rows = [row for row in product((0, 1, -1), repeat=dimension) if row > (0,) * dimension]
    bases = np.array(list(combinations(sorted(rows, key=np.count_nonzero), dimension)))
    return bases[np.abs(np.linalg.det(bases)).round() == 1]


def _lattice_rotations(shortest: Array) -> Array:
    """The integer matrices that keep the metric. On the shortest vectors their elements are 0 and ±1."""
    dimension, metric = len(shortest), shortest @ shortest.T
    matrices = (np.indices((3,) * dimension**2).reshape(dimension**2, -1).T - 1).reshape(-1, dimension, dimension)
    changes = (matrices @ metric @ matrices.swapaxes(1, 2) - metric) / np.sqrt(np.outer(*[metric.diagonal()] * 2))
    return matrices[np.abs(changes).max(axis=(1, 2)) < _METRIC_TOLERANCE]


def _symmetric_sizes(basis: Array, shortest: Array, rotations: Array, width: float) -> Array:
    """Axes that a rotation mixes get the same size, so that every refinement keeps the symmetry too."""
    mixes = (np.abs(basis @ rotations @ np.linalg.inv(basis)) > 0.5).any(axis=0)
    linked = np.linalg.matrix_power(mixes | mixes.T, 2)
    return (linked * sizes_for_width(basis @ shortest, width)).max(axis=1)
