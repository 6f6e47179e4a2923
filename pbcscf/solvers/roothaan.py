"""The Roothaan step on (spin, k) blocks in an orthonormal basis: diagonalise, fill, and measure the error."""

from collections.abc import Sequence

import numpy as np

from pbcscf._types import Array


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def filled_density(fock_skmn: Array, bands_s: Sequence[int]) -> Array:
    """The projector on the lowest bands: an insulator fills the same number at every k point."""
    orbitals_skmi = np.linalg.eigh(fock_skmn)[1]
    filled = [orbitals[..., :bands] for orbitals, bands in zip(orbitals_skmi, bands_s, strict=True)]
    return np.array([orbitals @ dagger(orbitals) for orbitals in filled])


def commutator_error(fock_skmn: Array, density_skmn: Array) -> Array:
    """[k, x]: F D − D F. It is anti-Hermitian, so its real and imaginary parts add into one real matrix losslessly."""
    product = fock_skmn @ density_skmn
    commutator = product - dagger(product)
    return (commutator.real + commutator.imag).swapaxes(0, 1).reshape(fock_skmn.shape[1], -1)


def band_edges(levels_skn: Array, bands_s: Sequence[int]) -> tuple[Array, Array]:
    """[s, k]: the highest filled and the lowest empty level; infinite where there is none."""
    padded = np.pad(levels_skn, ((0, 0), (0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    spins, bands = np.arange(len(bands_s)), np.array(bands_s)
    return padded[spins, :, bands], padded[spins, :, bands + 1]
