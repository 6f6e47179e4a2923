"""The nonlocal part of GTH pseudopotentials, Σ |p_i⟩ h_ij ⟨p_j|, as a lattice matrix."""

from math import gamma

import numpy as np
from scipy.linalg import block_diag

from pbcscf._parallel import batches, parallel_map
from pbcscf._types import Array
from pbcscf.hamiltonian.integrals import two_centre
from pbcscf.hamiltonian.one_electron import overlap_range
from pbcscf.hamiltonian.pairs import PairList, joined_ranges
from pbcscf.hamiltonian.unique_pairs import UniqueGroup, UniquePairs
from pbcscf.system.species import GthChannel, GthPotential, Shell, Species

_RADIAL_POWERS = ("int1e_ovlp", "int1e_r2_origj", "int1e_r4_origj")


def _first_projector(channel: GthChannel) -> Shell:
    return Shell(channel.l, np.array([0.5 / channel.radius**2]), np.ones((1, 1)))


def projector_overlaps(species: Species, potential: GthPotential, vectors: Array) -> Array:
    """[vector, m, projector]: p_i = N r^(2i) r^l Y_lm exp(−r²/2r_l²) at each vector from the basis functions."""
    columns = []
    for channel in potential.channels:
        for i, name in enumerate(_RADIAL_POWERS[: len(channel.coupling)]):
            norm = np.sqrt(gamma(channel.l + 1.5) / gamma(channel.l + 2 * i + 1.5)) / channel.radius ** (2 * i)
            columns.append(norm * two_centre(name, species.shells, [_first_projector(channel)], vectors)[0])
    return np.concatenate(columns, axis=-1)


def coupling_matrix(potential: GthPotential) -> Array:
    return block_diag(*(np.kron(channel.coupling, np.eye(2 * channel.l + 1)) for channel in potential.channels))


class _Neighbours:
    """The projectors of one element around every atom, with their overlaps."""

    def __init__(self, pairs: PairList, centre: Species, potential: GthPotential, threshold: float) -> None:
        species = {entry.symbol: entry for entry in pairs.species_a}
        shells = tuple(_first_projector(channel) for channel in potential.channels)
        # The higher projectors of a channel reach a little further than the first.
        ranges = {name: overlap_range(entry.shells, shells, threshold / 100) for name, entry in species.items()}
        reach = {(a, b): ranges[a] if b == centre.symbol else -1.0 for a in species for b in species}
        self.sites = sites = PairList(pairs.structure, species, reach)
        self.counts_a = np.bincount(sites.left, minlength=len(pairs.species_a))
        self.first_a = np.zeros_like(self.counts_a)
        atoms, firsts = np.unique(sites.left, return_index=True)
        self.first_a[atoms] = firsts
        self.groups = {group.left.symbol: group for group in sites.groups}
        self.overlaps = {
            name: projector_overlaps(group.left, potential, sites.vectors[group.pairs])
            for name, group in self.groups.items()
        }
        self.coupling = coupling_matrix(potential)

    def blocks(self, pairs: PairList, group: UniqueGroup, indices: Array) -> Array:
        """Σ over the projectors that both atoms of each pair reach."""
        result = np.zeros((len(indices), group.left.size, group.right.size))
        if group.left.symbol not in self.groups or group.right.symbol not in self.groups:
            return result
        counts = self.counts_a[pairs.left[indices]]
        owner = np.repeat(np.arange(len(indices)), counts)
        left = joined_ranges(self.first_a[pairs.left[indices]], counts)
        cells = self.sites.cells[left] - pairs.cells[indices][owner]
        right = self.sites.find(pairs.right[indices][owner], self.sites.right[left], cells)
        owner, left, right = owner[right >= 0], left[right >= 0], right[right >= 0]
        left_pmi = self.overlaps[group.left.symbol][left - self.groups[group.left.symbol].pairs.start] @ self.coupling
        right_pni = self.overlaps[group.right.symbol][right - self.groups[group.right.symbol].pairs.start]
        edges = np.searchsorted(owner, np.arange(len(indices) + 1))
        for row in np.flatnonzero(np.diff(edges)):
            shared = slice(edges[row], edges[row + 1])
            result[row] = np.tensordot(left_pmi[shared], right_pni[shared], axes=((0, 2), (0, 2)))
        return result


def nonlocal_matrix(unique: UniquePairs, threshold: float) -> Array:
    pairs = unique.pairs
    neighbours = [
        _Neighbours(pairs, species, species.core, threshold)
        for species in dict.fromkeys(pairs.species_a)
        if isinstance(species.core, GthPotential) and species.core.channels
    ]
    if not neighbours:
        return np.zeros(pairs.size)

    def blocks(group: UniqueGroup) -> Array:
        def batch(rows: slice) -> Array:
            return np.sum([centres.blocks(pairs, group, group.pairs[rows]) for centres in neighbours], axis=0)

        return np.concatenate(list(parallel_map(batch, batches(len(group.pairs), 200), "pseudopotential")))

    return unique.expand([blocks(group) for group in unique.groups])
