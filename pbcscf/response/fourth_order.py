"""The fourth-order energy of four fields whose real frequencies add up to zero, in one frame: the 2n+1 rule.

The fields can be paired in three ways. With X and Y the blocks vo and ov of a density's change, a pairing (I | J) adds

    Tr Y_I M_J,vo − Tr M_J,ov X_I + Tr F_I Q_J + Tr(N_I K_J + K_I N_J) + ∫ k_xc ρ_I ρ_m ρ_n

so only the pair I needs its second-order solution. For the pair J of the fields m and n, summed over both orders,
M = [G_m, P_n] + i ∂P_n/∂k_m, Q = diag(P_m P_n), N = Y_m X_n and K = (Y_m (Δ − ω_n) X_n + (Δ + ω_m) Y_m X_n)/2.
The three pairings and ∫ l_xc ρ⁴ give −γ. A field is named by its frequency, as a multiple of ω.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.response.third_order import FirstOrder, Wave
from pbcscf.solvers.roothaan import dagger

Two = tuple[int, int]
PROCESSES = {
    "gamma_thg": (-3, 1, 1, 1),
    "gamma_kerr": (-1, 1, 1, -1),
    "gamma_efish": (-2, 1, 1, 0),
    "gamma_dc_kerr": (-1, 1, 0, 0),
}
_PAIRINGS = ((2, 3, 0, 1), (1, 3, 0, 2), (1, 2, 0, 3))
"""The places of I and then of J. The outgoing wave is always in J, so I is at 0, ω or 2ω."""


def pairings_of(names: Iterable[str]) -> list[tuple[Two, Two]]:
    fields = [[PROCESSES[name][place] for place in pairing] for name in names for pairing in _PAIRINGS]
    return list(dict.fromkeys(((a, b), (c, d)) for a, b, c, d in fields))


def joined(name: str, parts: Mapping[tuple[Two, Two], Array]) -> Array:
    """[a, b, c, d]: the sum of a process's three pairings, from [9, 9] for each."""
    total = np.zeros((3,) * 4)
    for pairing in _PAIRINGS:
        a, b, c, d = (PROCESSES[name][place] for place in pairing)
        total += parts[(a, b), (c, d)].reshape(total.shape).transpose(np.argsort(pairing))
    return total


@dataclass(frozen=True, eq=False)
class Pair:
    """Two fields together. Each array has their nine pairs of directions as its first axis."""

    frequency: float
    up_ckvo: Array
    """The block vo of the second-order source M."""
    down_ckov: Array
    """Minus its block ov."""
    product_ckoo: Array  # N of the module's formula
    weighted_ckoo: Array  # K


class Mixing:
    def __init__(self, frame: Frame, first_order: Callable[[Wave], FirstOrder], waves: Mapping[int, Wave]) -> None:
        """`waves` need not hold the negative frequencies."""
        self._frame, self._waves = frame, {-n: wave.reversed() for n, wave in waves.items()} | dict(waves)
        self._order = cache(lambda field, waves=self._waves: first_order(waves[field]))
        self._pairs: dict[Two, Pair] = {}

    def _both_orders(self, two: Two, product: Callable[[int, int], Array]) -> Array:
        total = (first := product(*two)) + (first if two[0] == two[1] else product(*two[::-1])).swapaxes(0, 1)
        return total.reshape(9, *total.shape[2:])

    def _driven(self, acting: int, acted: int) -> Array:
        density = self._order(acted)
        driven = self._frame.commutator(self._order(acting).total_cknn[:, None], density.raising_ckvo)
        return driven if density.slope_ackvo is None else driven + 1j * density.slope_ackvo

    def _product(self, m: int, n: int) -> Array:
        return self._order(m).lowering_ckov[:, None] @ self._order(n).raising_ckvo

    def _weighted(self, m: int, n: int) -> Array:
        lowering, raising, gaps = (
            self._order(m).lowering_ckov[:, None],
            self._order(n).raising_ckvo,
            self._frame.excitations,
        )
        shift = (self._waves[m].frequency - self._waves[n].frequency) / 2
        return (
            lowering @ (gaps * raising) + (gaps.swapaxes(1, 2) * lowering) @ raising
        ) / 2 + shift * lowering @ raising

    def pair(self, two: Two) -> Pair:
        if two not in self._pairs:
            self._pairs[two] = Pair(
                sum(self._waves[field].frequency.real for field in two),
                self._both_orders(two, self._driven),
                dagger(self._both_orders((-two[0], -two[1]), self._driven)),
                self._both_orders(two, self._product),
                self._both_orders(two, self._weighted),
            )
        return self._pairs[two]

    def squared_density(self, two: Two, parity: int) -> Array:
        """[c, k, m, n]: the Hermitian or the anti-Hermitian part of Q, in the basis functions."""
        frame = self._frame

        def among_the_empty(m: int, n: int) -> Array:
            raised, lowered = self._order(m).raising_ckvo, dagger(self._order(n).lowering_ckov)
            left, right = (frame.by_component(frame.virtual @ block) for block in (raised, lowered))
            return left[:, None] @ dagger(right)

        emptied = frame.by_component(frame.occupied @ self._both_orders(two, self._product))
        whole = self._both_orders(two, among_the_empty) - emptied @ dagger(frame.by_component(frame.occupied))
        return (whole + parity * dagger(whole)) / 2

    def _trace(self, left_ckij: Array, right_dkji: Array) -> Array:
        return self._frame.trace(dagger(left_ckij), right_dkji)

    def _with_squared(self, fock_cknn: Array, two: Two) -> Array:
        """[c, d]: Tr F Q."""

        def one_order(m: int, n: int) -> Array:
            driven = self._frame.commutator(fock_cknn, self._order(m).raising_ckvo[:, None])
            return np.array([self._trace(self._order(n).lowering_ckov, along_m) for along_m in driven])

        return self._both_orders(two, one_order).T

    def _in_the_frame(self, focks_pcsx: Array) -> Array:
        even_cx, *odd = focks_pcsx[:, :, self._frame.spin]
        return self._frame.whole(even_cx) + sum(self._frame.whole(odd_cx, parity=-1) for odd_cx in odd)

    def energies(
        self, pairings: Iterable[tuple[Two, Two]], focks: Mapping[Two, Array], outer_focks: Array | None = None
    ) -> Array:
        """[pairing, 9, 9]: the fourth-order energy without k_xc. Each Fock matrix is [p, 9, s, x], with p by parity.

        With `outer_focks`, for J, it is the band energy in fixed potentials.
        """
        frame, filled, whole_of = self._frame, self._frame.filled, cache(lambda two: self._in_the_frame(focks[two]))
        fixed, totals = None if outer_focks is None else self._in_the_frame(outer_focks), []
        for first, second in pairings:
            inner, outer, fock = self.pair(first), self.pair(second), whole_of(first)
            raising = -(inner.up_ckvo + frame.vo(fock)) / (frame.excitations - inner.frequency)
            lowering = -(inner.down_ckov + fock[..., :filled, filled:])
            lowering = lowering / (frame.excitations + inner.frequency).swapaxes(1, 2)
            total = self._trace(lowering, outer.up_ckvo) + self._trace(raising, outer.down_ckov)
            total += self._trace(inner.product_ckoo, outer.weighted_ckoo) + self._with_squared(fock, second)
            total += self._trace(inner.weighted_ckoo, outer.product_ckoo)
            if fixed is not None:
                total += self._trace(lowering, frame.vo(fixed)) + self._trace(raising, fixed[..., :filled, filled:])
                total += self._with_squared(fixed, first).T
            totals.append(total)
        return np.array(totals)
