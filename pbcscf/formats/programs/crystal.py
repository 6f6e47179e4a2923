"""CRYSTAL's input (.d12), its external geometry (.gui, fort.34) and its output."""

import re
import warnings

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cell_of
from pbcscf.formats.programs.arithmetic import reals, whole
from pbcscf.formats.programs.common import expanded, labelled, numbered_group, rows_of, symbol_of
from pbcscf.system.structure_checks import MAX_ATOMS
from pbcscf.system.symmetry.primitive import primitive_atoms

_KINDS = ("molecule", "polymer", "slab", "crystal")
_EDITS = re.compile(
    r"atom(disp|inse|remo|rot|subs)|cluster|elastic|molebsse|molecule|molexp|molsplit|nano(crystal|rod|tube)|origin"
    r"|redefine|rotcry|(sc|super)(cel|con).*|slab|slabcut|swcnt|fulle|wulff|multiwall|external|ghosts"
)
_WAY_ROUND = "give CRYSTAL's output, or the .gui file that EXTPRT writes"
_SAME_PLACE = 1e-3
"""In Å. An image this near an atom is that atom, but for the rounding of the file."""
_TABLE = re.compile(r"atoms in the asymmetric unit +\d+ - atoms in the unit cell: *(\d+)")


def is_crystal_input(text: str) -> bool:
    """An XSF file has such a second line too, but no number below it."""
    return re.match(rf".*\n\s*(({'|'.join(_KINDS)}|helix)[ \t]*\n\s*\d|external\s)", text[:1000].lower()) is not None


def is_crystal_output(text: str) -> bool:
    return _TABLE.search(text.lower()) is not None


def _row(rows: list[list[str]], what: str) -> list[str]:
    """Takes the next one from the end of the list."""
    if not rows:
        raise ValueError(f"it ends before {what}")
    return rows.pop()


def _listed_atoms(rows: list[list[str]]) -> tuple[list[str], list[list[str]]]:
    """The symbols and the coordinates. Hundreds in an atomic number tell the kind of basis."""
    listed = [_row(rows, "its atoms") for _ in range(whole(_row(rows, "its atoms")[0], "the count", 1, MAX_ATOMS))]
    for row in listed:
        reals(row, 4, "the line of an atom")
    return [symbol_of(row[0], "an atomic number", 100) for row in listed], [row[1:4] for row in listed]


def _cell_parameters(number: int, is_rhombohedral: bool, unique_axis: int, words: list[str]) -> list[float]:
    """The file gives only those that the group leaves free."""
    count = next(n for last, n in ((2, 6), (15, 4), (74, 3), (194, 2), (230, 1)) if number <= last)
    values = reals(words, count, "the line of the cell")
    if count == 2:
        a, other = values
        return [a, a, a, other, other, other] if is_rhombohedral else [a, a, other, 90, 90, 90 + 30 * (number > 142)]
    if count == 4:
        return [*values[:3], *(values[3] if axis == unique_axis else 90 for axis in range(3))]
    return (values * 3)[:3] + (values[3:] or [90.0] * 3)


def _crystal(rows: list[list[str]]) -> Atoms:
    import gemmi

    by_name, rhombohedral, origin = reals(_row(rows, "its flags"), 3, "the line of three flags")
    words = _row(rows, "its space group")
    if origin > 1:
        raise ValueError(f"a shifted origin is not supported; {_WAY_ROUND}")
    name = " ".join(words) if by_name else str(whole(words[0], "the space group", 1, 230))
    if (group := gemmi.find_spacegroup_by_name(name[:40])) is None:
        raise ValueError(f"its space group {name[:40]!r} is not known")
    setting = "1" if origin else "2"
    tags = {"_space_group_name_h-m_alt": [group.hm + f" :{setting}" * (group.ext in "12")]}
    axis, is_rhombohedral = "abc".find(group.monoclinic_unique_axis()), bool(rhombohedral) and group.hm[0] == "R"
    parameters = _cell_parameters(group.number, is_rhombohedral, axis, _row(rows, "its cell"))
    atoms = expanded(parameters, *_listed_atoms(rows), tags if by_name else numbered_group(group.number, setting))
    return atoms if group.hm[0] == "P" else primitive_atoms(atoms)


def _without_symmetry(rows: list[list[str]], dimension: int) -> Atoms:
    if _row(rows, "its group") != ["1"]:
        raise ValueError(f"a {_KINDS[dimension]} is supported only in group 1; {_WAY_ROUND}")
    values = reals(_row(rows, "its cell"), 2 * dimension - 1, "the line of the cell") if dimension else []
    a, b, gamma = values + [1.0, 1.0, 90.0][len(values) :]
    symbols, sites = _listed_atoms(rows)
    return _in_its_frame(
        symbols, [reals(site, 3, "an atom") for site in sites], cell_of([a, b, 1, 90, 90, gamma]), dimension
    )


def _in_its_frame(symbols: list[str], places: list[list[float]], cell: Array, dimension: int) -> Atoms:
    """Coordinates are fractions along the periodic vectors, and in Å across them."""
    is_periodic = np.arange(3) < dimension
    frame = np.where(is_periodic[:, None], cell, np.eye(3))
    return labelled(symbols, np.array(places) @ frame, cell * is_periodic[:, None], is_periodic)


def parse_crystal_input(text: str) -> Atoms:
    rows = rows_of(text.partition("\n")[2], "")[::-1]
    if (kind := _row(rows, "its second line")[0]) not in _KINDS:
        raise ValueError(f"{kind[:20].upper()} is not supported; {_WAY_ROUND}")
    if kind != "crystal" and rows and rows[-1][0] in ("bohr", "fraction"):
        raise ValueError(f"units other than Å are not supported; {_WAY_ROUND}")
    atoms = _crystal(rows) if kind == "crystal" else _without_symmetry(rows, _KINDS.index(kind))
    keywords = [row[0] for row in rows if len(row) == 1]
    if edit := next(filter(_EDITS.fullmatch, keywords), None):
        raise ValueError(f"{edit.upper()} changes the structure, which is not supported; {_WAY_ROUND}")
    for keyword, lost in (("atomspin", "moments"), ("isotopes", "masses"), ("fragment", "constraints")):
        if keyword in keywords:
            warnings.warn(f"the {lost} of {keyword.upper()} are not read. Set them on the atoms.", stacklevel=2)
    return atoms


def parse_gui(text: str) -> Atoms:
    """Early versions list only the atoms that symmetry does not relate."""
    rows = rows_of(text, "")[::-1]
    is_periodic = np.arange(3) < whole(_row(rows, "its first line")[0], "the dimension", 0, 3)

    def vectors(count: int, what: str) -> Array:
        return np.array([reals(_row(rows, what), 3, what) for _ in range(count)]).reshape(-1, 3)

    cell = vectors(3, "the cell") * is_periodic[:, None]
    operators = vectors(4 * whole(_row(rows, "its operators")[0], "their count", 0, 2000), "the operators")
    operators, dual = operators.reshape(-1, 4, 3), np.linalg.pinv(cell)
    symbols, sites = _listed_atoms(rows)
    places = np.array([reals(site, 3, "an atom") for site in sites])
    is_covered = np.zeros(len(places), dtype=bool)
    for site in range(len(sites)):
        for image in operators[:, :3] @ places[site] + operators[:, 3] if not is_covered[site] else ():
            offsets = places - image
            is_there = np.linalg.norm(offsets - np.rint(offsets @ dual) @ cell, axis=1) < _SAME_PLACE
            is_covered |= is_there[: len(sites)]
            if not is_there.any() and len(places) <= MAX_ATOMS:
                places, symbols = np.vstack([places, image]), [*symbols, symbols[site]]
    return labelled(symbols, places, cell, is_periodic)


def parse_crystal_output(text: str) -> Atoms:
    """The last geometry. CRYSTAL's own frame is kept if the file prints it for that one."""
    *_, table = _TABLE.finditer(text := text.lower())
    count, after = whole(table[1], "the count of atoms", 1, MAX_ATOMS), text[table.end() :]
    rows = [row for row in rows_of(after[: 200 * count + 1000], "") if row[0][0] != "*"]
    if len(rows) <= count or min(map(len, rows[1 : count + 1])) < 7:
        raise ValueError("its last table of atoms is cut short")
    dimension, symbols = (
        sum("/" in word for word in rows[0]),
        [symbol_of(r[2], "an atom", 100) for r in rows[1 : count + 1]],
    )
    places, cell = [reals(row[4:], 3, "the table of atoms") for row in rows[1 : count + 1]], np.eye(3)
    if dimension:
        header = text[max(table.start() - 1000, 0) : table.start()].rpartition("gamma")[2]
        cell = cell_of(reals(header.split(), 6, "the lattice parameters"))
        printed = after.partition("direct lattice vectors cartesian components (angstrom)")[2][:1000].split()[3:]
        own = np.reshape(reals(printed, 9, "the lattice vectors"), (3, 3)) if printed else cell
        cell = own if np.allclose(own @ own.T, cell @ cell.T, rtol=0, atol=1e-4) else cell
    return _in_its_frame(symbols, places, cell, min(dimension, 3))
