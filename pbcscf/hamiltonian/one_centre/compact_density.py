"""The map from the unique blocks of a density matrix to the compact densities of all atoms, and its transpose."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import harmonic_rotations
from pbcscf.hamiltonian.integrals.libcint import Shells, two_centre
from pbcscf.hamiltonian.lattice.one_electron import overlap_range
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.one_centre.split import HIGHEST_L, Split, partner_shells, split_of
from pbcscf.hamiltonian.resolution import Resolution
from pbcscf.runtime.work import Held
from pbcscf.system.series import product
from pbcscf.system.symmetry.space_group import Symmetry


class _Partners(NamedTuple):
    """The unique pairs of one group that have a given atom on one side."""

    shells: Shells
    atoms: Array
    vectors: Array
    elements_mn: Array
    """[row of the atom, partner · function]: the places among the unique blocks."""


class _Centre:
    """What the unique pairs add to the compact density of one atom."""

    def __init__(self, atom: int, split: Split, own: slice | None, partners: Sequence[_Partners]) -> None:
        self.atom, self._split, self._own, self._partners = atom, split, own, partners
        self._polynomials = [self._overlaps("int1e_ovlp", each)[0] @ split.dual.T for each in partners]
        """[partner · function, polynomial]"""

    def _overlaps(self, name: str, partners: _Partners, components: int = 1) -> Array:
        values = two_centre(name, self._split.projectors, partners.shells, partners.vectors, components)
        return values.swapaxes(2, 3).reshape(components, -1, len(self._split.dual))

    def forward(self, blocks_bu: Array) -> Array:
        """[b, part · x]"""
        split, total = self._split, np.zeros((self._split.on_site.shape[0], len(blocks_bu)))
        if self._own:
            total += split.on_site @ blocks_bu[:, self._own].T
        if self._partners:
            both = zip(self._partners, self._polynomials, strict=True)
            rows_bmk = np.sum([blocks_bu.take(each.elements_mn, axis=1) @ values for each, values in both], axis=0)
            total += split.off_site @ rows_bmk.reshape(len(blocks_bu), -1).T
        return total.T

    def _on_the_rows(self, potential_bx: Array) -> Array:
        """[b, row, polynomial]"""
        return (potential_bx @ self._split.off_site).reshape(len(potential_bx), len(self._split.rows), -1)

    def backward(self, potential_bx: Array) -> list[tuple[Array | slice, Array]]:
        """Places among the unique blocks, and what to add there."""
        added: list[tuple[Array | slice, Array]] = []
        if self._own:
            added.append((self._own, potential_bx @ self._split.on_site))
        if self._partners:
            rows_bmk, both = self._on_the_rows(potential_bx), zip(self._partners, self._polynomials, strict=True)
            added += [(each.elements_mn, rows_bmk @ values.T) for each, values in both]
        return added

    def gradient(self, count: int, blocks_csu: Array, potential_csx: Array) -> Gradient:
        length, total = len(blocks_csu), Gradient.zero(len(blocks_csu), count)
        if not self._partners:
            return total
        rows_bmk = self._on_the_rows(potential_csx.reshape(-1, potential_csx.shape[-1])) @ self._split.dual
        rows_cmk = rows_bmk.reshape(length, -1, rows_bmk.shape[2])
        for each in self._partners:
            blocks_cmn = blocks_csu.take(each.elements_mn, axis=2).reshape(length, -1, each.elements_mn.shape[1])
            adjoints_cnk = product(np.matmul, blocks_cmn.swapaxes(1, 2), rows_cmk)
            slopes_xsk = self._overlaps("int1e_ipovlp", each, 3).reshape(3, len(each.atoms), -1)
            slopes_csx = np.einsum("csk,xsk->csx", adjoints_cnk.reshape(length, len(each.atoms), -1), slopes_xsk)
            total += Gradient.from_sites(count, self.atom, each.atoms, each.vectors, slopes_csx)
        return total


class _Orbit:
    """Atoms that symmetry relates."""

    def __init__(self, symmetry: Symmetry, first: int) -> None:
        images_g = symmetry.images_ga[:, first]
        self.atoms, self._symmetry = np.unique(images_g), symmetry
        self._operations_ag = np.argsort(images_g, kind="stable").reshape(len(self.atoms), -1)
        self._spreading: dict[int, list[Array]] = {}

    def spreading(self, rank: int) -> list[Array]:
        """[atom · c · M, c' · M'] for each L: from the first atom to each, averaged over the operations that do so."""
        if rank not in self._spreading:
            mixing = self._symmetry.representation(rank)[self._operations_ag] / self._operations_ag.shape[1]
            turns = (harmonic_rotations(l, self._symmetry.rotations)[self._operations_ag] for l in range(HIGHEST_L + 1))
            both = (np.einsum("agcd,agmn->acmdn", mixing, turn, optimize=True) for turn in turns)
            self._spreading[rank] = [matrix.reshape(-1, matrix.shape[3] * matrix.shape[4]) for matrix in both]
        return self._spreading[rank]


class CompactDensity:
    """Its array is [c, s, part, x], where x runs over the atoms, species by species, and their coefficients."""

    def __init__(self, unique: UniquePairs, resolution: Resolution, threshold: float, has_tau: bool) -> None:
        self._unique, self._resolution, self._parts, species_a = unique, resolution, 1 + has_tau, unique.pairs.species_a
        splits = [split_of(each, resolution.limit(each), has_tau) for each in dict.fromkeys(species_a)]
        self.atoms_of = {
            split: np.flatnonzero([each is split.species for each in species_a]) for split in splits if split.size
        }
        self.splits = {int(atom): split for split, atoms in self.atoms_of.items() for atom in atoms}
        edges = np.cumsum([0] + [split.size for split in self.splits.values()]).tolist()
        self.places = dict(zip(self.splits, map(slice, edges, edges[1:]), strict=False))
        self.size = edges[-1]
        partners: dict[int, list[_Partners]] = {atom: [] for atom in self.splits}
        for atom, each in self._partners(threshold):
            partners[atom].append(each)
        own = dict(self._own_blocks())
        atoms = [atom for atom in self.splits if atom in own or partners[atom]]
        self._centres = Held(
            lambda atom: _Centre(atom, self.splits[atom], own.get(atom), partners[atom]),
            atoms,
            [1.0 + sum(each.elements_mn.shape[1] for each in partners[atom]) for atom in atoms],
        )

    def _own_blocks(self) -> Iterator[tuple[int, slice]]:
        pairs = self._unique.pairs
        for group, start in zip(self._unique.groups, self._unique.starts, strict=False):
            for row in np.flatnonzero(pairs.reversed[group.pairs] == group.pairs).tolist():
                size = group.left.size**2
                yield int(pairs.left[group.pairs[row]]), slice(start + row * size, start + (row + 1) * size)

    def _partners(self, threshold: float) -> Iterator[tuple[int, _Partners]]:
        pairs, splits = self._unique.pairs, {split.species: split for split in self.atoms_of if split.tight}
        groups = zip(self._unique.groups, self._unique.starts, strict=False)
        for (group, start), side in itertools.product(groups, (1, -1)):
            (species, other), (centres, others) = (group.left, group.right)[::side], (pairs.left, pairs.right)[::side]
            if (split := splits.get(species)) is None:
                continue
            within_mn = np.arange(species.size * other.size).reshape(group.left.size, -1)
            within_mn = (within_mn if side > 0 else within_mn.T)[split.rows]
            vectors, shells = side * pairs.vectors[group.pairs], partner_shells(other, self._resolution.limit(other))
            distances = np.linalg.norm(vectors, axis=1)
            near = np.flatnonzero((distances > 0) & (distances < overlap_range(split.tight, other.shells, threshold)))
            for atom in np.unique(centres[group.pairs[near]]).tolist():
                rows = near[centres[group.pairs[near]] == atom]
                elements_mpn = start + species.size * other.size * rows[:, None] + within_mn[:, None]
                elements_mn = elements_mpn.reshape(len(within_mn), -1)
                yield atom, _Partners(shells, others[group.pairs[rows]], vectors[rows], elements_mn)

    def of_species(self, split: Split, values_x: Array) -> Array:
        """[..., atom, x]: a view."""
        atoms = self.atoms_of[split]
        own = values_x[..., self.places[atoms[0]].start : self.places[atoms[-1]].stop]
        return own.reshape(*own.shape[:-1], len(atoms), split.size)

    @cached_property
    def _orbits(self) -> list[_Orbit]:
        firsts = self._unique.symmetry.images_ga.min(axis=0)
        return [_Orbit(self._unique.symmetry, atom) for atom in self.splits if firsts[atom] == atom]

    def symmetrise(self, values_cx: Array, rank: int) -> Array:
        """The group average."""
        if len(self._unique.symmetry) == 1:
            return values_cx
        values_cbx = values_cx.reshape(len(values_cx) if rank else 1, -1, self.size)
        result = np.empty_like(values_cbx)
        for orbit in self._orbits:
            own_acbx = np.array([values_cbx[..., self.places[atom]] for atom in orbit.atoms])
            for block, matrix in zip(self.splits[orbit.atoms[0]].by_l(own_acbx), orbit.spreading(rank), strict=True):
                turned = np.moveaxis(block, -1, 2)
                first = matrix.T @ turned.reshape(len(matrix), -1) / len(orbit.atoms)
                turned[...] = (matrix @ first).reshape(turned.shape)
            for atom, own_cbx in zip(orbit.atoms, own_acbx, strict=True):
                result[..., self.places[atom]] = own_cbx
        return result.reshape(values_cx.shape)

    def from_blocks(self, blocks_csu: Array, rank: int) -> Array:
        blocks_bu = blocks_csu.reshape(-1, blocks_csu.shape[-1])
        values_btx = np.zeros((len(blocks_bu), self._parts, self.size))
        for centre, own_bx in self._centres.each(lambda centre: centre.forward(blocks_bu), "compact density"):
            values_btx[..., self.places[centre.atom]] = own_bx.reshape(len(blocks_bu), self._parts, -1)
        values_btx = Held.completed(values_btx, "compact density")
        return self.symmetrise(values_btx.reshape(*blocks_csu.shape[:2], self._parts, self.size), rank)

    def _at(self, centre: _Centre, potential_cstx: Array) -> Array:
        return potential_cstx[..., self.places[centre.atom]].reshape(*potential_cstx.shape[:2], -1)

    def to_blocks(self, potential_cstx: Array, rank: int) -> Array:
        potential_cstx, (count, spins) = self.symmetrise(potential_cstx, rank), potential_cstx.shape[:2]
        blocks_bu = np.zeros((count * spins, self._unique.starts[-1]))

        def of_centre(centre: _Centre) -> list[tuple[Array | slice, Array]]:
            return centre.backward(self._at(centre, potential_cstx).reshape(count * spins, -1))

        for _, added in self._centres.each(of_centre, "compact density"):
            for elements, values in added:
                blocks_bu[:, elements] += values
        return Held.completed(blocks_bu, "compact density").reshape(count, spins, -1)

    def gradient(self, blocks_csu: Array, potential_cstx: Array) -> Gradient:
        """Of ∫ v ρ for two series, with v held fixed about each atom. The potential must have the symmetry."""
        count = len(self._unique.pairs.species_a)

        def of_centre(centre: _Centre) -> Gradient:
            return centre.gradient(count, blocks_csu, self._at(centre, potential_cstx))

        parts = (part for _, part in self._centres.each(of_centre, "forces"))
        total = sum(parts, Gradient.zero(len(blocks_csu), count))
        return Gradient(Held.completed(total.atoms_ax, "forces"), Held.completed(total.strain_xy, "forces"))
