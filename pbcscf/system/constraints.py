"""ASE's constraints, as the Cartesian axes along which each atom is fixed."""

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from pbcscf._types import Array


def fixed_axes(atoms: Atoms) -> tuple[Array, bool]:
    """[atom, axis]: whether it is fixed; and whether there are constraints of another form."""
    is_fixed_ax, has_others = np.zeros((len(atoms), 3), dtype=bool), False
    is_along_the_axes = np.allclose(atoms.cell.array, np.diag(atoms.cell.array.diagonal()))
    for constraint in atoms.constraints:
        name, mask = type(constraint).__name__, np.array(getattr(constraint, "mask", True))
        if name in ("FixAtoms", "FixCartesian") or (name == "FixScaled" and (mask.all() or is_along_the_axes)):
            is_fixed_ax[constraint.index] |= mask
        else:
            has_others = True
    return is_fixed_ax, has_others


def set_fixed(atoms: Atoms, is_fixed_ax: ArrayLike) -> None:
    """Adds the constraints that fix each [atom, Cartesian axis] that is true."""
    from ase.constraints import FixAtoms, FixCartesian

    masks = np.asarray(is_fixed_ax, dtype=bool)
    for mask in np.unique(masks[masks.any(axis=1)], axis=0):
        indices = np.flatnonzero((masks == mask).all(axis=1))
        atoms.constraints = [*atoms.constraints, FixAtoms(indices) if mask.all() else FixCartesian(indices, mask)]
