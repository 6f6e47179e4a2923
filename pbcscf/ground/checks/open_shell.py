"""The open shell of an atom or a linear molecule may settle in several shapes, and the start decides in which.

The iron atom has two, 0.3 mHa apart. Where the order of the levels shows such a contest, other starts are tried.
"""

import logging
from collections.abc import Callable
from contextlib import suppress

from pbcscf.errors import ConvergenceError
from pbcscf.ground.checkpoint import Checkpointer, Snapshot
from pbcscf.ground.checks.sense import NOT_AUFBAU
from pbcscf.ground.degeneracy import turns_freely
from pbcscf.ground.solution import Solution
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_OTHER_STARTS = 3
_LEAST_GAIN = 3e-5  # in Ha: more than the grid's error makes of a turn


def with_the_lowest_shell(first: Solution, solve: Callable[[System, Snapshot | None], Solution]) -> Solution:
    """`first` came from the guess."""
    if NOT_AUFBAU not in first.doubts or not turns_freely(first.system, first.hamiltonian, first.density_sx):
        return first
    best = first
    for seed in range(1, _OTHER_STARTS + 1):
        _log.info("\nThe open shell may have a lower shape. Starting again from another.")
        with suppress(ConvergenceError):
            if (other := solve(first.given.changed(seed=seed), None)).energy < best.energy - _LEAST_GAIN:
                best = other
    Checkpointer(best.system, None).offer(best.snapshot())  # the file holds the last state that was tried
    return best
