"""A solver's history, divided among the MPI ranks."""

import numpy as np

from pbcscf._types import Array
from pbcscf.runtime.work import Held, of_all_ranks, team
from pbcscf.solvers.diis import Division


class AmongRanks(Division):
    def own(self, values: Array) -> Array:
        rank, count = team()
        return values if count == 1 else np.array_split(values, count, axis=-1)[rank].copy()

    def summed(self, values: Array) -> Array:
        return Held.completed(values, "DIIS")

    def joined(self, part: Array) -> Array:
        return part if team()[1] == 1 else np.concatenate(of_all_ranks(part, "DIIS"), axis=-1)
