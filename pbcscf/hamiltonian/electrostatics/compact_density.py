"""The short-range electrostatics of the density near the nuclei, which no grid resolves.

Each basis function is split into a tight and a soft part, χ = t + s. The compact density is all that holds a tight
part, and it is shared out among the atoms as c_A = Σ D_mn t_m (t_n + 2 s_n), with m on atom A. Through the kernel
erfc(ωr)/r, c_A meets the nuclei exactly. It meets itself and its neighbours after a fit with Gaussians on A in that
same metric, so the error on one atom is of second order, and the kernel leaves next to nothing between two.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from pbcscf._types import Array
from pbcscf.hamiltonian.electrostatics.hartree import Hartree
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.integrals.even_tempered import even_tempered, orthonormaliser
from pbcscf.hamiltonian.integrals.harmonics import ScaledShell, radial_coefficients
from pbcscf.hamiltonian.integrals.libcint import shell_table, size_of, two_centre
from pbcscf.hamiltonian.lattice.one_electron import overlap_range
from pbcscf.hamiltonian.lattice.pairs import PairGroup, runs_of
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.hamiltonian.plane_waves.density import density_in_plane_waves, plane_wave_memory
from pbcscf.hamiltonian.precision import TIGHT_EXPONENT
from pbcscf.hamiltonian.recipe import Cure, Load, Part, Recipe, Setup
from pbcscf.hamiltonian.term import QuadraticTerm
from pbcscf.runtime.work import map_locally, map_over
from pbcscf.system.series import constant, each_order, product
from pbcscf.system.species import Shell, Species

_PARTNERS_AT_ONCE = 20  # bounds the memory of the three-centre derivative integrals
_POINT_EXPONENT = 1e16  # in 1/bohr²: so tight a Gaussian is a point nucleus to libcint's three-centre integrals
_POINT_CHARGE = ScaledShell(0, np.array([_POINT_EXPONENT]), np.array([[2 * _POINT_EXPONENT**1.5 / np.pi]]))
_WORK_ARRAYS = 6e7
"""In bytes, beyond those of a job with GTH potentials. It is what UO₂ was measured to need."""


@dataclass(frozen=True, eq=False)
class _Split:
    """What the fit needs of one element."""

    tight: tuple[Shell, ...]
    rows: Array
    """The basis functions that have a tight part."""
    partners: tuple[Shell, ...]
    """The shells t + 2s, by which the tight parts are multiplied."""
    auxiliary: tuple[Shell, ...]
    orthonormal: Array


def _split(species: Species, omega: float | None, precision: float) -> _Split:
    """Without `omega`, the auxiliary functions are not made orthonormal."""
    tight, partners, start = [], [], 0
    rows: list[int] = []
    for shell in species.shells:
        radial, is_tight = radial_coefficients(shell), shell.exponents > TIGHT_EXPONENT
        partners.append(ScaledShell(shell.l, shell.exponents, radial * np.where(is_tight, 1, 2)[:, None]))
        if is_tight.any():
            tight.append(ScaledShell(shell.l, shell.exponents[is_tight], radial[is_tight]))
            rows += range(start, start + shell.size)
        start += shell.size
    auxiliary: list[Shell] = []
    ratio = float(np.clip(1.55 + 0.1 * np.log10(precision / 1e-6), 1.45, 2.0))
    for l in range(max([2 * shell.l + 1 for shell in tight] + [4]) + 1 if tight else 0):
        # A product of angular momentum l needs a factor of at least l/2, or a neighbour's function, which is soft.
        tightest = max([shell.exponents.max() for shell in tight if 2 * shell.l >= l] + [4 * TIGHT_EXPONENT])
        auxiliary += even_tempered(l, 0.7 * TIGHT_EXPONENT, 2 * tightest, ratio if l == 0 else ratio + 0.25)
    orthonormal = np.zeros((0, 0))
    if tight and omega:
        orthonormal = orthonormaliser(two_centre("int2c2e", auxiliary, auxiliary, np.zeros((1, 3)), omega=-omega)[0, 0])
    return _Split(tuple(tight), np.array(rows, dtype=int), tuple(partners), tuple(auxiliary), orthonormal)


class CompactCoulomb(QuadraticTerm):
    """½ (c − nuclei | erfc(ωr)/r | c − nuclei), less the repulsion of the nuclei. It is its own space.

    Its `rho` holds the fit coefficients of all atoms, and last the attraction to the nuclei.
    """

    name = "electrostatic"

    def __init__(self, unique: UniquePairs, omega: float, threshold: float, precision: float) -> None:
        self._unique, self._omega, self.space = unique, omega, self
        pairs = unique.pairs
        self._splits = splits = {
            species: _split(species, omega, precision) for species in dict.fromkeys(pairs.species_a)
        }
        self._range = 4.2 * np.sqrt(1 / omega**2 + 2 / TIGHT_EXPONENT)
        self._overlap_ranges = {
            (a, b): overlap_range(splits[a].tight, b.shells, threshold)
            for a in splits
            for b in splits
            if splits[a].tight
        }
        self._starts = np.cumsum([0] + [splits[species].orthonormal.shape[1] for species in pairs.species_a])
        self._atoms = [atom for atom, species in enumerate(pairs.species_a) if splits[species].tight]
        self._integrals = list(map_locally(self._project, self._atoms, "compact density"))
        self._metric = self._fit_metric()

    def _nuclei_near(self, atom: int) -> tuple[Array, Array, Array]:
        """The atoms, vectors and charges of the nuclei within the range of the kernel."""
        pairs = self._unique.pairs
        nuclei, _, vectors = pairs.structure.sites_near(pairs.structure.positions[atom], self._range)
        return nuclei, vectors, np.array([pairs.species_a[nucleus].charge for nucleus in nuclei], dtype=float)

    def _reached(self, atom: int) -> Iterator[tuple[PairGroup, Array]]:
        """The pairs whose products c_A holds."""
        pairs = self._unique.pairs
        for group in (group for group in pairs.groups if group.left is pairs.species_a[atom]):
            chosen = group.pairs.start + np.flatnonzero(pairs.left[group.pairs] == atom)
            chosen = chosen[
                np.linalg.norm(pairs.vectors[chosen], axis=1) < self._overlap_ranges[group.left, group.right]
            ]
            if len(chosen):
                yield group, chosen

    def _project(self, atom: int) -> tuple[Array, Array]:
        """The elements of D that c_A holds, and for each its fit coefficients and its attraction to the nuclei."""
        pairs, origin = self._unique.pairs, np.zeros((1, 3))
        species = pairs.species_a[atom]
        split = self._splits[species]
        _, nuclear_vectors, charges = self._nuclei_near(atom)
        elements, columns = [], []
        for group, chosen in self._reached(atom):
            partners = (self._splits[group.right].partners, pairs.vectors[chosen])
            groups = [(split.tight, origin), partners, (split.auxiliary, origin), ([_POINT_CHARGE], nuclear_vectors)]
            table = shell_table(groups, -self._omega)
            first, second, third, _, end = table.starts
            values = table.integrals("int3c2e", (first, second, second, third, third, end))[0].T
            values, count = values.reshape(len(values), -1), size_of(split.auxiliary)
            columns.append(np.vstack([split.orthonormal.T @ values[:count], -charges @ values[count:]]))
            within = np.arange(group.right.size)[:, None] + split.rows * group.right.size
            elements.append((pairs.offsets[chosen, None, None] + within).ravel())
        return np.concatenate(elements), np.hstack(columns)

    def _fit_metric(self) -> csr_array:
        pairs, rows, columns, values = self._unique.pairs, [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
        for atom in self._atoms:
            others, _, vectors = pairs.structure.sites_near(pairs.structure.positions[atom], self._range)
            for run in (run for run in runs_of(others) if others[run.start] in self._atoms):
                left, right = self._splits[pairs.species_a[atom]], self._splits[pairs.species_a[others[run.start]]]
                block = two_centre("int2c2e", left.auxiliary, right.auxiliary, vectors[run], omega=-self._omega)[0].sum(
                    0
                )
                block = left.orthonormal.T @ block @ right.orthonormal
                row, column = np.indices(block.shape).reshape(2, -1)
                rows.append(self._starts[atom] + row)
                columns.append(self._starts[others[run.start]] + column)
                values.append(block.ravel())
        places = (np.concatenate(rows), np.concatenate(columns))
        return csr_array((np.concatenate(values), places), shape=(self._starts[-1] + 1,) * 2)

    def _places(self, atom: int) -> Array:
        return np.append(np.arange(self._starts[atom], self._starts[atom + 1]), self._starts[-1])

    def rho(self, density_csx: Array, rank: int) -> Array:
        total_cx = self._unique.symmetrise(density_csx.sum(axis=1), rank)
        rho = np.zeros((len(total_cx), 1, self._starts[-1] + 1))
        for atom, (elements, integrals) in zip(self._atoms, self._integrals, strict=True):
            rho[:, 0, self._places(atom)] += total_cx[:, elements] @ integrals.T
        return rho

    def matrix(self, potential: Array, rank: int) -> Array:
        pairs = self._unique.pairs
        matrix_csx = np.zeros((*potential.shape[:2], pairs.size))
        for atom, (elements, integrals) in zip(self._atoms, self._integrals, strict=True):
            matrix_csx[..., elements] = potential[..., self._places(atom)] @ integrals
        return pairs.hermitian_part(matrix_csx)

    def linear(self, rho: Array, rank: int) -> Array:
        return (self._metric @ rho[:, 0].T).T[:, None]

    def evaluate(self, rho: Array) -> tuple[float, Array]:
        potential = self.linear(rho, 0)
        energy = np.vdot(rho, potential) / 2 + rho[0, 0, -1]
        potential[..., -1] = 1
        return float(energy), potential

    def gradient(self, density_csx: Array) -> Gradient:
        images = self._unique.symmetry.images_ga
        total_cx, rho = (
            each_order(self._unique.symmetrise, density_csx.sum(axis=1)),
            each_order(self.rho, density_csx),
        )
        potential_ck = self.linear(rho, 0)[:, 0]
        atoms, copies = np.unique(images.min(axis=0)[self._atoms], return_counts=True)

        def of_one(atom: int) -> Gradient:
            own_cm = self._in_gaussians(atom, potential_ck)
            return self._products_gradient(atom, total_cx, own_cm) + self._metric_gradient(atom, rho[:, 0])

        parts = map_over(of_one, atoms.tolist(), "forces of the compact density")
        return sum(
            (count * part for count, part in zip(copies, parts, strict=True)),
            Gradient.zero(len(rho), images.shape[1]),
        )

    def _in_gaussians(self, atom: int, rho_ck: Array) -> Array:
        """One atom's part of a `rho` or a potential, in its plain auxiliary functions."""
        orthonormal = self._splits[self._unique.pairs.species_a[atom]].orthonormal
        return rho_ck[:, self._starts[atom] : self._starts[atom + 1]] @ orthonormal.T

    def _products_gradient(self, atom: int, total_cx: Array, potential_cm: Array) -> Gradient:
        """The gradient through the three-centre integrals, as the partners of c_A and the nuclei move."""
        pairs, origin = self._unique.pairs, np.zeros((1, 3))
        split, total = self._splits[pairs.species_a[atom]], Gradient.zero(len(total_cx), len(pairs.species_a))
        nuclei, nuclear_vectors, charges = self._nuclei_near(atom)
        sources_cm = np.hstack([potential_cm, constant(-charges, len(total_cx))])
        for group, reached in self._reached(atom):
            for chosen in np.array_split(reached, -(-len(reached) // _PARTNERS_AT_ONCE)):
                partners = (self._splits[group.right].partners, pairs.vectors[chosen])
                groups = [
                    partners,
                    (split.tight, origin),
                    (split.auxiliary, origin),
                    ([_POINT_CHARGE], nuclear_vectors),
                ]
                table = shell_table(groups, -self._omega)
                first, second, third, fourth, end = table.starts
                blocks_cpmn = group.blocks(total_cx)[:, chosen - group.pairs.start][:, :, split.rows]
                by_partner, by_nucleus = (
                    table.integrals(name, (first, second, second, third, start, end), 3)
                    for name, start in (("int3c2e_ip1", third), ("int3c2e_ip2", fourth))
                )
                shape = (3, len(chosen), group.right.size, len(split.rows), -1)
                weighted = product(
                    np.multiply,
                    blocks_cpmn.swapaxes(2, 3)[:, None],
                    np.moveaxis(by_partner @ sources_cm.T, -1, 0).reshape(-1, *shape[:-1]),
                )
                total += Gradient.from_pairs(pairs, chosen, -weighted.sum(axis=(3, 4)).swapaxes(1, 2))
                slopes_csx = (
                    np.einsum("cpmn,xpnms->csx", blocks_cpmn, by_nucleus.reshape(shape), optimize=True)
                    * charges[:, None]
                )
                total += Gradient.from_sites(len(pairs.species_a), atom, nuclei, nuclear_vectors, slopes_csx)
        return total

    def _metric_gradient(self, atom: int, rho_ck: Array) -> Gradient:
        pairs = self._unique.pairs
        others, _, vectors = pairs.structure.sites_near(pairs.structure.positions[atom], self._range)
        slopes_csx = np.zeros((len(rho_ck), len(others), 3))
        for run in (run for run in runs_of(others) if others[run.start] in self._atoms):
            left, right = (self._splits[pairs.species_a[each]].auxiliary for each in (atom, others[run.start]))
            slopes = two_centre("int2c2e_ip1", left, right, vectors[run], 3, -self._omega)
            weighted_cxsm = np.moveaxis(slopes @ self._in_gaussians(others[run.start], rho_ck).T, -1, 0)
            slopes_csx[:, run] = product(np.matmul, weighted_cxsm, self._in_gaussians(atom, rho_ck)).swapaxes(1, 2) / 2
        return Gradient.from_sites(len(pairs.species_a), atom, others, vectors, slopes_csx)


def _memory(load: Load) -> dict[Cure, float]:
    """The bytes of the plane waves and of the fit's integrals, from the surroundings of one atom of each element."""
    system, structure, needs = load.system, load.system.given_structure, plane_wave_memory(load)
    symbols = np.array(structure.symbols)
    needs[Cure.CELL] += _WORK_ARRAYS
    for symbol, species in system.species.items():
        split, position = _split(species, None, system.settings.precision), structure.positions[symbols == symbol][0]
        for other, partner in system.species.items() if split.tight else ():
            sites = structure.sites_near(position, overlap_range(split.tight, partner.shells, load.threshold))[0]
            products = (symbols == symbol).sum() * len(split.rows) * (symbols[sites] == other).sum() * partner.size
            needs[Cure.CELL] += 8.0 * size_of(split.auxiliary) * products
    return needs


def _gradient(hartree: Hartree, compact: CompactCoulomb, density_csx: Array) -> Gradient:
    return hartree.whole_gradient(density_csx) + compact.gradient(density_csx)


def _build(setup: Setup) -> Part:
    hartree = Hartree(setup.system, density_in_plane_waves(setup, TIGHT_EXPONENT))
    compact = CompactCoulomb(setup.unique, hartree.omega, setup.threshold, setup.system.settings.precision)
    return Part([hartree, compact], partial(_gradient, hartree, compact))


COULOMB_WITH_CORES = Recipe(lambda system: system.is_solid and not system.has_smooth_density, _build, _memory)
