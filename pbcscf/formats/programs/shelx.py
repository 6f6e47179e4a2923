"""SHELX's .res and .ins files. ASE's reader ignores their symmetry."""

import re

import numpy as np
from ase import Atoms

from pbcscf.formats.cif.operators import MAX_OPERATORS, operator_text, parse_operator
from pbcscf.formats.programs.arithmetic import real, reals, whole
from pbcscf.formats.programs.common import element_of, expanded, rows_of
from pbcscf.formats.properties import set_moments
from pbcscf.formats.text_files import parse_number

_CENTRINGS: dict[int, list[tuple[float, ...]]] = {
    2: [(1 / 2, 1 / 2, 1 / 2)],
    3: [(2 / 3, 1 / 3, 1 / 3), (1 / 3, 2 / 3, 2 / 3)],
    4: [(0, 1 / 2, 1 / 2), (1 / 2, 0, 1 / 2), (1 / 2, 1 / 2, 0)],
    5: [(0, 1 / 2, 1 / 2)],
    6: [(1 / 2, 0, 1 / 2)],
    7: [(1 / 2, 1 / 2, 0)],
}
_COMMAND = re.compile(
    "abin|acta|afix|anis|ansc|ansr|basf|bede|bind|bloc|bond|bump|cell|cgls|chiv|conf|conn|damp|dang|defs|delu|dfix|"
    "disp|eadp|eqiv|exti|exyz|fend|flat|fmap|frag|free|fvar|grid|hfix|hope|htab|isor|l.s.|latt|laue|list|lone|merg|"
    "mole|more|move|mpla|ncsy|neut|omit|part|plan|prig|resi|rigu|rtab|sadi|same|sfac|shel|simu|size|spec|stir|sump|"
    r"swat|symm|temp|time|titl|twin|twst|unit|wght|wigl|wpdb|xnpd|zerr|q\d+$"
)
"""And the peaks of a difference map. Any other line is an atom."""
_WHOLE = 0.02  # an occupancy this near 1 is full: the site's order multiplies the file's rounding


def is_shelx(text: str) -> bool:
    return all(re.search(rf"^{word}[ \t]", text, re.IGNORECASE | re.MULTILINE) for word in ("CELL", "SFAC"))


def _value(word: str, free: list[float]) -> float:
    """10 m + p is p if m is 1, p times the free variable m, or with a minus sign p times 1 less that variable."""
    value = real(word, "the line of an atom")
    variable = int((abs(value) + 5) // 10)
    if variable < 2:
        return value - 10 * variable * np.sign(value)
    if variable > len(free):
        raise ValueError(f"{word[:20]} refers to a free variable that FVAR does not give")
    return (abs(value) - 10 * variable) * (free[variable - 1] if value > 0 else 1 - free[variable - 1])


def _operators(text: str, lattice: int) -> list[str]:
    listed = re.findall(r"^symm[ \t]([^!\n]*)", text.lower(), re.MULTILINE)[:MAX_OPERATORS]
    signs, shifts = (1, -1)[: 1 + (lattice > 0)], [(0, 0, 0), *_CENTRINGS.get(abs(lattice), [])]
    return [
        operator_text(sign * parse_operator(operator) + np.column_stack([np.zeros((3, 3)), shift]))
        for shift in shifts
        for sign in signs
        for operator in ["x,y,z", *listed]
    ]


def parse_shelx(text: str) -> tuple[Atoms, int]:
    """AIRSS joins several structures in one file."""
    structures = [part for part in re.split(r"(?im)^(?=titl\b)", text) if is_shelx(part)] or [text]
    text = re.sub(r"(?im)^(rem|titl).*", "", structures[-1])
    text = re.split(r"(?im)^(?:hklf|end)\b", re.sub(r"(?ims)^frag\b.{0,20000}?^fend", "", text))[0]
    rows = rows_of(re.sub(r"(?m)^[ \t].*", "", re.sub(r"=[ \t]*\n", " ", text)), "!")

    def given(command: str) -> list[str]:
        return [word for row in rows if row[0] == command for word in row[1:]]

    if given("move") or any(row[0].startswith("+") for row in rows):
        raise ValueError("MOVE and included files are not supported; give the .res file that SHELXL writes")
    elements = [element_of(word.lstrip("$")) for word in given("sfac") if parse_number(word) is None]
    free = [real(word, "FVAR") for word in given("fvar")]
    sites = [row for row in rows if not _COMMAND.match(row[0])]
    for row in sites:
        reals(row[1:], 4, f"the line of {row[0][:20].upper()}")
    symbols = [elements[whole(row[1], f"the SFAC of {row[0][:20].upper()}", 1, len(elements)) - 1] for row in sites]
    places = [
        [word if abs(real(word, "an atom")) < 5 else f"{_value(word, free):.5f}" for word in row[2:5]] for row in sites
    ]
    operators = _operators(text, whole([*given("latt"), "1"][0], "LATT", -7, 7))
    tags = {"_space_group_symop_operation_xyz": operators}
    if len(counts := given("unit")) == len(elements) and all(real(count, "UNIT") > 0 for count in counts):
        tags["_chemical_formula_moiety"] = [" ".join(map("".join, zip(elements, counts, strict=True)))]
    atoms = expanded(reals(given("cell")[1:], 6, "CELL"), symbols, places, tags)
    kinds = atoms.arrays["spacegroup_kinds"]
    # The occupancy that SHELX gives is divided by the order of the site's group. Other programs write 1.
    shares = np.array([_value(row[5], free) if len(row) > 5 else 1.0 for row in sites])
    occupancies = shares[kinds] * len(set(operators)) / np.bincount(kinds)[kinds]
    if (occupancies < 1 - _WHOLE).any():
        atoms.new_array("occupancy", np.where(occupancies < 1 - _WHOLE, np.maximum(occupancies, 1e-9), 1))
    if "airss" in structures[-1].lower() or re.search(r"(?i)^titl.* n - \d", structures[-1][:300]):
        set_moments(atoms, np.array([real(row[6], "a spin") if len(row) > 6 else 0 for row in sites])[kinds])
    return atoms, len(structures)
