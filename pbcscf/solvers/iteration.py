"""The fixed-point loop F → density → F that the SCF and both orders of the response share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from pbcscf._types import Array

State = TypeVar("State")


@dataclass(frozen=True, eq=False)
class Step(Generic[State]):
    """What one trial Fock matrix leads to. Solvers only take linear combinations of Fock matrices."""

    fock: Array
    """Built from the density of the trial matrix."""
    error_kx: Array
    """The error at each k point, in an orthonormal basis. It vanishes at the solution."""
    state: State
    """Whatever else the problem wants back."""

    def error_norm(self, weights_k: Array) -> float:
        """Over all k points, whichever of them the mixer looks at."""
        return float(np.sqrt(weights_k @ (np.abs(self.error_kx) ** 2).sum(axis=1)))


class Mixer(Protocol):
    def next_trial(self, trial: Array, step: Step) -> Array: ...


def iterate(evaluate: Callable[[Array], Step[State]], trial: Array, mixer: Mixer) -> Iterator[Step[State]]:
    """Yields one step for each Fock build, without end: the caller holds the stopping rule."""
    while True:
        step = evaluate(trial)
        yield step
        trial = mixer.next_trial(trial, step)
