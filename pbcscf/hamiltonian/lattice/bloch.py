"""Fourier sums between lattice matrices and k points."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.lattice.pairs import PairList
from pbcscf.kernels.calling import run
from pbcscf.runtime.work import ON_EVERY_RANK, Spread, on_threads

_NO_FACTORS = np.zeros((0, 0, 2))


def _in_parts(values: Array, kind: type) -> Array:
    """[..., 1] for real numbers, and [..., 2] for complex ones."""
    return np.ascontiguousarray(values, kind)[..., None].view(float)


class BlochSum:
    """M(k) = Σ_R exp(ik·R) M[R], for a batch of k points. It is real where all phases are, as at Γ.

    M is Hermitian, or anti-Hermitian with `parity` −1, so only one of each pair and its reverse is summed.
    """

    def __init__(self, pairs: PairList, vectors_k: Array) -> None:
        self.pairs = pairs
        self._count = len(vectors_k)
        angles = vectors_k @ pairs.structure.lattice.T
        self.is_real = bool(np.abs(np.sin(angles[:, : pairs.structure.dimension])).max(initial=0) < 1e-12)
        # One table for each lattice direction costs far less than an exponential for each pair.
        tables = np.exp(1j * angles.T[:, None] * np.arange(-pairs.span, pairs.span + 1)[:, None])
        self._tables = _in_parts(tables, complex)

    def over_runs(self, kernel: str, factors_cp2: Array, parts: int, *arguments: Array | float) -> None:
        pairs, shape = self.pairs, (max(len(factors_cp2), 1), self._count, parts)

        def of_runs(rows: slice) -> None:
            runs = pairs.half_runs[rows]
            room = np.empty((runs[:, 1].max(), *shape)), np.empty((math.prod(shape), pairs.sizes_a.max() ** 2))
            run(kernel, runs, pairs.cells, self._tables, factors_cp2, *room, *arguments)

        on_threads(of_runs, len(pairs.half_runs), pairs.size)

    def to_k(self, matrix_x: Array, factors_cp: Array | None = None, parity: int = 1) -> Array:
        """[..., k, m, n]. Each row of `factors_cp` multiplies the phases, and gives one entry of a new first axis."""
        if np.iscomplexobj(matrix_x):
            return self.to_k(matrix_x.real, factors_cp, parity) + 1j * self.to_k(matrix_x.imag, factors_cp, parity)
        rows = np.ascontiguousarray(matrix_x, float).reshape(-1, self.pairs.size)
        factors = _NO_FACTORS if factors_cp is None else _in_parts(factors_cp, complex)
        kind = float if self.is_real and (factors_cp is None or not np.iscomplexobj(factors_cp)) else complex
        result = np.zeros((max(len(factors), 1), len(rows), self._count, *(self.pairs.basis_size,) * 2), dtype=kind)
        parts = _in_parts(result, kind)
        self.over_runs("blocks.to_k", factors, parts.shape[-1], rows, float(parity), parts)
        return result.reshape(*(() if factors_cp is None else (len(factors),)), *matrix_x.shape[:-1], *result.shape[2:])

    def to_lattice(self, matrix_kmn: Array, weights_k: Array, parity: int = 1) -> Array:
        """D[R] = Σ_k w_k Re(exp(−ik·R) D(k)). The real part adds the point −k."""
        total = LatticeSum(self.pairs)
        total.add(self, matrix_kmn, weights_k)
        return total.whole(total.half, parity)


class LatticeSum:
    """`to_lattice` for many batches of k points. It holds one of each pair and its reverse until the end."""

    def __init__(self, pairs: PairList) -> None:
        self._pairs = pairs
        self.half: Array = np.zeros(())

    def add(self, bloch: BlochSum, matrix_kmn: Array, weights_k: Array) -> None:
        if not self.half.ndim:
            self.half = np.zeros((*matrix_kmn.shape[:-3], self._pairs.half_runs[:, [1, 6, 7]].prod(axis=1).sum()))
        rows = _in_parts(
            matrix_kmn.reshape(-1, *matrix_kmn.shape[-3:]), complex if np.iscomplexobj(matrix_kmn) else float
        )
        own = rows, np.ascontiguousarray(weights_k, float), self.half.reshape(len(rows), -1)
        bloch.over_runs("blocks.to_lattice", _NO_FACTORS, rows.shape[-1], *own)

    def whole(self, half: Array, parity: int = 1) -> Array:
        """The whole lattice matrix, from `half` or from a sum of such."""
        pairs, rows = self._pairs, np.ascontiguousarray(half).reshape(-1, half.shape[-1])
        result, mirrors_p = np.empty((len(rows), pairs.size)), pairs.offsets[pairs.reversed]
        on_threads(
            lambda runs: run("blocks.complete", pairs.half_runs[runs], mirrors_p, rows, float(parity), result),
            len(pairs.half_runs),
            result.size,
        )
        return result.reshape(*half.shape[:-1], -1)


def summed_to_lattice(
    pairs: PairList,
    count: int,
    batch: Callable[[int], tuple[BlochSum, Array, Array]],
    phase: str,
    parity: int = 1,
    spread: Spread = ON_EVERY_RANK,
) -> Array:
    """The sum of `to_lattice` over so many batches, each given as its Bloch sum, its matrices and their weights."""

    def of_share(share: Sequence[int]) -> Array:
        total = LatticeSum(pairs)
        for index in share:
            total.add(*batch(index))
        return total.half

    return LatticeSum(pairs).whole(spread.sum(of_share, spread.shares(range(count)), phase, pairs.basis_size), parity)
