"""A response from start to end: the checks, the k mesh and its error, and the result."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from pbcscf._parallel import blas_threads
from pbcscf._ranks import require_one_job
from pbcscf._types import Array
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.gap import require_gap
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.state import GroundState
from pbcscf.hamiltonian.xc_derivatives import XcDerivatives
from pbcscf.response.dynamic import solve_dynamic
from pbcscf.response.mesh_error import mesh_errors
from pbcscf.response.result import Response
from pbcscf.response.static import StaticResponse, solve_static
from pbcscf.system.kmesh import MOST_POINTS
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_GOOD_ENOUGH = {"alpha": 0.01, "beta": 0.03, "gamma": 0.05, "alpha_dynamic": 0.01, "beta_dynamic": 0.03}
"""The relative k-mesh errors above which a warning is given, and down to which a default mesh is refined.
Only ktol refines for a frequency, as near a resonance there may be no end to it."""
_SYMBOLS = {"alpha": "α", "beta": "β", "gamma": "γ", "alpha_dynamic": "α(ω)", "beta_dynamic": "β(ω)"}


def check_response_fits(system: System, settings: ResponseSettings) -> None:
    spare_memory(system, components=3 if settings.upto == "alpha" else 6)


@blas_threads(1)
def run_response(ground: GroundState, upto: str = "alpha", **options: Any) -> Response:
    """The polarizability α, and the hyperpolarizabilities up to "beta" or "gamma", of a ground state.

    `omega` adds α and β at those photon energies, in eV; with a `broadening` they are complex. The other options are
    ktol, response_solver and response_tolerance. The k mesh is refined if ktol is given, or if the ground state was
    given no mesh. Raises InputError for a metal, and ConvergenceError if the cycles run out.
    """
    settings = ResponseSettings.from_keywords({"upto": upto, **options})
    require_gap(ground)
    require_one_job(lambda: (settings, ground.energy), "start of a response")
    check_response_fits(ground._system, settings)
    targets = _targets(ground, settings)
    while True:
        static = solve_static(ground, settings)
        if not static.converged:
            raise ConvergenceError(
                f"The response did not converge in {ground.settings.max_cycles} cycles. Raise max_cycles; if that "
                "does not help, the ground state may be unstable.",
                _result(static, settings, {}),
            )
        errors = mesh_errors(static, settings) if ground._system.structure.dimension else {}
        missed = [name for name, error in errors.items() if error > targets.get(name, float("inf"))]
        # Not on a mesh that the static tensors will leave anyway.
        dynamic = _dynamic(static, settings, errors) if settings.omega and not set(missed) & set(TENSORS) else {}
        if not missed:
            break
        worst = max(missed, key=lambda name: (name in TENSORS, errors[name]))
        _log.info("\nOn this mesh %s is off by about %s. Refining it.", _SYMBOLS[worst], percent(errors[worst]))
        finer = _finer_system(_result(static, settings, errors, **dynamic), worst)
        require_gap(ground := solve_scf(finer, ground._snapshot(tuple(static.focks))))
    result = _result(static, settings, errors, **dynamic)
    _warn_of_doubts(result)
    return result


def _dynamic(static: StaticResponse, settings: ResponseSettings, errors: dict[str, float]) -> dict[str, Array]:
    try:
        return solve_dynamic(static, settings)
    except (InputError, ConvergenceError) as error:
        so_far = _result(static, settings, {name: errors[name] for name in TENSORS if name in errors})
        error.state = replace(so_far, converged=isinstance(error, InputError))
        raise


def _warn_of_doubts(result: Response) -> None:
    ground, settings = result.ground, result.settings
    if np.linalg.eigvalsh(result.alpha)[0] < -1e-6:
        _log.warning("α has a negative eigenvalue, so the ground state is a saddle point. Run it again with stability.")
    if min((v for name, v in ground.stability.items() if name != "triplet"), default=1) < 1e-4:
        _log.warning(
            "The ground state breaks a symmetry and can turn freely, so its tensors hold for one orientation only."
        )
    functional = ground._system.functional
    if settings.upto == "gamma" and functional.family != "HF" and XcDerivatives(functional, 1).highest_order < 3:
        _log.warning(
            "γ with %s is good to about 3 %% only: libxc lacks its third derivative, and HSE's formula has kinks. "
            "For more digits use pbe0 or camb3lyp.",
            functional.name,
        )
    for name, error in result.mesh_error.items():
        if error > (settings.ktol or _GOOD_ENOUGH[name]):
            _log.warning(
                "%s is not converged on the %s k mesh: its error is about %s. Use a denser mesh, or set ktol.",
                *(_SYMBOLS[name], ground._system.mesh, percent(error)),
            )


def percent(error: float) -> str:
    return f"{100 * error:.0f} %" if error >= 0.1 else f"{100 * error:.2g} %"


def _targets(ground: GroundState, settings: ResponseSettings) -> dict[str, float]:
    """ktol holds for the lower tensors too, as symmetry may forbid the highest."""
    if settings.ktol is not None:
        return dict.fromkeys(_GOOD_ENOUGH, settings.ktol)
    is_default = ground.settings.kmesh is None and ground.settings.kpts is None
    return {name: _GOOD_ENOUGH[name] for name in TENSORS if is_default}


def _finer_system(so_far: Response, name: str) -> System:
    system = so_far.ground._system
    finer = system.on_mesh(system.mesh.finer(system.structure))
    try:
        if finer.mesh.count > MOST_POINTS or max(finer.mesh.size) > 2000:
            raise InputError("A finer mesh is past the limit of k points.")
        check_response_fits(finer, so_far.settings)
    except InputError as error:
        raise ConvergenceError(
            f"On the {system.mesh} k mesh {_SYMBOLS[name]} is still off by about {percent(so_far.mesh_error[name])}. "
            f"{error} Or accept a larger error with ktol.",
            replace(so_far, converged=False),
        ) from None
    return finer


def _result(static: StaticResponse, settings: ResponseSettings, errors: dict[str, float], **dynamic: Array) -> Response:
    tensors = static.tensors
    return Response(
        alpha=tensors["alpha"],
        alpha_uncoupled=tensors["alpha_uncoupled"],
        beta=tensors.get("beta"),
        gamma=tensors.get("gamma"),
        mesh_error=errors,
        converged=static.converged,
        history=tuple(static.histories),
        ground=static.ground,
        settings=settings,
        _beta_second_order=tensors.get("beta_second_order"),
        _density_asx=static.density_asx,
        **dynamic,
    )
