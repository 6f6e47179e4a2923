"""The Coulomb potential of a density in plane waves, for crystals, slabs and chains.

Across a slab or a chain the kernel is cut off at the width of the box, on a grid padded to twice that width,
so no image acts (Rozzi et al., doi:10.1103/PhysRevB.73.205119).
"""

import numpy as np
from scipy import fft, special

from pbcscf._types import Array
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import thread_count


def truncated_kernel(along: Array, across: Array, width: float, dimension: int) -> Array:
    """The Coulomb kernel v(G) in bohr² of 1/r cut off at `width` from a plane or an axis, at |G| along and across it.

    A slab's formula holds where across · width is a multiple of π.
    """
    squares = along**2 + across**2
    with np.errstate(divide="ignore", invalid="ignore"):
        if dimension == 2:
            kernel = 4 * np.pi / squares * (1 - np.exp(-along * width) * np.cos(across * width))
            return np.where(squares > 0, kernel, -2 * np.pi * width**2)
        x, y = along * width, across * width
        bracket = np.where(
            x > 0,
            1 + y * special.j1(y) * special.k0(x) - x * special.j0(y) * special.k1(x),
            1 - special.j0(y) - y * special.j1(y) * np.log(width),
        )
        return np.where(squares > 0, 4 * np.pi / squares * bracket, np.pi * width**2 * (1 - 2 * np.log(width)))


class Coulomb:
    """ρ(G) → v(G). In a crystal G = 0 is left out, so the macroscopic field is not part of the response."""

    def __init__(self, waves: PlaneWaves, dimension: int) -> None:
        self._waves, self._dimension = waves, dimension
        if dimension == 3:
            self._kernel = np.append(0, 4 * np.pi / waves.squares[1:])
            return
        stretch = np.where(np.arange(3) < dimension, 1, 2)
        self._padded = tuple(int(n) for n in stretch * waves.shape)
        # The real transform runs along the first axis, which is periodic.
        axes = [fft.rfftfreq(self._padded[0], 1 / self._padded[0])] + [fft.fftfreq(n, 1 / n) for n in self._padded[1:]]
        self._steps = (axes, waves.reciprocal / stretch[:, None])
        self._kernel = self._padded_kernel()

    def _padded_vectors(self) -> tuple[Array, Array]:
        """G along the periodic directions, and across them."""
        axes, steps = self._steps
        parts = [n[..., None] * b for n, b in zip(np.ix_(*axes), steps, strict=True)]
        return np.asarray(sum(parts[: self._dimension])), np.asarray(sum(parts[self._dimension :]))

    def _padded_kernel(self, stretch: float = 1.0) -> Array:
        along, across = (np.linalg.norm(part, axis=-1) for part in self._padded_vectors())
        return truncated_kernel(
            stretch * along, across, 2 * np.pi / np.linalg.norm(self._waves.reciprocal[2]), self._dimension
        )

    def strain_slope(self, density_g: Array) -> Array:
        """[x, y]: ∂/∂ε of ½(ρ|ρ) through the kernel alone, as strain shortens each G; in Ha."""
        waves = self._waves
        if self._dimension == 3:
            slopes = np.append(0, self._kernel[1:] / waves.squares[1:]) * waves.weights * np.abs(density_g) ** 2
            return waves.volume * (waves.vectors * slopes) @ waves.vectors.T
        power = (
            np.abs(self._padded_spectrum(density_g)) ** 2
            * waves.volume
            / (np.prod(waves.shape) * np.prod(self._padded))
        )
        power[1:] *= 2
        # |G| d(kernel)/d|G| along the periodic directions, point by point.
        slopes = (power * (self._padded_kernel(1 + 1e-5) - self._padded_kernel(1 - 1e-5)) / 2e-5).sum(
            axis=(1, 2)[self._dimension - 1 :]
        )
        along = self._padded_vectors()[0].reshape(-1, 3)
        return -(along.T * slopes.ravel() / np.maximum((along**2).sum(axis=1), 1e-30)) @ along / 2

    def potential(self, density_cg: Array) -> Array:
        """The Hartree potential in Ha: 4πρ(G)/G² in a crystal, and with the truncated kernel otherwise."""
        if self._dimension == 3:
            return self._kernel * density_cg
        return np.array([self._isolated_potential(density_g) for density_g in density_cg])

    def _padded_spectrum(self, density_g: Array) -> Array:
        spectrum = fft.rfft(self._waves.to_grid(density_g), axis=0, workers=thread_count())
        for axis in (1, 2):
            spectrum = fft.fft(spectrum, self._padded[axis], axis, overwrite_x=True, workers=thread_count())
        return spectrum

    def _isolated_potential(self, density_g: Array) -> Array:
        shape, workers, spectrum = self._waves.shape, thread_count(), self._padded_spectrum(density_g)
        spectrum *= self._kernel
        spectrum = fft.ifft(spectrum, axis=2, overwrite_x=True, workers=workers)[:, :, : shape[2]]
        spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True, workers=workers)[:, : shape[1]]
        return self._waves.from_grid(fft.irfft(spectrum, shape[0], axis=0, workers=workers))
