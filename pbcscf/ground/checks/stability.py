"""The orbital Hessian of a converged state, from the response kernel, and the way down from a saddle point.

The rotations are real, and repeat with the cell. An eigenvalue is one of A + B, in Ha: negative at a saddle point.
"""

import logging
from collections.abc import Iterator

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError
from pbcscf.ground.cycles import Cycles
from pbcscf.ground.problem import ScfProblem
from pbcscf.runtime.warnings import warn
from pbcscf.solvers.algebra.davidson import lowest_eigenpair
from pbcscf.solvers.problem import Point, traces
from pbcscf.solvers.rotating.arh import arh
from pbcscf.solvers.rotating.rotations import Rotations
from pbcscf.system.system import Spin

_log = logging.getLogger(__name__)
_RESIDUAL = 1e-4  # in Ha, of Davidson's method: it bounds the eigenvalue's error by the size of _UNSTABLE
_UNSTABLE = -1e-4
"""A Hessian eigenvalue between this and zero is one of the zero modes that a broken symmetry leaves."""


def lowest_mode(problem: ScfProblem, point: Point, triplet: bool = False) -> tuple[float, Array]:
    """The lowest Hessian eigenvalue in Ha and its rotation, at the latest point. A triplet turns the spins apart."""
    space, density_sx = problem.space, problem.latest.density_sx
    kernel = problem.hamiltonian.linearise(np.repeat(density_sx / 2, 2, axis=0) if triplet else density_sx)
    rotations = Rotations(point.density_skmn, point.fock_skmn)
    counted = rotations.mask & (problem.weights_k > 0)[:, None, None]
    if not problem.division.largest(counted.any()):
        return float("inf"), np.zeros_like(point.density_skmn)
    real_count = int((problem.division.points < problem.system.kpoints.real_count).sum())
    least = -problem.division.largest(-rotations.excitations.min())

    def allowed(rotation: Array) -> Array:
        """Where k is its own opposite, time reversal keeps the density real."""
        change = rotations.density_change(rotation)
        change[:, :real_count] = change[:, :real_count].real
        return counted * rotations.block(change)

    def hessian(rotation: Array) -> Array:
        change_sx = space.lattice_density(rotations.density_change(rotation))
        fock_sx = kernel.linear((np.vstack([change_sx, -change_sx]) / 2 if triplet else change_sx)[None], 0)[0]
        return counted * (
            np.where(counted, rotations.excitations, 0) * rotation
            + rotations.block(space.blocks(fock_sx[: len(change_sx)]))
        )

    def precondition(residual: Array, value: float) -> Array:
        return allowed(residual / (rotations.excitations - min(value, least - 0.05)))

    # A random start has a part of every symmetry. Taken from a matrix, it does not depend on the orbitals' phases.
    noise = np.random.default_rng(0).normal(size=(2, *point.density_skmn.shape))
    start = rotations.block(noise[0] + 1j * noise[1] if np.iscomplexobj(point.density_skmn) else noise[0])
    start = precondition(precondition(counted * start, np.inf), np.inf)
    value, vector, found = lowest_eigenpair(hessian, lambda a, b: traces(problem, a, b), precondition, start, _RESIDUAL)
    if not found and value > 0:
        raise ConvergenceError("The lowest eigenvalue of the orbital Hessian did not converge. Run without stability.")
    return value, vector


def walk_down(problem: ScfProblem, saddle: Point, direction: Array) -> Iterator[Point]:
    """A line search along the mode, and then a minimiser, which cannot return to the saddle point as DIIS would."""
    rotations, lowest = Rotations(saddle.density_skmn, saddle.fock_skmn), saddle
    direction = direction / problem.division.largest(np.linalg.norm(direction, 2, axis=(-2, -1)).max())
    for angle in (0.2, 0.4, 0.7, 1.0, 1.3):
        yield (point := problem.build(rotations.rotated_density(angle * direction)))
        if point.energy > lowest.energy:
            break
        lowest = point
    for angle in (-0.1, 0.04, -0.015):
        if lowest is saddle:
            yield (point := problem.build(rotations.rotated_density(angle * direction)))
            lowest = min(lowest, point, key=lambda candidate: candidate.energy)
    yield from arh(problem, point if lowest is saddle else lowest)


def stabilised(cycles: Cycles, point: Point) -> tuple[Point, dict[str, float]]:
    """A minimum reached from this point, and its lowest Hessian eigenvalues in Ha, by name."""
    problem = cycles.problem
    name = "singlet" if problem.system.spin is Spin.RESTRICTED else "unrestricted"
    while True:
        value, mode = lowest_mode(problem, point)
        _log.info("  The lowest %s Hessian eigenvalue is %.5f Ha.", name, value)
        if value > _UNSTABLE:
            break
        _log.info("  This is a saddle point: walking down.")
        saddle, cycles.limit = point, len(cycles.history) + problem.system.settings.max_cycles
        point = cycles.follow(walk_down(problem, saddle, mode))
        if not cycles.converged or point.energy > saddle.energy - 1e-9:
            if cycles.converged:
                warn("saddle-point", "The state is a saddle point, but no lower one was found along its unstable mode.")
            break
    values = {name: value}
    if name == "singlet" and cycles.converged:
        values["triplet"] = lowest_mode(problem, point, triplet=True)[0]
        if values["triplet"] < _UNSTABLE:
            warn("missing-spin", "An unrestricted state lies lower. To find it, give opposed initial magnetic moments.")
    return point, {name: value for name, value in values.items() if np.isfinite(value)}
