"""Damping with a constant level shift: the filled orbitals are lowered, so that they mix less with the empty ones."""

from collections.abc import Iterator

from pbcscf._types import Array
from pbcscf.solvers.problem import Point, Problem


def level_shifted(problem: Problem, trial: Array, shift: float, kept: float) -> Iterator[Point]:
    point = problem.evaluate(trial)
    fock_skmn = point.fock_skmn
    while True:
        yield point
        fock_skmn = kept * fock_skmn + (1 - kept) * point.fock_skmn
        point = problem.build(problem.projector(fock_skmn - shift * point.density_skmn))
