"""The functions on one atom in which products are expanded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, gammainc

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.even_tempered import orthonormaliser
from pbcscf.hamiltonian.integrals.harmonics import radial_coefficients
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.hamiltonian.lattice.pairs import runs_of
from pbcscf.system.species import Shell, Species


class Gaussians:
    """Uncontracted shells of every l up to the highest, in that order. Each transforms to scale · G^l exp(−G²/4a)."""

    def __init__(self, shells: Sequence[Shell]) -> None:
        self.shells = tuple(shells)
        self.l_s, self.exponents_s = np.array([s.l for s in shells]), np.array([s.exponents[0] for s in shells])
        self.shells_l = runs_of(self.l_s)
        self.functions_l = runs_of(np.repeat(self.l_s, 2 * self.l_s + 1))
        self.norms_s = np.array([radial_coefficients(shell)[0, 0] for shell in shells])
        self.scales_s = self.norms_s * (np.pi / self.exponents_s) ** 1.5 / (2 * self.exponents_s) ** self.l_s

    def transforms(self, numbers: Array) -> Array:
        """[shell, G]: the radial part of the Fourier transform, at the wave numbers |G| in 1/bohr."""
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


def _tightest(shell: Shell) -> float:
    """The largest exponent that carries weight: the first few of a core hold almost no charge."""
    weights = np.abs(shell.coefficients_pc) / np.abs(shell.coefficients_pc).max(axis=0)
    return float(shell.exponents[weights.max(axis=1) > 0.01].max())


def highest_exponents(species: Species, highest_l: int, least: float = 3.0) -> list[float]:
    """The tightest auxiliary exponent of each l, in 1/bohr². Only products on one atom need more than `least`."""
    tightest = {l: max(_tightest(s) for s in species.shells if s.l == l) for l in {s.l for s in species.shells}}
    return [
        max([least, *(a + b for i, a in tightest.items() for j, b in tightest.items() if abs(i - j) <= l <= i + j)])
        for l in range(highest_l + 1)
    ]


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """The auxiliary basis of one atom. Coefficients refer to its orthonormalised functions."""

    gaussians: Gaussians
    orthonormal: Array
    charges: Array

    @property
    def shells(self) -> tuple[Shell, ...]:
        return self.gaussians.shells

    @classmethod
    def of(cls, shells: list[Shell]) -> "Auxiliary":
        orthonormal = orthonormaliser(two_centre("int2c2e", shells, shells, np.zeros((1, 3)))[0, 0])
        charges = [radial_coefficients(s)[0, 0] * np.pi / 2 / s.exponents[0] ** 1.5 for s in shells if s.l == 0]
        return cls(Gaussians(shells), orthonormal, charges @ orthonormal[: len(charges)])
