"""The spin-orbit operator of the core potentials, i Σ_a M_a ⊗ σ_a. docs/theory/spin-orbit.md derives it.

The M_a are three real, antisymmetric lattice matrices that turn as an axial vector. They are fixed, and their energy
needs the spin currents and not the density, so the k points add this operator and not the terms.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.cores.projectors import NonlocalPotential
from pbcscf.hamiltonian.cores.semilocal import SemilocalPotential
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.free_atom import RADII, WEIGHTS, free_atom
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.narrowing import Narrowing
from pbcscf.system.species import Species
from pbcscf.system.tensors import AXIAL


class SpinOrbit:
    def __init__(self, unique: UniquePairs, threshold: float, narrowing: Narrowing | None = None) -> None:
        self._narrowing, ions = narrowing, [species.ion for species in unique.pairs.species_a]
        self._parts: list[NonlocalPotential | SemilocalPotential] = []
        if any(ion.spin_orbit_channels for ion in ions):
            self._parts.append(NonlocalPotential(unique, threshold, AXIAL))
        if any(ion.spin_orbit_terms for ion in ions):
            self._parts.append(SemilocalPotential(unique, threshold, AXIAL))
        matrix_ax = sum((part.matrix() for part in self._parts), np.zeros((3, unique.pairs.size)))
        self.matrix_ax = narrowing.padded(matrix_ax) if narrowing else matrix_ax
        """In Ha."""
        self._atom_count = len(ions)

    def gradient(self, currents_cax: Array) -> Gradient:
        """For a series of spin currents."""
        currents_cax = self._narrowing.cut(currents_cax) if self._narrowing else currents_cax
        zero = Gradient.zero(len(currents_cax), self._atom_count)
        return sum((part.gradient(currents_cax) for part in self._parts), zero)


def largest_splitting(species: Species) -> float:
    """In Ha: that of the free atom's outermost orbital of any l, to first order."""
    ion, splittings = species.ion, [0.0]
    if not ion.has_spin_orbit:
        return 0.0
    for l in {shell.l for shell in species.shells} & {1, 2, 3}:
        radial = free_atom(species).outermost_orbital(l, RADII)
        strength = sum(term.values(RADII) @ (WEIGHTS * radial**2) for term in ion.spin_orbit_terms if term.l == l)
        for channel in (channel for channel in ion.spin_orbit_channels if channel.l == l):
            overlaps = WEIGHTS * radial @ channel.projectors(RADII)
            strength += overlaps @ channel.coupling @ overlaps
        splittings.append(abs(strength) * (l + 0.5))
    return max(splittings)
