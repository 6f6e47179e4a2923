"""The loop of an SCF: a Hamiltonian's Fock build and a solver's steps, repeated until the stopping rule holds."""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.ground.checkpoint import Checkpointer, Snapshot
from pbcscf.ground.guess import starting_density
from pbcscf.ground.kspace import KSpace
from pbcscf.ground.memory import longest_history
from pbcscf.ground.problem import ScfProblem
from pbcscf.ground.solution import Solution
from pbcscf.ground.summary import LEAST_GAP, summarise
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.runtime.memory import release_freed_memory
from pbcscf.solvers.energy_diis import BOLD, CAUTIOUS
from pbcscf.solvers.error_vectors import error_vector
from pbcscf.solvers.problem import Point
from pbcscf.solvers.selection import SolverChoice, scf_steps
from pbcscf.solvers.smearing import Smearing
from pbcscf.solvers.stopping import Cycle, StoppingRule
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_GAPLESS_CYCLES = 3
"""So many cycles in a row without a gap mark a metal."""


class Cycles:
    """One SCF. It may take several stages, which share one count of cycles."""

    def __init__(self, system: System, hamiltonian: Hamiltonian, checkpointer: Checkpointer) -> None:
        settings, kept = system.settings, longest_history(system, hamiltonian)
        smearing = Smearing(settings.smearing[0], settings.smearing[1] / EV_PER_HARTREE) if settings.smearing else None
        self.problem = ScfProblem(system, hamiltonian, KSpace(system, hamiltonian), smearing, kept)
        self.history: list[Cycle] = []
        self.limit = settings.max_cycles
        self._checkpointer = checkpointer
        self._response_focks: tuple[Array, ...] = ()
        # The energy is second order in the error, but the response and the bands are first order in it.
        # Rounding limits the change that can be seen in the energy of many electrons.
        change = settings.scf_tolerance * max(1, sum(system.electrons_s) / 100)
        self._rule = StoppingRule(np.sqrt(settings.scf_tolerance) / 50, change)

    @property
    def converged(self) -> bool:
        return self._rule.is_met(self.history)

    @property
    def are_left(self) -> bool:
        return len(self.history) < self.limit

    def start(self, previous: Snapshot | None) -> Array:
        """The first trial."""
        _log.info("\nSCF (* marks a criterion that is met)\n%s", self._rule.header("free energy / Ha"))
        system, hamiltonian = self.problem.system, self.problem.hamiltonian
        if previous is None or len(previous.density_sx) != len(system.electrons_s):
            density_sx = starting_density(system, hamiltonian)
        else:
            adopted, symmetrised = partial(adopt, hamiltonian.pairs, previous.layout), hamiltonian.unique.symmetrise
            # A Fock matrix serves a smaller basis, and a density matrix a larger one.
            if previous.fock_sx is not None and previous.layout.holds_the_basis_of(Layout.of(hamiltonian.pairs)):
                self._response_focks = tuple(
                    symmetrised(adopted(fock), rank) for rank, fock in enumerate(previous.response_focks, 1)
                )
                return self.problem.trials.of(symmetrised(adopted(previous.fock_sx)[None])[0])[0]
            density_sx = adopted(previous.density_sx)
            density_sx *= sum(system.electrons_s) / (density_sx @ hamiltonian.overlap_x).sum()
        energies, fock_sx = hamiltonian.build(density_sx)
        if density_sx.any() and self.limit > 1:
            self._record(Cycle(sum(energies.values()), None))
        return self.problem.trials.of(fock_sx)[0]

    def _record(self, cycle: Cycle) -> None:
        self.history.append(cycle)
        _log.info("%s", self._rule.row(self.history, ".10f"))

    def fill_with(self, system: System, smearing: Smearing | None) -> None:
        """The next stage has these counts of electrons, and this smearing."""
        self.problem = ScfProblem(system, self.problem.hamiltonian, self.problem.space, smearing, self.problem.history)

    def converge(self, trial: Array, needs_gap: bool = False) -> Point:
        problem, settings, kpoints = self.problem, self.problem.system.settings, self.problem.system.kpoints
        reduce = problem.space.symmetry_adapted if settings.symmetry_adapted else None
        vector = error_vector(settings.diis_error, kpoints.weights, np.linalg.norm(kpoints.vectors, axis=1), reduce)
        choice = SolverChoice(
            settings.solver,
            vector.at(problem.division.points),
            problem.weights_k,
            settings.damping,
            settings.level_shift,
            precondition=problem.precondition if problem.is_screened else None,
            can_rotate=not problem.smearing and not problem.is_open_shell,
            history=problem.history,
            # A closed-shell solid seldom has several solutions to choose from, and ADIIS only slows it down.
            blend=BOLD if problem.system.is_solid and len(problem.bands_s) == 1 else CAUTIOUS,
        )
        return self.follow(scf_steps(choice, problem, trial), needs_gap)

    def follow(self, steps: Iterator[Point], needs_gap: bool = False) -> Point:
        """Runs until the rule is met, the cycles are used up, or, if `needs_gap`, the gap stays shut."""
        gapless = 0
        for point in steps:
            self._record(Cycle(point.energy, point.error_norm(self.problem.weights_k), point.state.fermi_level))
            layout = Layout.of(self.problem.hamiltonian.pairs)
            self._checkpointer.offer(Snapshot(layout, *self.problem.latest, self._response_focks))
            gapless = gapless + 1 if point.state.gap is not None and point.state.gap < LEAST_GAP else 0
            if self.converged or not self.are_left or (needs_gap and gapless >= _GAPLESS_CYCLES):
                break
        return point

    def solution(self, point: Point, stability: dict[str, float] | None = None) -> Solution:
        release_freed_memory()  # the solver's history
        return summarise(self.problem, point, self.history, self.converged, stability or {}, self._response_focks)
