"""What reports and plots derive from a stored result. Where an earlier release stored less, the structure serves."""

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, PER_CM_PER_HARTREE
from pbcscf.convergence.targets import Errors
from pbcscf.properties.vibrations.coupling import Oscillators
from pbcscf.results.stored import ERROR_KEYS, StoredResult
from pbcscf.system.species import GHOST
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.point_group import molecular_point_group
from pbcscf.system.symmetry.space_group import TOLERANCE, symmetrised


def symbols_of(result: StoredResult) -> list[str]:
    ghosts = result["settings"].get("ghosts") or ()
    return [GHOST * (atom in ghosts) + symbol for atom, symbol in enumerate(result["structure"]["symbols"])]


def title_of(result: StoredResult, empirical: bool = False) -> str:
    real, settings = result.atoms[[not symbol.startswith(GHOST) for symbol in symbols_of(result)]], result["settings"]
    return f"{real.get_chemical_formula(empirical=empirical)}, {settings['xc']}" + "+U" * (
        "hubbard_occupations" in result
    )


def errors_of(result: StoredResult) -> Errors:
    return Errors(*(result.get(key, {}) for key in ERROR_KEYS))


def rotations_of(result: StoredResult) -> Array:
    """The point group, in the frame of the input."""
    if "point_group_rotations" in result:
        return np.asarray(result["point_group_rotations"])
    structure = Structure.from_atoms(result.atoms)
    return symmetrised(structure, TOLERANCE)[1].point_group if structure.dimension else molecular_point_group(structure)


def oscillators_of(result: StoredResult) -> Oscillators:
    """A crystal's modes as oscillators in atomic units, without their Raman tensors."""
    frequencies = result["frequencies_per_cm"] / PER_CM_PER_HARTREE
    volume = result.atoms.get_volume() / ANGSTROM_PER_BOHR**3
    return Oscillators(frequencies * np.abs(frequencies), result["polarities_au"], None, volume)
