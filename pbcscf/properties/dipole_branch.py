"""One branch of a cell's dipole, which is only defined modulo a lattice vector, from geometry to geometry."""

from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.moments import mulliken_populations
from pbcscf.ground.path.continuation import is_the_same_material
from pbcscf.ground.solution import Solution
from pbcscf.properties.polarization import cell_dipole
from pbcscf.runtime.warnings import warn
from pbcscf.system.system import System

_MOST_SAFE_CHANGE = 0.25
"""The change of the dipole, in quanta of polarization, that gets a warning. At 1/2 two branches are equally near."""


@dataclass(frozen=True, eq=False)
class DipoleBranch:
    system: System
    dipole: Array


def _cell(system: System) -> Array:
    return system.structure.given_cell @ system.structure.lattice


def followed_dipole(ground: Solution, last: DipoleBranch | None) -> DipoleBranch:
    """The dipole in e·bohr, on the branch that continues the last one; for other atoms, that nearest to zero."""
    system, dipole = ground.given, cell_dipole(ground)
    structure = system.structure
    if last is None or not structure.dimension or not is_the_same_material(system, last.system):
        return DipoleBranch(system, dipole)
    lattice = structure.lattice[: structure.dimension]
    to_quanta = np.linalg.pinv(lattice)
    # A strain carries the dipole and the atoms along, and the shortest vectors may be others after it.
    carried = np.linalg.pinv(_cell(last.system)) @ _cell(system) @ to_quanta
    moves = structure.positions @ to_quanta - last.system.structure.positions @ carried
    moves -= moves[0]  # a neutral cell may move as a whole
    # In a large cell, small moves of many ions add up to whole quanta.
    charges_a = system.charges_a - mulliken_populations(ground).sum(axis=(0, 2))
    by_the_ions = charges_a @ (moves - np.rint(moves))
    missing = last.dipole @ carried + by_the_ions - dipole @ to_quanta
    if np.abs([by_the_ions, missing - np.rint(missing)]).max() > _MOST_SAFE_CHANGE:
        warn(
            "dipole-branch",
            "The dipole has changed by over a quarter of its quantum since it was last asked for, so its branch is "
            "in doubt. Ask for it at geometries in between.",
        )
    return DipoleBranch(system, dipole + np.rint(missing) @ lattice)
