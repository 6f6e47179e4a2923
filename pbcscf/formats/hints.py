"""Warnings of likely mistakes in a structure that can be calculated as it is. Lengths are in Å."""

import logging
from collections.abc import Iterator

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.units import Bohr

from pbcscf.formats.adjustments import NEUTRON_BONDS, hydrogen_bonds, neighbours, steps_that_join, widest_gap
from pbcscf.runtime.warnings import warn
from pbcscf.system.symmetry.space_group import symmetrised
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_SQUEEZED, _BONDED = 0.5, (0.8, 1.2)
"""Distances over the sum of the covalent radii: too short for any bond, and the range of a usual one."""
_REACH, _SAMPLE = 7.0, 40
"""The search reaches a usual bond whose bohr were read as Å. Only so many atoms are looked at, to bound its time."""
_NOBLE_GASES = (2, 10, 18, 36, 54, 86)
_SHORTENED_BY_X_RAYS = 0.09  # X-rays see the bond's electrons, and put H about 0.1 Å too near
_VACUUM = 8.0  # a gap this wide is well beyond a van der Waals contact, so it is taken for vacuum
_WIDER_TOLERANCES = (0.003, 0.005, 0.01, 0.02)
"""The hint names the least that serves; a larger distortion is taken as meant."""


def warn_of_likely_mistakes(system: System) -> None:
    atoms = system.atoms[[not species.is_ghost for species in system.species_a]]
    for hint in (of_units := [*_of_units(atoms)]):
        warn("likely-units", hint)
    for hint in () if of_units else _of_hydrogens(atoms):
        warn("x-ray-hydrogens", hint)
    for hint in () if of_units else _of_the_box(system.atoms, system.settings.pbc is None):
        warn("likely-pbc", hint)
    if _log.isEnabledFor(logging.INFO) and (hint := near_symmetry(system)):
        _log.info("%s", hint)


def near_symmetry(system: System) -> str:
    """A hint if a wider tolerance would give a crystal a higher class."""
    if system.given_structure.dimension < 3 or system.settings.no_symmetry:
        return ""
    own, given = symmetrised(system.structure, 1e-4)[1], system.given_structure
    highest = symmetrised(given, _WIDER_TOLERANCES[-1] / Bohr)[1]
    if len(highest.point_group) <= len(own.point_group):
        return ""
    tolerance = next(t for t in _WIDER_TOLERANCES if len(symmetrised(given, t / Bohr)[1]) >= len(highest))
    return (
        f"This structure has the class {own.point_group_symbol}, but is close to {highest.point_group_symbol}. "
        f"If the difference is noise, give --symmetry-tolerance {tolerance:g}."
    )


def warn_of_near_symmetry(system: System) -> None:
    """For a response, whose tensors are named by the class."""
    if hint := near_symmetry(system):
        warn("near-symmetry", hint)


def _of_units(atoms: Atoms) -> Iterator[str]:
    radii, chosen = covalent_radii[atoms.numbers], range(0, len(atoms), -(-len(atoms) // _SAMPLE))
    nearest = np.array(
        [
            (np.linalg.norm(vectors, axis=1) / (radii[atom] + radii[others])).min(initial=np.inf)
            for atom, others, vectors in neighbours(atoms, chosen, _REACH)
        ]
    )
    if nearest.min() < _SQUEEZED and len(atoms) + atoms.pbc.sum() > 2:
        yield (
            f"Atom {chosen[nearest.argmin()] + 1} is {nearest.min():.2f} of a usual bond from another. Check that "
            "the coordinates are in Å, and are not fractions of the cell or in nm."
        )
    # A dimer, or hydrogen alone, is often stretched on purpose.
    is_telling = len(atoms) + atoms.pbc.sum() > 2 and not np.isin(atoms.numbers, (1, *_NOBLE_GASES)).all()
    if is_telling and (_BONDED[0] < Bohr * nearest).all() and (Bohr * nearest < _BONDED[1]).all():
        yield f"Every bond is about {nearest.mean():.1f} times too long. If the lengths are in bohr, convert them to Å."


def _of_hydrogens(atoms: Atoms) -> Iterator[str]:
    bonds = [(symbol, float(np.linalg.norm(vector))) for symbol, vector in hydrogen_bonds(atoms, _SAMPLE).values()]
    short = [(symbol, length) for symbol, length in bonds if length < NEUTRON_BONDS[symbol] - _SHORTENED_BY_X_RAYS]
    if short and len(short) >= len(bonds) / 2 and len(atoms) > 2:
        symbol, length = short[0]
        yield (
            f"{symbol}–H is {length:.2f} Å, as X-rays see it, and the nuclei lie {NEUTRON_BONDS[symbol]:.2f} Å apart. "
            "Use --normalise-hydrogens, or relax the structure."
        )


def _of_the_box(atoms: Atoms, is_left_open: bool) -> Iterator[str]:
    if not is_left_open:
        return
    if empty := [axis for axis in range(3) if atoms.pbc[axis] and widest_gap(atoms, axis)[0] > _VACUUM]:
        kept = "".join("xyz"[axis] for axis in np.flatnonzero(atoms.pbc) if axis not in empty) or "none"
        yield (
            f"Cell vector {empty[0] + 1} is periodic, but crosses {widest_gap(atoms, empty[0])[0]:.0f} Å of vacuum, "
            f"which then counts in ε and the stress. Give --pbc {kept}; or --pbc {_flags(atoms)} to keep the copies."
        )
    is_wrapped = (np.abs(atoms.get_scaled_positions(wrap=False) - 0.5) <= 0.5).all() if atoms.cell.rank == 3 else False
    if is_wrapped and (
        cut := [axis for axis in range(3) if not atoms.pbc[axis] and steps_that_join(atoms, axis).any()]
    ):
        yield (
            f"The atoms seem to be cut by the face of cell vector {cut[0] + 1}, which is not periodic. Join them; or "
            f"make it periodic, and give --pbc {_flags(atoms)}, which joins them."
        )


def _flags(atoms: Atoms) -> str:
    return "".join("xyz"[axis] for axis in np.flatnonzero(atoms.pbc)) or "none"
