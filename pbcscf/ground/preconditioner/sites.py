"""A model of the Coulomb energy, ½ q·γ q, in a few charges q_f = Tr Q_f D for each atom.

One is the atom's Löwdin charge, which acts on all atoms as in tight binding. An atom with d or f electrons has some
more, for the charge that moves between its shells, and an open f shell has its multipoles too. These act only on their
own atom, through the free atom's integrals. Atoms that symmetry relates count as one site, so a sum over the
irreducible k points stands for the mesh.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from scipy.linalg import block_diag
from scipy.special import erf

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.bands.kspace import KSpace
from pbcscf.bands.spinors import with_rows
from pbcscf.hamiltonian.electrostatics.coulomb import coulomb_in
from pbcscf.hamiltonian.integrals.atomic_modes import multipole_modes, spherical_modes
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.harmonics import harmonic_rotations
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import agreed
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.species import Species
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.system import System

_HARDNESS = 0.6
"""In Ha·bohr: an atom's on-site γ times its covalent radius, so that a small atom is hard."""
_SPHERE = 1.2
"""In covalent radii: about the atom's share of a solid. Within it the shells' charges differ from the Löwdin one."""
_SHELL_MODES = 3
"""One each for the semicore, the compact and the outer shell."""
_COULOMB_SHARES = {0: 0.9, 2: 0.7, 4: 0.01, 6: 0.01}
"""By rank: what exchange leaves of the Coulomb energy. A positive kernel keeps the screened step unique."""
_EXCHANGE_OVER_LDA = 1.55
"""With this much more than the spherical atom's exchange a polarised f shell turns freely, as it must."""
_CUTOFF, _MARGIN = 2.0, 8.0
"""The largest |G| for γ in 1/bohr, low as its charges are smooth; and the room around a slab or a chain in bohr."""


class Site(NamedTuple):
    species: Species
    atoms: Array
    rows_am: Array
    """The basis functions of its atoms."""
    modes_famn: Array
    """The operators of its shells' charges, between the overlaps with each atom's functions."""
    exchange_f: Array
    """The energy of each within one spin, beyond what γ holds, is −½ this times its square."""


def _radius(species: Species) -> float:
    return float(np.clip(covalent_radii[species.atomic_number] / ANGSTROM_PER_BOHR, 1.5, 4))


def _acted(real_mn: Array, values_ni: Array) -> Array:
    """Their product. NumPy would first make the real matrix complex."""
    return (real_mn @ np.ascontiguousarray(values_ni).view(float)).view(values_ni.dtype)


def _symmetric_multipoles(symmetry: Symmetry, atoms: Array, rank: int) -> Array:
    """[f, atom, M]: the multipoles that the first atom's site symmetry keeps, and their images on the other atoms."""
    turns_gmn, images_g = harmonic_rotations(rank, symmetry.rotations), symmetry.images_ga[:, atoms[0]]
    values, vectors = np.linalg.eigh(turns_gmn[images_g == atoms[0]].mean(axis=0))
    return np.moveaxis(turns_gmn[(images_g == atoms[:, None]).argmax(axis=1)] @ vectors[:, values > 0.5], 2, 0)


def _site(system: System, atoms: Array) -> Site:
    species = system.species_a[atoms[0]]
    modes, exchange = [np.zeros((0, len(atoms), species.size, species.size))], []
    if any(free_atom(species).electrons_of(l) for l in (2, 3)):
        spherical_fmn = spherical_modes(species, _SPHERE * _radius(species), _SHELL_MODES)
        modes.append(np.sqrt(_COULOMB_SHARES[0]) * np.repeat(spherical_fmn[:, None], len(atoms), axis=1))
        exchange += [0.0] * _SHELL_MODES
    for rank in (2, 4, 6) if free_atom(species).has_open_shell(3) else ():
        (multipoles, exchange_share), kept = multipole_modes(species, 3, rank), _COULOMB_SHARES[rank]
        modes.append(np.sqrt(kept) * np.tensordot(_symmetric_multipoles(system.symmetry, atoms, rank), multipoles, 1))
        exchange += [max(_EXCHANGE_OVER_LDA * exchange_share - (1 - kept), 0) / kept] * len(modes[-1])
    rows_am = (np.cumsum(system.sizes_a) - system.sizes_a)[atoms, None] + np.arange(species.size)
    return Site(species, atoms, rows_am, np.concatenate(modes), np.array(exchange) / len(atoms))


@agreed
def _all_sites(system: System) -> list[tuple[Array, ...]]:
    """Each Site without its species. Eigenvectors have no fixed sign, and all ranks must mean the same charges."""
    firsts_a = system.symmetry.images_ga.min(axis=0)
    return [_site(system, np.flatnonzero(firsts_a == first))[1:] for first in np.unique(firsts_a)]


class Sites:
    """The Löwdin charges of all sites come first, and then those of their shells."""

    def __init__(self, system: System, space: KSpace) -> None:
        self._system, self._space = system, space
        self.each = [Site(system.species_a[arrays[0][0]], *arrays) for arrays in _all_sites(system)]
        self.exchange_f = np.concatenate([np.zeros(len(self.each)), *(site.exchange_f for site in self.each)])
        self._edges = np.cumsum([len(self.each), *(len(site.modes_famn) for site in self.each)])
        self.count = len(self.exchange_f)

    @cached_property
    @agreed
    def gamma(self) -> Array:
        """[f, f]: the Coulomb kernel γ in Ha. The Löwdin charges are Gaussians, each spread over its site's atoms."""
        hardness = np.array([_HARDNESS / _radius(site.species) for site in self.each])
        between = self._in_a_solid(hardness) if self._system.is_solid else self._in_a_molecule(hardness)
        return block_diag(between, *(np.eye(len(site.modes_famn)) / len(site.atoms) for site in self.each))

    def _in_a_solid(self, hardness: Array) -> Array:
        structure = self._system.structure
        waves = PlaneWaves(structure, _MARGIN, _CUTOFF, Symmetry.trivial(structure))
        places_ag = [waves.structure_factor(structure.positions[site.atoms]) / len(site.atoms) for site in self.each]
        charges_ag = np.exp(-waves.squares / (2 * np.pi * hardness[:, None] ** 2)) / waves.volume * places_ag
        potentials = np.array([*map(coulomb_in(waves, structure.dimension).potential, charges_ag)])
        return waves.volume * (charges_ag * waves.weights).view(float) @ potentials.view(float).T

    def _in_a_molecule(self, hardness: Array) -> Array:
        positions = self._system.structure.positions
        distances = np.maximum(np.linalg.norm(positions[:, None] - positions, axis=2), 1e-9)
        return erf(distances * np.sqrt(np.pi / 2 / np.add.outer(hardness**-2, hardness**-2))) / distances

    def factors(self, batch: int, orbitals_kmi: Array) -> Iterator[tuple[Array, Array]]:
        """For each charge, L and R such that L† R is its operator between the orbitals."""
        columns_kmi = with_rows(orbitals_kmi, self._system.basis_size)
        loewdin_kmi = self._space.loewdin_functions(batch) @ columns_kmi
        shape = (*loewdin_kmi.shape[:-2], -1, orbitals_kmi.shape[-1])
        for site in self.each:
            yield (rows_kmi := loewdin_kmi[..., site.rows_am.ravel(), :].reshape(shape)), rows_kmi
        if self.count > len(self.each):
            overlaps_kmi = self._space.overlaps_with_functions(batch) @ columns_kmi
            for site in self.each:
                own_kami = overlaps_kmi.take(site.rows_am, axis=-2)
                yield from (
                    (own_kami.reshape(shape), _acted(mode, own_kami).reshape(shape)) for mode in site.modes_famn
                )

    def _over_the_mesh(self, at_points: Callable[[int], list[Array]]) -> Array:
        """[s, f], from [s, k] for each charge."""
        space, weights_k = self._space, self._system.occupation * self._system.kpoints.weights
        return space.summed(lambda batch: (at_points(batch) @ weights_k[space.batches[batch]]).T, "screening")

    def charges(self, orbitals_skmi: Array, occupations_ski: Array) -> Array:
        """[s, f]: the charges q_f = Tr Q_f D of orbitals with these occupations."""

        def at_points(batch: int) -> list[Array]:
            own_ski = occupations_ski[:, self._space.batches[batch]]
            factors = self.factors(batch, self._space.part(orbitals_skmi, batch))
            return [((left.conj() * right).real.sum(axis=2) * own_ski).sum(axis=2) for left, right in factors]

        return self._over_the_mesh(at_points)

    def charges_of(self, density_skmn: Array) -> Array:
        """[s, f]: the charges q_f = Tr Q_f D of a density in orthonormal blocks."""

        def at_points(batch: int) -> list[Array]:
            own_skmn, factors = (
                self._space.part(density_skmn, batch),
                self.factors(batch, np.eye(density_skmn.shape[2])),
            )
            return [(left.conj() * (right @ own_skmn)).real.sum(axis=(2, 3)) for left, right in factors]

        return self._over_the_mesh(at_points)

    def potential(self, values_sf: Array) -> Array:
        """[s, k, m, n]: Σ v_f Q_f. One spin stands for both where they are equal."""
        space, values_sf = self._space, values_sf[:1] if (values_sf == values_sf[0]).all() else values_sf

        def blocks(batch: int, values_f: Array) -> Array:
            loewdin_kmi, shifts_m = space.loewdin_functions(batch), np.zeros(self._system.basis_size)
            for site, value in zip(self.each, values_f, strict=False):
                shifts_m[site.rows_am] = value
            shifted_kmi, adjoint_kim = shifts_m[:, None] * loewdin_kmi, dagger(loewdin_kmi)
            if self.count == len(self.each):
                return adjoint_kim @ shifted_kmi
            acted_kmi, roots_ki = np.zeros_like(loewdin_kmi), space.overlap_roots(batch)
            for site, own_f in zip(self.each, np.split(values_f, self._edges)[1:], strict=False):
                acted_kmi[:, site.rows_am] = _acted(
                    np.tensordot(own_f, site.modes_famn, 1), loewdin_kmi[:, site.rows_am]
                )
            scales_kij = roots_ki[:, None] * roots_ki[..., None]
            if np.isrealobj(loewdin_kmi):
                return adjoint_kim @ shifted_kmi + adjoint_kim @ acted_kmi * scales_kij
            # Both parts are Hermitian, so one product gives the first plus i times the second.
            half_kij = adjoint_kim @ (shifted_kmi + 1j * acted_kmi)
            half_kij *= 0.5 - 0.5j * scales_kij
            return half_kij + dagger(half_kij)

        return space.joined(
            lambda batch: space.for_orbitals(np.array([blocks(batch, row) for row in values_sf])), "screening"
        )
