"""From a System to its Solution: the start, the stages of the SCF, and the checks at its end."""

import logging
from dataclasses import replace

import numpy as np

from pbcscf.errors import ConvergenceError
from pbcscf.ground.announce import announce_hamiltonian, announce_system
from pbcscf.ground.checkpoint import Checkpointer, Snapshot, read_checkpoint
from pbcscf.ground.cycles import Cycles
from pbcscf.ground.gap import gap_is_open
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.metals import converge_solid
from pbcscf.ground.orbital_order import with_ordered_orbitals
from pbcscf.ground.problem import ScfProblem
from pbcscf.ground.solution import Solution
from pbcscf.ground.stability import stabilised
from pbcscf.ground.summary import LEAST_GAP
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.integrals.free_atom import has_only_in_the_core
from pbcscf.runtime.files import exists_for_all
from pbcscf.runtime.memory import release_freed_memory
from pbcscf.runtime.work import require_one_job
from pbcscf.solvers.problem import Point, trace
from pbcscf.system.species import SHELL_NAMES
from pbcscf.system.system import System

_log = logging.getLogger(__name__)


def ground_state(system: System) -> Solution:
    """From the guess or a checkpoint. A mesh that was left open is doubled for a metal."""
    settings = system.settings
    if settings.stability and len(system.symmetry) > 1:
        _log.info("A lower state may break the symmetry, so the test of stability runs without it.")
        system = system.without_symmetry()
    for symbol, (l, _) in system.hubbard.items():
        if has_only_in_the_core(system.species[symbol], l):
            _log.warning(
                "The %s electrons of %s lie in its core, so the U acts on the empty shell above them. To reach the "
                "filled one, name a basis with more valence electrons.",
                *(SHELL_NAMES[l], symbol),
            )
    state = with_ordered_orbitals(system, _restart(system), solve_scf)
    system = system.without_symmetry() if state.settings.no_symmetry > settings.no_symmetry else system
    if system.is_solid and "mesh" in settings.left_open:
        if state.gap == 0 or (state.smearing and not settings.smearing):
            # Doubling keeps the points that showed the metal.
            _log.info("\nA metal needs a denser k mesh than an insulator. Doubling it.")
            finer = system.on_mesh(system.mesh.finer(system.structure, 2))
            state = solve_scf(finer, state.snapshot(state.response_focks))
        elif not settings.rohf and not gap_is_open(state, LEAST_GAP)[0]:
            _log.warning("The gap closes between the points of the k mesh: this is a metal. Give a mesh and smearing.")
    if system.hubbard and state.gap == 0 and len(system.electrons_s) == 1:
        _log.warning(
            "With U and no magnetic moments this is a metal. A Mott insulator needs initial moments on its atoms."
        )
    if state.smearing and not settings.smearing:
        _log.warning(
            "This is a metal, so %s smearing of %g eV was used. The smearing option sets another.", *state.smearing
        )
    return state


def _restart(system: System) -> Snapshot | None:
    settings = system.settings
    if settings.restart is None:
        return None
    # One command line then serves the first run and every later one.
    if settings.resumes_itself and not exists_for_all(settings.restart):
        return None
    snapshot = read_checkpoint(settings.restart, system)
    _log.info("Starting from the checkpoint %s.", settings.restart)
    return snapshot


def solve_scf(system: System, previous: Snapshot | None = None, hamiltonian: Hamiltonian | None = None) -> Solution:
    """`previous` is a state of the same atoms to start from, on any mesh and at any level of completion."""
    atoms = system.atoms
    numbers = (atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, system.given_structure.moments)
    require_one_job(lambda: ([array.tolist() for array in numbers], system.settings, system.species), "start of an SCF")
    working = system.reduced()
    spare = spare_memory(working)
    announce_system(working)
    hamiltonian = hamiltonian or assemble(working, spare / 2, anchor=previous.anchor if previous else None)
    announce_hamiltonian(hamiltonian)
    with Checkpointer(working, previous) as checkpointer:
        state = _converged(Cycles(working, hamiltonian, checkpointer), previous)
    release_freed_memory()
    if previous and previous.is_ahead_of(working):
        state = replace(state, resumed=previous)
    if working is not system:
        state = replace(
            state, whole=system.changed(electrons_s=tuple(state.copies * n for n in state.system.electrons_s))
        )
    if not state.converged:
        cure = "Raise max_cycles" + ("" if system.settings.solver == "auto" else ", use the auto solver")
        message = f"The SCF did not converge by cycle {state.cycles}. {cure}, or check the structure and the spin."
        raise ConvergenceError(message, state)
    return state


def _converged(cycles: Cycles, previous: Snapshot | None) -> Solution:
    system, start, stability = cycles.problem.system, cycles.start(previous), None
    point = (
        converge_solid(cycles, start, previous is None)
        if system.is_solid and not system.settings.smearing
        else cycles.converge(start)
    )
    if system.settings.stability and cycles.converged:
        point, stability = stabilised(cycles, point)
    state = cycles.solution(point, stability)
    if state.converged and not cycles.problem.smearing and not cycles.problem.is_open_shell:
        _check_aufbau(cycles.problem, point, state)
    return state


def _check_aufbau(problem: ScfProblem, point: Point, state: Solution) -> None:
    """F and D also commute when the wrong orbitals are filled."""
    filled_k = np.where(state.occupations > 0, state.eigenvalues, 0).sum(axis=(0, 2))
    lowest = problem.occupation * state.system.kpoints.with_weight().weights @ filled_k
    if trace(problem, point.fock_skmn, point.density_skmn) - lowest > 1e-5:
        _log.warning("An empty orbital lies below a filled one. Smearing, or another spin, may give a lower state.")
