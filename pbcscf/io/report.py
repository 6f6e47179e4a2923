"""Results as text, with labelled axes and units."""

from collections.abc import Mapping, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.ground.state import GroundState
from pbcscf.properties.components import allowed_components, point_group_of
from pbcscf.response.driver import percent
from pbcscf.response.result import Response

_AVERAGES = {
    "alpha_mean": "mean α",
    "alpha_anisotropy": "anisotropy of α",
    "beta_vector": "|β|",
    "beta_hrs": "β, hyper-Rayleigh",
    "gamma_mean": "mean γ",
}


def ground_report(ground: GroundState) -> str:
    outcome = "converged" if ground.converged else "NOT converged"
    lines = [f"Ground state: {outcome} after {ground.cycles} cycles"]
    lines += [f"  {name:26}{value:20.10f} Ha" for name, value in ground.energy_terms.items()]
    if ground.smearing:
        lines.append(f"  {'free energy':26}{ground.free_energy:20.10f} Ha")
    lines.append(f"  {'energy at zero smearing' if ground.smearing else 'total energy':26}{ground.energy:20.10f} Ha")
    lines.append(f"  {'electrons':26}{ground.electrons:20.10f}")
    if len(ground.eigenvalues) > 1:
        lines.append(f"  {'magnetic moment':26}{ground.magnetic_moment:20.10f} μB")
        moments = zip(ground.atoms.symbols, ground.magnetic_moments, strict=True)
        lines += [
            f"    {f'{symbol}{number} (Mulliken)':24}{moment:20.4f} μB"
            for number, (symbol, moment) in enumerate(moments, 1)
        ]
    if ground.spin_squared is not None:
        lines.append(f"  {'⟨S²⟩':26}{ground.spin_squared:20.6f}")
    lines += [f"  {f'{name} Hessian':26}{value:20.6f} Ha" for name, value in ground.stability.items()]
    if ground.gap == 0:
        lines.append(f"  {'Fermi level':26}{ground.fermi_level * EV_PER_HARTREE:20.4f} eV")
    elif ground.gap is not None:
        name = "gap on the k mesh" if ground.atoms.pbc.any() else "HOMO-LUMO gap"
        lines.append(f"  {name:26}{ground.gap * EV_PER_HARTREE:20.4f} eV")
    return "\n".join(lines)


def gradient_report(ground: GroundState, gradients: Mapping[str, Array]) -> str:
    parts = []
    if "forces" in gradients:
        labels = [f"{symbol}{number}" for number, symbol in enumerate(ground.atoms.symbols, 1)]
        parts.append(_table("Forces / (eV/Å)", gradients["forces"], rows=labels))
    if "stress" in gradients:
        parts.append(
            _table(
                "Stress / (eV/Å³); positive if the cell wants to shrink",
                gradients["stress"][[[0, 5, 4], [5, 1, 3], [4, 3, 2]]],
            )
        )
    return "\n\n".join(parts)


def _table(title: str, matrix: Array, columns: Sequence[str] = "xyz", rows: Sequence[str] = "xyz") -> str:
    width = max(map(len, rows))
    lines = [title, " " * (2 + width) + "".join(f"{name:>15}" for name in columns)]
    for label, row in zip(rows, np.round(matrix, 6) + 0.0, strict=True):
        lines.append(f"  {label:{width}}" + "".join(f"{value:15.6f}" for value in row))
    return "\n".join(lines)


def _component_list(title: str, columns: dict[str, Array], rotations: Array) -> str:
    """One row for each component that symmetry allows. A dependent one shows how it follows from the others."""
    components = allowed_components(rotations, next(iter(columns.values())).ndim)
    if not components:
        return f"{title}\n  The point group makes every component zero."
    count = sum(component.relation is None for component in components)
    lines = [f"{title}\n  {count} independent; indices may be permuted; the components not listed are zero"]
    lines.append(" " * 6 + "".join(f"{name:>20}" for name in columns))
    for component in components:
        values = "".join(f"{tensor[component.indices]:20.7g}" for tensor in columns.values())
        terms = [
            f"{weight:+.4g} {label}".replace("1 ", "", abs(round(weight, 3)) == 1)
            for label, weight in (component.relation or {}).items()
        ]
        lines.append(f"  {component.label:4}{values}" + ("   = " + " ".join(terms).removeprefix("+") if terms else ""))
    return "\n".join(lines)


def response_report(response: Response) -> str:
    per = " a cell" if response.mesh_error or response.ground.atoms.pbc.any() else ""
    scaled = response.per_length or response.per_area or {}
    unit = "bohr" if response.per_length else "bohr²"

    def titled(title: str, name: str) -> str:
        error = response.mesh_error.get(name)
        return title if error is None else f"{title}; k-mesh error about {percent(error)}"

    parts = [] if response.converged else ["The response is NOT converged. Its last values follow."]
    parts.append(_table(f"Uncoupled polarizability α₀ / a.u.{per}", response.alpha_uncoupled))
    parts.append(_table(titled(f"Polarizability α / a.u.{per}", "alpha"), response.alpha))
    if scaled:
        parts.append(_table(f"Polarizability α / a.u. a {unit}", scaled["alpha"]))
    if response.epsilon is not None and response.epsilon_uncoupled is not None:
        parts.append(_table("Uncoupled dielectric tensor ε₀ (no unit)", response.epsilon_uncoupled))
        parts.append(_table("Dielectric tensor ε (no unit)", response.epsilon))
    higher = [
        ("beta", "First hyperpolarizability", "β", "χ⁽²⁾ / (pm/V)", response.chi2_pm_per_v),
        ("gamma", "Second hyperpolarizability", "γ", "χ⁽³⁾ / (m²/V²)", response.chi3_m2_per_v2),
    ]
    for name, title, symbol, si_name, si_tensor in higher:
        columns = {
            f"{symbol} / a.u.{per}": getattr(response, name),
            si_name: si_tensor,
            f"a.u. a {unit}": scaled.get(name),
        }
        if present := {heading: tensor for heading, tensor in columns.items() if tensor is not None}:
            parts.append(_component_list(titled(f"{title} {symbol}", name), present, point_group_of(response.ground)))
        if name == "beta" and response.d_voigt_pm_per_v is not None and np.abs(response.d_voigt_pm_per_v).max() > 1e-6:
            parts.append(_table("d = χ⁽²⁾/2 / (pm/V)", response.d_voigt_pm_per_v, ["xx", "yy", "zz", "yz", "xz", "xy"]))
    if response.averages:
        rows = [f"  {_AVERAGES[name]:20}{value:15.7g}" for name, value in response.averages.items()]
        parts.append("\n".join(["Orientational averages / a.u.", *rows]))
    return "\n\n".join(parts)
