"""A basis and a GTH potential as entries of CP2K's files."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.system.species import GthPotential, Shell


def _line(values: Iterable[object], indent: int = 1) -> str:
    return "  " * indent + " ".join(f"{value:.8g}" if isinstance(value, float) else str(value) for value in values)


def basis_entry(symbol: str, label: str, shells: Sequence[Shell]) -> str:
    lines = [f"{symbol} {label}", _line([len(shells)])]
    for shell in shells:
        lines.append(_line([shell.l + 1, shell.l, shell.l, *shell.coefficients_pc.shape]))
        lines += [_line(row, 2) for row in np.column_stack([shell.exponents, shell.coefficients_pc])]
    return "\n".join(lines) + "\n"


def _rows(matrix: Array) -> Iterator[Array]:
    return (row[i:] for i, row in enumerate(matrix))


def potential_entry(symbol: str, potential: GthPotential) -> str:
    """Its channels must run from s up, and all above s have spin-orbit terms."""
    local = [potential.local_radius, len(potential.local_coefficients), *potential.local_coefficients]
    lines = [f"{symbol} {potential.name}", _line(potential.electrons_l), _line(local)]
    if cores := potential.core_gaussians:
        lines.append(_line(["NLCC", len(cores)]))
        lines += [_line([np.sqrt(0.5 / core.exponent), 1, 4 * np.pi * core.height], 2) for core in cores]
    lines.append(_line([len(potential.channels), *["SOC"] * (len(potential.channels) > 1)]))
    for channel in potential.channels:
        first, *others = _rows(channel.coupling)
        others += [row for twin in potential.spin_orbit_channels if twin.l == channel.l for row in _rows(twin.coupling)]
        lines += [_line([channel.radius, len(first), *first], 2), *(_line(row, 3) for row in others)]
    return "\n".join(lines) + "\n"
