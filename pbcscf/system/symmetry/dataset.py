"""spglib's name and standard setting of a group, which it gives only for a set of atoms."""

import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import spglib

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import Symmetry, atom_kinds

_GENERAL_POSITION = np.array([0.871, 0.317, 1.393])
"""From the first atom, in bohr. It is arbitrary, so as to lie on no symmetry element."""
_EXACT = 1e-4
"""In bohr. The structure has been made exact, and the images of the point must stay apart."""


def dataset_of(
    structure: Structure, symmetry: Symmetry, lattice: Array, tolerance: float, isotopes_a: Array | None = None
) -> tuple[Any, Any]:
    """spglib's dataset, and the conventional cell's operations. `lattice` is the structure's, or a box around it.

    Where spin flips add rotations, the atoms lose the signs of their moments. That would give too large a group, so
    the images of a general point are added, which only `symmetry` maps onto themselves.
    """
    adds_rotations = len(symmetry.point_group) > len(symmetry.keeping_the_spins.point_group)
    positions, kinds = structure.positions, atom_kinds(structure, with_signs=not adds_rotations)
    if isotopes_a is not None:
        kinds = np.unique(np.column_stack([kinds, isotopes_a]), axis=0, return_inverse=True)[1].ravel()
    if adds_rotations:
        marks = symmetry.rotations @ (positions[0] + _GENERAL_POSITION) + symmetry.translations
        positions, kinds = np.vstack([positions, marks]), np.append(kinds, np.full(len(marks), kinds.max() + 1))
    atoms: Any = (lattice, positions @ np.linalg.inv(lattice), kinds)
    # spglib returns None or raises, as other packages have set it.
    with warnings.catch_warnings(), suppress(Exception):
        warnings.simplefilter("ignore")
        found: Any = spglib.get_symmetry_dataset(atoms, _EXACT if adds_rotations else tolerance)
        return found, spglib.get_symmetry_from_database(found.hall_number)
    raise InputError("The space group of this structure cannot be named. Give another symmetry_tolerance.")
