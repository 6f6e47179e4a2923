"""The axes along which a response is converged. Each estimates the error that it leaves, and refines itself.

CONTRIBUTING.md lists the steps for adding one.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

from pbcscf.convergence.band_sums import BandSums
from pbcscf.convergence.basis_error import BasisProbe
from pbcscf.convergence.choices import at_stage, check_fits, for_a_response, may_raise_the_level
from pbcscf.convergence.mesh_error import MeshError, RefinedSums
from pbcscf.convergence.targets import RESULTS, Goal, percent
from pbcscf.errors import DoesNotFitError
from pbcscf.ground.checks.exchange_error import SHARE_OF_THE_CHANGE
from pbcscf.hamiltonian.exchange.kernel import is_cut_by_choice
from pbcscf.system.kpoints.irreducible import Mesh
from pbcscf.system.settings import COMPLETIONS
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_LONGER_RANGE = 1.35
"""The factor on the range of exchange in one step, which then holds 2.5 times the pairs of atoms."""
_FAR_OFF = 4.0
"""A mesh whose error is so many times too large may need more than one step."""
_LEAST_FOR_THE_SUMS = 0.3
"""The share of a target that the sums may always use, however much the potentials take."""
_WORK_FOR_A_FREQUENCY = 1e10
"""In multiplications, about a minute. Without ktol, no dearer step is taken for a tensor at a frequency."""


@dataclass(frozen=True, eq=False)
class Axis(ABC):
    name: ClassVar[str]
    """Its field in `Errors`."""
    noun: ClassVar[str]
    may_stop_short: ClassVar[bool] = True
    """Whether a result stands, with a warning, when the next step does not fit."""
    system: System
    """For the cell as given."""
    sums: BandSums
    goal: Goal

    @abstractmethod
    def errors(self) -> Mapping[str, float]:
        """The error that this axis leaves in each result, relative to the result's norm."""

    @abstractmethod
    def targets(self) -> Mapping[str, float]:
        """The errors to refine it down to. Empty if the user has fixed it, or it can go no further."""

    @abstractmethod
    def refined(self, excess: float) -> System:
        """The next step, when the worst error is so many times its target. Raises DoesNotFitError."""

    def improve(self, names: Collection[str]) -> bool:
        """Takes a step for these results that needs no new solution, if there is one and they need it."""
        return False

    def _fitting(self, system: System) -> System:
        check_fits(system, self.goal.components)
        return system


def mesh_estimator(system: System, sums: BandSums, goal: Goal) -> MeshError:
    return RefinedSums(sums, goal.steps or 1) if goal.refines_sums and system.refines_sums else MeshError(sums)


class MeshAxis(Axis):
    name, noun, may_stop_short = "mesh", "k mesh", False

    @cached_property
    def estimator(self) -> MeshError:
        if self.system.is_solid:
            _log.info("\nEstimating the error of the k mesh.")
        return mesh_estimator(self.system, self.sums, self.goal)

    def errors(self) -> Mapping[str, float]:
        return self.estimator.estimates()

    def improve(self, names: Collection[str]) -> bool:
        if not isinstance(sums := self.estimator, RefinedSums) or (self.goal.steps and not self.goal.ktol):
            return False
        own, of_the_potentials, targets = sums.of_the_sums(), sums.of_the_potentials(), self.targets()
        aims = {name: self.goal.ktol or RESULTS[name].mesh for name in own if name in names}
        if any(of_the_potentials[name] > aims[name] for name in aims.keys() & targets.keys()):
            return False  # the solution needs a finer mesh first
        room = {name: max(aim - of_the_potentials[name], _LEAST_FOR_THE_SUMS * aim) for name, aim in aims.items()}
        missed = [name for name in aims if own[name] > room[name]]
        if not missed or not sums.mesh(sums.steps + 1).is_within_limits:
            return False
        if not (self.goal.ktol or any(RESULTS[name].drives for name in missed)):
            growth = 1.5**self.system.structure.dimension
            if growth * len(sums.kpoints(sums.steps)) * self.sums.work_a_point() > _WORK_FOR_A_FREQUENCY:
                return False
        _log.info("The sums leave about %s in %s.", percent(own[missed[0]]), RESULTS[missed[0]].symbol)
        sums.advance()
        return True

    def targets(self) -> Mapping[str, float]:
        return self.goal.mesh_targets(self.system)

    def refined(self, excess: float) -> System:
        step = self.system.mesh.finer(self.system.structure)
        if excess > _FAR_OFF:
            with suppress(DoesNotFitError):
                return self._on(max(self.estimator.mesh_for(self.targets()), step, key=lambda mesh: mesh.count))
        return self._on(step)

    def _on(self, mesh: Mesh) -> System:
        if not mesh.is_within_limits:
            raise DoesNotFitError("A finer mesh is past the limit of k points.")
        return self._fitting(at_stage(self.system, self.system.completion, mesh))


class BasisAxis(Axis):
    name, noun = "basis", "basis"

    def errors(self) -> Mapping[str, float]:
        if not self.goal.estimates_the_basis:
            return {}
        sums, system = self.sums, self.sums.ground.system
        probe = BasisProbe(system, self.goal.components, self.goal.needs_a_local_potential)
        if not probe.levels:
            return {}
        levels = " and ".join(COMPLETIONS[completion] for completion in probe.levels)
        _log.info("\nEstimating the error of the basis, from the levels %s.", levels)
        if (state := probe.state(sums.ground)) is not sums.ground:
            sums = sums.carried_to(state)
        kpoints = sums.sample()
        return probe.errors(
            [sums.over(kpoints, system.point_group, completion) for completion in probe.levels], sums.changes
        )

    def targets(self) -> Mapping[str, float]:
        return {name: aim.basis for name, aim in RESULTS.items() if aim.drives and may_raise_the_level(self.system)}

    def refined(self, excess: float) -> System:
        system = for_a_response(self.system, may_reduce=False)
        return self._fitting(at_stage(system, system.completion + 1, system.mesh))


class ExchangeAxis(Axis):
    """The error is that of the fit by cells and of the range together. Only the range can be refined."""

    name, noun = "exchange", "range of exchange"

    def errors(self) -> Mapping[str, float]:
        if (coarser_fit := self.sums.ground.hamiltonian.coarser_fit) is None:
            return {}
        _log.info("\nEstimating the error of exact exchange.")
        changes = self.sums.changes_with(coarser_fit())
        return {name: round(SHARE_OF_THE_CHANGE * change, 9) for name, change in changes.items()}

    def targets(self) -> Mapping[str, float]:
        return {name: aim.mesh for name, aim in RESULTS.items() if aim.drives} if is_cut_by_choice(self.system) else {}

    def refined(self, excess: float) -> System:
        longer = round(_LONGER_RANGE * self.system.settings["exchange_range"], 1)
        return self._fitting(self.system.with_options(exchange_range=longer))


AXES: tuple[type[Axis], ...] = (BasisAxis, ExchangeAxis)
"""They come after the mesh: none is worth a look on a mesh that the static tensors will leave."""
