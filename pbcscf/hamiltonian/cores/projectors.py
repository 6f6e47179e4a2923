"""The separable parts of GTH pseudopotentials as lattice matrices: Σ |p_i⟩ h_ij ⟨p_j|, and the same with L·S."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from math import gamma

import numpy as np
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.hamiltonian.cores.angular import angular_operator, by_order, parity_of
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.libcint import two_centre_by_all
from pbcscf.hamiltonian.lattice.one_electron import overlap_range
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.lattice.unique_pairs import UniqueGroup, UniquePairs
from pbcscf.hamiltonian.recipe import Part, Recipe, Setup
from pbcscf.hamiltonian.term import symmetric_operator
from pbcscf.kernels.calling import run
from pbcscf.runtime.work import batches, map_over
from pbcscf.system.species import GthChannel, Shell, Species

_RADIAL_POWERS = ("int1e_ovlp", "int1e_r2_origj", "int1e_r4_origj")
_RADIAL_POWER_SLOPES = ("int1e_ovlpip", "int1e_r2_origi_ip2", "int1e_r4_origi_ip2")


@lru_cache(maxsize=256)
def _first_projector(channel: GthChannel) -> Shell:
    return Shell(channel.l, np.array([0.5 / channel.radius**2]), np.ones((1, 1)))


def projector_overlaps(
    species: Species, channels: Sequence[GthChannel], vectors: Array, gradient: bool = False
) -> Array:
    """[vector, m, projector]: p_i = N r^(2i) r^l Y_lm exp(−r²/2r_l²) at each vector from the basis functions.

    Or their derivatives with respect to that vector, as [x, vector, m, projector].
    """
    columns = []
    for channel in channels:
        for i in range(len(channel.coupling)):
            norm = np.sqrt(gamma(channel.l + 1.5) / gamma(channel.l + 2 * i + 1.5)) / channel.radius ** (2 * i)
            if gradient:
                values = two_centre_by_all(
                    _RADIAL_POWER_SLOPES[i], [_first_projector(channel)], species.shells, -vectors, 3
                ).swapaxes(2, 3)
            else:
                values = two_centre_by_all(_RADIAL_POWERS[i], species.shells, [_first_projector(channel)], vectors)[0]
            columns.append(norm * values)
    return np.concatenate(columns, axis=-1)


def coupling_matrices(channels: Sequence[GthChannel], rank: int) -> Array:
    """[a, i, j] in Ha, over all projectors (l, i, m) of one atom."""
    blocks_la = [[np.kron(c.coupling, angular) for angular in angular_operator(c.l, rank)] for c in channels]
    return np.array([block_diag(*blocks_l) for blocks_l in zip(*blocks_la, strict=True)])


class _Neighbours:
    """The projectors of one element around every atom, with their overlaps."""

    def __init__(self, pairs: PairList, centre: Species, channels: Sequence[GthChannel], threshold: float) -> None:
        species = {entry.symbol: entry for entry in pairs.species_a}
        shells = tuple(_first_projector(channel) for channel in channels)
        # The higher projectors of a channel reach a little further than the first.
        ranges = {name: overlap_range(entry.shells, shells, threshold / 100) for name, entry in species.items()}
        reach = {(a, b): ranges[a] if b == centre.symbol else -1.0 for a in species for b in species}
        self.sites = sites = PairList(pairs.structure, species, reach)
        self._ranges = ranges
        self.counts_a = np.bincount(sites.left, minlength=len(pairs.species_a))
        self.first_a = np.zeros_like(self.counts_a)
        atoms, firsts = np.unique(sites.left, return_index=True)
        self.first_a[atoms] = firsts
        self.groups = {group.left.symbol: group for group in sites.groups}
        self.overlaps = {
            name: projector_overlaps(group.left, channels, sites.vectors[group.pairs]).swapaxes(1, 2).copy()
            for name, group in self.groups.items()
        }
        """[site, projector, m]"""
        self.channels = channels
        self._keys_s = sites.site_keys(sites.right, sites.cells)

    def serves(self, group: UniqueGroup) -> bool:
        return group.left.symbol in self.groups and group.right.symbol in self.groups

    def tables(self, pairs: PairList, group: UniqueGroup, indices: Array) -> tuple[Array, ...]:
        """From which kernels/blocks.py finds the projectors that both atoms of each pair reach."""
        ends = [
            self.first_a[a] + n * self.counts_a[a] for a in (pairs.left[indices], pairs.right[indices]) for n in (0, 1)
        ]
        pairs_p5, names = (
            np.column_stack([*ends, pairs.site_keys(0 * indices, pairs.cells[indices])]),
            (group.left.symbol, group.right.symbol),
        )
        sides = np.array([self._ranges[n] ** -2 for n in names]), np.array([self.groups[n].pairs.start for n in names])
        return pairs_p5, pairs.vectors[indices], self._keys_s, self.sites.vectors, *sides

    def room_for_sites(self) -> Array:
        return np.empty((self.counts_a.max(), 2), dtype=int)


class NonlocalPotential:
    def __init__(self, unique: UniquePairs, threshold: float, rank: int = 0) -> None:
        """The scalar part, or with the rank AXIAL the spin-orbit part."""
        self._unique, self._rank = unique, rank
        self._neighbours = [
            _Neighbours(unique.pairs, species, channels, threshold)
            for species in dict.fromkeys(unique.pairs.species_a)
            if (channels := species.ion.spin_orbit_channels if rank else species.ion.channels)
        ]

    def matrix(self) -> Array:
        """[a, x]"""
        blocks_au = [np.concatenate(self.blocks(a), axis=None) for a in range(len(angular_operator(0, self._rank)))]
        return self._unique.expand(np.array(blocks_au), self._rank, parity_of(self._rank))

    def blocks(self, component: int = 0) -> list[Array]:
        couplings = [coupling_matrices(c.channels, self._rank)[component] for c in self._neighbours]
        coupled = [
            {name: coupling.T @ own for name, own in c.overlaps.items()}
            for c, coupling in zip(self._neighbours, couplings, strict=True)
        ]

        def blocks(group: UniqueGroup, indices: Array) -> Array:
            result = np.zeros((len(indices), group.left.size, group.right.size))
            for centres, lefts in zip(self._neighbours, coupled, strict=True):
                if centres.serves(group):
                    sides, found = (
                        (lefts[group.left.symbol], centres.overlaps[group.right.symbol]),
                        centres.room_for_sites(),
                    )
                    work = np.empty((2, len(found) * max(side[0].size for side in sides)))
                    run(
                        "blocks.through_sites",
                        *centres.tables(self._unique.pairs, group, indices),
                        *sides,
                        found,
                        work,
                        result,
                    )
            return result

        def all_blocks(group: UniqueGroup) -> Array:
            parts = map_over(
                lambda rows: blocks(group, group.pairs[rows]), batches(len(group.pairs), 2000), "pseudopotential"
            )
            return np.concatenate(parts)

        return [all_blocks(group) for group in self._unique.groups]

    def gradient(self, density_csx: Array) -> Gradient:
        """For a series of densities, or of spin currents [c, a, x]."""
        total = Gradient.zero(len(density_csx), len(self._unique.pairs.species_a))
        folded = self._unique.by_group(by_order(self._unique.fold, density_csx, self._rank))
        for centres in self._neighbours:
            couplings_aij = coupling_matrices(centres.channels, self._rank)
            for name, adjoints in self._adjoints(centres, folded).items():
                sites = centres.groups[name]
                vectors = centres.sites.vectors[sites.pairs]
                slopes = projector_overlaps(sites.left, centres.channels, vectors, gradient=True)
                adjoints_pjcam = adjoints.reshape(*adjoints.shape[:2], len(density_csx), len(couplings_aij), -1)
                coupled_ipcm = np.tensordot(couplings_aij, adjoints_pjcam, ((0, 2), (3, 1)))
                slopes_cpx = np.einsum("xpmi,ipcm->cpx", slopes, coupled_ipcm, optimize=True)
                total += Gradient.from_pairs(centres.sites, sites.pairs, slopes_cpx)
        return total

    def _adjoints(self, centres: _Neighbours, folded: list[Array]) -> dict[str, Array]:
        """[site, i, c, m]: D times the overlaps on the other side. Times h, it is the adjoint ∂E/∂⟨χ_m|p_i⟩."""
        unique, count = self._unique, len(folded[0])
        adjoints = {name: np.zeros((*own.shape[:2], count, own.shape[2])) for name, own in centres.overlaps.items()}
        for group, blocks in zip(unique.groups, folded, strict=True):
            names = group.left.symbol, group.right.symbol
            for rows, side in product(batches(len(group.pairs), 2000) * centres.serves(group), (0, 1)):
                blocks_pncm = np.ascontiguousarray(
                    parity_of(self._rank) ** side * blocks[:, rows].transpose(1, 3 - side, 0, 2 + side)
                )
                own = centres.overlaps[names[1 - side]], centres.room_for_sites(), blocks_pncm
                out = adjoints[names[side]].reshape(*adjoints[names[side]].shape[:2], -1)
                run("blocks.adjoint_on_sites", *centres.tables(unique.pairs, group, group.pairs[rows]), side, *own, out)
        return adjoints


def _build(setup: Setup) -> Part:
    projectors = NonlocalPotential(setup.unique, setup.threshold)
    return Part(
        [symmetric_operator("nonlocal pseudopotential", setup.unique, projectors.blocks())], projectors.gradient
    )


GTH_PROJECTORS = Recipe(lambda system: any(s.is_smooth or s.ion.channels for s in system.species.values()), _build)
