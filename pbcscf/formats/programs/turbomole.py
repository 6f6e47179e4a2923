"""The coord file of Turbomole and xtb. ASE's reader ignores its lattice and its units."""

import re

import numpy as np
from ase import Atoms
from ase.units import Bohr

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cell_of
from pbcscf.formats.programs.arithmetic import reals, whole
from pbcscf.formats.programs.common import labelled, rows_of
from pbcscf.system.constraints import set_fixed

Groups = dict[str, list[list[str]]]
"""The rows of each, from that of its name."""


def is_turbomole(text: str) -> bool:
    return re.search(r"^[ \t]*\$coord\b", text, re.IGNORECASE | re.MULTILINE) is not None


def _unit(head: list[str]) -> float:
    return 1.0 if any(word.startswith("angs") for word in head) else Bohr


def _cell(groups: Groups, dimension: int) -> Array:
    name, cell = "lattice" if "lattice" in groups else "cell", np.zeros((3, 3))
    head, *rows = groups.get(name, [[]])
    words = [word for row in rows for word in row]
    if name == "lattice":
        cell[:dimension, :dimension] = np.reshape(reals(words, dimension**2, "$lattice"), (dimension, dimension))
    elif dimension:
        values = reals(words, dimension * (dimension + 1) // 2, "$cell")
        whole_cell = {1: [*values, 1, 1, 90, 90, 90], 2: [*values[:2], 1, 90, 90, values[-1]], 3: values}[dimension]
        cell[:dimension] = cell_of(whole_cell)[:dimension]
    return _unit(head) * cell


def parse_turbomole(text: str) -> Atoms:
    groups = {rows[0][0]: rows for part in text.split("$")[1:] if (rows := rows_of(part, "#"))}
    dimension = whole(groups.get("periodic", [["0"]])[0][-1], "$periodic", 0, 3)
    (head, *rows), cell = groups.get("coord", [[]]), _cell(groups, dimension)
    if any(len(row) < 4 for row in rows):
        raise ValueError("a line of $coord lacks its element")
    places, is_periodic = np.reshape([reals(row, 3, "$coord") for row in rows], (-1, 3)), np.arange(3) < dimension
    frame = np.where(is_periodic[:, None] & ("frac" in head), cell, _unit(head) * np.eye(3))
    atoms = labelled([row[3] for row in rows], places @ frame, cell, is_periodic)
    set_fixed(atoms, [[row[4:5] == ["f"] or axis in "".join(row[4:5]) for axis in "xyz"] for row in rows])
    return atoms
