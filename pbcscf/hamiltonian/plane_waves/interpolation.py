"""A smooth function in plane waves, and its gradient, at points off the grid; and the transpose.

It is expanded in B-splines, as in the smooth particle-mesh Ewald method (Essmann and others, doi:10.1063/1.470117).
"""

from functools import cache
from math import comb, factorial

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.kernels.calling import run

_ORDER = 8
"""The kernel's width. The alias of a wave at half the cutoff is then 3⁻⁸ of it."""


@cache
def _splines(along: int | None = None) -> Array:
    """As kernels/splines.py takes them. Those of one axis may be differentiated once more."""
    table = np.zeros((_ORDER, _ORDER))
    for point, power in np.ndindex(table.shape):
        terms = (
            (-1) ** k * comb(_ORDER, k) * (_ORDER - 1 - point - k) ** (_ORDER - 1 - power)
            for k in range(_ORDER - point)
        )
        table[power, point] = comb(_ORDER - 1, power) * sum(terms) / factorial(_ORDER - 1)
    slope = np.diag(np.arange(1.0, _ORDER), 1)
    return np.array([[np.linalg.matrix_power(slope, n + (axis == along)) @ table for n in (0, 1)] for axis in range(3)])


class Interpolation:
    def __init__(self, waves: PlaneWaves, points: Array) -> None:
        self._waves, self._points_p3 = waves, np.ascontiguousarray(waves.fractional(points) * waves.shape)
        self._per_bohr = waves.reciprocal.T * waves.shape / (2 * np.pi)
        """[x, axis]"""
        self._sharpening_g = np.ones(len(waves))
        for indices, size in zip(waves.indices.T, waves.shape, strict=True):
            self._sharpening_g *= (np.sinc(np.fft.fftfreq(size)) ** -_ORDER)[indices]

    def _coefficients(self, values_g: Array) -> Array:
        grid = self._waves.to_grid(values_g * self._sharpening_g)
        return np.pad(grid, ((0, 0), (0, 0), (0, _ORDER)), mode="wrap")

    def _evaluated(self, grid: Array, along: int | None = None) -> Array:
        values_vp = np.empty((4, len(self._points_p3)))
        run("splines.interpolate", self._points_p3, _splines(along), grid, np.empty(6 * _ORDER), values_vp)
        values_vp[1:] = self._per_bohr @ values_vp[1:]
        return values_vp

    def sample(self, values_g: Array) -> Array:
        """[4, point]: the value and the gradient."""
        return self._evaluated(self._coefficients(values_g))

    def slopes(self, values_g: Array) -> Array:
        """[x, 4, point]: the gradient of each of those."""
        grid = self._coefficients(values_g)
        return np.tensordot(self._per_bohr, [self._evaluated(grid, axis) for axis in range(3)], 1)

    def potential(self, weights_vp: Array) -> Array:
        """The v for which ∫ v f is Σ weights · sample(f). The weights of the gradient may be left out."""
        waves, values_vp = self._waves, np.zeros((4, len(self._points_p3)))
        values_vp[: len(weights_vp)] = weights_vp
        values_vp[1:] = self._per_bohr.T @ values_vp[1:]
        period = waves.shape[2]
        grid = np.zeros((*waves.shape[:2], period + _ORDER))
        run("splines.distribute", self._points_p3, _splines(), grid, np.empty(6 * _ORDER), values_vp)
        for start in range(period, period + _ORDER, period):
            grid[..., : min(period, period + _ORDER - start)] += grid[..., start : start + period]
        return waves.from_grid(grid[..., :period]) * (self._sharpening_g * (np.prod(waves.shape) / waves.volume))
