"""The table of atom sites of a CIF, and its numbers with the precision to which they are written."""

import re
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.formats.cif.syntax import NULLS, CifBlock, first_value
from pbcscf.formats.elements import element_symbol
from pbcscf.formats.properties import ISOTOPES
from pbcscf.formats.text_files import parse_number
from pbcscf.system.structure_checks import MAX_ATOMS, MAX_LENGTH

_UNCERTAINTY = re.compile(r"\(\d+\)?$")


class Sites(NamedTuple):
    labels: list[str]
    symbols: list[str]
    coordinates: Array
    steps: Array
    """[site, 3]: how far rounding may have moved each coordinate."""
    is_fractional: bool
    occupancies: list[float] | None
    attached_hydrogens: list[float]
    """Hydrogen atoms that the file counts on a site, and gives no position."""
    masses: list[float | None]
    """Of deuterium and tritium."""


def atom_rows(block: CifBlock) -> list[int]:
    """The rows that are atoms, and neither placeholders nor flagged as dummies."""
    columns = [block.get(_prefix(block) + axis, []) for axis in "xyz"]
    flags = dict(enumerate(block.get("_atom_site_calc_flag", [])))
    rows = [row for row in range(len(columns[0])) if not flags.get(row, "").lower().startswith("dum")]
    named = columns + [block.get(tag, []) for tag in ("_atom_site_label", "_atom_site_type_symbol")]
    if not any(_has_value(columns, row) for row in rows):
        return []
    return [row for row in rows if _has_value(named, row)]


def read_sites(block: CifBlock) -> Sites:
    """Raises ValueError."""
    rows, count = atom_rows(block), len(block[_prefix(block) + "x"])
    if len(rows) > MAX_ATOMS:
        raise ValueError(f"its cell holds more than the limit of {MAX_ATOMS} atoms")

    def column(tag: str) -> list[str]:
        words = block.get(tag, [])
        is_used = tag.startswith(_prefix(block)) or (
            words and tag in ("_atom_site_type_symbol", "_atom_site_occupancy")
        )
        if len(words) != count and not is_used:
            return ["?"] * len(rows)
        if len(words) != count:
            raise ValueError(f"{tag} has {len(words)} values, but needs {count}")
        return [words[row] for row in rows]

    def numbers(tag: str, default: float) -> list[float]:
        return [default if word in NULLS else cif_number(word, tag) for word in column(tag)]

    tags = [_prefix(block) + axis for axis in "xyz"]
    words = list(zip(*map(column, tags), strict=True))
    coordinates = np.array([list(map(cif_number, site, tags)) for site in words])
    labels, types = column("_atom_site_label"), column("_atom_site_type_symbol")
    formula = re.findall("[A-Za-z]+", first_value(block, "_chemical_formula_sum"))
    in_formula = {symbol for word in formula if (symbol := "D" if word == "D" else element_symbol(word))}
    if not {"_atom_site_label", "_atom_site_type_symbol"} & block.keys():
        raise ValueError("its sites have neither _atom_site_type_symbol nor _atom_site_label")
    names = [
        _site_symbol(label if kind in NULLS else kind, kind in NULLS, in_formula)
        for label, kind in zip(labels, types, strict=True)
    ]
    return Sites(
        [kind if label in NULLS else label[:20] for label, kind in zip(labels, types, strict=True)],
        ["H" if name in ISOTOPES else name for name in names],
        coordinates,
        np.array([_coordinate_steps(site, values) for site, values in zip(words, coordinates, strict=True)]),
        "fract" in tags[0],
        numbers("_atom_site_occupancy", 1.0) if "_atom_site_occupancy" in block else None,
        [parse_number(word) or 0.0 for word in column("_atom_site_attached_hydrogens")],
        [ISOTOPES.get(name) for name in names],
    )


def cif_number(word: str, tag: str) -> float:
    number = parse_number(_UNCERTAINTY.sub("", word))
    if number is None or not abs(number) < MAX_LENGTH:
        raise ValueError(f"the value {word[:30]!r} of {tag} is not a number such as 0.25")
    return number


def decimals(word: str) -> int:
    """The decimal places of a number. Zeros beyond the third are taken as padding."""
    mantissa, _, exponent = _UNCERTAINTY.sub("", word).lower().replace("d", "e").partition("e")
    digits, shift = mantissa.partition(".")[2], int(np.clip(float(exponent or 0), -20, 20))
    return min(max(len(digits.rstrip("0")) - shift, min(len(digits) - shift, 3)), 12)


def _coordinate_steps(words: tuple[str, ...], values: Array) -> list[float]:
    """A unit of the last decimal, since people also truncate."""
    places, steps = list(map(decimals, words)), []
    for count, value in zip(places, values, strict=True):
        # 0, 0.25 and 0.11 are short and not rounded, unlike 0.33 and 0.13.
        is_rounded = count > 2 or (count == 2 and any(1e-6 < abs(value - round(value * n) / n) < 0.009 for n in (6, 8)))
        steps.append(10.0 ** -(count if is_rounded else max(*places, 3)))
    return steps


def _prefix(block: CifBlock) -> str:
    is_cartesian = "_atom_site_cartn_x" in block and not first_value(block, "_atom_site_fract_x")
    return "_atom_site_cartn_" if is_cartesian else "_atom_site_fract_"


def _has_value(columns: list[list[str]], row: int) -> bool:
    return any(column[row] not in NULLS for column in columns if row < len(column))


def _site_symbol(word: str, is_label: bool, in_formula: set[str]) -> str:
    """The element of a type such as Fe3+, or of a label such as SI1, Ow or C12A."""
    letters = re.split("[^A-Za-z]", word.lstrip("0123456789"))[0]
    if letters.capitalize() == "Wat":
        return "O"
    if letters.upper() == "T" and not is_label:  # as a label, T is any tetrahedral site
        return "T"
    one = {"D": "D", "X": "X"}.get(letters[:1].upper()) or element_symbol(letters[:1])
    two = element_symbol(letters[:2]) if len(letters) > 1 else None
    if one and two and is_label and not letters[:2].istitle():
        # CO1 may be cobalt or a carbon atom, HO1 holmium or a hydroxyl hydrogen.
        if (one in in_formula) != (two in in_formula):
            return one if one in in_formula else two
        if one in ("H", "D", "C", "N", "O") and letters[:2].upper() not in ("CL", "CU", "NI", "NA", "CR", "CS"):
            raise ValueError(f"the site label {word!r} may mean {two} or {one}; add _atom_site_type_symbol")
    # A type is a whole symbol. Only a label may go on with letters of its own.
    symbol = two or (one if is_label or len(letters) == 1 or letters.upper() in ("OH", "OW", "HW") else None)
    if symbol is None:
        raise ValueError(f"the site {word[:20]!r} names no element")
    return symbol
