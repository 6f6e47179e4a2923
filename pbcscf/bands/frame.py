"""The converged orbitals of one spin at a batch of k points, as the frame of the response equations.

There H0 = diag(ε), and a Hermitian perturbation of the density is fixed by its virtual–occupied block [k, v, o].
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.division import AmongRanks
from pbcscf.bands.spinors import acted, with_rows
from pbcscf.hamiltonian.lattice.bloch import BlochSum, summed_to_lattice
from pbcscf.solvers.roothaan import dagger

_Result = TypeVar("_Result")


def _stacked(columns_kno: Array) -> Array:
    """[k, n, c·o] from [..., k, n, o]. One wide product is quicker than several narrow ones."""
    by_component = columns_kno.reshape(math.prod(columns_kno.shape[:-3]), *columns_kno.shape[-3:])
    return by_component.transpose(1, 2, 0, 3).reshape(
        *by_component.shape[1:3], len(by_component) * columns_kno.shape[-1]
    )


def _unstacked(values_kmx: Array, like: Array) -> Array:
    """[..., c, k, m, o]: the reverse of `_stacked`, for columns with the shape of `like`."""
    by_component = values_kmx.reshape(*values_kmx.shape[:-1], math.prod(like.shape[:-3]), like.shape[-1])
    by_component = np.moveaxis(by_component, -2, -4)
    return by_component.reshape(*values_kmx.shape[:-3], *like.shape[:-3], *by_component.shape[-3:])


def applied(matrices_akmn: Array, columns_ckno: Array) -> Array:
    """[a, c, k, m, o]: each matrix times each set of columns, for any leading axes of either."""
    if (rows := columns_ckno.shape[-2]) > matrices_akmn.shape[-1]:
        return with_rows(applied(matrices_akmn, with_rows(columns_ckno, matrices_akmn.shape[-1])), rows)
    stacked = _stacked(columns_ckno)
    if np.iscomplexobj(stacked) and not np.iscomplexobj(matrices_akmn):
        return _unstacked((matrices_akmn @ np.ascontiguousarray(stacked).view(float)).view(complex), columns_ckno)
    return _unstacked(matrices_akmn @ stacked, columns_ckno)


def projected(orbitals_kmn: Array, columns_ckmo: Array) -> Array:
    """C† X, with no copy of C."""
    return applied(orbitals_kmn.swapaxes(-1, -2), columns_ckmo.conj()).conj()


@dataclass(frozen=True, eq=False)
class Frame:
    bloch: BlochSum
    spin: int
    filled: int
    weights_k: Array
    """The weight of each k point times the electrons in a filled orbital."""
    levels_kn: Array
    orbitals_kmn: Array
    scissor: float

    @property
    def size(self) -> int:
        return self.orbitals_kmn.shape[1]

    @property
    def is_real(self) -> bool:
        """Spinors are complex even where the phases are real."""
        return self.bloch.is_real and self.size == self.bloch.pairs.basis_size

    def by_component(self, columns_kmi: Array) -> Array:
        """With a column for each component of a spinor, so that products of two such are traced over the spin."""
        return with_rows(columns_kmi, self.bloch.pairs.basis_size)

    @property
    def occupied(self) -> Array:
        return self.orbitals_kmn[..., : self.filled]

    @property
    def virtual(self) -> Array:
        return self.orbitals_kmn[..., self.filled :]

    @property
    def excitations(self) -> Array:
        """[k, v, o]: the transition energies Δ = ε_v − ε_o + scissor, in Ha."""
        return self.gaps + self.scissor

    @property
    def gaps(self) -> Array:
        """[k, v, o]: ε_v − ε_o in Ha, without the scissor."""
        return self.levels_kn[:, self.filled :, None] - self.levels_kn[:, None, : self.filled]

    def whole(self, matrix_x: Array, factors_cp: Array | None = None, parity: int = 1) -> Array:
        """C† M(k) C: a lattice matrix between all the orbitals."""
        return self.between_all(self.bloch.to_k(matrix_x, factors_cp, parity))

    def between_all(self, matrix_kmn: Array) -> Array:
        return dagger(self.orbitals_kmn) @ acted(matrix_kmn, self.orbitals_kmn)

    def block(self, matrix_x: Array, factors_cp: Array | None = None, parity: int = 1) -> Array:
        """The virtual–occupied block of C† M(k) C."""
        return projected(self.virtual, acted(self.bloch.to_k(matrix_x, factors_cp, parity), self.occupied))

    def columns(self, matrix_x: Array, factors_cp: Array | None = None) -> Array:
        """The occupied columns of C† M(k) C."""
        return projected(self.orbitals_kmn, acted(self.bloch.to_k(matrix_x, factors_cp), self.occupied))

    def vo(self, matrix_knn: Array) -> Array:
        return matrix_knn[..., self.filled :, : self.filled]

    def vo_of_product(self, left_knn: Array, right_knn: Array) -> Array:
        return left_knn[..., self.filled :, :] @ right_knn[..., : self.filled]

    def commutator(self, matrix_knn: Array, block_kvo: Array) -> Array:
        """The virtual–occupied block of [M, P], for a P with no other blocks than that and its adjoint."""
        filled = self.filled
        return matrix_knn[..., filled:, filled:] @ block_kvo - block_kvo @ matrix_knn[..., :filled, :filled]

    def density(self, block_kvo: Array, parity: int = 1) -> Array:
        """[c, k, m, n]: the density matrix C_v X C_o† + parity · h.c. of a virtual–occupied block X."""
        turned, filled = self.by_component(applied(self.virtual, block_kvo)), self.by_component(self.occupied)
        if 4 * filled.shape[-1] < filled.shape[-2]:  # then a longer product costs less than a transposition
            occupied = np.broadcast_to(filled, turned.shape)
            return np.concatenate([turned, occupied], -1) @ dagger(np.concatenate([occupied, parity * turned], -1))
        half = turned @ dagger(filled)
        return (np.add if parity > 0 else np.subtract)(half, dagger(half))

    def traces_with(self, matrix_cx: Array, density_dkmn: Array) -> Array:
        return self.trace(self.bloch.to_k(matrix_cx), density_dkmn)

    def trace(self, left_c: Array, right_d: Array) -> Array:
        """[c, d]: Σ_k w_k Re tr(left† right)."""
        weighted = left_c.conj() * self.weights_k[:, None, None]
        return (weighted.reshape(len(left_c), -1) @ right_d.reshape(len(right_d), -1).T).real


class Frames(list[Frame]):
    """The frames that this rank holds: batch by batch, with the spins of a batch side by side."""

    def __init__(self, frames: Iterable[Frame], division: AmongRanks) -> None:
        super().__init__(frames)
        self.division = division

    def map(self, function: Callable[[Frame], _Result], phase: str) -> list[_Result]:
        return self.division.spread.map(function, self, phase, self[0].size)

    def sum(self, function: Callable[..., Any], *lists: Sequence[Array], phase: str = "response") -> Any:
        """The sum of function(frame, ...) over all k points. Each of the `lists` gives one more argument."""
        return self.division.spread.sum(lambda row: function(*row), zip(self, *lists, strict=True), phase)

    def trace(self, lefts: Sequence[Array], rights: Sequence[Array]) -> Array:
        return self.sum(Frame.trace, lefts, rights)

    def density(self, density_ckmn: Callable[[int], Array], parity: int = 1) -> Array:
        """[c, s, x]: the density as a lattice matrix, from that of each frame, which is asked for by its index."""
        spins = self[-1].spin + 1

        def of_batch(batch: int) -> tuple[BlochSum, Array, Array]:
            frame, parts = self[spins * batch], [density_ckmn(spins * batch + spin) for spin in range(spins)]
            return frame.bloch, np.stack(parts, axis=1) if spins > 1 else parts[0][:, None], frame.weights_k

        pairs, spread = self[0].bloch.pairs, self.division.spread
        return summed_to_lattice(pairs, len(self) // spins, of_batch, "density", parity, spread)
