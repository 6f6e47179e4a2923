"""Tests that the solution of the equations is a ground state, and that its errors leave it a meaning."""

import logging
import math
from dataclasses import replace

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import ConvergenceError
from pbcscf.ground.exchange_probe import exchange_errors
from pbcscf.ground.problem import ScfProblem
from pbcscf.ground.solution import Solution
from pbcscf.solvers.problem import Point, trace

_log = logging.getLogger(__name__)
_EXCHANGE_BOUND = 1.13
"""|E_x| ≤ this · √(N T), by the inequalities of Lieb and Oxford and of Lieb and Thirring."""
_MOST_ERROR_PER_ATOM = 0.01
"""In Ha: ten times the usual error of a fit by cells."""
NOT_AUFBAU = "An empty orbital lies below a filled one. Smearing, or another spin, may give a lower state."
_CURE = "Raise overlap_threshold to {:.0e}, give a smaller precision, or use a less diffuse basis."


def _without_meaning(state: Solution, cause: str) -> ConvergenceError:
    cure = _CURE.format(max(10 * state.hamiltonian.least_overlap, 1e-4))
    return ConvergenceError(f"{cause}, so the result has no meaning. {cure}", replace(state, converged=False))


def require_no_collapse(state: Solution) -> None:
    """In a nearly dependent basis, the error of a fit can draw electrons into functions that cancel each other."""
    terms, electrons = state.energy_terms, sum(state.system.electrons_s)
    exchange = terms.get("exact exchange", 0.0)
    # One Ha for each electron allows for the term of a coarse mesh.
    if -exchange > _EXCHANGE_BOUND * math.sqrt(electrons * abs(terms["kinetic"])) + electrons:
        raise _without_meaning(state, f"The SCF collapsed: no true state has an exchange energy of {exchange:.4g} Ha")


def checked_exchange_errors(state: Solution) -> dict[str, float]:
    errors = exchange_errors(state)
    if errors.get("energy", 0) > _MOST_ERROR_PER_ATOM * len(state.given.species_a):
        raise _without_meaning(state, f"The fit for exact exchange is off by about {errors['energy']:.2g} Ha")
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
