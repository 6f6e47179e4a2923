"""The cell of a CIF, with a along x and b in the xy plane as in ASE."""

import re
import warnings
from collections.abc import Sequence

import numpy as np
from ase.cell import Cell

from pbcscf._types import Array
from pbcscf.formats.cif.operators import Operators, rotated_metrics
from pbcscf.formats.cif.sites import cif_number, decimals
from pbcscf.formats.cif.syntax import CifBlock, first_value
from pbcscf.formats.text_files import parse_number

_LENGTH_TAGS = [f"_cell_length_{axis}" for axis in "abc"]
_ANGLE_TAGS = [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]
CELL_TAGS = _LENGTH_TAGS + _ANGLE_TAGS
_HARMLESS_CHANGE = 1e-4
"""In Å: a tenth of the tolerance with which symmetry is found."""


def has_cell(block: CifBlock) -> bool:
    """A cube of 1 Å is how mmCIF marks a molecule."""
    is_dummy = all(parse_number(first_value(block, tag)) == 1 for tag in _LENGTH_TAGS)
    return bool(first_value(block, *_LENGTH_TAGS, *_ANGLE_TAGS)) and not is_dummy


def cartesian_cell(block: CifBlock) -> Array:
    """In the frame of the file's Cartesian coordinates, if it gives a matrix for that. Raises ValueError."""
    cell = read_cell(block)
    for kind in ("cartn", "fract"):
        pattern = re.compile(rf"_atom_sites_{kind}_tran\w*_(?:matrix|mat)\D*([123])\D*([123])\D*")
        entries = {
            (found[1], found[2]): tag for tag in block if (found := pattern.fullmatch(tag)) and first_value(block, tag)
        }
        if len(entries) == 9:
            matrix = np.reshape(
                [cif_number(first_value(block, tag), tag) for _, tag in sorted(entries.items())], (3, 3)
            )
            given = (matrix if kind == "cartn" else np.linalg.pinv(matrix)).T
            if np.abs(given @ given.T - cell @ cell.T).max() > 0.01 * np.abs(cell @ cell.T).max():
                raise ValueError("the matrix of its Cartesian frame does not fit the lengths and angles of its cell")
            left, _, right = np.linalg.svd(cell.T @ given)  # the rotation alone, as the matrix is rounded
            return np.asarray(cell @ left @ right)
    return cell


def read_cell(block: CifBlock) -> Array:
    """Raises ValueError."""
    return cell_of(list(map(cif_number, _words(block), CELL_TAGS)))


def cell_of(parameters: Sequence[float]) -> Array:
    """From lengths and angles, with a along x and b in the xy plane. Raises ValueError."""
    cosines = np.cos(np.radians(parameters[3:]))
    volume_factor = 1 - cosines @ cosines + 2 * cosines.prod()
    if min(parameters) < 1e-6 or max(parameters[3:]) >= 180 or volume_factor < 1e-12:
        raise ValueError("its cell lengths and angles enclose no volume")
    return Cell.fromcellpar(parameters).array


def symmetric_cell(block: CifBlock, cell: Array, operators: Operators) -> Array:
    """The cell with the equal lengths and fixed angles of its group, if its decimals allow that."""
    parameters = Cell(cell).cellpar()
    rotations = operators[:, :, :3]
    for axis, tag in enumerate(_ANGLE_TAGS):
        # The group leaves an angle free if a change of it survives the average over the rotations.
        shear = np.outer(*np.delete(np.eye(3), axis, axis=0))
        if not first_value(block, tag) and (rotations.transpose(0, 2, 1) @ (shear + shear.T) @ rotations).sum(0).any():
            warnings.warn(f"{tag} is not given, and 90° is assumed.", stacklevel=2)
    ideal = np.linalg.cholesky(rotated_metrics(operators, cell).mean(axis=0))
    if np.abs(ideal - cell).max() < _HARMLESS_CHANGE:
        return cell
    ideal_parameters = Cell(ideal).cellpar()
    listing = " ".join(f"{value:.7g}" for value in ideal_parameters)
    steps = [10.0 ** -max(decimals(word), 2) for word in _words(block)]
    if (np.abs(ideal_parameters - parameters) < steps).all():
        warnings.warn(f"the cell is set to {listing}, which has the symmetry of its group.", stacklevel=2)
        return ideal
    warnings.warn(f"the cell is kept, but has less symmetry than its group, which asks for {listing}.", stacklevel=2)
    return cell


def _words(block: CifBlock) -> list[str]:
    for tag in CELL_TAGS:
        if len(block.get(tag, [])) > 1:
            raise ValueError(f"{tag} has {len(block[tag])} values, but needs 1")
    if missing := [tag for tag in _LENGTH_TAGS if not first_value(block, tag)]:
        raise ValueError(f"it gives no {missing[0]}")
    # CIF's default for an angle.
    return [first_value(block, tag) or "90" for tag in _LENGTH_TAGS + _ANGLE_TAGS]
