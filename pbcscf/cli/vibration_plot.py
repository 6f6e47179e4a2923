"""The infrared and Raman spectra, as one picture."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pbcscf._types import Array
from pbcscf._units import PER_CM_PER_HARTREE
from pbcscf.cli.derived import oscillators_of, title_of
from pbcscf.cli.plots import save
from pbcscf.properties.vibrations.coupling import stokes_intensities
from pbcscf.results.stored import StoredResult
from pbcscf.runtime.files import on_one_rank
from pbcscf.system.settings import SpectrumSettings

_Panels = dict[str, dict[str, Array]]


def _lines(result: StoredResult, heights_m: Array, wavenumbers: Array, width: float) -> Array:
    """A spectrum of Lorentzians with these peak heights, and this full width at half height in cm⁻¹."""
    real = result.frequencies_per_cm > 0
    return 1 / (1 + (2 * (wavenumbers[:, None] - result.frequencies_per_cm[real]) / width) ** 2) @ heights_m[real]


def _infrared(result: StoredResult, wavenumbers: Array, width: float) -> _Panels:
    if (intensities := result.get("ir_intensities_km_per_mol")) is None:
        return {"modes": {"": _lines(result, np.ones_like(result.frequencies_per_cm), wavenumbers, width)}}
    if (frame := result.get("standard_frame")) is None:
        return {"infrared intensity / (km/mol)": {"": _lines(result, intensities.round(6), wavenumbers, width)}}
    epsilon = result.epsilon + oscillators_of(result).epsilon(
        wavenumbers / PER_CM_PER_HARTREE, width / PER_CM_PER_HARTREE
    )
    indices: dict[str, Array] = {}
    for name, axis in zip("XYZ", frame["axes"], strict=True):
        index = np.sqrt(axis @ epsilon @ axis)
        if not any(np.allclose(index, other, rtol=1e-3) for other in indices.values()):
            indices[f"E ∥ {name}"] = index
    return {
        "absorption / cm⁻¹": {name: 4 * np.pi * wavenumbers * index.imag for name, index in indices.items()},
        "reflectivity": {name: np.abs((index - 1) / (index + 1)) ** 2 for name, index in indices.items()},
    }


@on_one_rank
def plot_vibrations(path: str | Path, result: StoredResult) -> None:
    settings = SpectrumSettings(**result.get("spectrum_settings", {}))
    top = result.get("lo_frequencies_per_cm", result.frequencies_per_cm).max()
    wavenumbers = np.linspace(0, 1.12 * top + 10 * settings.linewidth, 4000)
    panels = _infrared(result, wavenumbers, settings.linewidth)
    if (activities := result.get("raman_activities_angstrom4_per_amu")) is not None:
        heights = stokes_intensities(result.frequencies_per_cm, activities, settings)
        label = f"random orientation, {settings.laser:g} nm, {settings.temperature:g} K"
        panels["relative Raman intensity"] = {label: _lines(result, heights, wavenumbers, settings.linewidth)}
    figure = Figure(figsize=(7, 0.9 + 2 * len(panels)), layout="constrained")
    stack = figure.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
    for axes, (name, curves) in zip(stack, panels.items(), strict=True):
        for label, values in curves.items():
            axes.plot(wavenumbers, values, label=label, linewidth=1.1)
        axes.set(ylabel=name, ylim=0)
        if any(curves):
            axes.legend(fontsize="small")
    stack[0].set(title=title_of(result))
    stack[-1].set(xlabel="wavenumber / cm⁻¹", xlim=wavenumbers[[0, -1]])
    save(figure, path)
