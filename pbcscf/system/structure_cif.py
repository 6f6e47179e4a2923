"""CIF data blocks → atoms.

ASE's own reader takes "SI" for sulfur, and drops rows with a stray value and sites that coincide, so it is not used.
The result has ASE's form: a along x, b in the xy plane, and occupancies in `info`.
"""

import re
import warnings

import numpy as np
from ase import Atoms
from ase.cell import Cell

from pbcscf._types import Array
from pbcscf.system.cif_symmetry import Operators, operator_choices
from pbcscf.system.cif_syntax import CifBlock, parse_blocks
from pbcscf.system.elements import element_symbol
from pbcscf.system.structure_checks import MAX_ATOMS
from pbcscf.system.text_files import parse_number

_SAME_SITE = 1e-3
"""In fractional coordinates: wide enough for 1/3 written as 0.3333."""
_CELL_TAGS = [f"_cell_length_{axis}" for axis in "abc"] + [f"_cell_angle_{name}" for name in ("alpha", "beta", "gamma")]


def parse_cif(text: str) -> tuple[Atoms, int]:
    """The last structure and the number of structures. Raises ValueError."""
    blocks = [block for block in parse_blocks(text) if "_atom_site_fract_x" in block or "_atom_site_cartn_x" in block]
    if not blocks:
        raise ValueError("it has no CIF data block with atom sites (_atom_site_fract_x)")
    return _block_atoms(blocks[-1]), len(blocks)


def _block_atoms(block: CifBlock) -> Atoms:
    if any("symop_magn" in tag or "symop_ssg" in tag for tag in block):
        raise ValueError("magnetic and superspace groups are not supported; write the cell in P1")
    symbols = _site_symbols(block)
    is_fractional = "_atom_site_fract_x" in block
    prefix = "_atom_site_fract_" if is_fractional else "_atom_site_cartn_"
    sites = np.array([_numbers(block, prefix + axis, len(symbols)) for axis in "xyz"]).T
    if is_fractional or any(tag in block for tag in _CELL_TAGS):
        cell = _cell(block)
        atoms = _crystal(block, symbols, sites if is_fractional else sites @ np.linalg.inv(cell), cell)
    else:
        atoms = Atoms(symbols, positions=sites)
    if "_atom_site_occupancy" in block:
        shares = _numbers(block, "_atom_site_occupancy", len(symbols), default=1.0)
        atoms.info["occupancy"] = {str(site): {symbols[site]: share} for site, share in enumerate(shares)}
    return atoms


def _numbers(block: CifBlock, tag: str, count: int, default: float | None = None) -> list[float]:
    words = block.get(tag, [])
    if len(words) != count:
        raise ValueError(f"{tag} has {len(words)} values, but needs {count}")
    numbers = []
    for word in words:
        # An uncertainty follows in brackets.
        number = default if word in ("?", ".") else parse_number(re.sub(r"\(\d+\)?$", "", word))
        if number is None or not np.isfinite(number):
            raise ValueError(f"the value {word[:30]!r} of {tag} is not a number such as 0.25")
        numbers.append(number)
    return numbers


def _cell(block: CifBlock) -> Array:
    parameters = np.array([_numbers(block, tag, 1)[0] for tag in _CELL_TAGS])
    cosines = np.cos(np.radians(parameters[3:]))
    volume_factor = 1 - cosines @ cosines + 2 * cosines.prod()
    if parameters.min() <= 0 or parameters[3:].max() >= 180 or volume_factor < 1e-12:
        raise ValueError("its cell lengths and angles enclose no volume")
    return Cell.fromcellpar(parameters).array


def _site_symbols(block: CifBlock) -> list[str]:
    types, labels = block.get("_atom_site_type_symbol", ["?"]), block.get("_atom_site_label", [])
    from_labels = bool({"?", "."} & set(types))
    words = labels if from_labels else types
    if not words:
        raise ValueError("its sites have neither _atom_site_type_symbol nor _atom_site_label")
    formula = re.findall("[A-Za-z]+", block.get("_chemical_formula_sum", [""])[0])
    in_formula = {symbol for word in formula if (symbol := element_symbol(word))}
    return [_site_symbol(word, from_labels, in_formula) for word in words]


def _site_symbol(word: str, is_label: bool, in_formula: set[str]) -> str:
    """The element of a type such as Fe3+, or of a label such as SI1, Ow or C12A."""
    letters = re.split("[^A-Za-z]", word.lstrip("0123456789"))[0]
    if letters.capitalize() == "Wat":
        return "O"
    one = {"D": "H", "X": "X"}.get(letters[:1].upper()) or element_symbol(letters[:1])
    two = element_symbol(letters[:2]) if len(letters) > 1 else None
    if one and two and is_label and not letters[:2].istitle():
        # CO1 may be cobalt or a carbon atom, HO1 holmium or a hydroxyl hydrogen.
        if (one in in_formula) != (two in in_formula):
            return one if one in in_formula else two
        if one in ("H", "C", "N", "O") and letters[:2].upper() not in ("CL", "CU", "NI", "NA", "CR", "CS"):
            raise ValueError(f"the site label {word!r} may mean {two} or {one}; add _atom_site_type_symbol")
    # A type is a whole symbol. Only a label may go on with letters of its own.
    symbol = two or (one if is_label or len(letters) == 1 or letters.upper() in ("OH", "OW", "HW") else None)
    if symbol is None:
        raise ValueError(f"the site {word[:20]!r} names no element")
    return symbol


def _crystal(block: CifBlock, symbols: list[str], sites: Array, cell: Array) -> Atoms:
    expansions = [_expand(symbols, sites, operators) for operators in operator_choices(block, cell)]
    kinds, positions = min(expansions, key=lambda expansion: len(expansion[0]))
    if len(expansions) > 1:
        # With the wrong origin, sites fall off their special positions and multiply.
        formulas = [str(Atoms([symbols[kind] for kind in kinds]).symbols) for kinds, _ in expansions]
        cure = f"add :1 (giving {formulas[0]}) or :2 (giving {formulas[1]}) to the name of the group"
        if len(expansions[0][0]) == len(expansions[1][0]):
            raise ValueError(f"it lists no symmetry operators, and its space group has two origins; {cure}")
        warnings.warn(f"the origin that gives fewer atoms is assumed. To choose, {cure}.", stacklevel=2)
    atoms = Atoms([symbols[kind] for kind in kinds], scaled_positions=positions, cell=cell, pbc=True)
    atoms.new_array("spacegroup_kinds", kinds)
    return atoms


def _expand(symbols: list[str], sites: Array, operators: Operators) -> tuple[Array, Array]:
    """The site and the fractional position of every atom in the cell."""
    rotations, translations = operators
    elements = np.array(symbols)
    is_new = np.ones(len(sites), dtype=bool)
    kinds: list[int] = []
    positions: list[Array] = []
    for kind, site in enumerate(sites):
        if not is_new[kind]:
            continue
        images = np.vstack([site, rotations @ site + translations])
        orbit = images[~np.tril(_coincide(images, images), -1).any(axis=1)]
        if len(orbit) > 1:
            # Some programs list the images of a site as well. Any other coincidence is kept, and so gets reported.
            is_new &= ~(_coincide(sites, orbit[1:]).any(axis=1) & (elements == symbols[kind]))
        kinds += [kind] * len(orbit)
        positions.append(orbit % 1.0)
        if len(kinds) > MAX_ATOMS:
            raise ValueError(f"its cell holds more than the limit of {MAX_ATOMS} atoms")
    return np.array(kinds), np.concatenate(positions)


def _coincide(first: Array, second: Array) -> Array:
    difference = first[:, None] - second
    return np.asarray(np.abs(difference - np.rint(difference)).max(axis=2) < _SAME_SITE)
