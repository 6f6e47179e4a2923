"""The SCF as its solvers see it: weighted (spin, k) blocks in an orthonormal basis, and a Fock build.

A solver is a generator that yields one Point for each Fock build.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.division import Division
from pbcscf.solvers.iteration import Step


@dataclass(frozen=True, eq=False)
class Point(Step):
    """A density, with its energy and its Fock matrix."""

    energy: float
    """The free energy E − TS, in Ha."""
    entropy_term: float
    """Its part −TS, in Ha."""
    density: Array
    """The dual of `fock` and `trial`: their dot product is Tr(F D)."""
    density_skmn: Array
    fock_skmn: Array
    trial: Array
    """The matrix whose orbitals were filled; `fock` if the density came in another way."""
    frozen: Array | None = None
    """[a, s, k, m, n]: orthonormal changes of the density that no step should make. F has no part along them."""


class Filled(NamedTuple):
    """A trial matrix with its density, before the Fock build that makes it a Point."""

    trial: Array
    density: Array
    build: Callable[[], Point]


class Problem(Protocol):
    @property
    def weights_k(self) -> Array:
        """The weights of the k points that this process holds. Those of all processes add up to 1."""

    @property
    def division(self) -> Division: ...

    @property
    def occupation(self) -> int:
        """The electrons in a filled orbital. Blocks of the density have eigenvalues from 0 to 1."""

    @property
    def bands_s(self) -> Sequence[int]: ...

    @property
    def history(self) -> int:
        """How many earlier cycles of DIIS the memory holds. A whole Point counts as two."""

    @property
    def is_smeared(self) -> bool: ...

    @property
    def is_open_shell(self) -> bool:
        """Whether this is a restricted open shell, in which both spins share their orbitals."""

    @property
    def is_variational(self) -> bool:
        """Whether the solution is a minimum. It is not quite, if the occupations can rise with the level."""

    @property
    def has_soft_modes(self) -> bool:
        """Whether some change may cost far less than the gap suggests, as with smearing or an open shell."""

    def softening(self, point: Point) -> Callable[[Array, Array], Array]:
        """From a step of the trial and the change of the density with it, the step with a model of exchange."""

    def interaction(self, fock_skmn: Array) -> Callable[[Array], Array] | None:
        """From a change of the density of independent electrons in this matrix, the potential that a model adds."""

    def fill(self, trial: Array, near: Point | None = None) -> Filled:
        """A preconditioner may change the trial. It starts from what it knows at a point `near` that."""

    def evaluate(self, trial: Array) -> Point:
        """Fills the orbitals of a trial Fock matrix, and builds."""

    def build(self, density_skmn: Array) -> Point:
        """The point of a density with integer occupations."""

    def projector(self, fock_skmn: Array) -> Array:
        """The density that fills the lowest `bands_s` orbitals."""


def is_lower(point: Point, best: Point) -> bool:
    """Within rounding the newer point wins."""
    return point.energy < best.energy + 1e-13 * max(abs(best.energy), 10)


def traces(problem: Problem, left_i: Array, right_j: Array) -> Array:
    """[i, j]: Tr(left† right) over all blocks, with the weights with which they enter the energy."""
    weighted = left_i.conj() * (problem.occupation * problem.weights_k)[:, None, None]
    return problem.division.over_points((weighted.reshape(len(left_i), -1) @ right_j.reshape(len(right_j), -1).T).real)


def dot(problem: Problem, left: Array, right: Array) -> float:
    """The dot product over all k points of arrays like a trial and its dual."""
    return float(problem.division.over_points(np.vdot(left, right).real))


def trace(problem: Problem, left: Array, right: Array) -> float:
    return float(traces(problem, left[None], right[None])[0, 0])


def subspace(problem: Problem, points: Sequence[Point], centre: Point) -> tuple[Array, Array]:
    """Orthonormal changes of the density that lead from `centre` to the other points, and the change of F with each."""
    others = [point for point in points if point is not centre]
    densities = np.array([point.density_skmn - centre.density_skmn for point in others])
    focks = np.array([point.fock_skmn - centre.fock_skmn for point in others])
    if not others:
        return np.zeros((2, 0, *centre.density_skmn.shape))  # type: ignore[return-value]
    metric = traces(problem, densities, densities)
    scale = 1 / np.sqrt(np.maximum(metric.diagonal(), 1e-28))
    values, vectors = np.linalg.eigh(metric * np.outer(scale, scale))
    mixing = (scale[:, None] * vectors[:, values > 1e-7] / np.sqrt(values[values > 1e-7])).T
    return np.tensordot(mixing, densities, axes=1), np.tensordot(mixing, focks, axes=1)
