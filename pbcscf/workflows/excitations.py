"""The lowest excitations that keep the spin and the crystal momentum: TDHF or TDDFT, not Tamm–Dancoff (TDA)."""

import logging
from dataclasses import dataclass, replace

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.convergence.band_sums import TransitionSums
from pbcscf.convergence.refinement import Task, converged
from pbcscf.convergence.targets import Errors, Goal
from pbcscf.errors import InputError
from pbcscf.ground.gap import direct_gap, require_gap, require_support
from pbcscf.ground.moments import open_dipole
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.response.casida import CasidaOperator
from pbcscf.response.roots import SPARE_ROOTS, field_slopes, lowest_roots
from pbcscf.response.scissor import with_scissor
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import require_one_job
from pbcscf.solvers.paired import LEAST_ROOT
from pbcscf.system.settings import MOST_EXCITATIONS, ResponseSettings, checked_number

_log = logging.getLogger(__name__)
_MISSED_GAP = 0.05 / EV_PER_HARTREE  # a mesh whose direct gap lies further above the true one gets a warning


@dataclass(frozen=True, eq=False)
class Roots:
    """The excitations of the cell as given, in atomic units."""

    ground: Solution
    energies: Array
    transition_dipoles: Array
    dipoles: Array | None
    """[state, x]: a molecule's relaxed excited-state dipoles, μ₀ − dω/dE."""
    errors: Errors
    scissor: float


def excite(ground: Solution, count: int, settings: ResponseSettings) -> Roots:
    """The lowest `count` excitations. Of the settings it heeds only the scissor and no_basis_error."""
    count = checked_number("The number of excitations", count, int, 1, MOST_EXCITATIONS)
    require_gap(ground)
    require_support(ground.system, settings, excitations=True)
    require_one_job(lambda: (count, settings, ground.energy), "start of the excitations")
    return converged(ground, _Lowest(count, settings))


class _Lowest(Task[Roots]):
    """The estimates need only the bands, so the roots are sought once, in the basis that was finally chosen."""

    _ground: Solution
    _shifted: Solution

    def __init__(self, count: int, settings: ResponseSettings) -> None:
        self._count, self._settings = count, settings
        self.goal = Goal(3, None, not settings.no_basis_error, needs_a_local_potential=True)

    def solve(self, ground: Solution) -> TransitionSums:
        self._ground, self._shifted = ground, with_scissor(ground, self._settings)
        return TransitionSums(self._shifted, self._count)

    def result(self, errors: Errors, is_wanted: bool = True) -> Roots:
        return replace(_excitations(self._shifted, self._count, errors), ground=self._ground)


def _excitations(ground: Solution, count: int, errors: Errors) -> Roots:
    state, system = ground, ground.given
    if len(system.symmetry) > 1:
        _log.info("\nExcited states have every symmetry, so they are sought without it.")
        state = solve_scf(system.without_symmetry().with_options(checkpoint=None), ground.snapshot())
        state = replace(state, scissor=ground.scissor)
    kernel, is_molecule = state.hamiltonian.linearise(state.density_sx), not system.structure.dimension
    transitions = CasidaOperator(state, kernel, state.system.kpoints, count + SPARE_ROOTS)
    _require_enough(transitions.count, count)
    _log.info("\nExcitations")
    roots, zeros = lowest_roots(transitions, count)
    _require_enough(len(roots.frequency), count)
    if zeros:
        warn(
            "degenerate-state",
            "%d root(s) below %.2f eV are left out. A state that breaks a symmetry has such, as it can turn freely.",
            *(zeros, LEAST_ROOT * EV_PER_HARTREE),
        )
    if not is_molecule:
        _warn_of_the_mesh(ground, transitions.diagonal.min())
    energies, moments = roots.frequency[:, 0], roots.vectors[0] @ transitions.sources_ax.T
    dipoles = open_dipole(ground) - field_slopes(transitions, roots) if is_molecule else None
    return Roots(ground, energies, moments, dipoles, errors, ground.scissor)


def _require_enough(available: int, count: int) -> None:
    if available < count:
        raise InputError(f"This basis has {available} excitations, not {count}. Ask for fewer, or use a larger basis.")


def _warn_of_the_mesh(ground: Solution, on_the_mesh: float) -> None:
    if (least := direct_gap(ground, on_the_mesh - _MISSED_GAP)) < on_the_mesh - _MISSED_GAP:
        warn(
            "mesh-error",
            "The k mesh misses the least direct gap, %.3f eV, by %.3f eV, so the lowest excitations are too high. "
            "Use a mesh that holds that point.",
            *(least * EV_PER_HARTREE, (on_the_mesh - least) * EV_PER_HARTREE),
        )
    if ground.system.functional.is_hybrid:
        warn(
            "mesh-error",
            "Excitons converge slowly with the k mesh, and that error is not estimated. Try a denser mesh too.",
        )
