"""Products of primitive Gaussians on two atoms: which of them count, and their polynomials for a density matrix.

exp(−a|r − A|²) exp(−b|r − B|²) = K exp(−p|r − P|²), with p = a + b, and each atom's polynomial is shifted to P.
Only P and K are stored. The polynomials are made again each time, which is quicker than reading them from memory.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import (
    factorials,
    monomial_count,
    monomial_index,
    monomials,
    radial_coefficients,
    solid_harmonics,
)
from pbcscf.kernels.calling import run
from pbcscf.system.species import Species

_MOST_FROM_POLYNOMIALS = 15
"""The polynomials cannot make up for so many powers of e in K."""


@cache
def _laplacians(degree: int) -> tuple[Array, Array]:
    numbers, powers, _ = hermite_table(degree)
    start, to = np.nonzero(numbers * powers)
    return np.column_stack([start, to, powers[start, to]]), numbers[start, to]


@dataclass(frozen=True, eq=False)
class Form:
    """How the polynomial Q of a product is written: in other coordinates, and for a narrower Gaussian.

    Q exp(−p r²) is Q' exp(−λp r²) blurred by exp(−variance G²/4), where 1/λ = 1 − p · variance and
    Q'(r/λ) = λ^(3/2) exp((1 − λ) ∇²/4p) Q(r).
    """

    substitution_mm: Array
    """The monomials of r in those of the coordinates."""
    degree: int
    variance: float = 0.0

    def matrix(self, exponent: float, degree: int) -> Array:
        """[m, m']: from Q to Q'."""
        (numbers, powers, degrees), ratio = hermite_table(degree), 1 / (1 - exponent * self.variance)
        narrowed = numbers * ((1 - ratio) / (4 * exponent)) ** powers * ratio ** (1.5 + degrees)
        return narrowed @ self.substitution_mm[: len(degrees), : len(degrees)]


APART = Form(np.zeros((0, 0)), 0)
"""The products of the two atoms' monomials, not added up."""


@cache
def _shift_table(degree: int) -> tuple[Array, Array, Array, Array]:
    """(x + s)^k = Σ_j binomial s^(k − j) x^j: for each term the indices of k, j and k − j, and the binomial."""
    powers = monomials(degree)
    k, j = np.nonzero((powers[:, None] >= powers).all(axis=-1))
    lowered = powers[k] - powers[j]
    binomials = (factorials(powers[k]) / factorials(powers[j]) / factorials(lowered)).prod(axis=-1)
    return k, j, monomial_index(lowered), binomials


@dataclass(frozen=True, eq=False)
class Primitive:
    """All that an atom's basis functions hold of one exponent."""

    exponent: float
    degree: int
    polynomials_tmk: Array
    """[term, basis function, monomial]. There is one term, or the three of a gradient."""

    def differentiated(self) -> "Primitive":
        """∇/√2, so that a product gives τ. ∂_x (Q exp(−a r²)) = (∂_x − 2a x) Q exp(−a r²)."""
        powers, places, steps = monomials(self.degree), np.eye(monomial_count(self.degree + 1)), np.eye(3, dtype=int)
        lower = places[monomial_index(np.maximum(powers - steps[:, None], 0))] * powers.T[..., None]
        slopes = lower - 2 * self.exponent * places[monomial_index(powers + steps[:, None])]
        return Primitive(self.exponent, self.degree + 1, self.polynomials_tmk @ slopes / np.sqrt(2))

    @cached_property
    def _norms(self) -> Array:
        """[d, n]: the squared norm of the part of degree d, after a shift of s, as a polynomial in s²."""
        (k, j, s, binomials), powers = _shift_table(self.degree), monomials(self.degree)
        along_z, squares_mj = (
            ~powers[s, :2].any(axis=1),
            np.zeros((len(powers), self.degree + 1, self.polynomials_tmk.shape[1])),
        )
        squares_mj[j[along_z], powers[s[along_z], 2]] = (self.polynomials_tmk[0][:, k] * binomials).T[along_z]
        by_degree = (np.arange(self.degree + 1)[:, None] == powers.sum(axis=1)) * factorials(powers).prod(axis=1)
        return by_degree @ (squares_mj**2).sum(axis=2)

    def squared_sizes(self, squares: Array, exponent: float) -> Array:
        """The polynomials' squared norm over a product's width, at these squared shifts. Rotations keep it."""
        return np.polyval(((2 * exponent) ** -np.arange(self.degree + 1.0) @ self._norms)[::-1], squares)


def primitives_of(species: Species) -> list[Primitive]:
    top = max(shell.l for shell in species.shells)
    tables: dict[float, Array] = {}
    degrees: dict[float, int] = {}
    start = 0
    for shell in species.shells:
        harmonics = solid_harmonics(shell.l)
        for exponent, row in zip(shell.exponents.tolist(), radial_coefficients(shell), strict=True):
            table = tables.setdefault(exponent, np.zeros((species.size, monomial_count(top))))
            table[start : start + shell.size, : harmonics.shape[1]] += np.multiply.outer(row, harmonics).reshape(
                shell.size, -1
            )
            degrees[exponent] = max(degrees.get(exponent, 0), shell.l)
        start += shell.size
    return [Primitive(a, degrees[a], tables[a][None, :, : monomial_count(degrees[a])]) for a in sorted(tables)]


def significant_products(
    left: Sequence[Primitive], right: Sequence[Primitive], squares: Array, threshold: float
) -> Iterator[tuple[Primitive, Primitive, Array, Array]]:
    """For each two primitives: at which of these squared distances their product exceeds `threshold`, and its size."""
    for i, first in enumerate(left):
        for second in right[: i + 1] if left is right else right:
            (a, b), p = (first.exponent, second.exponent), first.exponent + second.exponent
            near = np.flatnonzero(squares < (_MOST_FROM_POLYNOMIALS - np.log(threshold)) * p / (a * b))
            d = squares[near]
            norms = first.squared_sizes(d * (b / p) ** 2, p) * second.squared_sizes(d * (a / p) ** 2, p)
            sizes = np.exp(-a * b / p * d) * (np.pi / p) ** 1.5 * np.sqrt(norms)
            if (is_kept := sizes > threshold).any():
                yield first, second, near[is_kept], sizes[is_kept]


class PrimitiveTables:
    """Primitives in the form that kernels/polynomials.py describes."""

    def __init__(self, primitives: Sequence[Primitive]) -> None:
        self.exponents_i = np.array([primitive.exponent for primitive in primitives])
        self.degrees_i = np.array([primitive.degree for primitive in primitives])
        most = max(primitive.polynomials_tmk.shape[1] for primitive in primitives)
        rows, entries, constants, count = np.zeros((len(primitives), 8 + most), dtype=int), [], [], 0
        for row, primitive in zip(rows, primitives, strict=True):
            polynomials_tmk, (k, j, s, binomials) = primitive.polynomials_tmk, _shift_table(primitive.degree)
            used = np.flatnonzero(polynomials_tmk.any(axis=(0, 2)))
            values = polynomials_tmk[:, used][..., k] * binomials
            term, function, entry = np.nonzero(values)
            entries.append(np.column_stack([function, j[entry], s[entry]]))
            constants.append(values[term, function, entry])
            row[:4] = primitive.degree, polynomials_tmk.shape[1], len(used), len(polynomials_tmk)
            row[4:8], row[8 : 8 + len(used)] = count + np.searchsorted(term, range(4)), used
            count += len(term)
        powers = monomials(max(int(self.degrees_i.max()), 1))
        sums_kl = np.ascontiguousarray(monomial_index(powers[:, None] + powers))
        self.arrays = rows, np.concatenate(entries), np.concatenate(constants), sums_kl
        self.workspace = 7, 8 * max(most, len(powers)) ** 2


@dataclass(frozen=True, eq=False)
class Products:
    """Many products. Those of the same two primitives lie side by side, and form a set."""

    tables: PrimitiveTables
    primitives_p2: Array
    blocks_p2: Array
    """Where the block of its pair starts, and whether it stands on the reverse of that pair."""
    atoms_p2: Array
    shifts_p4: Array
    """The product's centre P from the left atom, in bohr, and its prefactor K = exp(−ab|A − B|²/p)."""

    def __len__(self) -> int:
        return len(self.shifts_p4)

    def take(self, rows: Array | slice) -> "Products":
        names = ("primitives_p2", "blocks_p2", "atoms_p2", "shifts_p4")
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    @property
    def exponents_p(self) -> Array:
        return sum(self.tables.exponents_i[side] for side in self.primitives_p2.T)  # type: ignore[return-value]

    @property
    def degrees_p(self) -> Array:
        return sum(self.tables.degrees_i[side] for side in self.primitives_p2.T)  # type: ignore[return-value]

    @cached_property
    def _sets_s4(self) -> Array:
        starts = np.append(0, 1 + np.flatnonzero(np.diff(self.primitives_p2, axis=0).any(axis=1)))
        return np.ascontiguousarray(
            np.column_stack([starts, np.append(starts[1:], len(self)), self.primitives_p2[starts]])
        )

    def sets(self) -> list[slice]:
        return [slice(start, stop) for start, stop in self._sets_s4[:, :2].tolist()]

    def chunks(self, most: int) -> Iterator["Products"]:
        """Each lies within one set."""
        for rows in self.sets():
            for start in range(rows.start, rows.stop, most):
                yield self.take(slice(start, min(start + most, rows.stop)))

    @property
    def exponents(self) -> tuple[float, float]:
        """The a and b of the two primitives, if these products are one set."""
        return tuple(self.tables.exponents_i[self.primitives_p2[0]].tolist())

    @property
    def degrees(self) -> tuple[int, int]:
        """The degrees of the two polynomials, if these products are one set."""
        return tuple(self.tables.degrees_i[self.primitives_p2[0]].tolist())

    def _multiply(self, form: Form, blocks_u: Array, polynomials: Array, back: bool) -> None:
        own = self.blocks_p2, self.shifts_p4, self._sets_s4, self.tables.exponents_i, *self.tables.arrays
        of_the_form, work = (form.substitution_mm, *_laplacians(form.degree)), np.zeros(self.tables.workspace)
        run("polynomials.multiply", *own, *of_the_form, form.variance, work, blocks_u, polynomials, back)

    def polynomials(self, blocks_u: Array, form: Form) -> Array:
        """Σ D_mn χ_m χ_n about each centre, in this form, one after the other."""
        sets, degrees = self._sets_s4, self.tables.degrees_i[self._sets_s4[:, 2:]]
        lengths = monomial_count(degrees).prod(axis=1) if form is APART else monomial_count(degrees.sum(axis=1))
        self._multiply(form, blocks_u, result := np.empty((sets[:, 1] - sets[:, 0]) @ lengths), False)
        return result

    def add_matrix(self, moments: Array, form: Form, blocks_u: Array) -> None:
        """The transpose of `polynomials`."""
        self._multiply(form, blocks_u, moments, True)


def to_hermite(exponent: float, degree: int) -> Array:
    """[k, tuv] for the monomials up to a degree.

    On each axis x^k exp(−p x²) = Σ_t k!/(t! j! (4p)^j (2p)^t) ∂_P^t exp(−p x²), with k − t = 2j.
    """
    numbers, halves, orders = hermite_table(degree)
    return numbers / ((4 * exponent) ** halves * (2 * exponent) ** orders)


@cache
def hermite_table(degree: int) -> tuple[Array, Array, Array]:
    """exp(c ∇²) as [k, t]: the numbers and the powers of c; and the degree of each t."""
    powers, orders = monomials(degree)[:, None], monomials(degree)
    halves, odd = np.divmod(powers - orders, 2)
    allowed = ((halves >= 0) & (odd == 0)).all(axis=-1)
    halves = np.maximum(halves, 0)
    numbers = (factorials(powers) / factorials(orders) / factorials(halves)).prod(axis=-1) * allowed
    return numbers, halves.sum(axis=-1), orders.sum(axis=-1)
