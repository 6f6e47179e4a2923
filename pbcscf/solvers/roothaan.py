"""The Roothaan step on (spin, k) blocks in an orthonormal basis: fill the lowest orbitals, and measure the error."""

from collections.abc import Sequence

import numpy as np

from pbcscf._types import Array


def dagger(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2)


def occupied_part(occupations_ski: Array, least: float = 1e-15) -> int:
    """How many of the lowest orbitals hold any electrons."""
    return int(np.flatnonzero(np.abs(occupations_ski).max(axis=(0, 1)) > least).max(initial=0)) + 1


def weighted_projector(orbitals_skmi: Array, occupations_ski: Array) -> Array:
    """The density matrix Σ_i f_i c_i c_i†."""
    used = occupied_part(occupations_ski)
    return orbitals_skmi[..., :used] * occupations_ski[:, :, None, :used] @ dagger(orbitals_skmi[..., :used])


def integer_occupations(shape_ski: tuple[int, ...], bands_s: Sequence[int]) -> Array:
    """An insulator fills the same number of bands at every k point."""
    return np.broadcast_to(np.arange(shape_ski[-1]) < np.array(bands_s)[:, None, None], shape_ski).astype(float)


def packed(anti_hermitian: Array) -> Array:
    """The real part is antisymmetric and the imaginary part symmetric, so their sum keeps all dot products."""
    return anti_hermitian.real + anti_hermitian.imag if np.iscomplexobj(anti_hermitian) else anti_hermitian


def unpacked(matrices: Array) -> Array:
    turned = matrices.swapaxes(-1, -2)
    return (matrices - turned) / 2 + 0.5j * (matrices + turned)


def scf_error(product_skmn: Array, is_smeared: bool = False) -> Array:
    """[k, x]: F D − D F, packed, from the product F D.

    With smearing that vanishes too when only the occupations are wrong. The product is then (F − F_trial) D, whose
    anti-Hermitian part is that commutator, and whose Hermitian part sees the levels.
    """
    error = packed(product_skmn - dagger(product_skmn))
    if is_smeared:
        error = np.concatenate([error, packed(0.5j * (product_skmn + dagger(product_skmn)))])
    return error.swapaxes(0, 1).reshape(product_skmn.shape[1], -1)


def band_edges(levels_skn: Array, bands_s: Sequence[int]) -> tuple[Array, Array]:
    """[s, k]: the highest filled and the lowest empty level; infinite where there is none."""
    padded = np.pad(levels_skn, ((0, 0), (0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    spins, bands = np.arange(len(bands_s)), np.array(bands_s)
    return padded[spins, :, bands], padded[spins, :, bands + 1]


def least_gap(levels_skn: Array, bands_s: Sequence[int]) -> float:
    """The smaller of the gaps of the two spins; negative if bands overlap."""
    filled_sk, empty_sk = band_edges(levels_skn, bands_s)
    return float((empty_sk.min(axis=1) - filled_sk.max(axis=1)).min())


def open_shell_operator(fock_skmn: Array, density_skmn: Array) -> Array:
    """Roothaan's one operator for both spins of a restricted open shell, repeated for each.

    It is the mean Fock matrix, but F_down between closed and open orbitals, and F_up between open and empty ones.
    """
    up, down = density_skmn
    coupling = (np.eye(up.shape[-1]) - up - down) @ (fock_skmn[0] - fock_skmn[1]) @ (up - down) / 2
    return np.array([fock_skmn.mean(axis=0) + coupling + dagger(coupling)] * 2)
