"""Auxiliary functions, as the arrays that their integrals need."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gamma, gammainc

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import radial_coefficients
from pbcscf.hamiltonian.lattice.pairs import runs_of
from pbcscf.system.species import Shell


class Gaussians:
    """Uncontracted shells of every l up to the highest, in that order. Each transforms to scale · G^l exp(−G²/4a)."""

    def __init__(self, shells: Sequence[Shell]) -> None:
        self.shells = tuple(shells)
        self.l_s, self.exponents_s = np.array([s.l for s in shells]), np.array([s.exponents[0] for s in shells])
        self.shells_l = runs_of(self.l_s)
        self.norms_s = np.array([radial_coefficients(shell)[0, 0] for shell in shells])
        self.scales_s = self.norms_s * (np.pi / self.exponents_s) ** 1.5 / (2 * self.exponents_s) ** self.l_s

    def transforms(self, numbers: Array) -> Array:
        """[shell, G]"""
        return (
            self.scales_s[:, None]
            * numbers ** self.l_s[:, None]
            * np.exp(-np.outer(0.25 / self.exponents_s, numbers**2))
        )

    def potentials(self, radii: Array) -> Array:
        """[shell, r]: the radial part of the Coulomb potential."""
        l, a = self.l_s[:, None], self.exponents_s[:, None]
        enclosed = gamma(l + 0.5) * gammainc(l + 0.5, a * radii**2) / a ** (l + 1.5)
        return np.pi * self.norms_s[:, None] * enclosed / radii ** (l + 1)
