"""K from D for a set of coupled atoms: D is taken to the first atom's combinations, contracted with each of its
partners, and the result is taken back.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.convolution import Convolution
from pbcscf.hamiltonian.exchange.couplings import Coupling
from pbcscf.hamiltonian.exchange.fit import AtomFit
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.runtime.work import Held

_MOST_KEPT = 6e8  # in bytes: bounds the transforms of T that are stored, and not made again in each build
BYTES_IN_PASS = 6e8
"""Components go through together as far as this allows, which saves work on the couplings."""


class Partner(NamedTuple):
    """A symmetry-unique pair of atoms."""

    own: int
    other: int
    cell: Array
    vector: Array
    copies: int
    pair: int
    """Its place among the far pairs."""


class Contraction:
    def __init__(
        self,
        convolution: Convolution,
        near: PairList,
        fits: Sequence[AtomFit],
        partners: Sequence[Partner],
        couple: Callable[[Partner], Coupling | None],
        memory: float,
    ) -> None:
        """`near` is the pair list of the fits. `memory`, in bytes, may be spent on keeping their transforms."""
        self.convolution, self.near, self.fits = convolution, near, fits
        self.couplings: dict[int, tuple[list[Partner], Held[tuple[Coupling, Array, int] | None]]] = {}
        """For each atom its partners; and for each of those the coupling, its rows in the box, and its index."""

        def with_rows(entry: tuple[int, Partner]) -> tuple[Coupling, Array, int] | None:
            index, partner = entry
            coupling = couple(partner)
            return (coupling, self.rows(partner.other, partner.cell), index) if coupling else None

        for atom in dict.fromkeys(partner.own for partner in partners):
            own = sorted((p for p in partners if p.own == atom), key=lambda p: round(float(p.vector @ p.vector), 6))
            self.couplings[atom] = own, Held(with_rows, list(enumerate(own)))
        self._widest = max(len(fit.transfer_rn) for fit in fits)
        kept = list(self.couplings)[: int(min(memory, _MOST_KEPT) / (10 * convolution.row_count * self._widest))]
        self._transfers: dict[int, Array] = {}
        self._transfers = {atom: self.transfer(atom) for atom in kept}
        self.kept_bytes = sum(transfer.nbytes for transfer in self._transfers.values())

    def rows(self, atom: int, cell: Array | int = 0) -> Array:
        near, fit = self.near, self.fits[atom]
        return self.convolution.rows(near.right[fit.sites], near.cells[fit.sites] + cell)[fit.functions]

    def transfer(self, atom: int) -> Array:
        if atom in self._transfers:
            return self._transfers[atom]
        return self.convolution.of_transfer(self.rows(atom), self.fits[atom].transfer_rn)

    def add_exchange(self, density_cx: Array, exchange_cx: Array, factor: float) -> None:
        """Adds this rank's share of factor · K[D] to `exchange_cx`. The caller sums over the ranks."""
        convolution, size = self.convolution, self.near.basis_size
        together = max(int(BYTES_IN_PASS / (16 * convolution.row_count * (2 * size + self._widest))), 1)
        for chosen in np.array_split(range(len(density_cx)), -(-len(density_cx) // together)):
            densities = [convolution.of_density(density_cx[component]) for component in chosen]
            exchanges: list[dict[int, Array]] = [{} for _ in chosen]
            for atom in self.couplings:
                transfer = self.transfer(atom)
                results = self._of_one_atom(atom, [convolution.transferred(part, transfer) for part in densities])
                for exchange in exchanges:
                    convolution.add_back(results.pop(0), transfer, exchange)
            del densities
            for component, exchange in zip(chosen, exchanges, strict=True):
                convolution.add_to_lattice(exchange, exchange_cx[component], factor)

    def _of_one_atom(self, atom: int, seen: list[Array]) -> list[Array]:
        width = len(self.fits[atom].transfer_rn)

        def contract(entry: tuple[Coupling, Array, int] | None) -> Array | None:
            return entry and entry[0].exchange(np.array([part.take(entry[1], axis=0)[:, :width] for part in seen]))

        totals = [np.zeros(part.shape) for part in seen]
        for entry, result in self.couplings[atom][1].each(contract, "exact exchange"):
            if entry and result is not None:
                for total, values in zip(totals, result, strict=True):
                    total[entry[1], :width] += values
        return [Held.completed(total, "exact exchange") for total in totals]
