"""The SCF as its solvers see it: weighted (spin, k) blocks in an orthonormal basis, and a Fock build.

A solver is a generator that yields one Point for each Fock build.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.division import Division
from pbcscf.solvers.iteration import Step


@dataclass(frozen=True, eq=False)
class Point(Step):
    """A density, with its energy and its Fock matrix."""

    energy: float
    """The free energy."""
    entropy_term: float
    """Its part −TS."""
    density: Array
    """The dual of `fock`: their dot product is Tr(F D)."""
    density_skmn: Array
    fock_skmn: Array


class Problem(Protocol):
    @property
    def weights_k(self) -> Array:
        """Of the k points that this process holds. Those of all add up to 1."""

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

    def evaluate(self, trial: Array) -> Point:
        """Fills the orbitals of a trial Fock matrix, and builds."""

    def build(self, density_skmn: Array) -> Point:
        """For a density with whole occupations."""

    def projector(self, fock_skmn: Array) -> Array:
        """The density that fills the lowest `bands_s` orbitals."""


def traces(problem: Problem, left_i: Array, right_j: Array) -> Array:
    """[i, j]: Tr(left† right) over all blocks, with the weights with which they enter the energy."""
    weighted = left_i.conj() * (problem.occupation * problem.weights_k)[:, None, None]
    return problem.division.over_points((weighted.reshape(len(left_i), -1) @ right_j.reshape(len(right_j), -1).T).real)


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
