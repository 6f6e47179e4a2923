"""The FFT grid as a quadrature for the functional."""

from functools import cached_property

import numpy as np
from scipy.special import erfc, erfcx

from pbcscf._types import Array
from pbcscf.hamiltonian.plane_waves.density import PlaneWaveDensity
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import map_over, worker_count
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.system import System

_DEEPEST_HOLE, _BOTTOM_OF_HOLE, _LEAST_VALENCE_GRADIENT = 0.25, 0.005, 0.02
"""Shares of the neighbours' scale below which `trusted` drops a point: for a GGA; and for the LDA or a nucleus.

The third, in 1/bohr⁴, tells the valence around a pseudo-nucleus from the vacuum.
"""
_FADE_MIDDLE, _FADE_WIDTH = 0.9, 0.04
"""As shares of the cutoff. The fade is nearly complete there, so that no sharp edge rings through the vacuum."""


class _UniquePoints:
    """One of each set of grid points that the rotations about the first atom relate."""

    def __init__(self, waves: PlaneWaves, symmetry: Symmetry) -> None:
        self._shape = shape = np.array(waves.shape)
        centre = np.rint(waves.fractional(waves.origin) * shape).astype(np.int32)
        keeps, turns, shifts = waves.grid_operations(waves.origin)
        keeps &= symmetry.images_ga[:, 0] == 0
        self._turns = list(zip(turns[keeps], (shifts + centre - turns @ centre)[keeps], strict=True))
        self.points: Array | slice = slice(None)
        self.copies = np.broadcast_to(1.0, shape.prod())
        if len(self._turns) > 1:
            points, indices = np.arange(shape.prod()), np.indices(waves.shape, dtype=np.int32).reshape(3, -1)
            for turn in self._turns[1:]:
                first = self._images(indices, turn) >= points
                points, indices = points[first], indices[:, first]
            fixed = np.sum([self._images(indices, turn) == points for turn in self._turns], axis=0)
            self.points, self.copies = points, len(self._turns) / fixed

    def _images(self, indices_ap: Array, turn: tuple[Array, Array]) -> Array:
        turned = [
            sum((w * n for w, n in zip(row, indices_ap, strict=True) if w), s) for row, s in zip(*turn, strict=True)
        ]
        return np.asarray(np.ravel_multi_index(turned, self._shape, mode="wrap"))

    @cached_property
    def neighbours(self) -> Array:
        """[6, point]: which of the unique points stands for the next one along each axis."""
        points, steps = (
            np.arange(self._shape.prod())[self.points],
            np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]),
        )
        indices = np.array(np.unravel_index(points, self._shape))
        firsts = (
            np.min([self._images(indices + step[:, None], turn) for turn in self._turns], axis=0) for step in steps
        )
        return np.array([np.searchsorted(points, first).astype(np.int32) for first in firsts])


def _rounds(shape: tuple[int, ...]) -> list[list[tuple[int, ...]]]:
    """All indices, a few for each core at a time, as each stands for a whole grid."""
    rows, step = list(np.ndindex(shape)), 2 * worker_count()
    return [rows[start : start + step] for start in range(0, len(rows), step)]


class UniformQuadrature:
    """The FFT grid. Gradients are taken in G, so no gradient of a basis function is needed.

    A sharp edge at the cutoff would ring through the vacuum, where the functional magnifies it. So the last waves,
    which hold next to nothing, are faded out. Only unique points are sampled, and the space's group average
    makes up for the others.
    """

    def __init__(self, system: System, space: PlaneWaveDensity) -> None:
        self.space, self._waves, self._noise = space, space.waves, 1e-3 * system.settings.precision
        self._unique = _UniquePoints(space.waves, system.symmetry)
        self._size, gradient = int(np.prod(self._waves.shape)), system.functional.variables > 1
        self.symmetry, self.moves_with_the_first_atom = system.symmetry, system.grid_origin is None
        self.weights_p = self._waves.volume / self._size * self._unique.copies
        ones = np.ones(len(self._waves))
        self._factors_vg = np.vstack([ones, *(1j * self._waves.vectors if gradient else []), *[ones] * space.has_tau])
        self._parts_v = np.arange(len(self._factors_vg)) // 4
        """Which part of `rho` each variable is made from."""
        fading = (np.sqrt(self._waves.squares) / self._waves.cutoff - _FADE_MIDDLE) / _FADE_WIDTH
        self._factors_vg *= erfc(fading) / 2
        # d ln(factor)/d|G|
        self._fade_slope_g = -2 / (np.sqrt(np.pi) * erfcx(fading) * _FADE_WIDTH * self._waves.cutoff)

    def trusted(self, sample_vp: Array) -> Array:
        """Not where ρ is noise, nor at the bottom of a hole that is narrower than the grid.

        At the nucleus of a pseudo-atom ρ and ∇ρ can both nearly vanish. The derivatives have a spike there that
        holds no weight, but one point on it can change a GGA's γ a hundredfold. The LDA's spike is far milder.
        """
        scale, around = self._scales(sample_vp)
        depth = _DEEPEST_HOLE if len(sample_vp) > 1 else _BOTTOM_OF_HOLE
        return (sample_vp[0] > self._noise) & (scale > depth * around)

    def on_a_nucleus(self, sample_vp: Array) -> Array:
        scale, around = self._scales(sample_vp)
        return (scale < _BOTTOM_OF_HOLE * around) & (around > _LEAST_VALENCE_GRADIENT)

    def _scales(self, sample_vp: Array) -> tuple[Array, Array]:
        """The scale on which the functional varies, ρ or |∇ρ| + 6ρ^(4/3): at each point, and its neighbours' mean."""
        scale = np.abs(sample_vp[0])
        if len(sample_vp) > 1:
            scale = np.linalg.norm(sample_vp[1:4], axis=0) + 6 * scale ** (4 / 3)
        return scale, scale[self._unique.neighbours].mean(axis=0)

    def sample(self, rho: Array) -> Array:
        def transform(row: tuple[int, ...]) -> Array:
            values_g = rho[row[:2]][self._parts_v[row[2]]] * self._factors_vg[row[2]]
            return self._waves.to_grid(values_g).ravel()[self._unique.points]

        shape = (*rho.shape[:2], len(self._factors_vg))
        samples = np.empty((*shape, len(self.weights_p)))
        for rows in _rounds(shape):
            for row, values_p in zip(rows, map_over(transform, rows, "density on the grid"), strict=True):
                samples[row] = values_p
        return samples

    def potential(self, derivative_csvp: Array) -> Array:
        def transform(row: tuple[int, ...]) -> Array:
            values_p = np.zeros(self._size)
            values_p[self._unique.points] = derivative_csvp[row] * self._unique.copies
            return self._waves.from_grid(values_p.reshape(self._waves.shape)) * self._factors_vg[row[2]].conj()

        potential = np.zeros((*derivative_csvp.shape[:2], self.space.parts, len(self._waves)), dtype=complex)
        for rows in _rounds(derivative_csvp.shape[:3]):
            for row, values_g in zip(rows, map_over(transform, rows, "potential on the grid"), strict=True):
                potential[row[:2]][self._parts_v[row[2]]] += values_g
        return potential

    def strain_slope(
        self, rho: Array, energy: float, samples_svp: Array, derivative_svp: Array, potential: Array
    ) -> Array:
        """[x, y]: ∂E_xc/∂ε in Ha, at fixed electrons in each wave: ρ falls with the volume, and each G shortens."""
        waves = self._waves
        strain_xy = np.eye(3) * (energy - waves.integral(potential, rho))
        if len(self._factors_vg) > 1:
            strain_xy -= np.einsum("sxp,syp->xy", samples_svp[:, 1:4] * self.weights_p, derivative_svp[:, 1:4])
        faded = (potential.conj() * rho).real.sum(axis=(0, 1, 2)) * waves.weights * self._fade_slope_g
        return (
            strain_xy
            - waves.volume * (waves.vectors * faded / np.sqrt(np.maximum(waves.squares, 1e-30))) @ waves.vectors.T
        )
