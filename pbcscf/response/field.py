"""The sources that a uniform field puts into the first- and second-order equations. docs/response.md derives them.

The position operator is i ∂/∂k + A. Only the projector on the occupied bands is differentiated, so no phase of an
orbital enters and degenerate bands need no care. Subscripts mark Taylor coefficients in k, and near each k the
frame is kept orthonormal with X = S^(−1/2). For a molecule all k-derivatives vanish.
"""

from collections.abc import Callable

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.state import GroundState
from pbcscf.response.frame import Frame
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.tensors import pack_pairs


def paired(product: Callable[[Array, Array], Array], left_a: Array, right_b: Array) -> Array:
    """A product of two vectors of matrices, as packed pairs: what a formula for one field direction becomes."""
    return pack_pairs(product(left_a[:, None], right_b[None]))


class FieldCoupling:
    def __init__(self, ground: GroundState, frame: Frame) -> None:
        self._frame, self._hamiltonian, self._fock_x = frame, ground._hamiltonian, ground._fock_sx[frame.spin]
        pairs, levels = ground._hamiltonian.pairs, frame.levels_kn
        # The phase is differentiated as exp(ik·d), with d from atom to atom, which matches the origin of A.
        self._step_ap = 1j * (pairs.vectors @ pairs.structure.periodic_projector).T
        self._s_k = frame.whole(self._hamiltonian.overlap_x, self._step_ap)
        self._f_k = frame.whole(self._fock_x, self._step_ap)
        # H_k = f_k + X_k H0 + H0 X_k, with X_k = −S_k/2
        self._h_k = self._f_k - self._s_k * (levels[:, :, None] + levels[:, None]) / 2
        self._p_k = -frame.vo(self._h_k) / frame.excitations

    def first_source(self) -> Array:
        """[a, k, v, o]: R0 = i P_k + [A, P0]."""
        return 1j * self._p_k + self._frame.block(self._hamiltonian.position_ax)

    def _p_kk(self) -> Array:
        frame, s_k, levels = self._frame, self._s_k, self._frame.levels_kn
        step_dp = paired(np.multiply, self._step_ap, self._step_ap) / 2
        # X_kk = −S_kk/2 + 3 S_k²/8
        x_kk = -frame.block(self._hamiltonian.overlap_x, step_dp) / 2 + 3 / 8 * paired(frame.vo_of_product, s_k, s_k)
        # H_kk = f_kk + X_kk H0 + H0 X_kk + X_k f_k + f_k X_k + X_k H0 X_k
        h_kk = frame.block(self._fock_x, step_dp) + x_kk * frame.vo(levels[:, :, None] + levels[:, None])
        h_kk += paired(frame.vo_of_product, s_k, levels[:, :, None] * s_k / 4 - self._f_k / 2)
        h_kk -= paired(frame.vo_of_product, self._f_k, s_k) / 2
        return -(paired(frame.commutator, self._h_k, self._p_k) + h_kk) / frame.excitations

    def second_source(self, fock_ax: Array) -> tuple[Array, Array]:
        """P1 [a, k, v, o] for the first-order Fock matrix F1, and the source [F1, P1] + R1 as [d, k, v, o]."""
        frame, s_k = self._frame, self._s_k
        # A and F1 always act together.
        total_ax = self._hamiltonian.position_ax + fock_ax
        total = frame.whole(total_ax)
        p1 = -(1j * self._p_k + frame.vo(total)) / frame.excitations
        stepped_dx = paired(np.multiply, self._hamiltonian.pairs.spread(self._step_ap.imag), total_ax)
        total_k = frame.block(stepped_dx, np.full((1, self._step_ap.shape[1]), 1j))[0]
        total_k -= (paired(frame.vo_of_product, s_k, total) + paired(frame.vo_of_product, total, s_k)) / 2
        # P1_k = off([H_k, P1] + [A + F1, P_k] + [(A + F1)_k, P0] + 2i P_kk)
        driving = paired(frame.commutator, self._h_k, p1) + paired(frame.commutator, total, self._p_k)
        p1_k = -(driving + total_k + 2j * self._p_kk()) / frame.excitations
        return p1, 1j * p1_k + paired(frame.commutator, total, p1)


def squared_density(frame: Frame, p1: Array) -> Array:
    """[d, x]: the lattice matrix of diag(P1²), which is +P1² on the virtual block and −P1² on the occupied one."""
    turned, lowered = frame.virtual @ p1, frame.occupied @ paired(np.matmul, dagger(p1), p1)
    return frame.hermitian_density(paired(np.matmul, turned, dagger(turned)) - lowered @ dagger(frame.occupied)) / 2


def squared_energy(frame: Frame, p1: Array) -> Array:
    """[d, d']: Tr(H0 diag(Q²)) for Q = diag(P1²)."""
    return frame.trace(paired(np.matmul, dagger(p1), p1), paired(np.matmul, dagger(p1), frame.excitations * p1))
