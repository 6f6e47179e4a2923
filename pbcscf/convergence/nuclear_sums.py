"""The errors of the Born charges and of ∂α/∂u, from their sums in fixed potentials."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pbcscf._types import Array
from pbcscf.convergence.band_sums import BandSums, TensorSums, Values, corrected
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.recipe import LinearMap
from pbcscf.response.nuclear import NUCLEAR, nuclear_derivatives
from pbcscf.response.quadrature import Quadrature
from pbcscf.system.kpoints.irreducible import KPoints

_DOUBT_IN_THE_SHARES = 0.2
"""The share of a sum rule's excess that may have gone to the wrong atoms."""
_LEAST_NORM = np.sqrt(3)
"""For each atom, in atomic units. Errors are relative to this at least, as symmetry may make either tensor vanish."""


def _size(tensor: Array) -> float:
    return float(max(np.linalg.norm(tensor), _LEAST_NORM * np.sqrt(len(tensor))))


def relative_changes(before: Values, after: Values, solved: Values) -> dict[str, float]:
    return {name: float(np.linalg.norm(after[name] - before[name])) / _size(solved[name]) for name in solved}


@dataclass(frozen=True, eq=False)
class WithNuclei(BandSums):
    """The sums of the electronic tensors, and beside them those of the derivatives for the atoms."""

    ground: Solution
    electronic: TensorSums
    plain: TensorSums
    """The electronic sums without a scissor, which would itself have to move with the atoms."""
    solved: Values
    excess: Mapping[str, float]
    """By how much Z* and ∂α/∂u missed their sum rules, in atomic units."""

    @property
    def quadrature(self) -> Quadrature:
        return self.electronic.quadrature

    @property
    def kpoints(self) -> KPoints:
        return self.electronic.kpoints

    def corrected_by(self, corrections: Values) -> "WithNuclei":
        return replace(
            self, electronic=self.electronic.corrected_by(corrections), solved=corrected(self.solved, corrections)
        )

    def knowing(self, results: Values) -> "WithNuclei":
        return replace(self, electronic=self.electronic.knowing(results))

    def share_of_the_potentials(self, name: str) -> float:
        return self.electronic.share_of_the_potentials("beta" if name in NUCLEAR else name)

    def work_a_point(self) -> float:
        return self.electronic.work_a_point()

    def over(self, kpoints: KPoints, rotations: Array, completion: int | None = None) -> Values:
        is_solved = completion is None and kpoints.equals(self.kpoints)
        nuclear = (
            self.solved
            if is_solved
            else nuclear_derivatives(self.plain.ground, self.plain.potentials(), kpoints, completion)[0]
        )
        return {**self.electronic.over(kpoints, rotations, completion), **nuclear}

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        electronic = {name: tensor for name, tensor in before.items() if name not in NUCLEAR}
        return self.electronic.changes(electronic, after) | relative_changes(before, after, self.solved)

    def carried_to(self, probe: Solution) -> "WithNuclei":
        electronic = self.electronic.carried_to(probe)
        plain = electronic if self.plain is self.electronic else self.plain.carried_to(replace(probe, scissor=0))
        return WithNuclei(probe, electronic, plain, self.solved, self.excess)

    def changes_with(self, coarser_fit: LinearMap) -> dict[str, float]:
        return self.electronic.changes_with(coarser_fit)

    def sample(self) -> KPoints:
        return self.electronic.sample()

    def unseen_mesh_errors(self) -> dict[str, float]:
        """The atoms' shares in the excess of a sum rule are uncertain."""
        errors = self.electronic.unseen_mesh_errors()
        for name, tensor in self.solved.items():
            errors[name] = _DOUBT_IN_THE_SHARES * self.excess[name] / _size(tensor)
        return errors
