"""Pictures of a spectrum, and of the shares of α and d."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pbcscf.cli.derived import title_of
from pbcscf.cli.plots import save
from pbcscf.cli.shares_report import by_element, percentages
from pbcscf.cli.spectrum_report import spectra_of
from pbcscf.results.stored import StoredResult
from pbcscf.runtime.files import on_one_rank
from pbcscf.system.species import SHELL_NAMES

_MOST_CURVES = 4
_DRUDE_CUT = 1.0  # in eV: a metal's ε is scaled to its values above this
_BANDS_DRAWN = (-25, 35)  # in eV from the Fermi level


@on_one_rank
def plot_spectrum(path: str | Path, result: StoredResult) -> None:
    """A panel for each spectrum. Real parts are dashed, beside the imaginary ones."""
    panels, order = [panel for panel in spectra_of(result) if panel[2]], np.argsort(result.omega_ev)
    rows, omega_ev = -(-len(panels) // 2), result.omega_ev[order]
    figure = Figure(figsize=(10, 0.5 + 2.8 * rows), layout="constrained")
    for number, (name, unit, components, _) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, 2, number)
        for colour, (label, values) in enumerate(list(components.items())[:_MOST_CURVES]):
            parts = {"--": "Re ", "-": "Im "} if np.iscomplexobj(values) else {"-": ""}
            for (line, part), curve in zip(parts.items(), (values.real, values.imag), strict=False):
                axes.plot(omega_ev, curve[order], f"C{colour}{line}" + "." * (len(order) < 20), label=part + label)
        if not result.absorption_edge_ev and (above := omega_ev > _DRUDE_CUT).any():
            shown = np.array([np.asarray(line.get_ydata())[above] for line in axes.lines])
            axes.set_ylim(1.1 * min(shown.min(), 0), 1.1 * max(shown.max(), 1e-9))
        axes.axhline(0, color="0.5", linewidth=0.6)
        axes.set(xlabel="photon energy / eV", ylabel=name + f" / ({unit})" * bool(unit))
        axes.legend(fontsize="small", ncols=2)
    figure.suptitle(title_of(result, empirical=True) + ", local fields" * result["optical_settings"]["local_fields"])
    save(figure, path)


@on_one_rank
def plot_shares(path: str | Path, result: StoredResult) -> None:
    """For each tensor: the shares of the elements and their shells, and those of the bands with their running sum."""
    bands, elements = percentages(result, "band"), dict(by_element(result))
    figure = Figure(figsize=(9, 0.5 + 2.8 * len(bands)), layout="constrained")
    energies = result.band_levels_ev - result.fermi_level_ev
    for (left, right), (name, shares_n) in zip(
        figure.subplots(len(bands), 2, squeeze=False), bands.items(), strict=True
    ):
        shares_el = np.array([shares[name] for shares in elements.values()])
        width = 0.8 / shares_el.shape[1]
        for l, shares_e in enumerate(shares_el.T):
            left.bar(np.arange(len(elements)) - 0.4 + (l + 0.5) * width, shares_e, width, label=SHELL_NAMES[l])
        left.set_xticks(
            range(len(elements)), [f"{e}: {row.sum():.0f} %" for e, row in zip(elements, shares_el, strict=True)]
        )
        left.set(ylabel=f"share of {name} / %")
        right.vlines(energies, 0, shares_n, label="each band")
        right.step(energies, np.cumsum(shares_n), "C1", where="post", label="their sum")
        right.set(xlabel="mean energy of the band from the Fermi level / eV", xlim=_BANDS_DRAWN)
        for axes in (left, right):
            axes.axhline(0, color="0.5", linewidth=0.6)
            axes.legend(fontsize="small")
    figure.suptitle(title_of(result, empirical=True))
    save(figure, path)
