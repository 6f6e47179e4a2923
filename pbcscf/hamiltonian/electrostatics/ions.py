"""The ions, less the Gaussian charges that stand for them in the plane waves."""

from functools import lru_cache

import numpy as np
from scipy.special import erfc, factorial

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import ScaledShell
from pbcscf.system.species import Species
from pbcscf.system.structure import Structure

_POINT_WIDTH = 1e-10
"""In bohr². So narrow a Gaussian is a point charge to any other atom."""
_STENCIL = 0.02 * np.arange(-3, 4)
"""Relative changes of a squared width. They give its fourth derivative to 10⁻⁷, with rounding errors that are less."""
# The transforms of (r/r_loc)^2i exp(−r²/2r_loc²), as polynomials in (G r_loc)².
_LOCAL_POLYNOMIALS = np.array([[1, 0, 0, 0], [3, -1, 0, 0], [15, -10, 1, 0], [105, -105, 21, -1]])


def spreading_loss(radius: float, exponent: float, squares: Array) -> Array:
    """The potential of a unit Gaussian of this radius, less that of the spread one, at G² = `squares` from 0 up."""
    difference = np.exp(-squares[1:] * radius**2 / 2) - np.exp(-squares[1:] / (4 * exponent))
    return 4 * np.pi * np.append(1 / (4 * exponent) - radius**2 / 2, difference / squares[1:])


def short_range_potential(species: Species, exponent: float, squares: Array) -> Array:
    """The Fourier transform of one ion's v_short at G² = `squares`, in Ha·bohr³."""
    radius, coefficients = species.ion.local_radius, species.ion.local_coefficients
    polynomial = np.polyval((coefficients @ _LOCAL_POLYNOMIALS[: len(coefficients)])[::-1], squares * radius**2)
    gaussian_part = (2 * np.pi) ** 1.5 * radius**3 * np.exp(-squares * radius**2 / 2) * polynomial
    return gaussian_part - species.charge * spreading_loss(radius, exponent, squares)


@lru_cache(maxsize=64)
def short_range_charge(species: Species, exponent: float) -> ScaledShell:
    """The charge whose potential is v_short, as Gaussians. Derivatives by their width give the powers of G²."""
    radius, coefficients = species.ion.local_radius, species.ion.local_coefficients
    # G² v/4π = exp(−y) Σ_n c_n yⁿ, with y = (G r_loc)²/2.
    of_the_gaussian = np.sqrt(2 * np.pi) * radius * (coefficients @ _LOCAL_POLYNOMIALS[: len(coefficients)])
    powers = np.arange(len(_STENCIL))
    polynomial = np.r_[-species.charge, of_the_gaussian * 2.0 ** np.arange(4), 0, 0]
    charges = np.linalg.solve((-_STENCIL) ** powers[:, None], polynomial * factorial(powers))
    exponents = np.append(1 / (max(2 * radius**2, _POINT_WIDTH) * (1 + _STENCIL)), exponent)
    norms = np.sqrt(4 * np.pi) * (exponents / np.pi) ** 1.5
    return ScaledShell(0, exponents, (np.append(charges, species.charge) * norms)[:, None])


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
