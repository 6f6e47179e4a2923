"""The augmented Roothaan-Hall method (Høst et al., doi:10.1063/1.2974099).

The model is the Roothaan energy Tr F D, plus all of the second derivative that the earlier densities and Fock
matrices reveal. It is minimised over rotations of the orbitals, within a trust radius, so the energy only falls.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.solvers.problem import Point, Problem, is_lower, subspace, trace, traces
from pbcscf.solvers.rotating.rotations import Rotations

_HISTORY = 20  # the most points in the model of the Hessian; each holds a whole D and F
_FIRST_RADIUS, _WIDEST_RADIUS = 0.5, 0.8
"""Trust radii: the largest angle of a rotation, in radians. At π/2 a filled and an empty orbital would swap."""
_NEWTON_STEPS = 4  # on the model for each Fock build; each takes a diagonalisation
_STIFF = 100.0
"""In Ha: the curvature that holds a frozen direction."""


class _Model:
    """The Hessian is Σ_ij |u_i⟩ B_ij ⟨u_j|, on the changes of D and of F. It is exact for a change in their span."""

    def __init__(self, problem: Problem, points: list[Point], centre: Point) -> None:
        self._problem, self._centre = problem, centre
        densities, focks = subspace(problem, points, centre)
        known, unit = traces(problem, densities, focks) if len(focks) else np.zeros((0, 0)), np.eye(len(focks))
        self._vectors = np.concatenate([densities, focks])
        self._coupling = np.block([[-(known + known.T) / 2, unit], [unit, 0 * unit]])
        if centre.frozen is not None:
            self._vectors = np.concatenate([self._vectors, centre.frozen])
            self._coupling = block_diag(self._coupling, _STIFF * np.eye(len(centre.frozen)))

    def fock(self, density: Array) -> Array:
        if not len(self._vectors):
            return self._centre.fock_skmn
        overlaps = traces(self._problem, self._vectors, (density - self._centre.density_skmn)[None])[:, 0]
        return self._centre.fock_skmn + np.tensordot(self._coupling @ overlaps, self._vectors, axes=1)

    def energy_change(self, density: Array) -> float:
        return (
            trace(self._problem, self._centre.fock_skmn + self.fock(density), density - self._centre.density_skmn) / 2
        )

    def newton_step(self, density: Array, radius: float) -> tuple[Array, float]:
        """The rotated density and the angle, for the least shift that makes the Hessian positive and the step short."""
        fock, largest = self.fock(density), self._problem.division.largest
        rotations = Rotations(density, fock)
        gradient, vectors = rotations.block(fock), rotations.block(self._vectors)
        shift = max(0.0, 0.01 + largest(-rotations.excitations.min()))
        while True:
            step = self._solve(gradient, vectors, rotations.excitations + shift)
            if step is not None and (angle := largest(np.linalg.norm(step, 2, axis=(-2, -1)).max())) <= radius:
                return rotations.rotated_density(step), angle
            shift = 1.3 * shift + min(0.02, 2 * shift + 1e-5)

    def _solve(self, gradient: Array, vectors: Array, diagonal: Array) -> Array | None:
        """(Δ + 2 u B uᵀ) x = −g by Woodbury's identity; None if that matrix is not safely positive."""
        if not len(vectors):
            return -gradient / diagonal
        scaled = vectors / diagonal
        screening = np.eye(len(vectors)) + 2 * self._coupling @ traces(self._problem, vectors, scaled)
        if np.linalg.eigvals(screening).real.min() < 1e-6:
            return None
        weights = np.linalg.solve(screening, 2 * self._coupling @ traces(self._problem, scaled, gradient[None])[:, 0])
        return np.tensordot(weights, scaled, axes=1) - gradient / diagonal

    def minimum(self, radius: float) -> tuple[Array, float]:
        density, used = self._centre.density_skmn, 0.0
        for _ in range(_NEWTON_STEPS):
            density, angle = self.newton_step(density, radius - used)
            used += angle
            if angle < 1e-3 or used > 0.7 * radius:
                break
        return density, used


def arh(problem: Problem, best: Point) -> Iterator[Point]:
    points, radius = [best], _FIRST_RADIUS
    while True:
        model = _Model(problem, points, best)
        density, angle = model.minimum(radius)
        point = problem.build(density)
        yield point
        if not is_lower(point, best):
            radius = max(angle / 2, 1e-6)
        else:
            if point.energy - best.energy < 0.5 * model.energy_change(density):
                radius = min(2 * radius, _WIDEST_RADIUS)
            best = point
        points = (
            [other for other in points[1 - min(_HISTORY, problem.history // 2) :] if other is not best]
            + [best]
            + [point] * (point is not best)
        )
