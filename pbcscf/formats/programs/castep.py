"""CASTEP's .cell file. ASE's reader looks for the program itself, and drops masses."""

import re
import warnings

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cell_of
from pbcscf.formats.programs.arithmetic import real, reals, whole
from pbcscf.formats.programs.common import labelled, length_unit, rows_of
from pbcscf.formats.properties import collinear, set_masses, set_moments
from pbcscf.system.constraints import set_fixed

Rows = list[list[str]]


def is_castep(text: str) -> bool:
    return re.search(r"%block[ \t]+positions_(frac|abs)\b", text, re.IGNORECASE) is not None


def _blocks(rows: Rows) -> dict[str, Rows]:
    """What lies outside any has no name."""
    blocks: dict[str, Rows] = {"": []}
    name = ""
    for row in rows:
        if row[0] in ("%block", "%endblock"):
            name = row[-1] if row[0] == "%block" else ""
        else:
            blocks.setdefault(name, []).append(row)
    return blocks


def _with_unit(rows: Rows, what: str) -> tuple[Rows, float]:
    return (rows[1:], length_unit(rows[0][0], what)) if rows and len(rows[0]) == 1 else (rows, 1.0)


def _cell(blocks: dict[str, Rows]) -> Array:
    name = "lattice_cart" if "lattice_cart" in blocks else "lattice_abc"
    rows, unit = _with_unit(blocks.get(name, []), name.upper())
    values = np.array(reals([word for row in rows for word in row], 9 if name == "lattice_cart" else 6, name.upper()))
    return unit * (values.reshape(3, 3) if name == "lattice_cart" else cell_of(values.tolist()))


def _moment(row: list[str]) -> list[float]:
    words = " ".join(row[4:]).replace("=", " ").replace(":", " ").split()
    if "mixture" in words:
        raise ValueError("it has a MIXTURE, a site that elements share; build an ordered cell")
    start = next((place + 1 for place, word in enumerate(words) if word in ("spin", "magmom")), None)
    values = [] if start is None else words[start : start + 3]
    is_vector = len(values) == 3 and not any(word[0].isalpha() for word in values)
    return reals(values, 3, "SPIN") if is_vector else [0, 0, reals(values, 1, "SPIN")[0] if start else 0]


def _fixed(blocks: dict[str, Rows], labels: list[str]) -> Array:
    """Each constraint is a sum over atoms, and those of one atom along one axis are kept."""
    flags = {words[0]: words[-1] for row in blocks[""] if (words := re.split("[ =:]+", " ".join(row)))}
    is_fixed_ax = np.full((len(labels), 3), flags.get("fix_all_ions", "f").startswith("t"))
    rows, is_lost = blocks.get("ionic_constraints", []), "nonlinear_constraints" in blocks
    for row in rows:
        direction = np.array(reals(row[3:], 3, "IONIC_CONSTRAINTS")) != 0
        alike = np.flatnonzero(np.array(labels) == row[1])
        atom = alike[whole(row[2], "an atom of IONIC_CONSTRAINTS", 1, len(alike)) - 1]
        is_simple = direction.sum() == 1 and sum(other[0] == row[0] for other in rows) == 1
        is_fixed_ax[atom] |= direction & is_simple
        is_lost |= not is_simple
    if is_lost:
        warnings.warn("of its constraints, only those that fix one atom along x, y or z are read.", stacklevel=2)
    return is_fixed_ax


def parse_castep(text: str) -> Atoms:
    blocks = _blocks(rows_of(text, "#!;"))
    cell, is_fractional = _cell(blocks), "positions_frac" in blocks
    rows, unit = _with_unit(blocks.get("positions_frac" if is_fractional else "positions_abs", []), "the positions")
    places, labels = np.reshape([reals(row[1:], 3, "the positions") for row in rows], (-1, 3)), [row[0] for row in rows]
    atoms = labelled(labels, places @ cell if is_fractional else unit * places, cell)
    listed = blocks.get("species_mass", [])
    if listed and len(listed[0]) == 1 and listed[0] != ["amu"]:
        raise ValueError("SPECIES_MASS is supported only in amu")
    masses = {row[0]: real(row[1], "SPECIES_MASS") for row in listed if len(row) > 1}
    set_masses(atoms, [masses.get(label) for label in labels])
    set_moments(atoms, collinear([_moment(row) for row in rows]))
    set_fixed(atoms, _fixed(blocks, labels))
    return atoms
