"""Fractional occupations with an exact electron count."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, erfc, expit

from pbcscf._types import Array

_ROOT_PI, _COLD_SHIFT = np.sqrt(np.pi), np.sqrt(0.5)
_CLEAR_GAP = 3.0
"""In widths. Cold smearing overfills both edges of a gap, so its count is right only with the Fermi level within the
filled bands, where it moves charge among them. So the bands below such a gap are filled wholly."""


@dataclass(frozen=True)
class _Kind:
    """Functions of x = (ε − μ)/width."""

    occupation: Callable[[Array], Array]
    entropy: Callable[[Array], Array]
    order: int
    """The free energy departs from the zero-width energy as this power of the width."""


_KINDS = {
    "none": _Kind(lambda x: np.heaviside(-x, 0.5), np.zeros_like, 2),
    "fermi-dirac": _Kind(lambda x: expit(-x), lambda x: entr(expit(x)) + entr(expit(-x)), 2),
    "gaussian": _Kind(lambda x: erfc(x) / 2, lambda x: np.exp(-(x**2)) / (2 * _ROOT_PI), 2),
    # First order; doi:10.1103/PhysRevB.40.3616
    "methfessel-paxton": _Kind(
        lambda x: erfc(x) / 2 - x * np.exp(-(x**2)) / (2 * _ROOT_PI),
        lambda x: (1 - 2 * x**2) * np.exp(-(x**2)) / (4 * _ROOT_PI),
        4,
    ),
    # doi:10.1103/PhysRevLett.82.3296
    "marzari-vanderbilt": _Kind(
        lambda x: erfc(x + _COLD_SHIFT) / 2 + np.exp(-((x + _COLD_SHIFT) ** 2)) / np.sqrt(2 * np.pi),
        lambda x: (x + _COLD_SHIFT) * np.exp(-((x + _COLD_SHIFT) ** 2)) / np.sqrt(2 * np.pi),
        3,
    ),
}


@dataclass(frozen=True, eq=False)
class Filling:
    occupations_ski: Array
    """The occupation f((ε − μ)/width) of each spin orbital, which is 1 if it is full."""
    fermi_levels_s: Array
    entropy_term: float
    """−TS in Ha."""
    kinds_s: Sequence[str]


@dataclass(frozen=True)
class Smearing:
    kind: str
    width: float

    @property
    def is_monotonic(self) -> bool:
        return _KINDS[self.kind].order == 2

    def zero_width_energy(self, free_energy: float, entropy_term: float) -> float:
        """The energy E₀ at zero smearing, in Ha. If F = E₀ + c·widthⁿ, then −TS = width · dF/d(width) = n (F − E₀)."""
        return free_energy - entropy_term / _KINDS[self.kind].order

    def fill(self, levels_ski: Array, weights_k: Array, electrons: Sequence[float], spinor_size: int = 1) -> Filling:
        """`electrons` has one count for each spin, or a single one if the spins share their Fermi level."""
        weights, groups = 2 // len(levels_ski) // spinor_size * weights_k[:, None], np.split(levels_ski, len(electrons))
        found = [self._fermi_level(levels, weights, count) for levels, count in zip(groups, electrons, strict=True)]
        kinds_s, fermi_levels_s = zip(*found * (len(levels_ski) // len(found)), strict=True)
        x_ski = (levels_ski - np.array(fermi_levels_s)[:, None, None]) / self.width
        entropy = sum((weights * _KINDS[kind].entropy(x)).sum() for kind, x in zip(kinds_s, x_ski, strict=True))
        return Filling(_occupations(kinds_s, x_ski), np.array(fermi_levels_s), -self.width * float(entropy), kinds_s)

    def slopes(self, levels_ski: Array, filling: Filling) -> Array:
        """−df/dε in 1/Ha, by central differences."""
        kinds_s, x = filling.kinds_s, (levels_ski - filling.fermi_levels_s[:, None, None]) / self.width
        return (_occupations(kinds_s, x - 1e-3) - _occupations(kinds_s, x + 1e-3)) / (2e-3 * self.width)

    def _fermi_level(self, levels: Array, weights: Array, electrons: float) -> tuple[str, float]:
        """The kind of smearing used, and the Fermi level in Ha: of several roots, that next to the Gaussian one."""
        order = np.argsort(levels, axis=None)
        levels, weights = levels.ravel()[order], np.broadcast_to(weights, levels.shape).ravel()[order]
        levels, weights = levels[weights > 0], weights[weights > 0]
        below = np.append(0, np.cumsum(weights.astype(np.longdouble)))

        def excess(kind: str, level: float) -> float:
            first, last = np.searchsorted(levels, [level - 40 * self.width, level + 40 * self.width])
            partial = weights[first:last] @ _KINDS[kind].occupation((levels[first:last] - level) / self.width)
            return float(below[first] + partial - electrons)

        def root(kind: str, start: float) -> float:
            """In a gap the count is flat: this takes the middle of where it is right."""
            return sum(_crossing(lambda m, s=s: excess(kind, m) + s, start, self.width) for s in (2e-12, -2e-12)) / 2  # type: ignore[misc]

        last = np.searchsorted(below[1:-1], electrons - 1e-9)
        start, gap = root("gaussian", levels[last]), np.diff(levels[last : last + 2]).sum()
        if self.kind == "marzari-vanderbilt" and below[last + 1] < electrons + 1e-9 and gap > _CLEAR_GAP * self.width:
            return "none", levels[last] + gap / 2
        return self.kind, start if abs(excess(self.kind, start)) < 2e-12 else root(self.kind, start)


def _occupations(kinds_s: Sequence[str], x_ski: Array) -> Array:
    return np.array([_KINDS[kind].occupation(x) for kind, x in zip(kinds_s, x_ski, strict=True)])


def _crossing(function: Callable[[float], float], start: float, width: float) -> float:
    """The nearest point where a function that rises on the whole changes its sign; at most some way off."""
    sign, step = -1.0 if function(start) > 0 else 1.0, width / 4
    near, far = start, start + sign * step
    while sign * function(far) < 0 and step < 10 + 50 * width:
        near, step = far, 1.5 * step
        far = near + sign * step
    for _ in range(70):
        middle = (near + far) / 2
        near, far = (middle, far) if sign * function(middle) < 0 else (near, middle)
    return far
