"""CP2K's input and restart files."""

import re
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cell_of
from pbcscf.formats.programs.arithmetic import real, reals, whole
from pbcscf.formats.programs.common import labelled, length_unit, rows_of
from pbcscf.formats.properties import set_masses, set_moments
from pbcscf.formats.text_files import read_text
from pbcscf.system.constraints import set_fixed
from pbcscf.system.structure_checks import MAX_ATOMS

_VARIABLE = re.compile(r"\$\{(\w+)(?:-([^}]*))?\}|\$(\w+)")
_LONGEST_LINE = 2000  # bounds the growth of variables that are set from one another


def is_cp2k(text: str) -> bool:
    return re.search(r"^[ \t]*&subsys\b", text, re.IGNORECASE | re.MULTILINE) is not None


@dataclass
class _Section:
    head: list[str]
    rows: list[list[str]] = field(default_factory=list)
    sections: list["_Section"] = field(default_factory=list)

    def all(self, name: str) -> list["_Section"]:
        return [section for section in self.sections if section.head[0] == name]

    def first(self, name: str) -> "_Section":
        return next(iter(self.all(name)), _Section([name]))

    def words(self, *names: str) -> list[str] | None:
        return next((row[1:] for row in self.rows if row[0] in names), None)

    def word(self, name: str, default: str = "") -> str:
        return (self.words(name) or [default])[0]

    def is_on(self, name: str) -> bool:
        return self.words(name) is not None and self.word(name, "t").strip(".") in ("t", "true", "yes", "on", "1")


def _preprocessed(text: str) -> list[str]:
    """With @SET and @IF carried out."""
    values: dict[str, str] = {}
    lines, is_skipped = [], False
    for given in re.sub(r"\\[ \t]*\n", " ", re.sub("[#!].*", "", text)).split("\n"):
        line = _VARIABLE.sub(lambda m: values.get((m[1] or m[3]).lower(), m[2] or m[0]), given[:_LONGEST_LINE])
        command, *rest = line[:_LONGEST_LINE].split(None, 2) or [""]
        if command.lower() in ("@if", "@endif"):
            left, operator, right = re.split("(==|/=|$)", "".join("".join(rest).lower().split()), maxsplit=1)
            is_true = (left == right) == (operator == "==") if operator else left not in ("", "0")
            is_skipped = command.lower() == "@if" and not is_true
        elif command.lower() == "@set" and len(rest) == 2 and not is_skipped:
            values[rest[0].lower()] = rest[1].strip()
        elif not is_skipped:
            lines.append(line)
    return lines


def _tree(lines: list[str]) -> _Section:
    path = [_Section(["file"])]
    for row in rows_of("\n".join(lines)):
        if row[0] == "&end":
            path = path[:-1] or path
        elif row[0].startswith("&"):
            path[-1].sections.append(section := _Section([row[0][1:], *row[1:]]))
            path.append(section)
        elif row[0] == "@include" and any(section.head[0] == "subsys" for section in path):
            raise ValueError(
                "@INCLUDE is not supported within &SUBSYS; paste that file in, or give CP2K's restart file"
            )
        else:
            path[-1].rows.append(row)
    return path[0]


def _vector(section: _Section, *names: str) -> Array:
    words = section.words(*names) or []
    has_unit = bool(words) and words[0].startswith("[")
    unit = (
        {"[deg]": 1, "[rad]": 180 / np.pi}.get(words[0]) or length_unit(words[0], names[0].upper()) if has_unit else 1
    )
    return unit * np.array(reals(words[has_unit:], 3, f"{names[0].upper()} of &CELL"))


def _cell(section: _Section) -> Array:
    if section.words("cell_file_name") or section.word("symmetry", "none") != "none":
        if section.words("cell_file_name"):
            raise ValueError("CELL_FILE_NAME is not supported; give that file itself, or CP2K's restart file")
        warnings.warn("SYMMETRY of &CELL is not applied. Check the cell's lengths and angles.", stacklevel=2)
    if section.words("abc") is None:
        return np.array([_vector(section, name) for name in "abc"])
    has_angles = section.words("alpha_beta_gamma", "angles")
    return cell_of(
        [*_vector(section, "abc"), *(_vector(section, "alpha_beta_gamma", "angles") if has_angles else [90] * 3)]
    )


def _coordinates(subsys: _Section, lines: list[str], folder: Path, cell: Array) -> tuple[list[str], Array]:
    coord, topology = subsys.first("coord"), subsys.first("topology")
    rows = [row for row in coord.rows if row[0] not in ("scaled", "unit")]
    frame = cell if coord.is_on("scaled") else length_unit(coord.word("unit", "angstrom"), "&COORD") * np.eye(3)
    if name := topology.word("coord_file_name", topology.word("coord_file")):
        name = next((word for line in lines for word in line.split() if word.lower() == name), name).strip("'\"")
        if not name.lower().endswith(".xyz") or Path(name).is_absolute() or ".." in Path(name).parts:
            raise ValueError(
                f"its atoms are in {name[:60]}, and only an XYZ file beside it is read; give that file itself"
            )
        count, _, rest = read_text(folder / name, "coordinate").partition("\n")
        rows, frame = rows_of(rest.partition("\n")[2])[: whole(count.strip(), name, 1, MAX_ATOMS)], np.eye(3)
    return [row[0] for row in rows], np.reshape([reals(row[1:], 3, "&COORD") for row in rows], (-1, 3)) @ frame


def _fixed(constraint: _Section, count: int) -> Array:
    is_fixed_ax = np.zeros((count, 3), dtype=bool)
    for section in constraint.all("fixed_atoms"):
        axes = np.array([axis in section.word("components_to_fix", "xyz") for axis in "xyz"])
        for word in (word for row in section.rows if row[0] == "list" for word in row[1:]):
            ends = [whole(end, "LIST of &FIXED_ATOMS", 1, count) for end in word.split("..")]
            is_fixed_ax[ends[0] - 1 : ends[-1]] |= axes
    by_name = any(section.words("molname", "segname") for section in constraint.all("fixed_atoms"))
    if by_name or len(constraint.sections) > len(constraint.all("fixed_atoms")):
        warnings.warn("of its constraints, only lists of fixed atoms are read.", stacklevel=2)
    return is_fixed_ax


def parse_cp2k(text: str, folder: Path) -> Atoms:
    """`folder` is where a file of coordinates that it names lies."""
    tree = _tree(lines := _preprocessed(text))
    evaluation = next((one for one in tree.all("force_eval") if one.all("subsys")), tree)
    subsys, dft = evaluation.first("subsys"), evaluation.first("dft")
    cell, kinds = _cell(box := subsys.first("cell")), {kind.head[-1]: kind for kind in subsys.all("kind")}
    labels, positions = _coordinates(subsys, lines, folder, cell)
    own = [kinds.get(label, _Section([label])) for label in labels]
    if any(kind.is_on("ghost") for kind in own):
        raise ValueError("it has GHOST atoms; make them real, and name them in the ghosts option")
    if any(kind.all("bs") for kind in own):
        warnings.warn("the moments of &BS are not read. Give them as MAGNETIZATION.", stacklevel=2)
    pbc = [axis in box.word("periodic", "xyz") for axis in "xyz"]
    atoms = labelled([kind.word("element", kind.head[-1]) for kind in own], positions, cell, pbc)
    set_masses(atoms, [real((kind.words("mass", "atomic_mass") or ["0"])[-1], "MASS") for kind in own])
    set_moments(atoms, [real(kind.word("magnetization", "0"), "MAGNETIZATION") for kind in own])
    repeats = [whole(word, "MULTIPLE_UNIT_CELL", 1, 100) for word in box.words("multiple_unit_cell") or "111"]
    if len(repeats) != 3 or len(atoms) * np.prod(repeats) > MAX_ATOMS:
        raise ValueError(f"MULTIPLE_UNIT_CELL needs three counts that give at most {MAX_ATOMS} atoms")
    # CP2K counts the copies along the first vector fastest, and ASE those along the last.
    order = np.arange(len(atoms) * np.prod(repeats)).reshape(*repeats, -1).transpose(2, 1, 0, 3).ravel()
    atoms = atoms.repeat(repeats)[order] if max(repeats) > 1 else atoms
    set_fixed(atoms, _fixed(tree.first("motion").first("constraint"), len(atoms)))
    if charge := real(dft.word("charge", "0"), "CHARGE"):
        atoms.info["charge"] = charge
    return atoms
