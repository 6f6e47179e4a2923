"""From the last point of an SCF to its solution."""

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.orthonormal import mark_dropped
from pbcscf.ground.problem import ScfProblem
from pbcscf.ground.solution import Solution
from pbcscf.solvers.problem import Point, trace
from pbcscf.solvers.roothaan import band_edges, integer_occupations, least_gap
from pbcscf.solvers.stopping import Cycle
from pbcscf.system.system import Spin, System

LEAST_GAP = 1e-3
"""In Ha. A solid with less is taken for a metal."""


def has_gap(system: System, levels_ski: Array, shared: bool = True) -> bool:
    """Whether the system's electrons fill whole bands up to a gap: one for both spins, if the moment is free."""
    levels_ski = levels_ski[:, system.kpoints.weights > 0]
    filled, empty = band_edges(levels_ski, system.bands_s)
    gap = empty.min() - filled.max() if shared and system.has_free_moment else least_gap(levels_ski, system.bands_s)
    return gap > LEAST_GAP and system.can_fill_whole_bands


def as_insulator(problem: ScfProblem, levels_ski: Array) -> System | None:
    """The system with an integer count of bands for each spin, if smeared levels have a gap at the Fermi level."""
    system = problem.system
    if system.has_free_moment:
        up = round(float(system.kpoints.weights @ problem.filling(levels_ski).occupations_ski[0].sum(axis=1)))
        system = system.changed(electrons_s=(up, sum(system.electrons_s) - up))
    return system if has_gap(system, levels_ski) else None


def summarise(
    problem: ScfProblem,
    point: Point,
    history: list[Cycle],
    converged: bool,
    stability: dict[str, float],
    response_focks: tuple[Array, ...],
) -> Solution:
    smearing, on_mesh, energies = problem.smearing, problem.system.kpoints.weights > 0, dict(point.state.energies)
    # Roothaan's operator has one level for an open orbital, where each spin's own Fock matrix has two.
    space = problem.space
    fock_skmn = space.blocks(problem.latest.fock_sx) if problem.is_open_shell else point.fock_skmn
    levels = space.levels(fock_skmn) if problem.is_open_shell else problem.levels_of(point)
    insulator = as_insulator(problem, levels) if smearing else problem.system
    spin_squared = None
    if smearing:
        filling, energies["−TS"] = problem.filling(levels), point.entropy_term
        occupations, fermi_level = filling.occupations_ski, float(filling.fermi_levels_s.max())
    else:
        occupations = integer_occupations(levels.shape, problem.bands_s)
        if len(levels) == 2:
            spin = abs(problem.bands_s[0] - problem.bands_s[1]) / 2
            spin_squared = spin * (spin + 1) + min(problem.bands_s) - trace(problem, *point.density_skmn[:, None])
    levels, gap = mark_dropped(levels[:, on_mesh]), 0.0
    if insulator:
        filled, empty = band_edges(levels, insulator.bands_s)
        gap = float(empty.min() - filled.max())
        fermi_level = float(filled.max()) + (gap / 2 if np.isfinite(gap) else 0)
    return Solution(
        energy=smearing.zero_width_energy(point.energy, point.entropy_term) if smearing else point.energy,
        free_energy=point.energy,
        converged=converged,
        gap=gap if np.isfinite(gap) else None,
        fermi_level=fermi_level,
        smearing=(smearing.kind, round(smearing.width * EV_PER_HARTREE, 12)) if smearing else None,
        spin_squared=spin_squared,
        stability=stability,
        energy_terms=energies,
        history=tuple(history),
        eigenvalues=levels,
        occupations=problem.occupation * occupations[:, on_mesh],
        system=insulator or problem.system,
        hamiltonian=problem.hamiltonian,
        fock_sx=problem.latest.fock_sx,
        density_sx=problem.latest.density_sx,
        weighted_density_x=problem.space.energy_weighted_density(
            problem.latest.fock_sx, fock_skmn, point.density_skmn, bool(smearing)
        ),
        currents_ax=space.lattice_currents(point.density_skmn) if problem.system.spin is Spin.SPINOR else None,
        response_focks=response_focks,
    )
