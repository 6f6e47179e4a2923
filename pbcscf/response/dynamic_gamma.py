"""γ at a frequency, from the second-order equations at 0, ω and 2ω. They share the static ones' solver and DIIS."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.frame import Frame
from pbcscf.errors import ConvergenceError
from pbcscf.response.band_terms import nine_pairs
from pbcscf.response.field import FieldCoupling
from pbcscf.response.fourth_order import PROCESSES, Mixing, Two, joined, pairings_of
from pbcscf.response.static import StaticResponse
from pbcscf.response.sternheimer import Order, SternheimerEquation, lattice_trace, solve_sternheimer
from pbcscf.response.third_order import Wave
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.tensors import ANY_PAIR

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _TwoFields(SternheimerEquation[Order]):
    """(Δ ∓ ω) X± + M± + F± = 0. The sources hold M+ and then M−.

    Lattice matrices hold the nine Hermitian parts; and with exact exchange, the anti-Hermitian ones after them.
    """

    fixed_density_csx: Array
    fixed_fock_csx: Array
    frequency: float

    def potentials(self, frame: Frame, fock_csx: Array) -> Array:
        """F+ and F−."""
        even, *odd = (
            frame.block(part_csx[:, frame.spin], parity=parity)
            for part_csx, parity in zip(_parts(fock_csx), (1, -1), strict=False)
        )
        return np.concatenate([even + sum(odd), even - sum(odd)])

    def answer(self, potentials: Sequence[Array]) -> Order:
        def respond(frame: Frame, source: Array, potential: Array) -> tuple[Array, Array]:
            up, down = _parts(source + potential)
            up, down = up / (frame.excitations - self.frequency), down / (frame.excitations + self.frequency)
            return -(up + down) / 2, -(up - down) / 2

        blocks, fixed_pcsx = list(map(respond, self.frames, self.sources, potentials)), _parts(self.fixed_density_csx)

        def density(parity: int) -> Array:
            summed = self.frames.density(lambda i: self.frames[i].density(blocks[i][parity < 0], parity), parity)
            return summed + fixed_pcsx[int(parity < 0)]

        fock_csx = self.kernel.linear(density_csx := density(1), self.rank) + self.fixed_fock_csx
        if len(fixed_pcsx) > 1:
            fock_csx = np.concatenate([fock_csx, self.kernel.anti_hermitian(density(-1), self.rank)])
        return Order(density_csx, fock_csx)


def _parts(array_c: Array) -> Array:
    return array_c.reshape(-1, 9, *array_c.shape[1:])


class DynamicGamma:
    """Each frequency starts from the potentials of the last one, and the first from the static ones."""

    def __init__(self, static: StaticResponse, settings: ResponseSettings) -> None:
        self._static, self._settings, self._ground = static, settings, static.ground
        assert static.frames is not None
        self._frames = static.frames
        self._parities = (1, -1) if static.ground.system.has_nonlocal_kernel else (1,)
        self._starts: dict[Two, Array] = {}

    def _second_order(self, two: Two, waves: Mapping[int, Wave], potential_csx: Array) -> tuple[Array, Array]:
        """Its Fock matrices [p, 9, s, x], and its Hermitian density."""
        static, frames = self._static, self._frames
        if two == (0, 0):
            return nine_pairs(static.focks[1])[None], nine_pairs(static.densities[1])

        def mixing(frame: Frame) -> Mixing:
            return Mixing(FieldCoupling(self._ground, frame), waves)

        def source(frame: Frame) -> Array:
            pair = mixing(frame).pair(two)
            return np.concatenate([pair.up_ckvo, dagger(pair.down_ckov)])

        def squared(parity: int) -> Array:
            return frames.density(lambda i: mixing(frames[i]).squared_density(two, parity), parity)

        sources, fixed_csx = frames.map(source, "second-order source"), np.vstack([*map(squared, self._parities)])
        frequency = sum(two) * waves[1].frequency.real
        equation = _TwoFields(ANY_PAIR, static.kernel, frames, sources, fixed_csx, potential_csx, frequency)
        if two not in self._starts:
            self._starts[two] = np.vstack([nine_pairs(static.focks[1]) * (parity > 0) for parity in self._parities])
        order, history, converged = solve_sternheimer(equation, self._ground, self._settings, self._starts[two])
        _log.info("  second order at %.4f eV: %d cycles", frequency * EV_PER_HARTREE, len(history))
        if not converged:
            raise ConvergenceError(f"The second order did not converge in {len(history)} cycles. Raise max_cycles.")
        self._starts[two] = order.fock_csx
        return _parts(order.fock_csx), order.density_csx

    def at(self, waves: Mapping[int, Wave], densities: Mapping[int, Array], names: Sequence[str]) -> dict[str, Array]:
        """From the first order at the multiples of one frequency. The sums are over the irreducible k points."""
        kernel, pairings = self._static.kernel, pairings_of(names)

        def potential(two: Two) -> Array:
            return kernel.quadratic(*(densities[abs(field)] for field in two))

        solved = {two: self._second_order(two, waves, potential(two)) for two in dict.fromkeys(i for i, _ in pairings)}
        focks = {two: fock for two, (fock, _) in solved.items()}

        def energies(frame: Frame) -> Array:
            return Mixing(FieldCoupling(self._ground, frame), waves).energies(pairings, focks)

        parts = dict(zip(pairings, self._frames.sum(energies, phase="γ"), strict=True))
        parts = {(i, j): part + lattice_trace(solved[i][1], potential(j)) for (i, j), part in parts.items()}
        return {
            name: -joined(name, parts) - kernel.quartic([densities[abs(n)] for n in PROCESSES[name]]) for name in names
        }
