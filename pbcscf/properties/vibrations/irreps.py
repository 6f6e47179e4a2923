"""The displacements that belong to each irreducible representation, with phonopy's character tables and names.

Modes are sought within these spaces. So a label never depends on whether two frequencies happen to lie close.
"""

from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.properties.vibrations.box import box_of
from pbcscf.system.symmetry.dataset import dataset_of
from pbcscf.system.system import System

FOLDED = "folded"
"""The label of a mode of a larger cell that is not at Γ of the primitive one."""
_BETWEEN_THE_AXES = np.array([[2, -1, 0], [1, 1, 0], [0, 0, 1]])
"""Its columns are hexagonal axes that are turned by 30°."""


def _characters(point_group: str, rotations: Array) -> dict[str, Array]:
    """The characters of each irreducible representation by label, for these rotations of the conventional cell."""
    from phonopy.phonon.character_table import character_table  # slow to import

    # The tables have class 32 only with its twofold axes along a.
    turned = np.rint(np.linalg.inv(_BETWEEN_THE_AXES) @ rotations @ _BETWEEN_THE_AXES).astype(int)
    for matrices, setting in product((rotations, turned), character_table[point_group]):
        members = (np.reshape(setting["mapping_table"][name], (-1, 9)) for name in setting["rotation_list"])
        classes = {tuple(row): column for column, rows in enumerate(members) for row in rows.tolist()}
        columns = [classes.get(tuple(rotation.ravel().tolist()), -1) for rotation in matrices]
        if min(columns) >= 0:
            return {label: np.ravel(row)[columns] for label, row in setting["character_table"].items()}
    raise AssertionError(f"phonopy has no table for this setting of {point_group}")


def irrep_projectors(system: System) -> tuple[str, dict[str, Array]]:
    """The point group, and a projector [3N, 3N] for each label. In a primitive cell they add up to 1."""
    # Isotopes lower the symmetry of the modes, though not that of the forces.
    box, masses_a = box_of(system), system.atoms.get_masses()
    found, operations = dataset_of(system.structure, system.full_charge_symmetry, box.lattice, box.tolerance, masses_a)
    cell = np.linalg.inv(found.transformation_matrix).T @ box.lattice
    points = box.fractional @ found.transformation_matrix.T + found.origin_shift
    rotations, owners = np.unique(operations["rotations"], axis=0, return_inverse=True)
    # An atom goes to all those that a translation of the primitive cell relates to its image, in equal shares.
    images = np.zeros((len(rotations), len(points), len(points)))
    for owner, rotation, shift in zip(owners.ravel(), operations["rotations"], operations["translations"], strict=True):
        steps = points[:, None] - (points @ rotation.T + shift)
        images[owner] += np.linalg.norm((steps - np.rint(steps)) @ cell, axis=-1) < 0.1 + 4 * box.tolerance
    images /= images.sum(axis=1, keepdims=True)
    turns, projectors = cell.T @ rotations @ np.linalg.inv(cell.T), {}
    point_group = found.pointgroup.strip()
    for label, characters in _characters(point_group, rotations).items():
        # The tables join two conjugate representations into one, whose characters have twice the norm.
        weights = characters * characters.max() / (characters @ characters)
        projectors[label] = np.einsum("g,gab,gxy->axby", weights, images, turns, optimize=True).reshape(
            3 * len(points), -1
        )
    return point_group, projectors
