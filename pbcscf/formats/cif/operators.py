"""Symmetry operators on fractional coordinates: a CIF's list of them, and the group that they generate."""

import re

import numpy as np

from pbcscf._types import Array
from pbcscf.formats.cif.syntax import CifBlock, first_value

Operators = Array
"""[operator, 3, 4]: a rotation, and its translation as the last column."""

IDENTITY = np.eye(3, 4)[None]
MAX_OPERATORS = 2000  # ends the closure of operators that form no group; a conventional cell has at most 192

_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_TERM = re.compile(r"([+-]?)(?:([xyz])|(\d+\.?\d*|\.\d+)(?:/([1-9]\d*))?)(?=[+-]|$)")
# Translations are compared on this grid. It holds the usual fractions, so that none of them lies on a border.
_GRID = 2520  # divisible by 1 to 10 and by 12, so exact translations are integers on it


def listed_operators(block: CifBlock) -> Operators | None:
    """The operators in the file's order; None if it lists none. Raises ValueError."""
    texts = next((block[tag] for tag in _TAGS if first_value(block, tag)), None)
    if texts is None:
        return None
    if len(texts) > MAX_OPERATORS:
        raise ValueError(f"it lists more than the limit of {MAX_OPERATORS} symmetry operators")
    return np.array([parse_operator(text) for text in texts])


def operator_text(operator: Array) -> str:
    """In the form x,-y,z+0.5."""

    def component(row: Array) -> str:
        terms = [
            ("+" if factor > 0 else "-") + axis
            for factor, axis in zip(row, "xyz", strict=False)
            for _ in range(abs(round(factor)))
        ]
        return "".join(terms) + f"+{round(row[3], 9) % 1:.9f}"

    return ",".join(map(component, operator))


def operator_keys(operators: Operators) -> list[bytes]:
    """Equal for operators that differ by a lattice vector."""
    return [key.tobytes() for key in np.rint(operators * [1, 1, 1, 2 * _GRID]).astype(int) % (2 * _GRID)]


def generated_group(operators: Operators) -> Operators:
    """The identity, the operators in their order, and then any of their products that they leave out."""
    group = dict(zip(operator_keys(IDENTITY), IDENTITY, strict=True))
    given = group | dict(zip(operator_keys(operators), operators, strict=True))
    generators, is_rounded = [], not np.allclose(operators * _GRID, np.rint(operators * _GRID), rtol=0, atol=1e-6)
    for key, operator in given.items():
        if key in group:
            continue
        generators.append(operator)
        fresh = np.array(list(group.values()))
        while len(fresh):
            products = np.concatenate([g[:, :3] @ fresh + g * [0, 0, 0, 1] for g in generators])
            products = np.array([_as_listed(product, operators) for product in products]) if is_rounded else products
            new = {key: op for key, op in zip(operator_keys(products), products, strict=True) if key not in group}
            group |= new
            if len(group) > MAX_OPERATORS:
                raise ValueError("its symmetry operators form no group; look for a mistyped one")
            fresh = np.array(list(new.values()))
    return np.array(list((given | {key: op for key, op in group.items() if key not in given}).values()))


def fits_cell(operators: Operators, cell: Array) -> bool:
    """Whether the rotations keep lengths and angles, up to generous rounding of the cell parameters."""
    metric = cell @ cell.T
    change = rotated_metrics(operators, cell) - metric
    return bool(np.all(np.abs(change) <= 0.01 * np.sqrt(np.outer(metric.diagonal(), metric.diagonal()))))


def rotated_metrics(operators: Operators, cell: Array) -> Array:
    rotations = operators[:, :, :3]
    return np.asarray(rotations.transpose(0, 2, 1) @ cell @ cell.T @ rotations)


def _as_listed(product: Array, listed: Operators) -> Array:
    """The listed operator that a product is, up to rounding that would else add up from product to product."""
    gaps = listed - product
    gaps[:, :, 3] -= np.rint(gaps[:, :, 3])
    sizes = np.abs(gaps).max(axis=(1, 2))
    return np.asarray(listed[sizes.argmin()]) if sizes.min() < 2e-3 else product


def parse_operator(text: str) -> Array:
    """gemmi's parser knows only multiples of 1/24, and supercells and shifted origins have other translations."""
    components = "".join(text.lower().split()).split(",")
    matrix = np.zeros((3, 4))
    if len(components) == 3 and len(text) < 200 and not any(_TERM.sub("", component) for component in components):
        for row, component in zip(matrix, components, strict=True):
            for sign, axis, numerator, denominator in _TERM.findall(component):
                size = 1 if axis else _unrounded(numerator) / float(denominator or 1)
                row["xyz".index(axis) if axis else 3] += -size if sign == "-" else size
    if abs(round(np.linalg.det(matrix[:, :3]))) != 1 or np.abs(matrix).max() > 100:
        raise ValueError(f"{text[:60]!r} is not a symmetry operator such as '-x, y+1/2, z'")
    return matrix


def _unrounded(number: str) -> float:
    """1/3 for 0.33 or 0.3333, and so on."""
    value, decimals = float(number), len(number.partition(".")[2].rstrip("0"))
    denominator = {0: 1, 1: 2, 2: 6}.get(decimals, 24)
    fraction = round(value * denominator) / denominator
    return fraction if decimals > 1 and abs(fraction - value) < 0.9 * 10.0 ** -min(decimals, 5) else value
