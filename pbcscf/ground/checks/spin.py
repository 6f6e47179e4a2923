"""Whether a state for which no spin was given has a lower one with more spin.

Electrons are turned over in rigid bands. That costs band energy and gains exchange. Three tests follow, each dearer
than the last and run only if that leaves a doubt: Stoner's model of the gain, one Fock build, and a short SCF.
"""

import logging
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.kspace import KSpace
from pbcscf.errors import DoesNotFitError
from pbcscf.ground.cycles import Cycles, steps_of
from pbcscf.ground.memory import longest_history
from pbcscf.ground.preconditioner.susceptibility import OccupiedBands
from pbcscf.ground.problem import ScfProblem
from pbcscf.hamiltonian.integrals.atomic_modes import stoner_parameter
from pbcscf.runtime.warnings import RunWarning
from pbcscf.solvers.problem import Point
from pbcscf.solvers.roothaan import integer_occupations
from pbcscf.solvers.smearing import Smearing
from pbcscf.system.system import Spin

_log = logging.getLogger(__name__)
_SPLITTINGS = np.array([0.15, 0.4, 1.0, 2.0, 4.0]) / EV_PER_HARTREE
"""The exchange splittings between the two spins' bands that are tried with smearing, from weak magnets to strong."""
_MOST_TURNED = 3
"""With integer occupations, the most bands that are moved to the other spin. It bounds the states to be tried."""
_DOUBTFUL_IN_THE_MODEL, _DOUBTFUL_WHEN_BUILT = 0.5, 0.7
"""The exchange gain over the band cost at which the next test runs. Below 1, as relaxing the orbitals adds gain."""
_WIDE_GAP = 4 / EV_PER_HARTREE
"""No shell gains so much from turning one electron over."""
_MOST_WIDENING = 0.7
"""In Ha: the most by which full exact exchange is taken to widen a molecule's gap."""
_RELAXATION = 1 / EV_PER_HARTREE
"""With integer occupations, a trial that starts within this above the state goes on, as its orbitals may relax."""
_MOST_CYCLES, _SETTLED = 10, 3e-4
"""The trial need only show a lower energy, and an error of this size leaves about its square in that."""
_LEAST_GAIN = 1e-4
"""In Ha. A magnetic state must be lower by this to give a warning, so that noise gives none."""


class _Flip(NamedTuple):
    electrons_s: tuple[int, ...]
    smearing: Smearing | None
    splitting: float
    to_beat: float
    """In Ha: the free energy of the state at hand; against integer occupations, its energy at zero smearing."""
    cost: float
    gain: float

    @property
    def promise(self) -> float:
        return self.gain - self.cost if self.gain > self.cost else 1 - self.cost / self.gain


def spin_doubts(cycles: Cycles, point: Point) -> tuple[RunWarning, ...]:
    """A warning if a state with more spin lies below the converged point of these cycles."""
    problem, system = cycles.problem, cycles.problem.system
    if system.settings.spin is not None or system.given_structure.moments.any():
        return ()
    flips = [flip for flip in _flips(cycles, point) if flip.gain > _DOUBTFUL_IN_THE_MODEL * flip.cost]
    if not flips:
        return ()
    flip = max(flips, key=lambda flip: flip.promise)
    scalar = system.with_options(solver="auto", purification=False, spin_orbit=False)
    polarised = scalar.changed(electrons_s=flip.electrons_s)
    try:
        history = longest_history(polarised, problem.hamiltonian)
    except DoesNotFitError:
        doubt = "By Stoner's criterion a magnetic state lies lower, but two spins do not fit in the memory."
        return (RunWarning("missing-spin", f"{doubt} A spin of 0 keeps this one."),) if flip.gain > flip.cost else ()
    space = problem.space
    if system.spin is Spin.SPINOR:  # the trial lacks the coupling, so it meets a state that lacks it too
        space = KSpace(scalar, problem.hamiltonian)
        without = ScfProblem(scalar, problem.hamiltonian, space, problem.smearing, history)
        rival = _lowest_point(without, problem.latest.fock_sx, np.inf) or point
        flip = flip._replace(to_beat=flip.to_beat + rival.energy - point.energy)
    probe = ScfProblem(polarised, problem.hamiltonian, space, flip.smearing, history)
    fock_sx = problem.latest.fock_sx + flip.splitting / 2 * np.outer([-1, 1], problem.hamiltonian.overlap_x)
    allowance = max((1 - _DOUBTFUL_WHEN_BUILT) * flip.cost, 0 if flip.smearing else _RELAXATION)
    lowest = _lowest_point(probe, fock_sx, flip.to_beat + allowance)
    if lowest is None or lowest.energy > flip.to_beat - _LEAST_GAIN:
        _log.info("  A trial with more spin found no lower state.")
        return ()
    kept = 0 if problem.smearing else sum(system.electrons_s) % 2
    advice = _advice(probe, lowest, flip.to_beat - lowest.energy)
    return (RunWarning("missing-spin", f"{advice} A spin of {kept} keeps this one."),)


def _widening(cycles: Cycles, gap: float) -> float:
    """The part of the gap, in Ha, that is due to exact exchange, which gives it back when an electron turns over.

    A molecule's Fock build is cheap, so it takes the most that is possible. A solid's is told from its first gap.
    """
    system = cycles.problem.system
    if not system.is_solid:
        return _MOST_WIDENING * system.functional.exchange_at_contact
    return max(gap - max(cycles.first_gap or 0, 0), 0) * system.functional.is_hybrid


def _by_spin(values_ski: Array, spinor_size: int) -> Array:
    """For two spins. Each Kramers pair of spinors gives one orbital to each."""
    return np.array([values_ski[0, :, ::spinor_size], values_ski[-1, :, spinor_size - 1 :: spinor_size]])


def _flips(cycles: Cycles, point: Point) -> Iterator[_Flip]:
    problem, system, smearing = cycles.problem, cycles.problem.system, cycles.problem.smearing
    gap = problem.gap_of(point)
    if not smearing and not gap - (widening := _widening(cycles, gap)) < _WIDE_GAP:
        return
    bands = point.state.screened.bands if point.state.screened else problem.bands_of(point.fock_skmn)
    levels, before = (_by_spin(values, system.spinor_size) for values in (bands.levels_ski, bands.occupations_ski))
    total, weights_k = round(sum(system.electrons_s)), system.kpoints.weights

    def cost_and_gain(after: Array, further_cost: float) -> tuple[float, float]:
        cost = float(weights_k @ ((after - before) * levels).sum(axis=(0, 2))) + further_cost
        return max(cost, 1e-9), _stoner_gain(problem, bands, after - before)

    up, down, energy = total - total // 2, total // 2, point.energy
    if smearing:
        for splitting in _SPLITTINGS:
            found = smearing.fill(levels + splitting / 2 * np.array([[[-1]], [[1]]]), weights_k, [total])
            entropy_cost = found.entropy_term - bands.entropy_term
            yield _Flip((up, down), smearing, splitting, energy, *cost_and_gain(found.occupations_ski, entropy_cost))
        energy = smearing.zero_width_energy(point.energy, point.entropy_term)
    if system.settings.smearing:
        return
    first = 0 if smearing and up > down else 1
    for count in range(first, min(_MOST_TURNED, down, bands.orbitals_skmi.shape[-1] // system.spinor_size - up) + 1):
        electrons_s, further_cost = (up + count, down - count), point.energy - point.entropy_term - energy
        after = integer_occupations(levels.shape, electrons_s)
        yield _Flip(electrons_s, None, 0.0, energy, *cost_and_gain(after, further_cost - (0 if smearing else widening)))


def _stoner_gain(problem: ScfProblem, bands: OccupiedBands, changes_ski: Array) -> float:
    """Stoner's exchange gain Σ I m²/4 over the atoms, in Ha, for these changes of the two spins' occupations."""
    orbitals, sites = bands.orbitals_skmi, problem.sites.each
    changes_ski = changes_ski * np.array([[[1]], [[-1]]])
    if problem.system.spin is Spin.SPINOR:
        changes_ski = np.moveaxis(changes_ski, 0, -1).reshape(1, changes_ski.shape[1], -1)
    changes_ski = changes_ski[..., : orbitals.shape[-1]]
    used = np.flatnonzero(np.abs(changes_ski).max(axis=(0, 1)) > 1e-4)
    if not len(used):
        return 0.0
    changes_ski = changes_ski if len(orbitals) == 2 else changes_ski.mean(axis=0, keepdims=True)
    moments = problem.sites.charges(orbitals[..., used], changes_ski[..., used]).sum(axis=0)
    return sum(
        stoner_parameter(site.species) * moment**2 / len(site.atoms) / 4
        for site, moment in zip(sites, moments, strict=False)
    )


def _lowest_point(probe: ScfProblem, fock_sx: Array, hopeless: float) -> Point | None:
    """The lowest point of a short SCF; None if its first lies above the energy `hopeless`."""
    steps = steps_of(probe, probe.trials.of(fock_sx)[0])
    if (lowest := next(steps)).energy > hopeless:
        return None
    for point in islice(steps, _MOST_CYCLES):
        lowest = min(lowest, point, key=lambda candidate: candidate.energy)
        if point.error_norm(probe.weights_k) < _SETTLED:
            break
    return lowest


def _advice(probe: ScfProblem, point: Point, gain: float) -> str:
    system, sites, copies = probe.system, probe.sites.each, probe.system.structure.copies
    up_f, down_f = probe.sites.charges_of(point.density_skmn)[:, : len(sites)]
    spin, electrons = copies * abs(float(np.sum(up_f - down_f))), copies * sum(system.electrons_s)
    ways = [f"a spin of {round(spin)}"] * bool(spin > 0.5 and abs((spin - electrons + 1) % 2 - 1) < 0.1)
    if system.is_solid or not ways:
        moments = [(site.species.symbol, m / len(site.atoms)) for site, m in zip(sites, up_f - down_f, strict=True)]
        largest = dict(sorted(moments, key=lambda entry: abs(entry[1])))
        least = max(map(abs, largest.values())) / 4
        named = ", ".join(f"{m:.2g} on {symbol}" for symbol, m in largest.items() if abs(m) >= least)
        ways.append(f"initial magnetic moments ({named})")
    lowering = copies * gain * EV_PER_HARTREE
    return f"A magnetic state lies at least {lowering:.2g} eV lower. To get it, give {' or '.join(ways)}."
