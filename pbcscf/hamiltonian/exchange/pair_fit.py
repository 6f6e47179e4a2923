"""The product of two basis functions, fitted in the Coulomb metric with auxiliary functions on its own two atoms."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.gaussians import Gaussians
from pbcscf.hamiltonian.integrals.even_tempered import even_tempered, orthonormaliser
from pbcscf.hamiltonian.integrals.harmonics import radial_coefficients
from pbcscf.hamiltonian.integrals.libcint import shell_table, two_centre
from pbcscf.hamiltonian.precision import PairAccuracy
from pbcscf.system.species import Shell, Species

_ORIGIN = np.zeros((1, 3))
_HIGHEST_L = 8
_REGULARISATION = 1e-9
"""The functions of two close atoms are nearly dependent; this keeps their coefficients small."""


def _tightest(shell: Shell) -> float:
    """The largest exponent that carries weight: the first few of a core hold almost no charge."""
    weights = np.abs(shell.coefficients_pc) / np.abs(shell.coefficients_pc).max(axis=0)
    return float(shell.exponents[weights.max(axis=1) > 0.01].max())


def highest_exponents(species: Species, highest_l: int, least: float = 3.0) -> list[float]:
    """For each l. High angular momenta serve the products between atoms, which are soft. Tight ones are on one atom."""
    tightest = {l: max(_tightest(s) for s in species.shells if s.l == l) for l in {s.l for s in species.shells}}
    return [
        max([least, *(a + b for i, a in tightest.items() for j, b in tightest.items() if abs(i - j) <= l <= i + j)])
        for l in range(highest_l + 1)
    ]


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """The auxiliary basis of one element. Coefficients refer to its orthonormalised functions."""

    gaussians: Gaussians
    orthonormal: Array
    charges: Array

    @property
    def shells(self) -> tuple[Shell, ...]:
        return self.gaussians.shells

    @classmethod
    def of(cls, shells: list[Shell]) -> "Auxiliary":
        orthonormal = orthonormaliser(two_centre("int2c2e", shells, shells, _ORIGIN)[0, 0])
        charges = [radial_coefficients(s)[0, 0] * np.pi / 2 / s.exponents[0] ** 1.5 for s in shells if s.l == 0]
        return cls(Gaussians(shells), orthonormal, charges @ orthonormal[: len(charges)])

    @classmethod
    def made_for(cls, species: Species, accuracy: PairAccuracy) -> "Auxiliary":
        softest, top = min(shell.exponents.min() for shell in species.shells), species.shells[-1].l
        shells: list[Shell] = []
        for l, highest in enumerate(highest_exponents(species, min(top + max(top, accuracy.extra_l), _HIGHEST_L))):
            shells += even_tempered(l, 1.2 * softest, highest, accuracy.ratio - 0.2 * (l <= 2 * top) - 0.15 * (l == 0))
        return cls.of(shells)


def fit_along_z(left: Species, right: Species, auxiliary: dict[Species, Auxiliary], distance: float) -> list[Array]:
    """C[μ, m, n] on the left atom and on the right one, which lies up the z axis. The fit keeps each charge."""
    vector, first, second = np.array([[0, 0, distance]]), auxiliary[left], auxiliary[right]
    centres = [(first, _ORIGIN), (second, vector)] if distance else [(first, _ORIGIN)]
    table = shell_table([(left.shells, _ORIGIN), (right.shells, vector), *((aux.shells, at) for aux, at in centres)])
    projections = []
    for (aux, _), start, stop in zip(centres, table.starts[2:], table.starts[3:], strict=False):
        integrals = table.integrals("int3c2e", (*table.starts[:2], *table.starts[1:3], start, stop))[0]
        projections.append(aux.orthonormal.T @ integrals.reshape(left.size * right.size, -1).T)
    charges, count = np.concatenate([aux.charges for aux, _ in centres]), len(first.charges)
    metric = (1 + _REGULARISATION) * np.eye(len(charges))
    if distance:
        between = two_centre("int2c2e", first.shells, second.shells, vector)[0, 0]
        metric[:count, count:] = first.orthonormal.T @ between @ second.orthonormal
    factor = cho_factor(metric)
    fitted, cheapest_charge = cho_solve(factor, np.vstack(projections)), cho_solve(factor, charges)
    missing = two_centre("int1e_ovlp", left.shells, right.shells, vector).ravel() - charges @ fitted
    fitted = (fitted + np.outer(cheapest_charge, missing / (charges @ cheapest_charge))).reshape(
        -1, left.size, right.size
    )
    return [fitted[:count], fitted[count:]] if distance else [fitted / 2] * 2
