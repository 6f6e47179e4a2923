"""The Sternheimer equation of coupled-perturbed HF and KS (CPHF, CPKS, DFPT), at any order and any real frequency.

On the virtual–occupied block it reads (ε_v − ε_o ∓ ω) P± + source± + F±[P] = 0, where P is the change of the density
matrix and F[P] that of the Fock matrix. It is iterated to self-consistency with the DIIS and the error vectors of the
SCF. For a static perturbation the two signs are one equation.
"""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.frame import Frame, Frames
from pbcscf.errors import ConvergenceError
from pbcscf.ground.memory import longest_history
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hamiltonian import ResponseKernel
from pbcscf.response.adapted import SymmetryAdapted
from pbcscf.solvers.error_vectors import error_vector
from pbcscf.solvers.iteration import Step, iterate
from pbcscf.solvers.selection import SolverChoice, linear_mixer
from pbcscf.solvers.stopping import Cycle, StoppingRule
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.tensors import unpack_pairs

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Order:
    """One order of the response: the Hermitian change of the density, and the Fock matrix that goes with it."""

    density_csx: Array
    fock_csx: Array
    """At a frequency, and with exact exchange or a U, the anti-Hermitian components follow the Hermitian ones."""
    blocks: Sequence[Array]
    """[c, k, v, o] for each frame: (P+ + P−)/2."""
    energy_cc: Array
    """The energy's Taylor coefficient of twice this order, in atomic units. It is stationary in P; 0 at a frequency."""

    @property
    def mean_tensor(self) -> float:
        """For the log: the orientational average of α or γ."""
        if len(self.energy_cc) == 3:
            return -2 * float(np.trace(self.energy_cc)) / 3
        return -24 * float(self.energy_cc[:3, :3].sum() + 2 * np.trace(self.energy_cc)) / 15


@dataclass(frozen=True, eq=False)
class SternheimerEquation:
    """F[P] = kernel(P + fixed density) + fixed Fock matrix. The fixed parts come from the lower orders."""

    rank: int
    """How the perturbation turns: 1 as a vector, 2 as a symmetric pair of them, or ANY_PAIR."""
    kernel: ResponseKernel
    frames: Frames
    sources: Sequence[Array]
    """[c, k, v, o] for each frame. At a frequency, the components for −ω follow those for +ω."""
    fixed_densities: Mapping[int, Array] = field(default_factory=dict)
    """By parity: +1 for the Hermitian part, and −1 for the anti-Hermitian one."""
    fixed_fock_csx: Array | None = None
    fixed_energy_cc: Array | float = 0.0
    frequency: float | None = None
    """In Ha; None for a static perturbation."""
    parities: tuple[int, ...] = (1,)
    """The parities of the densities that have a Fock matrix: −1 too with exact exchange or a U, at a frequency."""

    def potentials(self, frame: Frame, fock_csx: Array) -> Array:
        """F±, shaped as the sources: all that the equation sees of a Fock matrix."""
        parts = zip(np.split(fock_csx[:, frame.spin], len(self.parities)), self.parities, strict=True)
        even, *odd = (frame.block(part_cx, parity=parity) for part_cx, parity in parts)
        return even if self.frequency is None else np.concatenate([even + sum(odd), even - sum(odd)])

    def _amplitudes(self, frame: Frame, source: Array, potential: Array) -> tuple[Array, ...]:
        """(P+ + P−)/2, and at a frequency (P+ − P−)/2."""
        if self.frequency is None:
            return (-(source + potential) / frame.excitations,)
        up, down = np.split(source + potential, 2)
        up, down = up / (frame.excitations - self.frequency), down / (frame.excitations + self.frequency)
        return -(up + down) / 2, -(up - down) / 2

    def answer(self, potentials: Sequence[Array]) -> Order:
        """The response to the sources and these `potentials` of each frame."""
        frames, amplitudes = self.frames, list(map(self._amplitudes, self.frames, self.sources, potentials))

        def density(parity: int) -> Array:
            summed_csx = frames.density(lambda i: frames[i].density(amplitudes[i][parity < 0], parity), parity)
            summed_csx += self.fixed_densities.get(parity, 0)
            return summed_csx

        blocks, density_csx = [own[0] for own in amplitudes], density(1)
        fock_csx, energy_cc = self.kernel.linear(density_csx, self.rank), np.zeros((len(density_csx),) * 2)
        if self.frequency is None:
            # Δ P + 2 source = source − potential
            in_bands = frames.sum(lambda frame, p, s, v: frame.trace(p, s - v), blocks, self.sources, potentials)
            energy_cc = self.fixed_energy_cc + in_bands + lattice_trace(fock_csx, density_csx) / 2
            energy_cc += 0 if self.fixed_fock_csx is None else lattice_trace(self.fixed_fock_csx, density_csx)
        if self.fixed_fock_csx is not None:
            fock_csx += self.fixed_fock_csx
        if -1 in self.parities:
            fock_csx = np.concatenate([fock_csx, self.kernel.anti_hermitian(density(-1), self.rank)])
        return Order(density_csx, fock_csx, blocks, energy_cc)

    def trial_from(self, fock_csx: Array | None) -> Array:
        """Mixers combine the `potentials`, which are far smaller than lattice matrices."""
        if fock_csx is None:
            return np.zeros(2 * sum(source.size for source in self.sources))
        parts = self.frames.map(lambda frame: self.potentials(frame, fock_csx), "response")
        return np.concatenate(parts, axis=None, dtype=complex).view(float)

    def by_frame(self, trial: Array) -> list[Array]:
        parts = np.split(trial.view(complex), np.cumsum([source.size for source in self.sources])[:-1])
        return [part.reshape(source.shape) for part, source in zip(parts, self.sources, strict=True)]

    def by_k_point(self, blocks: Sequence[Array]) -> Array:
        """[k, x] from one array [c, k, v, o] for each frame."""
        rows = [block.swapaxes(0, 1).reshape(block.shape[1], -1) for block in blocks]
        spins = self.frames[-1].spin + 1
        return np.ascontiguousarray(
            np.hstack([np.concatenate(rows[spin::spins], dtype=complex) for spin in range(spins)])
        )


def lattice_trace(left_csx: Array, right_dsx: Array) -> Array:
    """[c, d]: Tr(L R) a cell. BLAS is slow for so few and so long rows, unless their parts fit the cache."""
    left, right = left_csx.reshape(len(left_csx), -1), right_dsx.reshape(len(right_dsx), -1)
    return np.sum([left[:, i : i + 8192] @ right[:, i : i + 8192].T for i in range(0, left.shape[1], 8192)], axis=0)


def unpack_both(matrix_dd: Array) -> Array:
    return unpack_pairs(np.moveaxis(unpack_pairs(matrix_dd), -1, 0))


def solve_sternheimer(
    equation: SternheimerEquation,
    ground: Solution,
    settings: ResponseSettings,
    start_csx: Array | None,
    keep: Callable[[Array], None] | None = None,
) -> tuple[Order, tuple[Cycle, ...], bool]:
    """The solution, the cycles, and whether they converged. All components share one DIIS, which keeps the symmetry.

    `keep` gets each cycle's Fock matrix. Without it the cycles are not logged either.
    """
    options, division = ground.settings, equation.frames.division
    kpoints, weights_k = division.kpoints, division.weights_k
    is_adapted = options.symmetry_adapted and equation.frequency is None
    reduce = SymmetryAdapted(ground, equation.frames, equation.rank) if is_adapted else None
    vector = error_vector(options.diis_error, kpoints.weights, np.linalg.norm(kpoints.vectors, axis=1), reduce)
    kept = longest_history(ground.system, ground.hamiltonian, len(equation.sources[0]), len(kpoints))
    mixer = linear_mixer(
        SolverChoice(settings.response_solver, vector.at(division.points), weights_k, options.damping, history=kept)
    )
    scale = np.sqrt(division.over_points(weights_k @ (np.abs(equation.by_k_point(equation.sources)) ** 2).sum(axis=1)))
    rule, history = StoppingRule(error=settings.response_tolerance), []
    name, tensor = ("First", "α") if equation.rank == 1 else ("Second", "γ")
    level = logging.INFO if keep else logging.DEBUG
    _log.log(level, "\n%s-order response\n%s", name, rule.header(f"mean {tensor} / a.u."))
    latest: list[Order] = []  # the steps do not hold it, so that it is freed before the next is made

    def evaluate(trial: Array) -> Step:
        latest.clear()
        latest.append(equation.answer(equation.by_frame(trial)))
        built = equation.trial_from(latest[0].fock_csx)
        # With the new F, the equation is off by F − F_trial (Maschio 2018, equations 12 and 14).
        return Step(built, equation.by_k_point(equation.by_frame(built - trial)), None, division=division)

    for step in islice(iterate(evaluate, equation.trial_from(start_csx), mixer), options.max_cycles):
        error = step.error_norm(weights_k) / max(scale, 1e-3)
        history.append(Cycle(latest[0].mean_tensor, error))
        _log.log(level, "%s", rule.row(history, ".10g"))
        if keep:
            keep(latest[0].fock_csx)
        if rule.is_met(history):
            break
    return latest[0], tuple(history), rule.is_met(history)


def solve_at_a_frequency(
    equation: SternheimerEquation, ground: Solution, settings: ResponseSettings, start_csx: Array
) -> Order:
    """Raises ConvergenceError. `start_csx` may lack the anti-Hermitian components."""
    assert equation.frequency is not None
    if -1 in equation.parities and 2 * len(start_csx) == len(equation.sources[0]):
        start_csx = np.vstack([start_csx, 0 * start_csx])
    order, history, converged = solve_sternheimer(equation, ground, settings, start_csx)
    name = "first" if equation.rank == 1 else "second"
    _log.info("  %s order at %.4f eV: %d cycles", name, equation.frequency * EV_PER_HARTREE, len(history))
    if not converged:
        raise ConvergenceError(f"The {name} order did not converge in {len(history)} cycles. Raise max_cycles.")
    return order
