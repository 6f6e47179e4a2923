"""The SCF: a Hamiltonian's Fock build and a solver's steps, repeated until the stopping rule holds."""

import logging
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from ase import Atoms

from pbcscf._parallel import blas_threads, parallel_map
from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.announce import announce_hamiltonian, announce_system
from pbcscf.ground.guess import atomic_density
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.orbitals import OrthonormalBasis, k_batches
from pbcscf.ground.state import GroundState
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.solvers.iteration import Step, iterate
from pbcscf.solvers.roothaan import band_edges, commutator_error, filled_density
from pbcscf.solvers.selection import make_mixer
from pbcscf.solvers.stopping import Cycle, StoppingRule
from pbcscf.system.settings import Settings
from pbcscf.system.system import System, build_system

_log = logging.getLogger(__name__)
_LEAST_GAP = 1e-5


@dataclass(frozen=True, eq=False)
class _Built:
    energies: dict[str, float]
    density_sx: Array


class _Problem:
    """The map from a trial Fock matrix to the one that its density builds."""

    def __init__(self, system: System, hamiltonian: Hamiltonian) -> None:
        self._system, self._hamiltonian = system, hamiltonian
        kpoints, threshold = system.kpoints, system.overlap_threshold

        def prepare(points: slice) -> tuple[OrthonormalBasis, Array]:
            basis = OrthonormalBasis.at(hamiltonian, kpoints.vectors[points], threshold)
            return basis, system.occupation * kpoints.weights[points]

        self._batches = list(parallel_map(prepare, k_batches(len(kpoints), system.basis_size), "overlap"))
        self._check_dependence()

    def _check_dependence(self) -> None:
        dropped = np.concatenate([basis.dropped_ki.sum(axis=1) for basis, _ in self._batches])
        least = min(basis.overlaps_ki.min() for basis, _ in self._batches)
        _log.info("%-16s%d functions; least overlap eigenvalue %.1e", "basis", self._system.basis_size, least)
        if self._system.basis_size - dropped.max() < max(self._system.bands_s):
            raise InputError("Too few independent basis functions are left for the electrons. Lower overlap_threshold.")
        if dropped.any():
            _log.warning(
                "The basis is nearly dependent: dropped up to %d combinations with overlap eigenvalues below %g.",
                dropped.max(),
                self._system.overlap_threshold,
            )

    def evaluate(self, trial_sx: Array) -> Step[_Built]:
        def fill(batch: tuple[OrthonormalBasis, Array]) -> tuple[Array, Array]:
            basis, weights_k = batch
            density_skij = filled_density(basis.fock_blocks(trial_sx), self._system.bands_s)
            return density_skij, basis.lattice_density(density_skij, weights_k)

        blocks, density_sx = [], np.zeros_like(trial_sx)
        for density_skij, part_sx in parallel_map(fill, self._batches, "diagonalising"):
            blocks.append(density_skij)
            density_sx += part_sx
        energies, fock_sx = self._hamiltonian.build(density_sx)

        def error(batch: int) -> Array:
            return commutator_error(self._batches[batch][0].fock_blocks(fock_sx), blocks[batch])

        error_kx = np.concatenate(list(parallel_map(error, range(len(blocks)))))
        return Step(fock_sx, error_kx / np.sqrt(sum(self._system.bands_s)), _Built(energies, density_sx))

    def levels(self, fock_sx: Array) -> Array:
        """[s, k, n] on the points of the mesh."""
        parts = parallel_map(lambda batch: batch[0].levels(fock_sx)[:, batch[1] > 0], self._batches)
        return np.concatenate(list(parts), axis=1)


def run_scf(atoms: Atoms, **options: Any) -> GroundState:
    """The Hartree-Fock or Kohn-Sham ground state of a crystal, slab, chain or molecule; `atoms.pbc` says which.

    The options are those of the command line, with underscores, such as
    ``run_scf(atoms, xc="lda", basis="gth-dzvp", kmesh=(8, 8, 8))``.
    Raises InputError for input that is wrong or not supported, and ConvergenceError if the cycles run out.
    """
    return solve_scf(build_system(atoms, Settings.from_keywords(options)))


@blas_threads(1)
def solve_scf(system: System, previous: GroundState | None = None) -> GroundState:
    """`previous` is a state of the same atoms on another mesh, to start from."""
    settings = system.settings
    spare = spare_memory(system)
    announce_system(system)
    hamiltonian = assemble(system, spare)
    announce_hamiltonian(hamiltonian)
    problem = _Problem(system, hamiltonian)

    history: list[Cycle] = []
    # The energy is second order in the error, but the response and the bands are first order in it.
    # Rounding limits the change that can be seen in the energy of many electrons.
    rule = StoppingRule(
        np.sqrt(settings.scf_tolerance) / 50, settings.scf_tolerance * max(1, sum(system.electrons_s) / 100)
    )
    _log.info("\nSCF (* marks a criterion that is met)\n%s", rule.header("energy / Ha"))
    if previous is None:
        density_sx = atomic_density(system, hamiltonian)
        energies, fock_sx = hamiltonian.build(density_sx)
        built = _Built(energies, density_sx)
        history.append(Cycle(sum(energies.values()), None))
        _log.info("%s", rule.row(history, ".10f"))
    else:
        fock_sx = hamiltonian.pairs.adopt(previous._hamiltonian.pairs, previous._fock_sx)

    weights_k, vectors_k = system.kpoints.weights, system.kpoints.vectors
    mixer = make_mixer(settings.solver, settings.diis_error, settings.damping, weights_k, vectors_k)
    for step in islice(iterate(problem.evaluate, fock_sx, mixer), settings.max_cycles - len(history)):
        built, fock_sx = step.state, step.fock
        history.append(Cycle(sum(built.energies.values()), step.error_norm(weights_k)))
        _log.info("%s", rule.row(history, ".10f"))
        if rule.is_met(history):
            break

    levels_skn, converged = problem.levels(fock_sx), rule.is_met(history)
    state = GroundState(
        history[-1].value,
        converged,
        built.energies,
        tuple(history),
        levels_skn,
        system,
        hamiltonian,
        fock_sx,
        built.density_sx,
    )
    _check_outcome(state)
    return state


def _check_outcome(state: GroundState) -> None:
    system = state._system
    filled_sk, empty_sk = band_edges(state.eigenvalues, system.bands_s)
    gap = float((empty_sk.min(axis=1) - filled_sk.max(axis=1)).min())
    if (
        system.structure.dimension
        and gap < _LEAST_GAP
        and state.history[-1].error is not None
        and state.history[-1].error < 1e-3
    ):
        raise InputError(
            f"This is a metal: its filled and empty bands overlap by {max(-gap, 0) * EV_PER_HARTREE:.2f} eV. "
            "Metals need smearing, which is not supported. If you expect a gap, check the structure, the charge and the spin."
        )
    if not state.converged:
        hint = " The bands overlap, so this may be a metal." if system.structure.dimension and gap < _LEAST_GAP else ""
        raise ConvergenceError(
            f"The SCF did not converge in {state.cycles} cycles.{hint} "
            "Raise max_cycles, or check the structure and spin.",
            state,
        )
    # F and D also commute when the wrong orbitals are filled.
    lowest = sum(
        state.kweights @ levels[:, :n].sum(axis=1) for levels, n in zip(state.eigenvalues, system.bands_s, strict=True)
    )
    if np.vdot(state._fock_sx, state._density_sx) - system.occupation * lowest > 1e-5:
        raise ConvergenceError(
            "The SCF stopped at a state with an empty orbital below a filled one. Try another spin.",
            GroundState(**{**vars(state), "converged": False}),
        )
