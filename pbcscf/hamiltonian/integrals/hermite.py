"""A polynomial times a Gaussian, as derivatives of that Gaussian with respect to its centre.

These are the Hermite Gaussians of McMurchie and Davidson (doi:10.1016/0021-9991(78)90092-X).
"""

from functools import cache

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import factorials, monomials


def to_hermite(exponent: float, degree: int) -> Array:
    """[k, tuv] for the monomials up to a degree.

    On each axis x^k exp(−p x²) = Σ_t k!/(t! j! (4p)^j (2p)^t) ∂_P^t exp(−p x²), with k − t = 2j.
    """
    numbers, halves, orders = hermite_table(degree)
    return numbers / ((4 * exponent) ** halves * (2 * exponent) ** orders)


@cache
def hermite_table(degree: int) -> tuple[Array, Array, Array]:
    """exp(c ∇²) as [k, t]: the numbers and the powers of c; and the degree of each t."""
    powers, orders = monomials(degree)[:, None], monomials(degree)
    halves, odd = np.divmod(powers - orders, 2)
    allowed = ((halves >= 0) & (odd == 0)).all(axis=-1)
    halves = np.maximum(halves, 0)
    numbers = (factorials(powers) / factorials(orders) / factorials(halves)).prod(axis=-1) * allowed
    return numbers, halves.sum(axis=-1), orders.sum(axis=-1)
