"""The SCF of a Hamiltonian, in the form that the solvers take."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pbcscf._parallel import parallel_map, parallel_sum
from pbcscf._types import Array
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.orbitals import OrthonormalBasis, k_batches
from pbcscf.ground.screening import LEAST_WIDTH, Screening
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.little_group import little_group
from pbcscf.solvers.irreps import IrrepBlock, irrep_blocks
from pbcscf.solvers.problem import Point
from pbcscf.solvers.purification import purified_density
from pbcscf.solvers.roothaan import (
    dagger,
    least_gap,
    open_shell_operator,
    packed,
    scf_error,
    unpacked,
    weighted_projector,
    whole_occupations,
)
from pbcscf.solvers.smearing import Filling, Smearing
from pbcscf.system.system import System

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Built:
    """What a Point holds beyond that which solvers use."""

    energies: dict[str, float]
    density_sx: Array
    fock_sx: Array
    gap: float | None = None
    """Of the trial matrix, if it was diagonalised and filled with whole bands."""
    fermi_level: float | None = None
    """Of the trial matrix, if it was smeared."""


class KSpace:
    """Lattice matrices as orthonormal blocks [s, k, i, j] on the irreducible k points, and back."""

    def __init__(self, system: System, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, kpoints = hamiltonian, system.kpoints
        self._kpoints, self.batches = kpoints, k_batches(len(kpoints), system.basis_size, kpoints.real_count)

        def prepare(points: slice) -> OrthonormalBasis:
            return OrthonormalBasis.at(hamiltonian, kpoints.vectors[points], system.overlap_threshold)

        self._bases = list(parallel_map(prepare, self.batches, "overlap"))
        dropped = max(basis.dropped_ki.sum(axis=1).max() for basis in self._bases)
        least = min(basis.overlaps_ki.min() for basis in self._bases)
        _log.info("%-16s%d functions; least overlap eigenvalue %.1e", "basis", system.basis_size, least)
        if system.basis_size - dropped < max(system.bands_s):
            raise InputError("Too few independent basis functions are left for the electrons. Lower overlap_threshold.")
        if dropped:
            _log.warning(
                "The basis is nearly dependent: dropped up to %d combinations with overlap eigenvalues below %g.",
                *(dropped, system.overlap_threshold),
            )
        self._irrep_blocks = cache(self._find_irrep_blocks)

    def part(self, blocks_skmn: Array, batch: int) -> Array:
        chosen = blocks_skmn[:, self.batches[batch]]
        return np.ascontiguousarray(chosen.real) if self._bases[batch].bloch.is_real else chosen

    def joined(self, function: Callable[[int], Array], phase: str = "k points") -> Array:
        return np.concatenate(list(parallel_map(function, range(len(self.batches)), phase)), axis=1)

    def blocks(self, fock_sx: Array) -> Array:
        return self.joined(lambda batch: self._bases[batch].fock_blocks(fock_sx))

    def levels(self, fock_skmn: Array) -> Array:
        return self.joined(lambda batch: np.linalg.eigvalsh(self.part(fock_skmn, batch)))

    def eigenpairs(self, fock_skmn: Array) -> tuple[Array, Array]:
        parts = parallel_map(
            lambda batch: np.linalg.eigh(self.part(fock_skmn, batch)), range(len(self.batches)), "diagonalising"
        )
        levels, orbitals = zip(*parts, strict=True)
        return np.concatenate(levels, axis=1), np.concatenate(orbitals, axis=1)

    def lattice_density(self, density_skmn: Array) -> Array:
        weights_k = 2 / len(density_skmn) * self._kpoints.weights
        return parallel_sum(
            lambda batch: self._bases[batch].lattice_density(
                self.part(density_skmn, batch), weights_k[self.batches[batch]]
            ),
            range(len(self.batches)),
        )

    def energy_weighted_density(self, fock_sx: Array, density_skmn: Array, is_smeared: bool) -> Array:
        """[x]: W, with which a change of the overlap changes the energy by −Tr(W δS)."""
        product = self.blocks(fock_sx) @ density_skmn
        weighted_x = self.lattice_density(
            (product + dagger(product)) / 2 if is_smeared else density_skmn @ product
        ).sum(axis=0)
        weights_k = 2 / len(density_skmn) * self._kpoints.weights
        for batch, basis in enumerate(self._bases):
            if basis.dropped_ki.any():
                density = self.part(density_skmn, batch)
                weighted_x += basis.turning_term(
                    self._hamiltonian.overlap_x, fock_sx, density, weights_k[self.batches[batch]]
                )
        return weighted_x

    def _find_irrep_blocks(self, point: int) -> list[IrrepBlock]:
        batch = next(i for i, points in enumerate(self.batches) if point < points.stop)
        basis, row = self._bases[batch], point - self.batches[batch].start
        frame, matrices = (
            basis.vectors_kmi[row],
            little_group(self._hamiltonian.unique, self._kpoints.vectors[point])[1],
        )
        matrices = dagger(frame * basis.overlaps_ki[row]) @ matrices @ frame
        return irrep_blocks(matrices, matrices)

    def symmetry_adapted(self, point: int, error_x: Array) -> Array:
        """The error at one k point as one real block for each irreducible representation of its little group."""
        size = self._hamiltonian.pairs.basis_size
        matrices = unpacked(error_x.reshape(-1, size, size))
        return np.concatenate([packed(block.of(matrices)).ravel() for block in self._irrep_blocks(point)])


class ScfProblem:
    """The matrix that mixers combine is the lattice Fock matrix, so their memory does not grow with the mesh.

    Part of the density that it was built from may be appended, and is mixed along with it: the blocks, on which
    Roothaan's operator for a restricted open shell depends, or the long waves, which the preconditioner needs.
    """

    def __init__(self, system: System, hamiltonian: Hamiltonian, space: KSpace, smearing: Smearing | None) -> None:
        self.system, self.hamiltonian, self.space, self.smearing = system, hamiltonian, space, smearing
        self.weights_k, self.occupation, self.bands_s = system.kpoints.weights, system.occupation, system.bands_s
        self.is_open_shell = system.settings.rohf and len(self.bands_s) == 2
        can_slosh = smearing and system.structure.dimension and len(system.species_a) > 1
        self._screening = Screening(system, hamiltonian) if can_slosh and system.settings.solver == "auto" else None
        self._near_fermi_level: Callable[[], Array]

    def trial_from(self, fock_sx: Array, density_sx: Array, density_skmn: Array | None = None) -> Array:
        if self._screening:
            return np.hstack([fock_sx, self._screening.long_waves(density_sx).view(float)])
        if not self.is_open_shell:
            return fock_sx
        shape = (2, len(self.weights_k), *(self.system.basis_size,) * 2)
        blocks = np.zeros(shape, dtype=complex) if density_skmn is None else density_skmn.astype(complex)
        return np.hstack([fock_sx, blocks.view(float).reshape(2, -1)])

    def _operator(self, trial: Array) -> Array:
        size = self.hamiltonian.pairs.size
        fock_skmn = self.space.blocks(trial[:, :size])
        if not self.is_open_shell:
            return fock_skmn
        return open_shell_operator(
            fock_skmn, np.ascontiguousarray(trial[:, size:]).view(complex).reshape(fock_skmn.shape)
        )

    def filling(self, levels_ski: Array) -> Filling:
        assert self.smearing is not None
        electrons = self.system.electrons_s
        return self.smearing.fill(
            levels_ski, self.weights_k, [sum(electrons)] if self.system.has_free_moment else electrons
        )

    def projector(self, fock_skmn: Array) -> Array:
        if self.system.settings.purification:
            return self.space.joined(lambda batch: self._purified(self.space.part(fock_skmn, batch)), "purifying")
        levels, orbitals = self.space.eigenpairs(fock_skmn)
        return self._density(orbitals, whole_occupations(levels.shape, self.bands_s))

    def _purified(self, fock_skmn: Array) -> Array:
        density = purified_density(fock_skmn, self.bands_s)
        if density is None:
            raise InputError("Purification found no gap between the filled and the empty orbitals. Run without it.")
        return density

    def _density(self, orbitals: Array, occupations: Array) -> Array:
        return self.space.joined(
            lambda i: weighted_projector(self.space.part(orbitals, i), occupations[:, self.space.batches[i]])
        )

    def evaluate(self, trial: Array) -> Point:
        trial_skmn = self._operator(trial)
        if self.system.settings.purification:
            return self.build(self.projector(trial_skmn))
        levels, orbitals = self.space.eigenpairs(trial_skmn)
        if self.smearing is None:
            gap = least_gap(levels[:, self.weights_k > 0], self.bands_s)
            return self.build(self._density(orbitals, whole_occupations(levels.shape, self.bands_s)), gap=gap)
        filling, width = self.filling(levels), max(self.smearing.width, LEAST_WIDTH)
        states = np.exp(-(((levels - filling.fermi_levels_s[:, None, None]) / width) ** 2)) / (np.sqrt(np.pi) * width)
        self._near_fermi_level = lambda: self.space.lattice_density(self._density(orbitals, states))
        return self.build(self._density(orbitals, filling.occupations_ski), filling, trial_skmn)

    def build(
        self,
        density_skmn: Array,
        filling: Filling | None = None,
        trial_skmn: Array | None = None,
        gap: float | None = None,
    ) -> Point:
        entropy_term, fermi_level = (
            (filling.entropy_term, float(filling.fermi_levels_s.max())) if filling else (0.0, None)
        )
        density_sx = self.space.lattice_density(density_skmn)
        energies, fock_sx = self.hamiltonian.build(density_sx)
        if not np.isfinite(fock_sx).all():
            raise ConvergenceError("The functional is not finite at this density. Try another guess or precision.")
        fock = self.trial_from(fock_sx, density_sx, density_skmn)
        fock_skmn = self._operator(fock)

        def error(batch: int) -> Array:
            parts = [
                self.space.part(blocks, batch) for blocks in (fock_skmn, density_skmn, trial_skmn) if blocks is not None
            ]
            return scf_error(*parts)[None]

        return Point(
            fock=fock,
            error_kx=self.space.joined(error)[0] / np.sqrt(sum(self.bands_s)),
            state=Built(energies, density_sx, fock_sx, gap, fermi_level),
            energy=float(sum(energies.values()) + entropy_term),
            entropy_term=entropy_term,
            density=np.pad(density_sx, ((0, 0), (0, fock.shape[1] - density_sx.shape[1]))),
            density_skmn=density_skmn,
            fock_skmn=fock_skmn,
        )

    def precondition(self, residual: Array) -> Array:
        """Screens it with the states at the Fermi level of the latest trial matrix."""
        if not self._screening:
            return residual
        residual_g = residual[:, self.hamiltonian.pairs.size :].sum(axis=0).view(complex)
        answer_g, fock_x = self._screening.answer(residual_g, self._near_fermi_level())
        return residual + np.concatenate([fock_x, answer_g.view(float) / len(residual)])
