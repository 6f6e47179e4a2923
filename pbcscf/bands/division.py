"""The k points of an SCF or a response, divided among the MPI ranks.

If there is a batch for every rank, each holds only its own. If not, each holds all, and a part of a solver's history.
"""

from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.orthonormal import k_batches
from pbcscf.runtime.work import ON_EVERY_RANK, Held, Spread, of_all_ranks, team
from pbcscf.solvers.division import Division
from pbcscf.system.kpoints.irreducible import KPoints


class AmongRanks(Division):
    def __init__(self, kpoints: KPoints, basis_size: int, may_divide: bool = True) -> None:
        batches = k_batches(len(kpoints), basis_size, kpoints.real_count)
        self.spread = Spread.of(len(batches)) if may_divide else ON_EVERY_RANK
        self.kpoints, self.batches = kpoints, self.spread.held(batches)
        self.points = np.r_[*self.batches]
        """The indices of the k points that this rank holds, in the order of its arrays."""
        self.weights_k = kpoints.weights[self.points]

    def over_points(self, values: Any) -> Any:
        return self.spread.total(values, "sum over the k points")

    def largest(self, value: float) -> float:
        return float(max(self.spread.everything([value], "largest")))

    def own(self, values: Array) -> Array:
        return values if self.spread.is_divided else _part(values)

    def joined(self, part: Array) -> Array:
        return part if self.spread.is_divided else _whole(part)

    def over_parts(self, values: Array) -> Array:
        return Held.completed(values, "DIIS")

    def lattice_part(self, matrix_x: Array) -> Array:
        """What this rank holds of a lattice matrix that stands in for the blocks at the k points."""
        return _part(matrix_x) if self.spread.is_divided else matrix_x

    def lattice_matrix(self, part: Array) -> Array:
        return _whole(part) if self.spread.is_divided else part


def _part(values: Array) -> Array:
    rank, count = team()
    return values if count == 1 else np.array_split(values, count, axis=-1)[rank].copy()


def _whole(part: Array) -> Array:
    return part if team()[1] == 1 else np.concatenate(of_all_ranks(part, "DIIS"), axis=-1)
