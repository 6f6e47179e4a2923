"""A checked problem: all that the user asked for, with every default resolved."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.system.completion import completed, void_radii_of
from pbcscf.system.functional.functional import Functional
from pbcscf.system.kpoints.irreducible import KPoints, Mesh, irreducible_points, mesh_subgroup
from pbcscf.system.settings import COMPLETIONS, Settings
from pbcscf.system.species import SHELL_NAMES, Species
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import Symmetry, find_symmetry
from pbcscf.system.symmetry.sublattice import integer_basis

LEAST_OVERLAP_FOR_FITS = 2e-6
"""Below this overlap eigenvalue the error of the fit for exact exchange can make an empty orbital collapse."""
_LEAST_OVERLAP_WHEN_COMPLETED = 1e-5
"""A completed basis is always nearly dependent in a solid, and smaller eigenvalues would cost much and add little."""
_LEAST_OVERLAP_FOR_COMPLETED_PAIRS = 2e-4
"""With 1e-5 the fit by pairs lets an empty orbital of AlP collapse."""


class Spin(Enum):
    RESTRICTED = "restricted"
    """One set of orbitals and one matrix, for both spins together."""
    UNRESTRICTED = "unrestricted"
    RESTRICTED_OPEN = "restricted open-shell"
    """One set of orbitals, and a density and a Fock matrix for each spin."""
    SPINOR = "spinors"
    """Orbitals of two components, in Kramers pairs. The terms see one matrix, the trace over the spin."""


@dataclass(frozen=True, eq=False)
class System:
    """The request, and the discretisation that the program has chosen for it so far.

    Symmetry and k points are found on first use, so that a job too large is refused before they are.
    """

    request: Settings
    """The options as the user gave them. They say what the program may choose, and no choice changes them."""
    settings: Settings
    """The options in force: the request, with the program's choices where it left them open."""
    atoms: Atoms
    given_structure: Structure
    species: Mapping[str, Species]
    functional: Functional
    electrons_s: tuple[float, ...]
    """The electrons of one cell: one total if restricted, else those of each spin. Only smearing allows fractions."""
    mesh: Mesh
    has_metal_mesh: bool = False
    """Whether a mesh that was left open has been made that of a metal."""
    mesh_for_elasticity: Mesh | None = None
    """What that metal's elastic constants need, if it is a crystal."""
    least_grid: tuple[int, ...] = (1, 1, 1)
    """The FFT grid of an earlier geometry."""
    grid_origin: Array | None = None
    """A point in space that the FFT grid passes through. Without one, the grid moves with the first atom."""
    cutoff_share: float = 1.0
    """The share of the cutoff that `precision` asks for. Less will do for a difference in one potential."""
    void_radii: Mapping[str, float] | None = None
    """In bohr around each element, once the basis is completed. A later geometry keeps them, and so its basis."""
    is_refined: bool = False
    """Whether a response has changed the completion or the mesh."""
    seed: int = 0
    """Of the random potential that parts the degenerate levels of a guess."""
    whole_atoms: Atoms | None = None
    """The cell as given, if this is its primitive one."""
    parent: "System | None" = None
    """The system that this one was derived from, if it must have the same k points but has another group."""

    @cached_property
    def _symmetrised(self) -> tuple[Structure, Symmetry]:
        if self.settings.no_symmetry:
            return self.given_structure, Symmetry.trivial(self.given_structure)
        return find_symmetry(self.given_structure, self.settings.symmetry_tolerance / ANGSTROM_PER_BOHR)

    @property
    def structure(self) -> Structure:
        return self._symmetrised[0]

    @property
    def full_symmetry(self) -> Symmetry:
        """The operations that keep each spin's density."""
        return self._symmetrised[1].keeping_the_spins

    @property
    def full_charge_symmetry(self) -> Symmetry:
        """The operations that keep the total density. In an antiferromagnet, half of them exchange the spins."""
        is_compensated = self.is_polarised and self.electrons_s[0] == self.electrons_s[1]
        return self._symmetrised[1] if is_compensated else self.full_symmetry

    @cached_property
    def mesh_turns(self) -> Array | None:
        """The rotations for whose images a shifted mesh stands, if there are other images than itself."""
        if not any(self.mesh.shift):
            return None
        if self.parent is not None:
            return self.parent.on_mesh(self.mesh).mesh_turns
        symmetry = self.full_charge_symmetry
        if self.has_lattice_exchange:  # its range is the supercell of the mesh
            symmetry = mesh_subgroup(replace(self.mesh, shift=(0, 0, 0)), self.structure, symmetry)
        return symmetry.point_group if len(mesh_subgroup(self.mesh, self.structure, symmetry)) < len(symmetry) else None

    @cached_property
    def charge_symmetry(self) -> Symmetry:
        """The operations in use: those that keep the k points."""
        full = self.full_charge_symmetry
        if self.mesh_turns is None:
            return mesh_subgroup(self.mesh, self.structure, full)
        return full.subgroup(np.abs(full.rotations[:, None] - self.mesh_turns).max(axis=(2, 3)).min(axis=1) < 1e-6)

    @property
    def symmetry(self) -> Symmetry:
        """The operations in use that keep each spin's matrices, and so relate pairs of atoms and k points."""
        return self.charge_symmetry.keeping_the_spins

    @property
    def point_group(self) -> Array:
        """The rotations that keep whatever is summed over the spins, as every tensor is."""
        return self.charge_symmetry.point_group

    @cached_property
    def kpoints(self) -> KPoints:
        return irreducible_points(self.mesh, self.structure, self.symmetry, self.mesh_turns)

    @property
    def kpoint_count(self) -> int:
        return self.mesh.count * self.given_structure.copies

    @property
    def left_open(self) -> frozenset[str]:
        return self.request.left_open

    @property
    def refines_sums(self) -> bool:
        """Whether a response takes its sums over k from finer meshes than this one."""
        return self.is_solid and (self.settings.refine_sums or "mesh" in self.left_open)

    def mesh_options(self) -> dict[str, Any]:
        """The options that name this mesh, and so repeat the run. Not for a shifted one."""
        return self.mesh.as_options() | {"refine_sums": self.refines_sums}

    def frozen(self) -> "System":
        """With the choices so far as the request, so that nothing refines them further."""
        return self.changed(request=self.settings)

    @cached_property
    def species_a(self) -> tuple[Species, ...]:
        return tuple(self.species[symbol] for symbol in self.given_structure.symbols)

    @property
    def sizes_a(self) -> Array:
        return np.array([species.size for species in self.species_a])

    @property
    def is_solid(self) -> bool:
        """A crystal, a slab or a chain."""
        return self.given_structure.dimension > 0

    @property
    def has_lattice_exchange(self) -> bool:
        return self.functional.is_hybrid and self.is_solid

    @property
    def hubbard(self) -> dict[str, tuple[int, float]]:
        """The angular momentum and the U, in Ha, of each element that has one."""
        shells = (self.settings.hubbard or {}).items()
        return {s: (SHELL_NAMES.index(name), u / EV_PER_HARTREE) for s, (name, u) in shells if s in self.species}

    @property
    def has_nonlocal_kernel(self) -> bool:
        """Whether an anti-Hermitian density has a Fock matrix."""
        return self.functional.is_hybrid or bool(self.hubbard)

    @property
    def parities(self) -> tuple[int, ...]:
        """The parities of the densities that have a Fock matrix: Hermitian (+1), and perhaps anti-Hermitian (−1)."""
        return (1, -1) if self.has_nonlocal_kernel else (1,)

    @property
    def has_a_large_basis(self) -> bool:
        """Whether it is meant to be nearly dependent in a dense solid."""
        return bool(self.completion) or any(species.is_nearly_complete for species in self.species.values())

    @property
    def exchange_fit(self) -> str:
        return self.settings.exchange_fit or ("cells" if self.has_a_large_basis else "pairs")

    @property
    def void_radii_by_element(self) -> Mapping[str, float]:
        return self.void_radii or void_radii_of(self.given_structure)

    @property
    def overlap_threshold(self) -> float:
        if self.completion and self.has_lattice_exchange and self.exchange_fit != "cells":
            return self.settings.overlap_threshold or _LEAST_OVERLAP_FOR_COMPLETED_PAIRS
        usual = LEAST_OVERLAP_FOR_FITS if self.has_lattice_exchange else 1e-7
        return self.settings.overlap_threshold or (_LEAST_OVERLAP_WHEN_COMPLETED if self.completion else usual)

    @property
    def completion(self) -> int:
        """The basis completion as an index into COMPLETIONS; 0 for the plain basis."""
        return self.settings.completion_level

    @property
    def has_smooth_density(self) -> bool:
        """Whether no atom has a core or a cusp, so that plane waves alone could hold the density."""
        return all(species.real.is_smooth for species in self.species.values())

    @property
    def charges_a(self) -> Array:
        return np.array([species.charge for species in self.species_a], dtype=float)

    @property
    def basis_size(self) -> int:
        return int(self.sizes_a.sum())

    @property
    def channels(self) -> int:
        """The length of the axis s of every matrix."""
        return len(self.electrons_s)

    @property
    def spin(self) -> Spin:
        if self.channels == 1:
            return Spin.SPINOR if self.settings.spin_orbit else Spin.RESTRICTED
        return Spin.RESTRICTED_OPEN if self.settings.rohf else Spin.UNRESTRICTED

    @property
    def is_polarised(self) -> bool:
        return self.channels == 2

    @property
    def spinor_size(self) -> int:
        """The components of an orbital."""
        return 2 if self.spin is Spin.SPINOR else 1

    @property
    def orbital_count(self) -> int:
        """At one k point and in one channel, which is the size of the matrices there."""
        return self.spinor_size * self.basis_size

    @property
    def spins_per_channel(self) -> int:
        return 2 // self.channels

    @property
    def occupation(self) -> int:
        """The electrons in one filled orbital."""
        return self.spins_per_channel // self.spinor_size

    @property
    def can_fill_whole_bands(self) -> bool:
        """Time reversal ties the bands of spinors in pairs too."""
        return self.electrons_s[0] % self.spins_per_channel == 0

    @property
    def bands_s(self) -> tuple[int, ...]:
        """The filled bands of each spin."""
        return tuple(math.ceil(electrons / self.occupation) for electrons in self.electrons_s)

    @property
    def has_free_moment(self) -> bool:
        """Whether smearing may move electrons from one spin to the other."""
        return self.is_polarised and self.settings.spin is None

    @property
    def spin_direction(self) -> int:
        """The first spin is that of the majority: −1 if the initial moments make that spin down."""
        return -1 if self.given_structure.moments.sum() < -1e-9 else 1

    def without_symmetry(self) -> "System":
        settings = self.settings.changed(no_symmetry=True)
        return replace(self, given_structure=self.structure, settings=settings, parent=self)

    def displaced(self, atom: int, move: Array) -> "System":
        """With one atom moved, in bohr. It has only the operations that keep that atom, even if more would hold."""
        structure, symmetry, atoms = self.structure, self.full_symmetry, self.symmetric_atoms()
        atoms.positions[atom] += move * ANGSTROM_PER_BOHR
        moved = replace(structure, positions=structure.positions + np.outer(np.arange(len(atoms)) == atom, move))
        kept = (symmetry.images_ga[:, atom] == atom) & (np.abs(symmetry.rotations @ move - move).max(axis=1) < 1e-8)
        other = replace(self, atoms=atoms, given_structure=moved, parent=self)
        other.__dict__["_symmetrised"] = moved, symmetry.subgroup(kept)
        return other

    def symmetric_atoms(self) -> Atoms:
        """The atoms with the adjustments that make their symmetry exact."""
        atoms, given, exact = self.atoms.copy(), self.given_structure, self.structure
        periodic = slice(given.dimension)
        stretch = np.linalg.pinv(given.lattice[periodic]) @ (exact.lattice - given.lattice)[periodic]
        wraps = atoms.positions - given.positions * ANGSTROM_PER_BOHR
        atoms.positions = exact.positions * ANGSTROM_PER_BOHR + wraps + wraps @ stretch
        atoms.cell = atoms.cell.array + atoms.pbc[:, None] * atoms.cell.array @ stretch
        return atoms

    def on_mesh(self, mesh: Mesh) -> "System":
        return self.changed(mesh=mesh)

    def with_options(self, **options: Any) -> "System":
        return self.changed(settings=self.settings.changed(**options))

    def with_defaults(self, **options: Any) -> "System":
        """With these values for the options that the user left open."""
        return self.changed(settings=self.settings.chosen(**options))

    def at_completion(self, completion: int) -> "System":
        void_radii = self.void_radii_by_element
        other = self.changed(species=completed(self.species, completion, void_radii), void_radii=void_radii)
        return other.with_options(basis_completion=COMPLETIONS[completion])

    def changed(self, **changes: Any) -> "System":
        """The same atoms, without a new search for their symmetry."""
        other = replace(self, **changes)
        other.__dict__.update({name: found for name, found in self.__dict__.items() if name == "_symmetrised"})
        return other

    @cached_property
    def primitive_sites_a(self) -> Array:
        """The first atom that a pure translation relates to each."""
        symmetry = self.full_symmetry
        return symmetry.images_ga[(symmetry.lattice_rotations == np.eye(3)).all(axis=(1, 2))].min(axis=0)

    @property
    def can_be_reduced(self) -> bool:
        copies = len(self.full_symmetry.pure_translations)
        return copies > 1 and not any(electrons % copies for electrons in self.electrons_s)

    def reduced(self) -> "System":
        """The system to work on. With reduce_cell that is the primitive cell, with the k points that fold onto ours."""
        if not (self.settings.reduce_cell and self.can_be_reduced):
            return self
        whole, translations = self.structure, self.full_symmetry.pure_translations
        dimension, copies, kept = whole.dimension, len(translations), np.unique(self.primitive_sites_a)
        periodic = whole.lattice[:dimension]
        steps = np.rint(copies * np.vstack([periodic, translations]) @ np.linalg.pinv(periodic)).astype(int)
        atoms = Atoms(self.atoms.numbers[kept], whole.positions[kept] * ANGSTROM_PER_BOHR, magmoms=whole.moments[kept])
        atoms.pbc = self.atoms.pbc
        atoms.cell[atoms.pbc] = integer_basis(steps) / copies @ periodic * ANGSTROM_PER_BOHR
        structure = Structure.from_atoms(atoms, np.flatnonzero(np.isin(kept, self.settings.ghosts or ())).tolist())
        given_cell = np.rint(whole.given_cell @ whole.lattice @ np.linalg.inv(structure.lattice)).astype(int)
        return replace(
            self,
            atoms=atoms,
            given_structure=replace(structure, given_cell=given_cell),
            electrons_s=tuple(electrons // copies for electrons in self.electrons_s),
            least_grid=(1, 1, 1),
            whole_atoms=self.atoms,
            parent=self,
        )
