"""The symmetry operators of a CIF, from its list of them or else from the name of its space group."""

import re
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.system.cif_syntax import CifBlock

Operators = tuple[Array, Array]
"""Rotations [operator, 3, 3] and translations [operator, 3], on fractional coordinates."""

_OPERATOR_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_NAME_TAGS = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_NUMBER_TAGS = ("_space_group_it_number", "_symmetry_int_tables_number")
_HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_CHOICE_TAGS = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
_FORMER_NAMES = {"abm2": "aem2", "aba2": "aea2", "cmca": "cmce", "cmma": "cmme", "ccca": "ccce"}
_TERM = re.compile(r"([+-]?)(?:([xyz])|(\d+\.?\d*|\.\d+)(?:/([1-9]\d*))?)(?=[+-]|$)")
_MAX_OPERATORS = 2000
_HALL_NUMBERS = range(1, 531)


def operator_choices(block: CifBlock, cell: Array) -> list[Operators]:
    """One set of operators, or one for each origin where the file names a group that has two."""
    for tag in _OPERATOR_TAGS:
        if block.get(tag, ["?"]) not in (["?"], ["."]):
            if len(block[tag]) > _MAX_OPERATORS:
                raise ValueError(f"it lists more than the limit of {_MAX_OPERATORS} symmetry operators")
            matrices = np.array([_parse_operator(text) for text in block[tag]])
            operators = matrices[:, :, :3], matrices[:, :, 3]
            if not _fits_cell(operators, cell):
                raise ValueError("its symmetry operators do not fit the lengths and angles of its cell")
            return [operators]
    name, number, hall = (_first_value(block, tags) for tags in (_NAME_TAGS, _NUMBER_TAGS, _HALL_TAGS))
    if _squeezed(name or hall or number or "1") in ("p1", "1"):
        return [(np.eye(3)[None], np.zeros((1, 3)))]
    return _tabulated_choices(name, number, hall, _first_value(block, _CHOICE_TAGS), cell)


def _first_value(block: CifBlock, tags: tuple[str, ...]) -> str:
    values = [value for tag in tags for value in block.get(tag, [])]
    return next((value for value in values if _squeezed(value) not in ("", "?", ".", "unknown")), "")


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_()]", "", name.lower())


def _parse_operator(text: str) -> Array:
    components = "".join(text.lower().split()).split(",")
    matrix = np.zeros((3, 4))
    if len(components) == 3 and not any(_TERM.sub("", component) for component in components):
        for row, component in zip(matrix, components, strict=True):
            for sign, axis, numerator, denominator in _TERM.findall(component):
                size = 1 if axis else float(numerator) / float(denominator or 1)
                row["xyz".index(axis) if axis else 3] += -size if sign == "-" else size
    if abs(round(np.linalg.det(matrix[:, :3]))) != 1:
        raise ValueError(f"{text[:60]!r} is not a symmetry operator such as '-x, y+1/2, z'")
    return matrix


def _fits_cell(operators: Operators, cell: Array) -> bool:
    """Whether the rotations keep lengths and angles, up to generous rounding of the cell parameters."""
    metric = cell @ cell.T
    change = operators[0].transpose(0, 2, 1) @ metric @ operators[0] - metric
    return bool(np.all(np.abs(change) <= 0.01 * np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))))


def _tabulated_choices(name: str, number: str, hall: str, choice: str, cell: Array) -> list[Operators]:
    import spglib

    groups: list[Any] = [spglib.get_spacegroup_type(hall_number) for hall_number in _HALL_NUMBERS]
    matches = [group for group in groups if group.hall_symbol.lower().split() == hall.lower().split()]
    if not matches and name:
        stem, _, suffix = re.sub(r"(?<=[^:])([szhr])$", r":\1", _squeezed(name)).partition(":")
        choice = {"s": "1", "z": "2"}.get(suffix, suffix) or choice
        matches = [group for group in groups if _FORMER_NAMES.get(stem, stem) in _spellings(group)]
    elif not matches and not hall:
        matches = [group for group in groups if str(group.number) == number]
    if matches and number.isdecimal() and matches[0].number != int(number):
        raise ValueError(f"its space group {name or hall!r} is number {matches[0].number}, not {number}")
    fitting: dict[str, Operators] = {}
    for group in matches:
        table: Any = spglib.get_symmetry_from_database(group.hall_number)
        if _fits_cell(operators := (table["rotations"], table["translations"]), cell):
            fitting[group.choice] = operators
    if not fitting:
        cause = "does not fit its cell" if matches else "is not known"
        raise ValueError(f"it lists no symmetry operators, and its space group {name or hall or number!r} {cause}")
    # The standard setting comes first. Settings with two origins are labelled 1 and 2, or 1cab and 2cab.
    first = next(iter(fitting))
    if first.startswith("1") and "2" + first[1:] in fitting:
        return [fitting[origin + first[1:]] for origin in ([choice[0]] if choice[:1] in ("1", "2") else "12")]
    return [fitting[first]]


def _spellings(group: Any) -> set[str]:
    names = [group.international_full, *group.international.split("=")]
    if 3 <= group.number <= 15:
        # The short symbol of a monoclinic setting is its own full symbol without the ones: P 1 21/n 1 is P21/n.
        names = [group.international_full, " ".join(part for part in group.international_full.split() if part != "1")]
    spellings = {_squeezed(name) for name in names}
    if group.number >= 200:
        spellings |= {spelling.replace("-3", "3") for spelling in spellings}
    return spellings
