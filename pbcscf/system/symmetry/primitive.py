"""The primitive cell of a crystal, slab or chain, in the Cartesian frame of the input."""

import warnings
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.runtime.warnings import warn
from pbcscf.system.constraints import fixed_axes, set_fixed
from pbcscf.system.structure_checks import MIN_DISTANCE, check_atoms
from pbcscf.system.symmetry.sublattice import integer_basis

SYMMETRY_TOLERANCE = 1e-3
"""In Å: the default of `symmetry_tolerance`, wide enough for fractional coordinates with four decimals."""
_MOMENT_TOLERANCE = 1e-4  # moments, masses and charges this close differ only by rounding


def primitive_atoms(atoms: Atoms) -> Atoms:
    """The smallest cell that repeats to give the atoms; the input itself if that is the smallest, or a molecule.

    Atoms with different initial moments, masses, charges or constraints are distinct. Nothing is rotated, idealised
    or averaged: the result holds a subset of the atoms, moved only by its own lattice vectors.
    """
    # The result drops the table of occupancies, so a later check would come too late.
    check_atoms(atoms)
    if not atoms.pbc.any() or len(atoms) < 2:
        return atoms
    periodic = atoms.cell.array[atoms.pbc]
    is_fixed_ax, has_other_constraints = fixed_axes(atoms)
    types = _atom_types(atoms, is_fixed_ax)
    lattice = _primitive_lattice(periodic, atoms.positions, types)
    if lattice is None:
        return atoms
    dual = np.linalg.pinv(lattice)
    kept = _representatives(atoms.positions, types, lattice)
    if len(kept) * round(abs(np.linalg.det(periodic @ dual))) != len(atoms):
        raise _search_failed()
    if has_other_constraints:
        warn(
            "input-ignored", "The primitive cell keeps only the constraints that fix atoms wholly, or along x, y or z."
        )
    # The tables of a file's sites refer to the old cell.
    primitive = Atoms(atoms.numbers[kept], cell=atoms.cell.array, pbc=atoms.pbc)
    for name, values in atoms.arrays.items():
        primitive.set_array(name, values[kept])
    primitive.cell[atoms.pbc] = lattice
    set_fixed(primitive, is_fixed_ax[kept])
    primitive.positions -= np.floor(primitive.positions @ dual + 1e-7) @ lattice
    return primitive


def _search_failed() -> InputError:
    return InputError("No primitive cell could be found. Use the cell as given.")


def _atom_types(atoms: Atoms, is_fixed_ax: Array) -> Array:
    moments = atoms.get_initial_magnetic_moments().reshape(len(atoms), -1)
    features = np.column_stack([atoms.numbers, moments, atoms.get_masses(), atoms.get_initial_charges(), is_fixed_ax])
    types = np.full(len(atoms), -1)
    for index, feature in enumerate(features):
        if types[index] < 0:
            types[(types < 0) & (np.abs(features - feature).max(axis=1) < _MOMENT_TOLERANCE)] = index
    return types


def _primitive_lattice(periodic: Array, positions: Array, types: Array) -> Array | None:
    """The short primitive vectors, with the handedness of the input; None if the cell is primitive already."""
    import spglib

    count = len(periodic)
    # spglib needs three vectors. Normals over twice as long as the structure is thick admit no new translation.
    normals = np.linalg.svd(periodic)[2][count:]
    normals *= 2 * np.ptp(positions @ normals.T, axis=0)[:, None] + 10
    cell = np.vstack([periodic, normals])
    problem: Any = (cell, positions @ np.linalg.inv(cell), types)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            found = spglib.standardize_cell(problem, to_primitive=True, no_idealize=True, symprec=SYMMETRY_TOLERANCE)
    except Exception as error:  # Whether spglib raises or returns None depends on its version and settings.
        raise _search_failed() from error
    if found is None:
        raise _search_failed()
    repeats = len(positions) // len(found[2])
    if repeats == 1:
        return None
    # The new vectors are exact fractions of the old ones. Their parts along the normals are dropped.
    steps = np.rint(repeats * np.array(found[0]) @ np.linalg.inv(cell)).astype(int)[:, :count]
    lattice = (steps if count == 3 else integer_basis(steps)) / repeats @ periodic
    if count == 2:
        lattice = np.array(minkowski_reduce(np.vstack([lattice, normals]), (True, True, False))[0])[:2]
    if np.linalg.det(lattice @ np.linalg.pinv(periodic)) < 0:
        lattice[-1] *= -1
    return lattice


def _representatives(positions: Array, types: Array, lattice: Array) -> list[int]:
    """The first of each set of atoms that the lattice maps onto one another."""
    dual = np.linalg.pinv(lattice)
    kept = []
    is_covered = np.zeros(len(positions), dtype=bool)
    for index, position in enumerate(positions):
        if not is_covered[index]:
            kept.append(index)
            offsets = positions - position
            distances = np.linalg.norm(offsets - np.rint(offsets @ dual) @ lattice, axis=1)
            # Errors within the tolerance add up over a long supercell, while distinct atoms are much further apart.
            is_covered |= (types == types[index]) & (distances < MIN_DISTANCE / 4)
    return kept
