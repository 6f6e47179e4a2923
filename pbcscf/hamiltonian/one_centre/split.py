"""The compact density of one element: the products of basis functions that are too sharp for the plane waves.

Those are the products of two of the atom's primitives whose exponents add up to more than a limit; and the products of
a *tight* primitive, which is above that limit alone, with the functions of other atoms. Where a tight primitive lies,
such a function is a polynomial, which is found from its overlaps with a few projectors. So all is a sum of
rⁿ exp(−p r²) Y_LM about the atom, and so is τ.
"""

from collections.abc import Iterator, Sequence
from functools import cache, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array
from scipy.special import eval_genlaguerre, factorial, gamma

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import (
    ScaledShell,
    radial_coefficients,
    sphere_quadrature,
    spherical_harmonics,
)
from pbcscf.system.species import Species

HIGHEST_L = 6
"""It holds the square of an f function. Higher harmonics meet next to no potential of their kind."""
_PARTNER_POWERS = (4, 4, 3, 3, 2, 2)
"""For each l of a neighbour's function about the atom, the powers of r² that describe it."""
POLYNOMIALS = sum(count * (2 * l + 1) for l, count in enumerate(_PARTNER_POWERS))


class _Functions(NamedTuple):
    """Σ_p coefficients[p, c] rⁿ exp(−a r²) Y_lm, which lie from `start` on in a list of functions."""

    l: int
    exponents_p: Array
    powers_p: Array
    coefficients_pc: Array
    start: int

    def places(self, m: Array) -> Array:
        """[c, m]"""
        return self.start + (2 * self.l + 1) * np.arange(self.coefficients_pc.shape[1])[:, None] + m


@cache
def _gaunt(left: int, right: int, total: int) -> tuple[Array, ...]:
    """The m, m' and M at which ∫ Y_lm Y_l'm' Y_LM is not zero, and its values."""
    directions, weights = sphere_quadrature(left + right + total)
    first, second, third = (spherical_harmonics(directions, l)[:, l**2 :] for l in (left, right, total))
    values = np.tensordot(first[:, :, None] * second[:, None], weights[:, None] * third, (0, 0))
    places = np.nonzero(np.abs(values) > 1e-12)
    return *places, values[places]


def interpolation_exponents(least: float, count: int) -> Array:
    """Whatever a Gaussian above `least` meets is smooth in 1/exponent. These are Chebyshev's nodes for that."""
    return least / np.sin(np.pi / 2 * (np.arange(count) + 0.5) / count) ** 2


def _projectors(least: float) -> tuple[list[ScaledShell], Array]:
    """And the matrix from a function's overlaps with them to its coefficients of r^(l + 2j) Y_lm."""
    shells, inverses = [], []
    for l, count in enumerate(_PARTNER_POWERS):
        exponents, powers = interpolation_exponents(least, count), l + 1.5 + np.arange(count)
        shells += [ScaledShell(l, np.array([a]), np.array([[a ** (l + 1.5)]])) for a in exponents]
        overlaps = gamma(powers) / 2 * exponents[:, None] ** -np.arange(count)
        inverses.append(np.kron(np.linalg.inv(overlaps), np.eye(2 * l + 1)))
    return shells, block_diag(*inverses)


class Split:
    """The coefficients of a compact density form one flat array x, which is [radial function, M] for each L in turn."""

    def __init__(self, species: Species, limit: float, has_tau: bool) -> None:
        self.species, self._limit, self.parts = species, limit, 1 + has_tau
        starts = np.cumsum([0] + [shell.size for shell in species.shells]).tolist()
        own = [
            _Functions(shell.l, shell.exponents, np.full(len(shell.exponents), shell.l), radial_coefficients(shell), n)
            for shell, n in zip(species.shells, starts, strict=False)
        ]
        with_tight = [functions for functions in own if functions.exponents_p.max() > limit]
        self.tight = tuple(
            ScaledShell(f.l, f.exponents_p[kept := f.exponents_p > limit], f.coefficients_pc[kept]) for f in with_tight
        )
        self.rows = np.array([m for f in with_tight for m in f.places(np.arange(2 * f.l + 1)).ravel()], dtype=int)
        """The basis functions that have a tight primitive."""
        self.projectors, self.dual = _projectors(min((shell.exponents.min() for shell in self.tight), default=1.0))
        starts = np.cumsum([0] + [count * (2 * l + 1) for l, count in enumerate(_PARTNER_POWERS)]).tolist()
        polynomials = [
            _Functions(l, np.zeros(count), l + 2 * np.arange(count), np.eye(count), starts[l])
            for l, count in enumerate(_PARTNER_POWERS)
        ]
        rows = [f._replace(start=int(np.searchsorted(self.rows, f.start))) for f in with_tight]
        self._radials: list[dict[tuple[float, int], int]] = [{} for _ in range(HIGHEST_L + 1)]
        widths = ((own, own, species.size), (rows, polynomials, len(self.dual)))
        entries = [list(self._entries(*sides)) for sides in widths]
        self._starts = np.cumsum([0] + [len(radials) * (2 * l + 1) for l, radials in enumerate(self._radials)])
        self.size = int(self._starts[-1])
        self.on_site = self._matrix(entries[0], species.size**2)
        """[part · x, m · n]: from the atom's own block of the density matrix."""
        self.off_site = self._matrix(entries[1], len(self.rows) * len(self.dual))
        """[part · x, row · polynomial]"""

    def _entries(self, lefts: Sequence[_Functions], rights: Sequence[_Functions], width: int) -> Iterator[tuple]:
        """Of the sparse map: the part, L, the places within that L, the columns and the values."""
        for left, right in product(lefts, rights):
            i, j = np.nonzero(np.add.outer(left.exponents_p, right.exponents_p) > self._limit)
            (a, n), (b, k) = (left.exponents_p[i], left.powers_p[i]), (right.exponents_p[j], right.powers_p[j])
            coefficients_icc = left.coefficients_pc[i, :, None] * right.coefficients_pc[j, None]
            for l in range(abs(left.l - right.l), min(left.l + right.l, HIGHEST_L) + 1, 2):
                first, second, third, gaunt = _gaunt(left.l, right.l, l)
                columns = left.places(first)[:, None] * width + right.places(second)
                # ∇Y_l · ∇Y_l' holds Y_L with [l(l + 1) + l'(l' + 1) − L(L + 1)]/2r² times the factor of Y_l Y_l'.
                across = (left.l * (left.l + 1) + right.l * (right.l + 1) - l * (l + 1)) / 2
                of_tau = [(1, -2, (n * k + across) / 2), (1, 0, -(a * k + b * n)), (1, 2, 2 * a * b)]
                for part, step, factors in [(0, 0, np.ones(len(i))), *of_tau * (self.parts - 1)]:
                    ij, c, d = np.nonzero(factors[:, None, None] * coefficients_icc)
                    keys = zip((a + b)[ij].tolist(), (n + k + step)[ij].tolist(), strict=True)
                    places = np.array([self._radials[l].setdefault(key, len(self._radials[l])) for key in keys], int)
                    values = np.outer(factors[ij] * coefficients_icc[ij, c, d], gaunt)
                    yield part, l, places[:, None] * (2 * l + 1) + third, columns[c, d], values

    def _matrix(self, entries: Sequence[tuple], width: int) -> csr_array:
        shifted = [(part * self.size + self._starts[l] + places, *rest) for part, l, places, *rest in entries]
        rows, columns, values = (np.concatenate([np.zeros(0), *(e[n] for e in shifted)], axis=None) for n in range(3))
        return csr_array((values, (rows.astype(int), columns.astype(int))), shape=(self.parts * self.size, width))

    def by_l(self, values_x: Array) -> list[Array]:
        """[..., radial function, M] for each L, as views."""
        blocks = zip(self._starts, self._starts[1:], self._radials, strict=False)
        return [
            values_x[..., start:stop].reshape(*values_x.shape[:-1], len(radials), 2 * l + 1)
            for l, (start, stop, radials) in enumerate(blocks)
        ]

    def applied(self, matrices: Sequence[Array], values_x: Array) -> Array:
        """[..., i, LM], given a matrix [i, radial function] for each L."""
        return np.concatenate([m @ block for m, block in zip(matrices, self.by_l(values_x), strict=True)], axis=-1)

    def applied_back(self, matrices: Sequence[Array], values_im: Array) -> Array:
        """The transpose of `applied`."""
        blocks = (matrix.T @ values_im[..., l**2 : (l + 1) ** 2] for l, matrix in enumerate(matrices))
        return np.concatenate([block.reshape(*values_im.shape[:-2], -1) for block in blocks], axis=-1)

    def _shapes(self, l: int) -> tuple[Array, Array]:
        """The exponents p and the powers n."""
        keys = np.reshape(list(self._radials[l]), (-1, 2))
        return keys[:, 0], keys[:, 1].astype(int)

    def radial_values(self, l: int, radii: Array) -> tuple[Array, Array]:
        """[r, radial function]: rⁿ exp(−p r²), and its slope."""
        (exponents, powers), r = self._shapes(l), radii[:, None]
        values = r**powers * np.exp(-exponents * r**2)
        return values, values * (powers / r - 2 * exponents * r)

    def radial_transforms(self, l: int, numbers: Array) -> Array:
        """[G, radial function]: the Fourier transform is this times (−i G)^L Y_LM(G)."""
        exponents, powers = self._shapes(l)
        j, y = (powers - l) // 2, numbers[:, None] ** 2 / (4 * exponents)
        scales = (np.pi / exponents) ** 1.5 * factorial(j) / (exponents**j * (2 * exponents) ** l)
        return scales * eval_genlaguerre(j, l + 0.5, y) * np.exp(-y)


@lru_cache(maxsize=64)
def split_of(species: Species, limit: float, has_tau: bool) -> Split:
    return Split(species, limit, has_tau)


@lru_cache(maxsize=64)
def partner_shells(species: Species, limit: float) -> tuple[ScaledShell, ...]:
    """What another atom's tight primitives meet of this one. Two atoms share the products of their tight primitives."""
    return tuple(
        ScaledShell(s.l, s.exponents, radial_coefficients(s) * np.where(s.exponents > limit, 0.5, 1)[:, None])
        for s in species.shells
    )
