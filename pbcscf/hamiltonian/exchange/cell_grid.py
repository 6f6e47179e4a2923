"""The fuzzy cell of one atom as a grid, and functions on it."""

from dataclasses import dataclass

import numpy as np
from pyscf.dft import gen_grid

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.auxiliary import Gaussians, highest_exponents
from pbcscf.hamiltonian.exchange.fit import AtomFit
from pbcscf.hamiltonian.exchange.partition import Partition
from pbcscf.hamiltonian.integrals.directions import cube_frame
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.harmonics import basis_radius, spherical_harmonics
from pbcscf.hamiltonian.integrals.libcint import basis_values
from pbcscf.hamiltonian.lattice.pairs import PairList, runs_of
from pbcscf.hamiltonian.precision import CellAccuracy
from pbcscf.system.species import Species
from pbcscf.system.symmetry.space_group import Symmetry

CELLS = Partition(2.0, 8, 24)
"""A sharper edge needs fewer φ, and higher angular momenta for their products."""
_FILLED_WEIGHT = 3.0  # the free atom's occupied orbitals count more than basis functions, so that the φ hold them best
_VALUES_AT_ONCE = 2e6  # of basis functions on the grid: bounds the memory of one task


@dataclass(frozen=True, eq=False)
class CellGrid:
    """Every direction at every radius, about one atom."""

    radii: Array
    directions: Array
    volumes_p: Array
    shares_p: Array

    @classmethod
    def around(cls, pairs: PairList, symmetry: Symmetry, atom: int, accuracy: CellAccuracy) -> "CellGrid":
        structure, species = pairs.structure, pairs.species_a[atom]
        count = accuracy.radii + round(3 * np.log(max(highest_exponents(species, 0)[0] / 10, 1)))
        radii, steps = gen_grid.radi.treutler(count, species.atomic_number)
        inside = radii < max(basis_radius(other, 1e-4) for other in dict.fromkeys(pairs.species_a))
        radii, steps, sphere = radii[inside], steps[inside], gen_grid.MakeAngularGrid(accuracy.directions)
        frame = cube_frame(structure.lattice, symmetry.rotations[symmetry.images_ga[:, atom] == atom])[0]
        directions = sphere[:, :3] @ frame
        shares = CELLS.shares(structure, atom, (radii[:, None, None] * directions).reshape(-1, 3)).reshape(
            len(radii), -1
        )
        kept = shares.max(axis=1) > 1e-6
        volumes = np.outer(4 * np.pi * radii**2 * steps, sphere[:, 3])
        return cls(radii[kept], directions, volumes[kept].ravel(), shares[kept].ravel())

    @property
    def offsets(self) -> Array:
        return (self.radii[:, None, None] * self.directions).reshape(-1, 3)

    @property
    def roots_p(self) -> Array:
        """√(volume · share) of each point. Functions on the grid carry this factor, so an integral is a plain sum."""
        return np.sqrt(self.volumes_p * self.shares_p)

    @property
    def counts_p(self) -> Array:
        return self.shares_p > 1e-10

    @property
    def size(self) -> float:
        return float(self.radii[self.shares_p.reshape(len(self.radii), -1).max(axis=1) > 0.01].max())

    def projections(self, gaussians: Gaussians, functions_rp: Array) -> Array:
        """[μ, r·r']: (μ | w φ_r φ_r')"""
        potentials_si, top = gaussians.potentials(self.radii), int(gaussians.l_s[-1])
        harmonics, (first, second) = spherical_harmonics(self.directions, top).T, np.triu_indices(len(functions_rp))
        shells = functions_rp.reshape(len(functions_rp), len(self.radii), -1).swapaxes(0, 1)
        moments = np.array([harmonics @ (values[first] * values[second]).T for values in shells])
        parts = (
            np.tensordot(potentials_si[gaussians.l_s == l], moments[:, l**2 : (l + 1) ** 2], 1) for l in range(top + 1)
        )
        places = np.zeros((len(functions_rp),) * 2, dtype=int)
        places[first, second] = places[second, first] = range(len(first))
        return np.vstack([part.reshape(-1, len(first)) for part in parts]).take(places.ravel(), axis=1)

    def applied(self, gaussians: Gaussians, matrices_mrr: Array, functions_rp: Array) -> Array:
        """[r, p]: Σ_μ v_μ(p) M_μ φ(p), with the potentials v of the Gaussians."""
        potentials_si, size = gaussians.potentials(self.radii), len(functions_rp)
        parts = np.split(matrices_mrr, np.cumsum(np.bincount(gaussians.l_s, 2 * gaussians.l_s + 1)).astype(int)[:-1])
        by_l = [
            potentials_si[s].T @ part.reshape(s.stop - s.start, -1)
            for s, part in zip(gaussians.shells_l, parts, strict=True)
        ]
        harmonics = spherical_harmonics(self.directions, len(by_l) - 1).T
        shells = functions_rp.reshape(size, len(self.radii), -1).swapaxes(0, 1)
        return np.hstack(
            [
                np.einsum(
                    "lrp,lp->rp", (matrices.reshape(-1, size) @ values).reshape(len(harmonics), size, -1), harmonics
                )
                for matrices, values in zip(np.hstack(by_l), shells, strict=True)
            ]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class CellFit(AtomFit):
    grid: CellGrid
    local_rp: Array
    """The φ. An image of the fit still has those of its first atom."""


def filled_orbitals(species: Species) -> Array:
    """[i, m]: the free atom's occupied orbitals, with their weight beside the basis functions in the choice of φ."""
    return _FILLED_WEIGHT * free_atom(species).occupied_orbitals()[1].T


def site_chunks(pairs: PairList, sites: Array, values_of_a_function: int) -> list[Array]:
    """The sites in chunks of bounded memory, each of one element."""
    step = max(int(_VALUES_AT_ONCE / (pairs.sizes_a.max() * values_of_a_function)), 1)
    alike = runs_of(np.unique(pairs.structure.symbols, return_inverse=True)[1][pairs.right[sites]])
    return [sites[run][start : start + step] for run in alike for start in range(0, run.stop - run.start, step)]


def site_values(pairs: PairList, sites: Array, offsets: Array, gradient: bool = False) -> Array:
    """[1 or 4, site, function, point]: the basis functions on sites of one element, and perhaps their gradients."""
    shells = pairs.species_a[pairs.right[sites[0]]].shells
    values = basis_values(shells, (offsets - pairs.vectors[sites, None]).reshape(-1, 3), gradient)
    return values.reshape(*values.shape[:2], len(sites), -1).swapaxes(1, 2)
