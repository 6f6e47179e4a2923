"""Conversions from atomic units. Lengths and energies follow ASE, so that its structures keep their values."""

from ase.units import Bohr, Hartree, alpha, invcm

ANGSTROM_PER_BOHR: float = Bohr
EV_PER_HARTREE: float = Hartree
VOLT_PER_METRE: float = 5.14220675e11
"""The atomic unit of electric field."""
SPEED_OF_LIGHT: float = 1 / alpha
SIEMENS_OF_VACUUM: float = 2.654418729e-3
"""ε₀c"""
PER_CM_PER_HARTREE: float = Hartree / invcm
ELECTRON_MASSES_PER_AMU: float = 1822.888486
MICROAMPERES_PER_VOLT_SQUARED: float = 6.623618238e3 / Hartree**2
"""The atomic unit of a second-order conductivity: that of current, 6.6 mA, over the square of that of voltage."""
