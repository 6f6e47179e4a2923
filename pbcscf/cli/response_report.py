"""A response and excitations as text, with labelled axes and units."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.cli.derived import errors_of, rotations_of, symbols_of
from pbcscf.cli.optics_report import optics_report
from pbcscf.cli.report import table
from pbcscf.cli.shares_report import shares_report
from pbcscf.convergence.targets import Errors
from pbcscf.properties.components import allowed_components
from pbcscf.results.stored import StoredResult
from pbcscf.system.tensors import VOIGT, keeping

_PAIRS = ["xx", "yy", "zz", "yz", "xz", "xy"]
_MOST_ATOMS_LISTED = 20  # each takes three rows of a table; the result file has all
_GAMMAS = {
    "gamma_thg": "Third harmonic γ(−3ω; ω, ω, ω)",
    "gamma_kerr": "Optical Kerr γ(−ω; ω, ω, −ω)",
    "gamma_efish": "EFISH γ(−2ω; ω, ω, 0)",
    "gamma_dc_kerr": "DC Kerr γ(−ω; ω, 0, 0)",
}
_AVERAGES = {
    "alpha_mean": "mean α",
    "alpha_anisotropy": "anisotropy of α",
    "beta_vector": "|β|",
    "beta_hrs": "β, hyper-Rayleigh",
    "gamma_mean": "mean γ",
}


def _component_list(title: str, columns: dict[str, Array], rotations: Array) -> str:
    """One row for each component that symmetry allows. A dependent one shows how it follows from the others."""
    components = allowed_components(rotations, next(iter(columns.values())).ndim)
    if not components:
        return f"{title}\n  The point group makes every component zero."
    count = sum(component.relation is None for component in components)
    lines = [f"{title}\n  {count} independent; indices may be permuted; the components not listed are zero"]
    lines.append(" " * 6 + "".join(f"{name:>23}" for name in columns))
    for component in components:
        values = "".join(f"{tensor[component.indices]:23.7g}" for tensor in columns.values())
        terms = [
            f"{weight:+.4g} {label}".replace("1 ", "", abs(round(weight, 3)) == 1)
            for label, weight in (component.relation or {}).items()
        ]
        lines.append(f"  {component.label:4}{values}" + ("   = " + " ".join(terms).removeprefix("+") if terms else ""))
    return "\n".join(lines)


def response_report(result: StoredResult) -> str:
    dimension, errors = result["structure"]["pbc"].sum(), errors_of(result)
    per, of_alpha = " a cell" * bool(dimension), errors.of("alpha")
    measure, unit = ("length", "bohr") if dimension == 1 else ("area", "bohr²")
    parts = [] if result.converged else ["The response is NOT converged. Its last values follow."]
    if "standard_frame" in result:
        parts += optics_report(result)
    elif "scissor_ev" in result:
        parts.append(f"With a scissor of {result.scissor_ev:.3f} eV")
    titles = {
        "alpha_uncoupled_au": f"Uncoupled polarizability α₀ / a.u.{per}",
        "alpha_au": f"Polarizability α / a.u.{per}",
        f"alpha_per_{measure}_au": f"Polarizability α / a.u. a {unit}",
        "sheet_polarizability_angstrom": "Sheet polarizability α/area / Å",
        "epsilon_uncoupled": "Uncoupled dielectric tensor, without local fields (no unit)",
        "epsilon": "Dielectric tensor ε (no unit)",
    }
    parts += [table(title + of_alpha, result[key]) for key, title in titles.items() if key in result]
    higher = [
        (
            "beta",
            "First hyperpolarizability",
            "β",
            {"χ⁽²⁾ / (pm/V)": "chi2_pm_per_v", "sheet χ⁽²⁾ / (nm²/V)": "sheet_chi2_nm2_per_v"},
        ),
        (
            "gamma",
            "Second hyperpolarizability",
            "γ",
            {"χ⁽³⁾ / (m²/V²)": "chi3_m2_per_v2", "sheet χ⁽³⁾ / (nm³/V²)": "sheet_chi3_nm3_per_v2"},
        ),
    ]
    for name, title, symbol, in_si in higher:
        keys = {f"{symbol} / a.u.{per}": f"{name}_au", f"a.u. a {unit}": f"{name}_per_{measure}_au", **in_si}
        if columns := {heading: result[key] for heading, key in keys.items() if key in result}:
            rotations = keeping(result.alpha, rotations_of(result))
            parts.append(_component_list(f"{title} {symbol}{errors.of(name)}", columns, rotations))
        if name == "beta" and np.abs(result.get("d_voigt_pm_per_v", 0)).max() > 1e-6:
            parts.append(table(f"d = χ⁽²⁾/2 / (pm/V){errors.of(name)}", result.d_voigt_pm_per_v, _PAIRS))
            if "powder_d_pm_per_v" in result:
                parts[-1] += f"\n  powder average {result.powder_d_pm_per_v:.4f}"
    if "averages_au" in result:
        rows = [f"  {_AVERAGES[name]:20}{value:15.7g}" for name, value in result.averages.items()]
        parts.append("\n".join(["Orientational averages / a.u.", *rows]))
    if "alpha_by_shell_au" in result:
        parts.append(shares_report(result))
    if "optical_settings" not in result:
        parts += _dynamic_tables(result, per, errors)
    return "\n\n".join([*parts, *_nuclear_tables(result, errors)])


def _nuclear_tables(result: StoredResult, errors: Errors) -> Iterator[str]:
    """Z* and ∂α/∂u, for one of each set of atoms that symmetry relates; the result file has all."""
    symbols, left = symbols_of(result), result.get("sum_rule_error_au", {})
    atoms = np.unique(result.get("equivalent_atoms", range(len(symbols))))[:_MOST_ATOMS_LISTED]
    rows = [f"{symbols[atom]}{atom + 1} {axis}" for atom in atoms for axis in "xyz"]
    if (charges := result.get("born_charges_e")) is not None:
        title = f"Born charges Z* / e, by the direction of the field{errors.of('born_charges')}"
        listing = table(title, charges[atoms].reshape(-1, 3), [f"u{axis}" for axis in "xyz"], rows)
        yield f"{listing}\n  The sum rule is imposed. It was missed by {left['born_charges']:.4f} e."
    if (slopes := result.get("alpha_derivatives_au")) is not None:
        title = f"∂α/∂u / a.u., by the direction of the displacement{errors.of('alpha_derivatives')}"
        listing = table(title, slopes[atoms][..., VOIGT[0], VOIGT[1]].reshape(-1, 6), _PAIRS, rows)
        yield f"{listing}\n  The sum rule is imposed. It was missed by {left['alpha_derivatives']:.4f} a.u."


def _by_frequency(title: str, omega_ev: Array, tensors: Array, labels: list[str]) -> Iterator[str]:
    """One column for each of these components that is not zero, six to a table."""
    columns = {label: tensors.T[tuple(map("xyz".index, label[::-1]))] for label in labels}
    shown = [label for label, values in columns.items() if np.abs(values).max() > 1e-6 * max(np.abs(tensors).max(), 1)]
    if not shown:
        yield f"{title}\n  Every component is zero."
    parts = {", real part": np.real, ", imaginary part": np.imag} if np.iscomplexobj(tensors) else {"": np.real}
    for (name, part), start in product(parts.items(), range(0, len(shown), 6)):
        values = np.transpose([part(columns[label]) for label in shown[start : start + 6]])
        yield table(title + name, values, shown[start : start + 6], [f"{omega:8.4f} eV" for omega in omega_ev])


def _dynamic_tables(result: StoredResult, per: str, errors: Errors) -> Iterator[str]:
    pairs = _PAIRS
    first, last = [a + pair for a in "xyz" for pair in pairs], [pair + c for pair in pairs for c in "xyz"]
    tables = [
        (f"Polarizability α(ω) / a.u.{per}", "alpha_dynamic_au", pairs, "alpha_dynamic"),
        ("Sheet polarizability α(ω)/area / Å", "sheet_polarizability_dynamic_angstrom", pairs, "alpha_dynamic"),
        ("Dielectric tensor ε(ω) (no unit)", "epsilon_dynamic", pairs, "alpha_dynamic"),
        ("Refractive index √ε, by polarisation (no unit)", "refractive_index", list("xyz"), "alpha_dynamic"),
        ("Absorption coefficient, by polarisation / cm⁻¹", "absorption_per_cm", list("xyz"), "alpha_dynamic"),
        (f"Second harmonic β(−2ω; ω, ω) / a.u.{per}", "beta_shg_au", first, "beta_dynamic"),
        ("Second harmonic χ⁽²⁾ / (pm/V)", "chi2_shg_pm_per_v", first, "beta_dynamic"),
        ("Second harmonic, sheet χ⁽²⁾ / (nm²/V)", "sheet_chi2_shg_nm2_per_v", first, "beta_dynamic"),
        (f"Pockels β(−ω; ω, 0) / a.u.{per}", "beta_pockels_au", last, "beta_dynamic"),
        ("Pockels χ⁽²⁾ / (pm/V)", "chi2_pockels_pm_per_v", last, "beta_dynamic"),
    ]
    fourth = [a * 4 for a in "xyz"] + [f for a, b in ("xy", "xz", "yz") for f in (a + a + b + b, a + b + b + a)]
    tables += [(f"{title} / a.u.{per}", f"{name}_au", fourth, "gamma_dynamic") for name, title in _GAMMAS.items()]
    for title, key, labels, name in tables:
        if (tensors := result.value(key)) is not None:
            known = np.isfinite(tensors).reshape(len(tensors), -1).all(axis=1)
            if known.any():
                yield from _by_frequency(title + errors.of(name), result.omega_ev[known], tensors[known], labels)


def excitation_report(result: StoredResult) -> str:
    energies, errors = result.excitation_energies_ev, errors_of(result)
    values = [energies, energies / EV_PER_HARTREE, result.oscillator_strengths]
    title, columns = "Excitations, with oscillator strengths f", ["energy / eV", "energy / Ha", "f"]
    if "excited_dipoles_au" in result:
        values += list(result.excited_dipoles.T)
        title, columns = f"{title} and relaxed dipoles", columns + [f"μ{axis} / a.u." for axis in "xyz"]
    notes = [
        (label, errors.of(name)) for label, name in (("energies", "excitations"), ("sum of f", "oscillator_strengths"))
    ]
    listing = table(title, np.transpose(values), columns, [str(n + 1) for n in range(len(energies))])
    return "\n".join([listing, *(f"  {label}:{text[1:]}" for label, text in notes if text)])
