"""Constant damping: the baseline, and the step that DIIS falls back on."""

import logging
from dataclasses import dataclass

from pbcscf._types import Array
from pbcscf.solvers.iteration import Mixer, Step

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Damping:
    """F ← m F_trial + (1 − m) F_built, with m the share that is kept."""

    kept: float

    def next_trial(self, trial: Array, step: Step) -> Array:
        return self.kept * trial + (1 - self.kept) * step.fock


class DampedStart:
    """Damps until the error norm is below 2, then hands over for good (Weber and Daul's derivative DIIS)."""

    _HANDOVER = 2.0

    def __init__(self, damping: Damping, successor: Mixer[Step], weights_k: Array) -> None:
        self._successor = successor
        self._weights_k = weights_k
        self._current: Mixer[Step] = damping

    def next_trial(self, trial: Array, step: Step) -> Array:
        if self._current is not self._successor and step.error_norm(self._weights_k) < self._HANDOVER:
            _log.info("  The error is below %g: DIIS takes over from damping.", self._HANDOVER)
            self._current = self._successor
        return self._current.next_trial(trial, step)
