"""Space shared out among the atoms of a periodic system."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.system.structure import Structure

_NEIGHBOUR_RANGE = 14.0  # in bohr beyond the outermost point: bounds the search for each point's nearest atoms
_LEAST_DISTANCE = 1e-20  # keeps ln r finite on a nucleus


class Partition(NamedTuple):
    """An atom's share of a point is f_A / Σ f, with f = exp(−decay · r)/r^power: smooth, and zero at the other nuclei.

    Becke's cell functions would need every pair of a crystal's atoms at every point.
    """

    decay: float
    power: int
    neighbours: int

    def _around(self, structure: Structure, atom: int, offsets: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The atom and the vector of each site; and [point, neighbour]: its site, its distance and its share."""
        from scipy.spatial import KDTree  # slow to import, and pseudopotentials do without it

        radius = np.linalg.norm(offsets, axis=1).max() + _NEIGHBOUR_RANGE
        atoms, _, vectors = structure.sites_near(structure.positions[atom], radius)
        distances, sites = KDTree(vectors).query(offsets, np.arange(min(self.neighbours, len(vectors))) + 1)
        distances = np.maximum(distances, _LEAST_DISTANCE)
        return (
            atoms,
            vectors,
            sites,
            distances,
            softmax(-self.decay * distances - self.power * np.log(distances), axis=1),
        )

    def shares(self, structure: Structure, atom: int, offsets: Array) -> Array:
        _, vectors, sites, _, shares = self._around(structure, atom, offsets)
        return (shares * (sites == np.linalg.norm(vectors, axis=1).argmin())).sum(axis=1)

    def gradient(self, structure: Structure, atom: int, offsets: Array, factors_cp: Array) -> Gradient:
        """The gradient of Σ_p factor · ln(share), for points that move with the atom."""
        atoms, vectors, sites, distances, shares = self._around(structure, atom, offsets)
        rates = shares * (self.decay + self.power / distances) / distances
        slopes_pnx = rates[..., None] * (vectors[sites] - offsets[:, None])
        slopes_csx = [
            [
                np.bincount(sites.ravel(), (factors[:, None] * along).ravel(), len(vectors))
                for along in np.moveaxis(slopes_pnx, 2, 0)
            ]
            for factors in factors_cp
        ]
        return Gradient.from_sites(len(structure.symbols), atom, atoms, vectors, np.swapaxes(slopes_csx, 1, 2))
