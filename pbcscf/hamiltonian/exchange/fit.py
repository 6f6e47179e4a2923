"""What both fits of exact exchange come to: for each atom, its share of every product of two functions.

Seen from one atom, the functions of its neighbours are far from independent. So they are first taken to a few
combinations r of that atom, by the transfer matrix T, and the products are then expanded in its densities u.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy.linalg import lapack

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.auxiliary import Auxiliary, Gaussians
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.harmonics import basis_rotations
from pbcscf.hamiltonian.lattice.pairs import PairList, joined_ranges
from pbcscf.hamiltonian.lattice.unique_pairs import pair_images
from pbcscf.runtime.work import agreed, map_over, sum_over, worker_count
from pbcscf.system.symmetry.space_group import Symmetry


@dataclass(frozen=True, eq=False)
class AtomFit:
    sites: Array
    """The atom's neighbours, as indices into the pair list of the fit; those of one element lie together."""
    functions: Array
    """Which of their functions n count. Of a far neighbour, only the diffuse ones do."""
    transfer_rn: Array
    factors_uar: Array
    """U: the products of two combinations, in the densities."""
    auxiliary: Auxiliary
    auxiliary_mu: Array
    """The densities in the `gaussians`."""
    _shared: dict[str, Array] = field(default_factory=dict)
    """A cache that the symmetry images of one atom share."""

    @property
    def gaussians(self) -> Gaussians:
        return self.auxiliary.gaussians

    @property
    def single_factors_uar(self) -> Array:
        if not self._shared:
            self._shared["factors"] = self.factors_uar.astype(np.float32)
        return self._shared["factors"]

    @cached_property
    def single_transfer_rn(self) -> Array:
        return self.transfer_rn.astype(np.float32)

    def image(self, pairs: PairList, symmetry: Symmetry, operation: int) -> "AtomFit":
        """The fit of an equivalent atom: the same U, between functions that are all turned."""
        rotation = symmetry.rotations[[operation]]
        turns = {species: basis_rotations(species.shells, rotation)[0] for species in dict.fromkeys(pairs.species_a)}
        edges = np.cumsum(pairs.sizes_a[pairs.right[self.sites]])
        whole = np.zeros((len(self.transfer_rn), edges[-1]))
        whole[:, self.functions] = self.transfer_rn
        parts = np.split(whole, edges[:-1], axis=1)
        sites = pair_images(pairs, symmetry, np.array(operation), self.sites)
        transfer_rn = np.hstack([parts[i] @ turns[pairs.species_a[pairs.right[sites[i]]]].T for i in np.argsort(sites)])
        functions = np.flatnonzero(transfer_rn.any(axis=0))
        return replace(
            self,
            sites=np.sort(sites),
            functions=functions,
            transfer_rn=transfer_rn.take(functions, axis=1),
            auxiliary_mu=basis_rotations(self.gaussians.shells, rotation)[0] @ self.auxiliary_mu,
        )


class Kept(NamedTuple):
    """What an atom's fit kept at an anchor."""

    sites: Array
    functions: Array
    combinations: int
    densities: int
    auxiliary: Auxiliary


@agreed
def principal_rows(matrix: Array, least: float, parts: int, count: int | None = None) -> tuple[Array, Array]:
    """The singular values above `least`, or so many of the largest; and their left vectors."""
    # A pivoted Cholesky factor of the Gram matrix finds the few that count without a full diagonalisation.
    gram = sum_over(lambda part: part @ part.T, np.array_split(matrix, parts, axis=1), "fit")
    pivoted, order, rank, _ = lapack.dpstrf(gram.T, tol=least**2 / 100, lower=1, overwrite_a=1)
    factor = np.tril(pivoted[:, :rank])[np.argsort(order)]
    squares, vectors = np.linalg.eigh(factor.T @ factor)
    kept = squares > least**2 if count is None else np.arange(rank) >= rank - count
    return np.sqrt(squares[kept]), factor @ (vectors[:, kept] / np.sqrt(squares[kept]))


def functions_on(pairs: PairList, sites: Array) -> tuple[Array, Array]:
    """The site of each function on these sites, and its place there."""
    sizes = pairs.sizes_a[pairs.right[sites]]
    return np.repeat(sites, sizes), joined_ranges(0 * sizes, sizes)


def shell_of_each_function(pairs: PairList, sites: Array) -> Array:
    """Whole shells are kept or dropped, so that the choice does not depend on the orientation."""
    shells = [s for right in pairs.right[sites] for s in pairs.species_a[right].shells for _ in s.coefficients_pc.T]
    return np.repeat(np.arange(len(shells)), [2 * shell.l + 1 for shell in shells])


class Fitter(Protocol):
    """One way of fitting, and its derivative."""

    @property
    def near(self) -> PairList:
        """The atoms and their neighbours."""

    def unique_fits(self) -> dict[int, AtomFit]: ...

    def product_count(self, fit: AtomFit) -> int:
        """The number of products whose fit is differentiated."""

    def adjoints(self, fit: AtomFit, left_su: Array, right: Array, densities_ctn: Array) -> tuple[Array, Array, Array]:
        """For a coupling Σ_s left_s right_s and a series of densities: the adjoints (derivatives) of D · K.

        They are [c, s, product] for the products, the same for the compressed ones, and [c, r, n] for T.
        """

    def gradient(self, adjoints: Mapping[int, tuple[AtomFit, Array, Array]]) -> Gradient:
        """The gradient, from the adjoints [c, μ, product] and [c, r, n] of some atoms' fits."""


def for_unique_atoms(symmetry: Symmetry, make: Callable[[int, int], AtomFit]) -> dict[int, AtomFit]:
    """`make` takes an atom, and the number of parts into which it may divide its work."""
    atoms = np.unique(symmetry.images_ga.min(axis=0)).tolist()
    if len(atoms) < worker_count():  # too few to go round
        return {atom: make(atom, worker_count()) for atom in atoms}
    return dict(zip(atoms, map_over(lambda atom: make(atom, 1), atoms, "fitting products"), strict=True))


def with_images(fits: dict[int, AtomFit], pairs: PairList, symmetry: Symmetry) -> list[AtomFit]:
    return [
        fits.get(atom) or fits[first].image(pairs, symmetry, int(np.argmax(symmetry.images_ga[:, first] == atom)))
        for atom, first in enumerate(symmetry.images_ga.min(axis=0))
    ]
