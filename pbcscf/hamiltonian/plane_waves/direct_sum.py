"""Products of one exponent, summed into plane waves exactly. It serves those that are too sharp for any grid.

A Hermite Gaussian transforms to exp(−G²/4p) exp(−iG·P) times a polynomial in G = n₁b₁ + n₂b₂ + n₃b₃. Each term is a
product of three one-dimensional factors, for any cell shape, so the sum is three matrix products. A product's
polynomial is a cube [t, u, v] of the coefficients of (−i n₁)^t (−i n₂)^u (−i n₃)^v.
"""

from collections.abc import Iterator

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.harmonics import monomial_count, monomials
from pbcscf.hamiltonian.integrals.products import Form, Products, to_hermite
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves, half_widths

_WORK_ARRAY = 200_000
"""Complex numbers in the intermediate of one chunk, so that it stays in the cache."""


class Box:
    """The waves, as places in an array [n₁, n₃ ≥ 0, n₂]."""

    def __init__(self, waves: PlaneWaves) -> None:
        half, self.waves = half_widths(waves.lattice, waves.cutoff), waves
        self.axes = [np.arange(-half[0], half[0] + 1), np.arange(-half[1], half[1] + 1), np.arange(half[2] + 1)]
        self.shape = (len(self.axes[0]), len(self.axes[2]), len(self.axes[1]))
        first, second, third = waves.indices.T
        self.places = np.ravel_multi_index((first + half[0], third, second + half[1]), self.shape)


class DirectSum:
    """Every product meets every wave."""

    def __init__(self, products: Products, fractional_p: Array, box: Box) -> None:
        self._box, self._count, self._fractional_p = box, len(products), fractional_p
        self._exponent, self._degree = sum(products.exponents), sum(products.degrees)
        self.wave_count = len(box.waves)

    @staticmethod
    def nanoseconds(orders_p: Array, sets: int, waves: PlaneWaves) -> float:
        return sets * (2e5 + 25 * len(waves)) + 0.4 * float(orders_p.sum()) * len(waves)

    def form(self, beyond: int = 0) -> Form:
        return Form(np.eye(monomial_count(self._degree + beyond)), self._degree + beyond)

    def _to_cube(self, order: int) -> Array:
        """[m, t·u·v]"""
        powers, cube = monomials(order - 1), np.zeros((monomial_count(order - 1), order**3))
        in_indices = to_hermite(self._exponent, order - 1) @ self._box.waves.in_indices(order - 1)
        cube[:, powers @ [order**2, order, 1]] = in_indices * (np.pi / self._exponent) ** 1.5
        return cube

    def _gaussian(self) -> Array:
        return np.exp(self._box.waves.squares * (-0.25 / self._exponent))

    def _powers(self, order: int) -> list[Array]:
        return [(-1j * n) ** np.arange(order)[:, None] for n in self._box.axes]

    def _chunks(self, powers: list[Array]) -> Iterator[tuple[slice, Array, Array, Array]]:
        """Each chunk's rows, and its factors [p·t, n₁], [p, u, n₂] and the phase [p, n₃]."""
        size1, size3, size2 = self._box.shape
        step = max(_WORK_ARRAY // (len(powers[0]) * size3 * size2), 24)
        for start in range(0, self._count, step):
            rows = slice(start, start + step)
            both = zip(self._fractional_p[rows].T, self._box.axes, strict=True)
            first, second, third = (np.exp(-2j * np.pi * np.outer(f, n)) for f, n in both)
            yield rows, (first[:, None] * powers[0]).reshape(-1, size1), second[:, None] * powers[1], third

    def forward(self, polynomials: Array) -> Array:
        order, size3 = self._degree + 1, self._box.shape[1]
        cubes, powers, box = (
            polynomials.reshape(self._count, -1) @ self._to_cube(order),
            self._powers(order),
            np.zeros(()),
        )
        for rows, first, second, phase in self._chunks(powers):
            lines = (cubes[rows].reshape(-1, order) @ powers[2].view(float)).view(complex)
            lines = lines.reshape(-1, order, order, size3).swapaxes(2, 3) * phase[:, None, :, None]
            part = first.T @ (lines.reshape(len(phase), -1, order) @ second).reshape(len(first), -1)
            box = np.add(box, part, out=part) if rows.start else part
        return box.take(self._box.places) * (self._gaussian() / self._box.waves.volume)

    def backward(self, potential_g: Array, beyond: int = 0) -> Array:
        order, (size1, size3, size2) = self._degree + 1 + beyond, self._box.shape
        powers, cubes = self._powers(order), np.empty((self._count, order**3))
        box = np.zeros((size1, size3 * size2), dtype=complex)
        box.reshape(-1)[self._box.places] = potential_g.conj() * (self._box.waves.weights * self._gaussian())
        for rows, first, second, phase in self._chunks(powers):
            planes = (first @ box).reshape(len(phase), order * size3, -1)
            lines = (planes @ second.swapaxes(1, 2)).reshape(-1, order, size3, order)
            lines = (lines.swapaxes(2, 3) * phase[:, None, None]).reshape(-1, size3)
            cubes[rows] = (lines @ powers[2].T).real.reshape(len(phase), -1)
        return (cubes @ self._to_cube(order).T).ravel()
