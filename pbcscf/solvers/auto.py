"""The default solver: DIIS while it makes progress, and surer methods when it does not. Each switch is logged."""

import logging
from collections.abc import Callable, Generator, Iterator

from pbcscf._types import Array
from pbcscf.solvers.arh import arh
from pbcscf.solvers.diis import Diis
from pbcscf.solvers.energy_diis import EnergyDiis
from pbcscf.solvers.iteration import iterate
from pbcscf.solvers.oda import OptimalDamping
from pbcscf.solvers.problem import Point, Problem

_log = logging.getLogger(__name__)
_PATIENCE = 8
"""Cycles without progress before a method is given up."""
_ABOVE_THE_LOWEST = 1e-5
"""A solution this far above a point that was passed is not the ground state."""
_DAMPED_CYCLES = 8


def _while_progressing(problem: Problem, steps: Iterator[Point], lowest: Point | None) -> Generator[Point, None, Point]:
    """Passes the steps on until they stall or head for a higher state, and returns the lowest point."""
    least_error, idle = float("inf"), 0
    for point in steps:
        yield point
        error = point.error_norm(problem.weights_k)
        lowest = lowest or point
        is_lower = point.energy < lowest.energy - 1e-3 * error
        idle = 0 if is_lower or error < 0.7 * least_error else idle + 1
        least_error, lowest = min(least_error, error), min(lowest, point, key=lambda candidate: candidate.energy)
        if idle >= _PATIENCE:
            _log.info("  No progress in %d cycles.", idle)
            break
        if error < 1e-4 and point.energy > lowest.energy + _ABOVE_THE_LOWEST:
            _log.info("  DIIS is heading for a state %.1e Ha above one that it passed.", point.energy - lowest.energy)
            break
    assert lowest is not None
    return lowest


def automatic(
    problem: Problem, trial: Array, new_diis: Callable[[], Diis], can_rotate: bool, blend: tuple[float, float]
) -> Iterator[Point]:
    if can_rotate:
        mixer = EnergyDiis("adiis", new_diis(), problem.weights_k, blend)
        lowest = yield from _while_progressing(problem, iterate(problem.evaluate, trial, mixer), None)
        _log.info("  Switching to ARH from the lowest point so far, as it only goes down.")
        yield from arh(problem, lowest)
    lowest = yield from _while_progressing(problem, iterate(problem.evaluate, trial, new_diis()), None)
    while True:
        _log.info("  Switching to optimal damping from the lowest point so far, for %d cycles.", _DAMPED_CYCLES)
        damping = OptimalDamping()
        trial = damping.next_trial(lowest.fock, lowest)
        for _ in range(_DAMPED_CYCLES):
            yield (point := problem.evaluate(trial))
            trial = damping.next_trial(trial, point)
        _log.info("  Switching back to DIIS, with a new history.")
        lowest = yield from _while_progressing(problem, iterate(problem.evaluate, trial, new_diis()), None)
