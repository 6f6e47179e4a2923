"""A density of transitions on a grid of energies, and the causal function whose absorption it is.

A transition of energy Δ and static strength s adds s Δ²/(Δ² − z²) to a susceptibility. Each is spread over a triangle
as wide as Δ changes from one k point to the next. A triangle ends, and it is cut at the absorption edge. So nothing is
absorbed below that, and Σ s is kept exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE

_SCALE, _STEP, _NODES = 10 / EV_PER_HARTREE, 1e-3, 5700
"""The nodes are even in ln(1 + E/scale): 10 meV apart at the edge, and up to 3 keV."""
_FREQUENCIES_AT_ONCE = 200  # bounds the memory of the transform


@dataclass(frozen=True)
class Energies:
    edge: float
    """In Ha: the least direct gap. A metal's is 0, and its strengths are s Δ², which stay finite."""

    @cached_property
    def nodes(self) -> Array:
        return self.edge + _SCALE * np.expm1(_STEP * np.arange(_NODES))

    def _nearest(self, energies: Array) -> Array:
        return np.rint(np.log1p(np.maximum(energies - self.edge, 0) / _SCALE) / _STEP).astype(int)

    def curvatures(self, energies_t: Array, widths_t: Array, strengths_tc: Array) -> Array:
        """[node, c]: the triangles' second differences, which have three entries each. A width is half the base."""
        peak = np.clip(self._nearest(energies_t), 1, _NODES - 2)
        left = np.minimum(self._nearest(energies_t - widths_t), peak - 1)
        right = np.clip(self._nearest(energies_t + widths_t), peak + 1, _NODES - 1)
        rising, falling = 2 / ((right - left) * (peak - left)), 2 / ((right - left) * (right - peak))
        places = np.concatenate([left, peak, right]), np.tile(np.arange(len(peak)), 3)
        return (
            coo_array((np.concatenate([rising, -rising - falling, falling]), places), (_NODES, len(peak)))
            @ strengths_tc
        )

    @staticmethod
    def strengths(curvatures_nc: Array) -> Array:
        """[node, c]: the strength at each node, from a sum of `curvatures`."""
        strengths_nc = np.roll(curvatures_nc.cumsum(axis=0).cumsum(axis=0), 1, axis=0)
        strengths_nc[[0, -1]] = 0
        return strengths_nc

    def susceptibility(self, strengths_nc: Array, frequencies_w: Array) -> Array:
        """[w, c]: the Kramers-Kronig integral ∫ g(E) [1/(E − z) + 1/(E + z)] dE, exact for a g of straight pieces.

        The frequencies z are in Ha, and real or above the real axis. At a real one the imaginary part is π g.
        """
        nodes = self.nodes
        factors_n = nodes if self.edge else np.divide(1, nodes, out=np.zeros(_NODES), where=nodes > 0)
        density_nc = strengths_nc * (factors_n / (2 * np.gradient(nodes)))[:, None]
        kinks_nc = np.diff(np.diff(density_nc, axis=0) / np.diff(nodes)[:, None], axis=0, prepend=0, append=0)
        rows = []
        for part_w in np.array_split(frequencies_w, -(-len(frequencies_w) // _FREQUENCIES_AT_ONCE)):
            for_z, for_minus_z = (nodes + 0j - part_w[:, None]).conj(), nodes + 0j + part_w[:, None]
            integrals_wn = _x_log_x(for_z).conj() + _x_log_x(for_minus_z)
            rows.append(integrals_wn.real @ kinks_nc + 1j * (integrals_wn.imag @ kinks_nc))
        return np.vstack(rows)


def _x_log_x(values: Array) -> Array:
    """On or above the real axis."""
    logarithms = np.log(np.maximum(np.abs(values), 1e-300)) + 1j * np.arctan2(np.abs(values.imag), values.real)
    return values * logarithms
