"""The lowest eigenvalue of a symmetric operator that is known only by its action."""

from collections.abc import Callable

import numpy as np

from pbcscf._types import Array

_MOST_PRODUCTS = 200  # a bound on the cost; the caller is told if it was reached


def lowest_eigenpair(
    apply: Callable[[Array], Array],
    products: Callable[[Array, Array], Array],
    precondition: Callable[[Array, float], Array],
    start: Array,
    tolerance: float,
) -> tuple[float, Array, bool]:
    """Davidson's method: the value, its vector, and whether the residual fell below `tolerance`."""
    basis = images = np.zeros((0, *start.shape), dtype=start.dtype)
    direction = start
    for _ in range(_MOST_PRODUCTS):
        for _ in range(2 if len(basis) else 0):
            direction = direction - np.tensordot(products(basis, direction[None])[:, 0], basis, axes=1)
        direction = direction / np.sqrt(products(direction[None], direction[None])[0, 0])
        basis, images = np.concatenate([basis, direction[None]]), np.concatenate([images, apply(direction)[None]])
        values, vectors = np.linalg.eigh(products(basis, images))
        vector = np.tensordot(vectors[:, 0], basis, axes=1)
        residual = np.tensordot(vectors[:, 0], images, axes=1) - values[0] * vector
        if products(residual[None], residual[None])[0, 0] < tolerance**2:
            return float(values[0]), vector, True
        direction = precondition(residual, values[0])
        if len(basis) == 30:
            basis, images = (np.tensordot(vectors[:, :8].T, array, axes=1) for array in (basis, images))
    return float(values[0]), vector, False
