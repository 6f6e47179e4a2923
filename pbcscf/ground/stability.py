"""The orbital Hessian of a converged state, from the response kernel, and the way down from a saddle point.

The rotations are real, and repeat with the cell. An eigenvalue is one of A + B, in Ha: negative at a saddle point.
"""

from collections.abc import Iterator

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError
from pbcscf.ground.problem import ScfProblem
from pbcscf.solvers.arh import arh
from pbcscf.solvers.davidson import lowest_eigenpair
from pbcscf.solvers.problem import Point, traces
from pbcscf.solvers.rotations import Rotations

_RESIDUAL = 1e-4


def lowest_mode(problem: ScfProblem, point: Point, triplet: bool = False) -> tuple[float, Array]:
    """The lowest eigenvalue and its rotation. In a triplet the two spins of a restricted state turn opposite ways."""
    space, density_sx = problem.space, point.state.density_sx
    kernel = problem.hamiltonian.linearise(np.repeat(density_sx / 2, 2, axis=0) if triplet else density_sx)
    rotations = Rotations(point.density_skmn, point.fock_skmn)
    counted = rotations.mask & (problem.weights_k > 0)[:, None, None]
    if not counted.any():
        return float("inf"), np.zeros_like(point.density_skmn)
    real_count = problem.system.kpoints.real_count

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
        return allowed(residual / (rotations.excitations - min(value, rotations.excitations.min() - 0.05)))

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
    direction = direction / np.linalg.norm(direction, 2, axis=(-2, -1)).max()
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
