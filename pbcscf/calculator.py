"""The ASE calculator. It speaks eV and Å."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from ase import Atoms
from ase.calculators import calculator as ase
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure

from pbcscf import errors
from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.api import calculating
from pbcscf.convergence.choices import kept_as_it_is
from pbcscf.convergence.refinement import refined_as
from pbcscf.convergence.targets import Errors
from pbcscf.formats.build_system import build_system
from pbcscf.ground.checkpoint import for_its_checkpoint
from pbcscf.ground.default_mesh import warn_of_a_metals_stress
from pbcscf.ground.moments import open_dipole
from pbcscf.ground.path.continuation import is_the_same_material
from pbcscf.ground.scf import solve_scf
from pbcscf.ground.solution import Solution
from pbcscf.properties import band_structure as bands
from pbcscf.properties import polarization
from pbcscf.properties.anisotropy import CARTESIAN_AXES, anisotropy
from pbcscf.properties.dipole_branch import DipoleBranch, followed_dipole
from pbcscf.properties.forces import forces_and_stress
from pbcscf.results.ground_state import GroundState, as_ground_state, solution_of
from pbcscf.results.response import Response, with_clamped_nuclei
from pbcscf.runtime.log import logged_warnings_as_warnings, logging_to
from pbcscf.runtime.warnings import carry
from pbcscf.system.kpoints.irreducible import Mesh, whole_mesh
from pbcscf.system.settings import ResponseSettings, Settings, checked_number
from pbcscf.system.system import Spin, System
from pbcscf.workflows.born_charges import by_differences, respond_with_nuclei
from pbcscf.workflows.field_response import Sums
from pbcscf.workflows.ground_state import solve_ground_state

OF_THE_ATOMS = ("pbc", "primitive", "normalise_hydrogens")
"""The options that would change them."""
_SYMMETRY_TOLERANCE = 1e-5
"""In Å. So tight that the small steps of an optimizer or of finite differences break the symmetry as they should."""


class InputError(ase.InputError, errors.InputError):
    pass


class SCFError(ase.SCFError, errors.ConvergenceError):
    pass


def _storable(value: Any) -> Any:
    """ASE writes the parameters as JSON, in trajectories and databases."""
    if isinstance(value, Mapping):
        return {key: _storable(entry) for key, entry in value.items()}
    if isinstance(value, range):
        return list(value)
    return os.fspath(value) if isinstance(value, os.PathLike) else value


class PBCSCF(ase.Calculator):
    """Takes the options of run_scf as keywords, and `txt`: a file for the log, or "-" for standard output.

    Each geometry starts from the density of the last one, and keeps its k mesh and the branch of its dipole. The mesh
    and the basis that a response chooses are kept too, until `reset`. `no_basis_error` skips the estimate of the basis
    error. The log and the checkpoints lie in `directory`.
    """

    implemented_properties: ClassVar[list[str]] = [  # type: ignore[misc]
        *("energy", "free_energy", "forces", "stress", "dipole", "magmom", "magmoms", "charges"),
        *("dielectric_tensor", "born_effective_charges", "polarization"),
    ]
    discard_results_on_any_change = True
    accepts_bandpath_keyword = True
    ignored_changes: ClassVar[set[str]] = {"initial_charges"}  # type: ignore[misc]

    def __init__(self, *, atoms: Atoms | None = None, txt: str | Path | None = None, **options: Any) -> None:
        self._txt: Any = None
        self._skips_basis_error = False
        self._restart = options.pop("restart", None)
        self.reset()
        super().__init__(atoms=atoms, txt=txt, **options)

    def reset(self) -> None:
        """Forgets all that earlier geometries have left. The options stay."""
        super().reset()
        self._bandpath: BandPath | None = None
        self._ground: GroundState | None = None
        self._source: Atoms | None = None
        """The user's own atoms, of which `atoms` is a copy."""
        self._branch: DipoleBranch | None = None
        self._choices: dict[str, System] = {}
        self._sums: dict[str, Sums | None] = {}
        """What the first response up to each tensor was refined to."""
        self._refined: Solution | None = None
        """The last such state of the present geometry."""
        self.mesh_error: dict[str, float] = {}
        self.basis_error: dict[str, float] = {}
        self.exchange_error: dict[str, float] = {}
        """The estimated relative errors of the tensors of the present geometry, by name."""

    def todict(self, skip_default: bool = True) -> dict[str, Any]:
        return _storable(super().todict(skip_default))

    def _make_directory(self) -> None:
        try:
            os.makedirs(self.directory, exist_ok=True)  # ASE's own way fails if another rank comes first
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.directory}: {error.strerror}. Give another.") from None

    def _in_directory(self, name: Any) -> Any:
        if not isinstance(name, str | os.PathLike) or name == "-" or self.directory == ".":
            return name
        self._make_directory()
        return Path(self.directory, name)

    @contextmanager
    def _as_ase(self, calculates: bool = True) -> Iterator[None]:
        scope = calculating() if calculates else nullcontext()
        try:
            with logging_to(self._in_directory(self._txt)), logged_warnings_as_warnings(), scope:
                yield
        except errors.InputError as error:
            raise InputError(str(error)) from None
        except errors.ConvergenceError as error:
            raise SCFError(str(error), error.state) from None

    def _settings(self, options: dict[str, Any]) -> Settings:
        settings = Settings.from_keywords({"symmetry_tolerance": _SYMMETRY_TOLERANCE, **options})
        if any(settings[name] for name in OF_THE_ATOMS):
            raise errors.InputError(
                "A calculator works on the atoms as they are. Make that change to them first, such as to atoms.pbc."
            )
        return settings

    def set(self, **options: Any) -> dict[str, Any]:
        if "parameters" in options:
            options = {**ase.Parameters.read(options.pop("parameters")), **options}
        if not isinstance(txt := options.pop("txt", self._txt), str | os.PathLike | None):
            raise InputError(f'txt is {txt!r}; give the name of a file, "-" for the screen, or None.')
        self._txt, self.directory = txt, options.pop("directory", self.directory)
        self._skips_basis_error = bool(options.pop("no_basis_error", self._skips_basis_error))
        bandpath = options.pop("bandpath", self._bandpath)
        with self._as_ase(calculates=False):
            self._settings({**self.parameters, **options})
        changed = super().set(**deepcopy(options))  # or a list that is changed in place would seem the same
        self._bandpath = bandpath
        return changed

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] | None = ("energy",),
        system_changes: Any = ase.all_changes,
    ) -> None:
        properties = ["energy"] if properties is None else list(properties)
        if unknown := [name for name in properties if name not in self.implemented_properties]:
            raise ase.PropertyNotImplementedError(f"{unknown[0]} is not among the implemented_properties.")
        if atoms is not None:  # ASE's get_properties always reports that everything has changed
            system_changes, self._source = self.check_state(atoms), atoms
        self._make_directory()
        super().calculate(atoms, properties, system_changes)
        with self._as_ase():
            if system_changes or "energy" not in self.results:
                self.results = {}
                self._solve()
            for name in properties:
                if name not in self.results:
                    self.results |= self._further_results(name)

    def get_stress(self, atoms: Atoms | None = None) -> Array:
        stress = super().get_stress(atoms)  # it may have come with the forces, which need no warning
        with self._as_ase(calculates=False):
            warn_of_a_metals_stress(self._solution.given)
        return stress

    def _with_files(self, settings: Settings) -> Settings:
        """An earlier run's checkpoint that is not in the directory may be named from the current folder."""
        settings = settings.changed(restart=self._restart) if self._restart else settings
        given, restart = settings.restart, self._in_directory(settings.restart)
        if given and not settings.resumes_itself and not Path(restart).exists() and Path(given).exists():
            restart = given
        return settings.changed(checkpoint=self._in_directory(settings.checkpoint), restart=restart)

    def _solve(self) -> None:
        if self.atoms is None:
            raise errors.InputError("The calculator has no atoms yet. Ask for atoms.get_potential_energy() first.")
        settings = for_its_checkpoint(asked := self._with_files(self._settings(dict(self.parameters))))
        if settings.basis != asked.basis:  # later geometries have no restart, and must keep the basis too
            self.parameters.update(basis=settings.basis, basis_completion=settings.basis_completion)
        last = solution_of(self._ground) if self._ground else None
        self._keep(solve_ground_state(build_system(self.atoms, settings), last))

    def _keep(self, solution: Solution) -> None:
        self._ground = ground = as_ground_state(solution)
        self._restart = self._refined = None
        self.mesh_error, self.basis_error, self.exchange_error = {}, {}, {}
        self._choices = {n: s for n, s in self._choices.items() if is_the_same_material(solution.given, s)}
        self.results = {
            "energy": ground.energy * EV_PER_HARTREE,
            "free_energy": ground.free_energy * EV_PER_HARTREE,
            "magmom": ground.magnetic_moment,
            "magmoms": ground.magnetic_moments,
        }

    def _further_results(self, name: str) -> dict[str, Any]:
        ground, atoms = self._solution, self.ground.atoms
        carry(self.ground.warnings)
        in_crystal_only = name in ("dielectric_tensor", "polarization") and not atoms.pbc.all()
        if in_crystal_only or (name == "stress" and not (atoms.pbc.any() and atoms.cell.rank == 3)):
            cure = " Give a slab one with atoms.center(vacuum=10, axis=2)." if name == "stress" else ""
            raise ase.PropertyNotImplementedError(
                f"{name} has no meaning without a periodic cell that has a volume.{cure}"
            )
        if name in ("forces", "stress"):
            return forces_and_stress(ground)
        if name == "dipole" and ground.gap == 0 and not atoms.pbc.all():
            return {name: open_dipole(ground) * ANGSTROM_PER_BOHR}
        if name in ("dipole", "polarization"):
            self._branch = followed_dipole(ground, self._branch)
            dipole = self._branch.dipole * ANGSTROM_PER_BOHR
            return {"dipole": dipole} | ({"polarization": dipole / atoms.get_volume()} if atoms.pbc.all() else {})
        if name == "dielectric_tensor":
            return {name: self._response("alpha").epsilon}
        if name == "charges":
            projected = self.ground.projected_charges if ground.given.has_a_large_basis else None
            return {name: self.ground.mulliken_charges if projected is None else projected}
        return {name: self._born_charges()}

    def _as_chosen(self, upto: str) -> Solution:
        choice, last = self._choices.get(upto), self._refined
        if choice is None:
            return self._solution
        if last is None or (last.given.completion, last.given.mesh) != (choice.completion, choice.mesh):
            self._refined = last = refined_as(self._solution, choice)
        return kept_as_it_is(last)

    def _response(self, upto: str, **options: Any) -> Response:
        options = {"upto": upto, "no_basis_error": self._skips_basis_error, **options}
        upto = ResponseSettings.from_keywords(options).upto
        like = self._sums[upto] if upto in self._choices else None
        found = respond_with_nuclei(self._as_chosen(upto), options, like=like)
        if upto not in self._choices:
            self._choices[upto], self._sums[upto], self._refined = found.ground.given, found.sums, found.ground
        self._note(found.errors)
        return with_clamped_nuclei(found, self.ground)

    def _born_charges(self) -> Array:
        polarization.require_polarization(ground := self._solution)
        if not (ground.is_partly_filled or ground.system.spin is Spin.RESTRICTED_OPEN):
            return np.array(self._response("alpha", born=True).born_charges_e)
        # Such a state has no response, but it has a dipole.
        charges, found = by_differences(kept_as_it_is(ground), not self._skips_basis_error)
        self._note(found)
        return charges

    def _note(self, found: Errors) -> None:
        self.mesh_error |= found.mesh
        self.basis_error |= found.basis
        self.exchange_error |= found.exchange

    @property
    def _solution(self) -> Solution:
        return solution_of(self.ground)

    @property
    def ground(self) -> GroundState:
        """The whole result for the atoms that were last calculated, in atomic units."""
        if self._ground is None or "energy" not in self.results:
            self.get_potential_energy()
        assert self._ground is not None
        # To ASE new masses are no change.
        source, given = self._source, solution_of(self._ground).given
        is_the_same = source is not None and not given.settings.masses and not self.check_state(source)
        if source and is_the_same and (source.get_masses() != given.atoms.get_masses()).any():
            (atoms := given.atoms.copy()).set_masses(source.get_masses())
            self._ground = replace(
                self._ground, _solution=solution_of(self._ground).with_given(given.changed(atoms=atoms))
            )
            self._refined = None
        return self._ground

    def get_response(self, atoms: Atoms | None = None, upto: str = "alpha", **options: Any) -> Response:
        """α, β and γ in atomic units, with the options of run_response."""
        self.get_potential_energy(atoms)
        with self._as_ase():
            carry(self.ground.warnings)
            return self._response(upto, **options)

    def get_polarizability(self, atoms: Atoms | None = None) -> Array:
        """α in e²Å²/eV. `lambda: calc.get_polarizability` is what ASE's StaticRamanCalculator wants."""
        return self.get_response(atoms).alpha * ANGSTROM_PER_BOHR**2 / EV_PER_HARTREE

    def get_work_functions(self, atoms: Atoms | None = None) -> tuple[float, float]:
        """Of the top and the bottom of a slab, in eV. The top faces along the first periodic vector × the second."""
        self.get_potential_energy(atoms)
        with self._as_ase():
            top, bottom = polarization.work_functions(self._solution)
        return top * EV_PER_HARTREE, bottom * EV_PER_HARTREE

    def band_structure(self, path: BandPath | str | None = None, npoints: int = 200) -> BandStructure:
        """Along a path or through special points such as "GXWL", with no new SCF."""
        with self._as_ase():
            found = bands.band_structure(self._solution, self._path(path, npoints))
        return BandStructure(found.path, found.energies[:: self._solution.given.spin_direction], found.reference)

    def get_spin_texture(self, path: BandPath | str | None = None, npoints: int = 200) -> Array:
        """[k, band, axis]: ⟨σ⟩ in each band of `band_structure`, from −1 to 1. It needs spin_orbit."""
        with self._as_ase():
            return bands.spin_texture(self._solution, self._path(path, npoints))

    def _path(self, path: BandPath | str | None, npoints: int) -> BandPath:
        path = self._bandpath if path is None else path
        return path if isinstance(path, BandPath) else bands.band_path(self._solution.given, path, npoints)

    def get_anisotropy_energies(self, directions: Any = CARTESIAN_AXES) -> Array:
        """Of a magnet with spin_orbit: the energy in eV with its moments along each direction, above the lowest."""
        with self._as_ase():
            return anisotropy(self._solution, directions).energies * EV_PER_HARTREE

    def get_projected_dos(self, energies: Sequence[float] | Array, width: float = 0.2) -> Array:
        """[spin, atom, l, energy]: states an eV, at energies in eV on the scale of get_fermi_level, with no new SCF."""
        with self._as_ase():
            width = checked_number("The width", width, float, 1e-3, 10)
            parts = bands.density_of_states(self._solution, np.ravel(energies).astype(float), width)[1]
        return parts[:: self._solution.given.spin_direction]

    def get_fermi_level(self) -> float:
        return self.ground.fermi_level * EV_PER_HARTREE

    def get_number_of_spins(self) -> int:
        return len(self.ground.eigenvalues)

    def get_spin_polarized(self) -> bool:
        return self.get_number_of_spins() == 2

    def get_number_of_bands(self) -> int:
        return len(self.get_eigenvalues())

    def get_number_of_electrons(self) -> float:
        return self.ground.electrons

    def get_number_of_iterations(self) -> int:
        return self.ground.cycles

    def get_eigenvalues(self, kpt: int = 0, spin: int = 0) -> Array:
        return bands.in_electronvolts(self.ground.eigenvalues)[:: self._solution.given.spin_direction][spin, kpt]

    def get_occupation_numbers(self, kpt: int = 0, spin: int = 0) -> Array:
        """The electrons in each orbital, without the weight of the k point."""
        return self.ground.occupations[:: self._solution.given.spin_direction][
            spin, kpt, : self.get_number_of_bands()
        ].copy()

    def get_k_point_weights(self) -> Array:
        return self.ground.kweights

    def get_ibz_k_points(self) -> Array:
        atoms = self.ground.atoms
        return self.ground.kpoints @ atoms.cell.T * atoms.pbc / (2 * np.pi * ANGSTROM_PER_BOHR)

    def _whole_mesh(self) -> tuple[Array, Array]:
        system = self._solution.given
        return whole_mesh(system.mesh, system.structure, system.symmetry, self.ground.kpoints)

    def get_bz_k_points(self) -> Array:
        return self._whole_mesh()[0]

    def get_bz_to_ibz_map(self) -> Array:
        return self._whole_mesh()[1]


def refine_mesh(calculator: PBCSCF) -> Mesh:
    """Solves the present atoms again on a finer mesh, which later geometries keep."""
    last = solution_of(calculator.ground)
    finer = last.given.on_mesh(last.given.mesh.finer(last.given.structure))
    calculator._keep(solve_scf(finer, last.snapshot()))  # noqa: SLF001
    return finer.mesh
