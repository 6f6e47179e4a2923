"""Grimme's D3 dispersion correction, from the dftd3 package. It depends on the atoms alone."""

from dataclasses import replace

import numpy as np
from ase.data import chemical_symbols

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.recipe import Part, Recipe, Setup
from pbcscf.hamiltonian.term import FixedOperator
from pbcscf.system.structure import Structure

_VACUUM = 200.0
"""In bohr. dftd3 sums over pairs up to 60 bohr."""
_LAST_ELEMENT = 103
"""Beyond it dftd3 reads past the end of its tables."""


def _as_a_crystal(structure: Structure) -> tuple[Array, Array]:
    """The positions and the lattice, with a chain or a slab in the middle of a box whose images are out of range.

    dftd3 wraps the atoms along all three vectors, periodic or not, which would tear apart what crosses a face.
    """
    across = slice(structure.dimension, 3)
    lattice, heights = structure.lattice.copy(), structure.fractional[:, across]
    shift = (_VACUUM / 2 - heights.min(axis=0)) @ lattice[across]
    lattice[across] *= (np.ptp(heights, axis=0) + _VACUUM)[:, None]
    return structure.positions + shift, lattice


def _build(setup: Setup) -> Part:
    from dftd3.interface import DispersionModel

    system, is_real = setup.system, np.array([not species.is_ghost for species in setup.system.species_a])
    structure = replace(system.structure, positions=system.structure.positions[is_real])
    numbers, gradient_ax = system.atoms.numbers[is_real], np.zeros((len(is_real), 3))
    if numbers.max() > _LAST_ELEMENT:
        raise InputError(f"D3 ends at Lr, and has no {chemical_symbols[numbers.max()]}. Run without it.")
    geometry = _as_a_crystal(structure) if structure.dimension else (structure.positions,)
    found = DispersionModel(numbers, *geometry).get_dispersion(system.functional.damping_parameters(), grad=True)
    term = FixedOperator("dispersion", np.zeros(setup.unique.pairs.size), float(found["energy"]))
    gradient_ax[is_real] = found["gradient"]
    return Part([term], Gradient(gradient_ax, found["virial"]).at_any_density)


DISPERSION = Recipe(lambda system: bool(system.functional.dispersion), _build)
