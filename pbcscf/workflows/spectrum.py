"""A spectrum from start to end: the static response, the transitions on a fine mesh, and the local fields."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.convergence.axes import BasisAxis
from pbcscf.convergence.band_sums import TensorSums
from pbcscf.convergence.refinement import converged
from pbcscf.convergence.spectrum_sums import SpectrumSums
from pbcscf.convergence.targets import Errors, Goal, warn_of_errors
from pbcscf.errors import InputError
from pbcscf.ground.gap import direct_gap, no_gap, require_support
from pbcscf.ground.solution import Solution
from pbcscf.response.band_terms import frequencies_of
from pbcscf.response.dynamic import mesh_that_fits, solve_dynamic
from pbcscf.response.quadrature import Quadrature
from pbcscf.response.spectrum.energies import Energies
from pbcscf.response.spectrum.lines import Lines, Strengths
from pbcscf.response.spectrum.local_fields import with_local_fields
from pbcscf.response.spectrum.transitions import Invariants
from pbcscf.response.static import StaticResponse
from pbcscf.runtime.work import require_one_job
from pbcscf.system.kpoints.irreducible import KPoints, Mesh
from pbcscf.system.settings import OpticalSettings, ResponseSettings
from pbcscf.system.system import System
from pbcscf.workflows.field_response import Keeper, Tensors, TensorTask

_log = logging.getLogger(__name__)
_RESOLUTION = 0.1
"""In eV: the least width of a transition, as far as no broadening gives it one."""
_BROADENING, _BEYOND, _MOST_FREQUENCIES = 0.75, 2.0, 40
"""For the local fields, in eV: the broadening that a coarse mesh needs, and how far they go beyond the spectrum."""
_TOLERANCE = 1e-3  # of their residual; α alone would loosen it too far
_AT_A_FREQUENCY = {"alpha": "alpha_dynamic", "beta": "beta_shg"}


@dataclass(frozen=True, eq=False)
class Spectra:
    """What a run of the spectrum has found."""

    ground: Solution
    settings: OpticalSettings
    static: Tensors | None
    """None for a metal."""
    by_name: Mapping[str, Array]
    """As `Lines.tensors` gives them, but for the cell as given."""
    mesh: Mesh
    edge: float
    errors: Errors
    converged: bool = True


def require_a_spectrum(system: System, settings: OpticalSettings) -> None:
    """Raises InputError for what is known to be unsupported before the SCF."""
    if not system.is_solid:
        raise InputError(
            "A molecule has lines and no bands. Use pbcscf run with --excitations, or with --omega and --broadening."
        )
    if settings.local_fields and system.functional.is_hybrid:
        raise InputError(
            "With exact exchange the coupling binds excitons, which local_fields cannot add to the bands' spectrum. "
            "Drop it, or use pbcscf run with --omega and --broadening."
        )
    require_support(system, settings if settings.local_fields else _static_settings(settings))


def _static_settings(settings: OpticalSettings) -> ResponseSettings:
    names = {option.name for option in fields(ResponseSettings)} - {"omega", "broadening", "ktol"}
    return ResponseSettings.from_keywords({name: settings[name] for name in names})


def _of_a_metal(ground: Solution, settings: OpticalSettings) -> OpticalSettings:
    if settings.scissor or settings.target_gap:
        raise no_gap(ground.system, "on the k mesh")
    for is_asked, what in (
        (settings.upto != "alpha", "χ⁽²⁾"),
        (settings.local_fields, "local_fields"),
        (settings.analyse, "analyse"),
    ):
        if is_asked:
            raise InputError(f"This is a metal, and {what} needs a gap. Ask for its ε(ω) alone.")
    if ground.system.is_polarised and not ground.system.has_free_moment:
        raise InputError("With its spin held, a metal has two Fermi levels and so no spectrum. Drop spin.")
    if not (omega := tuple(energy for energy in np.ravel(settings.omega or ()).tolist() if energy)):
        raise InputError("A metal has no finite ε at omega = 0. Give other photon energies.")
    if len(omega) < np.size(settings.omega or ()):
        _log.info("\nA metal has no finite ε at omega = 0, so that is left out.")
    return settings.changed(omega=omega)


def spectra(
    ground: Solution, options: Mapping[str, Any], keep: Callable[[Tensors | Spectra], object] | None = None
) -> Spectra:
    """`keep` gets what is finished so far, while a long refinement goes on."""
    settings = OpticalSettings.from_keywords(options)
    if not ground.converged:
        raise InputError("A spectrum needs a converged ground state. Pass the result of run_scf.")
    require_a_spectrum(ground.system, settings)
    require_one_job(lambda: (settings, ground.energy), "start of a spectrum")
    static, solved, edge = None, None, 0.0
    if ground.is_partly_filled:
        settings, shifted = _of_a_metal(ground, settings), ground
    else:
        static, solved = _static(ground, settings, keep)
        ground, shifted = static.ground, solved.ground
        edge = direct_gap(shifted, np.inf)
    resolution = max(_RESOLUTION - (settings.broadening or 0), _RESOLUTION / 10) / EV_PER_HARTREE
    lines = Lines(Energies(edge), Invariants(ground.system.point_group), settings.upto == "beta", resolution)
    sums = SpectrumSums(shifted, lines, frequencies_of(settings).astype(complex))

    def found(mesh: Mesh, strengths: Strengths, errors: Errors) -> Spectra:
        tensors = {name: ground.copies * tensor for name, tensor in lines.tensors(strengths, sums.frequencies).items()}
        return Spectra(ground, settings, static, tensors, mesh, edge, errors)

    _log.info("\nThe spectrum")
    for mesh, strengths, of_the_mesh in sums.on_finer_meshes(
        static.sums.pockets if static and static.sums else (), settings.ktol
    ):
        if keep and not settings.local_fields:
            keep(replace(found(mesh, strengths, Errors(of_the_mesh, {})), converged=False))
    if settings.local_fields and static and solved:
        strengths, more = _with_the_coupling(lines, strengths, solved, static, settings)
        of_the_mesh = {name: round(float(np.hypot(error, more.get(name, 0))), 9) for name, error in of_the_mesh.items()}
    goal = Goal(3, estimates_the_basis=not settings.no_basis_error)
    errors = Errors(of_the_mesh, BasisAxis(ground.given, sums.for_the_basis(), goal).errors())
    warn_of_errors(ground.given, errors, settings.ktol, mesh)
    return found(mesh, strengths, errors)


def _static(ground: Solution, settings: OpticalSettings, keep: Keeper | None) -> tuple[Tensors, StaticResponse]:
    """It chooses the basis. Its sums are refined on any mesh, as those of the spectrum are."""
    if not ground.given.refines_sums:
        ground = ground.with_given(ground.given.with_options(refine_sums=True))
    task = TensorTask(ground, _static_settings(settings), keep)
    return task.finished(converged(ground, task)), task.static


def _coupling(lines: Lines, solved: StaticResponse, settings: ResponseSettings, kpoints: KPoints) -> dict[str, Array]:
    """[w, c]: the coupled α and β on these points, less the uncoupled ones."""
    coupled = solve_dynamic(solved, settings, kpoints)[0]
    bare = replace(TensorSums.uncoupled(solved.ground, settings.upto), settings=settings, is_complete=True)
    uncoupled, keys = bare.over(kpoints.with_weight(), solved.ground.system.point_group), _AT_A_FREQUENCY.items()
    return {name: lines.reduced(name, coupled[key] - uncoupled[key]) for name, key in keys if key in coupled}


def _with_the_coupling(
    lines: Lines, strengths: Strengths, solved: StaticResponse, static: Tensors, settings: OpticalSettings
) -> tuple[Strengths, dict[str, float]]:
    """The strengths with local fields, and the errors that the coarse mesh leaves in these."""
    ground, top = solved.ground, max(np.max(settings.omega or 0), lines.energies.edge * EV_PER_HARTREE) + _BEYOND
    broadening = max(_BROADENING, 1.5 * top / _MOST_FREQUENCIES)
    omega = tuple(np.arange(broadening / 2, top, broadening / 1.5).tolist())
    coarse = ResponseSettings(
        settings.upto,
        response_tolerance=_TOLERANCE / (10 if settings.upto == "alpha" else 1),
        omega=omega,
        broadening=broadening,
    )
    _log.info("\nThe local fields, with a broadening of %.2g eV", broadening)
    quadrature = Quadrature(ground.system, static.sums.pockets if static.sums else ())
    mesh = mesh_that_fits(ground, quadrature, ground.system.mesh.finer(ground.system.structure))
    meshes = mesh.finer(ground.system.structure, 0.65), mesh
    rough, changes = (_coupling(lines, solved, coarse, quadrature.on(each)) for each in meshes)
    uncoupled = lines.components(strengths, frequencies := np.append(0, frequencies_of(coarse)))
    coupled = {
        name: np.vstack([lines.reduced(name, static.by_name[name] / ground.copies), uncoupled[name][1:] + change_wc])
        for name, change_wc in changes.items()
    }
    strengths = with_local_fields(lines, strengths, frequencies, uncoupled, coupled)
    fitted, errors = lines.components(strengths, frequencies), {}
    for name, coupled_wc in coupled.items():
        doubts = np.vstack([changes[name] - rough[name], fitted[name] - coupled_wc])
        errors[f"{name}_spectrum"] = float(np.linalg.norm(doubts) / (np.linalg.norm(coupled_wc) + 1e-6))
    return strengths, errors
