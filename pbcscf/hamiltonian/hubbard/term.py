"""E = Σ U/2 Tr(n − n²) for each atom and spin, with n_ij = ⟨φ_i|D|φ_j⟩ (doi:10.1103/PhysRevB.57.1505).

Over the lattice n is a double convolution. It is taken on a k mesh of its own, which is dense enough to be exact.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.hamiltonian.gradient import Gradient
from pbcscf.hamiltonian.hubbard.projector import projector_ranges, projectors, reach_with_projectors
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.hamiltonian.lattice.bloch import BlochSum, summed_to_lattice
from pbcscf.hamiltonian.lattice.pairs import PairList, runs_of
from pbcscf.hamiltonian.recipe import Extent, Part, Recipe, Setup
from pbcscf.hamiltonian.term import Kernel
from pbcscf.runtime.work import batches, sum_over
from pbcscf.system import series
from pbcscf.system.species import SHELL_NAMES
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_ELEMENTS_IN_BATCH = 400_000  # of D(k): bounds the memory of one batch of k points


def _half_of_a_mesh(structure: Structure, width: float) -> tuple[Array, Array]:
    """The vectors and weights of one of each ±k, for a supercell that is so wide."""
    periodic = structure.lattice[: structure.dimension]
    sizes = np.ceil(width / np.linalg.norm(periodic, axis=1)).astype(int)
    indices = [n for n in product(*map(range, sizes)) if n <= tuple(-np.array(n, dtype=int) % sizes)]
    fractions = np.array(indices).reshape(len(indices), len(sizes)) / sizes
    weights = np.where((2 * fractions % 1 == 0).all(axis=1), 1, 2) / sizes.prod()
    return 2 * np.pi * fractions @ np.linalg.pinv(periodic).T, weights


class Hubbard(Kernel):
    """The DFT+U term, its own space. `rho` holds the occupation matrices n of all atoms, as diagonal blocks."""

    name = "Hubbard U"

    def __init__(self, setup: Setup) -> None:
        system, self._unique, self.space = setup.system, setup.wide, self
        self._shells, pairs, symbols = projectors(system), setup.wide.pairs, system.structure.symbols
        sizes_a = [self._shells[symbol].size if symbol in self._shells else 0 for symbol in symbols]
        self.places = {
            atom: slice(end - size, end)
            for atom, (size, end) in enumerate(zip(sizes_a, np.cumsum(sizes_a), strict=True))
            if size
        }
        """The projectors of each atom that has any."""
        atom_i = np.repeat(range(len(symbols)), sizes_a)
        self._on_one_atom = atom_i[:, None] == atom_i
        self._u_i = np.array([system.hubbard[symbols[atom]][1] for atom in atom_i])
        ranges = projector_ranges(system, setup.threshold)
        self._sites = PairList(system.structure, system.species, ranges)
        width = np.linalg.norm(pairs.vectors, axis=1).max() + np.sqrt(2) * max(ranges.values())
        self._vectors_k, self._weights_k = _half_of_a_mesh(system.structure, width)
        self._batches = batches(len(self._weights_k), max(_ELEMENTS_IN_BATCH // pairs.basis_size**2, 1))
        self._overlaps_kmi = np.zeros((len(self._weights_k), pairs.basis_size, len(atom_i)), dtype=complex)
        for _, rows, columns, phases_kp, overlaps in self._two_centre("int1e_ovlp", 1):
            self._overlaps_kmi[:, rows, columns] = np.tensordot(phases_kp, overlaps[0], 1)

    def _two_centre(self, name: str, count: int) -> Iterator[tuple[slice, slice, slice, Array, Array]]:
        """For each two atoms: their pairs, the functions, the projectors, the phases, and integrals [x, pair, m, i]."""
        sites = self._sites
        for run in runs_of(sites.left * len(sites.species_a) + sites.right):
            left, right = sites.left[run.start], sites.right[run.start]
            shells = sites.species_a[left].shells, [self._shells[sites.species_a[right].symbol]]
            phases_kp = np.exp(1j * self._vectors_k @ (sites.cells[run] @ sites.structure.lattice).T)
            integrals = two_centre(name, *shells, sites.vectors[run], count)
            yield run, sites.functions_of(left), self.places[right], phases_kp, integrals

    def _through(self, density_csx: Array, points: slice, parity: int = 1) -> Array:
        """[c, s, k, m, i]: D φ, with the weights."""
        density_cskmn = BlochSum(self._unique.pairs, self._vectors_k[points]).to_k(density_csx, parity=parity)
        return density_cskmn @ self._overlaps_kmi[points] * self._weights_k[points, None, None]

    def rho(self, density_csx: Array, rank: int, parity: int = 1) -> Array:
        density_csx = self._unique.symmetrise(density_csx, rank, parity)

        def occupations(points: slice) -> Array:
            duals_kim = self._overlaps_kmi[points].conj().swapaxes(1, 2)
            return (duals_kim @ self._through(density_csx, points, parity)).real.sum(axis=2)

        return self._on_one_atom * sum_over(occupations, self._batches, "Hubbard occupations")

    def matrix(self, potential: Array, rank: int, parity: int = 1) -> Array:
        def batch(index: int) -> tuple[BlochSum, Array, Array]:
            points = self._batches[index]
            overlaps_kmi = self._overlaps_kmi[points]
            blocks = overlaps_kmi @ potential[:, :, None] @ overlaps_kmi.conj().swapaxes(1, 2)
            return BlochSum(self._unique.pairs, self._vectors_k[points]), blocks, self._weights_k[points]

        matrix_csx = summed_to_lattice(self._unique.pairs, len(self._batches), batch, "Hubbard potential", parity)
        return matrix_csx.reshape(*potential.shape[:2], -1)

    def linear(self, rho: Array, rank: int) -> Array:
        return -rho.shape[1] / 2 * self._u_i * rho

    def anti_hermitian(self, density_csx: Array, rank: int) -> Array:
        return self.matrix(self.linear(self.rho(density_csx, rank, -1), rank), rank, -1)

    def evaluate(self, rho: Array) -> tuple[float, Array]:
        fixed, varying = np.diag(self._u_i / 2), self.linear(rho, 0)
        return float(((fixed + varying / 2) * rho).sum()), fixed + varying

    def kernel(self, rho: Array) -> Kernel:
        return self

    def gradient(self, density_csx: Array) -> Gradient:
        density_csx, rho = (series.each_order(f, density_csx) for f in (self._unique.symmetrise, self.rho))
        potential = np.concatenate([self.evaluate(rho[:1])[1], self.linear(rho[1:], 0)])

        def adjoints(points: slice) -> Array:
            adjoints_ckmi = np.zeros((len(rho), *self._overlaps_kmi.shape), dtype=complex)
            through = self._through(density_csx, points)
            adjoints_ckmi[:, points] = series.product(np.matmul, through, potential[:, :, None]).sum(axis=1)
            return adjoints_ckmi

        adjoints_ckmi = sum_over(adjoints, self._batches, "forces of U")
        slopes_cpx = np.zeros((len(rho), len(self._sites), 3))
        for run, rows, columns, phases_kp, slopes in self._two_centre("int1e_ipovlp", 3):
            adjoints_pcmi = np.tensordot(phases_kp.conj(), adjoints_ckmi[..., rows, columns], (0, 1)).real
            slopes_cpx[:, run] = 2 * np.einsum("pcmi,xpmi->cpx", adjoints_pcmi, slopes)
        return Gradient.from_pairs(self._sites, slice(None), slopes_cpx)


def _build(setup: Setup) -> Part:
    shells = setup.system.hubbard.items()
    setup.description["Hubbard U"] = ", ".join(
        f"{s} {SHELL_NAMES[l]} {u * EV_PER_HARTREE:g} eV" for s, (l, u) in shells
    )
    return Part([term := Hubbard(setup)], term.gradient)


def _extent(system: System, others: Extent, threshold: float) -> Extent:
    return others._replace(reach=reach_with_projectors(system, others.reach, threshold))


HUBBARD = Recipe(lambda system: bool(system.hubbard), _build, extent=_extent)
