"""What the subcommands do. Each keeps its results as soon as it has them."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from ase import Atoms

from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.api import calculating, run_excitations, run_response
from pbcscf.cli.report import gradient_report, ground_report
from pbcscf.cli.response_report import excitation_report, response_report
from pbcscf.cli.vibration_report import vibration_report
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.formats.build_system import build_system
from pbcscf.formats.hints import warn_of_likely_mistakes, warn_of_near_symmetry
from pbcscf.formats.structures.writing import warn_of_losses
from pbcscf.ground.checkpoint import resume_relaxation
from pbcscf.ground.gap import reported_gaps, require_support
from pbcscf.properties.forces import forces_and_stress
from pbcscf.properties.populations import projected_populations
from pbcscf.properties.vibrations.driver import field_part, require_real_atoms, vibrate
from pbcscf.properties.volumes import checked_box
from pbcscf.response.dielectric_hybrid import solved_state
from pbcscf.response.refinement import check_fits, for_a_response, kept_as_it_is
from pbcscf.results.cube_kinds import CubeKind
from pbcscf.results.ground_state import GroundState, as_ground_state, solution_of
from pbcscf.results.response import Response, as_response
from pbcscf.results.result_file import GrowingFile, excitation_entries, vibration_entries
from pbcscf.results.vibrations import Vibrations, as_vibrations
from pbcscf.results.viewer_files import check_molden, orbital_index, write_cube, write_molden
from pbcscf.system.settings import ResponseSettings, Settings
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_GRADIENT_KEYS = {"forces": "forces_ev_per_angstrom", "stress": "stress_ev_per_angstrom3"}
_BAND_WINDOW, _DOS_WIDTH = (-15, 10), 0.2
"""In eV, from the Fermi level."""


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

    def keep(self, result: GroundState | Response, more: Mapping[str, Any] | None = None) -> None:
        if self._file:
            self._file.update(result, more or {})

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
                _log.info(
                    "\n%s",
                    response_report(error.state) if isinstance(error.state, Response) else ground_report(error.state),
                )
                self.keep(error.state, more if getattr(error.state, "ground", None) is ground else None)
            raise

    def solve(self, system: System) -> GroundState:
        with self.keeping_the_last_state():
            ground = as_ground_state(solved_state(system))
        _report(ground)
        self.keep(ground)
        return ground


def _report(ground: GroundState) -> None:
    # All ranks share these now, or each would do them alone.
    projected_populations(solution_of(ground))
    reported_gaps(solution_of(ground))
    _log.info("\n%s", ground_report(ground))


def _require_a_volume(atoms: Atoms) -> None:
    if not atoms.pbc.any() or atoms.cell.rank < 3:
        raise InputError("Stress needs a periodic cell with three vectors, as it is an energy per volume.")


def _reported(ground: GroundState, gradients: Mapping[str, Any]) -> dict[str, Any]:
    _log.info("\n%s", gradient_report(ground, gradients))
    return {_GRADIENT_KEYS[name]: value for name, value in gradients.items()}


def _gradients(ground: GroundState, wanted: Sequence[str]) -> dict[str, Any]:
    if not wanted:
        return {}
    gradients = forces_and_stress(solution_of(ground), "forces" in wanted)
    return _reported(ground, {name: gradients[name] for name in wanted})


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
        if (CubeKind.parse(what).name == "field") == isinstance(result, Response):
            write_cube(path, result, what, job.options["cube_spacing"])
            _log.info("The cube of %s is in %s.", what, path)
    if "molden" in job.options and isinstance(result, GroundState):
        write_molden(job.options["molden"], result)
        _log.info("The orbitals are in %s.", job.options["molden"])


def _extras(job: Job, state: GroundState) -> dict[str, Any]:
    _write_for_viewers(job, state)
    return _gradients(state, [name for name in _GRADIENT_KEYS if name in job.options])


def _started(job: Job, system: System) -> tuple[GroundState, dict[str, Any]]:
    ground = job.solve(system)
    if more := _extras(job, ground):
        job.keep(ground, more)
    return ground, more


def _responded(job: Job, ground: GroundState, response: Response, more: dict[str, Any]) -> dict[str, Any]:
    if response.ground is not ground:
        _report(response.ground)
        job.keep(response)
        more = _extras(job, response.ground)
    job.keep(response, more)
    _write_for_viewers(job, response)
    return more


def _with_excitations(job: Job, result: GroundState | Response, more: dict[str, Any]) -> GroundState | Response:
    responses = [result] if isinstance(result, Response) else []
    # One file holds one ground state.
    state = as_ground_state(kept_as_it_is(solution_of(result.ground))) if isinstance(result, Response) else result
    given = {name: job.options[name] for name in ("no_basis_error", "scissor", "target_gap") if name in job.options}
    excitations = run_excitations(state, job.options["excitations"], **given)
    if excitations.ground is not state:
        _report(excitations.ground)
        result, more = excitations.ground, _extras(job, excitations.ground)
    _log.info("\n%s", excitation_report(excitations))
    job.keep(result, more | excitation_entries(excitations, *responses))
    return result


def run(job: Job) -> None:
    system = job.system()
    system = for_a_response(system) if job.response else system
    _check_run(job, system)
    if job.response or "excitations" in job.options:
        require_support(system, ResponseSettings(**job.response), "excitations" in job.options)
    ground, more = _started(job, system)
    result: GroundState | Response = ground
    if job.response:
        with job.keeping_the_last_state(ground, more):
            result = run_response(ground, **job.response)
        more = _responded(job, ground, result, more)
        _log.info("\n%s", response_report(result))
    if "excitations" in job.options:
        result = _with_excitations(job, result, more)
    if "plot" in job.options:
        from pbcscf.cli.plots import plot_run

        plot_run(job.options["plot"], result)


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
    ground, more = _started(job, system)
    with job.keeping_the_last_state(ground, more):
        tensors = field_part(solution_of(ground), job.response)
    if tensors is not None:
        more = _responded(job, ground, as_response(tensors, ground), more)
    found = as_vibrations(vibrate(solution_of(ground), tensors), ground)
    job.keep(found.response or found.ground, more := more | vibration_entries(found))
    _log.info("\n%s", "\n\n".join([*map(response_report, filter(None, [found.response])), vibration_report(found)]))
    _write_for_the_modes(options, found)
    if "excitations" in options:
        _with_excitations(job, found.response or found.ground, more)


def _write_for_the_modes(options: Mapping[str, Any], found: Vibrations) -> None:
    if "modes" in options:
        found.write_modes(options["modes"])
    if "plot" in options:
        from pbcscf.cli.vibration_plot import plot_vibrations

        plot_vibrations(options["plot"], found, options["spectrum"])
    if found.response is None and options.keys() & {"phonopy_born", "tuning_plot"}:
        _log.warning("Without a response there is no BORN file and no tuning curve.")
        return
    if "phonopy_born" in options:
        found.write_phonopy_born(options["phonopy_born"])
    if "tuning_plot" in options and found.response:
        from pbcscf.cli.plots import plot_run

        plot_run(options["tuning_plot"], found.response)


def bands(job: Job) -> None:
    from pbcscf.cli.plots import plot_bands
    from pbcscf.properties.bands import band_path, band_structure, by_element, density_of_states

    system = job.system()
    path = band_path(system, job.options.get("path"), job.options["points"])
    ground = job.solve(system)
    structure = band_structure(solution_of(ground), path)
    energies = ground.fermi_level * EV_PER_HARTREE + np.linspace(*_BAND_WINDOW, 501)
    states, projected = density_of_states(solution_of(ground), energies, _DOS_WIDTH)
    more = {"band_path": path.path, "band_kpoints": path.kpts, "band_energies_ev": structure.energies}
    job.keep(ground, more | {"dos_energies_ev": energies, "dos_per_ev": states, "projected_dos_per_ev": projected})
    real = ground.atoms[[not species.is_ghost for species in system.species_a]]
    title = f"{real.get_chemical_formula()}, {job.settings.xc}" + "+U" * bool(system.hubbard)
    plot_bands(job.options["plot"], structure, energies, states, by_element(system, projected), title)
    _log.info("\nThe bands along %s are drawn in %s.", path.path, job.options["plot"])


def relax(job: Job) -> None:
    from ase.constraints import FixAtoms

    from pbcscf.calculator import OF_THE_ATOMS, PBCSCF
    from pbcscf.cli.plots import plot_relaxation
    from pbcscf.cli.relaxation import Relaxation

    options, system = job.options, job.system()
    atoms, with_cell = system.symmetric_atoms(), "cell" in options
    if with_cell:
        _require_a_volume(atoms)
    warn_of_losses(options["output"], atoms)
    if len(system.point_group) < len(system.full_charge_symmetry.point_group):
        _log.warning(
            "The k mesh lacks some of the structure's symmetry, and so may the relaxed structure. Give equal sizes "
            "along the cell vectors that symmetry relates, or leave the mesh out."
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
    _report(calculator.ground)
    energies, forces = relaxation.energies, relaxation.forces
    more = _reported(
        calculator.ground, {name: calculator.get_property(name) for name in ["forces", "stress"][: 1 + with_cell]}
    )
    job.keep(calculator.ground, more | {"converged": is_relaxed, "relaxation_steps": relaxation.steps})
    if "plot" in options:
        plot_relaxation(options["plot"], energies, forces)
    if not is_relaxed:
        raise ConvergenceError(
            f"The structure is not relaxed after {options['steps']} steps. Go on from {options['output']}."
        )
    _log.info("\nThe relaxed structure is in %s.", options["output"])
