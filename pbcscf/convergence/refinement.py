"""The loop that converges a response: solve, let each axis estimate its error, and refine the first that misses.

The force constants then raise their own level of completion, in workflows/vibrations.py.
"""

import logging
import time
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, TypeVar

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.convergence.axes import AXES, Axis, MeshAxis, mesh_estimator
from pbcscf.convergence.band_sums import BandSums
from pbcscf.convergence.choices import (
    LOOSER_FOR_A_TENSOR,
    at_stage,
    check_fits,
    for_a_response,
    may_raise_the_level,
    with_its_range,
)
from pbcscf.convergence.mesh_error import MeshError, RefinedSums
from pbcscf.convergence.targets import RESULTS, Errors, Goal, percent, warn_of_errors
from pbcscf.errors import ConvergenceError, DoesNotFitError
from pbcscf.ground.checkpoint import Snapshot
from pbcscf.ground.gap import require_gap
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.runtime.log import log_forecast
from pbcscf.runtime.warnings import warn
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_WIDE_GAP = 2 / EV_PER_HARTREE
"""A better basis or mesh does not close such a gap."""


class Task(ABC, Generic[_Result]):
    """What is to be converged."""

    goal: Goal
    estimator: MeshError | None = None
    """That of the last solution. It has the finer sums."""

    @abstractmethod
    def solve(self, ground: Solution) -> BandSums:
        """Keeps the solution, and gives the sums that stand for it."""

    @abstractmethod
    def result(self, errors: Errors, is_wanted: bool = True) -> _Result:
        """The result of the last solution. If it is wanted only for a message, it holds only what is at hand."""

    def forecast(self, ground: Solution) -> BandSums | None:
        """Sums that need no solution, to choose the mesh by; None to keep the mesh and the cell."""
        return None

    def note(self, errors: Errors) -> None:
        """The last solution has these errors so far, and the work goes on."""

    def give_up(self) -> tuple[Array, ...]:
        """Frees the last solution, and gives its potentials for the next to start from."""
        return ()


def converged(ground: Solution, task: Task[_Result]) -> _Result:
    started, ground = time.monotonic(), _first_guess(ground, task)
    while isinstance(outcome := _result_or_next(ground, task), System):
        potentials, task.estimator = task.give_up(), None
        start = ground.snapshot(potentials if outcome.completion == ground.given.completion else ())
        log_forecast((time.monotonic() - started) * _work(outcome) / _work(ground.given))
        del ground, potentials  # in a large basis there may be no room for two states
        started = time.monotonic()
        ground = _solved(outcome, start)
    return outcome


def _work(system: System) -> float:
    """For a forecast. Between the grids and the dense algebra, the time grows as these powers."""
    return float(system.mesh.count**0.8 * system.basis_size**2.5)


def _result_or_next(ground: Solution, task: Task[_Result]) -> _Result | System:
    sums, errors = task.solve(ground), Errors({}, {})
    mesh, driving = MeshAxis(ground.given, sums, task.goal), [name for name, aim in RESULTS.items() if aim.drives]
    task.estimator = mesh.estimator
    for axis in (mesh, *(kind(ground.given, sums, task.goal) for kind in AXES)):
        errors = _estimated(axis, task, errors, driving)
        if finer := _next_step(axis, task, errors, driving):
            return finer
    # This raises for a frequency that cannot be had, before the mesh would be refined for it without end.
    result = task.result(errors)
    if isinstance(mesh.estimator, RefinedSums):
        result = task.result(errors := _estimated(mesh, task, errors, list(RESULTS)))
    if finer := _next_step(mesh, task, errors, list(RESULTS)):
        return finer
    warn_of_errors(ground.given, errors, task.goal.ktol)
    return result


def _estimated(axis: Axis, task: Task[Any], errors: Errors, names: list[str]) -> Errors:
    """With this axis's errors, after the steps that need no new solution."""
    while True:
        errors = errors._replace(**{axis.name: axis.errors()})
        task.note(errors)
        if not axis.improve(names):
            return errors


def _next_step(axis: Axis, task: Task[Any], errors: Errors, names: list[str]) -> System | None:
    """None if these results meet their targets, or if a result can stand without the step and that does not fit."""
    own, targets = getattr(errors, axis.name), axis.targets()
    excesses = {name: own[name] / targets[name] for name in names if name in own and name in targets}
    if not excesses or excesses[worst := max(excesses, key=lambda name: excesses[name])] <= 1:
        return None
    symbol, error = RESULTS[worst].symbol, percent(own[worst])
    _log.info("With this %s, %s is off by about %s. Refining it.", axis.noun, symbol, error)
    try:
        return axis.refined(excesses[worst])
    except DoesNotFitError as reason:
        if not axis.may_stop_short:
            raise ConvergenceError(
                f"On the {axis.system.mesh} k mesh {symbol} is still off by about {error}. {reason} "
                "Or accept a larger error with ktol.",
                replace(task.result(errors, is_wanted=False), converged=False),
            ) from None
        warn("memory-limit", "The %s could not be refined further. %s", axis.noun, reason)
        return None


def _solved(system: System, previous: Snapshot) -> Solution:
    ground = solve_scf(system, previous)
    # The first state had its gap searched between the mesh points, which costs as much as several cycles.
    if ground.is_partly_filled or (ground.gap or 0) < _WIDE_GAP:
        require_gap(ground)
    return ground


def _first_guess(ground: Solution, task: Task[Any]) -> Solution:
    """The default basis is never enough, and its bands show the mesh at a small share of the cost."""
    given, stored, components = ground.given, ground.resumed, task.goal.components
    forecast = task.forecast(ground)
    system = for_a_response(given, may_reduce=forecast is not None)
    if may_raise_the_level(system) and not system.completion:
        system = with_its_range(system, ground.gap or 0, components)
    targets, completion, mesh = task.goal.mesh_targets(system), system.completion, system.mesh
    if stored is not None and stored.stage is not None:
        completion = max(completion, stored.stage[0]) if may_raise_the_level(system) else completion
        mesh = stored.stage[1] if targets and stored.is_ahead_of(system) and forecast else mesh
        if (completion, mesh) == stored.stage:
            _log.info("\nThe checkpoint holds a later stage of the refinement. Going on from there.")
            return _solved(at_stage(system, completion, mesh), stored)
    if may_raise_the_level(system) and not completion:
        _log.info("\nNo basis was named, so the default one is completed for the response.")
        if forecast is not None and targets and system.structure.dimension:
            mesh = mesh_estimator(system, forecast, task.goal).mesh_for(targets, may_thin="mesh" in system.left_open)
        for larger in (at_stage(system, 1, each) for each in dict.fromkeys([mesh, system.mesh])):
            try:
                check_fits(larger, components)
            except DoesNotFitError as reason:
                warn("memory-limit", "The completed basis could not be used on the %s k mesh. %s", larger.mesh, reason)
            else:
                return _solved(larger, ground.snapshot())
    if system.settings.reduce_cell and not given.settings.reduce_cell:
        check_fits(system := given.with_options(reduce_cell=True), components)
        return _solved(system, ground.snapshot(ground.response_focks))
    check_fits(given, components)
    return ground


def refined_as(ground: Solution, earlier: System) -> Solution:
    """The state at the completion and on the mesh that a response chose for another geometry."""
    system = ground.given
    if (system.completion, system.mesh, system.settings.reduce_cell) == (
        earlier.completion,
        earlier.mesh,
        earlier.settings.reduce_cell,
    ):
        return ground
    names = (*LOOSER_FOR_A_TENSOR, "reduce_cell", "kmesh", "kpts", "exchange_fit", "exchange_range")
    options = {name: earlier.settings[name] for name in names} | {"refine_sums": earlier.refines_sums}
    system = system.changed(mesh=earlier.mesh, void_radii=earlier.void_radii, least_grid=(1, 1, 1)).with_options(
        **options
    )
    return _solved(system.at_completion(earlier.completion).frozen(), ground.snapshot())
