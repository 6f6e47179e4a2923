"""The fit by cells: each atom takes the part of every product that lies in its own fuzzy cell.

With shares w_A of space that add up to 1, ψ ψ' = Σ_A w_A ψ ψ'. Within one cell all orbitals are close to combinations
of a few dozen functions φ_r, the principal components of the basis there. Each step is linear in the orbital itself,
whatever its coefficients. So a nearly dependent basis magnifies no error, and diffuse functions cost little.
"""

from dataclasses import dataclass

import numpy as np
from pyscf.dft import gen_grid

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.fit import AtomFit, principal_rows, shell_of_each_function, unique_fits
from pbcscf.hamiltonian.exchange.gaussians import Gaussians
from pbcscf.hamiltonian.exchange.pair_fit import Auxiliary, highest_exponents
from pbcscf.hamiltonian.integrals.even_tempered import even_tempered
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.harmonics import basis_radius, spherical_harmonics
from pbcscf.hamiltonian.integrals.libcint import basis_values, two_centre
from pbcscf.hamiltonian.lattice.pairs import PairList, runs_of
from pbcscf.hamiltonian.precision import CellAccuracy
from pbcscf.hamiltonian.xc.cell_partition import Partition, cube_frame
from pbcscf.runtime.work import agreed, map_over
from pbcscf.system.symmetry.space_group import Symmetry
from pbcscf.system.system import System

CELLS = Partition(2.0, 8, 24)
"""A sharper edge needs fewer φ, and higher angular momenta for their products."""
_CELL_RADIUS = 3.0
_FILLED_WEIGHT = 3.0
"""Of a free atom's filled orbitals, beside the basis functions."""
_FAR_OMEGA = 0.5
_VALUES_AT_ONCE = 2e6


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
        """Of the weights. Functions on the grid are held with this factor, so that an integral is a plain sum."""
        return np.sqrt(self.volumes_p * self.shares_p)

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


def neighbours(system: System, accuracy: CellAccuracy) -> PairList:
    """The atoms whose functions reach each cell."""
    radii = {symbol: basis_radius(species, accuracy.least_transfer) for symbol, species in system.species.items()}
    beyond = {
        symbol: min(max(room, _CELL_RADIUS), radii[symbol] / 2) for symbol, room in system.room_by_element.items()
    }
    return PairList(system.structure, system.species, {(a, b): beyond[a] + radii[b] for a in radii for b in radii})


def _site_values(pairs: PairList, sites: Array, offsets: Array) -> Array:
    """[site, function, point], for sites of one element."""
    shells = pairs.species_a[pairs.right[sites[0]]].shells
    values = basis_values(shells, (offsets - pairs.vectors[sites, None]).reshape(-1, 3), False)[0]
    return values.reshape(len(values), len(sites), -1).swapaxes(0, 1)


class _Fitter:
    def __init__(self, pairs: PairList, symmetry: Symmetry, accuracy: CellAccuracy) -> None:
        self._pairs, self._symmetry, self._accuracy = pairs, symmetry, accuracy
        self._filled = {
            s: _FILLED_WEIGHT * free_atom(s).occupied_orbitals()[1].T for s in dict.fromkeys(pairs.species_a)
        }

    def fit(self, atom: int, parts: int) -> AtomFit:
        pairs, accuracy, sites = self._pairs, self._accuracy, np.flatnonzero(self._pairs.left == atom)
        grid = CellGrid.around(pairs, self._symmetry, atom, accuracy)
        offsets, roots = grid.offsets, grid.roots_p
        counts = roots > 1e-5 * np.sqrt(grid.volumes_p)
        step = max(int(_VALUES_AT_ONCE / (pairs.sizes_a.max() * counts.sum())), 1)
        alike = runs_of(np.unique(pairs.structure.symbols, return_inverse=True)[1][pairs.right[sites]])
        chunks = [sites[run][start : start + step] for run in alike for start in range(0, run.stop - run.start, step)]
        values = map_over(lambda some: _site_values(pairs, some, offsets[counts]) * roots[counts], chunks, "fit")

        weights, local = self._principal_functions(chunks, values, parts)
        transfer_rn = np.hstack([local @ part.reshape(-1, part.shape[2]).T for part in values])
        shell_n = shell_of_each_function(pairs, sites)
        squares = np.bincount(shell_n, (transfer_rn**2).sum(axis=0))
        functions = np.flatnonzero(squares[shell_n] > accuracy.least_transfer**2)
        local_rp = np.zeros((len(local), len(roots)))
        local_rp[:, counts] = local
        return AtomFit(
            sites, functions, transfer_rn.take(functions, axis=1), *self._densities(atom, grid, local_rp, weights)
        )

    def _principal_functions(self, chunks: list[Array], values: list[Array], parts: int) -> tuple[Array, Array]:
        """Their weights, falling, and the orthonormal φ."""
        least, rows = self._accuracy.least_component, []
        for some, part in zip(chunks, values, strict=True):
            for block in (part, self._filled[self._pairs.species_a[self._pairs.right[some[0]]]] @ part):
                rows.append(block[np.einsum("snp,snp->sn", block, block) > (least / 30) ** 2])
        weights, vectors = principal_rows(matrix := np.vstack(rows), least, parts)
        return weights[::-1], (vectors / weights).T[::-1] @ matrix

    @agreed
    def _densities(
        self, atom: int, grid: CellGrid, local_rp: Array, weights_r: Array
    ) -> tuple[Array, Gaussians, Array]:
        """The products in the Coulomb metric, with their charges kept. Those that are felt far away come first."""
        accuracy, origin = self._accuracy, np.zeros((1, 3))
        lowest = 4 / grid.size**2  # softer functions would give the fit tails outside the cell
        highest = highest_exponents(self._pairs.species_a[atom], accuracy.highest_l, 6.0)
        shells = [shell for l, top in enumerate(highest) for shell in even_tempered(l, lowest, top, accuracy.ratio)]
        auxiliary = Auxiliary.of(shells)
        fitted, charges = auxiliary.orthonormal.T @ grid.projections(auxiliary.gaussians, local_rp), auxiliary.charges
        fitted += np.outer(charges / (charges @ charges), np.eye(len(local_rp)).ravel() - charges @ fitted)

        weighted = fitted * np.outer(*[np.minimum(weights_r, 1)] * 2).ravel()
        axes = np.linalg.qr(np.column_stack([charges, principal_rows(weighted, accuracy.least_density, 1)[1]]))[0]
        densities = auxiliary.orthonormal @ axes
        far = densities.T @ two_centre("int2c2e", shells, shells, origin, omega=_FAR_OMEGA)[0, 0] @ densities
        axes = axes @ np.linalg.eigh(far)[1][:, ::-1]
        scales = np.linalg.norm(axes.T @ weighted, axis=1)
        factors_urr = ((axes / scales).T @ fitted).reshape(len(scales), len(local_rp), -1)
        return factors_urr, auxiliary.gaussians, auxiliary.orthonormal @ (axes * scales)


def fit_cells(pairs: PairList, symmetry: Symmetry, accuracy: CellAccuracy) -> dict[int, AtomFit]:
    return unique_fits(symmetry, _Fitter(pairs, symmetry, accuracy).fit)
