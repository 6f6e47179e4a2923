"""Tests that the solution of the equations is a ground state, and that its errors leave it a meaning."""

import logging
from dataclasses import replace

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import ConvergenceError
from pbcscf.ground.checks.collapse import safer_threshold
from pbcscf.ground.exchange_probe import exchange_errors
from pbcscf.ground.problem import ScfProblem
from pbcscf.ground.solution import Solution
from pbcscf.solvers.problem import Point, trace

_log = logging.getLogger(__name__)
_MOST_ERROR_PER_ATOM = 0.01
"""In Ha. No difference of energies survives that."""
NOT_AUFBAU = "An empty orbital lies below a filled one. Smearing, or another spin, may give a lower state."


def without_meaning(state: Solution, cause: str) -> ConvergenceError:
    return ConvergenceError(
        f"{cause}, so the result has no meaning. Raise overlap_threshold to {safer_threshold(state.hamiltonian):g}, "
        "give a smaller precision, or use a less diffuse basis.",
        replace(state, converged=False),
    )


def checked_exchange_errors(state: Solution) -> dict[str, float]:
    errors = exchange_errors(state)
    if errors.get("energy", 0) > _MOST_ERROR_PER_ATOM * len(state.given.species_a):
        raise without_meaning(state, f"The fit for exact exchange is off by about {errors['energy']:.2g} Ha")
    if "gap" in errors and errors["gap"] > abs(state.gap or 0) / 2:
        _log.warning(
            "The fit for exact exchange leaves the gap unsure by %.2g eV, which is over half of it. Give a smaller "
            "precision, or fit by pairs.",
            errors["gap"] * EV_PER_HARTREE,
        )
    return errors


def aufbau_doubts(problem: ScfProblem, point: Point, state: Solution) -> tuple[str, ...]:
    """F and D also commute when the wrong orbitals are filled."""
    if problem.smearing or problem.is_open_shell:
        return ()
    filled_k = np.where(state.occupations > 0, state.eigenvalues, 0).sum(axis=(0, 2))
    lowest = problem.occupation * state.system.kpoints.with_weight().weights @ filled_k
    return (NOT_AUFBAU,) if trace(problem, point.fock_skmn, point.density_skmn) - lowest > 1e-5 else ()
