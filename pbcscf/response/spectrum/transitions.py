"""The static strengths of the transitions in one frame, for α(ω), β(−2ω; ω, ω) and the shift current.

With the source R and the covariant derivative D_j X = [A_j, X] + i ∂X/∂k_j, β is a sum of terms R*/(Δ + ω') K(ω), where
K^{jl}(z) = D_j (R^l/(Δ − z)). D is Hermitian, so each pole can be made a simple one. Its residue holds K at z = Δ/2, 2Δ
or −Δ. docs/theory/spectra.md has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcscf._types import Array
from pbcscf.response.field import FieldCoupling

_WIDTH_IN_STEPS = 0.8
"""Half a triangle's base, over the change of its energy in one step. Less leaves ripples; more flattens peaks."""
_NEAR_A_DEGENERACY = 0.01
"""For the shift current: the connection of two bands fades where their transitions differ by less than this share."""
_NEAR_A_DOUBLE_RESONANCE = 0.5
"""In bohr. Times the step, it is that share between a transition and twice another. Those poles cancel in the limit."""
_DEGENERATE = 1e-4  # in Ha: in a metal, nearer bands act as one


@dataclass(frozen=True, eq=False)
class Invariants:
    """Orthonormal bases of the tensors that the point group keeps, and that are symmetric in their last two indices."""

    rotations: Array

    def _basis(self, turns_gxy: Array, rank: int) -> Array:
        swap = np.eye(3**rank).reshape(*[3] * rank, -1).swapaxes(rank - 2, rank - 1).reshape(3**rank, -1)
        values, vectors = np.linalg.eigh(turns_gxy.mean(axis=0) @ (np.eye(3**rank) + swap) / 2)
        return vectors[:, values > 0.5].T.reshape(-1, *[3] * rank)

    @cached_property
    def second_cab(self) -> Array:
        return self._basis(np.array([np.kron(turn, turn) for turn in self.rotations]), 2)

    @cached_property
    def third_cabc(self) -> Array:
        return self._basis(np.array([np.kron(turn, np.kron(turn, turn)) for turn in self.rotations]), 3)


def _reduced(basis_c: Array, tensor: Array) -> Array:
    """[t, c], from a tensor whose Cartesian axes come first."""
    return np.tensordot(tensor, basis_c, axes=(range(basis_c.ndim - 1), range(1, basis_c.ndim))).reshape(
        int(np.prod(tensor.shape[basis_c.ndim - 1 :])), len(basis_c)
    )


def _softly_inverted(others: Array, energies: Array, share: float) -> Array:
    """1/x for the difference x, cut off within δ. x times it is 1 on average, so the error is of second order in δ."""
    differences, softening = others - energies, (share * (others + energies) / 2) ** 2
    inverse = 1 / (differences**2 + softening)
    return differences * inverse * (1 + 2 * softening * inverse)


class Transitions:
    def __init__(
        self, coupling: FieldCoupling, step: float, doublings_k: Array, least_width: float, invariants: Invariants
    ) -> None:
        """`step` is that of the mesh, in 1/bohr."""
        self._coupling, self._frame, self._invariants = coupling, coupling.frame, invariants
        self._step, self._least_width, self._fineness_k11 = step, least_width, 0.5 ** doublings_k[:, None, None]
        self._slopes_akn = np.diagonal(coupling.velocity, axis1=2, axis2=3).real

    def _widths(self, slopes_akij: Array) -> Array:
        by_slope = _WIDTH_IN_STEPS * self._step * np.linalg.norm(slopes_akij, axis=0)
        return self._fineness_k11 * np.hypot(by_slope, self._least_width)

    def of_an_insulator(self, with_beta: bool) -> tuple[Array, Array, Array]:
        """The energies [t], widths [t] and strengths [t, c]. α's components come first.

        Those of β's poles at 2ω and at ω follow, then the shift current's, and last those of the static β.
        """
        frame, filled, gaps = self._frame, self._frame.filled, self._frame.excitations
        widths = self._widths(self._slopes_akn[..., filled:, None] - self._slopes_akn[..., None, :filled])
        source = -1j * frame.vo(self._coupling.velocity) / frame.gaps
        factors = 2 * frame.weights_k[:, None, None] / gaps
        strengths = [_reduced(self._invariants.second_cab, factors * (source[:, None].conj() * source).real)]
        if with_beta and len(basis := self._invariants.third_cabc):
            strengths += [_reduced(basis, factors * tensor) for tensor in self._second_order(source)]
        return gaps.ravel(), widths.ravel(), np.hstack(strengths)

    def _second_order(self, source: Array) -> list[Array]:
        frame, driving = self._frame, self._coupling.driving()
        assert driving.slope_abkvo is not None
        derivative = frame.commutator(driving.total_aknn[:, None], source) + 1j * driving.slope_abkvo
        gaps, share = frame.excitations, _NEAR_A_DOUBLE_RESONANCE * self._step

        def k_at(ratio: float, share: float = share) -> Array:
            return (derivative - 1j * self._commutator(source, ratio, share)) / ((1 - ratio) * gaps)

        def with_source(k_jl: Array) -> Array:
            """[j, l, c]"""
            return (k_jl[:, :, None].conj() * source).real

        static = (derivative - 1j * frame.commutator(self._coupling.velocity[:, None], source / gaps)) / gaps
        at_zero = with_source(static)
        return [
            -2 * np.moveaxis(with_source(k_at(0.5)), 2, 0),
            -2 * with_source(k_at(2).swapaxes(0, 1) + k_at(-1, 0)),
            -np.pi * with_source(derivative - 1j * self._commutator(source, 1, _NEAR_A_DEGENERACY)),
            -(at_zero + at_zero.swapaxes(0, 1) + np.moveaxis(at_zero, 2, 0)),
        ]

    def _commutator(self, source_lkvo: Array, ratio: float, share: float) -> Array:
        """[j, l, k, v, o]: [v_j, R_l/(Δ − z)], where each element has its own z = ratio · Δ."""
        # This takes most of the time, and a spectrum needs no more than single precision.
        filled, gaps = self._frame.filled, self._frame.excitations.astype(np.float32)
        velocity, source_lkvo = self._coupling.velocity.astype(np.complex64), source_lkvo.astype(np.complex64)
        empty_kvjw = np.ascontiguousarray(velocity[..., filled:, filled:].transpose(1, 2, 0, 3))
        source_kwl_o, shape = np.ascontiguousarray(source_lkvo.transpose(3, 1, 2, 0)), empty_kvjw.shape
        result_okvjl = np.empty((filled, *shape[:3], 3), dtype=np.complex64)
        for o, own_kv in enumerate(np.moveaxis(gaps, 2, 0)):
            weighted = empty_kvjw * _softly_inverted(own_kv[:, None], ratio * own_kv[..., None], share)[:, :, None]
            result_okvjl[o] = (weighted.reshape(shape[0], -1, shape[3]) @ source_kwl_o[o]).reshape(*shape[:3], 3)
            divided_lkvp = source_lkvo * _softly_inverted(gaps, ratio * own_kv[..., None], share)
            result_okvjl[o] -= (divided_lkvp @ velocity[:, :, :filled, o].transpose(1, 2, 0)).transpose(1, 2, 3, 0)
        return result_okvjl.transpose(3, 4, 1, 2, 0)

    def of_a_metal(self, fermi_level: float) -> tuple[Array, Array, Array]:
        """The energies, widths and strengths s Δ² between bands. Those within a band, the Drude term, follow."""
        frame, slopes = self._frame, self._slopes_akn
        heights_kn, widths_kn = frame.levels_kn - fermi_level, self._widths(slopes[..., None])[..., 0]
        top = max(int((heights_kn < widths_kn.max(axis=1, keepdims=True)).sum(axis=1).max()), 1)
        # The two states of a pair take one width, so that their occupations meet where they cross.
        common = np.maximum(widths_kn[:, :, None], widths_kn[:, None, :top])
        upper, lower = (
            np.clip(heights_kn[:, :, None] / common, -1, 1),
            np.clip(heights_kn[:, None, :top] / common, -1, 1),
        )
        emptied = (upper - upper * np.abs(upper) / 2) - (lower - lower * np.abs(lower) / 2)
        gaps, velocity = heights_kn[:, :, None] - heights_kn[:, None, :top], self._coupling.velocity[..., :top]
        squares = frame.weights_k[:, None, None] * (velocity[:, None].conj() * velocity).real
        between = 2 * emptied / np.where(gaps > _DEGENERATE, gaps, np.inf)
        within = (np.abs(gaps) <= _DEGENERATE) * (1 - np.abs(lower)) / common
        strengths = np.hstack([_reduced(self._invariants.second_cab, squares * each) for each in (between, within)])
        return np.abs(gaps).ravel(), self._widths(slopes[..., None] - slopes[:, :, None, :top]).ravel(), strengths
