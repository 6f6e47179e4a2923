"""Grimme's D3 dispersion correction, from the dftd3 package. It depends on the atoms alone."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.system.system import System

_FAR = 1000.0
"""In bohr: a vector that is not periodic is made so long that no image is in range."""


class Dispersion:
    def __init__(self, system: System) -> None:
        from dftd3.interface import DispersionModel

        structure = system.structure
        is_periodic = np.arange(3) < structure.dimension
        cell = (structure.lattice * np.where(is_periodic, 1, _FAR)[:, None], is_periodic) if structure.dimension else ()
        model = DispersionModel(system.atoms.numbers, structure.positions, *cell)
        found = model.get_dispersion(system.functional.damping_parameters(), grad=True)
        self.energy, self._gradient = float(found["energy"]), Gradient(found["gradient"], found["virial"])

    def gradient(self, density_sx: Array) -> Gradient:
        return self._gradient
