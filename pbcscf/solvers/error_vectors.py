"""The reciprocal-space error vectors of periodic DIIS (Maschio 2018, doi:10.1007/s00214-018-2238-8).

They choose and weight the k points. The error at each is FD − DF from `scf_error` in roothaan.py, or in a response the
residual of the Sternheimer equation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pbcscf._types import Array

_SLOSHING_WAVE_NUMBER = 1.2  # k₁ of equation 9, in 1/bohr


@dataclass(frozen=True, eq=False)
class ErrorVector:
    """The metric Σ_k w_k g_k Re⟨e_i(k), e_j(k)⟩. Only k points with a weight are stored."""

    name: str
    weights_k: Array
    reduce: Callable[[int, Array], Array] | None = None
    """Takes the error at one k point to its blocks by irreducible representation (equations 6 and 7)."""

    def __call__(self, error_kx: Array) -> Array:
        """A real vector whose plain dot product is the metric."""
        used = self.weights_k > 0
        if self.reduce:
            parts = [np.sqrt(self.weights_k[k]) * self.reduce(k, error_kx[k]) for k in np.flatnonzero(used).tolist()]
            return np.concatenate([np.zeros(0), *parts])
        return np.ascontiguousarray(np.sqrt(self.weights_k[used])[:, None] * error_kx[used]).ravel().view(float)

    def at(self, points: Array) -> "ErrorVector":
        """For errors that hold only these k points."""
        return replace(self, weights_k=self.weights_k[points])


def error_vector(
    name: str, weights_k: Array, lengths_k: Array, reduce: Callable[[int, Array], Array] | None = None
) -> ErrorVector:
    """`lengths_k` is the length of the shortest vector equivalent to each k. Γ must be among them."""
    at_gamma = lengths_k < 1e-10
    if name == "gamma-only":
        return ErrorVector(name, at_gamma.astype(float), reduce)
    if name == "sloshing" and not at_gamma.all():
        # g = (k² + k₁²)/k² is infinite at Γ, which stands for the region out to half way to its neighbour.
        capped = np.maximum(lengths_k, lengths_k[~at_gamma].min() / 2)
        weighted = weights_k * (1 + (_SLOSHING_WAVE_NUMBER / capped) ** 2)
        return ErrorVector(name, weighted / weighted.sum(), reduce)
    return ErrorVector(name, weights_k, reduce)
