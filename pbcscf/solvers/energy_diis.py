"""EDIIS and ADIIS: the least of a quadratic model of the energy over mixtures of the earlier densities.

Both only interpolate, which is safe far from the solution and slow near it. So they fade into Pulay's DIIS.
"""

from collections import deque
from itertools import combinations

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.diis import Diis, combination
from pbcscf.solvers.problem import Point

_HISTORY = 8  # short, as all 2ⁿ − 1 faces of the simplex are tried
CAUTIOUS, BOLD = (1e-3, 1e-1), (1e-1, 1.0)
"""Error norms, between which the trial matrix goes over from Pulay's to the model's."""


def least_on_simplex(linear: Array, quadratic: Array) -> Array:
    """Minimises c·linear + cᵀ quadratic c/2 for c ≥ 0, Σ c = 1. It need not be convex, so every face is tried."""
    candidates = []
    for size in range(1, len(linear) + 1):
        faces = np.array(list(combinations(range(len(linear)), size)))
        bordered = np.ones((len(faces), size + 1, size + 1))
        bordered[:, :size, :size], bordered[:, size, size] = quadratic[faces[:, :, None], faces[:, None]], 0
        targets = np.column_stack([-linear[faces], np.ones(len(faces))])
        solved = (np.linalg.pinv(bordered, hermitian=True) @ targets[..., None])[:, :size, 0]
        found = np.zeros((len(faces), len(linear)))
        np.put_along_axis(found, faces, solved, axis=1)
        candidates.append(found[(solved >= 0).all(axis=1) & (np.abs(solved.sum(axis=1) - 1) < 1e-6)])
    mixtures = np.concatenate(candidates)
    mixtures /= mixtures.sum(axis=1, keepdims=True)
    return mixtures[np.argmin(mixtures @ linear + ((mixtures @ quadratic) * mixtures).sum(axis=1) / 2)]


def ediis_model(energies: Array, entropy_terms: Array, products: Array) -> tuple[Array, Array]:
    """E = Σ c_i E_i − ¼ Σ c_i c_j Tr (F_i − F_j)(D_i − D_j) (doi:10.1063/1.1470195). products[i, j] is Tr F_i D_j."""
    return energies - energies[-1], (products + products.T - np.add.outer(products.diagonal(), products.diagonal())) / 2


def adiis_model(energies: Array, entropy_terms: Array, products: Array) -> tuple[Array, Array]:
    """The second-order expansion about the newest point (doi:10.1063/1.3304922)."""
    curvature = products - products[-1] - products[:, -1:] + products[-1, -1]
    return products[-1] - products[-1, -1] + entropy_terms - entropy_terms[-1], (curvature + curvature.T) / 2


class EnergyDiis:
    def __init__(self, name: str, pulay: Diis, weights_k: Array, blend: tuple[float, float] = CAUTIOUS) -> None:
        self._blend = blend
        self._model = {"ediis": ediis_model, "adiis": adiis_model}[name]
        self._pulay, self._weights_k = pulay, weights_k
        self._history: deque[tuple[float, float, Array, Array]] = deque()

    def next_trial(self, trial: Array, step: Point) -> Array:
        extrapolated = self._pulay.next_trial(trial, step)
        if len(self._history) == min(_HISTORY, self._pulay.history):
            # The oldest entry goes, unless it is the lowest.
            del self._history[int(self._history[0][0] == min(entry[0] for entry in self._history))]
        self._history.append((step.energy, step.entropy_term, step.fock, step.density))
        share = np.interp(error := step.error_norm(self._weights_k), self._blend, (0, 1))
        if error < self._blend[0] / 10:
            self._history.clear()  # so near the solution the model is done with, and its densities take much memory
        if not share:
            return extrapolated
        energies, entropy_terms, focks, densities = zip(*self._history, strict=True)
        products = step.division.over_points(np.array([[np.vdot(f, d) for d in densities] for f in focks]))
        mixture = least_on_simplex(*self._model(np.array(energies), np.array(entropy_terms), products))
        return combination(np.append(1 - share, share * mixture), [extrapolated, *focks])
