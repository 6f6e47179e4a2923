"""A ground state as text, with labelled axes and units."""

from collections.abc import Iterator, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.cli.derived import symbols_of
from pbcscf.results.stored import StoredResult
from pbcscf.system.settings import DEFAULT_BASIS
from pbcscf.system.species import SHELL_NAMES

_MOST_ATOMS_LISTED = 40
"""Longer tables of charges would bury the report. The result file holds those of any number of atoms."""
_ERROR_KINDS = {"k mesh": "scf_kmesh_error", "basis": "scf_basis_error"}
_ERROR_ROWS = {"forces_ev_per_angstrom": "forces / (eV/Å)", "pressure_gpa": "pressure / GPa", "gap_ev": "gap / eV"}


def ground_report(result: StoredResult) -> str:
    # Once a response or a relaxation has begun, `converged` speaks of that.
    is_converged = result["converged"] or result.keys() & {"alpha_au", "relaxation_steps"}
    lines = [f"Ground state: {'converged' if is_converged else 'NOT converged'} after {result.scf_cycles} cycles"]
    energies = dict(result.energy_terms)
    if "smearing" in result:
        energies["free energy"] = result.free_energy
    energies["energy at zero smearing" if "smearing" in result else "total energy"] = result.energy
    lines += [f"  {name:26}{value:20.10f} Ha" for name, value in energies.items()]
    lines.append(f"  {'electrons':26}{result.electrons:20.10f}")
    if "magnetic_moments" in result:
        lines.append(f"  {'magnetic moment':26}{result.magnetic_moment:20.10f} μB")
        moments = zip(_labels(result), result.magnetic_moments, strict=True)
        lines += [f"    {label:24}{moment:20.4f} μB" for label, moment in moments]
    if "spin_squared" in result:
        lines.append(f"  {'⟨S²⟩':26}{result.spin_squared:20.6f}")
    curvatures = result.get("lowest_hessian_eigenvalues_hartree", {})
    lines += [f"  {f'{name} Hessian':26}{value:20.6f} Ha" for name, value in curvatures.items()]
    lines += _gaps(result)
    if "exact_exchange_share" in result:
        lines.append(f"  {'share of exact exchange':26}{result.exact_exchange_share:20.4f}")
    if errors := result.get("exchange_error_hartree"):
        of_the_gap = f", and {errors['gap'] * EV_PER_HARTREE:.3f} eV in the gap" if "gap" in errors else ""
        lines.append(
            f"  The fit of exchange by cells leaves about {errors['energy']:.0e} Ha in the energy{of_the_gap}."
        )
    return "\n\n".join(["\n".join(lines), *_error_table(result), *_anisotropy(result), *_charge_tables(result)])


def _gaps(result: StoredResult) -> Iterator[str]:
    is_solid = result["structure"]["pbc"].any()
    if result.get("gap_ev") == 0:
        yield f"  {'Fermi level':26}{result.fermi_level_ev:20.4f} eV"
    elif "gap_ev" in result:
        yield f"  {'gap on the k mesh' if is_solid else 'HOMO-LUMO gap':26}{result.gap_ev:20.4f} eV"
        for kind in ("fundamental", "direct"):
            if is_solid and f"{kind}_gap_ev" in result:
                yield f"  {f'{kind} gap':26}{result[f'{kind}_gap_ev']:19.3f}  eV"


def _error_table(result: StoredResult) -> Iterator[str]:
    kinds = {kind: result[key] for kind, key in _ERROR_KINDS.items() if key in result}
    if names := [name for name in _ERROR_ROWS if any(name in errors for errors in kinds.values())]:
        rows = np.array([[errors.get(name, 0.0) for errors in kinds.values()] for name in names])
        yield table("Estimated errors", rows, list(kinds), [_ERROR_ROWS[name] for name in names])


def _anisotropy(result: StoredResult) -> Iterator[str]:
    if "anisotropy_energies_ev" in result:
        title = f"Energy with the moments along each axis / meV; ± {1e3 * result['anisotropy_kmesh_error_ev']:.2g}"
        yield table(title, 1e3 * result["anisotropy_energies_ev"][None], rows=" ")


def _has_a_large_basis(result: StoredResult) -> bool:
    is_completed = result.settings.get("basis_completion") not in (None, "none")
    return is_completed or any(species["basis"] == DEFAULT_BASIS for species in result.get("species", {}).values())


def _charge_tables(result: StoredResult) -> Iterator[str]:
    labels = _labels(result)
    if "mulliken_charges" in result and len(labels) <= _MOST_ATOMS_LISTED:
        rows = np.column_stack([result.mulliken_charges, result.mulliken_populations])
        columns = ["charge", *SHELL_NAMES][: rows.shape[1]]
        if not _has_a_large_basis(result):  # there they mean nothing
            yield table("Mulliken charges and populations / e", rows, columns, labels)
        keys = [key for key in ("projected_charges", "projected_populations", "projected_moments") if key in result]
        if keys:
            title, columns = (
                "Charges and populations, projected on the free atoms' orbitals / e",
                columns + ["moment / μB"] * (len(keys) == 3),
            )
            yield table(title, np.column_stack([result[key] for key in keys]), columns, labels)
        if shells := result.get("hubbard_occupations"):
            counts = np.array([np.trace(n, axis1=1, axis2=2)[[0, -1]] for n in shells.values()])
            yield table("Electrons in the shells with a U", counts, ("up", "down"), [labels[int(a)] for a in shells])
    if "dipole_across_au" in result:
        yield table("Dipole across the periodic directions / a.u. a cell", result.dipole_across[None], rows=" ")
    if "quadrupole_au" in result:
        yield table("Dipole / a.u.", result.dipole[None], rows=" ")
        yield table("Traceless quadrupole about the origin / a.u.", result.quadrupole)


def _labels(result: StoredResult) -> list[str]:
    return [f"{symbol}{number}" for number, symbol in enumerate(symbols_of(result), 1)]


def gradient_report(result: StoredResult) -> str:
    parts = []
    if "forces_ev_per_angstrom" in result and "frequencies_per_cm" not in result:
        parts.append(table("Forces / (eV/Å)", result.forces_ev_per_angstrom, rows=_labels(result)))
    if "stress_ev_per_angstrom3" in result:
        stress = result.stress_ev_per_angstrom3[[[0, 5, 4], [5, 1, 3], [4, 3, 2]]]
        parts.append(table("Stress / (eV/Å³); positive if the cell wants to shrink", stress))
    return "\n\n".join(parts)


def counterpoise_report(result: StoredResult) -> str:
    names = ("interaction_energy", "uncorrected_interaction_energy", "superposition_error")
    rows = (f"  {name.replace('_', ' '):31}{getattr(result, name):15.10f} Ha" for name in names)
    return "\n".join(["Counterpoise correction", *rows])


def table(
    title: str, matrix: Array, columns: Sequence[str] = "xyz", rows: Sequence[str] = "xyz", style: str = "15.6f"
) -> str:
    width = max(map(len, rows))
    lines = [title, " " * (2 + width) + "".join(name.rjust(len(format(0, style))) for name in columns)]
    for label, row in zip(rows, np.round(matrix, 6) + 0.0, strict=True):
        lines.append(f"  {label:{width}}" + "".join(format(value, style) for value in row))
    return "\n".join(lines)
