"""A preconditioner against charge sloshing, in insulators, metals, slabs and interfaces alike.

If the built Fock matrix differs from the trial by R, Newton's step is (1 − K χ₀)⁻¹ R. Only charge that moves between
atoms sloshes, so the kernel K is taken as the Coulomb energy γ of the atoms' Löwdin charges, as in tight binding. The
response χ₀ is that of the trial's own orbitals, so it knows of small gaps, of the Fermi surface and of vacuum. Then

    (1 − K χ₀)⁻¹ R = R + Σ_A v_A Q_A,    v = γ (1 − χ γ)⁻¹ q

where Q_A projects on the Löwdin functions of A, χ_AB = Tr Q_A χ₀ Q_B, and q_A = Tr Q_A χ₀ R. Atoms that symmetry
relates count as one site, and so a sum over the irreducible k points stands for the mesh.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ase.data import covalent_radii

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.ground.kspace import KSpace
from pbcscf.hamiltonian.electrostatics.coulomb import Coulomb
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import agreed
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.system import System

_HARDNESS = 0.6
"""γ of an atom with itself, times its covalent radius."""
_LEAST_GAP = 0.002
"""In Ha. Closer levels respond as if they were so far apart."""
_ORBITALS_BY_FILLED = 2.5
_LEAST_SITES = 3
"""Between two there is one way for charge to move, which DIIS learns in a cycle."""
_MANY_SITES, _SHORT_STEP = 4, 0.65
"""Among many sites the screening within bonds, which the model lacks, would make a whole step overshoot."""
_WIDEST_CORRECTION = 1.0
"""In Ha. If the v_A differ by more, the response is far from linear, and the step is shortened to match."""
_CUTOFF, _MARGIN = 2.0, 8.0
"""Of the plane waves in which γ is found, and the room around a slab or a chain."""
_PAIRS_IN_CHUNK = 4_000_000


def sites_of(system: System) -> Array:
    """The site of each atom."""
    return np.unique(system.symmetry.images_ga.min(axis=0), return_inverse=True)[1]


def can_slosh(system: System) -> bool:
    is_open_shell = system.settings.rohf and len(system.electrons_s) == 2
    return bool(
        system.settings.solver == "auto"
        and system.is_solid
        and sites_of(system).max() + 1 >= _LEAST_SITES
        and not is_open_shell
    )


@dataclass(frozen=True, eq=False)
class Bands:
    """The lower orbitals of a trial matrix."""

    levels_ski: Array
    orbitals_skmi: Array
    occupations_ski: Array
    fermi_slopes_ski: Array | None = None
    """−df/dε, with smearing."""


class Screening:
    def __init__(self, system: System, space: KSpace) -> None:
        self._system, self._space, self._sites_a = system, space, sites_of(system)
        self._sites_m = np.repeat(self._sites_a, system.sizes_a)
        self._count = int(self._sites_a.max()) + 1
        self._step = _SHORT_STEP if self._count >= _MANY_SITES else 1.0
        self.orbital_count = min(int(_ORBITALS_BY_FILLED * max(system.bands_s)) + 4, system.basis_size)

    @cached_property
    def _gamma(self) -> Array:
        """Between Gaussian charges, each spread over the atoms of its site. A small atom is hard."""
        system, structure = self._system, self._system.structure
        waves = PlaneWaves(structure, _MARGIN, _CUTOFF, Symmetry.trivial(structure))
        radii_a = covalent_radii[[species.atomic_number for species in system.species_a]] / ANGSTROM_PER_BOHR
        hardness_a, charges = _HARDNESS / np.clip(radii_a, 1.5, 4), []
        for site in range(self._count):
            atoms = np.flatnonzero(self._sites_a == site)
            form = np.exp(-waves.squares / (2 * np.pi * hardness_a[atoms[0]] ** 2)) / (len(atoms) * waves.volume)
            charges.append(form * waves.structure_factor(structure.positions[atoms]))
        potentials = Coulomb(waves, structure.dimension).potential(charges_ag := np.array(charges))
        return waves.volume * (charges_ag * waves.weights).view(float) @ potentials.view(float).T

    def _by_site(self, values_mx: Array) -> Array:
        return (self._sites_m == np.arange(self._count)[:, None]) @ values_mx

    def _responses(self, bands: Bands, residual_skmn: Array, batch: int) -> Array:
        """[s, A, ·]: χ_AB and q_A at a fixed Fermi level; then the states there, and the charge that R puts in them."""
        space, points = self._space, self._space.batches[batch]
        weights_k = self._system.occupation * self._system.kpoints.weights[points]
        orbitals_skmi, loewdin_kmm = space.part(bands.orbitals_skmi, batch), space.loewdin_functions(batch)
        filled = np.flatnonzero(np.abs(bands.occupations_ski).max(axis=(0, 1)) > 1e-4).max(initial=0) + 1
        matrix_skio = dagger(orbitals_skmi) @ (space.part(residual_skmn, batch) @ orbitals_skmi[..., :filled])
        found = np.zeros((len(orbitals_skmi), self._count + 1, self._count + 2))
        for spin, k in np.ndindex(matrix_skio.shape[:2]):
            levels, occupations = (
                values[spin, points][k, : orbitals_skmi.shape[-1]]
                for values in (bands.levels_ski, bands.occupations_ski)
            )
            gaps, steps = levels[:, None] - levels[:filled], occupations[:filled] - occupations[:, None]
            slopes = (
                0 * levels if bands.fermi_slopes_ski is None else bands.fermi_slopes_ski[spin, points][k, : len(levels)]
            )
            is_apart = np.abs(gaps) > 1e-6
            strengths_io = np.where(is_apart, steps / np.where(is_apart, gaps, 1), slopes[:filled])
            strengths_io = np.clip(strengths_io, 0, 1 / _LEAST_GAP) * weights_k[k]
            strengths_io[filled:] *= 2  # the others appear in both orders
            first = filled if bands.fermi_slopes_ski is None else 0
            orbitals_mi = loewdin_kmm[k] @ orbitals_skmi[spin, k]
            found[spin, :, :-1] -= self._products(
                orbitals_mi, first, matrix_skio[spin, k, first:], strengths_io[first:]
            )
            if not first:
                states = strengths_io.diagonal()
                found[spin, :-1, -1] += self._by_site(np.abs(orbitals_mi[:, :filled]) ** 2 @ states)
                found[spin, -1, -1] += states @ matrix_skio[spin, k].diagonal().real
        return found

    def _products(self, orbitals_mi: Array, first: int, matrix_io: Array, strengths_io: Array) -> Array:
        """Σ strength Re(conj(x_A) x_B), for the elements x of each Q_A and then of R."""
        total, (rows, filled) = np.zeros((self._count + 1,) * 2), matrix_io.shape
        order = np.argsort(self._sites_m, kind="stable")
        by_site = np.split(orbitals_mi[order], np.cumsum(np.bincount(self._sites_m))[:-1])
        step = max(_PAIRS_IN_CHUNK // (self._count * filled), 16)
        for part in (slice(start, min(start + step, rows)) for start in range(0, rows, step)):
            elements = np.empty((self._count + 1, part.stop - part.start, filled), dtype=orbitals_mi.dtype)
            for own_mi, out in zip(by_site, elements, strict=False):
                np.matmul(dagger(own_mi[:, first:][:, part]), own_mi[:, :filled], out=out)
            elements[-1] = matrix_io[part]
            elements *= np.sqrt(strengths_io[part])
            flat = elements.reshape(len(elements), -1).view(float)
            total += flat @ flat.T
        return total

    @agreed
    def _potentials(self, found_s: Array) -> Array:
        total = found_s[:, :-1, :-1].sum(axis=0)
        # Each Fermi level moves so that its electrons stay as many.
        for states in (
            found_s[:, :, -1].sum(axis=0, keepdims=True) if self._system.has_free_moment else found_s[:, :, -1]
        ):
            total += np.outer(states[:-1], states) / max(states[:-1].sum(), 1e-12)
        return self._gamma @ np.linalg.solve(np.eye(self._count) - total[:, :-1] @ self._gamma, total[:, -1])

    def answer(self, bands: Bands, residual_skmn: Array) -> tuple[Array, float]:
        """Σ v_A Q_A as [1, k, m, n], and the share of Newton's step to take."""
        space, size = self._space, self._system.basis_size
        found_s = space.spread.sum(
            lambda batch: self._responses(bands, residual_skmn, batch), range(len(space.batches)), "screening", size
        )
        potentials_m = self._potentials(found_s)[self._sites_m]

        def blocks(batch: int) -> Array:
            loewdin_kmm = space.loewdin_functions(batch)
            return (dagger(loewdin_kmm) @ (potentials_m[:, None] * loewdin_kmm))[None]

        return space.joined(blocks), self._step / max(float(np.ptp(potentials_m)) / _WIDEST_CORRECTION, 1)
