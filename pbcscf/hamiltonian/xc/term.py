"""Exchange and correlation from libxc, on any quadrature."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.term import Kernel, Space
from pbcscf.hamiltonian.xc.derivatives import XcDerivatives
from pbcscf.runtime.work import Held, agreed, batches, map_over
from pbcscf.system.functional.functional import Functional
from pbcscf.system.tensors import pack_pairs

_POINTS_IN_BATCH = 8192  # one task for libxc: bounds its tensors of derivatives
_LEAST_DENSITY = 1e-12
"""In 1/bohr³. Below it the density is rounding, which the functional's negative powers would magnify."""


class Quadrature(Protocol):
    """Points and weights, and the linear map from the `rho` of a space to ρ, ∇ρ and τ on them."""

    @property
    def space(self) -> Space: ...

    @property
    def weights_p(self) -> Array: ...

    def trusted(self, sample_vp: Array) -> Array:
        """The points of a total density at which the higher derivatives of the functional mean something."""

    def on_a_nucleus(self, sample_vp: Array) -> Array:
        """The points at the very bottom of a hole in the total density that the quadrature does not resolve."""

    def sample(self, rho: Array) -> Array:
        """[c, s, variable, point]: ρ, ∇ρ and τ in atomic units, as far as the functional needs them."""

    def potential(self, derivative_csvp: Array) -> Array:
        """The potential in the space, from the derivative of the energy density at each point."""


class ExchangeCorrelation:
    name = "exchange-correlation"

    def __init__(self, functional: Functional, quadrature: Quadrature) -> None:
        self._functional, self._quadrature, self.space = functional, quadrature, quadrature.space

    def on_points(self, rho: Array) -> tuple[Array, Array, Array]:
        """The energy w ρ ε_xc of each point in Ha, the samples, and the derivative of the energy density at each."""
        samples, derivatives = self._quadrature.sample(rho), XcDerivatives(self._functional, rho.shape[1])
        sample_ip, potential_ip = (
            samples.reshape(-1, samples.shape[-1]),
            np.zeros_like(samples[0]).reshape(-1, samples.shape[-1]),
        )

        def integrate(points: Array) -> tuple[Array, Array]:
            return derivatives.energy_and_potential(sample_ip.take(points, axis=-1))

        energy_p, parts = np.zeros(samples.shape[-1]), _batches_above(derivatives.total(sample_ip), _LEAST_DENSITY)
        for points, (part, derivative_ip) in zip(parts, map_over(integrate, parts, "functional"), strict=True):
            energy_p[points], potential_ip[:, points] = part * self._quadrature.weights_p[points], derivative_ip
        derivative_csvp = potential_ip.reshape(samples.shape)
        if samples.shape[1] == 2 and samples.shape[2] > 1:
            # Where the spins' gradients cancel on a pseudo-nucleus, as on the oxygen of NiO, the energy has a cusp
            # of 1e-9 Ha. Its slope is 0 by symmetry; followed, it would keep the SCF from settling.
            derivative_csvp[0, :, 1:4] *= ~self._quadrature.on_a_nucleus(samples[0].sum(axis=0))
        return energy_p, samples, derivative_csvp

    def evaluate(self, rho: Array) -> tuple[float, Array]:
        energy_p, _, derivative_csvp = self.on_points(rho)
        return float(energy_p.sum()), self._quadrature.potential(derivative_csvp)

    def kernel(self, rho: Array) -> Kernel:
        return _XcKernel(XcDerivatives(self._functional, rho.shape[1]), self._quadrature, rho)


@agreed
def _batches_above(density_p: Array, least: float) -> list[Array]:
    points = np.flatnonzero(density_p > least)
    return [points[batch] for batch in batches(len(points), _POINTS_IN_BATCH)]


class _Points(NamedTuple):
    indices: Array
    sample_ip: Array
    kernel_ijp: Array

    def of(self, values_p: Array) -> Array:
        return values_p.take(self.indices, axis=-1)


class _XcKernel(Kernel):
    """The derivatives grow as negative powers of ρ, so points that the quadrature does not trust are left out.

    So is one spin, where its own density is not to be trusted and that of the other is.
    """

    def __init__(self, derivatives: XcDerivatives, quadrature: Quadrature, rho: Array) -> None:
        self._derivatives, self._quadrature = derivatives, quadrature
        self._spins = rho.shape[1]
        sample_svp = quadrature.sample(rho)[0]
        sample_ip, total_vp = sample_svp.reshape(-1, sample_svp.shape[-1]), sample_svp.sum(axis=0)
        self._shape = sample_ip.shape
        self._counts_s1p = np.array([[quadrature.trusted(2 * own)] for own in sample_svp]) if self._spins == 2 else None

        def prepare(points: Array) -> _Points:
            return _Points(points, part := sample_ip.take(points, axis=-1), derivatives.kernel(part))

        self._batches = Held(prepare, _batches_above(total_vp[0] * quadrature.trusted(total_vp), _LEAST_DENSITY))

    def _sample(self, rho: Array) -> Array:
        samples = self._of_trusted_spins(self._quadrature.sample(rho))
        return samples.reshape(len(samples), -1, samples.shape[-1])

    def _of_trusted_spins(self, values_csvp: Array) -> Array:
        return values_csvp if self._counts_s1p is None else values_csvp * self._counts_s1p

    def _potential(self, components: int, function: Callable[[_Points], Array]) -> Array:
        result_cip, phase = np.zeros((components, *self._shape)), "exchange-correlation kernel"
        for points, part in self._batches.each(function, phase):
            result_cip[..., points.indices] = part
        result_cip = self._batches.completed(result_cip, phase)
        result_csvp = result_cip.reshape(components, self._spins, -1, result_cip.shape[-1])
        return self._quadrature.potential(self._of_trusted_spins(result_csvp))

    def linear(self, rho: Array, rank: int) -> Array:
        change_cip = self._sample(rho)
        return self._potential(len(rho), lambda at: np.einsum("ijp,cjp->cip", at.kernel_ijp, at.of(change_cip)))

    def quadratic(self, rho_a: Array, rho_b: Array | None) -> Array:
        change_aip = self._sample(rho_a)
        change_bip = change_aip if rho_b is None else self._sample(rho_b)

        def pairs(at: _Points) -> Array:
            mixed = self._derivatives.quadratic(at.sample_ip, at.of(change_aip), at.of(change_bip))
            return pack_pairs(mixed) / 2 if rho_b is None else mixed.reshape(9, *mixed.shape[2:])

        return self._potential(6 if rho_b is None else 9, pairs)

    def cubic(self, rho_a: Array) -> Array:
        change_aip = self._sample(rho_a)

        def integrate(at: _Points) -> Array:
            pairs_dip = pack_pairs(self._derivatives.quadratic(at.sample_ip, there := at.of(change_aip), there)) / 2
            return pairs_dip.reshape(6, -1) @ (there * at.of(self._quadrature.weights_p)).reshape(3, -1).T

        return np.zeros((6, 3)) + self._batches.sum(integrate, "third derivative")

    def quartic(self, rhos: Sequence[Array]) -> Array:
        changes = {key: self._sample(rho) for key, rho in {id(rho): rho for rho in rhos}.items()}

        def integrate(at: _Points) -> Array:
            there = [at.of(changes[id(rho)]) for rho in rhos]
            return self._derivatives.quartic(at.sample_ip, there, at.of(self._quadrature.weights_p))

        return np.zeros((3,) * 4) + self._batches.sum(integrate, "fourth derivative")
