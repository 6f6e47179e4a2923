"""The response equations in a subspace of paired trial vectors, which all frequencies and roots share.

A vector (X, Y) and its pair (Y, X) span the same space as U = X + Y and V = X − Y. In those the equations are

    (A + B) U − ω V + source = 0        (A − B) V − ω U = 0

so U and V each get a real basis. The reduced problem keeps the pairing: its roots are real, and fall towards the true
ones as the bases grow. Without a source the solutions are the excitations.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import ConvergenceError, InputError

_log = logging.getLogger(__name__)
_LEAST_SHARE = 0.03
"""A new direction below this share of the strongest waits for a later cycle, by which it may not be needed."""
_LEAST_DENOMINATOR = 1e-4  # in Ha: it keeps the preconditioner 1/(Δ ∓ ω) finite at a resonance
_ZERO_MODE = 1e-4
"""In Ha. A state that breaks a symmetry has Hessian eigenvalues at zero, within this."""
_SMALL_SPACE = 200  # trial vectors for each source
LEAST_ROOT = 2e-3
"""In Ha. A root below this is such a zero mode, whose rounding error the square root has magnified."""


@dataclass(frozen=True, eq=False)
class Solutions:
    """Each pair holds U's array and V's. They are complex where the frequency is."""

    frequency: Array
    coefficients: tuple[Array, Array]
    """Over the trial vectors of the moment."""
    vectors: tuple[Array, Array]
    residuals: tuple[Array, Array]

    def __getitem__(self, rows: int | slice | Array) -> "Solutions":
        pairs = ((u[rows], v[rows]) for u, v in (self.coefficients, self.vectors, self.residuals))
        return Solutions(self.frequency[rows], *pairs)

    @property
    def errors(self) -> Array:
        return np.hypot(*(np.linalg.norm(residual, axis=-1) for residual in self.residuals))


class _Basis:
    """Orthonormal trial vectors, their images under A + B or A − B, and that matrix between them."""

    def __init__(self, size: int) -> None:
        self.vectors, self.images, self.matrix = np.zeros((0, size)), np.zeros((0, size)), np.zeros((0, 0))
        self._has_zero_mode = False

    def new_directions(self, candidates: Array, least_share: float) -> Array:
        candidates = candidates.reshape(-1, candidates.shape[-1])
        rows = np.vstack([candidates.real, candidates.imag]) if np.iscomplexobj(candidates) else candidates
        # The second pass removes the rounding error that normalising has magnified.
        for floor in (1e-18 * np.vdot(rows, rows), 0.1):
            rows = rows - rows @ self.vectors.T @ self.vectors
            squares, mixing = np.linalg.eigh(rows @ rows.T)
            kept = squares > max(least_share**2 * squares.max(initial=0), floor)
            rows = (mixing[:, kept] / np.sqrt(squares[kept])).T @ rows
        return rows

    def add(self, vectors: Array, images: Array) -> None:
        self.vectors, self.images = np.vstack([self.vectors, vectors]), np.vstack([self.images, images])
        self.matrix, new = np.pad(self.matrix, (0, len(vectors))), slice(len(self.matrix), None)
        self.matrix[new] = images @ self.vectors.T
        self.matrix[:, new] = self.matrix[new].T.copy()

    def collapse(self, coefficients: Sequence[Array]) -> Array:
        """Keeps only these combinations, which may stem from when there were fewer vectors; and gives the new ones."""
        rows = [
            part.reshape(-1, part.shape[-1]) for each in coefficients for part in (each.real, each.imag) if part.size
        ]
        rows = [np.pad(part, ((0, 0), (0, len(self.matrix) - part.shape[1]))) for part in rows]
        _, sizes, mixing = np.linalg.svd(np.vstack([np.zeros(len(self.matrix)), *rows]), full_matrices=False)
        mixing = mixing[sizes > 1e-12 * sizes.max(initial=0)]
        self.vectors = mixing @ self.vectors
        self.images, self.matrix = mixing @ self.images, mixing @ self.matrix @ mixing.T
        return mixing

    def whitener(self) -> Array:
        """W with Wᵀ · matrix · W = 1."""
        values, vectors = np.linalg.eigh(self.matrix)
        if values.min(initial=0) < -_ZERO_MODE:
            raise InputError(
                "The ground state is unstable, so an excitation energy is imaginary. Run it again with stability; if "
                "that finds no lower state, try another spin or functional."
            )
        self._has_zero_mode = values.min(initial=1) < _ZERO_MODE
        return vectors / np.sqrt(np.maximum(values, 1e-8))

    def outside(self, residuals: Array) -> Array:
        """Raising a zero mode leaves a residual within the basis, which no new vector can lower."""
        return residuals - residuals @ self.vectors.T @ self.vectors if self._has_zero_mode else residuals


def _rank_bound(rows: Array) -> int:
    """The most real vectors that these span."""
    return int(np.prod(rows.shape[:-1])) * (1 + np.iscomplexobj(rows))


def _combined(coefficients: Array, rows: Array) -> Array:
    """Complex coefficients on real rows, without a complex copy of the rows."""
    flat = coefficients.reshape(int(np.prod(coefficients.shape[:-1])), -1)
    result = flat.real.copy() @ rows
    if np.iscomplexobj(flat):
        result = result + 1j * (flat.imag.copy() @ rows)
    return result.reshape(*coefficients.shape[:-1], -1)


class PairedSubspace:
    def __init__(
        self,
        diagonal: Array,
        couple: Callable[[Array, int], Array],
        most_cycles: int,
        most_vectors: float,
        at_once: int,
        agree: Callable[[Array], Array],
    ) -> None:
        """A ± B = diagonal + couple(·, ±1), where `couple` takes a stack of vectors.

        New vectors pass through `agree`, so that copies of this space on other machines stay the same.
        `at_once` frequencies are worked on together. At `most_vectors` the space restarts from the latest solutions.
        """
        self._diagonal, self._couple, self._agree = diagonal, couple, agree
        self._most_cycles, self._most_vectors, self._at_once = most_cycles, most_vectors, at_once
        self._bases = (_Basis(len(diagonal)), _Basis(len(diagonal)))
        self._overlap = np.zeros((0, 0))
        self._recent: list[tuple[Array, Array]] = []
        """The coefficients of the solutions of the last two cycles."""

    def __len__(self) -> int:
        return sum(self._overlap.shape)

    def extend(self, for_u: Array, for_v: Array, least_share: float = 1e-6) -> bool:
        """Adds these candidates to the bases of U and of V, and tells whether anything in them was new."""
        self._make_room(_rank_bound(for_u) + _rank_bound(for_v))
        old_u, old_v = self._overlap.shape
        for basis, candidates, parity in zip(self._bases, (for_u, for_v), (1, -1), strict=True):
            if len(new := self._agree(basis.new_directions(candidates, least_share))):
                basis.add(new, self._diagonal * new + self._couple(new, parity))
        u, v = (basis.vectors for basis in self._bases)
        self._overlap = np.block([[self._overlap, u[:old_u] @ v[old_v:].T], [u[old_u:] @ v.T]])
        self.__dict__.pop("_modes", None)
        return len(self) > old_u + old_v

    def _make_room(self, count: int) -> None:
        """With the solutions of two cycles a restart keeps the direction of the search, as conjugate gradients do."""
        if len(self) + count <= self._most_vectors:
            return
        sizes = np.cumsum([count, *(_rank_bound(u) + _rank_bound(v) for u, v in reversed(self._recent))])
        if not (sizes[:2] <= self._most_vectors).all():
            raise InputError(
                f"The memory is full at {len(self)} trial vectors. Use a coarser k mesh or fewer excitations, or give "
                "it more memory."
            )
        kept = self._recent[len(self._recent) + 1 - int((sizes <= self._most_vectors).sum()) :]
        for_u, for_v = (basis.collapse([self._agree(pair[i]) for pair in kept]) for i, basis in enumerate(self._bases))
        self._overlap = for_u @ self._overlap @ for_v.T
        self._recent = [(u @ for_u[:, : u.shape[-1]].T, v @ for_v[:, : v.shape[-1]].T) for u, v in kept]
        self.__dict__.pop("_modes", None)

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array, Array]:
        """The inverse of the reduced A + B; and for each root its U, 1/ω and V, scaled to U·(A + B)U = 1."""
        white_u, white_v = (basis.whitener() for basis in self._bases)
        left, inverse_roots, right = np.linalg.svd(white_u.T @ self._overlap @ white_v, full_matrices=False)
        return white_u @ white_u.T, (white_u @ left).T, inverse_roots, right @ white_v.T

    def _solutions(self, frequency: Array, for_u: Array, for_v: Array, sources: Array | float) -> Solutions:
        (u, image_u), (v, image_v) = (
            (_combined(coefficients, basis.vectors), _combined(coefficients, basis.images))
            for coefficients, basis in zip((for_u, for_v), self._bases, strict=True)
        )
        residuals = (
            self._bases[0].outside(image_u - frequency * v + sources),
            self._bases[1].outside(image_v - frequency * u),
        )
        self._recent = [*self._recent[-1:], (for_u, for_v)]
        return Solutions(frequency, (for_u, for_v), (u, v), residuals)

    def _improve(self, unconverged: Solutions) -> None:
        """The next trial vectors solve the equations for the residuals, without the coupling."""
        (for_u, for_v), steps = unconverged.residuals, []
        for sign in (1, -1):
            gaps = self._diagonal - sign * unconverged.frequency
            steps.append((for_u + sign * for_v) / np.where(np.abs(gaps) < _LEAST_DENOMINATOR, _LEAST_DENOMINATOR, gaps))
        if not self.extend(steps[0] + steps[1], steps[0] - steps[1], _LEAST_SHARE):
            self.extend(for_u, for_v, _LEAST_SHARE)

    def _report(self, cycle: int, most: int, errors: Array, left: int) -> None:
        if cycle == 1:
            _log.info("%7s %14s %12s %10s", "cycle", "trial vectors", "unconverged", "error")
        _log.info("%7d %14d %12d %10.2e", cycle, len(self), left, errors.max())
        if left and cycle >= most:
            raise ConvergenceError(f"The linear response did not converge in {cycle} cycles. Raise max_cycles.")

    def solve(self, sources_cx: Array, frequencies_w: Array, tolerance: float) -> Iterator[tuple[int, Solutions]]:
        """Each frequency's index and its solutions [c, x], as it converges. `tolerance` is relative to the sources."""
        scale = max(float(np.linalg.norm(sources_cx)), 1e-3)
        self._recent = []
        self.extend(sources_cx / self._diagonal, sources_cx / self._diagonal**2)
        # Steps of the golden ratio spread each handful over the whole range, so that it serves those between.
        # A small space forgets them before their turn, and is best served by the nearest.
        is_small = self._most_vectors < _SMALL_SPACE * len(sources_cx)
        spread = np.argsort(np.arange(len(frequencies_w)) * (1 / len(frequencies_w) if is_small else 0.6180339887) % 1)
        pending, cycle = np.argsort(-np.abs(frequencies_w))[np.argsort(spread)], 0
        most = self._most_cycles * -(-len(pending) // self._at_once)
        while len(pending):
            current, pending = np.split(pending, [self._at_once])
            inverse, modes_u, inverse_roots, modes_v = self._modes
            frequency, driving = frequencies_w[current, None, None], -sources_cx @ self._bases[0].vectors.T
            ratios = frequency * inverse_roots
            amplitudes = driving @ modes_u.T * ratios / (1 - ratios**2)
            for_u, for_v = driving @ inverse + _combined(amplitudes * ratios, modes_u), _combined(amplitudes, modes_v)
            solutions = self._solutions(frequency, for_u, for_v, sources_cx)
            errors = np.linalg.norm(solutions.errors, axis=1) / scale
            for row in np.flatnonzero(errors <= tolerance).tolist():
                yield int(current[row]), solutions[row]
            pending = np.append(current[unconverged := ~(errors <= tolerance)], pending)
            if unconverged.any() or not len(pending):
                self._report(cycle := cycle + 1, most, errors, len(pending))
            if unconverged.any():
                self._improve(solutions[unconverged])

    def lowest(self, count: int, spare: int, tolerance: float, ceiling: float = np.inf) -> tuple[Solutions, int]:
        """The lowest roots, with U·V = 1, from the vectors that the space was extended with; and the zero modes' count.

        `spare` more are followed until they lie clearly above those. So is any root clearly above `ceiling`.
        """
        cycle = 0
        while True:
            zeros = int((self._modes[2] > 1 / LEAST_ROOT).sum())
            followed = min(zeros + count + spare, int((self._modes[2] > 1e-6).sum()))
            modes_u, inverse_roots, modes_v = (array[:followed] for array in self._modes[1:])
            roots, wanted = 1 / inverse_roots[:, None], slice(zeros, zeros + count)
            solutions = self._solutions(roots, np.sqrt(roots) * modes_u, np.sqrt(roots) * modes_v, 0.0)
            errors = solutions.errors
            errors[:zeros] /= 10 * np.linalg.norm(np.hstack(solutions.vectors)[:zeros], axis=1)
            is_above = roots[:, 0] - 10 * errors > max(min(ceiling, roots[wanted].max(initial=0)), LEAST_ROOT)
            unconverged = (errors > tolerance) & ~is_above
            self._report(cycle := cycle + 1, self._most_cycles, errors[: wanted.stop], int(unconverged.sum()))
            if not unconverged.any():
                return solutions[wanted], zeros
            self._improve(solutions[unconverged])
