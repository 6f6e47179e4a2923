"""Rotations between the filled and the empty orbitals of a density with integer occupations."""

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.roothaan import dagger


class Rotations:
    """The orbitals that make F diagonal within each space. A rotation is their empty–filled block, [s, k, i, j]."""

    def __init__(self, density_skmn: Array, fock_skmn: Array) -> None:
        empty = np.eye(density_skmn.shape[-1]) - density_skmn
        within = density_skmn @ fock_skmn @ density_skmn + empty @ fock_skmn @ empty
        scale = 2 * np.abs(within).sum(axis=-1).max() + 1
        levels, self.orbitals = np.linalg.eigh(within - scale * density_skmn)
        self._filled = levels < -scale / 2
        levels = levels + scale * self._filled
        self.mask = ~self._filled[..., :, None] & self._filled[..., None, :]
        self.excitations = np.where(self.mask, levels[..., :, None] - levels[..., None, :], np.inf)

    def block(self, matrix: Array) -> Array:
        return self.mask * (dagger(self.orbitals) @ matrix @ self.orbitals)

    def density_change(self, rotation: Array) -> Array:
        """The change of the density to first order in the rotation x: C x C† + h.c."""
        half = self.orbitals @ rotation @ dagger(self.orbitals)
        return half + dagger(half)

    def rotated_density(self, rotation: Array) -> Array:
        """exp(K) D exp(−K) with K = x − x†, as cos and sin of the singular values of x."""
        squares, axes = np.linalg.eigh(dagger(rotation) @ rotation)
        angles = np.sqrt(np.maximum(squares, 0))[..., None, :]
        turned = (axes * np.cos(angles) + rotation @ axes * np.sinc(angles / np.pi)) @ dagger(axes)
        filled = self.orbitals @ turned * self._filled[..., None, :]
        return filled @ dagger(filled)
