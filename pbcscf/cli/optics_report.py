"""The optics of a crystal as text, in the names and the frame that tables of measurements use."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.cli.derived import errors_of, rotations_of
from pbcscf.cli.report import table
from pbcscf.properties.components import allowed_components
from pbcscf.properties.optics.indices import optic_sign_and_angle, principal_axes, principal_indices
from pbcscf.properties.optics.phase_matching import Match
from pbcscf.results.stored import Entries, StoredResult
from pbcscf.system.settings import EV_NANOMETRES
from pbcscf.system.symmetry.standard_frame import optic_axes_of

_MOST_FREQUENCIES = 8
"""The most frequencies that get a paragraph each. For more there are the tables by frequency, and the result file."""
_IF_TURNED = {f"d{a}": f" (d{b} if x ∥ Y)" for a, b in ((31, 32), (32, 31), (15, 24), (24, 15))}
"""In mm2 the standard puts X along the shorter axis. The tables of KTP and LBO put it along a, which is the longer."""
_KINDS = ("isotropic", "uniaxial", "biaxial")


def _error(result: StoredResult, name: str) -> float | None:
    errors = [kind[name] for kind in errors_of(result) if name in kind]
    return sum(errors) if errors else None


def _optic_axes(result: StoredResult) -> int:
    return optic_axes_of(result.standard_frame["point_group"])


def _with_errors(values: Mapping[str, Any], error: float | None, unit: str, style: str = "10.4f") -> list[str]:
    """The errors are relative to a whole tensor, so a small coefficient gets that of the largest."""
    largest = max((abs(value) for value in values.values()), default=0)
    spread = "" if error is None else f" ± {error * largest:.2g}"
    return [f"  {name:24}{np.real(value) + 0.0:{style}}{spread} {unit}".rstrip() for name, value in values.items()]


def _indices(result: StoredResult, epsilon: Array, error: float | None) -> list[str]:
    indices, axes, count = principal_indices(epsilon), principal_axes(epsilon), _optic_axes(result)
    spread = None if error is None else error * abs(1 - indices[-1] ** -2) / 2
    if count == 0:
        return _with_errors({"n": indices[0]}, spread, "")
    sign, angle = optic_sign_and_angle(indices)
    if count == 1:
        named = {"n_o": indices[1], "n_e": indices[np.abs(axes[:, 2]).argmax()]}
    else:
        along = ["XYZ"[np.abs(a).argmax()] if np.abs(a).max() > 1 - 1e-9 else str(a.round(3) + 0.0) for a in axes]
        named = {f"n_{name} ∥ {axis}": index for name, axis, index in zip("xyz", along, indices, strict=True)}
    kind = f"{'positive' if sign > 0 else 'negative'} {_KINDS[count]}" + f", 2V = {angle:.1f}°" * (count == 2)
    return [*_with_errors(named, spread, ""), f"  {'birefringence':24}{np.ptp(indices):10.4f}, {kind}"]


def _coefficients(result: StoredResult, named: Mapping[str, Any], error: float | None) -> list[str]:
    if result.standard_frame["point_group"] == "-6m2":
        named = {"d11 (d22 if X ⊥ mirror)": named["d11"]}
    if result.standard_frame["point_group"] == "mm2":
        named = {name + _IF_TURNED.get(name, ""): value for name, value in named.items()}
    return _with_errors(named, error, "pm/V") or ["  The class makes d zero."]


def _static(result: StoredResult, frame: Entries) -> Iterator[str]:
    yield "Static, with clamped nuclei"
    rotations = frame["rotations"] if "rotations" in frame else frame["axes"] @ rotations_of(result) @ frame["axes"].T
    epsilon, error = frame["epsilon"], _error(result, "alpha")
    pairs = {f"ε_{c.label.upper()}": epsilon[c.indices] for c in allowed_components(rotations, 2) if not c.relation}
    yield from _with_errors(pairs, error and error * (1 - 1 / epsilon.max()), "")
    yield from _indices(result, epsilon, error)
    if "d_named_pm_per_v" in frame:
        yield from _coefficients(result, frame["d_named_pm_per_v"], _error(result, "beta"))
    if (chi := frame.get("chi3_m2_per_v2")) is not None:
        free = [component for component in allowed_components(rotations, 4) if not component.relation]
        named = {f"χ⁽³⁾_{component.label.upper()}": chi[component.indices] for component in free}
        yield from _with_errors(named, _error(result, "gamma"), "m²/V²", "10.3e")


def _at_a_frequency(result: StoredResult, frame: Entries, index: int) -> Iterator[str]:
    wavelength = EV_NANOMETRES / omega_ev if (omega_ev := result.omega_ev[index]) else np.inf
    error = _error(result, "alpha_dynamic")
    yield f"At {wavelength:.6g} nm ({omega_ev:.4f} eV)" + ", with the modes" * ("frequencies_per_cm" in result)
    yield from _indices(result, frame["epsilon_dynamic"][index], error)
    if (n2 := result.get("n2_m2_per_w")) is not None and np.isfinite(n2[index]).all():
        named = {f"n₂ along {axis}": value for axis, value in zip("xyz", n2[index], strict=True)}
        named = named if _optic_axes(result) else {"n₂ along a cube edge": n2[index, 0]}
        yield from _with_errors(named, _error(result, "gamma_dynamic"), "m²/W", "10.3e")
    if frame.get("d_shg_named_pm_per_v"):
        yield f"Its second harmonic, at {wavelength / 2:.6g} nm"
        yield from _indices(result, _harmonic_epsilon(result, index), error)
        named = {name: values[index] for name, values in frame["d_shg_named_pm_per_v"].items()}
        yield from _coefficients(result, named, _error(result, "beta_dynamic"))
        if "phase_matching" in result:
            yield from _matches(result, index)


def _matches(result: StoredResult, index: int) -> Iterator[str]:
    if not (matches := [Match(**match) for match in result.phase_matching[index]]):
        yield "  No direction is phase-matched."
        return
    yield f"Phase matching, with θ and φ from the axes {'x, y, z' if _optic_axes(result) == 2 else 'X, Y, Z'}"
    yield f"  {'type':6}{'plane':7}{'θ / °':>8}{'φ / °':>8}{'|d_eff| / (pm/V)':>18}{'walk-off / °':>14}"
    strongest = max(matches, key=lambda match: (round(match.d_eff_pm_per_v, 6), match.plane == "best"))
    for match in matches:
        figures = f"{match.theta_deg:8.2f}{match.phi_deg:8.2f}{match.d_eff_pm_per_v:18.4f}{match.walk_off_deg:14.2f}"
        yield f"  {'I' * match.type:6}{match.plane:7}{figures}" + _remark(match, strongest)


def _remark(match: Match, strongest: Match) -> str:
    return "  no harmonic is made" if match.d_eff_pm_per_v < 5e-5 else "  the strongest" * (match is strongest)


def _shortest(wavelengths: Mapping[str, float]) -> str:
    found = [
        f"type {'I' * kind} down to {length:.0f} nm" + " or less" * bool(length == wavelengths["scanned"])
        for kind in (1, 2)
        if (length := wavelengths.get(f"type{kind}"))
    ]
    return f"The fundamental is matched in {' and '.join(found)}." if found else "No wavelength is phase-matched."


def _harmonic_epsilon(result: StoredResult, index: int) -> Array:
    """A file of an earlier release has only its indices, which are then laid along the fundamental's axes."""
    if "epsilon_harmonic" in (frame := result.standard_frame):
        return np.asarray(frame["epsilon_harmonic"][index])
    axes = principal_axes(frame["epsilon_dynamic"][index])
    return np.asarray(axes.T * result.principal_indices_harmonic[index] ** 2 @ axes)


def optics_report(result: StoredResult) -> Iterator[str]:
    frame = result.standard_frame
    scissor = f"; scissor {result.scissor_ev:.3f} eV" if "scissor_ev" in result else ""
    is_whole = "alpha" in errors_of(result).basis
    error = "the numerical error alone" if is_whole else "without the error of the basis, often the largest"
    title = f"Optics of point group {frame['point_group']}{scissor}. Each ± is {error}."
    yield title + "\n" + table("The standard axes, in the frame of the input", frame["axes"], rows="XYZ")
    yield "\n".join(_static(result, frame))
    count = 0 if result.response_settings.get("broadening") else len(frame.get("epsilon_dynamic", ()))
    for index in range(count if count <= _MOST_FREQUENCIES else 0):
        yield "\n".join(_at_a_frequency(result, frame, index))
    if (wavelengths := result.get("shortest_matched_wavelength_nm")) and frame["d_shg_named_pm_per_v"]:
        yield _shortest(wavelengths)
    yield "The tensors below are in the frame of the input."
