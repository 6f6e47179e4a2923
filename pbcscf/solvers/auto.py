"""The default solver: DIIS with a bound on its steps, and a minimiser where that stalls. Each switch is logged."""

import logging
import math
from collections.abc import Callable, Generator, Iterator
from itertools import islice

from pbcscf._types import Array
from pbcscf.solvers.descent import descend
from pbcscf.solvers.iteration import Mixer
from pbcscf.solvers.problem import Filled, Point, Problem, dot, is_lower
from pbcscf.solvers.rotating.arh import arh

_log = logging.getLogger(__name__)
_PATIENCE = 4
"""Cycles in which DIIS must halve the error. A minimiser is only a little slower than DIIS at its best."""
_NEARLY_THERE = 1e-5
"""Below this error the energy is a poor guide, so DIIS gets twice the time."""
_ABOVE_THE_LOWEST = 1e-5
"""In Ha. A solution this far above a point that was passed is not the ground state."""
_FIRST_RADIUS, _LEAST_RADIUS = 0.1, 1e-6
"""Trust radii in Ha: the first for each filled band, and the least in all, below which the energy may be noise."""
_GROWTH, _MOST_SHORTENINGS = 6, 8  # the next radius over a good step's distance; tries to fit a step within it
_DESCENT_TO_A_SADDLE = 12
"""The minimiser's cycles before DIIS resumes, if a non-monotonic smearing makes the solution not quite a minimum."""


def _distance(problem: Problem, origin: Point, end: Filled) -> float:
    """−Tr ΔT ΔD/2 in Ha: what the step would cost in energy if the electrons did not interact."""
    return -dot(problem, end.trial - origin.trial, end.density - origin.density) / 2


def _within(problem: Problem, origin: Point, trial: Array, radius: float) -> tuple[Point, float]:
    """The point on the way to the trial that lies within the radius, and its distance. It takes one Fock build."""
    for _ in range(_MOST_SHORTENINGS):
        filled = problem.fill(trial, origin)
        if (distance := _distance(problem, origin, filled)) <= radius:
            break
        trial = origin.trial + max(0.8 * (radius / distance) ** 0.5, 0.3) * (trial - origin.trial)
    return filled.build(), distance


def _bounded(problem: Problem, trial: Array, mixer: Mixer[Point], is_near: bool) -> Iterator[Point]:
    """The mixer's steps, each within a trust radius around the best point."""
    point = origin = problem.evaluate(trial)
    radius = _FIRST_RADIUS * sum(problem.bands_s) if is_near else math.inf
    while True:
        yield point
        point, distance = _within(problem, origin, mixer.next_trial(point.trial, point), radius)
        rise = point.energy - origin.energy
        has_failed = rise > max(distance, _LEAST_RADIUS)
        radius = distance / 3 if has_failed else max(_GROWTH * distance, min(radius, 1e3 * distance) / 2)
        radius = max(radius, _LEAST_RADIUS)
        is_nearer = point.error_norm(problem.weights_k) < origin.error_norm(problem.weights_k)
        if rise < 0 or (is_nearer and (rise < _LEAST_RADIUS or not problem.is_variational)):
            origin = point


def _while_progressing(problem: Problem, steps: Iterator[Point], lowest: Point | None) -> Generator[Point, None, Point]:
    """Passes the steps on until they stall or head for a higher state, and returns the lowest point."""
    least_error, idle = float("inf"), 0
    for point in steps:
        yield point
        error, lowest = point.error_norm(problem.weights_k), lowest if lowest and is_lower(lowest, point) else point
        least_error, idle = (error, 0) if error < least_error / 2 else (least_error, idle + 1)
        if idle >= _PATIENCE * (1 if least_error > _NEARLY_THERE else 2):
            _log.info("  No progress in %d cycles.", idle)
            break
        if error < 1e-4 and point.energy > lowest.energy + _ABOVE_THE_LOWEST and problem.is_variational:
            _log.info("  DIIS is heading for a state %.1e Ha above one that it passed.", point.energy - lowest.energy)
            break
    assert lowest is not None
    return lowest


def automatic(problem: Problem, trial: Array, new_mixer: Callable[[], Mixer[Point]], is_near: bool) -> Iterator[Point]:
    """From a start that is not near, the first step is free: short ones would keep the wrong orbitals filled."""
    lowest = left_at = None
    while True:
        lowest = yield from _while_progressing(
            problem, _bounded(problem, trial, new_mixer(), is_near or lowest is not None), lowest
        )
        if not problem.has_soft_modes:
            _log.info("  Switching to ARH from the lowest point so far, as it only goes down.")
            yield from arh(problem, lowest)
        _log.info("  Switching to direct minimisation from the lowest point so far, as it only goes down.")
        steps = descend(problem, lowest, is_thorough=lowest is left_at)  # as DIIS has gained nothing since
        for point in islice(steps, None if problem.is_variational else _DESCENT_TO_A_SADDLE):
            yield point
            lowest = point if is_lower(point, lowest) else lowest
        _log.info("  The energy leads no further: switching back to DIIS, with a new history.")
        trial = (lowest.trial + lowest.fock) / 2
        lowest = left_at = lowest if problem.is_variational else None
