"""The symmetry of any set of k points. Time reversal makes each point stand for its opposite too."""

import numpy as np
from scipy.spatial import KDTree

from pbcscf._types import Array
from pbcscf.system.structure import Structure

SAME_POINT = 1e-6
"""In fractions of a reciprocal vector: wide enough for points with six decimals."""
_NEIGHBOURHOOD = 10 * SAME_POINT
"""A rotation adds up the rounding of several fractions."""


class PointSet:
    """Cartesian k points, modulo the reciprocal lattice of a structure."""

    def __init__(self, vectors: Array, structure: Structure) -> None:
        self._to_fractions = structure.lattice[: structure.dimension].T / (2 * np.pi)
        self._tree = KDTree(self._fractions(vectors), boxsize=1)

    def _fractions(self, vectors: Array) -> Array:
        return vectors @ self._to_fractions % 1 % 1  # the first turns −1e-17 into 1

    def nearest(self, vectors: Array) -> Array:
        return self._tree.query(self._fractions(vectors))[1]

    def multiplicities(self, vectors: Array) -> Array:
        return self._tree.query_ball_point(self._fractions(vectors), _NEIGHBOURHOOD, return_length=True)

    def first_copies(self) -> Array:
        return np.array([min(near) for near in self._tree.query_ball_point(self._tree.data, _NEIGHBOURHOOD)])


def rotations_that_keep(vectors: Array, structure: Structure, rotations: Array) -> Array:
    """Whether each maps the points onto points of the same weight."""
    points = PointSet(np.vstack([vectors, -vectors]), structure)
    weights = points.multiplicities(vectors)
    _, leaders, kinds = np.unique(rotations.round(6) + 0.0, axis=0, return_index=True, return_inverse=True)
    keeps = [(points.multiplicities(vectors @ rotation.T) == weights).all() for rotation in rotations[leaders]]
    return np.array(keeps)[kinds.ravel()]


def stars_of(vectors: Array, structure: Structure, rotations: Array) -> tuple[Array, Array]:
    """One point of each star, and the star's share of all points. The rotations must keep them, and hold −1."""
    points = PointSet(np.vstack([vectors, -vectors]), structure)
    first, leaders = points.first_copies(), np.arange(len(vectors))
    for rotation in rotations:
        leaders = np.minimum(leaders, first[points.nearest(vectors @ rotation.T)])
    leaders, counts = np.unique(leaders, return_counts=True)
    return vectors[leaders], counts / len(vectors)


def star_keys(vectors: Array, structure: Structure, rotations: Array, steps: int) -> Array:
    """A number that the points of one star share. `steps` is a common denominator of their fractions."""
    to_steps = structure.lattice[: structure.dimension].T * steps / (2 * np.pi)
    places, keys = (steps + 1) ** np.arange(structure.dimension), np.iinfo(np.int64).max
    for rotation in (*rotations, *-rotations):
        keys = np.minimum(keys, np.rint(vectors @ (rotation.T @ to_steps)).astype(np.int64) % steps @ places)
    return np.asarray(keys)
