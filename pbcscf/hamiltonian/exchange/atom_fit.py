"""All that falls to one atom of the fitted products, in a compressed form.

Atom A holds χ_a χ_n ≈ Σ_μ C[μ, a, n] P_μ, with a and μ on A and n on any neighbour. Seen from A the neighbours'
functions are far from independent, so C is stored as Σ_r U[μ, a, r] T[r, n]. The rows of T begin with the atom's own
functions, and U has rows of unit length.
"""

from itertools import groupby

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.fit import AtomFit, principal_rows, shell_of_each_function, unique_fits
from pbcscf.hamiltonian.exchange.pair_fit import Auxiliary, fit_along_z
from pbcscf.hamiltonian.integrals.harmonics import harmonic_rotations
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.precision import PairAccuracy
from pbcscf.runtime.work import map_over
from pbcscf.system.species import Shell, Species
from pbcscf.system.symmetry.space_group import Symmetry


def _turned(shells: tuple[Shell, ...], rotations_l: list[Array], array: Array) -> Array:
    """Turns the first axis, which runs over the functions of `shells`."""
    parts, start = [], 0
    for l, group in groupby(shells, key=lambda shell: shell.l):
        size = sum(shell.size for shell in group)
        parts.append(
            (rotations_l[l] @ array[start : start + size].reshape(size // (2 * l + 1), 2 * l + 1, -1)).reshape(size, -1)
        )
        start += size
    return np.concatenate(parts).reshape(array.shape)


def _turning_z_to(vectors: Array) -> Array:
    """[vector, 3, 3]: an orthogonal matrix that takes the z axis to each direction."""
    sides = np.where(vectors[:, 2] < 0, -1.0, 1.0)[:, None]
    normals = vectors + sides * np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-30) * [0, 0, 1]
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    return sides[:, :, None] * (2 * normals[:, :, None] * normals[:, None] - np.eye(3))


class _Fitter:
    """A fit depends only on two elements and their distance. It is made once, and turned into each place."""

    def __init__(self, pairs: PairList, auxiliary: dict[Species, Auxiliary], atoms: Array, least: float) -> None:
        self._pairs, self._auxiliary, self._least = pairs, auxiliary, least
        self._top = max(entry.shells[-1].l for entry in auxiliary.values())
        self._distances = np.linalg.norm(pairs.vectors, axis=1).round(10)
        needed = list(dict.fromkeys(self._key(site)[0] for site in np.flatnonzero(np.isin(pairs.left, atoms)).tolist()))
        fits = map_over(lambda key: fit_along_z(key[0], key[1], auxiliary, key[2]), needed, "fitting products")
        self._fits = dict(zip(needed, fits, strict=True))

    def _key(self, site: int) -> tuple[tuple[Species, Species, float], bool]:
        """The fit that a pair uses, and whether its atoms change places there."""
        left, right = self._pairs.species_a[self._pairs.left[site]], self._pairs.species_a[self._pairs.right[site]]
        flipped = left.symbol > right.symbol
        return (right, left, self._distances[site]) if flipped else (left, right, self._distances[site]), flipped

    def _coefficients(self, sites: Array) -> list[Array]:
        pairs, keys = self._pairs, [self._key(site) for site in sites]
        species = pairs.species_a[pairs.left[sites[0]]]
        turns = _turning_z_to(pairs.vectors[sites] * np.array([-1 if flipped else 1 for _, flipped in keys])[:, None])
        by_l = [harmonic_rotations(l, turns) for l in range(self._top + 1)]
        blocks = []
        for row, (key, flipped) in enumerate(keys):
            rotations = [rotation[row] for rotation in by_l]
            block = self._fits[key][1].swapaxes(1, 2) if flipped else self._fits[key][0]
            other = pairs.species_a[pairs.right[sites[row]]]
            left, right = (_turned(entry.shells, rotations, np.eye(entry.size)) for entry in (species, other))
            blocks.append(_turned(self._auxiliary[species].shells, rotations, left @ block @ right.T))
        return blocks

    def compressed(self, atom: int, parts: int = 1) -> AtomFit:
        pairs, sites = self._pairs, np.flatnonzero(self._pairs.left == atom)
        coefficients_uan = np.concatenate(
            map_over(
                lambda some: np.concatenate(self._coefficients(some), axis=2),
                np.array_split(sites, min(parts, len(sites))),
                "fit",
            ),
            axis=2,
        )
        shell_n = shell_of_each_function(pairs, sites)
        is_own = np.repeat(self._distances[sites] == 0, pairs.sizes_a[pairs.right[sites]])
        squares = np.bincount(shell_n, np.einsum("uan,uan->n", coefficients_uan, coefficients_uan))
        functions = np.flatnonzero(is_own | (squares[shell_n] > (self._least / 4) ** 2))
        flat = coefficients_uan.take(functions, axis=2).reshape(-1, len(functions))
        transfer_nr = principal_rows(flat.T, self._least, parts)[1]
        factors = (flat @ transfer_nr).reshape(len(coefficients_uan), -1)
        weights, axes = principal_rows(factors, self._least, parts)
        factors_uar = ((axes / weights).T @ factors).reshape(len(weights), pairs.sizes_a[atom], -1)
        own = np.flatnonzero(is_own[functions])
        transfer_rn = np.vstack([own[:, None] == np.arange(len(transfer_nr)), transfer_nr.T])
        auxiliary = self._auxiliary[pairs.species_a[atom]]
        densities_mu = auxiliary.orthonormal @ (axes * weights)
        return AtomFit(sites, functions, transfer_rn, factors_uar, auxiliary.gaussians, densities_mu)


def fit_pairs(pairs: PairList, symmetry: Symmetry, accuracy: PairAccuracy) -> dict[int, AtomFit]:
    auxiliary = {species: Auxiliary.made_for(species, accuracy) for species in dict.fromkeys(pairs.species_a)}
    fitter = _Fitter(pairs, auxiliary, np.unique(symmetry.images_ga.min(axis=0)), accuracy.least_component)
    return unique_fits(symmetry, fitter.compressed)
