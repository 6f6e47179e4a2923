"""Polynomials times Gaussians that sit on the atoms, as plane waves; and the transpose.

They may be far sharper than the grid. They are put on it blurred, and sharpened again in the waves. That is right where
the waves meet a smooth density or potential, which is all that they are for.
"""

from functools import cache, partial

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import monomial_count, monomial_index, monomials
from pbcscf.hamiltonian.plane_waves.grid_sum import Grid, GridSum
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.system.series import product
from pbcscf.system.structure import Structure

_BLUR = 28.0
"""The variance of the blur times the squared cutoff. The alias of the longest waves is down by so many powers of e."""
_DECAY = 28.0
"""The powers of e to which each is followed. Their coefficients are large, and cancel."""


@cache
def _steps(degree: int) -> tuple[Array, Array]:
    """[x, m, m']: a polynomial times x, and its derivative; both as polynomials of one degree more."""
    powers, places, unit = monomials(degree), np.eye(monomial_count(degree + 1)), np.eye(3, dtype=int)[:, None]
    return places[monomial_index(powers + unit)], places[monomial_index(np.maximum(powers - unit, 0))] * powers.T[
        ..., None
    ]


class CentredGaussians:
    """The same exponents on each of some atoms. Polynomials are [exponent, atom, monomial]."""

    def __init__(self, waves: PlaneWaves, structure: Structure, atoms: Array, exponents_i: Array, degree: int) -> None:
        self._atoms, self._count, self._exponents_i, self._degree = atoms, len(structure.symbols), exponents_i, degree
        fractional_p = np.tile(waves.fractional(structure.positions[atoms]), (len(exponents_i), 1))
        exponents_p, ones_p = np.repeat(exponents_i, len(atoms)), np.ones(len(fractional_p), dtype=int)
        grid = Grid(waves, 2 * waves.cutoff, -_BLUR / waves.cutoff**2)
        self._sum = GridSum(exponents_p, degree * ones_p, fractional_p, (_DECAY + degree) * ones_p, grid)
        self._blurs: dict[int, Array] = {}

    def _blur(self, beyond: int) -> Array:
        if beyond not in self._blurs:
            form = self._sum.form(beyond)
            self._blurs[beyond] = np.array([form.matrix(a, self._degree + beyond) for a in self._exponents_i])
        return self._blurs[beyond]

    def forward(self, polynomials_iam: Array) -> Array:
        return self._sum.forward((polynomials_iam @ self._blur(0)).ravel())

    def backward(self, potential_g: Array, beyond: int = 0) -> Array:
        """The potential's moments under each Gaussian, to some degrees beyond the polynomials."""
        moments = self._sum.backward(potential_g, beyond).reshape(len(self._exponents_i), len(self._atoms), -1)
        return moments @ self._blur(beyond).swapaxes(1, 2)

    def gradient(self, polynomials_ciam: Array, potential_cg: Array) -> Gradient:
        """Of ∫ v ρ for two series. The Gaussians move rigidly, and the coefficients of v are held fixed."""
        moments_ciam = np.array([self.backward(potential_g, 2) for potential_g in potential_cg])
        raised, lowered = _steps(self._degree)
        count, exponents_i11 = raised.shape[1], self._exponents_i[:, None, None]
        slopes_cxiam = polynomials_ciam[:, None] @ (lowered[:, None] - 2 * exponents_i11 * raised[:, None])
        atoms_cax, lower_ciam = np.zeros((len(potential_cg), self._count, 3)), moments_ciam[..., : raised.shape[2]]
        atoms_cax[:, self._atoms] = -product(partial(np.einsum, "xiam,iam->ax"), slopes_cxiam, lower_ciam)
        # ∫ v ∂_x (y ρ), with y from the centre
        times_y_yiam = moments_ciam[0] @ _steps(self._degree + 1)[0].swapaxes(1, 2)[:, None]
        strain_xy = np.tensordot(slopes_cxiam[0], times_y_yiam, ((1, 2, 3), (1, 2, 3)))
        return Gradient(atoms_cax, strain_xy + np.eye(3) * np.vdot(polynomials_ciam[0], moments_ciam[0, ..., :count]))
