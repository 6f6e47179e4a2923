"""What one range of exact exchange kept at an anchor, and where that lies in the pair lists of a nearby geometry."""

from collections.abc import Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.anchor import MOST_MOVE, MOST_STRAIN
from pbcscf.hamiltonian.exchange.fit import AtomFit, Kept, functions_on
from pbcscf.hamiltonian.lattice.adoption import Layout, matching_pairs
from pbcscf.hamiltonian.lattice.pairs import PairList, Reach
from pbcscf.hamiltonian.lattice.unique_pairs import pair_images
from pbcscf.system.symmetry.space_group import Symmetry


class Frozen:
    def __init__(
        self, near: PairList, fits: Sequence[AtomFit], far: PairList, symmetry: Symmetry, unique: Array, sizes_p2: Array
    ) -> None:
        """`sizes_p2` are those of the couplings of the `unique` far pairs."""
        self._near, self._far = Layout.of(near), Layout.of(far)
        self._of_atoms = [(fit.factors_uar.shape[2], len(fit.factors_uar), fit.auxiliary) for fit in fits]
        self._counts_pn = np.zeros((len(near), near.sizes_a.max()), dtype=bool)
        for fit in fits:
            site_n, function_n = functions_on(near, fit.sites)
            self._counts_pn[site_n[fit.functions], function_n[fit.functions]] = True
        self._sizes_p2 = np.zeros((len(far), 2), dtype=int)
        for operation in reversed(range(len(symmetry))):
            images = pair_images(far, symmetry, np.array(operation), unique)
            self._sizes_p2[far.reversed[images]], self._sizes_p2[images] = sizes_p2[:, ::-1], sizes_p2

    @staticmethod
    def widened(reach: Reach) -> Reach:
        """The reach, widened so that no neighbour at the anchor has left the list."""
        return {pair: (1 + MOST_STRAIN) * distance + 2 * MOST_MOVE for pair, distance in reach.items()}

    def of_atoms(self, near: PairList) -> list[Kept]:
        sources, found = matching_pairs(Layout.of(near), self._near), []
        for atom, rest in enumerate(self._of_atoms):
            sites = np.flatnonzero((near.left == atom) & (sources >= 0))
            site_n, function_n = functions_on(near, sites)
            found.append(Kept(sites, np.flatnonzero(self._counts_pn[sources[site_n], function_n]), *rest))
        return found

    def of_couplings(self, far: PairList) -> Array:
        """[pair, 2]: the `sizes` of each coupling at the anchor; 0 for a pair that it lacked."""
        sources = matching_pairs(Layout.of(far), self._far)
        return self._sizes_p2[sources] * (sources >= 0)[:, None]
