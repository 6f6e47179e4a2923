"""Semilocal effective core potentials in a periodic system, as a lattice matrix.

Around each core the basis functions of all nearby atoms are expanded in spherical harmonics on radial shells:
V_mn = Σ_lm ∫ r² (U_local + U_l)(r) χ_m,lm(r) χ_n,lm(r) dr. The spin-orbit part has L·S between two m.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.hamiltonian.cores.angular import angular_operator, by_order, parity_of
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import basis_radius, sphere_quadrature, spherical_harmonics
from pbcscf.hamiltonian.integrals.libcint import basis_values
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.recipe import Load, Part, Recipe, Setup
from pbcscf.hamiltonian.term import FixedOperator
from pbcscf.runtime.work import map_over, sum_over, thread_count
from pbcscf.system.species import Ecp, EcpTerm, Species
from pbcscf.system.system import System

_RADIAL_POINTS = 80  # Gauss-Legendre shells around a core; the quadrature's error against time and memory
_LOCAL_L, _WIDE_LOCAL_L = 8, 15
"""The local part acts on every l, so its expansion is cut at one of these. The memory grows as l²."""
_IN_THE_BONDS, _WIDE, _WIDE_OVER_THRESHOLD = 2.5, 2.5e-5, 2.5e4
"""A local part is wide if at this radius in bohr it is over so many Ha, and so many screening thresholds. The lower l
would leave an error of about 4 % of that value, which is then more than the precision."""
_DEGREE_BEYOND = 13  # of the angular grid over twice the l, as a neighbour's functions hold higher l that would alias
_FUNCTIONS_IN_TILE = 400  # bounds the dense matrices of one task


def _highest_l(terms: Sequence[EcpTerm], threshold: float) -> int:
    if not (local := [term for term in terms if term.l < 0 and term.coefficient]):
        return max(term.l for term in terms)
    value = sum(float(term.values(np.array(_IN_THE_BONDS))) for term in local)
    return _WIDE_LOCAL_L if abs(value) > max(_WIDE, _WIDE_OVER_THRESHOLD * threshold) else _LOCAL_L


def _radial_weights(terms: Sequence[EcpTerm], threshold: float) -> tuple[Array, Array]:
    """The radii in bohr, and the weighted semilocal potential r² U_l(r) dr as [r, l], in Ha·bohr³."""
    reach = max(np.sqrt(np.log(max(abs(term.coefficient) / threshold, 2)) / term.exponent) for term in terms)
    nodes, weights = np.polynomial.legendre.leggauss(_RADIAL_POINTS)
    radii, weights = reach * ((nodes + 1) / 2) ** 2, reach * weights * (nodes + 1) / 2
    potentials = np.zeros((len(radii), 1 + _highest_l(terms, threshold)))
    for term in terms:
        values = term.values(radii) * radii**2 * weights
        potentials[:, slice(None) if term.l < 0 else slice(term.l, term.l + 1)] += values[:, None]
    return radii, potentials


def _reach(species: Iterable[Species], threshold: float) -> float:
    return max(basis_radius(entry, 100 * threshold) for entry in set(species)) + 1


class _Tile(NamedTuple):
    """Some sites of one element around a core."""

    atoms: Array
    cells: Array
    functions: Array
    """Those of the sites' functions that reach the core."""
    expansions_mx: Array
    sites: Array


class _Core:
    def __init__(self, pairs: PairList, atom: int, terms: Sequence[EcpTerm], threshold: float, rank: int) -> None:
        self._pairs, self._atom, structure = pairs, atom, pairs.structure
        self._radii, potentials_rl = _radial_weights(terms, threshold)
        by_l = [angular_operator(l, rank) for l in range(potentials_rl.shape[1])]
        self._rank, self._angular_amn = rank, [block_diag(*blocks) for blocks in zip(*by_l, strict=True)]
        found = structure.sites_near(structure.positions[atom], _reach(pairs.species_a, threshold))
        self._atoms, self._cells, self._vectors = found
        self._directions, weights = sphere_quadrature(2 * max(potentials_rl.shape[1] - 1, _LOCAL_L) + _DEGREE_BEYOND)
        self._projectors = spherical_harmonics(self._directions, potentials_rl.shape[1] - 1) * weights[:, None]
        self._strengths = potentials_rl[:, np.sqrt(np.arange(self._projectors.shape[1])).astype(int)].ravel()

        own = self._tile(np.linalg.norm(self._vectors, axis=1).argmin(keepdims=True), 0).expansions_mx
        least = threshold / max(np.sqrt(own**2 @ np.abs(self._strengths)).max(), 1)
        symbols = np.array(structure.symbols)[self._atoms]
        alike = [np.flatnonzero(symbols == symbol) for symbol in np.unique(symbols)]
        parts = [np.array_split(s, -(-pairs.sizes_a[self._atoms[s]].sum() // _FUNCTIONS_IN_TILE)) for s in alike]
        tiles = map_over(lambda sites: self._tile(sites, least), chain(*parts), "ECP")
        self._tiles = [tile for tile in tiles if len(tile.functions)]

    def _expansions(self, sites: Array, gradient: bool) -> Array:
        """[1 or 4, m, radius · lm]: the partial waves χ_m,lm(r) about the core, and perhaps those of ∇χ_m."""
        shells, parts = self._pairs.species_a[self._atoms[sites[0]]].shells, []
        for radius in self._radii:
            values = basis_values(
                shells, (radius * self._directions - self._vectors[sites, None]).reshape(-1, 3), gradient
            )
            parts.append((values.reshape(*values.shape[:2], len(sites), -1) @ self._projectors).swapaxes(1, 2))
        return np.concatenate(parts, axis=3).reshape(len(values), -1, len(self._strengths))

    def _tile(self, sites: Array, least: float) -> _Tile:
        (expansions,) = self._expansions(sites, False)
        functions = np.flatnonzero(expansions**2 @ np.abs(self._strengths) > least**2)
        return _Tile(self._atoms[sites], self._cells[sites], functions, expansions[functions], sites)

    def _acted(self, expansions_mx: Array, component: int) -> Array:
        """The expansions times the operator."""
        weighted, angular_mn = expansions_mx * self._strengths, self._angular_amn[component]
        return (weighted.reshape(-1, len(angular_mn)) @ angular_mn).reshape(weighted.shape) if self._rank else weighted

    def matrix(self) -> Array:
        """[a, x]"""
        pairs, tiles, count = self._pairs, self._tiles, len(self._angular_amn)

        def row(index: int) -> Array:
            left, matrix_ax = tiles[index], np.zeros((count, pairs.size))
            acted_amx = [self._acted(left.expansions_mx, a) for a in range(count)]
            for right in tiles[index:]:
                indices, copies = pairs.element_indices(*left[:3], other=right[:3]), 1 if right is left else 2
                for matrix_x, acted_mx in zip(matrix_ax, acted_amx, strict=True):
                    matrix_x += pairs.scatter(acted_mx @ right.expansions_mx.T, indices) * copies
            return matrix_ax

        total_ax = np.zeros((count, pairs.size)) + sum_over(row, range(len(tiles)), "ECP")
        return pairs.hermitian_part(total_ax, parity_of(self._rank))

    def gradient(self, density_zx: Array) -> Gradient:
        """z counts the coefficients of a series, and within each the components of the operator."""
        pairs, padded_zx, count = self._pairs, np.pad(density_zx, ((0, 0), (0, 1))), len(self._angular_amn)

        def of_tile(left: _Tile) -> Array:
            blocks = (
                (padded_zx[:, pairs.element_indices(*left[:3], other=t[:3])], t.expansions_mx) for t in self._tiles
            )
            summed_zmx = sum((block @ expansions for block, expansions in blocks), np.zeros(()))
            through_cmx = parity_of(self._rank) * np.sum(
                [self._acted(summed_zmx[a::count], a) for a in range(count)], 0
            )
            by_function = np.einsum("cmx,vmx->mcv", through_cmx, self._expansions(left.sites, True)[1:, left.functions])
            slopes_csx = np.zeros((len(through_cmx), len(self._atoms), 3))
            np.add.at(
                slopes_csx.swapaxes(0, 1), left.sites[left.functions // pairs.sizes_a[left.atoms[0]]], -2 * by_function
            )
            return slopes_csx

        slopes_csx = sum_over(of_tile, self._tiles, "forces of the ECP")
        return Gradient.from_sites(len(pairs.species_a), self._atom, self._atoms, self._vectors, slopes_csx)


def _ecps(system: System) -> list[Ecp]:
    return [species.core for species in system.species.values() if isinstance(species.core, Ecp)]


def _workspace(load: Load) -> float:
    """The bytes of the expansions around one core."""
    system, structure = load.system, load.system.given_structure
    shapes = [_radial_weights(ecp.terms, load.threshold)[1].shape for ecp in _ecps(system) if ecp.terms]
    sites, _, vectors = structure.sites_near(structure.positions[0], _reach(system.species_a, load.threshold))
    symbols, distances = np.array(structure.symbols)[sites], np.linalg.norm(vectors, axis=1)
    kept = sum(
        shell.size * np.sum(distances[symbols == symbol] < _reach([replace(species, shells=(shell,))], load.threshold))
        for symbol, species in system.species.items()
        for shell in species.shells
    )
    in_flight = 2 * _FUNCTIONS_IN_TILE * thread_count()  # a tile is whole before it is screened
    return 8.0 * (kept + in_flight) * max((radii * channels**2 for radii, channels in shapes), default=0)


class SemilocalPotential:
    def __init__(self, unique: UniquePairs, threshold: float, rank: int = 0) -> None:
        """The scalar part, or with the rank AXIAL the spin-orbit part."""
        self._unique, self._threshold, self._rank = unique, threshold, rank

    def _cores(self) -> Iterator[tuple[int, _Core]]:
        """One at a time, as each is large; with the number of atoms that it stands for."""
        pairs, firsts_a = self._unique.pairs, self._unique.symmetry.images_ga.min(axis=0)
        for atom, copies in zip(*np.unique(firsts_a, return_counts=True), strict=True):
            ion = pairs.species_a[atom].ion
            if terms := ion.spin_orbit_terms if self._rank else ion.terms:
                yield copies, _Core(pairs, atom, terms, self._threshold, self._rank)

    def _symmetrised(self, matrix_cx: Array, rank: int) -> Array:
        return self._unique.symmetrise(matrix_cx, rank, parity_of(self._rank))

    def matrix(self) -> Array:
        """[a, x]"""
        parts = (copies * core.matrix() for copies, core in self._cores())
        return self._symmetrised(sum(parts, np.zeros((1, self._unique.pairs.size))), self._rank)

    def gradient(self, density_csx: Array) -> Gradient:
        """For a series of densities, or of spin currents [c, a, x]."""
        density_zx = by_order(self._symmetrised, density_csx, self._rank)
        parts = (copies * core.gradient(density_zx) for copies, core in self._cores())
        return sum(parts, Gradient.zero(len(density_csx), len(self._unique.pairs.species_a)))


def _build(setup: Setup) -> Part:
    potential = SemilocalPotential(setup.unique, setup.threshold)
    return Part([FixedOperator("effective core potential", potential.matrix()[0])], potential.gradient)


PERIODIC_ECP = Recipe(lambda system: system.is_solid and bool(_ecps(system)), _build, workspace=_workspace)
