"""The Coulomb potential of a density in plane waves, for crystals, slabs and chains. No image of those two acts."""

from functools import partial
from typing import Protocol

import numpy as np
from scipy import fft, special

from pbcscf._types import Array
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import free_threads

_STRETCH = 1e-5
"""Of the wave vectors, in the central difference for a kernel's slope."""


class Coulomb(Protocol):
    def potential(self, density_g: Array) -> Array:
        """v(G) in Ha, as a new array."""

    def strain_slope(self, density_g: Array) -> Array:
        """[x, y]: how ½(ρ|ρ) changes through the kernel, as strain shortens each G."""


def coulomb_in(waves: PlaneWaves, dimension: int) -> Coulomb:
    return _Crystal(waves) if dimension == 3 else _Slab(waves) if dimension == 2 else _Chain(waves)


class _Crystal:
    """G = 0 is left out, so the macroscopic field is not part of the response."""

    def __init__(self, waves: PlaneWaves) -> None:
        self._waves, self._kernel = waves, np.append(0, 4 * np.pi / waves.squares[1:])

    def potential(self, density_g: Array) -> Array:
        return self._kernel * density_g

    def strain_slope(self, density_g: Array) -> Array:
        waves = self._waves
        slopes = self._kernel**2 / (4 * np.pi) * waves.weights * np.abs(density_g) ** 2
        return waves.volume * (waves.vectors * slopes) @ waves.vectors.T


class _Slab:
    """Plane waves g along the slab, and across it the Green's function (2π/g) exp(−g|z − z'|) in a box of height L.

    That is the periodic kernel K = 1/(g² + k²) with a correction of rank two for each g, so the box needs no padding:

        v(g, k) = 4π K [ρ − (1 − exp(−gL))/(gL) · (g Σ g K' ρ' − k Σ k' K' ρ')]
    """

    def __init__(self, waves: PlaneWaves) -> None:
        self._waves, self._height = waves, float(np.linalg.norm(waves.lattice[2]))
        half = np.abs(waves.indices[:, :2]).max(axis=0)
        self._columns = np.ravel_multi_index(tuple((waves.indices[:, :2] + half).T), 2 * half + 1)
        """Those of g and −g are the same distance from the two ends."""
        self._along_c3 = (np.indices(2 * half + 1).reshape(2, -1).T - half) @ waves.reciprocal[:2]
        self._across_g = 2 * np.pi / self._height * waves.indices[:, 2]
        self._axis = np.flatnonzero(~waves.indices[:, :2].any(axis=1))[1:]
        self._kernel_g = np.append(0, 1 / waves.squares[1:])

    def _by_column(self, values_g: Array) -> Array:
        summed = partial(np.bincount, self._columns, minlength=len(self._along_c3))
        return summed(values_g.real) + 1j * summed(values_g.imag)

    def potential(self, density_g: Array, stretch: float = 1.0) -> Array:
        along_c, across_g, height = stretch * np.linalg.norm(self._along_c3, axis=1), self._across_g, self._height
        kernel_g = self._kernel_g if stretch == 1 else np.append(0, 1 / (along_c[self._columns] ** 2 + across_g**2)[1:])
        periodic_g = kernel_g * density_g
        even_c, odd_c = self._by_column(periodic_g), self._by_column(across_g * periodic_g)
        even_c, odd_c = even_c + even_c[::-1].conj(), odd_c - odd_c[::-1].conj()
        shares_c = special.exprel(-along_c * height)
        images_g = (shares_c * along_c**2 * even_c)[self._columns] - (shares_c * odd_c)[self._columns] * across_g
        potential_g = periodic_g - kernel_g * images_g
        # For g = 0 the Green's function is −2π|z − z'|, which adds the terms of the mean.
        potential_g[self._axis] -= density_g[0].real * kernel_g[self._axis]
        potential_g[0] = -even_c[len(even_c) // 2] - height**2 / 6 * density_g[0].real
        potential_g *= 4 * np.pi
        return potential_g

    def strain_slope(self, density_g: Array) -> Array:
        change_g = self.potential(density_g, 1 + _STRETCH) - self.potential(density_g, 1 - _STRETCH)
        slopes_c = self._by_column(self._waves.weights * density_g.conj() * change_g).real * self._waves.volume
        return _from_stretches(self._along_c3, slopes_c / (4 * _STRETCH))


def _from_stretches(along_c3: Array, slopes_c: Array) -> Array:
    """The slope for strain, from those for the logarithms of the lengths of some wave vectors."""
    return -(along_c3.T * slopes_c / np.maximum((along_c3**2).sum(axis=1), 1e-30)) @ along_c3


def _cylinder_kernel(along: Array, across: Array, radius: float) -> Array:
    """The transform of 1/r cut off at `radius` from an axis, given |G| along and across it."""
    squares, x, y = along**2 + across**2, along * radius, across * radius
    with np.errstate(divide="ignore", invalid="ignore"):
        bracket = np.where(
            x > 0,
            1 + y * special.j1(y) * special.k0(x) - x * special.j0(y) * special.k1(x),
            1 - special.j0(y) - y * special.j1(y) * np.log(radius),
        )
        return np.where(squares > 0, 4 * np.pi / squares * bracket, np.pi * radius**2 * (1 - 2 * np.log(radius)))


class _Chain:
    """The kernel is cut off at the width of the box, on a grid that is padded to twice that width.

    This is the method of Rozzi and others (doi:10.1103/PhysRevB.73.205119).
    """

    def __init__(self, waves: PlaneWaves) -> None:
        self._waves, self._padded = waves, (waves.shape[0], 2 * waves.shape[1], 2 * waves.shape[2])
        # The real transform runs along the first axis, which is periodic.
        self._along_c3 = np.outer(np.arange(waves.shape[0] // 2 + 1), waves.reciprocal[0])
        self._kernel = self._padded_kernel()

    def _padded_kernel(self, stretch: float = 1.0) -> Array:
        reciprocal, (second, third) = self._waves.reciprocal, (fft.fftfreq(n, 2 / n) for n in self._padded[1:])
        across = np.linalg.norm(second[:, None, None] * reciprocal[1] + third[:, None] * reciprocal[2], axis=-1)
        along = stretch * np.linalg.norm(self._along_c3, axis=1)[:, None, None]
        return _cylinder_kernel(along, across, 2 * np.pi / np.linalg.norm(reciprocal[2]))

    def _padded_spectrum(self, density_g: Array) -> Array:
        spectrum = fft.rfft(self._waves.to_grid(density_g), axis=0, workers=free_threads())
        for axis in (1, 2):
            spectrum = fft.fft(spectrum, self._padded[axis], axis, overwrite_x=True, workers=free_threads())
        return spectrum

    def potential(self, density_g: Array) -> Array:
        shape, workers, spectrum = self._waves.shape, free_threads(), self._padded_spectrum(density_g)
        spectrum *= self._kernel
        spectrum = fft.ifft(spectrum, axis=2, overwrite_x=True, workers=workers)[:, :, : shape[2]]
        spectrum = fft.ifft(spectrum, axis=1, overwrite_x=True, workers=workers)[:, : shape[1]]
        return self._waves.from_grid(fft.irfft(spectrum, shape[0], axis=0, workers=workers))

    def strain_slope(self, density_g: Array) -> Array:
        change = self._padded_kernel(1 + _STRETCH) - self._padded_kernel(1 - _STRETCH)
        scale = self._waves.volume / (np.prod(self._waves.shape) * np.prod(self._padded))
        slopes_c = 2 * scale * (np.abs(self._padded_spectrum(density_g)) ** 2 * change).sum(axis=(1, 2))
        return _from_stretches(self._along_c3, slopes_c / (4 * _STRETCH))
