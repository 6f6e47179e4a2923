"""From a System to its Solution: the start, the stages of the SCF, and the checks at its end."""

import logging
from dataclasses import replace
from functools import partial

from pbcscf.errors import ConvergenceError, DoesNotFitError
from pbcscf.ground.announce import announce_hamiltonian, announce_system
from pbcscf.ground.checkpoint import Checkpointer, Snapshot, read_checkpoint
from pbcscf.ground.checks.failure import why_not_converged
from pbcscf.ground.checks.open_shell import with_the_lowest_shell
from pbcscf.ground.checks.orbital_order import with_ordered_orbitals
from pbcscf.ground.checks.sense import aufbau_doubts, has_collapsed, safer_threshold, without_meaning
from pbcscf.ground.checks.spin import spin_doubts
from pbcscf.ground.checks.spin_orbit import warn_of_missing_coupling
from pbcscf.ground.checks.stability import stabilised
from pbcscf.ground.cycles import Cycles
from pbcscf.ground.default_mesh import (
    for_elasticity,
    is_a_metal,
    lacks_a_metals_mesh,
    on_a_metals_mesh,
    on_the_mesh_for_its_gap,
)
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.metals import converge_solid
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.integrals.free_atom import has_only_in_the_core
from pbcscf.runtime.files import exists_for_all
from pbcscf.runtime.memory import release_freed_memory
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import require_one_job
from pbcscf.solvers.problem import Point
from pbcscf.system.species import SHELL_NAMES
from pbcscf.system.system import System

_log = logging.getLogger(__name__)


def ground_state(system: System) -> Solution:
    """The converged and checked ground state, from the guess or a checkpoint."""
    settings = system.settings
    if settings.stability and len(system.charge_symmetry) > 1:
        _log.info("A lower state may break the symmetry, so the test of stability runs without it.")
        system = system.without_symmetry()
    for symbol, (l, _) in system.hubbard.items():
        if has_only_in_the_core(system.species[symbol], l):
            warn(
                "hubbard-in-core",
                "The %s electrons of %s lie in its core, so the U acts on the empty shell above them. To reach the "
                "filled one, name a basis with more valence electrons.",
                *(SHELL_NAMES[l], symbol),
            )
    start, solve = _restart(system), partial(tentative_state, checks_spin=True)
    state = with_ordered_orbitals(system, start, solve)
    return concluded(system, state if start else with_the_lowest_shell(state, solve))


def on_enough_points(system: System, state: Solution) -> Solution:
    """A mesh that was left open follows the gap, and is made denser for a metal."""
    while finer := on_the_mesh_for_its_gap(system, state):
        try:
            spare_memory(finer.reduced())
        except DoesNotFitError as reason:
            warn(
                "memory-limit",
                "The k mesh is too coarse for so narrow a gap, and the denser one does not fit. %s",
                reason,
            )
            break
        system, state = finer, tentative_state(finer, state.snapshot(state.response_focks), checks_spin=True)
    if lacks_a_metals_mesh(state):
        denser = on_a_metals_mesh(system, state)
    elif system.mesh_for_elasticity and is_a_metal(state):  # along a path the Fermi surface changes
        denser = for_elasticity(system, state, system.mesh.count)
        if denser.mesh == system.mesh:
            return state.with_given(state.given.changed(mesh_for_elasticity=denser.mesh_for_elasticity))
    else:
        return state
    return tentative_state(denser, state.snapshot(state.response_focks), checks_spin=True)


def concluded(system: System, state: Solution) -> Solution:
    """The state that is reported, with its warnings."""
    settings = system.settings
    system = system.without_symmetry() if state.settings.no_symmetry > settings.no_symmetry else system
    state = on_enough_points(system, state)
    if system.hubbard and state.gap == 0 and not system.is_polarised and settings.spin is None:
        warn(
            "missing-spin",
            "With U and no magnetic moments this is a metal. A Mott insulator needs initial moments on its atoms.",
        )
    if state.smearing and not settings.smearing:
        _log.info(
            "This is a metal, so %s smearing of %g eV was used. The smearing option sets another.", *state.smearing
        )
    warn_of_missing_coupling(state)
    return _with_its_doubts_told(state)


def _with_its_doubts_told(state: Solution) -> Solution:
    for doubt in state.doubts:
        warn(*doubt)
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
    """`previous` is a state of the same atoms to start from, on any mesh and at any basis completion."""
    return _with_its_doubts_told(tentative_state(system, previous, hamiltonian))


def tentative_state(
    system: System, previous: Snapshot | None, hamiltonian: Hamiltonian | None = None, checks_spin: bool = False
) -> Solution:
    """A converged state that another may yet replace. So it holds its doubts, and gives no warning of them."""
    atoms = system.atoms
    numbers = (atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc, system.given_structure.moments)
    require_one_job(lambda: ([array.tolist() for array in numbers], system.settings, system.species), "start of an SCF")
    working = system.reduced()
    spare = spare_memory(working)
    announce_system(working)
    hamiltonian = hamiltonian or assemble(working, spare / 2, anchor=previous.anchor if previous else None)
    announce_hamiltonian(hamiltonian)
    with Checkpointer(working, previous) as checkpointer:
        cycles = Cycles(working, hamiltonian, checkpointer)
        point, stability = _last_point(cycles, previous)
    state = cycles.solution(point, stability)
    if previous and previous.is_ahead_of(working):
        state = replace(state, resumed=previous)
    if working is not system:
        state = replace(
            state, whole=system.changed(electrons_s=tuple(state.copies * n for n in state.system.electrons_s))
        )
    if has_collapsed(state.energy_terms, sum(working.electrons_s)):
        if system.settings.overlap_threshold:
            raise without_meaning(state, "The SCF collapsed into functions that nearly cancel")
        safer = system.with_options(overlap_threshold=safer_threshold(hamiltonian))
        _log.info("\nThe SCF collapsed. Starting again with an overlap_threshold of %g.", safer.overlap_threshold)
        del cycles, point, state, hamiltonian
        return tentative_state(safer, previous, None, checks_spin)
    if not state.converged:
        raise ConvergenceError(why_not_converged(state, cycles.rule), state)
    doubts = aufbau_doubts(cycles.problem, point, state)
    if checks_spin and not lacks_a_metals_mesh(state):
        doubts += spin_doubts(cycles, point)
    del cycles, point
    release_freed_memory()
    return replace(state, doubts=doubts)


def _last_point(cycles: Cycles, previous: Snapshot | None) -> tuple[Point, dict[str, float]]:
    """The point at which the SCF ends, and the lowest Hessian eigenvalues if stability was asked for."""
    system, start = cycles.problem.system, cycles.start(previous)
    point = (
        converge_solid(cycles, start, previous is None)
        if system.is_solid and not system.settings.smearing
        else cycles.converge(start)
    )
    return stabilised(cycles, point) if system.settings.stability and cycles.converged else (point, {})
