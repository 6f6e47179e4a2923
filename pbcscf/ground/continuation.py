"""The ground state of atoms that have moved a little, from that of their last geometry."""

from dataclasses import replace

import numpy as np

from pbcscf.ground.scf import ground_state, solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.system.system import System

_MOST_STRAIN = 0.15
_MOST_MOVE = 1.0
"""In bohr. Past this the free atoms are the better guess."""


def continued_state(system: System, last: Solution | None) -> Solution:
    """The k mesh and the basis are kept, and the FFT grid never shrinks, so that the energy is smooth along a path."""
    if last is None or not is_the_same_material(system, last.given) or system.settings.stability:
        return ground_state(system)
    old, new = last.given.given_structure, system.given_structure
    system = replace(system, mesh=last.given.mesh, rooms=last.given.rooms)
    if last.settings.no_symmetry > system.settings.no_symmetry:  # the orbitals have broken it
        system = system.with_options(no_symmetry=True)
    system = system.at_level(system.level) if system.level else system
    if last.whole is None:
        system = replace(system, least_grid=last.hamiltonian.grid_shape)
    moves = new.positions - old.positions
    moves -= np.rint(moves @ np.linalg.pinv(old.lattice[: old.dimension])) @ old.lattice[: old.dimension]
    if np.linalg.norm(moves - moves.mean(axis=0), axis=1).max() > _MOST_MOVE:
        return solve_scf(system)
    return solve_scf(system, last.start_for_moved_atoms())


def is_the_same_material(system: System, other: System) -> bool:
    new, old = system.given_structure, other.given_structure
    if (new.symbols, new.periodic_axes) != (old.symbols, old.periodic_axes) or (new.moments != old.moments).any():
        return False
    new_cell, old_cell = new.given_cell @ new.lattice, old.given_cell @ old.lattice
    return bool(np.abs((new_cell - old_cell) @ np.linalg.pinv(old_cell)).max(initial=0) < _MOST_STRAIN)
