"""The Casida equation of TDDFT and TDHF: the transitions as real vectors, and the kernel as an operator on them.

Time reversal ties −k to k, so the real and imaginary parts of the blocks [k, v, o] are independent real numbers.
A vector stands for a Hermitian density (parity +1) or an anti-Hermitian one (−1), which only exchange sees.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.bands.orthonormal import DROPPED_LEVEL
from pbcscf.ground.memory import spare_at_a_frequency
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hamiltonian import ResponseKernel
from pbcscf.response.field import frames_with_sources
from pbcscf.runtime.work import agreed, map_over
from pbcscf.solvers.paired import PairedSubspace
from pbcscf.system.kpoints.irreducible import KPoints

_DIRECTIONS_AT_ONCE, _FREQUENCIES_AT_ONCE = 6, 24
"""The most trial vectors in one Fock build, and frequencies in one cycle. More share work, but take more memory."""
_ARRAYS_IN_WORK = 16
"""The arrays of a solution's size that the memory estimate allows for each frequency being solved."""
_BYTES_A_NUMBER = 24  # of a trial vector: itself, its image, and a copy while the space grows
_LEAST_VECTORS, _VECTORS_A_FREQUENCY = 24, 24
"""With all three directions in each: the least that restarts can do with, and what each frequency at once needs."""


def room_for_vectors(ground: Solution, kpoints: KPoints) -> float:
    """The trial vectors that fit in the memory, over the least that will do."""
    system = ground.system
    transitions = sum(filled * (system.orbital_count - filled) for filled in system.bands_s)
    numbers = 3 * transitions * (2 * len(kpoints) - kpoints.real_count * (system.spinor_size == 1))
    needed = numbers * (_BYTES_A_NUMBER * _LEAST_VECTORS + 16 * _ARRAYS_IN_WORK)
    return spare_at_a_frequency(system, ground.hamiltonian, len(kpoints)) / max(needed, 1)


class CasidaOperator:
    """With symmetry the irreducible k points hold only all three directions together, so one vector joins them."""

    def __init__(self, ground: Solution, kernel: ResponseKernel, kpoints: KPoints, solutions: int) -> None:
        """Memory is set aside for work on up to so many `solutions` at once, and the rest limits the trial vectors."""
        self.ground, self.kernel, system = ground, kernel, ground.system
        self.frames, sources = frames_with_sources(ground, kpoints.with_weight(), may_divide=False)
        self._rank = int(len(system.symmetry) > 1)
        self._scales = [np.sqrt(frame.weights_k)[:, None, None] for frame in self.frames]
        gaps = [np.repeat(frame.excitations.ravel(), 1 if frame.is_real else 2) for frame in self.frames]
        self._edges = np.cumsum([0, *map(len, gaps)])
        self.sources_ax = np.hstack([self._flat(index, source) for index, source in enumerate(sources)])
        self.diagonal = np.tile(np.concatenate(gaps), 3**self._rank)
        spare = agreed(spare_at_a_frequency)(system, ground.hamiltonian, len(kpoints))
        per_array, per_vector = max(2 * self.sources_ax.nbytes, 1), max(_BYTES_A_NUMBER * self.sources_ax.size, 1)
        # Working on several frequencies together saves cycles, but needs room for the vectors of each.
        each = _ARRAYS_IN_WORK * per_array + _VECTORS_A_FREQUENCY * per_vector
        at_once = int(np.clip(spare / (1.5 * each), 1, _FREQUENCIES_AT_ONCE))
        self.most_kept = max(int(spare / (10 * 2 * per_array)), 1)
        """The solutions that may be kept beside the trial vectors, in a tenth of the memory."""
        most = (0.9 * spare - per_array * _ARRAYS_IN_WORK * min(solutions, at_once)) / per_vector
        most = max(most, _LEAST_VECTORS) * 3 ** (1 - self._rank)
        self.subspace = PairedSubspace(
            self.diagonal, self._couple, ground.settings.max_cycles, most, at_once, agreed(np.asarray)
        )

    @property
    def count(self) -> int:
        """The number of a vector's elements that are transitions to an orbital, and not to a dropped combination."""
        return int((self.diagonal < DROPPED_LEVEL / 2).sum())

    @property
    def sources(self) -> Array:
        """The field's source i P_k + A as vectors: three, or one that joins them."""
        return self.sources_ax.reshape(-1, len(self.diagonal))

    def _flat(self, index: int, block_ckvo: Array) -> Array:
        scaled = (self._scales[index] * block_ckvo).reshape(len(block_ckvo), -1)
        return scaled.real if self.frames[index].is_real else np.ascontiguousarray(scaled, complex).view(float)

    def block(self, index: int, vectors_cx: Array) -> Array:
        """[c, k, v, o]: the amplitudes in one frame, from real vectors of one direction each."""
        frame: Frame = self.frames[index]
        part = np.ascontiguousarray(vectors_cx[:, self._edges[index] : self._edges[index + 1]])
        part = part if frame.is_real else part.view(complex)
        return part.reshape(len(part), *frame.excitations.shape) / self._scales[index]

    def density(self, vectors_cx: Array, parity: int = 1) -> Array:
        """[c, s, x]: the change of the density matrix that these amplitudes stand for."""
        if np.iscomplexobj(vectors_cx):
            return self.density(vectors_cx.real, parity) + 1j * self.density(vectors_cx.imag, parity)
        return self.frames.density(lambda i: self.frames[i].density(self.block(i, vectors_cx), parity), parity)

    def _couple(self, vectors: Array, parity: int) -> Array:
        if parity < 0 and not self.ground.system.has_nonlocal_kernel:
            return np.zeros_like(vectors)
        rows, step = vectors.reshape(-1, self._edges[-1]), 3 if self._rank else _DIRECTIONS_AT_ONCE
        images = [self._coupled(rows[start : start + step], parity) for start in range(0, len(rows), step)]
        return np.vstack(images).reshape(vectors.shape)

    def _coupled(self, vectors_cx: Array, parity: int) -> Array:
        fock_csx = self._fock(self.density(vectors_cx, parity), parity)

        def image(index: int) -> Array:
            frame = self.frames[index]
            return self._flat(index, frame.block(fock_csx[:, frame.spin], parity=parity))

        return np.hstack(map_over(image, range(len(self.frames)), "response"))

    def _fock(self, density_csx: Array, parity: int) -> Array:
        if np.iscomplexobj(density_csx):
            return self._fock(density_csx.real.copy(), parity) + 1j * self._fock(density_csx.imag.copy(), parity)
        return (self.kernel.linear if parity > 0 else self.kernel.anti_hermitian)(density_csx, self._rank)

    def matrices(self, u_cx: Array, v_cx: Array) -> tuple[Array, Array]:
        """Of a solution: the Fock matrices [parity, c, s, x] as a Wave holds them, and the Hermitian density."""
        even_csx = self._fock(density_csx := self.density(u_cx), 1)
        if not (self.ground.system.has_nonlocal_kernel and v_cx.any()):
            return even_csx[None], density_csx
        return np.array([even_csx, self._fock(self.density(v_cx, -1), -1)]), density_csx
