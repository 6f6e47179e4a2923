"""Pictures of a run. The file's ending chooses the format."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from pbcscf._types import Array
from pbcscf.cli.derived import symbols_of, title_of
from pbcscf.properties.optics.indices import axes_of_the_angles
from pbcscf.properties.optics.phase_matching import PLANES, TYPES, SecondHarmonic
from pbcscf.results.stored import StoredResult
from pbcscf.runtime.files import on_one_rank, replacing
from pbcscf.system.settings import EV_NANOMETRES
from pbcscf.system.species import SHELL_NAMES
from pbcscf.system.symmetry.standard_frame import optic_axes_of
from pbcscf.system.tensors import rotate

_NEAR_THE_FERMI_LEVEL, _LEAST_SPIN = 4.0, 0.05  # in eV; and the least ⟨σ⟩ that shows as a colour
_MOST_PARTS, _LEAST_PART = 8, 0.03
"""To keep a DOS legible: the most projections that are drawn, and the share of its peak that each must reach."""


def save(figure: Figure, path: str | Path) -> None:
    with replacing(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix[1:].lower(), dpi=120)


@on_one_rank
def plot_run(path: str | Path, result: StoredResult) -> None:
    if "dispersion_epsilon" in result:
        _plot_tuning(path, result)
    elif "omega_ev" in result:
        _plot_spectrum(path, result)
    else:
        orders = zip(("first order", "second order"), result.get("response_history", ()), strict=False)
        _plot_convergence(path, {"SCF": result.scf_history, **dict(orders)})


def _tuning_curves(epsilon_at: Callable[[Array], Array], optic_axes: int, omega_ev: Array) -> dict[str, Array]:
    """The phase-matching angle in degrees that varies in each principal plane, at each fundamental frequency."""
    is_biaxial = optic_axes == 2
    curves: dict[str, Array] = {}
    for index, both in enumerate(zip(epsilon_at(omega_ev), epsilon_at(2 * omega_ev), strict=True)):
        harmonic = SecondHarmonic(*(rotate(epsilon, axes_of_the_angles(both[0], optic_axes)) for epsilon in both))
        for kind, plane in product(TYPES, PLANES if is_biaxial else ["xz"]):
            for number, match in enumerate(harmonic.in_plane(kind, plane)):
                label = (
                    "_" * number + f"type {'I' * kind}" + f", {'φ' if plane == 'xy' else 'θ'} in {plane}" * is_biaxial
                )
                curves.setdefault(label, np.full(len(omega_ev), np.nan))[index] = match[1 + (plane == "xy")]
    return curves


def _plot_tuning(path: str | Path, result: StoredResult) -> None:
    from scipy.interpolate import CubicSpline  # slow to import

    epsilon_at = CubicSpline(result.dispersion_omega_ev, result.dispersion_epsilon)
    optic_axes, (longest, edge) = (
        optic_axes_of(result.standard_frame["point_group"]),
        EV_NANOMETRES / epsilon_at.x[[0, -1]],
    )
    figure, lengths = Figure(figsize=(9, 3.6), layout="constrained"), np.geomspace(edge, longest, 200)
    (left, right), epsilons = figure.subplots(1, 2), epsilon_at(EV_NANOMETRES / lengths)
    if optic_axes == 1:
        indices = dict(zip(("$n_o$", "$n_e$"), np.sqrt(epsilons[:, [0, 2], [0, 2]]).T, strict=True))
    else:
        indices = dict(zip(("$n_x$", "$n_y$", "$n_z$"), np.sqrt(np.linalg.eigvalsh(epsilons)).T, strict=True))
    fundamentals = np.geomspace(2 * edge, lengths[-1], 120)
    angles = _tuning_curves(epsilon_at, optic_axes, EV_NANOMETRES / fundamentals)
    for axes, x, curves in ((left, lengths, indices), (right, fundamentals, angles)):
        for label, values in curves.items():
            axes.plot(x, values, label=label)
        if curves:
            axes.legend()
    if not angles:
        right.text(0.5, 0.5, "no phase matching", ha="center", transform=right.transAxes)
    left.set(xlabel="wavelength / nm", ylabel="refractive index", title=title_of(result, empirical=True))
    right.set(xlabel="fundamental wavelength / nm", ylabel="angle / °", xlim=fundamentals[[0, -1]], ylim=(0, 90))
    right.set(title=f"second harmonic, with {'the modes' if 'polarities_au' in result else 'clamped nuclei'}")
    save(figure, path)


def _plot_spectrum(path: str | Path, result: StoredResult) -> None:
    """A crystal's refractive index and absorption; else the real and the imaginary part of α."""
    alpha_wa, index_wa = np.diagonal(result.alpha_dynamic, axis1=1, axis2=2), result.value("refractive_index")
    if index_wa is None:
        panels = {"Re α / a.u.": alpha_wa.real, "Im α / a.u.": alpha_wa.imag if np.iscomplexobj(alpha_wa) else None}
    else:
        panels = {"refractive index n": index_wa.real, "absorption coefficient / cm⁻¹": result.get("absorption_per_cm")}
    present = {label: values for label, values in panels.items() if values is not None}
    figure, order = Figure(figsize=(6, 1 + 2.3 * len(present)), layout="constrained"), np.argsort(result.omega_ev)
    stack = figure.subplots(len(present), sharex=True, squeeze=False)[:, 0]
    for axes, (label, values_wa) in zip(stack, present.items(), strict=True):
        for axis, values, line in zip("xyz", values_wa[order].T, ("-", "--", ":"), strict=True):
            axes.plot(result.omega_ev[order], values, line, marker="." if len(order) < 20 else "", label=f"E ∥ {axis}")
        axes.set(ylabel=label)
    stack[0].set(title=title_of(result))
    stack[0].legend()
    stack[-1].set(xlabel="photon energy / eV")
    save(figure, path)


def _plot_convergence(path: str | Path, histories: Mapping[str, Sequence[Mapping[str, float]]]) -> None:
    figure = Figure(figsize=(5.5, 3.6), layout="constrained")
    axes = figure.subplots()
    for label, history in histories.items():
        axes.semilogy(range(1, len(history) + 1), [cycle["error"] or np.nan for cycle in history], ".-", label=label)
    axes.set(xlabel="cycle", ylabel="error norm over all k points")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
    save(figure, path)


@on_one_rank
def plot_relaxation(path: str | Path, result: StoredResult) -> None:
    energies, forces = result.relaxation_energies_ev, result.relaxation_forces_ev_per_angstrom
    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(np.subtract(energies, energies[-1]), ".-")
    right.semilogy(np.maximum(forces, 1e-8), ".-")
    for axes, label in ((left, "free energy above the last step / eV"), (right, "largest force / (eV/Å)")):
        axes.set(xlabel="step", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    save(figure, path)


def _band_structure(result: StoredResult) -> BandStructure:
    atoms, labels = result.atoms, result.band_path
    cell = atoms.cell.uncomplete(atoms.pbc)
    points = result.get("band_special_points") or cell.bandpath(labels, npoints=2, pbc=atoms.pbc).special_points
    return BandStructure(
        BandPath(cell, result.band_kpoints, dict(points), labels), result.band_energies_ev, result.fermi_level_ev
    )


def _by_element(result: StoredResult) -> dict[str, Array]:
    """The density of states [s, energy] of each element and shell, such as "Ni d"."""
    symbols, parts_sale = np.array(symbols_of(result)), result.get("projected_dos_per_ev", np.zeros((0, 0, 0, 0)))
    return {
        f"{symbol} {name}": parts_sale[:, symbols == symbol, l].sum(axis=1)
        for symbol in dict.fromkeys(symbols)
        for l, name in enumerate(SHELL_NAMES[: parts_sale.shape[2]])
    }


def _draw_texture(axes: Any, distances: Array, levels_kn: Array, texture_kna: Array) -> bool:
    """Colours the bands by the component of their spin that is largest near the Fermi level, if any shows."""
    if not texture_kna.size:
        return False
    near_ka = np.abs(texture_kna[np.abs(levels_kn) < _NEAR_THE_FERMI_LEVEL])
    if near_ka.max(initial=0) < _LEAST_SPIN:
        return False
    axis, places_kn = int(near_ka.sum(axis=0).argmax()), np.broadcast_to(distances[:, None], levels_kn.shape)
    dots = axes.scatter(places_kn, levels_kn, 4, texture_kna[..., axis], cmap="coolwarm", vmin=-1, vmax=1, zorder=3)
    axes.figure.colorbar(dots, ax=axes, label=f"⟨σ_{'xyz'[axis]}⟩", location="left", aspect=40)
    return True


@on_one_rank
def plot_bands(path: str | Path, result: StoredResult) -> None:
    """The bands beside the density of states, both from the Fermi level. With two spins the minority's goes left."""
    bands, parts, energies, states_se = (
        _band_structure(result),
        _by_element(result),
        result.dos_energies_ev,
        result.dos_per_ev,
    )
    figure = Figure(figsize=(7.5, 4.5), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, width_ratios=(5, 2))
    distances, ticks, names = bands.get_labels()
    jumps = np.flatnonzero(np.diff(distances) < 1e-10) + 1
    largest = sorted(parts, key=lambda name: -parts[name].max())[:_MOST_PARTS]
    shown = [name for name in parts if name in largest and parts[name].max() > _LEAST_PART * states_se.max()]
    texture_kna = result.get("spin_texture", np.zeros((0, 0, 3)))
    has_texture = _draw_texture(left, distances, bands.energies[0] - bands.reference, texture_kna)
    for spin, levels in enumerate(bands.energies):
        left.plot(
            np.insert(distances, jumps, np.nan),
            np.insert(levels - bands.reference, jumps, np.nan, 0),
            "0.6" if has_texture else f"C{spin}",
            linewidth=0.5 if has_texture else 1,
        )
    for spin, states in enumerate(states_se):
        sign, label = 1 - 2 * spin, ("majority", "minority")[spin] if len(states_se) == 2 else "total"
        right.fill_betweenx(energies - bands.reference, sign * states, color=f"C{spin}", alpha=0.25, lw=0, label=label)
    for (colour, name), spin in product(enumerate(shown, 2), range(len(states_se))):
        signed = (1 - 2 * spin) * parts[name][spin]
        right.plot(signed, energies - bands.reference, f"C{colour}", lw=1, label="_" * spin + name)
    labels: dict[float, list[str]] = {}
    for tick, name in zip(ticks, names, strict=True):
        labels.setdefault(round(tick, 8), []).append("Γ" if name == "G" else name)
    left.set_xticks(list(labels), ["|".join(together) for together in labels.values()])
    left.set(
        xlim=(0, max(distances[-1], *labels)),
        ylim=energies[[0, -1]] - bands.reference,
        ylabel="energy from the Fermi level / eV",
        title=title_of(result),
    )
    left.grid(axis="x")
    right.set(xlim=0 if len(states_se) == 1 else None, xlabel="states / (eV · cell)")
    for axes in (left, right):
        axes.axhline(0, color="0.5", linewidth=0.6, linestyle="--")
    right.legend(fontsize="small")
    save(figure, path)
