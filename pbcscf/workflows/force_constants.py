"""The force constants at Γ, as differences of the forces along the displacements that phonopy chooses.

They are often taken at a loose precision, where the force of the grid on a moved atom can shift a soft mode by 2 %. So
the grid stays with the atoms at rest, and the force on the moved atom is taken from the sum rule.
"""

import logging
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.checkpoint import TOLERANCES, Checkpointer, stored_displacements
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom
from pbcscf.properties.forces import atom_gradient
from pbcscf.properties.vibrations.box import box_of
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import agreed
from pbcscf.system.settings import COMPLETIONS
from pbcscf.workflows.displacements import Displacer, at_another_level

_log = logging.getLogger(__name__)
_DISPLACEMENT = 0.02
"""In bohr. A longer step adds anharmonicity, and a shorter one magnifies the noise of the forces."""
_SAME_ENERGY = 1e-6
"""In Ha. Another basis or functional moves the energy at rest by far more."""


def _phonopy_for(ground: Solution) -> Any:
    from phonopy import Phonopy  # slow to import
    from phonopy.structure.atoms import PhonopyAtoms

    box = box_of(ground.given)
    cell = PhonopyAtoms(cell=box.lattice, scaled_positions=box.fractional, numbers=box.kinds + 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a cell that is not primitive
        phonon = Phonopy(
            cell, np.eye(3, dtype=int), np.eye(3), symprec=box.tolerance, is_symmetry=not ground.settings.no_symmetry
        )
    phonon.generate_displacements(distance=_DISPLACEMENT)
    return phonon


class ForceConstants:
    """The force constants of one structure, at any completion. Each finished displacement goes into the checkpoint."""

    def __init__(self, ground: Solution) -> None:
        self._ground = ground
        self._tolerances = np.array([ground.settings[name] for name in TOLERANCES])
        rows = agreed(stored_displacements)(ground.settings.restart, ground.system)
        if rows is None:
            warn(
                "checkpoint", "Another job has written over %s. Give each its own checkpoint.", ground.settings.restart
            )
        self._rows = [] if rows is None else list(rows)

    def _stored(self, key: Array) -> Array | None:
        """A stored row at tolerances as tight as those asked. If it holds none, its energy at rest must show that."""
        for row in self._rows:
            tolerances = row[-len(TOLERANCES) :]
            slack = min(10 * self._tolerances[0], _SAME_ENERGY) if np.isnan(tolerances).any() else _SAME_ENERGY
            if np.allclose(row[:5], key, rtol=0, atol=slack) and not (tolerances > self._tolerances).any():
                return row
        return None

    def at_completion(self, completion: int) -> Array:
        """[3N, 3N]: Φ = ∂²E/∂u∂u′ in Ha/bohr², not yet made symmetric, for the cell as given."""
        rest = (
            self._ground if completion == self._ground.given.completion else at_another_level(self._ground, completion)
        )
        displacer, symbols = Displacer(rest), rest.given.structure.symbols
        phonon, at_rest_ax = _phonopy_for(rest), by_given_atom(rest, atom_gradient(rest))
        moves, forces = np.array(phonon.displacements, dtype=float), []
        _log.info("\nForce constants (completion: %s; displacements: %d)", COMPLETIONS[completion], len(moves))
        for number, move in enumerate(moves, 1):
            # The energy at rest shows whether a stored row is of this method and this basis.
            atom, key, source = int(move[0]), np.append(rest.free_energy, move), "from the checkpoint"
            if (row := self._stored(key)) is None:
                moved = displacer.state(atom, move[1:])
                row = np.concatenate([key, (at_rest_ax - atom_gradient(moved)).ravel(), self._tolerances])
                source = f"in {moved.cycles} cycles"
                del moved  # there may be no room for another beside it
                self._keep(row)
            forces.append(row[5 : -len(TOLERANCES)].reshape(-1, 3).copy())
            forces[-1][atom] -= forces[-1].sum(axis=0)
            _log.info("  %d of %d: %s%d, %s", number, len(moves), symbols[atom], atom + 1, source)
        phonon.forces = np.array(forces)
        phonon.produce_force_constants()
        return np.array(phonon.force_constants).swapaxes(1, 2).reshape(3 * len(symbols), -1)

    def _keep(self, row: Array) -> None:
        self._rows.append(row)
        if (ground := self._ground).settings.checkpoint is not None:
            snapshot = replace(ground.snapshot(ground.response_focks), displacements=np.array(self._rows))
            Checkpointer(ground.system).offer(snapshot)
