"""Exchange and correlation from libxc, on any quadrature."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.special import erfc, erfcx

from pbcscf._parallel import batches, divided_map, own_share, parallel_map
from pbcscf._ranks import summed
from pbcscf._types import Array
from pbcscf.hamiltonian.pair_transform import PlaneWaveDensity
from pbcscf.hamiltonian.term import Kernel, Space
from pbcscf.hamiltonian.xc_derivatives import XcDerivatives
from pbcscf.system.functional import Functional
from pbcscf.system.tensors import unpack_pairs

_POINTS_IN_BATCH = 8192
_LEAST_DENSITY = 1e-12
_DEEPEST_HOLE, _BOTTOM_OF_HOLE, _LEAST_VALENCE_GRADIENT = 0.25, 0.005, 0.02
_FADE_MIDDLE, _FADE_WIDTH = 0.9, 0.04
"""As shares of the cutoff."""


class Quadrature(Protocol):
    """Points and weights, and the linear map from the field of a space to ρ and ∇ρ on them."""

    @property
    def space(self) -> Space: ...

    @property
    def weights_p(self) -> Array: ...

    def trusted(self, sample_vp: Array) -> Array:
        """The points of a total density at which the higher derivatives of the functional mean something."""

    def on_a_nucleus(self, sample_vp: Array) -> Array:
        """The points at the very bottom of a hole in the total density that the quadrature does not resolve."""

    def sample(self, field: Array) -> Array:
        """[c, s, variable, point]"""

    def potential(self, derivative_csvp: Array) -> Array:
        """The potential in the space, from the derivative of the energy density at each point."""


class UniformQuadrature:
    """The FFT grid. Gradients are taken in G, so no gradient of a basis function is needed.

    A sharp edge at the cutoff would ring through the vacuum, where the functional magnifies it. So the last waves,
    which hold next to nothing, are faded out.
    """

    def __init__(self, space: PlaneWaveDensity, gradient: bool, noise: float) -> None:
        self.space, self._waves, self._noise = space, space.waves, noise
        points = int(np.prod(self._waves.shape))
        self.weights_p = np.broadcast_to(self._waves.volume / points, points)
        self._factors_vg = np.vstack([np.ones(len(self._waves)), *(1j * self._waves.vectors if gradient else [])])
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
        """On which the functional varies (ρ, or that of the reduced gradient): at each point, and at its neighbours."""
        scale = np.abs(sample_vp[0])
        if len(sample_vp) > 1:
            scale = np.linalg.norm(sample_vp[1:], axis=0) + 6 * scale ** (4 / 3)
        grid = scale.reshape(self._waves.shape)
        around = np.mean([np.roll(grid, step, axis) for axis in range(3) for step in (1, -1)], axis=0)
        return scale, around.ravel()

    def sample(self, field: Array) -> Array:
        samples = np.empty((*field.shape[:2], len(self._factors_vg), len(self.weights_p)))
        for index in np.ndindex(field.shape[:2]):
            samples[index] = self._waves.to_grid(field[index] * self._factors_vg).reshape(samples.shape[2:])
        return samples

    def potential(self, derivative_csvp: Array) -> Array:
        potential = np.empty((*derivative_csvp.shape[:2], 1, len(self._waves)), dtype=complex)
        for index in np.ndindex(potential.shape[:2]):
            parts_vg = self._waves.from_grid(derivative_csvp[index].reshape(-1, *self._waves.shape))
            potential[index] = (parts_vg * self._factors_vg.conj()).sum(axis=0)
        return potential

    def strain_slope(
        self, field: Array, energy: float, samples_svp: Array, derivative_svp: Array, potential: Array
    ) -> Array:
        """[x, y] at a fixed number of electrons in each wave: ρ falls with the volume, and each G shortens."""
        waves = self._waves
        strain_xy = np.eye(3) * (energy - waves.integral(potential, field))
        if len(self._factors_vg) > 1:
            strain_xy -= self.weights_p[0] * np.einsum("sxp,syp->xy", samples_svp[:, 1:], derivative_svp[:, 1:])
        faded = (potential.conj() * field).real.sum(axis=(0, 1, 2)) * waves.weights * self._fade_slope_g
        return (
            strain_xy
            - waves.volume * (waves.vectors * faded / np.sqrt(np.maximum(waves.squares, 1e-30))) @ waves.vectors.T
        )


class ExchangeCorrelation:
    name = "exchange-correlation"

    def __init__(self, functional: Functional, quadrature: Quadrature) -> None:
        self._functional, self._quadrature, self.space = functional, quadrature, quadrature.space

    def on_points(self, field: Array) -> tuple[float, Array, Array]:
        """The energy, the samples, and the derivative of the energy density at each."""
        samples, derivatives = self._quadrature.sample(field), XcDerivatives(self._functional, field.shape[1])
        sample_ip, potential_ip = (
            samples.reshape(-1, samples.shape[-1]),
            np.zeros_like(samples[0]).reshape(-1, samples.shape[-1]),
        )

        def integrate(points: Array) -> tuple[float, Array]:
            energy_p, derivative_ip = derivatives.energy_and_potential(sample_ip.take(points, axis=-1))
            return float(energy_p @ self._quadrature.weights_p[points]), derivative_ip

        energy, parts = 0.0, _batches_above(derivatives.total(sample_ip), _LEAST_DENSITY)
        for points, (part, derivative_ip) in zip(parts, divided_map(integrate, parts, "functional"), strict=True):
            energy, potential_ip[:, points] = energy + part, derivative_ip
        derivative_csvp = potential_ip.reshape(samples.shape)
        if samples.shape[1:3] == (2, 4):
            # Where the spins' gradients cancel on a pseudo-nucleus, as on the oxygen of NiO, the energy has a cusp
            # of 1e-9 Ha. Its slope is 0 by symmetry; followed, it would keep the SCF from settling.
            derivative_csvp[0, :, 1:] *= ~self._quadrature.on_a_nucleus(samples[0].sum(axis=0))
        return energy, samples, derivative_csvp

    def evaluate(self, field: Array) -> tuple[float, Array]:
        energy, _, derivative_csvp = self.on_points(field)
        return energy, self._quadrature.potential(derivative_csvp)

    def kernel(self, field: Array) -> Kernel:
        return _XcKernel(XcDerivatives(self._functional, field.shape[1]), self._quadrature, field)


def _batches_above(density_p: Array, least: float) -> list[Array]:
    points = np.flatnonzero(density_p > least)
    return [points[batch] for batch in batches(len(points), _POINTS_IN_BATCH)]


class _XcKernel(Kernel):
    """The derivatives grow as negative powers of ρ, so points that the quadrature does not trust are left out."""

    def __init__(self, derivatives: XcDerivatives, quadrature: Quadrature, field: Array) -> None:
        self._derivatives, self._quadrature = derivatives, quadrature
        self._spins = field.shape[1]
        sample_ip = self._sample(field)[0]
        total_vp = sample_ip.reshape(self._spins, -1, sample_ip.shape[1]).sum(axis=0)
        self._batches = own_share(_batches_above(total_vp[0] * quadrature.trusted(total_vp), _LEAST_DENSITY))
        self._samples = [sample_ip.take(points, axis=-1) for points in self._batches]
        self._kernels = list(parallel_map(derivatives.kernel, self._samples))

    def _sample(self, field: Array) -> Array:
        samples = self._quadrature.sample(field)
        return samples.reshape(len(samples), -1, samples.shape[-1])

    def _potential(self, field: Array, components: int, function: Callable[[int, Array], Array]) -> Array:
        change_cip = self._sample(field)
        result_cip = np.zeros((components, *change_cip.shape[1:]))

        def fill(batch: int) -> None:
            result_cip[..., self._batches[batch]] = function(batch, change_cip.take(self._batches[batch], axis=-1))

        list(parallel_map(fill, range(len(self._batches)), "exchange-correlation kernel"))
        result_cip = summed(result_cip, "exchange-correlation kernel")
        return self._quadrature.potential(result_cip.reshape(components, self._spins, -1, result_cip.shape[-1]))

    def linear(self, field: Array, rank: int) -> Array:
        return self._potential(field, len(field), lambda i, change: np.einsum("ijp,cjp->cip", self._kernels[i], change))

    def quadratic(self, field_a: Array) -> Array:
        return self._potential(field_a, 6, lambda i, change: self._derivatives.quadratic(self._samples[i], change))

    def quartic(self, field_a: Array) -> Array:
        change_aip = self._sample(field_a)

        def integrate(batch: int) -> Array:
            points = self._batches[batch]
            weights_p = self._quadrature.weights_p[points]
            return self._derivatives.quartic(self._samples[batch], change_aip.take(points, axis=-1), weights_p)

        parts = parallel_map(integrate, range(len(self._batches)), "fourth derivative")
        return unpack_pairs(summed(sum(parts, np.zeros((6, 3, 3))), "fourth derivative"))
