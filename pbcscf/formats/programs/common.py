"""What the parsers share: lines without comments, units, labels, and the expansion by a space group."""

import re
from collections.abc import Mapping, Sequence

from ase import Atoms
from ase.data import chemical_symbols
from ase.units import Bohr

from pbcscf._types import Array
from pbcscf.formats.cif.cell import CELL_TAGS
from pbcscf.formats.cif.reader import block_atoms
from pbcscf.formats.cif.syntax import CifBlock
from pbcscf.formats.elements import element_symbol
from pbcscf.formats.programs.arithmetic import whole
from pbcscf.formats.properties import ISOTOPES, set_masses
from pbcscf.system.structure_checks import MAX_ATOMS

LENGTHS = dict.fromkeys(("ang", "angs", "angstr", "angstrom", "angstroms"), 1.0) | {"nm": 10.0, "pm": 0.01}
LENGTHS |= dict.fromkeys(("bohr", "bohrs", "a0", "au"), Bohr)
"""In Å."""


def rows_of(text: str, comments: str = "#!") -> list[list[str]]:
    """The words of each line that has any, in lower case."""
    lines = re.sub(f"[{comments}].*", "", text.lower()) if comments else text.lower()
    return [words for line in lines.split("\n") if (words := line.replace(",", " ").split())]


def length_unit(word: str, what: str) -> float:
    if (name := word.strip("[](){}")) not in LENGTHS:
        raise ValueError(f"the unit {name[:20]!r} of {what} is not known; give angstrom or bohr")
    return LENGTHS[name]


def labelled(labels: Sequence[str], positions: Array, cell: Array | None, pbc: object = True) -> Atoms:
    """From labels such as Fe1, Fe_up or D."""
    if not 0 < len(labels) <= MAX_ATOMS:
        raise ValueError(f"it gives {len(labels)} atoms, and there must be 1 to {MAX_ATOMS}")
    elements = [element_of(label) for label in labels]
    atoms = Atoms(["H" if name in ISOTOPES else name for name in elements], positions, cell=cell, pbc=pbc)
    set_masses(atoms, [ISOTOPES.get(name) for name in elements])
    return atoms


def element_of(label: str) -> str:
    """Or D or T."""
    letters = re.split("[^a-z]", label.lower())[0]
    name = element_symbol(letters[:2]) or element_symbol(letters[:1]) or letters.upper()
    if name not in ISOTOPES and not element_symbol(name):
        raise ValueError(f"the label {label[:20]!r} names no element")
    return name


def symbol_of(word: str, what: str, modulus: int = 1000) -> str:
    """From an atomic number."""
    if not 0 < (number := whole(word, what, 0, 9999) % modulus) < len(chemical_symbols):
        raise ValueError(f"{what} is {word[:20]}, a ghost or no element; remove the atom, or use the ghosts option")
    return chemical_symbols[number]


def expanded(
    parameters: Sequence[float],
    elements: Sequence[str],
    sites: Sequence[Sequence[str]],
    symmetry: Mapping[str, list[str]],
) -> Atoms:
    """The whole cell, as from a CIF with these tags of `symmetry`. The array spacegroup_kinds gives each atom's site.

    The fractional coordinates stay words, since their decimals tell how far rounding may have moved them.
    """
    if not elements:
        raise ValueError("it holds no atoms")
    block: CifBlock = {tag: [f"{value:.10g}"] for tag, value in zip(CELL_TAGS, parameters, strict=True)}
    block |= {f"_atom_site_fract_{axis}": [site[i] for site in sites] for i, axis in enumerate("xyz")}
    return block_atoms(block | {"_atom_site_type_symbol": list(elements)} | dict(symmetry))


def numbered_group(number: int, setting: str = "") -> dict[str, list[str]]:
    """The tags for `expanded`. `setting` is a CIF's code: an origin, or the unique axis of a monoclinic group."""
    import gemmi

    group = gemmi.find_spacegroup_by_number(number)
    if setting == "c" and 3 <= number <= 15:
        return {
            "_space_group_it_number": [str(number)],
            "_space_group_it_coordinate_system_code": ["c" if number in (3, 4, 6, 10, 11) else "c1"],
        }
    return {
        "_space_group_name_h-m_alt": [
            f"{group.hm} :{setting}" if group.ext in "12" and setting in ("1", "2") else group.hm
        ]
    }
