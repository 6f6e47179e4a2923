"""A spectrum as text. A table shows a few of the frequencies; the result file has all."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.cli.derived import errors_of
from pbcscf.cli.report import table
from pbcscf.results.stored import StoredResult

_MOST_ROWS, _MOST_COMPONENTS = 21, 6


def distinct_components(tensors_w: Array, most: int = _MOST_COMPONENTS) -> dict[str, Array]:
    """The largest components by label, without those that are zero or repeat another."""
    rank, found = tensors_w.ndim - 1, dict[str, Array]()
    least = 1e-4 * np.abs(tensors_w).max()
    for indices in sorted(product(range(3), repeat=rank), key=lambda indices: len(set(indices))):
        values = np.moveaxis(tensors_w, 0, -1)[indices]
        if all(min(np.abs(values - v).max(), np.abs(values + v).max()) > least for v in [0, *found.values()]):
            found["".join("xyz"[index] for index in indices)] = values
    largest = sorted(found, key=lambda label: -np.abs(found[label]).max())[:most]
    return {label: values for label, values in found.items() if label in largest}


def spectra_of(result: StoredResult) -> Iterator[tuple[str, str, dict[str, Array], str]]:
    """The name, the unit, the components and the name of the error of each spectrum that suits the dimension."""
    linear, second = "alpha_spectrum", "beta_spectrum"
    rows = {
        3: [
            ("ε", "", "epsilon_dynamic", linear),
            ("n + iκ", "", "refractive_index", linear),
            ("absorption", "cm⁻¹", "absorption_per_cm", linear),
            ("reflectivity", "", "reflectivity", linear),
            ("χ⁽²⁾", "pm/V", "chi2_shg_pm_per_v", second),
            ("shift current", "µA/V²", "shift_current_ua_per_v2", "shift_current"),
        ],
        2: [
            ("sheet polarizability", "Å", "sheet_polarizability_dynamic_angstrom", linear),
            ("absorbance", "", "absorbance", linear),
            ("sheet χ⁽²⁾", "nm²/V", "sheet_chi2_shg_nm2_per_v", second),
            ("sheet shift current", "µA nm/V²", "sheet_shift_current_ua_nm_per_v2", "shift_current"),
        ],
        1: [
            ("α", "a.u. a cell", "alpha_dynamic_au", linear),
            ("β", "a.u. a cell", "beta_shg_au", second),
            ("shift current", "a.u. a cell", "shift_current_per_cell_au", "shift_current"),
        ],
    }
    for name, unit, key, error in rows[int(result["structure"]["pbc"].sum())]:
        if key in result:
            yield name, unit, distinct_components(result.value(key)), error


def spectrum_report(result: StoredResult) -> str:
    settings, errors, omega_ev = result["optical_settings"], errors_of(result), result.omega_ev
    model = "with local fields" if settings["local_fields"] else "of independent particles"
    lines = [f"Spectrum {model}, on the {'×'.join(map(str, result.spectrum_kmesh))} k mesh. It has no excitons."]
    lines += ["  It is NOT converged."] * (not result.converged)
    if result.absorption_edge_ev:
        lines.append(f"  {'absorption edge':24}{result.absorption_edge_ev:10.3f} eV")
    if "plasma_frequency_ev" in result:
        along = "".join(f"{value:10.3f}" for value in result.plasma_frequency_ev)
        lines.append(f"  {'plasma frequency':24}{along} eV, along x, y and z{errors.of('plasma_frequency')}")
    rows = np.arange(len(omega_ev))[:: -(-(len(omega_ev) - 1) // (_MOST_ROWS - 1)) or 1]
    if len(rows) < len(omega_ev):
        lines.append(f"  The tables show {len(rows)} of {len(omega_ev)} photon energies. --json and --plot give all.")
    parts = ["\n".join(lines)]
    for name, unit, components, error in spectra_of(result):
        title = name + f" / ({unit})" * bool(unit) + errors.of(error)
        columns: dict[str, Array] = {}
        for label, values in components.items():
            split = {f"Re {label}": values.real, f"Im {label}": values.imag}
            columns |= split if np.iscomplexobj(values) else {label: values}
        if not columns:
            parts.append(f"{name}\n  Every component is zero.")
        for start in range(0, len(columns), 6):
            labels = list(columns)[start : start + 6]
            values = np.transpose([columns[label][rows] for label in labels])
            parts.append(table(title, values, labels, [f"{omega:8.3f} eV" for omega in omega_ev[rows]]))
    return "\n\n".join(parts)
