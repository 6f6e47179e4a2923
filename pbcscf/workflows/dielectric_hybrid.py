"""The self-consistent hybrid: PBE with a share of exact exchange that equals 1/ε∞.

It is that of Skone, Govoni and Galli (doi:10.1103/PhysRevB.89.195112). ε∞ is the mean of the principal values.
"""

import logging
from dataclasses import replace

import numpy as np

from pbcscf._types import Array
from pbcscf.convergence.band_sums import TensorSums
from pbcscf.convergence.choices import for_a_response, with_its_range
from pbcscf.convergence.mesh_error import RefinedSums
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.gap import require_gap
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.scf import ground_state, solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.response.quadrature import Quadrature
from pbcscf.response.static import StaticResponse, solve_static
from pbcscf.runtime.warnings import warn, without_warnings
from pbcscf.system.functional.functional import with_share
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.system import System
from pbcscf.workflows.field_response import Sums, respond

_log = logging.getLogger(__name__)
_TOLERANCE, _MOST_ROUNDS = 1e-3, 12
"""The tolerance of the share leaves 0.1 % in ε − 1, by `_USUAL_SLOPE`. The limit ends a search that does not settle."""
_USUAL_SLOPE = -0.9
"""d ln(ε − 1)/d share, for the first step."""
_GAP_PER_SHARE = 0.3
"""A lower bound on d gap/d share in Ha, for choosing the range of exchange."""


def _susceptibility(ground: Solution, alpha: Array) -> float:
    """The mean susceptibility ε − 1 = 4π Tr α/(3V), from α of the working cell."""
    return float(4 * np.pi * np.trace(alpha) / 3 / ground.system.structure.measure)


def _polarizability(ground: Solution, like: Sums) -> tuple[StaticResponse, Array]:
    """The solution, and α of the working cell with its sums refined as in the first round."""
    settings = ResponseSettings(response_tolerance=3e-3)
    static = solve_static(ground, settings, Quadrature(ground.system, like.pockets).to_solve_on())
    if like.steps is None:
        return static, static.tensors["alpha"]
    sums = RefinedSums(TensorSums.of(static, settings, like.pockets), like.steps)
    return static, static.tensors["alpha"] + sums.corrections()["alpha"]


def _first_round(system: System) -> tuple[Solution, Sums, float]:
    """A first state and its ε − 1, which choose the basis and the meshes. PBE does that cheaply, if it has a gap."""
    with without_warnings("all"):
        try:
            require_gap(ground := ground_state(for_a_response(system.changed(functional=with_share(0)))))
        except InputError:
            _log.info("\nPBE has no gap, so the search for the share starts from PBE0.")
            ground = ground_state(for_a_response(system))
        found = respond(ground, {"response_tolerance": 1e-3})
    for doubt in ground.doubts:  # no later round looks for a state with spin
        warn(*doubt)
    assert found.sums is not None
    return found.ground, found.sums, _susceptibility(found.ground, found.by_name["alpha"] / found.ground.copies)


def _next_share(shares: list[float], susceptibilities: list[float]) -> float:
    """The share a that solves a = 1/ε, if ln(ε − 1) goes on linearly in a as between the last two rounds."""
    slope = _USUAL_SLOPE
    if len(shares) > 1:
        slope = min(np.log(susceptibilities[-1] / susceptibilities[-2]) / (shares[-1] - shares[-2]), 0)
    share = shares[-1]
    for _ in range(50):
        share = 1 / (1 + susceptibilities[-1] * np.exp(slope * (share - shares[-1])))
    return round(float(share), 5)


def self_consistent_hybrid(system: System) -> Solution:
    ground, sums, first = _first_round(system)
    shares, susceptibilities, earlier = [ground.system.functional.full_exchange], [first], None
    focks: tuple[Array, ...] = ()
    for _ in range(_MOST_ROUNDS):
        shares.append(share := _next_share(shares, susceptibilities))
        _log.info("\nThe share of exact exchange is now %.4f.", share)
        system = ground.given.changed(functional=with_share(share))
        if earlier is None:
            system = with_its_range(
                for_a_response(system, False), (ground.gap or 0) + _GAP_PER_SHARE * (share - shares[0])
            )
        working = system.reduced()
        hamiltonian = assemble(working, spare_memory(working) / 2, earlier=earlier)
        ground = solve_scf(system, replace(ground.snapshot(), fock_sx=None), hamiltonian)
        static, alpha = _polarizability(replace(ground, response_focks=focks), sums)
        if not static.converged:
            break
        susceptibilities.append(_susceptibility(ground, alpha))
        _log.info(
            "\nε∞ is %.4f, which asks for a share of %.4f.", 1 + susceptibilities[-1], 1 / (1 + susceptibilities[-1])
        )
        earlier, focks = hamiltonian, tuple(static.focks)
        if abs(share - 1 / (1 + susceptibilities[-1])) < _TOLERANCE:
            return replace(ground, response_focks=focks)
    raise ConvergenceError(
        f"The share of exact exchange did not settle near {shares[-1]:.3f}. Raise max_cycles, or fix the share with an "
        f"xc of {with_share(shares[-1]).libxc_code!r}.",
        replace(ground, converged=False),
    )
