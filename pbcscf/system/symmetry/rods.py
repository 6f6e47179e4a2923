"""The axis of a chain or a tube, which may be of any order. spglib knows only the orders that a lattice can have."""

import numpy as np

from pbcscf._types import Array
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.nearest import nearest_points
from pbcscf.system.symmetry.space_group import TOLERANCE, atom_kinds

_MOST_TRIED = 400  # bounds the search on a wide tube: each trial maps all atoms


def order_of_the_axis(structure: Structure) -> int:
    """The number of angles by which a rotation or a screw about the chain keeps it; 1 for atoms in a line."""
    along, kinds = structure.fractional[:, 0], atom_kinds(structure)
    points = (structure.positions - structure.positions.mean(axis=0)) @ structure.lattice[1:].T
    points = points @ np.linalg.inv(np.linalg.cholesky(structure.lattice[1:] @ structure.lattice[1:].T)).T @ [1, 1j]
    radii, period = np.abs(points), np.linalg.norm(structure.lattice[0])
    if radii[first := radii.argmax()] < TOLERANCE:
        return 1

    def rolled_up(across: Array, fractions: Array) -> Array:
        ring = period / (2 * np.pi) * np.exp(2j * np.pi * fractions)
        return np.column_stack([across, ring]).view(float)

    atoms, angles = rolled_up(points, along), set()
    for other in np.flatnonzero((kinds == kinds[first]) & (radii > radii[first] - TOLERANCE))[:_MOST_TRIED]:
        turn = np.exp(1j * np.angle(points[other] / points[first]))
        distances, images = nearest_points(atoms, rolled_up(points * turn, along + along[other] - along[first]))
        if distances.max() < 5 * TOLERANCE and (kinds[images] == kinds).all():
            angles.add(round(float(np.angle(turn * np.exp(0.123j))), 2))  # clear of the cut at π
    return len(angles)
