"""Fourier sums between lattice matrices and k points."""

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.pairs import PairList


class BlochSum:
    """M(k) = Σ_R exp(ik·R) M[R], for a batch of k points. It is real where all phases are, as at Γ.

    M is Hermitian, or anti-Hermitian with `parity` −1, so only one of each pair and its reverse is summed.
    """

    def __init__(self, pairs: PairList, vectors_k: Array) -> None:
        self._pairs = pairs
        self._count = len(vectors_k)
        angles = vectors_k @ pairs.structure.lattice.T
        self.is_real = bool(np.abs(np.sin(angles[:, : pairs.structure.dimension])).max(initial=0) < 1e-12)
        # One table for each lattice direction costs far less than an exponential for each pair.
        span = np.abs(pairs.cells).max()
        self._tables = np.exp(1j * angles.T[:, None] * np.arange(-span, span + 1)[:, None])
        self._columns = pairs.cells.T + span

    def _phases(self, run: slice) -> Array:
        """[pair, k]"""
        first, second, third = self._columns[:, run]
        return self._tables[0, first] * self._tables[1, second] * self._tables[2, third]

    def to_k(self, matrix_x: Array, factors_cp: Array | None = None, parity: int = 1) -> Array:
        """[..., k, m, n]. Each row of `factors_cp` multiplies the phases, and gives one entry of a new first axis."""
        if np.iscomplexobj(matrix_x):
            return self.to_k(matrix_x.real, factors_cp, parity) + 1j * self.to_k(matrix_x.imag, factors_cp, parity)
        pairs, batch, size = self._pairs, matrix_x.shape[:-1], self._pairs.basis_size
        rows = matrix_x.reshape(-1, pairs.size)
        copies = 1 if factors_cp is None else len(factors_cp)
        is_real = self.is_real and (factors_cp is None or not np.iscomplexobj(factors_cp))
        half = np.zeros((len(rows), copies * self._count, size, size), dtype=float if is_real else complex)
        for run, left, right in pairs.half_runs:
            phases = self._phases(run)
            if factors_cp is not None:
                phases = np.ascontiguousarray(factors_cp[:, run].T[..., None] * phases[:, None]).reshape(
                    len(phases), -1
                )
            if left == right:
                phases[0] /= 2  # the block of an atom with itself is its own reverse
            blocks = rows[:, pairs.values_of(run)].reshape(len(rows), len(phases), -1).swapaxes(1, 2)
            summed = blocks @ phases.real.copy() if is_real else (blocks @ phases.view(float)).view(complex)
            half[..., left, right] = summed.swapaxes(1, 2).reshape(*half.shape[:2], left.stop - left.start, -1)
        join = np.add if parity > 0 else np.subtract
        result = join(half, half.conj().swapaxes(-1, -2)).reshape(*batch, copies, self._count, size, size)
        return result[..., 0, :, :, :] if factors_cp is None else np.moveaxis(result, -4, 0)

    def to_lattice(self, matrix_kmn: Array, weights_k: Array, parity: int = 1) -> Array:
        """D[R] = Σ_k w_k Re(exp(−ik·R) D(k)). The real part adds the point −k."""
        pairs, batch = self._pairs, matrix_kmn.shape[:-3]
        rows = matrix_kmn.reshape(-1, *matrix_kmn.shape[-3:])
        result = np.empty((len(rows), pairs.size))
        for run, left, right in pairs.half_runs:
            phases = self._phases(run) * weights_k
            block = np.ascontiguousarray(np.moveaxis(rows[..., left, right], 1, -1))
            phases = phases.view(float) if np.iscomplexobj(block) else phases.real.copy()
            summed = phases @ block.view(float).reshape(len(rows), -1, phases.shape[1]).swapaxes(1, 2)
            mirror = slice(pairs.reversed[run.stop - 1], pairs.reversed[run.start] + 1)
            turned = summed.reshape(len(rows), -1, *block.shape[1:3])[:, ::-1].swapaxes(-1, -2)
            result[:, pairs.values_of(mirror)] = parity * turned.reshape(len(rows), -1)
            result[:, pairs.values_of(run)] = summed.reshape(len(rows), -1)
        return result.reshape(*batch, pairs.size)
