"""The Sternheimer equation of coupled-perturbed HF and KS (CPHF, CPKS, DFPT), at first and at second order.

On the virtual–occupied block it reads (ε_v − ε_o) P + source + F[P] = 0, where P is the change of the density matrix
and F[P] that of the Fock matrix. It is iterated to self-consistency with the DIIS and the error vectors of the SCF.
"""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Generic, TypeVar

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame, Frames
from pbcscf.ground.memory import longest_history
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hamiltonian import ResponseKernel
from pbcscf.response.adapted import SymmetryAdapted
from pbcscf.solvers.error_vectors import error_vector
from pbcscf.solvers.iteration import Step, iterate
from pbcscf.solvers.selection import SolverChoice, linear_mixer
from pbcscf.solvers.stopping import Cycle, StoppingRule
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.tensors import ANY_PAIR, unpack_pairs

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Order:
    """The change of the density, and the Fock matrix that it makes."""

    density_csx: Array
    fock_csx: Array

    @property
    def mean_tensor(self) -> float:
        """For the log: the orientational average of α or γ, where the equation gives that."""
        return 0.0


@dataclass(frozen=True, eq=False)
class StaticOrder(Order):
    blocks: Sequence[Array]
    """P [c, k, v, o] for each frame."""
    energy_cc: Array
    """The energy's Taylor coefficient of twice this order. It is stationary in P."""

    @property
    def mean_tensor(self) -> float:
        if len(self.energy_cc) == 3:
            return -2 * float(np.trace(self.energy_cc)) / 3
        return -24 * float(self.energy_cc[:3, :3].sum() + 2 * np.trace(self.energy_cc)) / 15


_Order = TypeVar("_Order", bound=Order)


@dataclass(frozen=True, eq=False)
class SternheimerEquation(ABC, Generic[_Order]):
    rank: int
    """How the perturbation turns: 1 as a vector, 2 as a symmetric pair of them, or ANY_PAIR."""
    kernel: ResponseKernel
    frames: Frames
    sources: Sequence[Array]

    @abstractmethod
    def answer(self, potentials: Sequence[Array]) -> _Order:
        """The response to the sources and these `potentials` of each frame."""

    def potentials(self, frame: Frame, fock_csx: Array) -> Array:
        """[c, k, v, o]: all that the equation sees of a Fock matrix."""
        return frame.block(fock_csx[:, frame.spin])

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


@dataclass(frozen=True, eq=False)
class StaticEquation(SternheimerEquation[StaticOrder]):
    """F[P] = kernel(P + fixed density) + fixed Fock matrix. The fixed parts vanish at first order."""

    fixed_density_csx: Array | None = None
    fixed_fock_csx: Array | None = None
    fixed_energy_cc: Array | float = 0.0

    def answer(self, potentials: Sequence[Array]) -> StaticOrder:
        blocks = [
            -(s + v) / frame.excitations for frame, s, v in zip(self.frames, self.sources, potentials, strict=True)
        ]
        density_csx = self.frames.density(lambda i: self.frames[i].density(blocks[i]))
        if self.fixed_density_csx is not None:
            density_csx += self.fixed_density_csx
        # Δ P + 2 source = source − potential
        in_bands = self.frames.sum(lambda frame, p, s, v: frame.trace(p, s - v), blocks, self.sources, potentials)
        energy_cc = self.fixed_energy_cc + in_bands
        fock_csx = self.kernel.linear(density_csx, self.rank)
        energy_cc += lattice_trace(fock_csx, density_csx) / 2
        if self.fixed_fock_csx is not None:
            energy_cc += lattice_trace(self.fixed_fock_csx, density_csx)
            fock_csx += self.fixed_fock_csx
        return StaticOrder(density_csx, fock_csx, blocks, energy_cc)


def lattice_trace(left_csx: Array, right_dsx: Array) -> Array:
    """BLAS is slow for so few and so long rows, unless they come in parts that fit the cache."""
    left, right = left_csx.reshape(len(left_csx), -1), right_dsx.reshape(len(right_dsx), -1)
    return np.sum([left[:, i : i + 8192] @ right[:, i : i + 8192].T for i in range(0, left.shape[1], 8192)], axis=0)


def unpack_both(matrix_dd: Array) -> Array:
    return unpack_pairs(np.moveaxis(unpack_pairs(matrix_dd), -1, 0))


def solve_sternheimer(
    equation: SternheimerEquation[_Order],
    ground: Solution,
    settings: ResponseSettings,
    start_csx: Array | None,
    keep: Callable[[Array], None] | None = None,
) -> tuple[_Order, tuple[Cycle, ...], bool]:
    """The solution, the cycles, and whether they converged. All components share one DIIS, which keeps the symmetry.

    `keep` gets each cycle's Fock matrix. Without it the cycles are not logged either.
    """
    options, kpoints, division = ground.settings, ground.system.kpoints, equation.frames.division
    weights_k = division.weights_k
    is_adapted = options.symmetry_adapted and equation.rank != ANY_PAIR
    reduce = SymmetryAdapted(ground, equation.frames, equation.rank) if is_adapted else None
    vector = error_vector(options.diis_error, kpoints.weights, np.linalg.norm(kpoints.vectors, axis=1), reduce)
    kept = longest_history(ground.system, ground.hamiltonian, len(equation.sources[0]))
    mixer = linear_mixer(
        SolverChoice(settings.response_solver, vector.at(division.points), weights_k, options.damping, history=kept)
    )
    scale = np.sqrt(division.over_points(weights_k @ (np.abs(equation.by_k_point(equation.sources)) ** 2).sum(axis=1)))
    rule, history = StoppingRule(error=settings.response_tolerance), []
    name, tensor = ("First", "α") if equation.rank == 1 else ("Second", "γ")
    level = logging.INFO if keep else logging.DEBUG
    _log.log(level, "\n%s-order response\n%s", name, rule.header(f"mean {tensor} / a.u."))
    latest: list[_Order] = []  # the steps do not hold it, so that it is freed before the next is made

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
