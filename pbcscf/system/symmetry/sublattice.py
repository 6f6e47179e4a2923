"""Integer lattices."""

import numpy as np

from pbcscf._types import Array


def integer_basis(generators: Array) -> Array:
    """A triangular basis of the lattice that integer rows generate, by Euclid's algorithm on each column in turn."""
    rows, basis = list(generators), []
    for column in range(generators.shape[1]):
        while len(active := [row for row in rows if row[column]]) > 1:
            pivot = active[int(np.argmin([abs(row[column]) for row in active]))]
            rows = [row if row is pivot else row - row[column] // pivot[column] * pivot for row in rows]
        basis.append(active[0])
        rows = [row for row in rows if not row[column]]
    return np.array(basis)


class Residues:
    """The integer points modulo a lattice of them. One of each class lies in a box of this `shape`."""

    def __init__(self, generators: Array) -> None:
        basis = integer_basis(generators)
        self._basis = basis * np.sign(basis.diagonal())[:, None]
        self.shape = tuple(self._basis.diagonal().tolist())

    def points(self) -> Array:
        return np.indices(self.shape).reshape(len(self.shape), -1).T

    def places(self, points: Array) -> Array:
        """Where the class of each point stands in `points()`."""
        for axis, row in enumerate(self._basis):
            if row[axis + 1 :].any():
                points = points - points[..., axis, None] // row[axis] * row
        return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(points, -1, 0)), self.shape, mode="wrap"))
