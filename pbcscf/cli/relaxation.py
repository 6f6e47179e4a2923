"""The steps of pbcscf relax, and the check of its last forces on a finer k mesh."""

import logging
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS

from pbcscf.calculator import refine_mesh
from pbcscf.errors import DoesNotFitError
from pbcscf.formats.structures.writing import write_structure
from pbcscf.results.ground_state import solution_of
from pbcscf.runtime.log import quiet_scf
from pbcscf.runtime.warnings import warn

_log = logging.getLogger(__name__)
_MESH_ERROR, _HELD_BY_SYMMETRY = 0.03, 1e-7
"""In eV/Å. A finer mesh that adds less than the first to the largest force is the last. Forces that never passed the
second vanish by symmetry, so no mesh would change them."""
_MOST_REFINEMENTS = 3  # bounds the cost, as each is a new descent on a denser mesh


@dataclass(eq=False)
class Relaxation:
    atoms: Atoms
    """With their calculator."""
    with_cell: bool
    fmax: float
    most_steps: int
    output: str
    steps: int = 0
    energies: list[float] = field(default_factory=list)
    forces: list[float] = field(default_factory=list)
    """The largest force of each step, in eV/Å."""

    def run(self) -> bool:
        """Whether the structure is relaxed in the end."""
        _log.info("\n%6s %20s %22s %11s", "step", "free energy / eV", "largest force / (eV/Å)", "SCF cycles")
        with quiet_scf():  # the tables of each SCF would bury the steps
            self._descend()
            system = solution_of(self.atoms.calc.ground).given
            if system.is_solid and "mesh" in system.settings.left_open and max(self.forces) > _HELD_BY_SYMMETRY:
                self._refine()
        return self.forces[-1] < self.fmax

    def _descend(self) -> float:
        """Runs BFGS down to fmax, and gives the largest force that it began with."""
        target: Any = FrechetCellFilter(self.atoms) if self.with_cell else self.atoms
        first, optimiser = len(self.forces), BFGS(target, logfile=None)
        for _ in optimiser.irun(self.fmax, self.most_steps - self.steps):
            self.steps += len(self.forces) > first
            self.energies.append(self.atoms.get_potential_energy(force_consistent=True))
            self.forces.append(float(np.linalg.norm(target.get_forces(), axis=1).max()))
            cycles = self.atoms.calc.ground.cycles
            _log.info("%6d %20.6f %22.5f %11d", self.steps, self.energies[-1], self.forces[-1], cycles)
            write_structure(self.output, self.atoms)
        return self.forces[first]

    def _refine(self) -> None:
        for _ in range(_MOST_REFINEMENTS):
            if self.forces[-1] >= self.fmax:
                return
            try:
                _log.info("       On the finer k mesh %s:", refine_mesh(self.atoms.calc))
            except DoesNotFitError as reason:
                warn("memory-limit", "The forces could not be checked on a finer k mesh. %s", reason)
                return
            if (force := self._descend()) < self.fmax + _MESH_ERROR:
                return
        warn(
            "mesh-error",
            "The last refinement of the k mesh still gave a force of %.2f eV/Å. Give a denser kmesh.",
            force,
        )
