"""Products of primitive Gaussians as Hermite Gaussians (McMurchie and Davidson, doi:10.1016/0021-9991(78)90092-X).

exp(−a|r − A|²) exp(−b|r − B|²) = K exp(−p|r − P|²), with p = a + b. Each atom's polynomial is shifted to P; a
constant matrix then turns the product of two polynomials into derivatives of that one Gaussian with respect to P.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import (
    factorials,
    monomial_index,
    monomial_values,
    monomials,
    radial_coefficients,
    solid_harmonics,
)
from pbcscf.system.species import Species


@dataclass(frozen=True, eq=False)
class _Primitive:
    """All that an atom's basis functions hold of one exponent."""

    exponent: float
    degree: int
    polynomials_mk: Array
    """[basis function, monomial]"""


@dataclass(frozen=True, eq=False)
class Products:
    """The products of one pair of exponents, for many pairs of atoms."""

    exponents: tuple[float, float]
    degrees: tuple[int, int]
    pairs: Array
    """Indices into the vectors that they were made from."""
    centres: Array
    """P, from the left atom."""
    left_pmk: Array
    """[pair, basis function, monomial about P], with K and the integral (π/p)^(3/2) of the Gaussian."""
    right_pnl: Array
    sizes: Array
    """A measure of each product that rotations keep."""
    are_differentiated: bool = False
    """Whether they stand for those of the gradients. `degrees` are then the gradients', but the polynomials are not."""

    @property
    def exponent(self) -> float:
        return sum(self.exponents)

    @property
    def degree(self) -> int:
        return sum(self.degrees)

    def differentiated(self) -> "Products":
        return replace(self, degrees=(self.degrees[0] + 1, self.degrees[1] + 1), are_differentiated=True)

    def derivatives(self, rows: slice) -> tuple[Array, Array]:
        """[x, pair, k, k'] for each side: ∂_x (Q exp(−a |r + c|²)) = (∂_x − 2a x − 2a c_x) Q exp(−a |r + c|²)."""
        (a, b), shifts = self.exponents, 2 * self.exponents[0] * self.centres[rows].T[..., None, None]
        (lower, higher, same), (right_lower, right_higher, right_same) = map(_derivative_tables, self.degrees)
        # From the right atom the centre lies at −c a/b.
        return lower - 2 * a * higher - shifts * same, right_lower - 2 * b * right_higher + shifts * right_same

    def take(self, rows: Array) -> "Products":
        arrays = {name: getattr(self, name)[rows] for name in ("pairs", "centres", "left_pmk", "right_pnl", "sizes")}
        return replace(self, **arrays)


@cache
def _derivative_tables(degree: int) -> tuple[Array, Array, Array]:
    """[x, 1, k, k']: ∂_x, x and 1, from the monomials below this degree to those up to it."""
    powers, places, steps = monomials(degree - 1), np.eye(len(monomials(degree))), np.eye(3, dtype=int)[:, None]
    lower = places[monomial_index(np.maximum(powers - steps, 0))] * powers.T[..., None]
    return lower[:, None], places[monomial_index(powers + steps)][:, None], places[: len(powers)]


def to_hermite(exponent: float, left: int, right: int) -> Array:
    """[k·l, tuv] for the products of monomials up to two degrees.

    On each axis x^k exp(−p x²) = Σ_t k!/(t! j! (4p)^j (2p)^t) ∂_P^t exp(−p x²), with k − t = 2j.
    """
    numbers, halves, orders = _hermite_table(left, right)
    return numbers / ((4 * exponent) ** halves * (2 * exponent) ** orders)


@cache
def _hermite_table(left: int, right: int) -> tuple[Array, Array, Array]:
    powers = (monomials(left)[:, None] + monomials(right)).reshape(-1, 1, 3)
    orders = monomials(left + right)
    halves, odd = np.divmod(powers - orders, 2)
    allowed = ((halves >= 0) & (odd == 0)).all(axis=-1)
    halves = np.maximum(halves, 0)
    numbers = (factorials(powers) / factorials(orders) / factorials(halves)).prod(axis=-1) * allowed
    return numbers, halves.sum(axis=-1), orders.sum(axis=-1)


@cache
def _shift_table(degree: int) -> tuple[Array, Array]:
    """(x + s)^k = Σ_j binomial[k, j] s^(k − j) x^j: the binomials, and the index of s^(k − j)."""
    powers = monomials(degree)
    lowered = powers[:, None] - powers
    allowed, lowered = (lowered >= 0).all(axis=-1), np.maximum(lowered, 0)
    binomials = (factorials(powers)[:, None] / factorials(powers) / factorials(lowered)).prod(axis=-1)
    return binomials * allowed, monomial_index(lowered) * allowed


def _primitives(species: Species) -> list[_Primitive]:
    top = max(shell.l for shell in species.shells)
    tables: dict[float, Array] = {}
    degrees: dict[float, int] = {}
    start = 0
    for shell in species.shells:
        for exponent, row in zip(shell.exponents, radial_coefficients(shell), strict=True):
            block = np.kron(row[:, None], solid_harmonics(shell.l))
            table = tables.setdefault(exponent, np.zeros((species.size, len(monomials(top)))))
            table[start : start + shell.size, : block.shape[1]] += block
            degrees[exponent] = max(degrees.get(exponent, 0), shell.l)
        start += shell.size
    return [_Primitive(a, degrees[a], tables[a][:, : len(monomials(degrees[a]))]) for a in sorted(tables)]


def _shifted(primitive: _Primitive, shifts: Array, exponent: float) -> tuple[Array, Array]:
    """The polynomials about P, and their size over the width of the product."""
    binomials, index = _shift_table(primitive.degree)
    polynomials = primitive.polynomials_mk @ (monomial_values(shifts, primitive.degree)[:, index] * binomials)
    powers = monomials(primitive.degree)
    weights = factorials(powers).prod(axis=1) / (2 * exponent) ** powers.sum(axis=1)
    return polynomials, np.sqrt((polynomials**2).sum(axis=1) @ weights)


def primitive_products(left: Species, right: Species, vectors: Array, threshold: float) -> Iterator[Products]:
    """Every product larger than `threshold` between an atom and one at each of `vectors`.

    For two atoms of one element, (a, b) on a pair is (b, a) on its reverse, and both join one set:
    the index n + i then stands for the reverse of pair i, as seen from its right atom.
    """
    same = left is right
    both = np.concatenate([vectors, -vectors]) if same else vectors
    squares = (both**2).sum(axis=1)
    right_primitives = _primitives(right)
    for i, first in enumerate(_primitives(left)):
        for j, second in enumerate(right_primitives[: i + 1] if same else right_primitives):
            exponent = first.exponent + second.exponent
            decay = first.exponent * second.exponent / exponent * squares[: len(vectors) if same and i == j else None]
            # The polynomials cannot make up for a further factor of e^-15.
            pairs = np.flatnonzero(decay < 15 - np.log(threshold))
            centres = both[pairs] * second.exponent / exponent
            scale = np.exp(-decay[pairs]) * (np.pi / exponent) ** 1.5
            left_pmk, left_size = _shifted(first, centres, exponent)
            right_pnl, right_size = _shifted(second, centres - both[pairs], exponent)
            sizes = scale * left_size * right_size
            exponents, degrees = (first.exponent, second.exponent), (first.degree, second.degree)
            if (sizes > threshold).any():
                products = Products(
                    exponents, degrees, pairs, centres, left_pmk * scale[:, None, None], right_pnl, sizes
                )
                yield products.take(np.flatnonzero(sizes > threshold))
