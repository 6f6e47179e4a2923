"""The Casida equation of TDDFT and TDHF: the transitions as real vectors, and the kernel as an operator on them.

Time reversal ties −k to k, so the real and imaginary parts of the blocks [k, v, o] are independent real numbers.
A vector stands for a Hermitian density (parity +1) or an anti-Hermitian one (−1), which only exchange sees.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frame
from pbcscf.bands.orthonormal import DROPPED_LEVEL
from pbcscf.ground.memory import share_for_solvers, spare_memory
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.hamiltonian import ResponseKernel
from pbcscf.response.field import frames_with_sources
from pbcscf.runtime.work import agreed, map_over
from pbcscf.solvers.paired import PairedSubspace

_DIRECTIONS_AT_ONCE, _FREQUENCIES_AT_ONCE = 6, 24
"""The most trial vectors in one Fock build, and frequencies in one cycle. More share work, but take more memory."""
_ARRAYS_IN_WORK = 16
"""The arrays of a solution's size that the memory estimate allows for each frequency being solved."""


class CasidaOperator:
    """With symmetry the irreducible k points hold only all three directions together, so one vector joins them."""

    def __init__(self, ground: Solution, kernel: ResponseKernel, keep_focks: bool, solutions: int) -> None:
        """Memory is set aside for so many `solutions`, and the rest limits the trial vectors."""
        self.ground, self.kernel, system = ground, kernel, ground.system
        self.frames, sources = frames_with_sources(ground, system.kpoints.with_weight(), may_divide=False)
        self._rank = int(len(system.symmetry) > 1)
        self._scales = [np.sqrt(frame.weights_k)[:, None, None] for frame in self.frames]
        gaps = [np.repeat(frame.excitations.ravel(), 1 if frame.is_real else 2) for frame in self.frames]
        self._edges = np.cumsum([0, *map(len, gaps)])
        self.sources_ax = np.hstack([self._flat(index, source) for index, source in enumerate(sources)])
        self.diagonal = np.tile(np.concatenate(gaps), 3**self._rank)
        self._focks: dict[int, list[Array]] | None = {1: [], -1: []} if keep_focks else None
        per_vector = 24 * len(self.diagonal) + keep_focks * 3**self._rank * ground.fock_sx.nbytes
        spare, per_array = share_for_solvers(system) * spare_memory(system, 3), max(2 * self.sources_ax.nbytes, 1)
        # Working on several frequencies together saves cycles, but may take only a third of the memory.
        at_once = int(np.clip(spare / (3 * _ARRAYS_IN_WORK * per_array), 1, _FREQUENCIES_AT_ONCE))
        in_work = _ARRAYS_IN_WORK * min(solutions, at_once) + keep_focks * solutions
        most = (spare - per_array * in_work) / max(per_vector, 1)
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
        apply = self.kernel.linear if parity > 0 else self.kernel.anti_hermitian
        fock_csx = apply(self.density(vectors_cx, parity), self._rank)
        if self._focks is not None:
            self._focks[parity].extend(fock_csx.reshape(-1, 3**self._rank, *fock_csx.shape[1:]))

        def image(index: int) -> Array:
            frame = self.frames[index]
            return self._flat(index, frame.block(fock_csx[:, frame.spin], parity=parity))

        return np.hstack(map_over(image, range(len(self.frames)), "response"))

    def stop_keeping_focks(self) -> None:
        self._focks = None

    def focks(self, coefficients: tuple[Array, Array]) -> Array:
        """[2, c, s, x]: the Hermitian and the anti-Hermitian Fock matrix, from those of the trial vectors."""
        assert self._focks is not None
        for_u, shape = coefficients[0], self.ground.fock_sx.shape
        result = np.zeros((2, len(for_u), 3**self._rank, *shape), dtype=for_u.dtype)
        for total, rows, focks in zip(result, coefficients, self._focks.values(), strict=True):
            for column, fock in zip(rows.T, focks, strict=False):
                total += np.multiply.outer(column, fock)
        return result.reshape(2, -1, *shape)
