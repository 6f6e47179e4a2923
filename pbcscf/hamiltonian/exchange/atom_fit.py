"""The pair-atomic resolution of the identity (PARI): all that falls to one atom of the products, compressed.

Atom A holds χ_a χ_n ≈ Σ_μ C[μ, a, n] P_μ, with a and μ on A and n on any neighbour. Seen from A the neighbours'
functions are far from independent, so C is stored as Σ_r U[μ, a, r] T[r, n]. The rows of T begin with the atom's own
functions, and U has rows of unit length.
"""

from collections.abc import Mapping
from functools import partial
from itertools import groupby

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.auxiliary import Auxiliary
from pbcscf.hamiltonian.exchange.fit import (
    AtomFit,
    for_unique_atoms,
    functions_on,
    principal_rows,
    shell_of_each_function,
)
from pbcscf.hamiltonian.exchange.frozen import Frozen
from pbcscf.hamiltonian.exchange.pair_fit import auxiliary_for, fit_along_z
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import harmonic_rotations
from pbcscf.hamiltonian.integrals.turning import across_a_bond, generators
from pbcscf.hamiltonian.lattice.one_electron import overlap_reach
from pbcscf.hamiltonian.lattice.pairs import PairList, runs_of
from pbcscf.hamiltonian.precision import PairAccuracy
from pbcscf.runtime.work import map_over
from pbcscf.system.series import product
from pbcscf.system.species import Shell, Species
from pbcscf.system.system import System

_STRETCH = 1e-3
"""In bohr. The derivative of a fit along its bond is a central difference."""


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


class _Coefficients:
    """A fit depends only on two elements and their distance. It is made once, and turned into each place."""

    def __init__(
        self, pairs: PairList, auxiliary: dict[Species, Auxiliary], sites: Array, stretch: float = 0.0
    ) -> None:
        """The fits of the pairs `sites`, each with its distance longer by `stretch`, in bohr."""
        self._pairs, self._auxiliary = pairs, auxiliary
        self._top = max(entry.shells[-1].l for entry in auxiliary.values())
        self._distances = np.linalg.norm(pairs.vectors, axis=1).round(10)
        needed = list(dict.fromkeys(self._key(site)[0] for site in sites.tolist()))
        fits = map_over(
            lambda key: fit_along_z(key[0], key[1], auxiliary, key[2] + stretch), needed, "fitting products"
        )
        self._fits = dict(zip(needed, fits, strict=True))

    def _key(self, site: int) -> tuple[tuple[Species, Species, float], bool]:
        """The fit that a pair uses, and whether its atoms change places there."""
        left, right = self._pairs.species_a[self._pairs.left[site]], self._pairs.species_a[self._pairs.right[site]]
        flipped = left.symbol > right.symbol
        return (right, left, self._distances[site]) if flipped else (left, right, self._distances[site]), flipped

    def at(self, sites: Array) -> list[Array]:
        """The fit coefficients C[μ, a, n] for each of some pairs of one atom."""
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


class PairFitter:
    """It gathers the fits of pair_fit.py by atom."""

    def __init__(self, system: System, accuracy: PairAccuracy, frozen: Frozen | None) -> None:
        self._symmetry, self._least = system.symmetry, accuracy.least_component
        reach = overlap_reach(system.species, accuracy.least_overlap)
        self.near = PairList(system.structure, system.species, frozen.widened(reach) if frozen else reach)
        self._kept = frozen.of_atoms(self.near) if frozen else None
        self._auxiliary = {species: auxiliary_for(species, accuracy) for species in system.species.values()}

    def _sites(self, atom: int) -> Array:
        return self._kept[atom].sites if self._kept else np.flatnonzero(self.near.left == atom)

    def unique_fits(self) -> dict[int, AtomFit]:
        sites = np.concatenate([self._sites(atom) for atom in np.unique(self._symmetry.images_ga.min(axis=0))])
        return for_unique_atoms(
            self._symmetry, partial(self._compressed, _Coefficients(self.near, self._auxiliary, sites))
        )

    def _compressed(self, coefficients: _Coefficients, atom: int, parts: int) -> AtomFit:
        pairs, sites, kept = self.near, self._sites(atom), self._kept[atom] if self._kept else None
        coefficients_uan = np.concatenate(
            map_over(
                lambda some: np.concatenate(coefficients.at(some), axis=2),
                np.array_split(sites, min(parts, len(sites))),
                "fit",
            ),
            axis=2,
        )
        shell_n = shell_of_each_function(pairs, sites)
        is_own = np.repeat(~pairs.vectors[sites].any(axis=1), pairs.sizes_a[pairs.right[sites]])
        squares = np.bincount(shell_n, np.einsum("uan,uan->n", coefficients_uan, coefficients_uan))
        functions = kept.functions if kept else np.flatnonzero(is_own | (squares[shell_n] > (self._least / 4) ** 2))
        flat = coefficients_uan.take(functions, axis=2).reshape(-1, len(functions))
        transfer_nr = principal_rows(flat.T, self._least, parts, kept.combinations if kept else None)[1]
        factors = (flat @ transfer_nr).reshape(len(coefficients_uan), -1)
        weights, axes = principal_rows(factors, self._least, parts, kept.densities if kept else None)
        factors_uar = ((axes / weights).T @ factors).reshape(len(weights), pairs.sizes_a[atom], -1)
        own = np.flatnonzero(is_own[functions])
        transfer_rn = np.vstack([own[:, None] == np.arange(len(transfer_nr)), transfer_nr.T])
        auxiliary = self._auxiliary[pairs.species_a[atom]]
        densities_mu = auxiliary.orthonormal @ (axes * weights)
        return AtomFit(sites, functions, transfer_rn, factors_uar, auxiliary, densities_mu)

    def product_count(self, fit: AtomFit) -> int:
        return int(fit.factors_uar.shape[1] * len(fit.functions))

    def adjoints(self, fit: AtomFit, left_su: Array, right: Array, densities_ctn: Array) -> tuple[Array, Array, Array]:
        size_a, (count, size_b, size_t) = fit.factors_uar.shape[1], right.shape
        own = fit.transfer_rn[:size_a].argmax(axis=1)

        def on_products(densities: Array, with_own: Array) -> Array:
            """2 (D_ba D_tn + D_ta D_bn) right_sbt"""
            through, through_own = (
                (right.reshape(-1, size_t) @ part[:, size_b:]).reshape(len(part), count, size_b, -1)
                for part in (densities, with_own)
            )
            direct = product(np.matmul, 2 * with_own[:, :size_b].swapaxes(1, 2), through)
            crossed = product(np.matmul, 2 * through_own.swapaxes(2, 3), densities[:, :size_b])
            return (direct + crossed).reshape(len(densities), count, -1)

        compressed = densities_ctn @ fit.transfer_rn[size_a:].T
        with_own = densities_ctn[..., own]
        return on_products(densities_ctn, with_own), on_products(compressed, with_own), np.zeros(())

    def gradient(self, adjoints: Mapping[int, tuple[AtomFit, Array, Array]]) -> Gradient:
        pairs, jobs = self.near, []
        for fit, on_products_cmx, _ in adjoints.values():
            site_n, function_n = (each[fit.functions] for each in functions_on(pairs, fit.sites))
            on_cman = on_products_cmx.reshape(*on_products_cmx.shape[:2], -1, len(site_n))
            jobs += [(site_n[run.start], function_n[run], on_cman[..., run]) for run in runs_of(site_n)]
        jobs = [job for job in jobs if pairs.vectors[job[0]].any()]
        sites, length = np.array([job[0] for job in jobs], dtype=int), len(on_cman)
        longer, shorter = (_Coefficients(pairs, self._auxiliary, sites, sign * _STRETCH) for sign in (1, -1))

        def slopes(job: tuple[int, Array, Array]) -> Array:
            site, functions, on_cman = job
            (plus,), (minus,), vector = longer.at(np.array([site])), shorter.at(np.array([site])), pairs.vectors[site]
            own, other, fitted = (
                pairs.species_a[pairs.left[site]],
                pairs.species_a[pairs.right[site]],
                (plus + minus) / 2,
            )
            changes = [(plus - minus) / (2 * _STRETCH)]
            for first, second, third in zip(
                *map(generators, (self._auxiliary[own].shells, own.shells, other.shells)), strict=True
            ):
                turned = (first @ fitted.reshape(len(fitted), -1)).reshape(fitted.shape)
                changes.append(turned + second.toarray() @ fitted + fitted @ third.toarray().T)
            found = np.tensordot(on_cman, np.array(changes)[..., functions], ((1, 2, 3), (1, 2, 3)))
            return np.outer(found[:, 0], vector / np.linalg.norm(vector)) + across_a_bond(found[:, 1:], vector)

        found = np.reshape(map_over(slopes, jobs, "forces of exact exchange"), (-1, length, 3))
        return Gradient.from_pairs(pairs, sites, found.swapaxes(0, 1))
