"""The ground state of atoms that have moved a little, from those of their last geometries.

A state that is followed can stay a minimum after another has become lower. So where there is a sign of that, the atoms
are solved afresh too, and the lower state stands.
"""

import logging
from dataclasses import replace

import numpy as np

from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.errors import ConvergenceError
from pbcscf.ground.checkpoint import Checkpointer, Snapshot
from pbcscf.ground.checks.orbital_order import with_ordered_orbitals
from pbcscf.ground.checks.sense import NOT_AUFBAU
from pbcscf.ground.default_mesh import is_a_metal
from pbcscf.ground.gap import direct_gap_on_the_mesh
from pbcscf.ground.moments import mulliken_populations
from pbcscf.ground.scf import concluded, ground_state, tentative_state
from pbcscf.ground.solution import Solution, Trail
from pbcscf.runtime.memory import available_memory
from pbcscf.runtime.warnings import warn
from pbcscf.system.kpoints.mesh import Mesh
from pbcscf.system.structure import Structure
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_MOST_STRAIN = 0.15
"""Past this the k mesh and the density of the old cell no longer suit the new one."""
_MOST_MOVE = 1.0
"""In bohr. Past this the free atoms are the better guess."""
_SMALL_STEP, _LONG_STEP, _LONG_WAY = (length / ANGSTROM_PER_BOHR for length in (0.012, 0.1, 0.3))
"""Within the first, as in finite differences, no lower state is sought. A step beyond the second is far, and so is
a path beyond the third for a magnet or a narrow gap: both call for a fresh start."""
_LENGTH_OF_A_STRAIN = 8 / ANGSTROM_PER_BOHR
"""A strain counts as the move of an atom so far away."""
_NARROW_GAP = 2 / EV_PER_HARTREE
"""Below it another closed shell may be near."""
_GAP_AT_A_CROSSING = 0.5
"""In Ha: about the most that full exact exchange holds open between two bonding levels that cross."""
_NARROWING, _NARROWING_WHEN_WIDE, _VANISHED = 0.98, 0.9, 0.1
"""A gap that falls to the first share (a wide one: the second), or moments to the third, hint at a lower state."""
_LEAST_GAIN = 1e-5
"""In Ha. States that are nearer than this are taken for the same one."""

_MOST_EARLIER, _SHARE_OF_THE_MEMORY = 8, 0.1  # bounds on the states that are kept to extrapolate from


def continued_state(system: System, last: Solution | None) -> Solution:
    """The basis is kept, and neither the k mesh nor the FFT grid shrinks, so that the energy is smooth along a path."""
    if last is None or not is_the_same_material(system, last.given) or system.settings.stability:
        return ground_state(system)
    here, before = system.given_structure, last.given.given_structure
    trail = last.trail or Trail(before, before, _gap(last), direct_gap_on_the_mesh(last))
    usual, system = system.mesh, _with_the_choices_of(last, system)
    if _strain(here, trail.meshed) > _MOST_STRAIN:
        trail, system = replace(trail, meshed=here), _no_coarser_than(usual, system)
    if _move(here, before) > _MOST_MOVE:
        return concluded(system, _afresh(system))
    # Before another closed shell becomes lower, the gap narrows. A magnet or a metal gives no such sign.
    is_far = _distance(here, before) > _LONG_STEP or (
        _distance(here, trail.checked) > _LONG_WAY and (system.is_polarised or _gap(last) < _NARROW_GAP)
    )
    start = _start_from(last, trail)
    if (state := _followed(system, start, is_far)) is None:
        _log.info("\nThe state of the last geometry does not lead to one here. Starting afresh.")
        return concluded(system, _afresh(system))
    if sign := _sign_of_a_lower_state(state, trail, is_far):
        _log.info("\n%s, so another state may be lower. Starting afresh.", sign)
        state, has_changed = _lower_state(system, state)
        if has_changed:
            return concluded(system, state)
    if is_a_metal(state) > is_a_metal(last):
        return concluded(_no_coarser_than(usual, system), state)
    if sign or is_far:
        trail = replace(trail, checked=here, least_gap=min(trail.least_gap, _gap(state)))
    has_narrowed = not is_a_metal(state) and direct_gap_on_the_mesh(state) < _NARROWING_WHEN_WIDE * trail.meshed_gap
    if sign or is_far or state.doubts or has_narrowed:
        state = concluded(system, state)
        trail = replace(trail, meshed_gap=direct_gap_on_the_mesh(state))
    is_smooth = (state.given.mesh, state.smearing) == (last.given.mesh, last.smearing)
    return replace(state, trail=replace(trail, earlier=start.along_the_path if is_smooth else ()))


def is_the_same_material(system: System, other: System) -> bool:
    new, old = system.given_structure, other.given_structure
    if (new.symbols, new.periodic_axes) != (old.symbols, old.periodic_axes) or (new.moments != old.moments).any():
        return False
    return _strain(new, old) < _MOST_STRAIN


def _with_the_choices_of(last: Solution, system: System) -> System:
    kept = ("mesh", "has_metal_mesh", "mesh_for_elasticity", "void_radii")
    system = replace(system, **{name: getattr(last.given, name) for name in kept})
    if last.settings.no_symmetry > system.settings.no_symmetry:  # the orbitals have broken it
        system = system.with_options(no_symmetry=True)
    system = system.with_options(overlap_threshold=last.settings.overlap_threshold)  # a collapse may have raised it
    system = system.at_completion(system.completion) if system.completion else system
    return system if last.whole else replace(system, least_grid=last.hamiltonian.grid_shape)


def _no_coarser_than(usual: Mesh, system: System) -> System:
    """`usual` is the mesh of a fresh run, before it knows of a metal."""
    usual = usual.finer(system.given_structure, 2) if system.has_metal_mesh else usual
    is_coarser = "mesh" in system.settings.left_open and system.mesh.count < usual.count
    return system.on_mesh(usual) if is_coarser else system


def _start_from(last: Solution, trail: Trail) -> Snapshot:
    start = last.start_for_moved_atoms()
    latest = Snapshot(start.layout, start.density_sx, last.fock_sx, overlap_x=last.hamiltonian.overlap_x)
    fitting = int(_SHARE_OF_THE_MEMORY * available_memory(last.settings.memory) / (8 * start.density_sx.nbytes))
    return replace(start, along_the_path=(latest, *trail.earlier)[: min(fitting, _MOST_EARLIER)])


def _strain(new: Structure, old: Structure) -> float:
    new_cell, old_cell = new.given_cell @ new.lattice, old.given_cell @ old.lattice
    return float(np.abs((new_cell - old_cell) @ np.linalg.pinv(old_cell)).max(initial=0))


def _move(new: Structure, old: Structure) -> float:
    """The longest displacement of an atom from the mean one, in bohr."""
    moves, periodic = new.positions - old.positions, old.lattice[: old.dimension]
    moves -= np.rint(moves @ np.linalg.pinv(periodic)) @ periodic
    return float(np.linalg.norm(moves - moves.mean(axis=0), axis=1).max())


def _distance(new: Structure, old: Structure) -> float:
    return max(_move(new, old), _LENGTH_OF_A_STRAIN * _strain(new, old))


def _gap(state: Solution) -> float:
    return np.inf if state.gap is None else max(state.gap, 0)


def _sign_of_a_lower_state(state: Solution, trail: Trail, is_far: bool) -> str:
    system, here = state.given, state.given.given_structure
    if _distance(here, trail.checked) < _SMALL_STEP:
        return ""
    if NOT_AUFBAU in state.doubts:
        return "An empty level lies below a filled one"
    # Else the energy is as good as convex in the density, and there is only one state.
    if not (system.functional.is_hybrid or system.hubbard or system.is_polarised):
        return ""
    is_wide = _gap(state) > _NARROW_GAP + _GAP_AT_A_CROSSING * system.functional.exchange_at_contact
    if _gap(state) < (_NARROWING_WHEN_WIDE if is_wide else _NARROWING) * trail.least_gap:
        return "The gap has narrowed"
    if here.moments.any() and _distance(here, trail.checked) > _LONG_STEP / 2:
        counts_sa = mulliken_populations(state).sum(axis=2)
        if len(counts_sa) == 2 and np.abs(counts_sa[0] - counts_sa[1]).sum() < _VANISHED * np.abs(here.moments).sum():
            return "The initial moments have vanished"
    return "The atoms have moved far" if is_far else ""


def _followed(system: System, start: Snapshot, checks_spin: bool) -> Solution | None:
    try:
        return tentative_state(system, start, checks_spin=checks_spin)
    except ConvergenceError:
        return None


def _afresh(system: System, known: Solution | None = None) -> Solution:
    """`known` is another state of this system, whose Hamiltonian serves again."""

    def solve(chosen: System, start: Snapshot | None) -> Solution:
        return tentative_state(chosen, start, known.hamiltonian if known and chosen is system else None, True)

    return with_ordered_orbitals(system, None, solve)


def _lower_state(system: System, state: Solution) -> tuple[Solution, bool]:
    """The lower of this state and that of a fresh start, and whether it is the fresh one."""
    try:
        fresh = _afresh(system, state)
    except ConvergenceError as error:
        fresh = error.state if isinstance(error.state, Solution) else state
    gain = state.copies * state.free_energy - fresh.copies * fresh.free_energy
    if gain > _LEAST_GAIN and fresh.converged:
        _log.info("That state is lower by %.3g eV, and takes over.", gain * EV_PER_HARTREE)
        return fresh, True
    if gain > _LEAST_GAIN:
        warn(
            "lower-state",
            "A fresh start leads to a lower state than the one followed, but did not converge. Raise max_cycles.",
        )
    _log.info("The state that was followed stands.")
    Checkpointer(state.system).offer(state.snapshot())  # the file holds the one that was just dropped
    return replace(state, doubts=fresh.doubts) if fresh.converged and gain > -_LEAST_GAIN else state, False
