"""Tests that the solution of the equations is a ground state, and that its errors leave it a meaning."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import ConvergenceError
from pbcscf.ground.checks.exchange_error import exchange_errors
from pbcscf.ground.problem import ScfProblem
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.runtime.warnings import RunWarning, warn
from pbcscf.solvers.problem import Point, trace

_MOST_ERROR_PER_ATOM = 0.01
"""In Ha: the largest error of the exchange fit that is accepted. No difference of energies survives more."""
NOT_AUFBAU = RunWarning(
    "not-aufbau", "An empty orbital lies below a filled one. Smearing, or another spin, may give a lower state."
)


_EXCHANGE_BOUND = 1.13
"""|E_x| ≤ this · √(N T), by the inequalities of Lieb and Oxford and of Lieb and Thirring."""
_SAFE_OVERLAP = 2e-4
"""The threshold with which the fit by pairs is stable even in a completed basis."""


def has_collapsed(energy_terms: Mapping[str, float], electrons: float) -> bool:
    """Whether the exchange energy is beyond that of any true state. One Ha an electron allows for a coarse mesh."""
    most = _EXCHANGE_BOUND * math.sqrt(electrons * abs(energy_terms["kinetic"])) + electrons
    return -energy_terms.get("exact exchange", 0.0) > most


def safer_threshold(hamiltonian: Hamiltonian) -> float:
    """An overlap_threshold that drops the combinations at fault."""
    return float(f"{max(3 * hamiltonian.least_overlap, _SAFE_OVERLAP):.0e}")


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
        warn(
            "exchange-error",
            "The fit for exact exchange leaves the gap unsure by %.2g eV, which is over half of it. Give a smaller "
            "precision, or fit by pairs.",
            errors["gap"] * EV_PER_HARTREE,
        )
    return errors


def aufbau_doubts(problem: ScfProblem, point: Point, state: Solution) -> tuple[RunWarning, ...]:
    """A warning if the state breaks the aufbau principle: F and D also commute when the wrong orbitals are filled."""
    if problem.smearing or problem.is_open_shell:
        return ()
    filled_k = np.where(state.occupations > 0, state.eigenvalues, 0).sum(axis=(0, 2))
    lowest = problem.occupation * state.system.kpoints.with_weight().weights @ filled_k
    return (NOT_AUFBAU,) if trace(problem, point.fock_skmn, point.density_skmn) - lowest > 1e-5 else ()
