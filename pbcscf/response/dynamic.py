"""α, β and γ at a frequency, on one k mesh. A broadening η makes ω + iη."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import ConvergenceError, DoesNotFitError, InputError
from pbcscf.ground.solution import Solution
from pbcscf.response.band_terms import SCAN, band_betas, frequencies_of
from pbcscf.response.casida import CasidaOperator, room_for_vectors
from pbcscf.response.dynamic_gamma import DynamicGamma
from pbcscf.response.field import FieldCoupling, frames_with_sources
from pbcscf.response.fourth_order import PROCESSES
from pbcscf.response.quadrature import Quadrature
from pbcscf.response.roots import edge_on_the_mesh, first_excitation
from pbcscf.response.static import StaticResponse
from pbcscf.response.sternheimer import SternheimerEquation, solve_at_a_frequency
from pbcscf.response.third_order import Wave, xc_energies
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import agreed, sum_over
from pbcscf.solvers.paired import Solutions
from pbcscf.system.kpoints.irreducible import KPoints, Mesh
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.symmetry.standard_frame import standard_frame
from pbcscf.system.tensors import group_average

_log = logging.getLogger(__name__)
_STATIONARY = 100
"""α's error is of second order in the residual, so without β the tolerance is looser by this factor."""
_SCAN_TOLERANCE = 1e-2
"""α is stationary, so this residual leaves about 10⁻⁴ in it."""
_MARGIN = 1e-6 / EV_PER_HARTREE  # 1e-6 eV, which keeps the third harmonic off the pole


class Dispersion(NamedTuple):
    """α(ω) of the working cell, in atomic units, over the range in which the crystal is transparent."""

    frequencies: Array
    alphas: Array

    def with_added(self, frequencies: Array, alphas: Array) -> "Dispersion":
        """With a correction that is known at other frequencies."""
        from scipy.interpolate import CubicSpline  # slow to import

        return self._replace(alphas=self.alphas + CubicSpline(frequencies**2, alphas)(self.frequencies**2))


def _require_transparency(first: float, highest: float, with_beta: bool) -> None:
    reached, first = highest * (1 + with_beta), first * EV_PER_HARTREE
    if reached * EV_PER_HARTREE > first - 1e-6:
        what, limit = f"omega = {highest * EV_PER_HARTREE:.6g} eV", first / (1 + with_beta)
        if highest * EV_PER_HARTREE < first - 1e-6:
            what = f"The second harmonic of {what}, which β needs,"
        raise InputError(
            f"{what} is at or above the first excitation, {first:.4f} eV. "
            f"Stay below {limit:.4f} eV, or give a broadening in eV."
        )


def _alpha(sources_ax: Array, solutions: Solutions) -> Array:
    """α(ω) = −2 R·U in atomic units, for the source R. The residuals' terms make it stationary."""
    u, v, residual_u, residual_v = (part.reshape(3, -1) for part in (*solutions.vectors, *solutions.residuals))
    alpha = -2 * (sources_ax @ u.T + u @ residual_u.T + v @ residual_v.T)
    return (alpha + alpha.T) / 2


_FirstOrder = tuple[int, Array, Callable[[], tuple[Array, Array]]]
"""A frequency's index, its α, and what gives its Fock matrices [parity, a, s, x] and its Hermitian density."""


def _in_the_subspace(transitions: CasidaOperator, settings: ResponseSettings, wanted: Array) -> Iterator[_FirstOrder]:
    """DIIS minimises the residual over its own history. Here that history is one for all frequencies."""
    tolerance = min(settings.response_tolerance * (_STATIONARY if settings.upto == "alpha" else 1), 0.1)
    for place, found in transitions.subspace.solve(transitions.sources, wanted, tolerance):
        later = partial(transitions.matrices, *(part.reshape(3, -1).copy() for part in found.vectors))
        yield place, _alpha(transitions.sources_ax, found), later


def _one_by_one(
    static: StaticResponse, settings: ResponseSettings, kpoints: KPoints
) -> Callable[[Array], Iterator[_FirstOrder]]:
    """With the mixer that was named, each frequency from the static potential."""
    ground = static.ground
    frames, sources = frames_with_sources(ground, kpoints)
    both = [np.concatenate([source, source]) for source in sources]

    def solutions(wanted: Array) -> Iterator[_FirstOrder]:
        for place, frequency in enumerate(wanted):
            equation = SternheimerEquation(
                1, static.kernel, frames, both, frequency=frequency, parities=ground.system.parities
            )
            order = solve_at_a_frequency(equation, ground, settings, static.focks[0])
            focks_pasx = order.fock_csx.reshape(-1, *order.density_csx.shape)
            alpha = -2 * frames.trace(sources, order.blocks)
            yield place, (alpha + alpha.T) / 2, partial(lambda *held: held, focks_pasx, order.density_csx)

    return solutions


def _betas(
    transitions: CasidaOperator, static: StaticResponse, waves: Mapping[int, Wave], densities: Mapping[int, Array]
) -> Array:
    """[2, a, b, c]: β(−2ω; ω, ω) and β(−ω; ω, 0) in atomic units: the band terms, less ∫ k_xc ρ_a ρ_b ρ_c."""
    ground, three = transitions.ground, [waves[n] for n in range(3)]
    betas = sum_over(
        lambda frame: band_betas(frame, FieldCoupling(ground, frame).of_wave, *three), transitions.frames, "β"
    )
    harmonic, static_field = xc_energies(static.kernel, densities[1], [densities[2], densities[0]])
    return betas - [harmonic, np.moveaxis(static_field, 0, 2)]


def _gammas(solver: DynamicGamma, waves: Mapping[int, Wave], densities: Mapping[int, Array]) -> dict[str, Array]:
    """γ of each process in atomic units; NaN where it cannot be had, since α and β are still worth having."""
    omega, missing = waves[1].frequency.real * EV_PER_HARTREE, dict.fromkeys(PROCESSES, np.full((3,) * 4, np.nan))
    _log.info("\nγ at %.4f eV", omega)
    try:
        return missing | solver.at(
            waves, densities, [name for name, fields in PROCESSES.items() if -fields[0] in waves]
        )
    except (ConvergenceError, InputError) as error:
        warn("result-left-out", "γ at %.4f eV is left out. %s", omega, error)
        return missing


def _dispersion(transitions: CasidaOperator, static: StaticResponse) -> Dispersion | None:
    """α(ω) up to near the absorption edge. The trial vectors that are there already do most of the work."""
    _log.info("\nThe dispersion")
    try:
        frequencies, alphas = SCAN[1:] * edge_on_the_mesh(transitions), np.zeros((len(SCAN) - 1, 3, 3))
        for index, solutions in transitions.subspace.solve(transitions.sources, frequencies, _SCAN_TOLERANCE):
            alphas[index] = group_average(_alpha(transitions.sources_ax, solutions), static.ground.system.point_group)
    except (ConvergenceError, InputError) as error:
        warn("result-left-out", "The dispersion is left out. %s", error)
        return None
    return Dispersion(np.append(0, frequencies), np.array([static.tensors["alpha"], *alphas]))


def _harmonics(transitions: CasidaOperator, settings: ResponseSettings) -> list[tuple[int, int]]:
    """The index and the multiple of each frequency at which the first order is needed, and can be had."""
    frequencies, highest = frequencies_of(settings), TENSORS.index(settings.upto) + 1
    if settings.broadening:
        if settings.response_solver != "diis":
            _log.info("Damping diverges where light is absorbed, so only the static response takes response_solver.")
        if not transitions.ground.system.is_solid:
            first_excitation(transitions, np.inf)  # it refuses an unstable state
        if highest == 3:
            warn("result-left-out", "With a broadening γ is static only. For γ at a frequency, drop it.")
        return list(product(range(len(frequencies)), range(1, min(highest, 2) + 1)))
    first = first_excitation(transitions, highest * frequencies.max())
    _require_transparency(first, frequencies.max(), highest > 1)
    if highest == 3 and 3 * frequencies.max() > first - _MARGIN:
        warn(
            "result-left-out",
            "The third harmonic is left out above %.4f eV, where it would pass the first excitation, %.4f eV.",
            *(first / 3 * EV_PER_HARTREE, first * EV_PER_HARTREE),
        )
    everything = product(range(len(frequencies)), range(1, highest + 1))
    return [(index, n) for index, n in everything if n < 3 or n * frequencies[index] <= first - _MARGIN]


def _zeros(settings: ResponseSettings) -> dict[str, Array]:
    ranks = {"alpha_dynamic": 2}
    if settings.upto != "alpha":
        ranks |= {"alpha_harmonic": 2, "beta_shg": 3, "beta_pockels": 3}
    if settings.upto == "gamma" and not settings.broadening:
        ranks |= dict.fromkeys(PROCESSES, 4)
    frequencies = frequencies_of(settings)
    return {name: np.zeros((len(frequencies), *[3] * rank), frequencies.dtype) for name, rank in ranks.items()}


@agreed
def mesh_that_fits(ground: Solution, quadrature: Quadrature, mesh: Mesh) -> Mesh:
    """This mesh; or a coarser one, if the memory has no room for its trial vectors."""
    wanted, system = mesh, ground.system
    while not system.has_lattice_exchange and max(mesh.size) > 2:
        with suppress(DoesNotFitError):
            if room_for_vectors(ground, quadrature.to_solve_on() if mesh == system.mesh else quadrature.on(mesh)) >= 1:
                break
        mesh = mesh.finer(system.structure, 2 / 3)
    if mesh != wanted:
        _log.info("\nTo fit in the memory, the potentials at a frequency are taken from the %s mesh.", mesh)
    return mesh


def solve_dynamic(
    static: StaticResponse, settings: ResponseSettings, kpoints: KPoints
) -> tuple[dict[str, Array], Dispersion | None]:
    """The tensors [frequency, ...] by name, in atomic units; and the dispersion, if the crystal may phase-match."""
    system, frequencies, tensors = static.ground.system, frequencies_of(settings), _zeros(settings)
    with_beta = settings.upto != "alpha"
    is_birefringent = system.structure.dimension == 3 and standard_frame(system).optic_axes > 0
    scans = with_beta and is_birefringent and not settings.broadening
    count = max(len(frequencies) * (TENSORS.index(settings.upto) + 1), scans * len(SCAN))
    transitions = CasidaOperator(static.ground, static.kernel, kpoints, count)
    if not transitions.count:
        return tensors, None
    harmonics = _harmonics(transitions, settings)
    _log.info("\nResponse at %d %s", len(frequencies), "frequency" if len(frequencies) == 1 else "frequencies")
    if system.settings.spin_orbit:
        _log.info("The spin density that the light induces through spin-orbit coupling is given no kernel.")
    is_damped = settings.response_solver != "diis" and not settings.broadening
    solve = _one_by_one(static, settings, kpoints) if is_damped else partial(_in_the_subspace, transitions, settings)
    solver = DynamicGamma(static, settings, kpoints) if "gamma_kerr" in tensors else None
    # β and γ need a frequency's harmonics together, so a group of solutions is kept until it is complete.
    at_once = len(frequencies) if not with_beta else 1 if is_damped else max(transitions.most_kept // 3, 1)
    for group in np.array_split(np.argsort(frequencies.real), -(-len(frequencies) // at_once)):
        wanted, kept = [(index, n) for index, n in harmonics if index in group], {}
        for place, alpha, matrices in solve(np.array([n * frequencies[index] for index, n in wanted])):
            index, n = wanted[place]
            if n < 3:
                tensors["alpha_harmonic" if n == 2 else "alpha_dynamic"][index] = alpha
            if with_beta:
                kept[index, n] = matrices
        for index in group.tolist() if with_beta else ():
            waves, densities = {0: Wave(0, static.focks[0][None])}, {0: static.densities[0]}
            for n in (n for n in (1, 2, 3) if (index, n) in kept):
                focks_pasx, densities[n] = kept.pop((index, n))()
                waves[n] = Wave(n * frequencies[index], focks_pasx)
            tensors["beta_shg"][index], tensors["beta_pockels"][index] = _betas(transitions, static, waves, densities)
            for name, gamma in _gammas(solver, waves, densities).items() if solver else ():
                tensors[name][index] = gamma
    tensors = {name: np.array([group_average(t, system.point_group) for t in ts]) for name, ts in tensors.items()}
    return tensors, _dispersion(transitions, static) if scans else None
