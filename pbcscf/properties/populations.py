"""Electrons by atom and angular momentum, from a projection on orbitals that hardly depend on the basis.

The first set holds the occupied shells of the free atoms, made orthonormal by Löwdin's rule at each k point, as in
the population analysis of plane-wave codes. It takes nearly all the electrons of an insulator, but misses the p
bands of a metal such as Mg. So a second set, of one compact shell for each l, is made orthogonal to the first and
takes what is left. Neither needs the inverse of the whole overlap, so a nearly dependent basis does no harm.
"""

from dataclasses import dataclass

import numpy as np
from ase.data import covalent_radii
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.bands.orthonormal import k_batches
from pbcscf.bands.spinors import acted
from pbcscf.errors import ConvergenceError
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.runtime.work import sum_over
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.species import Shell, Species
from pbcscf.system.symmetry.space_group import Symmetry

_RADIUS_FACTOR, _LEAST_RADIUS = 1.3, 1.2
"""A shell of the second set peaks at this multiple of the covalent radius, but no nearer than this, in bohr."""
_FADING_OVERLAP = 1e-6
"""A combination with a smaller norm² fades out. A sharp threshold would make the populations jump."""
_EMPTY = 1e-10  # a band with a smaller occupation at every k point is not worth projecting
_ORIGIN = np.zeros((1, 3))


@dataclass(frozen=True, eq=False)
class _AtomicOrbitals:
    coefficients_mi: Array
    l_i: Array


def _atomic_sets(species: Species) -> tuple[_AtomicOrbitals, _AtomicOrbitals]:
    """The first and the second set of one atom, in its own basis functions."""
    shells, occupied_mi = species.shells, free_atom(species).occupied_orbitals()[1]
    l_m = np.concatenate([[shell.l] * shell.size for shell in shells])
    first = _AtomicOrbitals(occupied_mi, l_m[np.abs(occupied_mi).argmax(axis=0)])

    radius = max(_RADIUS_FACTOR * covalent_radii[species.atomic_number] / ANGSTROM_PER_BOHR, _LEAST_RADIUS)
    top = max(first.l_i.max(initial=0) + 1, 2 if species.atomic_number > 2 else 1)
    gaussians = [Shell(l, np.array([(l + 1) / (2 * radius**2)]), np.ones((1, 1))) for l in range(top + 1)]
    overlap_mn = two_centre("int1e_ovlp", shells, shells, _ORIGIN)[0, 0]
    wanted_mi = two_centre("int1e_ovlp", shells, gaussians, _ORIGIN)[0, 0]
    # The nearest functions that the basis can form with modest coefficients, less their part in the first set.
    extra_mi = np.linalg.solve(overlap_mn + 1e-4 * np.eye(len(l_m)), wanted_mi)
    extra_mi -= occupied_mi @ (occupied_mi.T @ overlap_mn @ extra_mi)
    norms_i = np.einsum("mi,mi->i", extra_mi, overlap_mn @ extra_mi)
    kept, l_i = norms_i > _FADING_OVERLAP, np.concatenate([[shell.l] * shell.size for shell in gaussians])
    return first, _AtomicOrbitals(extra_mi[:, kept] / np.sqrt(norms_i[kept]), l_i[kept])


class _CellOrbitals:
    """One set on all the atoms of the cell."""

    def __init__(self, orbitals_a: list[_AtomicOrbitals]) -> None:
        self.coefficients_mi = block_diag(*(orbitals.coefficients_mi for orbitals in orbitals_a))
        self.l_i = np.concatenate([orbitals.l_i for orbitals in orbitals_a])
        self.atom_i = np.repeat(range(len(orbitals_a)), [len(orbitals.l_i) for orbitals in orbitals_a])


def _inverse_root(overlap_kij: Array) -> Array:
    values, vectors = np.linalg.eigh(overlap_kij)
    factors = np.sqrt(np.maximum(values, 0) / (values**2 + _FADING_OVERLAP**2))
    return vectors * factors[:, None] @ dagger(vectors)


def _duals(overlap_kmn: Array, first_mi: Array, second_mj: Array) -> Array:
    """[k, i, m]: ⟨i|m⟩ for the orthonormal orbitals i of both sets."""
    first_kim = first_mi.T @ overlap_kmn
    first_kim = _inverse_root(first_kim @ first_mi) @ first_kim
    second_kjm = second_mj.T @ overlap_kmn - dagger(first_kim @ second_mj) @ first_kim
    return np.concatenate([first_kim, _inverse_root(second_kjm @ second_mj) @ second_kjm], axis=1)


class Projection:
    """The projection of bands on the atomic orbitals i of both sets, in the working cell."""

    def __init__(self, ground: Solution) -> None:
        system, self._hamiltonian = ground.system, ground.hamiltonian
        sets = {species: _atomic_sets(species) for species in system.species.values()}
        self._sets = [_CellOrbitals([sets[species][tier] for species in system.species_a]) for tier in range(2)]
        self.shape = len(system.species_a), max(shell.l for species in sets for shell in species.shells) + 1
        self.is_second_i = np.repeat([False, True], [len(each.l_i) for each in self._sets])

    @property
    def shells_i(self) -> Array:
        """The place of each atomic orbital in an array [atom, l] that is made flat."""
        return np.concatenate([each.atom_i * self.shape[1] + each.l_i for each in self._sets])

    def duals(self, overlap_kmn: Array) -> Array:
        """[k, i, m]: the overlaps of the atomic orbitals with the basis functions."""
        return _duals(overlap_kmn, *(each.coefficients_mi for each in self._sets))

    def shares(self, vectors_k: Array, orbitals_skmn: Array) -> Array:
        """[s, k, i, n]: the weight |⟨i|ψ_n⟩|² of each atomic orbital in each band."""
        duals_kim = self.duals(BlochSum(self._hamiltonian.pairs, vectors_k).to_k(self._hamiltonian.overlap_x))
        squares = np.abs(acted(duals_kim, orbitals_skmn)) ** 2
        components = orbitals_skmn.shape[2] // duals_kim.shape[2]
        return sum((squares[:, :, spin::components] for spin in range(1, components)), squares[:, :, ::components])

    def by_shell(self, values_i: Array, symmetry: Symmetry) -> Array:
        """[atom, l, ...]: the values summed over each shell, from a sum over irreducible k points."""
        (first, second), values_al = self._sets, np.zeros((*self.shape, *values_i.shape[1:]))
        np.add.at(values_al, (np.r_[first.atom_i, second.atom_i], np.r_[first.l_i, second.l_i]), values_i)
        # The other points of a star give the same to the images of each atom.
        return sum((values_al[images] for images in symmetry.images_ga), np.zeros(())) / len(symmetry)


def projected_populations(ground: Solution) -> Array | None:
    """[spin, atom, l]: the populations in electrons, which add up to the count of each spin."""

    def counted() -> Array | None:
        try:
            return by_given_atom(ground, _counts(ground)).transpose(2, 0, 1)
        except ConvergenceError:  # the orbitals of a restricted open shell cannot always be recovered
            return None

    return ground.remembered("populations", counted)


def _counts(ground: Solution) -> Array:
    system, projection, occupations_skn = ground.system, Projection(ground), ground.occupations
    on_mesh = system.kpoints.weights > 0
    vectors_k = system.kpoints.vectors[on_mesh]
    electrons_skn = occupations_skn * system.kpoints.weights[on_mesh, None]
    filled = np.abs(occupations_skn).max(axis=(0, 1)) > _EMPTY

    def of_batch(points: slice) -> Array:
        shares_skin = projection.shares(vectors_k[points], ground.bands.orbitals(vectors_k[points])[1][..., filled])
        return np.einsum("skin,skn->si", shares_skin, electrons_skn[:, points][..., filled])

    work = k_batches(len(vectors_k), system.orbital_count, int(on_mesh[: system.kpoints.real_count].sum()))
    counts_si = sum_over(of_batch, work, "populations", system.orbital_count)
    # What both sets miss is shared out like what the second has caught, or like the first if that is nothing.
    shares_si = np.abs(counts_si) * np.where(projection.is_second_i, 1, 1e-6)
    missed_s = electrons_skn.sum(axis=(1, 2)) - counts_si.sum(axis=1)
    counts_si += shares_si * (missed_s / np.maximum(shares_si.sum(axis=1), 1e-300))[:, None]
    return projection.by_shell(counts_si.T, system.symmetry)
