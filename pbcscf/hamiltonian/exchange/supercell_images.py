"""The pairs that hold exact exchange, and where a pair beyond them repeats one of them on the k mesh."""

from itertools import product
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.kernel import is_cut_by_choice, kernel_radius, mesh_supercell
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.hamiltonian.precision import screening_threshold
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_KERNEL_MARGIN = 4.0
"""In bohr: how much further than the overlap exchange reaches, even on a coarse mesh."""
_SLACK_WITH_CELLS, _LEAST_RADIUS_FOR_SLACK = 40, 11.0
"""That fit has no errors that must cancel between far pairs. At 10⁴ an empty orbital of MgO collapses."""
_GROWTH_FOR_TAILS, _GROWTH_AGAINST_COLLAPSE = 2.5, 4.0
"""From two supercells along each axis to three is a factor of 3.4."""
_RANGE_OF_THE_DENSITY = 25.0
"""In bohr, in a nearly dependent basis. A range that a response chose from the gap allows for that already."""
COARSE_RADIUS = 14.0
"""In bohr. From this kernel radius on, the fit by pairs is contracted in tiles: an FFT box is larger and slower."""
_BOND = 2.5
"""In bohr. Beyond it the exchange matrix falls at least as 1/r⁴."""


def to_nearest(vectors: Array, lattice: Array) -> Array:
    """The vector of a reduced lattice that takes each to its shortest image."""
    steps = np.array(list(product((0, -1, 1), repeat=len(lattice)))) @ lattice
    shifts = -np.rint(vectors @ np.linalg.pinv(lattice)) @ lattice
    return shifts + steps[(2 * (vectors + shifts) @ steps.T + (steps**2).sum(axis=1)).argmin(axis=-1)]


class SupercellImages:
    """D[R + T] = exp(−ik·T) D[R] for each vector T of the mesh's supercell, with k any point of the mesh."""

    def __init__(self, system: System, threshold: float) -> None:
        """`threshold` is that of the overlap, whose reach the methods take."""
        self.radius, self._threshold = kernel_radius(system), threshold
        self._has_long_tails = system.exchange_fit != "cells" and self.radius < COARSE_RADIUS
        self._is_nearly_dependent = threshold < screening_threshold(system.settings.precision, 1)
        self._clearance = _KERNEL_MARGIN if is_cut_by_choice(system) else _RANGE_OF_THE_DENSITY
        self._is_crystal, self._slack = system.structure.dimension == 3, 1.0
        if system.exchange_fit == "cells" and self.radius > _LEAST_RADIUS_FOR_SLACK:
            self._slack = _SLACK_WITH_CELLS / max(4 * system.functional.exchange_at_contact, 1)
            self._slack *= min(1e-4 / system.settings.precision, 1)
        self._supercell, self._k = mesh_supercell(system), system.kpoints.vectors[-1]
        self._point_count = system.kpoint_count
        self._covering_radius = float(np.sqrt((self._supercell**2).sum())) / 2

    def extent(self, reach: Any, radius: float = np.inf) -> Any:
        """The range in bohr of K, or of its part from atoms within `radius`. The functions' tails add to it."""
        radius = min(radius, self.radius)
        # A chain or a slab has few pairs, and its functions for the vacuum magnify whatever is cut off.
        at_the_edge = min((_BOND / radius) ** 4, 1) / self._slack if self._is_crystal else 1
        return np.maximum(radius + np.sqrt(max(1 - np.log(at_the_edge) / np.log(self._threshold), 0.25)) * reach, reach)

    def most_growth(self, extent: float) -> float:
        """By what factor a box for that extent may grow so as to hold whole supercells, which is exact on the mesh.

        On a coarse mesh the density matrix is back at its full size where a smaller box would cut it. The fit by pairs
        has long tails that meet it there. A nearly dependent basis magnifies the cut until an empty orbital collapses.
        """
        if self._is_nearly_dependent and np.linalg.norm(self._supercell, axis=1).min() < extent + self._clearance:
            return _GROWTH_AGAINST_COLLAPSE
        return _GROWTH_FOR_TAILS if self._has_long_tails else 0

    def longest(self, reach: float) -> float:
        return float(min(np.hypot(self._covering_radius, reach + _KERNEL_MARGIN), self.extent(reach)))

    def periods(self, structure: Structure) -> Array:
        """The cells along each axis after which the density matrix repeats, sign and all."""
        found, counts = np.ones(3, dtype=int), np.arange(1, 2 * self._point_count + 1)
        for axis, vector in enumerate(structure.lattice[: structure.dimension]):
            steps = np.outer(counts, vector @ np.linalg.pinv(self._supercell))
            repeats = (np.abs(steps - steps.round()).max(axis=1) < 1e-6) & (np.cos(counts * (vector @ self._k)) > 0)
            found[axis] = counts[repeats.argmax()]
        return found

    def is_needed(self, vectors: Array, reach: Array) -> Array:
        """The Wigner-Seitz cell, with a rim that grows to the whole overlap range as the cell shrinks.

        What lies beyond is added to its nearest image. That is exact on the mesh, and negligible off it.
        """
        rim = ((vectors + to_nearest(vectors, self._supercell)) ** 2).sum(axis=1) + (reach + _KERNEL_MARGIN) ** 2
        return (vectors**2).sum(axis=1) <= np.minimum(rim, self.extent(reach) ** 2)

    def locate(self, pairs: PairList, left: Array, right: Array, cells: Array) -> tuple[Array, Array]:
        """The index of each pair or of its nearest image, and the sign between their blocks."""
        indices = pairs.find(left, right, cells)
        beyond, signs = indices < 0, np.ones(indices.shape, dtype=np.int8)
        left, right = (np.broadcast_to(atoms, indices.shape)[beyond] for atoms in (left, right))
        structure = pairs.structure
        shifts = to_nearest(
            structure.positions[right] - structure.positions[left] + cells[beyond] @ structure.lattice, self._supercell
        )
        indices[beyond] = pairs.find(
            left, right, cells[beyond] + np.rint(shifts @ np.linalg.inv(structure.lattice)).astype(int)
        )
        signs[beyond] = np.rint(np.cos(shifts @ self._k))
        return indices, signs
