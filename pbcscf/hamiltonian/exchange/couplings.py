"""K from D between two atoms, both in those atoms' combinations: [c, other atom, own atom].

An integral is a sum over two atoms, (ik|jl) = Σ_AB U_A[u, i, k] V_uv U_B[v, j, l]. A coupling holds V, times the
number of pairs that it stands for, and contracts in the floating-point precision of V.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.exchange.fit import AtomFit


def low_rank(matrix: Array, least: float, count: int | None = None) -> tuple[Array, Array, Array]:
    """Its singular values above `least`, or so many of the largest, between their left and right vectors as rows."""
    if count == 0 or (count is None and np.linalg.norm(matrix) < least):
        return matrix.T[:0], np.zeros(0), matrix[:0]
    # Small rows stay in: which ones are small depends on the orientation, and dropping them would break the symmetry.
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = slice(count or (values > least).sum())
    return left.T[kept], values[kept], right[kept]


@dataclass(frozen=True, eq=False)
class Coupling(ABC):
    own: AtomFit
    other: AtomFit

    @classmethod
    @abstractmethod
    def of(
        cls, own: AtomFit, other: AtomFit, kernel_uv: Array, least: float, kind: type, sizes: Sequence[int] = ()
    ) -> "Coupling | None":
        """Parts of V below `least`, or beyond the `sizes` of an anchor, are dropped; None if that leaves nothing."""

    @property
    @abstractmethod
    def sizes(self) -> tuple[int, ...]:
        """How much of V is kept on each side."""

    @abstractmethod
    def exchange(self, seen_cne: Array) -> Array:
        """K from D, both with n on the other atom's neighbours and e among the first atom's combinations."""


@dataclass(frozen=True, eq=False)
class PairCoupling(Coupling):
    """V = leftᵀ · right"""

    left_su: Array
    right_su: Array

    @classmethod
    def of(
        cls, own: AtomFit, other: AtomFit, kernel_uv: Array, least: float, kind: type, sizes: Sequence[int] = ()
    ) -> "PairCoupling | None":
        left, values, right = low_rank(kernel_uv, least, sizes[0] if sizes else None)
        return cls(own, other, (values[:, None] * left).astype(kind), right.astype(kind)) if len(values) else None

    @property
    def sizes(self) -> tuple[int, ...]:
        return (len(self.left_su),) * 2

    def exchange(self, seen_cne: Array) -> Array:
        own_uar, other_uar, transfer_rn = self.own.factors_uar, self.other.factors_uar, self.other.transfer_rn
        if self.left_su.dtype == np.float32:
            own_uar, other_uar = self.own.single_factors_uar, self.other.single_factors_uar
            transfer_rn, seen_cne = self.other.single_transfer_rn, seen_cne.astype(np.float32)
        (_, size_a, size_r), (_, size_b, size_t) = own_uar.shape, other_uar.shape
        left = np.tensordot(self.left_su, own_uar, axes=1)
        left_sa_r = left.reshape(-1, size_r)
        right_sb_t = np.tensordot(self.right_su, other_uar, axes=1).reshape(-1, size_t)
        densities = transfer_rn @ seen_cne
        result = np.empty_like(densities)
        own_a, own_b, rest_a, rest_b = slice(size_a), slice(size_b), slice(size_a, None), slice(size_b, None)
        # In each product one function is the atom's own, which makes four ways to meet D.
        for density, exchange in zip(densities, result, strict=True):
            through = (right_sb_t @ density[rest_b]).reshape(-1, size_b, size_a + size_r)
            exchange[own_b, own_a] = (through[..., rest_a] @ left.swapaxes(1, 2)).sum(axis=0)
            exchange[own_b, rest_a] = through[..., own_a].swapaxes(0, 1).reshape(size_b, -1) @ left_sa_r
            crossed = (left_sa_r @ density[own_b, rest_a].T).reshape(-1, size_a, size_b).swapaxes(1, 2)
            exchange[rest_b, own_a] = right_sb_t.T @ crossed.reshape(-1, size_a)
            exchange[rest_b, rest_a] = right_sb_t.T @ (density[own_b, own_a] @ left).reshape(-1, size_r)
        return transfer_rn.T @ result


@dataclass(frozen=True, eq=False)
class CellCoupling(Coupling):
    kernel_uv: Array
    """V between the first densities of each cell: the further apart the two are, the fewer count."""

    @classmethod
    def of(
        cls, own: AtomFit, other: AtomFit, kernel_uv: Array, least: float, kind: type, sizes: Sequence[int] = ()
    ) -> "CellCoupling | None":
        rows, columns = sizes or (
            int((np.cumsum((kernel_uv**2).sum(axis=axis)[::-1]) > least**2).sum()) for axis in (1, 0)
        )
        return cls(own, other, kernel_uv[:rows, :columns].astype(kind)) if rows and columns else None

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.kernel_uv.shape

    def exchange(self, seen_cne: Array) -> Array:
        """The transfers keep double precision, as large coefficients cancel in them."""
        (rows, columns), kind = self.kernel_uv.shape, self.kernel_uv.dtype
        own, other = (f.single_factors_uar if kind == np.float32 else f.factors_uar for f in (self.own, self.other))
        right = np.tensordot(self.kernel_uv, other[:columns], 1).reshape(-1, other.shape[1])
        densities = (self.other.transfer_rn @ seen_cne).astype(kind)
        result = np.array([right.T @ (density @ own[:rows]).reshape(len(right), -1) for density in densities])
        return self.other.transfer_rn.T @ result.astype(float)
