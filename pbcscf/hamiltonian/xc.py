"""Exchange and correlation from libxc, on any quadrature."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from pbcscf._parallel import batches, divided_map, own_share, parallel_map
from pbcscf._ranks import agreed, summed
from pbcscf._types import Array
from pbcscf.hamiltonian.term import Kernel, Space
from pbcscf.hamiltonian.xc_derivatives import XcDerivatives
from pbcscf.system.functional import Functional
from pbcscf.system.tensors import unpack_pairs

_POINTS_IN_BATCH = 8192
_LEAST_DENSITY = 1e-12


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
    points = np.flatnonzero(agreed(density_p > least, "grid points"))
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
