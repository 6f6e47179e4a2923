"""The fixed-point loop F → density → F that the SCF and both orders of the response share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.division import UNDIVIDED, Division


@dataclass(frozen=True, eq=False)
class Step:
    """The outcome of one Fock build. Mixers only take linear combinations of Fock matrices."""

    fock: Array
    error_kx: Array
    """The error at each k point, in an orthonormal basis. It vanishes at the solution."""
    state: Any
    """Whatever else the problem wants back."""
    division: Division = field(default=UNDIVIDED, kw_only=True)

    def error_norm(self, weights_k: Array) -> float:
        """√(Σ_k w_k |e_k|²) over all k points, whichever of them the mixer looks at."""
        return float(np.sqrt(self.division.over_points(weights_k @ self._squares_k)))

    @cached_property
    def _squares_k(self) -> Array:
        parts = np.ascontiguousarray(self.error_kx).view(float)
        return np.einsum("kx,kx->k", parts, parts)


AnyStep = TypeVar("AnyStep", bound=Step)
_Taken = TypeVar("_Taken", bound=Step, contravariant=True)


class Mixer(Protocol[_Taken]):
    def next_trial(self, trial: Array, step: _Taken) -> Array: ...


def iterate(evaluate: Callable[[Array], AnyStep], trial: Array, mixer: Mixer[AnyStep]) -> Iterator[AnyStep]:
    """Yields one step for each Fock build, without end: the caller holds the stopping rule."""
    while True:
        step = evaluate(trial)
        yield step
        trial = mixer.next_trial(trial, step)
