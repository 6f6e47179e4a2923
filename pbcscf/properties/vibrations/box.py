"""Any structure as a crystal with the same symmetry, which is what phonopy and spglib can work on."""

from itertools import permutations, product
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.point_group import molecular_point_group
from pbcscf.system.symmetry.space_group import atom_kinds
from pbcscf.system.system import System

_WHOLE = 0.02  # the slack of cosines and of integer matrix elements, as the symmetry of a molecule is inexact
_OPENINGS = np.radians([90, 120])  # between a and b, for a rectangular or a hexagonal box


class Box(NamedTuple):
    """In bohr, and in the frame of the input."""

    lattice: Array
    fractional: Array
    kinds: Array
    tolerance: float


def _axes_of(rotations: Array) -> list[Array]:
    """The axes of the rotations and the normals of the mirrors, each once."""
    found: list[Array] = []
    for proper in rotations * np.linalg.det(rotations)[:, None, None]:
        axis = np.linalg.svd(proper - np.eye(3))[2][-1]
        if proper.trace() < 3 - _WHOLE and all(abs(axis @ other) < 1 - _WHOLE for other in found):
            found.append(axis)
    return found


def _molecular_lattice(structure: Structure) -> Array:
    """The box that keeps most of the point group. It is thinnest across a flat molecule, which makes that axis x."""
    rotations, points = molecular_point_group(structure), structure.positions - structure.positions.mean(axis=0)
    axes, lattices = _axes_of(rotations), [np.eye(3)]
    couples = [(z, x) for z, x in permutations(axes, 2) if abs(z @ x) < _WHOLE]
    for (z, x), opening in product(couples + [(z, np.linalg.svd(z[None])[2][-1]) for z in axes], _OPENINGS):
        lattices.append(np.array([x, np.cos(opening) * x + np.sin(opening) * np.cross(z, x), z]))

    def kept(lattice: Array) -> Array:
        turns = lattice @ rotations.transpose(0, 2, 1) @ np.linalg.inv(lattice)
        return np.rint(turns[np.abs(turns - np.rint(turns)).max(axis=(1, 2)) < _WHOLE])

    lattice = max(lattices, key=lambda lattice: len(kept(lattice)))
    related = np.abs(kept(lattice)).any(axis=0)
    extents = (related * np.abs(points @ lattice.T).max(axis=0)).max(axis=1)
    return lattice * (extents + 4 * np.abs(points).max() + 10)[:, None]


def box_of(system: System) -> Box:
    structure = system.structure
    if structure.dimension:
        size = np.ptp(structure.positions, axis=0).sum() + np.abs(structure.lattice[: structure.dimension]).sum()
        lattice = structure.lattice * np.where(np.arange(3) < structure.dimension, 1, np.pi * size)[:, None]
    else:
        lattice = _molecular_lattice(structure)
    lattice = lattice * np.sign(np.linalg.det(lattice))
    tolerance = system.settings.symmetry_tolerance / ANGSTROM_PER_BOHR
    return Box(lattice, structure.positions @ np.linalg.inv(lattice), atom_kinds(structure), tolerance)
