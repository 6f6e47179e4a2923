"""What a Hamiltonian chose by thresholds. Nearby geometries choose the same, so that the energy has no jumps."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pbcscf.system.structure import Structure

MOST_MOVE, MOST_STRAIN = 0.15, 0.02
"""How far an anchor's choices hold: the move of an atom against the mean of all, in bohr, and the strain."""
_LEAST_SHARE_OF_OVERLAP = 0.5  # of the anchor's least overlap eigenvalue, whose inverse magnifies what is dropped


@dataclass(frozen=True, eq=False)
class Anchor:
    structure: Structure
    least_overlap: float
    choices: dict[str, Any] = field(default_factory=dict)
    """What each term kept, by name. A term that finds none of its own adds them."""

    def holds_for(self, structure: Structure, least_overlap: float) -> bool:
        """Further away, what was dropped here might no longer be small."""
        own = self.structure
        if structure.symbols != own.symbols or least_overlap < _LEAST_SHARE_OF_OVERLAP * self.least_overlap:
            return False
        old, new = (each.given_cell @ each.lattice for each in (own, structure))
        strain, periodic = np.linalg.pinv(old) @ (new - old), structure.lattice[: structure.dimension]
        moves = structure.positions - own.positions - own.positions @ strain
        moves -= moves[0]
        moves -= np.rint(moves @ np.linalg.pinv(periodic)) @ periodic
        furthest = np.linalg.norm(moves - moves.mean(axis=0), axis=1).max()
        return bool(furthest < MOST_MOVE and np.linalg.norm(strain, 2) < MOST_STRAIN)
