"""What the SCF of a solid does about a gap, if no smearing was asked for.

1. Occupations are integer for as long as there is a gap.
2. If there is none, smearing is turned on, unless an option needs integer occupations.
3. If the smeared state has a gap after all, integer occupations are tried once more.

A small cell on a coarse mesh has gaps between all its levels, even as a metal. Such a gap closes with integer
occupations, so steps 1 and 3 are skipped where that is to be expected.
"""

import logging

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.cycles import Cycles, steps_of
from pbcscf.ground.gap import gap_is_open
from pbcscf.ground.summary import LEAST_GAP, as_insulator, has_gap
from pbcscf.solvers.problem import Point
from pbcscf.solvers.roothaan import least_gap
from pbcscf.solvers.smearing import Smearing
from pbcscf.system.system import System

_log = logging.getLogger(__name__)
_SMEARING = Smearing("fermi-dirac", 0.1 / EV_PER_HARTREE)  # wider needs fewer k points, but errs more in the energy

_SETTLED = 2e-4
"""The error at which the levels are known well enough to tell a gap."""
_SHIFT_BY_SHARE = 10 / EV_PER_HARTREE
"""A gap closes by this times the share of the electrons that drops across it."""
_FOR_THE_GUESS = 6
"""A factor on that shift for the starting guess, whose gap is too wide."""


def converge_solid(cycles: Cycles, start: Array, is_a_guess: bool) -> Point:
    if point := _with_whole_bands(cycles, start, is_a_guess):
        return point
    _require_that_smearing_is_allowed(cycles.problem.system)
    return _with_smearing(cycles, start)


def _has_gap(cycles: Cycles, levels_ski: Array) -> bool:
    """Whether the present counts of electrons fill bands up to a gap. A free moment needs one that both spins share."""
    system = cycles.problem.system
    return has_gap(system, levels_ski, shared=not system.settings.needs_a_gap)


def _would_close(cycles: Cycles, levels: Array, margin: float = 1) -> bool:
    """Whether the electrons that smearing lifts across the gap hold it open. Exchange, U and spin do the opposite."""
    system = cycles.problem.system
    if system.functional.is_hybrid or system.hubbard or system.is_polarised or system.settings.needs_a_gap:
        return False
    weights_k, (filled,) = system.kpoints.weights, system.bands_s
    occupations_ki = _SMEARING.fill(levels, weights_k, system.electrons_s, system.spinor_size).occupations_ski[0]
    lifted = weights_k @ occupations_ki[:, filled:].sum(axis=1)
    return least_gap(levels[:, weights_k > 0], [filled]) < margin * _SHIFT_BY_SHARE * lifted / filled


def _with_whole_bands(cycles: Cycles, start: Array, is_a_guess: bool) -> Point | None:
    """The last point of an SCF with integer occupations; None for a metal."""
    system, is_forced = cycles.problem.system, bool(cycles.problem.system.settings.needs_a_gap)
    is_worth_a_try = is_forced and system.can_fill_whole_bands
    levels = cycles.problem.space.levels(cycles.problem.trials.fock_blocks(start))
    if not (is_worth_a_try or _has_gap(cycles, levels)) or (
        is_a_guess and _would_close(cycles, levels, _FOR_THE_GUESS)
    ):
        return None
    point = cycles.converge(start, needs_gap=not is_forced)
    if not cycles.converged:
        return None if cycles.are_left else point
    if _has_gap(cycles, cycles.problem.levels_of(point)):
        return point
    cycles.limit += not cycles.are_left  # so that the metal ends in a smeared state
    return None


def _require_that_smearing_is_allowed(system: System) -> None:
    if not (option := system.settings.needs_a_gap):
        return
    if system.is_polarised:
        moment = system.electrons_s[0] - system.electrons_s[1]
        raise InputError(
            f"{option} needs a band gap, and with the spin held at {moment} there is none. "
            "Give another spin, or run without it."
        )
    raise InputError(f"{option} needs a band gap, and this is a metal. Run without it.")


def _with_smearing(cycles: Cycles, start: Array) -> Point:
    _log.info("  There is no gap: turning on %s smearing of %.2g eV.", _SMEARING.kind, _SMEARING.width * EV_PER_HARTREE)
    cycles.fill_with(cycles.problem.system, _SMEARING)
    steps = steps_of(cycles.problem, start)
    point = cycles.follow(steps, until=_SETTLED)
    if cycles.are_left and (insulator := _insulator(cycles, point)):
        steps.close()
        return _with_whole_bands_again(cycles, point, insulator)
    return cycles.follow(steps) if cycles.are_left and not cycles.converged else point


def _insulator(cycles: Cycles, smeared: Point) -> System | None:
    levels = cycles.problem.levels_of(smeared)
    insulator = None if _would_close(cycles, levels) else as_insulator(cycles.problem, levels)
    return insulator if insulator and gap_is_open(cycles.solution(smeared), LEAST_GAP)[0] else None


def _with_whole_bands_again(cycles: Cycles, smeared: Point, insulator: System) -> Point:
    metal = cycles.problem.system
    _log.info("  A gap has opened: turning smearing off.")
    cycles.fill_with(insulator, None)
    point = cycles.converge(smeared.fock, needs_gap=True)
    if not cycles.are_left or (cycles.converged and _has_gap(cycles, cycles.problem.levels_of(point))):
        return point
    _log.info("  The gap does not hold without smearing: going back to the smeared state.")
    cycles.fill_with(metal, _SMEARING)
    return cycles.converge(smeared.fock)
