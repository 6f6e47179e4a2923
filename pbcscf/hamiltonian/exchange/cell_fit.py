"""The fit by cells: each atom takes the part of every product that lies in its own fuzzy cell.

With shares w_A of space that add up to 1, ψ ψ' = Σ_A w_A ψ ψ'. Within one cell all orbitals are close to combinations
of a few dozen functions φ_r, the principal components of the basis there. Each step is linear in the orbital itself,
whatever its coefficients. So a nearly dependent basis magnifies no error, and diffuse functions cost little.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.auxiliary import Auxiliary, highest_exponents
from pbcscf.hamiltonian.exchange.cell_gradient import cell_adjoints, cell_gradient
from pbcscf.hamiltonian.exchange.cell_grid import CellFit, CellGrid, filled_orbitals, site_chunks, site_values
from pbcscf.hamiltonian.exchange.fit import AtomFit, Kept, for_unique_atoms, principal_rows, shell_of_each_function
from pbcscf.hamiltonian.exchange.frozen import Frozen
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.even_tempered import even_tempered
from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.hamiltonian.lattice.pairs import PairList, Reach
from pbcscf.hamiltonian.precision import CellAccuracy
from pbcscf.runtime.work import agreed, map_over
from pbcscf.system.system import System

_CELL_RADIUS = 3.0  # in bohr: the least radius assumed for a cell in listing its neighbours; a void widens it
_FAR_OMEGA = 0.5  # in 1/bohr: erf(ωr)/r orders the densities by their far field, so distant cells need few


def _reach(system: System, accuracy: CellAccuracy) -> Reach:
    """The distance in bohr within which an atom's functions enter another's cell."""
    radii = {symbol: basis_radius(species, accuracy.least_transfer) for symbol, species in system.species.items()}
    void_radii = system.void_radii_by_element
    beyond = {
        symbol: min(max(void_radii[species.element], _CELL_RADIUS), radii[symbol] / 2)
        for symbol, species in system.species.items()
    }
    return {(a, b): beyond[a] + radii[b] for a in radii for b in radii}


class CellFitter:
    def __init__(self, system: System, accuracy: CellAccuracy, frozen: Frozen | None) -> None:
        reach, self._symmetry, self._accuracy = _reach(system, accuracy), system.symmetry, accuracy
        self.near = PairList(system.structure, system.species, frozen.widened(reach) if frozen else reach)
        self._kept = frozen.of_atoms(self.near) if frozen else None

    def unique_fits(self) -> dict[int, AtomFit]:
        return for_unique_atoms(self._symmetry, self._fit)

    def _fit(self, atom: int, parts: int) -> AtomFit:
        pairs, accuracy, kept = self.near, self._accuracy, self._kept[atom] if self._kept else None
        sites = kept.sites if kept else np.flatnonzero(pairs.left == atom)
        grid = CellGrid.around(pairs, self._symmetry, atom, accuracy)
        offsets, roots, counts = grid.offsets, grid.roots_p, grid.counts_p
        chunks = site_chunks(pairs, sites, counts.sum())
        values = map_over(lambda some: site_values(pairs, some, offsets[counts])[0] * roots[counts], chunks, "fit")

        weights, local = self._principal_functions(chunks, values, parts, kept)
        transfer_rn = np.hstack([local @ part.reshape(-1, part.shape[2]).T for part in values])
        shell_n = shell_of_each_function(pairs, sites)
        squares = np.bincount(shell_n, (transfer_rn**2).sum(axis=0))
        functions = kept.functions if kept else np.flatnonzero(squares[shell_n] > accuracy.least_transfer**2)
        local_rp = np.zeros((len(local), len(roots)))
        local_rp[:, counts] = local
        densities = self._densities(atom, grid, local_rp, weights, kept)
        return CellFit(sites, functions, transfer_rn.take(functions, axis=1), *densities, grid=grid, local_rp=local_rp)

    def _principal_functions(
        self, chunks: list[Array], values: list[Array], parts: int, kept: Kept | None
    ) -> tuple[Array, Array]:
        """The singular values of the basis in the cell, falling, and its orthonormal principal components φ."""
        least, rows = self._accuracy.least_component, []
        for some, part in zip(chunks, values, strict=True):
            for block in (part, filled_orbitals(self.near.species_a[self.near.right[some[0]]]) @ part):
                rows.append(block[np.einsum("snp,snp->sn", block, block) > (least / 30) ** 2])
        weights, vectors = principal_rows(matrix := np.vstack(rows), least, parts, kept.combinations if kept else None)
        return weights[::-1], (vectors / weights).T[::-1] @ matrix

    @agreed
    def _densities(
        self, atom: int, grid: CellGrid, local_rp: Array, weights_r: Array, kept: Kept | None
    ) -> tuple[Array, Auxiliary, Array]:
        """The products in the Coulomb metric, with their charges kept. Those that are felt far away come first."""
        accuracy, origin = self._accuracy, np.zeros((1, 3))
        lowest = 4 / grid.size**2  # softer functions would give the fit tails outside the cell
        highest = highest_exponents(self.near.species_a[atom], accuracy.highest_l, 6.0)
        shells = [shell for l, top in enumerate(highest) for shell in even_tempered(l, lowest, top, accuracy.ratio)]
        auxiliary = kept.auxiliary if kept else Auxiliary.of(shells)
        shells = list(auxiliary.shells)
        fitted, charges = auxiliary.orthonormal.T @ grid.projections(auxiliary.gaussians, local_rp), auxiliary.charges
        fitted += np.outer(charges / (charges @ charges), np.eye(len(local_rp)).ravel() - charges @ fitted)

        weighted = fitted * np.outer(*[np.minimum(weights_r, 1)] * 2).ravel()
        principal = principal_rows(weighted, accuracy.least_density, 1, kept.densities - 1 if kept else None)[1]
        axes = np.linalg.qr(np.column_stack([charges, principal]))[0]
        densities = auxiliary.orthonormal @ axes
        far = densities.T @ two_centre("int2c2e", shells, shells, origin, omega=_FAR_OMEGA)[0, 0] @ densities
        axes = axes @ np.linalg.eigh(far)[1][:, ::-1]
        scales = np.linalg.norm(axes.T @ weighted, axis=1)
        factors_urr = ((axes / scales).T @ fitted).reshape(len(scales), len(local_rp), -1)
        return factors_urr, auxiliary, auxiliary.orthonormal @ (axes * scales)

    def product_count(self, fit: AtomFit) -> int:
        return len(fit.transfer_rn) ** 2

    def adjoints(self, fit: AtomFit, left_su: Array, right: Array, densities_ctn: Array) -> tuple[Array, Array, Array]:
        return cell_adjoints(fit, left_su, right, densities_ctn)

    def gradient(self, adjoints: Mapping[int, tuple[AtomFit, Array, Array]]) -> Gradient:
        parts = map_over(
            lambda entry: cell_gradient(self.near, *entry), list[Any](adjoints.values()), "forces of exact exchange"
        )
        return sum(parts[1:], parts[0])
