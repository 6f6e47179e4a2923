"""The JSON result file. docs/reference/results.md lists its keys."""

import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import asdict, fields
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf._version import __version__
from pbcscf.errors import InputError
from pbcscf.ground.gap import gaps_are_cheap
from pbcscf.properties.components import point_group_of
from pbcscf.results.counterpoise import Counterpoise
from pbcscf.results.excitations import Excitations
from pbcscf.results.ground_state import GroundState, solution_of
from pbcscf.results.response import DYNAMIC_TENSORS, Response, as_response, optics_of, tensors_of
from pbcscf.results.spectrum import Spectrum
from pbcscf.results.stored import ERROR_KEYS, FORMAT_VERSION, StoredResult, plain_entries
from pbcscf.results.vibrations import Vibrations
from pbcscf.runtime.files import on_one_rank, replacing
from pbcscf.runtime.warnings import RunWarning, collected

_OF_A_SHEET = {"sheet_polarizability_dynamic": "_angstrom", "sheet_chi2_shg": "_nm2_per_v"}


def _settings(ground: GroundState) -> dict[str, Any]:
    """Keywords for run_scf that repeat the run on the stored structure, with the defaults resolved."""
    system = solution_of(ground).given
    settings = {option.name: getattr(system.settings, option.name) for option in fields(system.settings)}
    settings |= {"pbc": None, "primitive": False, "memory": None, "checkpoint": None, "restart": None}
    settings |= {"masses": None, "normalise_hydrogens": False}
    if any(system.mesh.shift):
        return settings | {"kpts": getattr(settings["kpts"], "kpts", settings["kpts"])}  # ASE's KPoints holds an array
    return settings | system.mesh_options()


def _in_ev(energy: float | None) -> float | None:
    return None if energy is None else energy * EV_PER_HARTREE


def _ground_entries(ground: GroundState) -> dict[str, Any]:
    atoms = ground.atoms
    has_gaps = not ground.gap or gaps_are_cheap(solution_of(ground).system)
    return {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "settings": _settings(ground),
        "structure": {
            "symbols": atoms.get_chemical_symbols(),
            "positions_angstrom": atoms.positions,
            "cell_angstrom": atoms.cell.array,
            "pbc": atoms.pbc,
            "initial_magnetic_moments": atoms.get_initial_magnetic_moments(),
            "masses_amu": atoms.get_masses(),
        },
        "species": {
            symbol: {"basis": s.basis_name, "core_potential": s.core.name if s.core else None, "electrons": s.charge}
            for symbol, s in solution_of(ground).given.species.items()
        },
        "converged": ground.converged,
        "scf_cycles": ground.cycles,
        "scf_history": [{"free_energy_hartree": cycle.value, "error": cycle.error} for cycle in ground.history],
        "energy_hartree": ground.energy,
        "free_energy_hartree": ground.free_energy,
        "smearing": ground.smearing,
        "energy_terms_hartree": ground.energy_terms,
        "exact_exchange_share": ground.exact_exchange_share,
        "exchange_error_hartree": ground.exchange_error or None,
        "scf_kmesh_error": ground.mesh_error or None,
        "scf_basis_error": ground.basis_error or None,
        "electrons": ground.electrons,
        "magnetic_moment": ground.magnetic_moment,
        "magnetic_moments": ground.magnetic_moments if len(ground.eigenvalues) == 2 else None,
        "mulliken_charges": ground.mulliken_charges,
        "mulliken_populations": ground.mulliken_populations,
        "projected_charges": ground.projected_charges,
        "projected_populations": ground.projected_populations,
        "projected_moments": ground.projected_moments if len(ground.eigenvalues) == 2 else None,
        "hubbard_occupations": {str(atom): n for atom, n in ground.hubbard_occupations.items()} or None,
        "dipole_au": ground.dipole,
        "dipole_across_au": ground.dipole_across,
        "quadrupole_au": ground.quadrupole,
        "spin_squared": ground.spin_squared,
        "lowest_hessian_eigenvalues_hartree": ground.stability or None,
        "gap_ev": _in_ev(ground.gap),
        "fundamental_gap_ev": _in_ev(ground.fundamental_gap) if has_gaps else None,
        "direct_gap_ev": _in_ev(ground.direct_gap) if has_gaps else None,
        "fermi_level_ev": ground.fermi_level * EV_PER_HARTREE,
    } | _anisotropy_entries(ground)


def _anisotropy_entries(ground: GroundState) -> dict[str, Any]:
    if not (ground.converged and ground.settings.spin_orbit and len(ground.eigenvalues) == 2):
        return {}
    energies, error = ground.anisotropy()
    return {"anisotropy_energies_ev": energies * EV_PER_HARTREE, "anisotropy_kmesh_error_ev": _in_ev(error)}


def _response_entries(response: Response) -> dict[str, Any]:
    entries = {
        "converged": response.converged,
        "response_settings": asdict(response.settings),
        "response_cycles": response.cycles,
        "response_history": [[{"mean_au": c.value, "error": c.error} for c in order] for order in response.history],
        "averages_au": response.averages,
        "born_charges_e": response.born_charges_e,
        "alpha_derivatives_au": response.alpha_derivatives,
        "sum_rule_error_au": response.sum_rule_error or None,
    } | _error_entries(response)
    for name in ("alpha", "alpha_uncoupled", "beta", "gamma", *DYNAMIC_TENSORS):
        entries |= _parts(name, "_au", getattr(response, name))
        entries |= _parts(name, "_per_length_au", (response.per_length or {}).get(name))
        entries |= _parts(name, "_per_area_au", (response.per_area or {}).get(name))
    for name in (
        "epsilon",
        "epsilon_uncoupled",
        "omega_ev",
        "epsilon_dynamic",
        "refractive_index",
        "absorption_per_cm",
        *("principal_indices", "principal_indices_harmonic", "principal_axes", "birefringence", "optic_sign"),
        *("axial_angle_deg", "phase_matching", "shortest_matched_wavelength_nm", "n2_m2_per_w", "wavelength_nm"),
    ):
        entries |= _parts(name, "", getattr(response, name))
    for name in (
        "chi2",
        "d",
        "d_voigt",
        "chi2_shg",
        "chi2_pockels",
        "powder_d",
        "d_by_atom",
        "d_by_shell",
        "d_by_band",
    ):
        entries |= _parts(name, "_pm_per_v", getattr(response, f"{name}_pm_per_v"))
    entries |= _with_units(response, _OF_A_SHEET | {"sheet_polarizability": "_angstrom", "sheet_chi2": "_nm2_per_v"})
    entries |= _with_units(response, {"sheet_chi3": "_nm3_per_v2", "band_levels": "_ev"})
    for name, by in product(("alpha", "beta"), ("atom", "shell", "band")):
        entries[f"{name}_by_{by}_au"] = getattr(response, f"{name}_by_{by}")
    entries |= {f"chi3_{name}_m2_per_v2": chi for name, chi in (response.chi3_dynamic_m2_per_v2 or {}).items()}
    if response.standard_frame:
        entries["standard_frame"] = _with_real_values(response.standard_frame)
    if (optics := optics_of(response)) and optics.dispersion:
        entries["dispersion_omega_ev"], entries["dispersion_epsilon"] = optics.dispersion.table()
    system = solution_of(response.ground).given
    if response.beta is not None:
        entries["point_group_rotations"] = point_group_of(system).round(12) + 0.0
    if response.born_charges_e is not None:
        entries["equivalent_atoms"] = system.charge_symmetry.images_ga.min(axis=0)
    return entries | {"chi3_m2_per_v2": response.chi3_m2_per_v2, "scissor_ev": response.scissor_ev or None}


def _with_real_values(table: Mapping[str, Any]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in table.items():
        name = key.removesuffix("_pm_per_v")
        entries |= _parts(
            name, key.removeprefix(name), _with_real_values(value) if isinstance(value, Mapping) else value
        )
    return entries


def _error_entries(result: Response | Excitations) -> dict[str, Any]:
    return dict(zip(ERROR_KEYS, (result.mesh_error, result.basis_error, result.exchange_error), strict=True))


def _parts(name: str, unit: str, tensor: Any) -> dict[str, Any]:
    """JSON has no complex numbers."""
    if isinstance(tensor, np.ndarray) and np.iscomplexobj(tensor):
        return {name + unit: tensor.real, f"{name}_imag{unit}": tensor.imag}
    return {name + unit: tensor}


def _with_units(result: Response | Spectrum, units: Mapping[str, str]) -> dict[str, Any]:
    """The attributes whose names are these with their units."""
    parts = (_parts(name, unit, getattr(result, name + unit)) for name, unit in units.items())
    return {key: value for part in parts for key, value in part.items()}


def spectrum_entries(spectrum: Spectrum) -> dict[str, Any]:
    units = dict.fromkeys(("epsilon_dynamic", "refractive_index", "reflectivity", "absorbance"), "") | _OF_A_SHEET
    units |= dict.fromkeys(("omega", "absorption_edge", "plasma_frequency"), "_ev")
    units |= {"absorption": "_per_cm", "chi2_shg": "_pm_per_v", "shift_current": "_ua_per_v2"}
    entries = _with_units(spectrum, units | {"sheet_shift_current": "_ua_nm_per_v2"})
    entries |= _parts("alpha_dynamic", "_au", spectrum.alpha_dynamic) | _parts("beta_shg", "_au", spectrum.beta_shg)
    return entries | {
        "converged": spectrum.converged,
        "optical_settings": asdict(spectrum.settings),
        "spectrum_kmesh": spectrum.kmesh,
        "shift_current_per_cell_au": spectrum.shift_current_per_cell,
        "kmesh_error": spectrum.mesh_error,
        "basis_error": spectrum.basis_error,
    }


def excitation_entries(excitations: Excitations) -> dict[str, Any]:
    return _error_entries(excitations) | {
        "excitation_energies_ev": excitations.energies * EV_PER_HARTREE,
        "oscillator_strengths": excitations.oscillator_strengths,
        "transition_dipoles_au": excitations.transition_dipoles,
        "excited_dipoles_au": excitations.dipoles,
        "scissor_ev": excitations.scissor_ev or None,
    }


def vibration_entries(vibrations: Vibrations) -> dict[str, Any]:
    names = ["frequencies_per_cm", "frequency_noise_per_cm", "frequency_basis_error_per_cm"]
    names += ["lo_frequencies_per_cm", "irreps", "point_group"]
    names += ["ir_intensities_km_per_mol", "raman_activities_angstrom4_per_amu", "forces_ev_per_angstrom"]
    entries = {name: getattr(vibrations, name) for name in (*names, "epsilon_static", "electro_optic_pm_per_v")}
    for name in ("displacements", "force_constants", "polarities", "raman_tensors"):
        entries[f"{name}_au"] = getattr(vibrations, name)
    if vibrations.response is not None:
        clamped = as_response(tensors_of(vibrations.response), vibrations.ground)
        entries |= {f"{name}_clamped": getattr(clamped, name) for name in ("principal_indices", "phase_matching")}
    entries |= {
        "basis_error": vibrations.basis_error,
        "force_constants_completion": vibrations.basis_completion,
    }
    return entries | {"masses_amu": vibrations.ground.atoms.get_masses()}


def _counterpoise_entries(found: Counterpoise) -> dict[str, Any]:
    names = ["energies_alone", "energies_with_ghosts", "interaction_energy", "uncorrected_interaction_energy"]
    return {f"{name}_hartree": getattr(found, name) for name in (*names, "superposition_error")}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind == "f" and not np.isfinite(value).all():
        return [entry if np.isfinite(entry).any() else None for entry in value]  # JSON has no NaN
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    return str(value) if isinstance(value, Path) else list(value)


def stored(result: GroundState | Response, *more: Mapping[str, Any]) -> StoredResult:
    """As its file would give it back. The `more` entries come on top, and add to the errors that are there."""
    parts = (
        [_ground_entries(result.ground), _response_entries(result)]
        if isinstance(result, Response)
        else [_ground_entries(result)]
    )
    entries = {key: value for part in (*parts, *more) for key, value in part.items()}
    for key in ERROR_KEYS:
        entries[key] = {name: error for part in (*parts, *more) for name, error in part.get(key, {}).items()} or None
    entries = {key: value for key, value in entries.items() if value is not None}
    return StoredResult(json.loads(json.dumps(entries, default=_plain)))


def _warning_entries(warnings: Iterable[RunWarning]) -> dict[str, Any]:
    return {"warnings": [warning._asdict() for warning in warnings]}


@on_one_rank
def write_json(
    path: str | Path, result: GroundState | Response | Excitations | Vibrations | Spectrum | Counterpoise | StoredResult
) -> None:
    """Writes a result with its ground state. An existing file is replaced atomically."""
    if isinstance(result, StoredResult):
        return _write(path, plain_entries(result))
    if isinstance(result, Excitations):
        whole = stored(result.ground, excitation_entries(result))
    elif isinstance(result, Vibrations):
        whole = stored(result.response or result.ground, vibration_entries(result))
    elif isinstance(result, Spectrum):
        whole = stored(result.response or result.ground, spectrum_entries(result))
    elif isinstance(result, Counterpoise):
        whole = stored(result.ground, _counterpoise_entries(result))
    elif isinstance(result, GroundState | Response):
        whole = stored(result)
    else:
        raise InputError(f"write_json cannot write a {type(result).__name__}. Pass the result of a run_ function.")
    _write(path, plain_entries(whole) | _warning_entries(result.warnings))


class GrowingFile:
    """The result file of a run with several parts, with its warnings so far. Until `finish` it says it is partial."""

    def __init__(self, path: str | Path) -> None:
        self._path = path
        self._entries: dict[str, Any] = {}

    @on_one_rank
    def update(self, result: StoredResult) -> None:
        """If the file cannot be written, the run goes on to its report."""
        self._entries = plain_entries(result)
        with suppress(InputError):
            _write(self._path, {"partial": True} | self._entries | _warning_entries(collected()))

    @on_one_rank
    def finish(self) -> None:
        _write(self._path, self._entries | _warning_entries(collected()))


def _write(path: str | Path, entries: Mapping[str, Any]) -> None:
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    with replacing(path) as temporary:
        temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
