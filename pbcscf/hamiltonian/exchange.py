"""Exact exchange in lattice space, by pair-atomic fitting. docs/exact-exchange.md gives the method and its error.

The work is one contraction for each symmetry-unique pair of atoms within the kernel's range, so it is linear in the
number of k points. The result is a lattice matrix, with exact bands and k-derivatives like any other.
"""

import numpy as np

from pbcscf._parallel import divided_map
from pbcscf._ranks import summed
from pbcscf._types import Array
from pbcscf.hamiltonian.atom_fit import fit_atoms
from pbcscf.hamiltonian.exchange_contraction import AtomExchange, Coupling
from pbcscf.hamiltonian.exchange_kernel import TruncatedKernel
from pbcscf.hamiltonian.one_electron import overlap_reach
from pbcscf.hamiltonian.pair_fit import Auxiliary
from pbcscf.hamiltonian.pairs import PairList
from pbcscf.hamiltonian.precision import ExchangeAccuracy
from pbcscf.hamiltonian.supercell_images import SupercellImages
from pbcscf.hamiltonian.term import Kernel
from pbcscf.hamiltonian.unique_pairs import UniquePairs
from pbcscf.system.system import System

_RIM = 0.7
_BOND_RANGE = 5.0
"""In bohr. Beyond it the squared density matrix falls at least as 1/r⁴, even in a metal."""


class ExactExchange(Kernel):
    """E = −Σ_s Tr(D_s K[D_s])/2, for the density of each spin. It is its own space, on the symmetrised density."""

    name = "exact exchange"

    def __init__(self, system: System, unique: UniquePairs, accuracy: ExchangeAccuracy) -> None:
        self._unique, self.space = unique, self
        structure, species = system.structure, system.species
        auxiliary = {entry: Auxiliary.made_for(entry, accuracy) for entry in species.values()}
        near = PairList(structure, species, overlap_reach(species, accuracy.least_overlap))
        fits = fit_atoms(near, unique.symmetry, auxiliary, accuracy.least_component)
        softest = min(shell.exponents[0] for entry in auxiliary.values() for shell in entry.shells)
        kernel = TruncatedKernel(system, tails=np.sqrt(32 / softest))
        far = PairList(structure, species, {(a, b): kernel.range for a in species for b in species})

        def couple(entry: tuple[int, int]) -> tuple[Array, Array]:
            pair, copies = entry
            left, right, vector = far.left[pair], far.right[pair], far.vectors[pair]
            integrals = kernel.integrals(
                auxiliary[far.species_a[left]].shells, auxiliary[far.species_a[right]].shells, vector
            )
            distance = float(np.linalg.norm(vector))
            least = accuracy.least_coupling * max(1, distance / _BOND_RANGE) ** 4
            kind = np.float32 if min(distance, kernel.radius) > accuracy.double_precision_range else np.float64
            first, second = _low_rank(fits[left].auxiliary_mu.T @ integrals @ fits[right].auxiliary_mu, least)
            return (copies * first).astype(kind), second.astype(kind)

        partners, copies = UniquePairs(far, unique.symmetry).multiplicities()
        couplings: dict[int, list[Coupling]] = {}
        factors = divided_map(couple, zip(partners, copies, strict=True), "exchange kernel")
        for pair, (first, second) in zip(partners, factors, strict=True):
            if len(first):
                coupling = Coupling(fits[far.right[pair]], far.cells[pair], first, second)
                couplings.setdefault(far.left[pair], []).append(coupling)
        self._rim_x = unique.pairs.spread(np.linalg.norm(unique.pairs.vectors, axis=1) > _RIM * kernel.radius)
        self._is_cut_by_mesh = kernel.is_cut_by_mesh
        images = SupercellImages(system)
        self._atoms = [AtomExchange(unique.pairs, near, images, fits[atom], own) for atom, own in couplings.items()]
        self.description = (
            f"kernel cut at {kernel.radius:.1f} bohr; {sum(map(len, couplings.values()))} unique atom pairs"
        )

    def truncation_error(self, density_csx: Array, rank: int) -> Array:
        """The energy of the outer rim of the kernel's sphere stands for that of all beyond it."""
        if not self._is_cut_by_mesh:
            return super().truncation_error(density_csx, rank)
        field = self.field(density_csx, rank)
        return np.tensordot(self.matrix(self.linear(field, rank), rank) * self._rim_x, field, ((1, 2), (1, 2))) / 2

    def field(self, density_csx: Array, rank: int) -> Array:
        return self._unique.symmetrise(density_csx, rank)

    def matrix(self, potential: Array, rank: int) -> Array:
        return self._unique.symmetrise(self._unique.pairs.hermitian_part(potential), rank)

    def linear(self, field: Array, rank: int) -> Array:
        pairs = self._unique.pairs
        density_cx = field.reshape(-1, pairs.size)
        rows = {
            group: group.blocks(density_cx).reshape(len(density_cx), -1, group.right.size) for group in pairs.groups
        }
        density = {group: np.concatenate([values, -values], axis=1) for group, values in rows.items()}
        exchange = {group: np.zeros_like(values) for group, values in density.items()}
        for atom in self._atoms:
            atom.add_exchange(density, exchange)
        exchange_cx = pairs.from_blocks(lambda group: np.subtract(*np.split(exchange[group], 2, axis=1))[:, None])
        return summed(exchange_cx, "exact exchange").reshape(field.shape) * (-field.shape[1] / 2)

    def anti_hermitian(self, density_csx: Array, rank: int) -> Array:
        unique = self._unique
        exchange_csx = self.linear(unique.symmetrise(density_csx, rank, parity=-1), rank)
        return unique.symmetrise(unique.pairs.hermitian_part(exchange_csx, parity=-1), rank, parity=-1)

    def evaluate(self, field: Array) -> tuple[float, Array]:
        potential = self.linear(field, 0)
        return float(np.vdot(field, potential)) / 2, potential

    def kernel(self, field: Array) -> Kernel:
        return self


def _low_rank(matrix: Array, least: float) -> tuple[Array, Array]:
    """[s, u] twice, with matrix = firstᵀ · second but for singular values below `least`."""
    if np.linalg.norm(matrix) < least:
        return matrix.T[:0], matrix[:0]
    first, values, second = np.linalg.svd(matrix, full_matrices=False)
    return (first * values).T[values > least], second[values > least]
