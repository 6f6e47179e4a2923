"""The FFT between the waves and the grid in two stages, so that the grid can be worked through a few planes at a time.

The first stage runs across the planes, on those lines of waves that the sphere of the cutoff meets. It gives *lines*
[..., plane, line], which take less than half the memory of the grid.
"""

import numpy as np
from scipy import fft

from pbcscf._types import Array
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import free_threads


class Planes:
    def __init__(self, waves: PlaneWaves) -> None:
        self._shape, indices = waves.shape, waves.indices
        self._plane_shape = waves.shape[1], waves.shape[2] // 2 + 1
        # A real transform needs both of two opposite waves where the last index is 0.
        self._mirrored = np.flatnonzero(indices[:, 2] == 0)
        first, second, third = np.vstack([indices, -indices[self._mirrored]]).T
        places = second % waves.shape[1] * self._plane_shape[1] + third
        is_used = np.bincount(places) > 0
        self._places_l, slots = np.flatnonzero(is_used), np.cumsum(is_used)[places] - 1
        self._slots, self._mirror_slots = np.split(first % waves.shape[0] * len(self._places_l) + slots, [len(waves)])
        self.shape = waves.shape[0], len(self._places_l)
        """Of the lines."""
        self.vectors_xl = np.zeros((3, len(self._places_l)))
        """The part of G that is the same along a line."""
        self.vectors_xl[:, slots] = waves.reciprocal[1:].T @ [second, third]

    def to_lines(self, values_g: Array) -> Array:
        lines = np.zeros(self.shape, dtype=complex)
        lines.reshape(-1)[self._mirror_slots] = values_g[self._mirrored].conj()
        lines.reshape(-1)[self._slots] = values_g
        return fft.ifft(lines, axis=0, norm="forward", overwrite_x=True, workers=free_threads())

    def from_lines(self, lines: Array) -> Array:
        """It overwrites them."""
        return fft.fft(lines, axis=0, norm="forward", overwrite_x=True, workers=free_threads()).take(self._slots)

    def to_planes(self, lines: Array) -> Array:
        """[..., plane, n2, n3], for any of the planes."""
        spectrum = np.zeros((*lines.shape[:-1], np.prod(self._plane_shape)), dtype=complex)
        spectrum[..., self._places_l] = lines
        spectrum = fft.ifft(
            spectrum.reshape(*lines.shape[:-1], *self._plane_shape), axis=-2, norm="forward", overwrite_x=True
        )
        return fft.irfft(spectrum, self._shape[2], norm="forward", overwrite_x=True)

    def from_planes(self, values: Array) -> Array:
        spectrum = fft.fft(fft.rfft(values, norm="forward"), axis=-2, norm="forward", overwrite_x=True)
        return spectrum.reshape(*spectrum.shape[:-2], -1).take(self._places_l, axis=-1)
