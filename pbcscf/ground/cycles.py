"""The loop of an SCF: a Hamiltonian's Fock build and a solver's steps, repeated until the stopping rule holds."""

import logging
from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.kspace import KSpace
from pbcscf.ground.checkpoint import Checkpointer, Snapshot
from pbcscf.ground.checks.sense import has_collapsed
from pbcscf.ground.degeneracy import with_levels_split
from pbcscf.ground.guess import starting_density
from pbcscf.ground.memory import longest_history
from pbcscf.ground.path.extrapolation import extrapolated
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
_CYCLES_ALONG_A_PATH, _AIM_ALONG_A_PATH = 4, 0.03
"""An extrapolated start passes its error on, and that would make a trajectory's energy drift. So for up to so many
cycles the SCF goes on, to this share of the tolerance."""
_MANY_SITES, _SHORT_STEP = 4, 0.65
"""Among many sites the screening within bonds, which the preconditioner lacks, would make a whole step overshoot."""


def steps_of(problem: ScfProblem, trial: Array) -> Generator[Point, None, None]:
    """The points, one for each Fock build, of the solver that the settings name."""
    settings, kpoints = problem.system.settings, problem.system.kpoints
    reduce = problem.space.symmetry_adapted if settings.symmetry_adapted else None
    vector = error_vector(settings.diis_error, kpoints.weights, np.linalg.norm(kpoints.vectors, axis=1), reduce)
    choice = SolverChoice(
        settings.solver,
        vector.at(problem.division.points),
        problem.weights_k,
        settings.damping,
        settings.level_shift,
        step=_SHORT_STEP
        if problem.system.is_solid and problem.screening and len(problem.sites.each) >= _MANY_SITES
        else 1.0,
        history=problem.history,
        # A closed-shell solid seldom has several solutions to choose from, and ADIIS only slows it down.
        blend=BOLD if problem.system.is_solid and not problem.system.is_polarised else CAUTIOUS,
        starts_near=settings.guess != "core",
    )
    return scf_steps(choice, problem, trial)


class Cycles:
    """One SCF. It may take several stages, which share one count of cycles."""

    def __init__(self, system: System, hamiltonian: Hamiltonian, checkpointer: Checkpointer) -> None:
        settings, kept = system.settings, longest_history(system, hamiltonian)
        smearing = Smearing(settings.smearing[0], settings.smearing[1] / EV_PER_HARTREE) if settings.smearing else None
        self.problem = ScfProblem(system, hamiltonian, KSpace(system, hamiltonian), smearing, kept)
        self.history: list[Cycle] = []
        self.limit = settings.max_cycles
        self.first_gap: float | None = None
        """In Ha: the gap of the first cycle, before exact exchange could open one between degenerate levels."""
        self._checkpointer, self._aim = checkpointer, np.inf
        self._response_focks: tuple[Array, ...] = ()
        # The energy is second order in the error, but the response and the bands are first order in it.
        # Rounding limits the change that can be seen in the energy of many electrons.
        change = settings.scf_tolerance * max(1, sum(system.electrons_s) / 100)
        self.rule = StoppingRule(np.sqrt(settings.scf_tolerance) / 50, change)

    @property
    def converged(self) -> bool:
        return self.rule.is_met(self.history)

    @property
    def are_left(self) -> bool:
        return len(self.history) < self.limit

    def start(self, previous: Snapshot | None) -> Array:
        """The first trial Fock matrix, from an earlier state or else from the guess."""
        _log.info("\nSCF (* marks a criterion that is met)\n%s", self.rule.header("free energy / Ha"))
        system, hamiltonian = self.problem.system, self.problem.hamiltonian
        if previous is None or len(previous.density_sx) != system.channels:
            return self._from_the_guess()
        if len(previous.along_the_path) > 1:
            self._aim = self.rule.error * _AIM_ALONG_A_PATH
            previous = extrapolated(hamiltonian, previous.along_the_path, self.rule.error)
        adopted, symmetrised = partial(adopt, hamiltonian.pairs, previous.layout), hamiltonian.unique.symmetrise
        # A Fock matrix serves a smaller basis, and a density matrix a larger one.
        if previous.fock_sx is not None and previous.layout.holds_the_basis_of(Layout.of(hamiltonian.pairs)):
            self._response_focks = tuple(
                symmetrised(adopted(fock), rank) for rank, fock in enumerate(previous.response_focks, 1)
            )
            return self.problem.trials.of(symmetrised(adopted(previous.fock_sx)[None])[0])[0]
        density_sx = adopted(previous.density_sx)
        density_sx *= sum(system.electrons_s) / (density_sx @ hamiltonian.overlap_x).sum()
        return self.problem.trials.of(self._first_fock(density_sx))[0]

    def _from_the_guess(self) -> Array:
        problem, system = self.problem, self.problem.system
        fock_sx = self._first_fock(density_sx := starting_density(system, problem.hamiltonian))
        fock_sx = (
            fock_sx if problem.smearing else with_levels_split(system, problem.hamiltonian, problem.space, fock_sx)
        )
        trial = problem.trials.of(fock_sx)[0]
        if problem.screening and system.settings.guess == "atomic":
            problem.trials.charges(trial)[:] = problem.sites.charges_of(problem.space.density_blocks(density_sx))
        return trial

    def _first_fock(self, density_sx: Array) -> Array:
        energies, fock_sx = self.problem.hamiltonian.build(density_sx)
        if density_sx.any() and self.limit > 1:
            self._record(Cycle(sum(energies.values()), None))
        return fock_sx

    def _record(self, cycle: Cycle) -> None:
        self.history.append(cycle)
        _log.info("%s", self.rule.row(self.history, ".10f"))

    def fill_with(self, system: System, smearing: Smearing | None) -> None:
        """The next stage has these counts of electrons, and this smearing."""
        self.problem = ScfProblem(system, self.problem.hamiltonian, self.problem.space, smearing, self.problem.history)

    def converge(self, trial: Array, needs_gap: bool = False) -> Point:
        return self.follow(steps_of(self.problem, trial), needs_gap)

    def follow(self, steps: Iterator[Point], needs_gap: bool = False, until: float = 0.0) -> Point:
        """Runs until the rule is met, no cycles are left, the error is below `until`, or a needed gap stays shut."""
        gapless = 0
        for point in steps:
            self._record(
                Cycle(point.energy, error := point.error_norm(self.problem.weights_k), point.state.fermi_level)
            )
            layout = Layout.of(self.problem.hamiltonian.pairs)
            self._checkpointer.offer(Snapshot(layout, *self.problem.latest, self._response_focks))
            if self.first_gap is None:
                self.first_gap = self.problem.gap_of(point)
            is_gapless = needs_gap and self.problem.gap_of(point) < LEAST_GAP
            gapless = gapless + 1 if is_gapless else 0
            if has_collapsed(point.state.energies, sum(self.problem.system.electrons_s)):
                self.limit = len(self.history)
            is_done = self.converged and (error < self._aim or len(self.history) >= _CYCLES_ALONG_A_PATH)
            if is_done or not self.are_left or gapless >= _GAPLESS_CYCLES or error < until:
                break
        return point

    def solution(self, point: Point, stability: dict[str, float] | None = None) -> Solution:
        release_freed_memory()  # the solver's history
        return summarise(self.problem, point, self.history, self.converged, stability or {}, self._response_focks)
