"""The SCF of a Hamiltonian, in the form that the solvers take."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.kspace import KSpace
from pbcscf.ground.screening import LEAST_WIDTH, Screening
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.solvers.problem import Point
from pbcscf.solvers.purification import purified_density
from pbcscf.solvers.roothaan import (
    least_gap,
    open_shell_operator,
    scf_error,
    weighted_projector,
    whole_occupations,
)
from pbcscf.solvers.smearing import Filling, Smearing
from pbcscf.system.system import System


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


class ScfProblem:
    """The matrix that mixers combine is the lattice Fock matrix, so their memory does not grow with the mesh.

    Part of the density that it was built from may be appended, and is mixed along with it: the blocks, on which
    Roothaan's operator for a restricted open shell depends, or the long waves, which the preconditioner needs.
    """

    def __init__(
        self, system: System, hamiltonian: Hamiltonian, space: KSpace, smearing: Smearing | None, history: int
    ) -> None:
        self.history = history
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
        fock_skmn, appended = self._operator(fock), fock.shape[1] - fock_sx.shape[1]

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
            density=np.pad(density_sx, ((0, 0), (0, appended))) if appended else density_sx,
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
