"""The step of least energy on a quadratic model, within a radius."""

import numpy as np

from pbcscf._types import Array


def trusted_step(gradient: Array, hessian: Array, radius: float) -> Array:
    """Solves (H + ν) x = −g with the least ν ≥ 0 that makes H + ν positive and |x| ≤ radius."""
    values, vectors = np.linalg.eigh(hessian)
    along = vectors.T @ gradient
    low = max(0.0, 1e-10 - values[0])
    high = low if np.linalg.norm(along / (values + low)) <= radius else low + np.linalg.norm(gradient) / radius
    while high - low > 1e-9 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(along / (values + middle)) > radius else (low, middle)
    return -vectors @ (along / (values + high))
