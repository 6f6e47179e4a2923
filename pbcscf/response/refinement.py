"""One loop for the k mesh and the basis: solve, estimate both errors, and refine what the user left open."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, TypeVar

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.basis_probe import BasisProbe
from pbcscf.ground.checkpoint import Snapshot
from pbcscf.ground.exchange_probe import SHARE_OF_THE_CHANGE
from pbcscf.ground.gap import require_gap
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.exchange.kernel import is_cut_by_choice
from pbcscf.hamiltonian.exchange.term import ROUNDING_OF_CELLS
from pbcscf.response.accuracy import RESULTS, Errors, percent, warn_of_errors
from pbcscf.response.band_sums import BandSums
from pbcscf.response.mesh_error import MeshError
from pbcscf.system.kpoints.irreducible import Mesh
from pbcscf.system.settings import COMPLETIONS, Settings
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_Result = TypeVar("_Result")
_ENOUGH_FOR_A_TENSOR = {"precision": 1e-4, "scf_tolerance": 1e-8}
"""They take the place of the defaults in a basis that a response chooses, and move a tensor by about 0.1 %."""
_WIDE_GAP = 2 / EV_PER_HARTREE
_RANGE_AT_ONE_EV, _LEAST_RANGE = 14.5, 7.0
"""Of exact exchange, in Å. With PBE0 these leave about 0.3 % in the α of Si and of SiC."""
_RANGE_FOR_SECOND_ORDER, _LONGER = 1.25, 1.35
_FAR_OFF = 4.0
"""A mesh whose error is so many times too large may need more than one step."""


class Task(ABC, Generic[_Result]):
    """What is to be converged."""

    components: int
    """As for the memory."""
    ktol: float | None = None
    estimates_the_basis: bool = True
    needs_a_local_potential: bool = False
    """Whether the bands of a hybrid would mislead the estimate."""

    @abstractmethod
    def solve(self, ground: Solution) -> BandSums:
        """Keeps the solution, and gives the sums that stand for it."""

    @abstractmethod
    def result(self, errors: Errors, is_wanted: bool = True) -> _Result:
        """Of the last solution. If it is not wanted but for a message, it holds only what is at hand."""

    def forecast(self, ground: Solution) -> BandSums | None:
        """Sums that need no solution, to choose the mesh by; None to keep the mesh and the cell."""
        return None

    def give_up(self) -> tuple[Array, ...]:
        """Frees the last solution, and gives its potentials for the next to start from."""
        return ()


def converged(ground: Solution, task: Task[_Result]) -> _Result:
    ground = _first_guess(ground, task)
    while isinstance(outcome := _result_or_next(ground, task), System):
        potentials = task.give_up()
        start = ground.snapshot(potentials if outcome.level == ground.given.level else ())
        del ground, potentials  # in a large basis there may be no room for two states
        ground = _solved(outcome, start)
    return outcome


def _result_or_next(ground: Solution, task: Task[_Result]) -> _Result | System:
    system, sums = ground.given, task.solve(ground)
    targets, mesh_error = _mesh_targets(system, task), MeshError(sums)
    if system.structure.dimension:
        _log.info("\nEstimating the error of the k mesh.")
    errors = Errors(mesh_error.estimates(), {})
    missed = [name for name, error in errors.mesh.items() if error > targets.get(name, float("inf"))]
    # Neither the basis nor the frequencies are worth a look on a mesh that the static tensors will leave.
    if not any(RESULTS[name].drives for name in missed):
        errors = errors._replace(basis=_basis_errors(sums, task))
        if larger := _in_a_larger_basis(system, task, errors):
            return larger
        errors = errors._replace(exchange=_exchange_errors(sums))
        if longer := _with_a_longer_range(system, task, errors):
            return longer
        result = task.result(errors)
        if not missed:
            warn_of_errors(system, errors, task.ktol)
            return result
    worst = max(missed, key=lambda name: (RESULTS[name].drives, errors.mesh[name] / targets[name]))
    _log.info("On this mesh %s is off by about %s. Refining it.", RESULTS[worst].symbol, percent(errors.mesh[worst]))
    meshes = [system.mesh.finer(system.structure)]
    if errors.mesh[worst] > _FAR_OFF * targets[worst]:
        meshes.insert(0, max(mesh_error.mesh_for(targets), meshes[0], key=lambda mesh: mesh.count))
    return _on_the_first_that_fits(system, meshes, task, errors, worst)


def _solved(system: System, previous: Snapshot) -> Solution:
    ground = solve_scf(system, previous)
    # The first state had its gap searched between the mesh points, which costs as much as several cycles.
    if ground.is_partly_filled or (ground.gap or 0) < _WIDE_GAP:
        require_gap(ground)
    return ground


def _mesh_targets(system: System, task: Task[Any]) -> dict[str, float]:
    """ktol holds for the lower tensors too, as symmetry may forbid the highest."""
    if task.ktol is not None:
        return dict.fromkeys(RESULTS, task.ktol)
    return {name: result.mesh for name, result in RESULTS.items() if result.drives and "mesh" in system.left_open}


def may_raise_the_level(system: System) -> bool:
    return "basis" in system.left_open and system.level + 1 < len(COMPLETIONS)


def for_a_response(system: System, may_reduce: bool = True) -> System:
    """With the options that a response would change anyway, so that a first SCF costs no more than it must."""
    if may_raise_the_level(system):
        enough = _ENOUGH_FOR_A_TENSOR | ({"scf_tolerance": ROUNDING_OF_CELLS} if system.has_lattice_exchange else {})
        loosened = {n: value for n, value in enough.items() if system.settings[n] == getattr(Settings, n)}
        system = system.with_options(**loosened).changed(least_grid=(1, 1, 1))
    if "basis" in system.left_open and system.has_lattice_exchange:
        system = system.with_options(exchange_fit=system.settings.exchange_fit or "cells")
        if not system.level and system.settings.exchange_range is None:
            system = with_its_range(system, np.inf)  # the plain basis only leads the way
    if may_reduce and "mesh" in system.left_open and system.can_be_reduced:
        system = system.with_options(reduce_cell=True)
    return system


def with_its_range(system: System, gap: float, components: int = 3) -> System:
    """In a crystal with a wide gap the exchange hole is small, however dense a mesh the k-derivatives need."""
    is_open = "exchange_range" in system.left_open and system.exchange_fit == "cells"
    if not (is_open and system.has_lattice_exchange and system.structure.dimension == 3):
        return system
    share = system.functional.exchange_at_contact
    reach = _RANGE_AT_ONE_EV * (max(share / 0.25, 1) / max(gap * EV_PER_HARTREE, 0.5)) ** (1 / 3)
    reach = max(reach, _LEAST_RANGE) * (_RANGE_FOR_SECOND_ORDER if components > 3 else 1)
    return system.changed(chosen=system.left_open).with_options(exchange_range=round(2 * reach) / 2)


def _chosen(system: System, level: int, mesh: Mesh) -> System:
    """The settings then name both, and so repeat the run."""
    if (level, mesh) == (system.level, system.mesh):
        return system
    system = system.changed(mesh=mesh, chosen=system.left_open, is_refined=True)
    if system.structure.dimension and not any(mesh.shift):
        system = system.with_options(**mesh.as_options())
    return system.at_level(level) if level != system.level else system


def _fits(system: System, task: Task[Any]) -> bool:
    try:
        check_fits(system, task.components)
    except InputError:
        return False
    return True


def check_fits(system: System, components: int) -> None:
    for count in (components, 1):
        spare_memory(system.reduced(), count)


def _first_guess(ground: Solution, task: Task[Any]) -> Solution:
    """The default basis is never enough, and its bands show the mesh at a small share of the cost."""
    given, stored = ground.given, ground.resumed
    forecast = task.forecast(ground)
    system = for_a_response(given, may_reduce=forecast is not None)
    if may_raise_the_level(system) and not system.level:
        system = with_its_range(system, ground.gap or 0, task.components)
    targets, level, mesh = _mesh_targets(system, task), system.level, system.mesh
    if stored is not None and stored.stage is not None:
        level = max(level, stored.stage[0]) if may_raise_the_level(system) else level
        mesh = stored.stage[1] if targets and stored.is_ahead_of(system) and forecast else mesh
        if (level, mesh) == stored.stage:
            _log.info("\nThe checkpoint holds a later stage of the refinement. Going on from there.")
            return _solved(_chosen(system, level, mesh), stored)
    if may_raise_the_level(system) and not level:
        _log.info("\nNo basis was named, so the default one is completed for the response.")
        if forecast is not None and targets and system.structure.dimension:
            mesh = MeshError(forecast).mesh_for(targets, may_thin="mesh" in system.left_open)
        for larger in (_chosen(system, 1, mesh), _chosen(system, 1, system.mesh)):
            if _fits(larger, task):
                return _solved(larger, ground.snapshot())
    if system.settings.reduce_cell and not given.settings.reduce_cell:
        system = given.with_options(reduce_cell=True)
        check_fits(system, task.components)
        return _solved(system, ground.snapshot(ground.response_focks))
    check_fits(given, task.components)
    return ground


def _basis_errors(sums: BandSums, task: Task[Any]) -> Mapping[str, float]:
    if not task.estimates_the_basis:
        return {}
    system = sums.ground.system
    probe = BasisProbe(system, task.components, task.needs_a_local_potential)
    if not probe.levels:
        _log.warning("The basis error is unknown, as a larger basis does not fit in memory. It is often 10 % or more.")
        return {}
    _log.info(
        "\nEstimating the error of the basis, from the levels %s.", " and ".join(COMPLETIONS[n] for n in probe.levels)
    )
    if (state := probe.state(sums.ground)) is not sums.ground:
        sums = sums.carried_to(state)
    kpoints, rotations = sums.sample(), system.point_group
    return probe.errors([sums.over(kpoints, rotations, level) for level in probe.levels], sums.changes)


def _exchange_errors(sums: BandSums) -> Mapping[str, float]:
    if (rougher := sums.ground.hamiltonian.rougher) is None:
        return {}
    _log.info("\nEstimating the error of exact exchange.")
    return {name: round(SHARE_OF_THE_CHANGE * change, 9) for name, change in sums.changes_with(rougher()).items()}


def _with_a_longer_range(system: System, task: Task[Any], errors: Errors) -> System | None:
    missed = [name for name, error in errors.exchange.items() if RESULTS[name].drives and error > RESULTS[name].mesh]
    if not (missed and is_cut_by_choice(system)):
        return None
    longer = system.with_options(exchange_range=round(_LONGER * system.settings["exchange_range"], 1))
    if not _fits(longer, task):
        return None
    symbol, error = RESULTS[missed[0]].symbol, percent(errors.exchange[missed[0]])
    _log.info("With this range of exchange %s is off by about %s. Raising it.", symbol, error)
    return longer


def _in_a_larger_basis(system: System, task: Task[Any], errors: Errors) -> System | None:
    missed = [name for name, error in errors.basis.items() if RESULTS[name].drives and error > RESULTS[name].basis]
    if not missed or not may_raise_the_level(system):
        return None
    larger = _chosen(for_a_response(system, may_reduce=False), system.level + 1, system.mesh)
    if not _fits(larger, task):
        return None
    _log.info(
        "In this basis %s is off by about %s. Raising its level.",
        RESULTS[missed[0]].symbol,
        percent(errors.basis[missed[0]]),
    )
    return larger


def _on_the_first_that_fits(system: System, meshes: list[Mesh], task: Task[Any], errors: Errors, name: str) -> System:
    for mesh in meshes:
        try:
            if not mesh.is_within_limits:
                raise InputError("A finer mesh is past the limit of k points.")
            check_fits(finer := _chosen(system, system.level, mesh), task.components)
        except InputError as error:
            reason = error
        else:
            return finer
    raise ConvergenceError(
        f"On the {system.mesh} k mesh {RESULTS[name].symbol} is still off by about {percent(errors.mesh[name])}. "
        f"{reason} Or accept a larger error with ktol.",
        replace(task.result(errors, is_wanted=False), converged=False),  # type: ignore[type-var]
    )


def refined_as(ground: Solution, earlier: System) -> Solution:
    """At the level and on the mesh that a response chose for another geometry."""
    system = ground.given
    if (system.level, system.mesh, system.settings.reduce_cell) == (
        earlier.level,
        earlier.mesh,
        earlier.settings.reduce_cell,
    ):
        return ground
    names = (*_ENOUGH_FOR_A_TENSOR, "reduce_cell", "kmesh", "kpts", "exchange_fit", "exchange_range")
    options = {name: earlier.settings[name] for name in names}
    system = system.changed(mesh=earlier.mesh, rooms=earlier.rooms, least_grid=(1, 1, 1)).with_options(**options)
    return _solved(system.at_level(earlier.level), ground.snapshot())


def kept_as_it_is(ground: Solution) -> Solution:
    """The same state, with its basis and its mesh counted as named."""
    system = ground.given
    named = system.with_options(basis_completion=COMPLETIONS[system.level]).changed(chosen=frozenset())
    if "mesh" in named.left_open and system.is_solid:
        named = named.with_options(**system.mesh.as_options())
    return replace(ground.with_given(named), resumed=None)
