"""Where each product is summed: on a rung of a ladder of grids, or directly.

Every product is right to the screening threshold on all the waves that it is given. So only the cost depends on that.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.products import Form, Products
from pbcscf.hamiltonian.plane_waves.direct_sum import Box, DirectSum
from pbcscf.hamiltonian.plane_waves.grid_sum import Grid, GridSum
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.runtime.work import Held, worker_count

_RATIO = 1.15
"""Between the spacings of one grid and the next. Rung 0 just holds the waves, and the higher ones are finer."""
_HIGHEST_RUNG = 3  # bounds the finest grid to 3.5 times the points of rung 0; sharper products are summed directly
_PRODUCTS_IN_BATCH = 100_000  # bounds the polynomials that are held at once, at the cost of one FFT a batch


class Sum(Protocol):
    """From the polynomials of some products to the first `wave_count` waves of their density."""

    wave_count: int

    def form(self, beyond: int = 0) -> Form:
        """The form in which it takes polynomials and gives moments."""

    def forward(self, polynomials: Array) -> Array: ...

    def backward(self, potential_g: Array, beyond: int = 0) -> Array:
        """The potential's moments under each Gaussian, to some degrees beyond its product."""


class Batch(NamedTuple):
    part: int
    products: Products
    sum: Sum


@dataclass(frozen=True, eq=False)
class _Plan:
    part: int
    rows: Array
    rung: int | None
    """None for the direct sum."""
    cost: float


class Planner:
    def __init__(
        self, waves: PlaneWaves, products: Products, decays_p: Array, positions: Array, are_held: bool = False
    ) -> None:
        """If the waves hold all products (`are_held`), no finer grid is used: its gain would be less than their tails.

        `decays_p` are the powers of e by which each product must fall before it is left out.
        """
        self._waves, self._products, self._positions = waves, products, positions
        self._orders_p, self._exponents_p = products.degrees_p + 1, products.exponents_p
        # A polynomial lifts the tails. That matters less in the waves, where the potential falls too.
        self._decays_p, self._best_decay = decays_p + 1.25 * self._orders_p, 0.75 * float(decays_p.max() + 4)
        needed_p = np.sqrt(4 * self._exponents_p * (decays_p + 1 + self._orders_p / 4))
        plain_p = self._rungs_for(needed_p + np.minimum(needed_p, waves.cutoff))
        # The copies of a narrowed Gaussian are down by exp(−K²/4(λp + 1/variance)).
        shares_p = np.minimum((decays_p + self._orders_p) / (2 * self._best_decay), 0.5)
        narrowed_p = self._rungs_for(np.sqrt(8 * self._best_decay * self._exponents_p / (1 - shares_p)))
        self._rungs_p = np.maximum(np.minimum(plain_p, 0) if are_held else plain_p, np.minimum(narrowed_p, 0))

    def _rungs_for(self, repeats_p: Array) -> Array:
        return np.ceil(np.log(repeats_p / self._repeat(0)) / np.log(_RATIO)).astype(int)

    def _variance(self, rung: int) -> float:
        """The blur of a rung in bohr², for products that must fall by `_best_decay`. The finest grids have none."""
        return 8 * self._best_decay / self._repeat(rung) ** 2 if rung < 0 else 0.0

    def _repeat(self, rung: int) -> float:
        return 2 * self._waves.cutoff * _RATIO**rung

    def _overhead(self, rung: int) -> float:
        return GridSum.overhead(self._waves.volume * (self._repeat(rung) / (2 * np.pi)) ** 3)

    def _costs(self, rows: Array, rung: int) -> Array:
        radii_p = np.sqrt(self._decays_p[rows] * np.maximum(1 / self._exponents_p[rows] - self._variance(rung), 0))
        return GridSum.nanoseconds(self._orders_p[rows], radii_p * (self._repeat(rung) / np.pi))

    def _direct(self, part: int, rows: Array) -> list[_Plan]:
        sets = [rows[own] for own in self._products.take(rows).sets()] if len(rows) else []
        return [_Plan(part, own, None, DirectSum.nanoseconds(self._orders_p[own], 1, self._waves)) for own in sets]

    def plans(self, part: int, rows: Array) -> list[_Plan]:
        if not len(rows):
            return []
        rungs = self._rungs_p[rows]

        def cost_with_the_top_at(top: int) -> float:
            return sum(plan.cost for plan in self._direct(part, rows[rungs > top])) + self._overhead(top)

        highest = int(rungs.max())
        top = min(range(min(highest, 0), min(highest, _HIGHEST_RUNG) + 1), key=cost_with_the_top_at)
        plans, rows, rungs = self._direct(part, rows[rungs > top]), rows[rungs <= top], rungs[rungs <= top]
        used = self._worth_their_ffts(rows, rungs) if len(rows) else []
        places = np.searchsorted(used, rungs)
        return plans + [plan for n, rung in enumerate(used) for plan in self._on_a_rung(part, rows[places == n], rung)]

    def _worth_their_ffts(self, rows: Array, rungs_p: Array) -> list[int]:
        """The cheapest choice of rungs, if each product takes the next one up."""
        (rungs, own_p), step = np.unique(rungs_p, return_inverse=True), 1 + len(rows) // 20_000
        best: list[tuple[float, list[int]]] = [(0.0, [])]  # for the products below each rung
        for n, rung in enumerate(rungs.tolist()):
            costs = step * np.bincount(own_p[::step], self._costs(rows[::step], rung), len(rungs))
            cost, used = min((below + costs[first : n + 1].sum(), used) for first, (below, used) in enumerate(best))
            best.append((cost + self._overhead(rung), [*used, rung]))
        return best[-1][1]

    def _on_a_rung(self, part: int, rows: Array, rung: int) -> list[_Plan]:
        """Work that is worth several FFTs is divided."""
        costs, overhead, workers = np.cumsum(self._costs(rows, rung)), self._overhead(rung), worker_count()
        count = workers * -(-len(rows) // (workers * _PRODUCTS_IN_BATCH))
        count = int(np.clip(costs[-1] / (4 * overhead), 1, count))
        parts = np.split(rows, np.searchsorted(costs, costs[-1] * np.arange(1, count) / count))
        return [_Plan(part, own, rung, costs[-1] / count + overhead) for own in parts if len(own)]

    def batches(self, parts_p: Array) -> Held[list[Batch]]:
        """A list for each core."""
        plans = [
            plan for part in np.unique(parts_p).tolist() for plan in self.plans(part, np.flatnonzero(parts_p == part))
        ]
        grids = {
            rung: Grid(self._waves, self._repeat(rung), self._variance(rung))
            for rung in {plan.rung for plan in plans}
            if rung is not None
        }
        box = Box(self._waves) if any(plan.rung is None for plan in plans) else None

        def batch(plan: _Plan) -> Batch:
            own = self._products.take(plan.rows)
            fractional_p = self._waves.fractional(self._positions[own.atoms_p2[:, 0]] + own.shifts_p4[:, :3])
            if plan.rung is not None:
                gaussians = own.exponents_p, own.degrees_p, fractional_p, self._decays_p[plan.rows]
                return Batch(plan.part, own, GridSum(*gaussians, grids[plan.rung]))
            assert box is not None
            return Batch(plan.part, own, DirectSum(own, fractional_p, box))

        return Held.in_shares(lambda share: [batch(plan) for plan in share], plans, [plan.cost for plan in plans])
