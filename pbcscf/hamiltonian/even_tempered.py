"""Auxiliary bases of uncontracted Gaussians, for fitting products of basis functions."""

import numpy as np

from pbcscf._types import Array
from pbcscf.system.species import Shell


def even_tempered(l: int, lowest: float, highest: float, ratio: float) -> list[Shell]:
    """Exponents in geometric steps from `lowest` to about `highest`."""
    count = max(round(np.log(highest / lowest) / np.log(ratio)), 0) + 1
    return [Shell(l, np.array([lowest * ratio**i]), np.ones((1, 1))) for i in range(count)]


def orthonormaliser(metric: Array, least: float) -> Array:
    """X with Xᵀ M X = 1. Dependent combinations are dropped, judged with M scaled to a unit diagonal."""
    scale = 1 / np.sqrt(metric.diagonal())
    values, vectors = np.linalg.eigh(metric * np.outer(scale, scale))
    return scale[:, None] * vectors[:, values > least] / np.sqrt(values[values > least])
