"""The electrostatic energy of electrons and ions, with the local pseudopotential, in plane waves.

Each ion is a Gaussian charge that the grid resolves, so the sum that meets the Coulomb kernel is neutral:

    E = ½ (ρ − ρ_ion | ρ − ρ_ion) + ∫ ρ v_short + E_short

v_short is the local pseudopotential less that of the Gaussian charge, and E_short makes the ions points again.
"""

import numpy as np
from scipy.special import erfc

from pbcscf._types import Array
from pbcscf.hamiltonian.coulomb import Coulomb
from pbcscf.hamiltonian.pair_transform import PlaneWaveDensity
from pbcscf.hamiltonian.term import Kernel
from pbcscf.system.species import GthPotential
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

# The transforms of (r/r_loc)^2i exp(−r²/2r_loc²), as polynomials in (G r_loc)².
_LOCAL_POLYNOMIALS = np.array([[1, 0, 0, 0], [3, -1, 0, 0], [15, -10, 1, 0], [105, -105, 21, -1]])


def short_range_potential(potential: GthPotential, exponent: float, squares: Array) -> Array:
    """The transform of one ion's v_short at G² = `squares`, of which the first is 0."""
    radius, charge = potential.local_radius, sum(potential.electrons_l)
    gaussian = np.exp(-squares * radius**2 / 2)
    screened = (np.exp(-squares[1:] / (4 * exponent)) - gaussian[1:]) / squares[1:]
    screened = np.append(radius**2 / 2 - 1 / (4 * exponent), screened)
    polynomial = np.array(potential.local_coefficients) @ _LOCAL_POLYNOMIALS[: len(potential.local_coefficients)]
    gaussian_part = (2 * np.pi) ** 1.5 * radius**3 * gaussian * np.polyval(polynomial[::-1], squares * radius**2)
    return 4 * np.pi * charge * screened + gaussian_part


def point_charge_correction(structure: Structure, charges_a: Array, exponent: float) -> float:
    """E_short: the repulsion of point ions, less that of Gaussian ions and their self-energy."""
    decay = np.sqrt(exponent / 2)
    energy = -decay / np.sqrt(np.pi) * charges_a @ charges_a
    for charge, position in zip(charges_a, structure.positions, strict=True):
        atoms, _, vectors = structure.sites_near(position, 6 / decay)
        distances = np.linalg.norm(vectors, axis=1)
        others = distances > 1e-8
        energy += charge / 2 * charges_a[atoms[others]] @ (erfc(decay * distances[others]) / distances[others])
    return float(energy)


class Hartree(Kernel):
    name = "electrostatic"

    def __init__(self, system: System, space: PlaneWaveDensity) -> None:
        self.space, waves, structure = space, space.waves, system.structure
        self._coulomb = Coulomb(waves, structure.dimension)
        exponent = waves.cutoff**2 / 100  # the Gaussian is down to e^-25 at the cutoff
        self._ions_g, self._short_g = np.zeros((2, len(waves)), dtype=complex)
        for symbol, species in system.species.items():
            assert isinstance(species.core, GthPotential)
            factor = waves.structure_factor(structure.positions[np.array(structure.symbols) == symbol]) / waves.volume
            self._ions_g += species.charge * factor * np.exp(-waves.squares / (4 * exponent))
            self._short_g += factor * short_range_potential(species.core, exponent, waves.squares)
        self._constant = point_charge_correction(structure, system.charges_a, exponent)
        if structure.dimension == 3:
            # The potential of point ions, not Gaussian ones, averages to zero: the usual zero of the band energies.
            offset = np.pi * system.charges_a.sum() / (exponent * waves.volume)
            self._short_g[0] += offset
            self._constant -= offset * system.charges_a.sum()

    def evaluate(self, field: Array) -> tuple[float, Array]:
        electrons_g, waves = field.sum(axis=1), self.space.waves
        charge_g = electrons_g - self._ions_g
        potential_g = self._coulomb.potential(charge_g)
        energy = waves.integral(charge_g, potential_g) / 2 + waves.integral(electrons_g, self._short_g)
        return energy + self._constant, np.broadcast_to((potential_g + self._short_g)[:, None], field.shape)

    def kernel(self, field: Array) -> Kernel:
        return self

    def linear(self, field: Array, rank: int) -> Array:
        return np.broadcast_to(self._coulomb.potential(field.sum(axis=1))[:, None], field.shape)
