"""A response from start to end: the checks, the refinement, and the result."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.convergence.band_sums import BandSums, TensorSums, Values, corrected, least_norm
from pbcscf.convergence.mesh_error import RefinedSums
from pbcscf.convergence.nuclear_sums import WithNuclei
from pbcscf.convergence.refinement import Task, converged
from pbcscf.convergence.targets import RESULTS, Errors, Goal, percent
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.degeneracy import turns_freely
from pbcscf.ground.gap import require_gap, require_support
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom
from pbcscf.properties.shares import Shares, shares_of
from pbcscf.response.band_terms import SCAN
from pbcscf.response.dynamic import Dispersion, mesh_that_fits, solve_dynamic
from pbcscf.response.nuclear import NUCLEAR, nuclear_derivatives
from pbcscf.response.quadrature import Pocket, Quadrature, pockets_at, valleys_of
from pbcscf.response.scissor import with_scissor
from pbcscf.response.static import StaticResponse, solve_static
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import agreed, require_one_job
from pbcscf.solvers.stopping import Cycle
from pbcscf.system.settings import TENSORS, ResponseSettings

_log = logging.getLogger(__name__)
_LOOSEST_DEFAULT_TOLERANCE = 1e-4  # in a completed basis the tolerance follows `precision`, up to this
_SAFETY = 1.5  # the grid's error over the root of its variance, which counts only the highest derivative
_WORTH_KEEPING = 5.0  # seconds of work since the last result that was kept


class Sums(NamedTuple):
    """How the sums over k were refined. Another geometry that takes the same changes smoothly from this one."""

    pockets: Sequence[Pocket]
    steps: int | None


@dataclass(frozen=True, eq=False)
class Tensors:
    """What a response has found."""

    ground: Solution
    settings: ResponseSettings
    by_name: Mapping[str, Array]
    """The tensors in atomic units, for the cell as given."""
    errors: Errors
    converged: bool
    histories: Sequence[Sequence[Cycle]]
    density_asx: Array
    """The first-order density, in the working cell."""
    focks: tuple[Array, ...]
    """The Fock matrix of each order, for a checkpoint."""
    scissor: float
    dispersion: Dispersion | None = None
    excess: Mapping[str, float] = field(default_factory=dict)
    """By how much the derivatives for the atoms missed their sum rules."""
    sums: Sums | None = None
    shares: Shares | None = None


Keeper = Callable[[Tensors], object]
"""Gets the tensors that are finished so far, with their errors, while a long refinement goes on."""


def respond(
    ground: Solution, options: Mapping[str, Any], keep: Keeper | None = None, like: Sums | None = None
) -> Tensors:
    task = TensorTask(ground, ResponseSettings.from_keywords(options), keep, like)
    return task.finished(converged(ground, task))


def _require_a_response(ground: Solution, settings: ResponseSettings) -> None:
    require_gap(ground)
    require_support(ground.system, settings)
    if settings.components > 3 and turns_freely(ground.system, ground.hamiltonian, ground.density_sx):
        raise InputError(
            "This state is degenerate: its open shell can turn freely, as the π hole of OH does about the bond. A "
            "field turns it at second order, so γ and the Raman tensors diverge. Ask for α or β, or for a spin that "
            "fills the shell evenly."
        )
    require_one_job(lambda: (settings, ground.energy), "start of a response")


class TensorTask(Task[Tensors]):
    static: StaticResponse
    """The last solution."""
    _ground: Solution
    _sums: TensorSums
    _nuclear: Values
    _excess: Mapping[str, float]
    _dynamic: tuple[Values, Dispersion | None, Values, Mapping[str, float]] | None = None
    """The tensors at a frequency; and if a coarser mesh gave them, what the solution's own adds, and its errors."""

    def __init__(
        self, ground: Solution, settings: ResponseSettings, keep: Keeper | None = None, like: Sums | None = None
    ) -> None:
        _require_a_response(ground, settings)
        self._asked = self._settings = settings
        self._keep, self._kept_at, self._like = keep, time.monotonic(), like
        self.goal = Goal(
            settings.components, settings.ktol, not settings.no_basis_error, False, True, like and like.steps
        )
        self._valleys = np.zeros((0, 3))
        if ground.given.refines_sums and not like:
            self._valleys = valleys_of(with_scissor(ground, settings, is_rough=True), settings)

    def _pockets(self, ground: Solution) -> Sequence[Pocket]:
        return self._like.pockets if self._like else pockets_at(self._valleys, ground, self._settings)

    def forecast(self, ground: Solution) -> TensorSums:
        shifted = with_scissor(ground, self._settings, is_rough=True)
        sums = TensorSums.uncoupled(shifted, self._settings.upto, self._pockets(shifted))
        return replace(sums, settings=replace(sums.settings, born=self._settings.born))

    def give_up(self) -> tuple[Array, ...]:
        potentials = tuple(self.static.focks)
        del self.static, self._ground, self._sums
        return potentials

    def solve(self, ground: Solution) -> BandSums:
        if ground.system.completion:
            # A residual far below the error of the grids would only cost cycles, which are dear in a completed basis.
            tolerance = np.clip(
                ground.settings.precision, ResponseSettings.response_tolerance, _LOOSEST_DEFAULT_TOLERANCE
            )
            self._settings = self._asked.chosen(response_tolerance=float(tolerance))
        self._ground, self._nuclear, self._excess, settings = ground, {}, {}, self._settings
        shifted, self._dynamic = with_scissor(ground, settings), None
        pockets = self._pockets(ground if settings.born and shifted.scissor > 0 else shifted)
        if not settings.born:
            return self._solved(shifted, replace(settings, raman=False), pockets)
        if shifted.scissor:
            _log.info("The derivatives for the atoms are taken without the scissor, so that response comes first.")
            plain = self._solved(ground, replace(settings, upto="alpha", omega=None, broadening=None), pockets)
            electronic = self._solved(shifted, replace(settings, raman=False), pockets)
        else:
            electronic = plain = self._solved(ground, settings, pockets)
        _log.info("\nBorn charges%s, from the forces in the field.", " and Raman tensors" * settings.raman)
        found = nuclear_derivatives(ground, plain.potentials(), plain.kpoints.with_weight())
        sums = WithNuclei(electronic.ground, electronic, plain, *found)
        self._nuclear = sums.solved
        self._excess = {name: ground.copies * excess for name, excess in sums.excess.items()}
        return sums

    def _solved(self, ground: Solution, settings: ResponseSettings, pockets: Sequence[Pocket]) -> TensorSums:
        kpoints = Quadrature(ground.system, pockets).to_solve_on(self.goal.components)
        if kpoints.doublings is not None:
            _log.info("\nThe mesh is refined around the narrowest gap, to %d points.", len(kpoints))
        self.static = solve_static(ground, settings, kpoints)
        self._sums = TensorSums.of(self.static, settings, pockets)
        if not self.static.converged:
            raise ConvergenceError(
                f"The response did not converge in {ground.settings.max_cycles} cycles. Raise max_cycles; if that "
                "does not help, the ground state may be unstable, or degenerate."
                + " Only γ and raman need this second order."
                * (len(self.static.histories) > 1),
                self._response(Errors({}, {})),
            )
        return self._sums

    def note(self, errors: Errors) -> None:
        if self._keep and agreed(time.monotonic)() - agreed(float)(self._kept_at) > _WORTH_KEEPING:
            self._keep(replace(self.result(errors, is_wanted=self._dynamic is not None), converged=False))
            self._kept_at = time.monotonic()

    def result(self, errors: Errors, is_wanted: bool = True) -> Tensors:
        static_errors = Errors(*({name: kind[name] for name in TENSORS + NUCLEAR if name in kind} for kind in errors))
        if not (is_wanted and self._settings.omega):
            return self._response(static_errors)
        try:
            self._dynamic = self._dynamic or self._at_the_frequencies()
        except (InputError, ConvergenceError) as error:
            error.state = replace(self._response(static_errors), converged=isinstance(error, InputError))
            raise
        tensors, dispersion, added, more = self._dynamic
        if isinstance(self.estimator, RefinedSums):
            self.estimator.know(corrected(tensors, added))
        corrections = corrected(added, self._corrections()) if added else self._corrections()
        if dispersion and "alpha_scan" in corrections:
            dispersion = dispersion.with_added(SCAN * self._sums.edge, corrections["alpha_scan"])
        errors = errors._replace(mesh={name: error + more.get(name, 0) for name, error in errors.mesh.items()})
        return self._response(errors, corrected(tensors, corrections), dispersion)

    def _at_the_frequencies(self) -> tuple[Values, Dispersion | None, Values, Mapping[str, float]]:
        quadrature, own = self._sums.quadrature, self._ground.system.mesh
        mesh = mesh_that_fits(self._ground, quadrature, own)
        kpoints = self.static.kpoints if mesh == own else quadrature.on(mesh)
        tensors, dispersion = solve_dynamic(self.static, self._settings, kpoints)
        if mesh == own:
            return tensors, dispersion, {}, {}
        sums, rotations = replace(self._sums, is_complete=True), self._ground.system.point_group
        coarse, fine = (sums.over(each.with_weight(), rotations) for each in (kpoints, sums.kpoints))
        changes = {name: change for name, change in sums.changes(coarse, fine).items() if name not in TENSORS}
        errors = {name: round(sums.share_of_the_potentials(name) * change, 9) for name, change in changes.items()}
        return tensors, dispersion, {name: fine[name] - coarse[name] for name in fine}, errors

    def _corrections(self) -> Values:
        return self.estimator.corrections() if isinstance(self.estimator, RefinedSums) else {}

    def finished(self, result: Tensors) -> Tensors:
        """With its warnings given, and its analysis."""
        self._warn_of_the_grid()
        _warn_of_doubts(result)
        if not self._settings.analyse:
            return result
        sums, copies = self.estimator, self._ground.copies
        kpoints = sums.kpoints(sums.steps) if isinstance(sums, RefinedSums) else self.static.kpoints
        totals = {name: result.by_name[name] / copies for name in TENSORS[:2] if name in result.by_name}
        return replace(result, shares=shares_of(self.static, kpoints.with_weight(), totals))

    def _warn_of_the_grid(self) -> None:
        tensors = self.static.tensors
        for name in (name for name in self.static.grid_errors if name in tensors):
            norm, error = float(np.linalg.norm(tensors[name])), _SAFETY * self.static.grid_errors[name]
            if norm > least_norm(tensors) and (error := error / norm) > RESULTS[name].mesh:
                warn(
                    "grid-noise",
                    "The density has voids in which the grid does not resolve the functional, so %s is uncertain by "
                    "about %s. A tighter precision helps little; the LDA is free of this.",
                    *(RESULTS[name].symbol, percent(error)),
                )

    def _response(
        self, errors: Errors, dynamic: Mapping[str, Array] | None = None, dispersion: Dispersion | None = None
    ) -> Tensors:
        static, ground = self.static, self._ground
        working = {**corrected(static.tensors, corrections := self._corrections()), **(dynamic or {})}
        tensors = {name: ground.copies * tensor for name, tensor in working.items()}
        tensors |= {name: by_given_atom(ground, t) for name, t in corrected(self._nuclear, corrections).items()}
        sums = Sums(self._sums.pockets, self.estimator.steps if isinstance(self.estimator, RefinedSums) else None)
        if "gamma_kerr" not in tensors:
            errors = Errors(*({name: kind[name] for name in kind if name != "gamma_dynamic"} for kind in errors))
        state = (static.converged, static.histories, static.densities[0], tuple(static.focks), static.ground.scissor)
        return Tensors(ground, self._settings, tensors, errors, *state, dispersion, self._excess, sums)


def _warn_of_doubts(result: Tensors) -> None:
    ground = result.ground
    if np.linalg.eigvalsh(result.by_name["alpha"])[0] < -1e-6:
        warn(
            "saddle-point",
            "α has a negative eigenvalue, so the ground state is a saddle point. Run it again with stability.",
        )
    if min((v for name, v in ground.stability.items() if name != "triplet"), default=1) < 1e-4:
        warn(
            "degenerate-state",
            "The ground state breaks a symmetry and can turn freely, so its tensors hold for one orientation only.",
        )
