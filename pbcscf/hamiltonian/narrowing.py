"""Exact exchange reaches several times as many pairs of atoms as any other term. This spares those the rest."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.gradient import Gradient, GradientOf
from pbcscf.hamiltonian.lattice.pairs import PairList, joined_ranges
from pbcscf.hamiltonian.recipe import Part
from pbcscf.hamiltonian.term import Kernel, Space, Term


class Narrowing:
    def __init__(self, narrow: PairList, wide: PairList) -> None:
        starts = wide.offsets[wide.find(narrow.left, narrow.right, narrow.cells)]
        self._places, self._size = joined_ranges(starts, np.diff(narrow.offsets)), wide.size
        self._spaces: dict[Space, Space] = {}

    def cut(self, matrix_x: Array) -> Array:
        return matrix_x.take(self._places, axis=-1)

    def padded(self, matrix_x: Array) -> Array:
        result = np.zeros((*matrix_x.shape[:-1], self._size))
        for row, values in zip(result.reshape(-1, self._size), matrix_x.reshape(-1, len(self._places)), strict=True):
            row[self._places] = values
        return result

    def widened(self, part: Part) -> Part:
        terms = [_Term(term, self._spaces.setdefault(term.space, _Space(self, term.space))) for term in part.terms]
        return part._replace(terms=terms, gradient=partial(self._gradient, part.gradient))

    def _gradient(self, narrow: GradientOf, density_csx: Array) -> Gradient:
        return narrow(self.cut(density_csx))


@dataclass(frozen=True, eq=False)
class _Space:
    narrowing: Narrowing
    inner: Space

    def rho(self, density_csx: Array, rank: int) -> Array:
        return self.inner.rho(self.narrowing.cut(density_csx), rank)

    def matrix(self, potential: Array, rank: int) -> Array:
        return self.narrowing.padded(self.inner.matrix(potential, rank))


@dataclass(frozen=True, eq=False)
class _Term:
    inner: Term
    space: Space

    @property
    def name(self) -> str:
        return self.inner.name

    def evaluate(self, rho: Array) -> tuple[float, Array]:
        return self.inner.evaluate(rho)

    def kernel(self, rho: Array) -> Kernel | None:
        return self.inner.kernel(rho)
