"""The electrostatic energy of electrons and ions, in plane waves.

Each ion is spread into a Gaussian that the grid resolves, so the sum that meets the Coulomb kernel is neutral:

    E = ½ (ρ − ρ_ion | ρ − ρ_ion) + ∫ ρ v_short + E_short

v_short is the ion's potential less that of the Gaussian, and E_short makes the ions points again.
Where there is a compact density c as well, it is spread by the same Gaussian. What that takes from its
interaction with the smooth density ρ is put back here, and the rest in compact_density.py.
"""

import numpy as np
from scipy.special import erfc

from pbcscf._types import Array
from pbcscf.hamiltonian.electrostatics.coulomb import Coulomb
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.plane_waves.density import PlaneWaveDensity
from pbcscf.hamiltonian.term import QuadraticTerm, higher_potentials
from pbcscf.system.series import constant, each_order
from pbcscf.system.species import Species
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

# The transforms of (r/r_loc)^2i exp(−r²/2r_loc²), as polynomials in (G r_loc)².
_LOCAL_POLYNOMIALS = np.array([[1, 0, 0, 0], [3, -1, 0, 0], [15, -10, 1, 0], [105, -105, 21, -1]])


def _spreading_loss(radius: float, exponent: float, squares: Array) -> Array:
    """The potential of a unit Gaussian of this radius, less that of the spread one, at G² = `squares` from 0 up."""
    difference = np.exp(-squares[1:] * radius**2 / 2) - np.exp(-squares[1:] / (4 * exponent))
    return 4 * np.pi * np.append(1 / (4 * exponent) - radius**2 / 2, difference / squares[1:])


def short_range_potential(species: Species, exponent: float, squares: Array) -> Array:
    """The Fourier transform of one ion's v_short at G² = `squares`, in Ha·bohr³."""
    radius, coefficients = species.ion.local_radius, species.ion.local_coefficients
    polynomial = np.polyval((coefficients @ _LOCAL_POLYNOMIALS[: len(coefficients)])[::-1], squares * radius**2)
    gaussian_part = (2 * np.pi) ** 1.5 * radius**3 * np.exp(-squares * radius**2 / 2) * polynomial
    return gaussian_part - species.charge * _spreading_loss(radius, exponent, squares)


def point_charge_correction(structure: Structure, charges_a: Array, omega: float) -> tuple[float, Gradient]:
    """E_short = ½ Σ' Z_a Z_b erfc(ωr)/r − ω/√π Σ Z², Ewald's real-space and self terms, in Ha; and its gradient."""
    energy, atoms_ax, strain_xy = -omega / np.sqrt(np.pi) * charges_a @ charges_a, [], np.zeros((3, 3))
    for charge, position in zip(charges_a, structure.positions, strict=True):
        atoms, _, vectors = structure.sites_near(position, 6 / omega)
        others = np.linalg.norm(vectors, axis=1) > 1e-8
        products, vectors, distances = (
            charge * charges_a[atoms[others]],
            vectors[others],
            np.linalg.norm(vectors[others], axis=1),
        )
        energies = products * erfc(omega * distances) / distances
        slopes = (
            -(energies + products * 2 * omega / np.sqrt(np.pi) * np.exp(-((omega * distances) ** 2))) / distances**2
        )
        energy += energies.sum() / 2
        atoms_ax.append(-slopes @ vectors)
        strain_xy += (vectors.T * slopes) @ vectors / 2
    return float(energy), Gradient(np.array(atoms_ax), strain_xy)


class Hartree(QuadraticTerm):
    name = "electrostatic"

    def __init__(self, system: System, space: PlaneWaveDensity) -> None:
        self.space, waves, structure = space, space.waves, system.structure
        self._system, self._coulomb = system, Coulomb(waves, structure.dimension)
        self._exponent = exponent = waves.cutoff**2 / 100  # the Gaussian is down to e^-25 at the cutoff
        self.omega = np.sqrt(exponent / 2)
        """Two spread charges interact through erf(ωr)/r."""
        self._spread_g, self._loss_g = (
            np.exp(-waves.squares / (4 * exponent)),
            _spreading_loss(0, exponent, waves.squares),
        )
        self._ions_g, self._short_g = np.zeros((2, len(waves)), dtype=complex)
        for symbol, species in system.species.items():
            factor = waves.structure_factor(structure.positions[np.array(structure.symbols) == symbol]) / waves.volume
            self._ions_g += species.charge * factor * self._spread_g
            self._short_g += factor * short_range_potential(species, exponent, waves.squares)
        self._constant, self._constant_gradient = point_charge_correction(structure, system.charges_a, self.omega)
        # In a crystal the potential of the true charges averages to zero: the usual zero of the band energies.
        # Spreading a charge q adds πq/(exponent · V) to that average, which this takes out again.
        self._mean_shift = -self._loss_g[0] if structure.dimension == 3 else 0.0

    def _quadratic_form(self, parts_cpg: Array, ions_g: Array) -> tuple[float, Array]:
        """The energy without v_short and E_short, and its derivatives [c, part, G]."""
        waves, has_compact = self.space.waves, self.space.has_compact
        smooth_cg = parts_cpg[:, 0]
        charge_cg = smooth_cg - ions_g + (self._spread_g * parts_cpg[:, 1] if has_compact else 0)
        potential_cg = self._coulomb.potential(charge_cg)
        energy, potentials = waves.integral(charge_cg, potential_cg) / 2, [potential_cg]
        if has_compact:
            energy += waves.integral(smooth_cg, self._loss_g * parts_cpg[:, 1])
            potentials = [
                potential_cg + self._loss_g * parts_cpg[:, 1],
                self._spread_g * potential_cg + self._loss_g * smooth_cg,
            ]
        potentials_cpg = np.stack(potentials, axis=1)
        total_c, spread_c = charge_cg[:, 0].real, (charge_cg - smooth_cg)[:, 0].real
        energy += self._mean_shift * waves.volume * float(total_c @ spread_c)
        potentials_cpg[:, :, 0] += self._mean_shift * spread_c[:, None]
        potentials_cpg[:, 1:, 0] += self._mean_shift * total_c[:, None]
        return energy, np.pad(potentials_cpg, ((0, 0), (0, int(self.space.has_tau)), (0, 0)))

    def evaluate(self, rho: Array) -> tuple[float, Array]:
        parts_cpg = rho.sum(axis=1)
        energy, potentials_cpg = self._quadratic_form(parts_cpg, self._ions_g)
        energy += self.space.waves.integral(parts_cpg[:, 0], self._short_g) + self._constant
        potentials_cpg[:, 0] += self._short_g
        return energy, np.broadcast_to(potentials_cpg[:, None], rho.shape)

    def linear(self, rho: Array, rank: int) -> Array:
        return np.broadcast_to(self._quadratic_form(rho.sum(axis=1), np.zeros(1))[1][:, None], rho.shape)

    def gradient(self, rho: Array) -> Gradient:
        """The gradient at a fixed number of electrons in each wave. `rho` is a series in the electric field."""
        system, waves, electrons_cg = self._system, self.space.waves, rho[:, :, 0].sum(axis=1)
        compact_cg = self.space.has_compact * rho[:, :, -1].sum(axis=1)
        spread_cg = self._spread_g * compact_cg - constant(self._ions_g, len(rho))
        charge_cg = electrons_cg + spread_cg
        electrons_g, charge_g = electrons_cg[0], charge_cg[0]
        energy = self._quadratic_form(rho[:1].sum(axis=1), self._ions_g)[0]
        ion_potential_cg = self._coulomb.potential(charge_cg)
        atoms_cax = np.zeros((len(rho), len(system.species_a), 3))
        by_square = -(ion_potential_cg[0].conj() * spread_cg[0]).real * waves.volume / (4 * self._exponent)
        steps = 2e-5 * np.maximum(waves.squares, 1e-30)
        longer, shorter = (_spreading_loss(0, self._exponent, waves.squares * f) for f in (1 + 1e-5, 1 - 1e-5))
        by_square += waves.volume * (electrons_g.conj() * compact_cg[0]).real * (longer - shorter) / steps
        for symbol, species in system.species.items():
            short, longer, shorter = (
                short_range_potential(species, self._exponent, waves.squares * f) for f in (1, 1 + 1e-5, 1 - 1e-5)
            )
            adjoint_cg = (
                waves.weights * (electrons_cg * short - ion_potential_cg * species.charge * self._spread_g).conj()
            )
            factor_g = np.zeros(len(waves), dtype=complex)
            for atom in np.flatnonzero(np.array(system.structure.symbols) == symbol):
                phases_g = waves.structure_factor(system.structure.positions[[atom]])
                atoms_cax[:, atom], factor_g = (adjoint_cg * phases_g).imag @ waves.vectors.T, factor_g + phases_g
            by_square += (electrons_g.conj() * factor_g).real * (longer - shorter) / steps
        # Every part is inversely proportional to the volume, and strain changes G² by −2 G_x G_y.
        strain_xy = -np.eye(3) * (energy + waves.integral(electrons_g, self._short_g))
        strain_xy += (
            self._coulomb.strain_slope(charge_g) - 2 * (waves.vectors * waves.weights * by_square) @ waves.vectors.T
        )
        return Gradient(atoms_cax, strain_xy) + self._constant_gradient.at_any_density(rho)

    def whole_gradient(self, density_csx: Array) -> Gradient:
        """`gradient` plus the Pulay term of the moving basis functions, where no other term shares the space."""
        rho = each_order(self.space.rho, density_csx)
        potential = self.evaluate(rho[:1])[1]
        if len(rho) > 1:
            potential = np.concatenate([potential, higher_potentials(self, rho)])
        return self.gradient(rho) + self.space.gradient(density_csx, potential)
