"""γ at a frequency, from the second-order equations at 0, ω and 2ω. They share the static ones' solver and DIIS."""

from collections.abc import Mapping, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.response.band_terms import nine_pairs
from pbcscf.response.field import FieldCoupling, frames_with_sources
from pbcscf.response.fourth_order import PROCESSES, Mixing, Two, joined, pairings_of
from pbcscf.response.static import StaticResponse
from pbcscf.response.sternheimer import SternheimerEquation, lattice_trace, solve_at_a_frequency
from pbcscf.response.third_order import Wave
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.kpoints.irreducible import KPoints
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.tensors import ANY_PAIR


class DynamicGamma:
    """Each frequency starts from the potentials of the last one, and the first from the static ones."""

    def __init__(self, static: StaticResponse, settings: ResponseSettings, kpoints: KPoints) -> None:
        self._static, self._settings, self._ground = static, settings, static.ground
        held = static.frames if kpoints.equals(static.kpoints) else None
        self._frames = held or frames_with_sources(static.ground, kpoints)[0]
        self._parities = static.ground.system.parities
        self._starts: dict[Two, Array] = {}

    def _second_order(self, two: Two, waves: Mapping[int, Wave], potential_csx: Array) -> tuple[Array, Array]:
        """The second-order Fock matrices [p, 9, s, x] of a pair of fields, and its Hermitian density."""
        static, frames = self._static, self._frames
        if two == (0, 0):
            return nine_pairs(static.focks[1])[None], nine_pairs(static.densities[1])

        def mixing(frame: Frame) -> Mixing:
            return Mixing(frame, FieldCoupling(self._ground, frame).of_wave, waves)

        def source(frame: Frame) -> Array:
            pair = mixing(frame).pair(two)
            return np.concatenate([pair.up_ckvo, dagger(pair.down_ckov)])

        def squared(parity: int) -> Array:
            return frames.density(lambda i: mixing(frames[i]).squared_density(two, parity), parity)

        sources, fixed = frames.map(source, "second-order source"), {p: squared(p) for p in self._parities}
        frequency = sum(two) * waves[1].frequency.real
        equation = SternheimerEquation(
            ANY_PAIR, static.kernel, frames, sources, fixed, potential_csx, frequency=frequency, parities=self._parities
        )
        start_csx = self._starts[two] if two in self._starts else nine_pairs(static.focks[1])
        order = solve_at_a_frequency(equation, self._ground, self._settings, start_csx)
        self._starts[two] = order.fock_csx
        return order.fock_csx.reshape(-1, *order.density_csx.shape), order.density_csx

    def at(self, waves: Mapping[int, Wave], densities: Mapping[int, Array], names: Sequence[str]) -> dict[str, Array]:
        """γ of each named process in atomic units, summed over the irreducible k points, from the first orders."""
        kernel, pairings = self._static.kernel, pairings_of(names)

        def potential(two: Two) -> Array:
            return kernel.quadratic(*(densities[abs(field)] for field in two))

        solved = {two: self._second_order(two, waves, potential(two)) for two in dict.fromkeys(i for i, _ in pairings)}
        focks = {two: fock for two, (fock, _) in solved.items()}

        def energies(frame: Frame) -> Array:
            return Mixing(frame, FieldCoupling(self._ground, frame).of_wave, waves).energies(pairings, focks)

        parts = dict(zip(pairings, self._frames.sum(energies, phase="γ"), strict=True))
        parts = {(i, j): part + lattice_trace(solved[i][1], potential(j)) for (i, j), part in parts.items()}
        return {
            name: -joined(name, parts) - kernel.quartic([densities[abs(n)] for n in PROCESSES[name]]) for name in names
        }
