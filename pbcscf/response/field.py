"""The sources that a uniform field puts into the first- and second-order equations. docs/theory/dfpt.md derives them.

The position operator is i ∂/∂k + A. Only the projector on the occupied bands is differentiated, so no phase of an
orbital enters and degenerate bands need no care. Subscripts mark Taylor coefficients in k, and near each k the
frame is kept orthonormal with X = S^(−1/2). For a molecule all k-derivatives vanish.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.division import AmongRanks
from pbcscf.bands.frame import Frame, Frames, applied, projected
from pbcscf.bands.orthonormal import coupling_of, fock_at
from pbcscf.bands.spinors import acted
from pbcscf.ground.solution import Solution
from pbcscf.response.third_order import FirstOrder, Wave
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.kpoints.irreducible import KPoints
from pbcscf.system.tensors import pack_pairs, unpack_pairs


def paired(product: Callable[[Array, Array], Array], left_a: Array, right_b: Array) -> Array:
    """A product of two vectors of matrices, as packed pairs: what a formula for one field direction becomes."""
    return pack_pairs(product(left_a[:, None], right_b[None]))


def _pairs_of(matrices_akmn: Array, columns_gbkno: Array) -> Array:
    """[g, d, k, m, o]: `paired` for several vectors of columns at once."""
    return np.moveaxis(pack_pairs(np.moveaxis(applied(matrices_akmn, columns_gbkno), 2, 1)), 1, 0)


class Driving(NamedTuple):
    """What a first-order potential puts into one frame, whatever its frequency."""

    total_aknn: Array
    """G = A + F1"""
    source_akvo: Array
    """R = i P_k + G"""
    slope_abkvo: Array | None
    """∂R_b/∂k_a, covariant among the filled bands and among the empty ones; None for a molecule."""


class FieldCoupling:
    """Matrices stay in the basis functions, and only ever act on as many columns as there are filled orbitals."""

    def __init__(self, ground: Solution, frame: Frame) -> None:
        self.frame, self._hamiltonian, self._fock_x = frame, ground.hamiltonian, ground.fock_sx[frame.spin]
        pairs, self._coupling_ax = ground.hamiltonian.pairs, coupling_of(ground.system, ground.hamiltonian)
        # The phase is differentiated as exp(ik·d), with d from atom to atom, which matches the origin of A.
        self._step_ap = 1j * (pairs.vectors @ pairs.structure.periodic_projector).T
        self._filled_k1o, self._levels_kn1 = frame.levels_kn[:, None, : frame.filled], frame.levels_kn[:, :, None]
        self._drivings: dict[int, tuple[Array, Driving]] = {}  # each holds its array, whose id is the key

    @cached_property
    def _overlap_slopes(self) -> Array:
        return self.frame.bloch.to_k(self._hamiltonian.overlap_x, self._step_ap)

    @cached_property
    def _fock_slopes(self) -> Array:
        return fock_at(self.frame.bloch, self._fock_x, self._coupling_ax, self._step_ap)

    def _columns(self, matrices_akmn: Array) -> Array:
        return projected(self.frame.orbitals_kmn, acted(matrices_akmn, self.frame.occupied))

    @cached_property
    def _s_columns(self) -> Array:
        return self._columns(self._overlap_slopes)

    @cached_property
    def _f_columns(self) -> Array:
        return self._columns(self._fock_slopes)

    @cached_property
    def _h_columns(self) -> Array:
        """The occupied columns of H_k = f_k + X_k H0 + H0 X_k, with X_k = −S_k/2."""
        return self._f_columns - self._s_columns * (self._levels_kn1 + self._filled_k1o) / 2

    @cached_property
    def _p_k(self) -> Array:
        """[a, k, v, o]: P_k = −H_k/(ε_v − ε_o), the k-derivative of the projector on the occupied bands."""
        return -self.frame.vo(self._h_columns) / self.frame.gaps

    def _padded(self, block_kvo: Array) -> Array:
        return np.concatenate([np.zeros_like(self._s_columns[..., : self.frame.filled, :]), block_kvo], axis=-2)

    @cached_property
    def _moving(self) -> Array:
        """(P_k + X_k) P0 in the basis functions: the slopes of the filled orbitals' coefficients."""
        return applied(self.frame.orbitals_kmn, self._padded(self._p_k) - self._s_columns / 2)

    def _times_filled(self, block_akvo: Array, columns_bkno: Array) -> Array:
        return paired(np.matmul, block_akvo, columns_bkno[..., : self.frame.filled, :])

    def first_source(self, total_ax: Array) -> Array:
        """[a, k, v, o]: the first-order source R0 = i P_k + [A, P0], in bohr. Given A + F1, it includes F1."""
        return 1j * self._p_k + self.frame.block(total_ax)

    def _first_density(self, total_akno: Array) -> Array:
        """[a, k, v, o]: P1 = −(i P_k + A + F1)/(ε_v − ε_o), from the occupied columns of A + F1."""
        return -(1j * self._p_k + self.frame.vo(total_akno)) / self.frame.excitations

    def first_columns(self, total_ax: Array) -> tuple[Array, Array]:
        """P1, and the occupied columns of A + F1 + i S_k/2, which the forces in a field need."""
        total = self.frame.columns(total_ax)
        return self._first_density(total), total + 0.5j * self._s_columns

    def second_columns(self, total_ax: Array) -> tuple[Array, Array, Array]:
        """P1, the second-order source, and the whole matrix A + F1 + i S_k/2 in the orbitals."""
        driving = self.frame.bloch.to_k(total_ax) + 0.5j * self._overlap_slopes
        return *self.second_source(total_ax), self.frame.between_all(driving)

    @cached_property
    def _p_kk(self) -> Array:
        """P_kk = −([H_k, P_k] + H_kk)/(ε_v − ε_o), with X_kk = −S_kk/2 + 3 S_k²/8 and

        H_kk = f_kk + X_kk H0 + H0 X_kk + X_k f_k + f_k X_k + X_k H0 X_k

        A factor ε_v on the left is ε_o plus the gap, and its second part is taken `outside` the division.
        """
        frame, s, p = self.frame, self._s_columns, self._padded(self._p_k)
        levels, filled = self._levels_kn1, self._filled_k1o
        step_dp = paired(np.multiply, self._step_ap, self._step_ap) / 2
        s_kk = acted(frame.bloch.to_k(self._hamiltonian.overlap_x, step_dp.real), frame.occupied)
        f_kk = fock_at(frame.bloch, self._fock_x, self._coupling_ax, step_dp.real) @ frame.occupied
        inner = s * (levels / 4 + 0.75 * filled) - p * (levels + filled) / 2 - self._f_columns / 2
        inside, outside = _pairs_of(
            self._overlap_slopes, applied(frame.orbitals_kmn, np.array([inner, 3 / 8 * s - p / 2]))
        )
        inside += _pairs_of(self._fock_slopes, self._moving[None])[0] + f_kk - s_kk * filled
        inside, outside = projected(frame.virtual, np.array([inside, outside - s_kk / 2]))
        return -(inside - self._times_filled(self._p_k, self._h_columns)) / frame.gaps - outside

    def second_source(self, total_ax: Array) -> tuple[Array, Array]:
        """P1 [a, k, v, o], and the second-order source M = [G, P1] + i P1_k as [d, k, v, o], given G = A + F1."""
        frame, p_kk = self.frame, self._p_kk
        total_k = pack_pairs(
            np.array([acted(frame.bloch.to_k(total_x, self._step_ap), frame.occupied) for total_x in total_ax])
        )
        total = self._columns(total_akmn := frame.bloch.to_k(total_ax))
        p1 = self._first_density(total)
        inner = -(self._padded(p1) * self._levels_kn1 + total) / 2
        first, inner = applied(frame.orbitals_kmn, np.array([self._padded(p1), inner]))
        # P1_k = off([H_k, P1] + [A + F1, P_k] + [(A + F1)_k, P0] + 2i P_kk)
        s_p1, s_inner = _pairs_of(self._overlap_slopes, np.array([first, inner]))
        t_p1, t_moving = _pairs_of(total_akmn, np.array([first, self._moving]))
        driving = _pairs_of(self._fock_slopes, first[None])[0] + s_inner + t_moving + total_k
        driving, s_p1, t_p1 = projected(frame.virtual, np.array([driving, s_p1, t_p1]))
        driving -= self._levels_kn1[:, frame.filled :] * s_p1 / 2
        driving -= self._times_filled(p1, self._h_columns) + self._times_filled(self._p_k, total)
        return p1, -1j * (driving + 2j * p_kk) / frame.excitations + t_p1 - self._times_filled(p1, total)

    @cached_property
    def _s_k(self) -> Array:
        return self.frame.between_all(self._overlap_slopes)

    @cached_property
    def _h_k(self) -> Array:
        f_k = self.frame.between_all(self._fock_slopes)
        return f_k - self._s_k * (self._levels_kn1 + self.frame.levels_kn[:, None]) / 2

    @cached_property
    def velocity(self) -> Array:
        """[a, k, n, n']: v = H_k + i [H, A] between all the orbitals. It holds for a metal too."""
        differences = self._levels_kn1 - self.frame.levels_kn[:, None]
        return self._h_k + 1j * differences * self._position

    @cached_property
    def _position(self) -> Array:
        return self.frame.whole(self._hamiltonian.position_ax)

    def driving(self, focks_pax: Array | None = None) -> Driving:
        """Given the Hermitian part of F1 and any anti-Hermitian one; without them, for the bare field."""
        frame, s_k, p_k = self.frame, self._s_k[:, None], self._p_k
        parts = [(self._hamiltonian.position_ax + (0 if focks_pax is None else focks_pax[0]), 1)]
        parts += [] if focks_pax is None else [(odd_ax, -1) for odd_ax in focks_pax[1:]]
        total = self._position if focks_pax is None else np.sum([frame.whole(x, None, sign) for x, sign in parts], 0)
        if not self._step_ap.any():
            return Driving(total, 1j * p_k + frame.vo(total), None)
        # As in second_source, but not symmetrised in the directions of k and the field. So one more term is left
        # of the derivative of A: the turn of the orthonormal frame, −i [S_k, S_k']/8.
        total_k = np.sum([frame.block(part_ax, self._step_ap, parity) for part_ax, parity in parts], axis=0)
        turn = frame.vo_of_product(s_k, self._s_k)
        total_k -= (frame.vo_of_product(s_k, total) + frame.vo_of_product(total, s_k)) / 2
        total_k -= 0.125j * (turn - turn.swapaxes(0, 1))
        slope = frame.commutator(total, p_k[:, None]) + total_k + 2j * unpack_pairs(self._p_kk)
        return Driving(total, 1j * p_k + frame.vo(total), slope)

    def first_order(self, frequency: complex, driving: Driving) -> FirstOrder:
        """P1 and P1_k at this frequency, in Ha."""
        frame, total, filled = self.frame, driving.total_aknn, self.frame.filled
        raising = -driving.source_akvo / (frame.excitations - frequency)
        lowering = dagger(1j * self._p_k) + total[..., :filled, filled:]
        lowering = -lowering / (frame.excitations + frequency).swapaxes(1, 2)
        if driving.slope_abkvo is None:
            return FirstOrder(total, raising, lowering)
        slope = -(frame.commutator(self._h_k[:, None], raising) + driving.slope_abkvo) / (frame.excitations - frequency)
        return FirstOrder(total, raising, lowering, slope)

    def of_wave(self, wave: Wave) -> FirstOrder:
        """Waves that share their array of potentials, as ±ω do without exact exchange, share most of the work."""
        focks_pasx = wave.focks_pasx
        if id(focks_pasx) not in self._drivings:
            self._drivings[id(focks_pasx)] = focks_pasx, self.driving(focks_pasx[:, :, self.frame.spin])
        return self.first_order(wave.frequency, self._drivings[id(focks_pasx)][1])


def frames_with_sources(ground: Solution, kpoints: KPoints, may_divide: bool = True) -> tuple[Frames, list[Array]]:
    """The frames at these k points, and the first-order source i P_k + A of each."""
    position_ax = ground.hamiltonian.with_position()[:, 0]

    def prepare(points: slice) -> tuple[tuple[Array, Array], list[Array]]:
        orbitals = ground.bands.orbitals(kpoints.vectors[points])
        return orbitals, [FieldCoupling(ground, frame).first_source(position_ax) for frame in frames(points, orbitals)]

    def frames(points: slice, orbitals: tuple[Array, Array]) -> list[Frame]:
        return ground.bands.frames_of(kpoints.vectors[points], kpoints.weights[points], *orbitals)

    division = AmongRanks(kpoints, size := ground.system.orbital_count, may_divide)
    orbitals, sources = zip(*division.spread.map(prepare, division.batches, "orbitals", size), strict=True)
    return Frames(chain(*map(frames, division.batches, orbitals)), division), list(chain(*sources))


def squared_density(frame: Frame, p1: Array) -> Array:
    """[d, k, m, n]: Q = diag(P1²), +P1² on the virtual block and −P1² on the occupied one, in the basis functions."""
    columns = frame.virtual @ p1, frame.occupied @ paired(np.matmul, dagger(p1), p1), frame.occupied
    turned, lowered, filled = map(frame.by_component, columns)
    return paired(np.matmul, turned, dagger(turned)) - lowered @ dagger(filled)


def squared_energy(frame: Frame, p1: Array) -> Array:
    """[d, d']: ⟨P1†P1, P1† (ε_v − ε_o) P1⟩, the part of the fourth-order energy that P1 alone fixes."""
    return frame.trace(paired(np.matmul, dagger(p1), p1), paired(np.matmul, dagger(p1), frame.excitations * p1))
