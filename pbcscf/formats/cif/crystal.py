"""Which symmetry a CIF means, where its operators, the name of its group and its formula leave a choice."""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.formats.cif.formula import Formula, composition
from pbcscf.formats.cif.operators import (
    IDENTITY,
    Operators,
    fits_cell,
    generated_group,
    listed_operators,
    operator_keys,
)
from pbcscf.formats.cif.orbits import Expansion, aligned, expand
from pbcscf.formats.cif.sites import Sites
from pbcscf.formats.cif.symmetry import NamedGroup, named_group, names_p1
from pbcscf.formats.cif.syntax import CifBlock
from pbcscf.system.structure_checks import has_overlaps

_LOOSE_TOLERANCE = 0.02
"""In Å, for recognising a group in rounded coordinates."""


@dataclass(frozen=True, eq=False)
class Reading:
    """The atoms that one group of operators makes of the sites."""

    sites: Sites
    cell: Array
    operators: Operators
    expansion: Expansion

    @classmethod
    def of(cls, sites: Sites, cell: Array, operators: Operators) -> "Reading":
        return cls(sites, cell, operators, expand(sites, operators, cell))

    def __len__(self) -> int:
        return len(self.expansion.kinds)

    @property
    def symbols(self) -> list[str]:
        return [self.sites.symbols[kind] for kind in self.expansion.kinds]

    @property
    def counts(self) -> Counter[str]:
        return Counter(self.symbols)

    def atoms(self) -> Atoms:
        return Atoms(self.symbols, scaled_positions=self.expansion.positions, cell=self.cell, pbc=True)


def choose_reading(block: CifBlock, sites: Sites, cell: Array, formula: Formula) -> Reading:
    """Raises ValueError, and warns of all that it has to assume."""
    listed = listed_operators(block)
    if listed is None and not names_p1(block):
        try:
            group = named_group(block, cell)
        except ValueError as error:
            raise ValueError(f"it lists no symmetry operators, and {error}") from None
        assert group is not None
        return _named_reading(group, [Reading.of(sites, cell, choice) for choice in group.choices], formula)
    listed = IDENTITY if listed is None else listed
    if not fits_cell(listed, cell):
        raise ValueError("its symmetry operators do not fit the lengths and angles of its cell")
    reading = Reading.of(sites, cell, generated_group(listed))
    missing = len(reading.operators) - len({*operator_keys(listed), *operator_keys(IDENTITY)})
    try:
        group = named_group(block, cell)
    except ValueError as error:
        group = None
        if len(reading.operators) == 1 and not formula.fills_cell(reading.counts):
            _warn(f"it lists only the operator x, y, z, and {error}; the sites are taken as all atoms of the cell.")
    if missing and group and len(reading.operators) > len(group.choices[0]):
        raise ValueError(f"its symmetry operators do not form the group {group.label}; look for a mistyped one")
    if missing:
        _warn(f"its symmetry operators form no group; {missing} products of them are added.")
    if group and len(reading.operators) < len(group.choices[0]):
        return _completed_reading(reading, group, formula)
    return reading


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=3)


def _named_reading(group: NamedGroup, readings: list[Reading], formula: Formula) -> Reading:
    for doubt in group.doubts:
        _warn(doubt)
    if len(readings) == 1:
        return readings[0]
    # With the wrong origin, sites fall off their special positions and multiply.
    flaws = [
        (
            not formula.has_proportions(one.counts),
            not formula.fills_cell(one.counts),
            has_overlaps(one.atoms()),
            len(one),
        )
        for one in readings
    ]
    first, second = (composition(one.counts) for one in readings)
    cure = f"add :1 (giving {first}) or :2 (giving {second}) to the name of the group"
    if flaws[0] == flaws[1]:
        raise ValueError(f"it lists no symmetry operators, and its space group has two origins; {cure}")
    best = flaws.index(min(flaws))
    _warn(f"its space group has two origins, and origin {best + 1} is assumed. To choose, {cure}.")
    return readings[best]


def _completed_reading(listed: Reading, group: NamedGroup, formula: Formula) -> Reading:
    """The file lists fewer operators than its group has. Its sites are the whole cell, or the asymmetric unit."""
    listed_keys = set(operator_keys(listed.operators))
    readings = []
    for operators in group.choices:
        if listed_keys <= set(operator_keys(operators)):
            try:
                readings.append(Reading.of(listed.sites, listed.cell, operators))
            except ValueError:  # Too many atoms for the sites to be an asymmetric unit.
                continue
    for reading in readings:
        if reading.counts == listed.counts and not has_overlaps(reading.atoms()):
            return Reading(listed.sites, listed.cell, reading.operators, aligned(listed.expansion, reading.expansion))
    if formula.fills_cell(listed.counts) and not readings:
        return listed
    shortfall = f"it lists {len(listed.operators)} of the {len(group.choices[0])} operators of its group {group.label}"
    # An asymmetric unit holds no two images of one site, and does not have the symmetry of the group by itself.
    possible = [
        reading
        for reading in readings
        if reading.expansion.repeated_sites == listed.expansion.repeated_sites and not has_overlaps(reading.atoms())
    ]
    confirmed = [reading for reading in readings if formula.fills_cell(reading.counts)]
    if not confirmed and (formula.fills_cell(listed.counts) or not possible or _has_group(listed, group)):
        _warn(f"{shortfall}, but seems to give the whole cell: {composition(listed.counts)} is kept.")
        return listed
    reading = _named_reading(group, confirmed or possible, formula)
    _warn(f"{shortfall}; all are applied, which gives {composition(reading.counts)}. If that is wrong, name P 1.")
    return reading


def _has_group(reading: Reading, group: NamedGroup) -> bool:
    """Whether the atoms have that group about some other origin."""
    import spglib

    # One or two atoms have a centre of inversion wherever they lie.
    if len(reading) <= 2 or has_overlaps(atoms := reading.atoms()):
        return False
    problem = (reading.cell, reading.expansion.positions, np.asarray(atoms.numbers))
    try:
        found = spglib.get_symmetry_dataset(problem, symprec=_LOOSE_TOLERANCE)  # type: ignore[arg-type]
    except Exception:  # spglib returns None or raises, as other packages have set it
        return False
    return found is not None and found.number == group.number
