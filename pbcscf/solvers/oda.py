"""Optimal damping (Cancès and Le Bris): each step goes to the least energy on the line to the new density."""

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.problem import Point

_LEAST_STEP = 0.02
"""In DFT the mixed Fock matrix is not that of the mixed density; a step of zero would keep that error for good."""


class OptimalDamping:
    """The trial matrix is that of a mixed density. Taking the entropy as linear on the line gives an upper bound."""

    def __init__(self) -> None:
        self._density: Array | None = None
        self._entropy_term, self._length = 0.0, 0.5

    def next_trial(self, trial: Array, step: Point) -> Array:
        if self._density is None:
            self._density, self._entropy_term = step.density, step.entropy_term
            return step.fock
        change = step.density - self._density
        slope, curvature, size = step.division.over_points(
            np.array([np.vdot(trial, change), np.vdot(step.fock - trial, change), np.vdot(trial, step.density)])
        )
        slope += step.entropy_term - self._entropy_term
        # Below the rounding error of the slope, the last length is as good as any.
        if abs(curvature) > 1e-14 * abs(size):
            self._length = max(-slope / curvature, _LEAST_STEP) if curvature > abs(slope) else 1.0
        self._density = self._density + self._length * change
        self._entropy_term += self._length * (step.entropy_term - self._entropy_term)
        return trial + self._length * (step.fock - trial)
