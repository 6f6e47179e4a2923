"""What the subcommands do. Each keeps its results as soon as it has them."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np
from ase import Atoms

from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.api import calculating, run_excitations
from pbcscf.cli.report import gradient_report, ground_report
from pbcscf.cli.response_report import excitation_report, response_report
from pbcscf.cli.spectrum_report import spectrum_report
from pbcscf.cli.stored_report import draw
from pbcscf.cli.vibration_report import vibration_report
from pbcscf.convergence.choices import check_fits, for_a_response, kept_as_it_is
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.formats.build_system import build_system
from pbcscf.formats.hints import warn_of_likely_mistakes, warn_of_near_symmetry
from pbcscf.formats.structures.writing import warn_of_losses
from pbcscf.ground.checkpoint import resume_relaxation
from pbcscf.ground.default_mesh import warn_of_a_metals_stress
from pbcscf.ground.gap import gaps_are_cheap, reported_gaps, require_support
from pbcscf.properties.anisotropy import anisotropy
from pbcscf.properties.forces import forces_and_stress
from pbcscf.properties.populations import projected_populations
from pbcscf.properties.volumes import checked_box
from pbcscf.results.cube_kinds import CubeKind
from pbcscf.results.ground_state import GroundState, as_ground_state, solution_of
from pbcscf.results.response import Response, as_response, with_clamped_nuclei
from pbcscf.results.result_file import GrowingFile, excitation_entries, spectrum_entries, stored, vibration_entries
from pbcscf.results.spectrum import as_spectrum
from pbcscf.results.stored import StoredResult
from pbcscf.results.vibrations import Vibrations, as_vibrations
from pbcscf.results.viewer_files import check_molden, orbital_index, write_cube, write_molden
from pbcscf.runtime.warnings import warn, without_warnings
from pbcscf.system.settings import OpticalSettings, ResponseSettings, Settings
from pbcscf.system.system import System
from pbcscf.workflows.born_charges import respond_with_nuclei
from pbcscf.workflows.field_response import Tensors
from pbcscf.workflows.ground_errors import ground_errors
from pbcscf.workflows.ground_state import solve_ground_state
from pbcscf.workflows.spectrum import Spectra, require_a_spectrum, spectra
from pbcscf.workflows.vibrations import field_part, require_real_atoms, vibrate

_log = logging.getLogger(__name__)
_GRADIENT_KEYS = {"forces": "forces_ev_per_angstrom", "stress": "stress_ev_per_angstrom3"}
_BAND_WINDOW, _DOS_WIDTH = (-15, 10), 0.2
"""In eV: the energies that are drawn, from the Fermi level, and the Gaussian width that smooths the mesh's DOS."""


@dataclass(frozen=True)
class Job:
    atoms: Atoms
    settings: Settings
    response: Mapping[str, Any]
    """The keywords of run_response; empty if there is to be none."""
    options: Mapping[str, Any]

    @cached_property
    def _file(self) -> GrowingFile | None:
        return GrowingFile(self.options["json"]) if "json" in self.options else None

    def system(self) -> System:
        warn_of_likely_mistakes(system := build_system(self.atoms, self.settings))
        return system

    def keep(self, result: GroundState | Response, *more: Mapping[str, Any]) -> StoredResult:
        """Every report and plot is made from what this gives, so that pbcscf report can make the same."""
        if (state := solution_of(result.ground if isinstance(result, Response) else result)).converged:
            # All ranks share these now, or each would do them alone.
            projected_populations(state)
            ground_errors(state)
            if state.settings.spin_orbit and state.system.is_polarised:
                anisotropy(state)
            if gaps_are_cheap(state.system):
                reported_gaps(state)
        found = stored(result, *more)
        if self._file:
            self._file.update(found)
        return found

    def keep_so_far(self, ground: GroundState, found: Tensors | Spectra) -> None:
        """For the file of a run that may yet be stopped. Its warnings are those of the final result."""
        if self._file is None:
            return
        with without_warnings("all"):
            if isinstance(found, Tensors):
                self.keep(as_response(found, ground))
            else:
                result = as_spectrum(found, ground)
                self.keep(result.response or result.ground, spectrum_entries(result))

    def finish(self) -> None:
        if self._file:
            self._file.finish()

    @contextmanager
    def keeping_the_last_state(
        self, ground: GroundState | None = None, more: Mapping[str, Any] | None = None
    ) -> Iterator[None]:
        """`more` belongs to `ground`, and is dropped if that was refined since."""
        try:
            with calculating(ground):
                yield
        except (ConvergenceError, InputError) as error:
            if error.state is not None:
                last = self.keep(error.state, (more or {}) if getattr(error.state, "ground", None) is ground else {})
                _show(response_report(last) if isinstance(error.state, Response) else ground_report(last))
            raise

    def solve(self, system: System) -> GroundState:
        with self.keeping_the_last_state():
            return as_ground_state(solve_ground_state(system))


def _show(*reports: str) -> None:
    for text in filter(None, reports):
        _log.info("\n%s", text)


def _require_a_volume(atoms: Atoms) -> None:
    if not atoms.pbc.any() or atoms.cell.rank < 3:
        raise InputError("Stress needs a periodic cell with three vectors, as it is an energy per volume.")


def _check_run(job: Job, system: System) -> None:
    if "stress" in job.options:
        _require_a_volume(system.atoms)
    if "molden" in job.options:
        check_molden(system)
    for kind in (CubeKind.parse(what) for what, _ in job.options.get("cube", [])):
        checked_box(system, job.options["cube_spacing"] / ANGSTROM_PER_BOHR)
        if kind.is_orbital:
            orbital_index(kind, system, 0)
    if system.is_solid and system.settings.charge and {"born", "raman"} & job.options.keys():
        raise InputError("Born charges and Raman tensors need a neutral cell. Drop the charge, or that option.")
    if job.response:
        check_fits(system, ResponseSettings(**job.response).components)


def _write_for_viewers(job: Job, result: GroundState | Response) -> None:
    """Each file as soon as its result is there, so that a failed response does not lose the others."""
    for what, path in job.options.get("cube", []):
        if CubeKind.parse(what).needs_a_response == isinstance(result, Response):
            write_cube(path, result, what, job.options["cube_spacing"])
            _log.info("The cube of %s is in %s.", what, path)
    if "molden" in job.options and isinstance(result, GroundState):
        write_molden(job.options["molden"], result)
        _log.info("The orbitals are in %s.", job.options["molden"])


def _reported(job: Job, result: GroundState | Response) -> dict[str, Any]:
    """Shows a new ground state and writes its files. Gives the entries for its forces and stress, if any."""
    ground = result.ground if isinstance(result, Response) else result
    _show(ground_report(job.keep(result)))
    _write_for_viewers(job, ground)
    if not (wanted := job.options.keys() & _GRADIENT_KEYS.keys()):
        return {}
    if "stress" in wanted:
        warn_of_a_metals_stress(solution_of(ground).given)
    gradients = forces_and_stress(solution_of(ground))
    more = {key: gradients[name] for name, key in _GRADIENT_KEYS.items() if name in wanted}
    _show(gradient_report(job.keep(result, more)))
    return more


def _responded(job: Job, ground: GroundState, response: Response, more: dict[str, Any]) -> dict[str, Any]:
    if response.ground is not ground:
        more = _reported(job, response)
    else:
        job.keep(response, more)
    _write_for_viewers(job, response)
    return more


def _with_excitations(job: Job, result: GroundState | Response, more: dict[str, Any]) -> StoredResult:
    # One file holds one ground state.
    state = as_ground_state(kept_as_it_is(solution_of(result.ground))) if isinstance(result, Response) else result
    given = {name: job.options[name] for name in ("no_basis_error", "scissor", "target_gap") if name in job.options}
    excitations = run_excitations(state, job.options["excitations"], **given)
    if excitations.ground is not state:
        result, more = excitations.ground, _reported(job, excitations.ground)
    _show(excitation_report(found := job.keep(result, more, excitation_entries(excitations))))
    return found


def run(job: Job) -> None:
    system = job.system()
    system = for_a_response(system) if job.response else system
    _check_run(job, system)
    if job.response or "excitations" in job.options:
        require_support(system, ResponseSettings(**job.response), "excitations" in job.options)
    more = _reported(job, ground := job.solve(system))
    result: GroundState | Response = ground
    if job.response:
        with job.keeping_the_last_state(ground, more):
            warn_of_near_symmetry(solution_of(ground).given)
            tensors = respond_with_nuclei(solution_of(ground), job.response, partial(job.keep_so_far, ground))
            result = with_clamped_nuclei(tensors, ground)
        more = _responded(job, ground, result, more)
    found = job.keep(result, more)
    if job.response:
        _show(response_report(found))
    if "excitations" in job.options:
        found = _with_excitations(job, result, more)
    if "plot" in job.options:
        draw(job.options["plot"], found)


def vibrations(job: Job) -> None:
    options, system = job.options, job.system()
    _check_run(job, system)
    require_real_atoms(system)
    warn_of_near_symmetry(system)
    if system.functional.has_tau:
        require_support(system, ResponseSettings(**job.response), "excitations" in options)
    if (wanted := {"phonopy_born", "tuning_plot"} & options.keys()) and system.given_structure.dimension < 3:
        raise InputError(f"--{min(wanted).replace('_', '-')} needs a crystal, as it takes ε. Leave it out.")
    if "tuning_plot" in options and (not (asked := ResponseSettings(**job.response)).omega or asked.upto == "alpha"):
        raise InputError("--tuning-plot needs a second harmonic. Add --response beta and --wavelength.")
    more = _reported(job, ground := job.solve(system))
    with job.keeping_the_last_state(ground, more):
        tensors = field_part(solution_of(ground), job.response, partial(job.keep_so_far, ground))
    if tensors is not None:
        more = _responded(job, ground, as_response(tensors, ground), more)
    found = as_vibrations(vibrate(solution_of(ground), tensors), ground)
    more |= vibration_entries(found) | {"spectrum_settings": asdict(options["spectrum"])}
    result = job.keep(found.response or found.ground, more)
    _show(response_report(result) if found.response else "", vibration_report(result))
    _write_for_the_modes(options, found, result)
    if "excitations" in options:
        _with_excitations(job, found.response or found.ground, more)


def _write_for_the_modes(options: Mapping[str, Any], found: Vibrations, result: StoredResult) -> None:
    if "modes" in options:
        found.write_modes(options["modes"])
    if "plot" in options:
        draw(options["plot"], result)
    if found.response is None and options.keys() & {"phonopy_born", "tuning_plot"}:
        warn("output-left-out", "Without a response there is no BORN file and no tuning curve.")
        return
    if "phonopy_born" in options:
        found.write_phonopy_born(options["phonopy_born"])
    if "tuning_plot" in options:
        draw(options["tuning_plot"], result, is_tuning=True)


def spectrum(job: Job) -> None:
    require_a_spectrum(system := job.system(), OpticalSettings(**job.response))
    warn_of_near_symmetry(system)
    more = _reported(job, ground := job.solve(for_a_response(system)))
    with job.keeping_the_last_state(ground, more):
        found = as_spectrum(spectra(solution_of(ground), job.response, partial(job.keep_so_far, ground)), ground)
    if found.response:
        _responded(job, ground, found.response, more)
    result = job.keep(found.response or found.ground, spectrum_entries(found))
    _show(response_report(result) if found.response else "", spectrum_report(result))
    if "plot" in job.options:
        draw(job.options["plot"], result)


def bands(job: Job) -> None:
    from pbcscf.properties.band_structure import band_path, band_structure, density_of_states, spin_texture

    path = band_path(system := job.system(), job.options.get("path"), job.options["points"])
    _reported(job, ground := job.solve(system))
    more = {"band_path": path.path, "band_kpoints": path.kpts, "band_special_points": path.special_points}
    more["band_energies_ev"] = band_structure(solution_of(ground), path).energies
    if system.settings.spin_orbit:
        more["spin_texture"] = spin_texture(solution_of(ground), path)
    more["dos_energies_ev"] = energies = ground.fermi_level * EV_PER_HARTREE + np.linspace(*_BAND_WINDOW, 501)
    more["dos_per_ev"], more["projected_dos_per_ev"] = density_of_states(solution_of(ground), energies, _DOS_WIDTH)
    draw(job.options["plot"], job.keep(ground, more))
    _log.info("\nThe bands along %s are drawn in %s.", path.path, job.options["plot"])


def relax(job: Job) -> None:
    from ase.constraints import FixAtoms

    from pbcscf.calculator import OF_THE_ATOMS, PBCSCF
    from pbcscf.cli.relaxation import Relaxation

    options, system = job.options, job.system()
    atoms, with_cell = system.symmetric_atoms(), "cell" in options
    if with_cell:
        _require_a_volume(atoms)
    warn_of_losses(options["output"], atoms)
    if len(system.point_group) < len(system.full_charge_symmetry.point_group):
        warn(
            "mesh-lowers-symmetry",
            "The k mesh lacks some of the structure's symmetry, and so may the relaxed structure. Give equal sizes "
            "along the cell vectors that symmetry relates, or leave the mesh out.",
        )
    if ghosts := job.settings.ghosts:
        _log.info("The ghosts are held in place, as they would drift onto the atoms. The output does not mark them.")
        atoms.constraints = [*atoms.constraints, FixAtoms(ghosts)]
    given = {f.name for f in fields(Settings)} & options.keys() - {*OF_THE_ATOMS, "masses", "symmetry_tolerance"}
    atoms.calc = calculator = PBCSCF(**{name: options[name] for name in given})
    resume_relaxation(atoms, job.settings)
    relaxation = Relaxation(atoms, with_cell, options["fmax"], options["steps"], options["output"])
    with job.keeping_the_last_state():
        is_relaxed = relaxation.run()
    more = {_GRADIENT_KEYS[name]: calculator.get_property(name) for name in ["forces", "stress"][: 1 + with_cell]}
    more |= {"converged": is_relaxed, "relaxation_steps": relaxation.steps}
    more |= {"relaxation_energies_ev": relaxation.energies, "relaxation_forces_ev_per_angstrom": relaxation.forces}
    _show(ground_report(result := job.keep(calculator.ground, more)), gradient_report(result))
    if "plot" in options:
        draw(options["plot"], result)
    if not is_relaxed:
        raise ConvergenceError(
            f"The structure is not relaxed after {options['steps']} steps. Go on from {options['output']}."
        )
    _log.info("\nThe relaxed structure is in %s.", options["output"])
