"""CIF data blocks → atoms, checked against the formula that the file gives.

ASE's own reader takes "SI" for sulfur, and drops rows with a stray value and sites that coincide, so it is not used.
The result has ASE's form: a along x, b in the xy plane, and occupancies in `info`.
"""

import logging
import re
import warnings
from collections import Counter

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cartesian_cell, has_cell, read_cell, symmetric_cell
from pbcscf.formats.cif.crystal import Reading, choose_reading
from pbcscf.formats.cif.formula import Formula, composition, read_formula
from pbcscf.formats.cif.moments import read_moments, with_its_spatial_group
from pbcscf.formats.cif.operators import listed_operators
from pbcscf.formats.cif.sites import Sites, atom_rows, read_sites
from pbcscf.formats.cif.symmetry import names_p1
from pbcscf.formats.cif.syntax import CifBlock, parse_blocks
from pbcscf.formats.properties import set_masses, set_moments
from pbcscf.system.structure_checks import OCCUPANCY_TOLERANCE

_log = logging.getLogger(__name__)

# In Å. Five decimals stay below the second; the first is the noise of the arithmetic.
_NOTED_SHIFT, _WARNED_SHIFT = 1e-7, 1e-4
"""In Å: above rounding a move is logged; above a tenth of the symmetry tolerance it warns."""
_HYDROGEN_BEARING_LABEL = re.compile(r"(wat|ow|o-?h)(?![a-z])", re.IGNORECASE)


class FormulaMismatch(ValueError):
    """The file is sound, but its sites are not the compound that it names."""


def parse_cif(text: str, sites_as_given: bool = False) -> tuple[Atoms, int]:
    """The last structure and the number of structures. Raises ValueError."""
    blocks = [block for block in parse_blocks(text) if atom_rows(block)]
    if not blocks:
        raise ValueError("it has no CIF data block with atom sites (_atom_site_fract_x)")
    return block_atoms(blocks[-1], sites_as_given), len(blocks)


def block_atoms(given: CifBlock, sites_as_given: bool = False) -> Atoms:
    if any("_ssg" in tag for tag in given):
        raise ValueError("superspace groups are not supported; write a supercell in P1")
    sites = read_sites(block := with_its_spatial_group(given))
    formula = read_formula(block, sites.symbols)
    if sites.is_fractional or has_cell(block):
        sites = sites if sites.is_fractional else _in_fractions(sites, cartesian_cell(block))
        atoms = _crystal(block, sites, formula)
        set_moments(atoms, read_moments(given, sites, atoms))
    else:
        atoms, formula = Atoms(sites.symbols, positions=sites.coordinates), formula._replace(units=None)
    set_masses(atoms, [sites.masses[site] for site in atoms.arrays.get("spacegroup_kinds", range(len(atoms)))])
    if sites.occupancies:
        shares = enumerate(zip(sites.symbols, sites.occupancies, strict=True))
        atoms.info["occupancy"] = {str(site): {symbol: share} for site, (symbol, share) in shares}
    # Partly occupied sites are refused later, with a message of their own.
    is_ordered = all(abs(share - 1) <= OCCUPANCY_TOLERANCE for share in sites.occupancies or ())
    is_explicit = names_p1(block) or listed_operators(block) is not None
    if is_ordered and (mismatch := _mismatch(atoms, sites, formula, is_explicit)):
        description, is_certain = mismatch
        if is_certain and not sites_as_given:
            raise FormulaMismatch(description)
        warnings.warn(f"{description}. The sites are read as they are.", stacklevel=2)
    return atoms


def _in_fractions(sites: Sites, cell: Array) -> Sites:
    inverse = np.linalg.inv(cell)
    return sites._replace(coordinates=sites.coordinates @ inverse, steps=sites.steps @ np.abs(inverse))


def _crystal(block: CifBlock, sites: Sites, formula: Formula) -> Atoms:
    cell = read_cell(block)
    reading = choose_reading(block, sites, cell, formula)
    _report_shifts(reading)
    atoms = reading.atoms()
    atoms.set_cell(symmetric_cell(block, cell, reading.operators), scale_atoms=True)
    atoms.new_array("spacegroup_kinds", reading.expansion.kinds)
    return atoms


def _report_shifts(reading: Reading) -> None:
    lengths = np.linalg.norm(reading.expansion.shifts @ reading.cell, axis=1)
    moved = [label for label, length in zip(reading.sites.labels, lengths, strict=True) if length > _NOTED_SHIFT]
    names = ", ".join(moved[:8]) + (", ..." if len(moved) > 8 else "")
    message = f"rounded sites are moved onto their special positions, by up to {lengths.max():.1g} Å: {names}."
    if lengths.max() > _WARNED_SHIFT:
        warnings.warn(message, stacklevel=2)
    elif moved:
        _log.info("In the CIF, %s", message)


def _mismatch(atoms: Atoms, sites: Sites, formula: Formula, is_explicit: bool) -> tuple[str, bool] | None:
    """How the atoms differ from what the file says of them, and whether that is beyond doubt.

    `is_explicit` tells that the file spells out its atoms or operators, so that no wrong setting can multiply them.
    """
    counts = Counter(atoms.get_chemical_symbols())
    found = f"its sites give {composition(counts)}"
    if formula.counts and not formula.has_proportions(counts):
        absent = ", ".join(sorted(formula.counts.keys() - counts.keys()))
        extra = ", ".join(sorted(counts.keys() - formula.counts.keys()))
        cause = f"no site has {absent}" if absent else f"the formula has no {extra}" if extra else "the ratios differ"
        is_certain = formula.is_sum and bool(absent or extra or not formula.may_only_list_elements)
        return f"its formula is {formula.text}, but {found}: {cause}", is_certain
    if formula.counts and formula.units and not formula.fills_cell(counts):
        stated = f"its cell should hold Z = {formula.units:g} units of {formula.text}"
        units = formula.units_in(counts)
        # A supercell keeps the Z of its parent, and rhombohedral axes that of the hexagonal ones.
        is_rhombohedral = np.ptp(atoms.cell.angles()) < 0.01 < abs(atoms.cell.angles()[0] - 90)
        is_stale = (is_explicit and units > formula.units) or (is_rhombohedral and 3 * units == formula.units)
        return f"{stated}, but {found}, which is {units:.4g}", formula.is_sum and not is_stale
    if formula.is_sum and not formula.counts:
        return f"its formula {formula.text!r} is not of the form 'H2 Mg O2', so the sites cannot be checked", False
    if "H" not in counts:
        bearers = [label for label, count in zip(sites.labels, sites.attached_hydrogens, strict=True) if count > 0]
        if bearers:
            return f"the site {bearers[0]} has attached hydrogen atoms, but {found}: no site has H", True
        if label := next(filter(_HYDROGEN_BEARING_LABEL.match, sites.labels), None):
            return f"the site {label} seems to be water or hydroxide, but {found}: no site has H", False
    return None
