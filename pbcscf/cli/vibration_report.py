"""The vibrations as text."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from pbcscf._units import PER_CM_PER_HARTREE
from pbcscf.cli.derived import errors_of, oscillators_of
from pbcscf.cli.report import table
from pbcscf.results.stored import StoredResult

_PAIRS = ["1 (XX)", "2 (YY)", "3 (ZZ)", "4 (YZ)", "5 (XZ)", "6 (XY)"]
_SHIFTED = 0.05
"""In cm⁻¹, half the last digit printed. A mode counts as LO if it lies further than this from every TO frequency."""


def _modes(result: StoredResult) -> str:
    """One row for each set of degenerate modes."""
    frequencies = result.frequencies_per_cm
    intensities = {"IR / (km/mol)": result.get("ir_intensities_km_per_mol")}
    intensities["Raman / (Å⁴/amu)"] = result.get("raman_activities_angstrom4_per_amu")
    columns = {name: values for name, values in intensities.items() if values is not None}
    errors = {"± noise": result.frequency_noise_per_cm, "± basis": result.get("frequency_basis_error_per_cm")}
    known = {name: values for name, values in errors.items() if values is not None}
    lines = [
        f"Modes at Γ, of point group {result.point_group}" + "; intensities are summed over each row" * bool(columns),
        f"  {'modes':9}{'label':8}{'ν / cm⁻¹':>10}"
        + "".join(f"{name:>9}" for name in known)
        + "".join(f"{name:>19}" for name in columns),
    ]
    for (frequency, label), same in groupby(
        range(len(frequencies)), lambda m: (frequencies[m].round(1), result.irreps[m])
    ):
        modes = list(same)
        numbers = f"{modes[0] + 1}" + f"-{modes[-1] + 1}" * (len(modes) > 1)
        remark = "   translation or rotation" * bool(frequency == 0)
        bars = "".join(f"{values[modes].max():9.1f}" for values in known.values())
        sums = "".join(f"{values[modes].sum():19.3f}" for values in columns.values())
        lines.append(f"  {numbers:9}{label:8}{frequency:10.1f}{bars}{sums}{remark}")
    if result.atoms.pbc.any():
        lines.append("  The k mesh's error in the frequencies is not estimated. It is small on a mesh that suits α.")
    if "± basis" not in known:
        lines.append("  The frequencies' basis error is not estimated. Without a completion it is often over 5 %.")
    return "\n".join(lines)


def _crystal(result: StoredResult) -> Iterator[str]:
    if (frame := result.get("standard_frame")) is None:
        return
    lines = ["LO modes / cm⁻¹, for a wave vector along each standard axis"]
    for name, axis in zip("XYZ", frame["axes"], strict=True):
        shifted = oscillators_of(result).longitudinal(axis, result.epsilon, None)[0] * PER_CM_PER_HARTREE
        new = shifted[np.abs(shifted[:, None] - result.frequencies_per_cm).min(axis=1) > _SHIFTED]
        lines.append(f"  {name}" + ("".join(f"{frequency:9.1f}" for frequency in new) or "  No mode is polar."))
    yield "\n".join(lines)
    title = "Static dielectric tensor ε₀, in the standard frame, with the cell clamped (no unit)"
    yield table(title + errors_of(result).of("epsilon_static"), frame["epsilon_static"], "XYZ", "XYZ")
    if (electro_optic := frame.get("electro_optic_pm_per_v")) is not None and np.abs(electro_optic).max() > 1e-6:
        title = "Electro-optic tensor r / (pm/V), in the standard frame, with the cell clamped"
        yield table(title, electro_optic, ["1 (X)", "2 (Y)", "3 (Z)"], _PAIRS)


def vibration_report(result: StoredResult) -> str:
    force = np.linalg.norm(result.forces_ev_per_angstrom, axis=1).max()
    return "\n\n".join([_modes(result) + f"\n  The largest force at rest is {force:.4f} eV/Å.", *_crystal(result)])
