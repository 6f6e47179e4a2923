"""Cartesian monomials and real solid harmonics, in libcint's order."""

from functools import cache, lru_cache
from math import factorial
from typing import Any

import numpy as np
from pyscf import gto
from scipy.special import gamma

from pbcscf._types import Array
from pbcscf.system.species import Shell, Species


@cache
def monomials(degree: int) -> Array:
    """[m, 3]: the powers of x, y and z in every monomial up to `degree`, by rising degree."""
    return np.array(
        [(x, y, d - x - y) for d in range(degree + 1) for x in range(d, -1, -1) for y in range(d - x, -1, -1)]
    )


def monomial_count(degree: Any) -> Any:
    """The length of `monomials`, for one degree or an array of them."""
    return (degree + 1) * (degree + 2) * (degree + 3) // 6


def monomial_index(powers: Array) -> Array:
    """The place of each monomial in `monomials`."""
    degree, rest = powers.sum(axis=-1), powers[..., 1:].sum(axis=-1)
    return degree * (degree + 1) * (degree + 2) // 6 + rest * (rest + 1) // 2 + powers[..., 2]


def monomial_values(points: Array, degree: int) -> Array:
    """[..., m]: every monomial up to `degree` at points [..., 3]."""
    powers = np.ones((*points.shape, degree + 1))
    for power in range(degree):
        powers[..., power + 1] = powers[..., power] * points
    x, y, z = monomials(degree).T
    return powers[..., 0, x] * powers[..., 1, y] * powers[..., 2, z]


def factorials(powers: Array) -> Array:
    return np.array([factorial(n) for n in range(powers.max() + 1)], dtype=float)[powers]


def substitution(matrix: Array, degree: int) -> Array:
    """[m, m']: monomial m of the vector `matrix` @ v, as a polynomial in v."""
    powers = monomials(degree)
    result = np.eye(len(powers))
    for row, power in enumerate(powers[1:], 1):
        axis = np.argmax(power > 0)
        lower = result[monomial_index(power - np.eye(3, dtype=int)[axis])]
        terms = np.flatnonzero(lower)
        result[row] = 0
        for step, factor in zip(np.eye(3, dtype=int), matrix[axis], strict=True):
            result[row, monomial_index(powers[terms] + step)] += factor * lower[terms]
    return result


@cache
def solid_harmonics(l: int) -> Array:
    """[2l + 1, m]: r^l Y_lm in `monomials(l)`."""
    top = gto.cart2sph(l).T
    return np.pad(top, ((0, 0), (len(monomials(l)) - top.shape[1], 0)))


def spherical_harmonics(directions: Array, highest: int) -> Array:
    """[point, lm]: Y_lm of unit vectors, for each l up to `highest`."""
    values = monomial_values(directions, highest)
    return np.hstack([values[:, : len(monomials(l))] @ solid_harmonics(l).T for l in range(highest + 1)])


def sphere_quadrature(degree: int) -> tuple[Array, Array]:
    """Directions and weights that integrate polynomials up to `degree` exactly."""
    cosines, weights = np.polynomial.legendre.leggauss(degree // 2 + 1)
    around = np.sqrt(1 - cosines**2)[:, None] * np.exp(2j * np.pi * np.arange(degree + 1) / (degree + 1))
    directions = np.column_stack([around.real.ravel(), around.imag.ravel(), np.repeat(cosines, degree + 1)])
    return directions, np.repeat(weights, degree + 1) * 2 * np.pi / (degree + 1)


@cache
def _fit_of_harmonics(l: int) -> tuple[Array, Array]:
    """Points in general position, and the matrix from values on them to the coefficients of Y_lm."""
    points = np.random.default_rng(0).normal(size=(8 * l + 4, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return points, np.linalg.pinv(monomial_values(points, l) @ solid_harmonics(l).T)


def harmonic_rotations(l: int, rotations: Array) -> Array:
    """[g, m, m']: Y_lm(R r) = Σ D_mm' Y_lm'(r)."""
    points, fit = _fit_of_harmonics(l)
    return (fit @ (monomial_values(points @ rotations.transpose(0, 2, 1), l) @ solid_harmonics(l).T)).transpose(0, 2, 1)


def basis_rotations(shells: tuple[Shell, ...], rotations: Array) -> Array:
    """[g, m, n]: how the basis functions of one atom turn."""
    size = sum(shell.size for shell in shells)
    by_l = {l: harmonic_rotations(l, rotations) for l in {shell.l for shell in shells}}
    result, start = np.zeros((len(rotations), size, size)), 0
    for shell in shells:
        for _ in range(shell.coefficients_pc.shape[1]):
            block = slice(start, start + 2 * shell.l + 1)
            result[:, block, block], start = by_l[shell.l], block.stop
    return result


class ScaledShell(Shell):
    """A shell whose coefficients are the plain factors of r^l exp(−a r²), such as a part of another."""


@lru_cache(maxsize=1024)
def radial_coefficients(shell: Shell) -> Array:
    """[p, c]: the factors of r^l exp(−a r²) in each normalised radial function."""
    if isinstance(shell, ScaledShell):
        return shell.coefficients_pc
    power = shell.l + 1.5
    overlap = gamma(power) / (2 * np.add.outer(shell.exponents, shell.exponents) ** power)
    raw = shell.coefficients_pc / np.sqrt(overlap.diagonal())[:, None]
    return raw / np.sqrt(np.einsum("pc,pq,qc->c", raw, overlap, raw))


def radial_values(shell: Shell, radii: Array) -> Array:
    """[r, c]: the normalised radial functions."""
    return radii[:, None] ** shell.l * np.exp(-np.outer(radii**2, shell.exponents)) @ radial_coefficients(shell)


@lru_cache(maxsize=256)
def basis_radius(species: Species, threshold: float) -> float:
    """The radius in bohr beyond which every radial function is below `threshold`."""
    radii = np.geomspace(0.5, 500, 700)
    largest = np.max([np.abs(radial_values(shell, radii)).max(axis=1) for shell in species.shells], axis=0)
    return float(radii[largest >= threshold].max(initial=radii[0]))
