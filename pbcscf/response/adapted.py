"""The error vector of a response as blocks by irreducible representation.

A field direction is not totally symmetric. The components together, though, map the occupied orbitals onto
(components ⊗ virtual orbitals) in a way that the little group keeps, and that map falls into blocks.
"""

from functools import cache

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.frame import Frames
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.lattice.unique_pairs import little_group
from pbcscf.solvers.algebra.irreps import IrrepBlock, irrep_blocks
from pbcscf.solvers.roothaan import dagger


class SymmetryAdapted:
    def __init__(self, ground: Solution, frames: Frames, rank: int) -> None:
        self._ground, self._mixing = ground, ground.system.symmetry.representation(rank)
        spins = ground.system.channels
        by_spin = [
            [(frame, row) for frame in frames[spin::spins] for row in range(len(frame.weights_k))]
            for spin in range(spins)
        ]
        self._places = list(zip(*by_spin, strict=True))
        self._vectors_k = frames.division.kpoints.vectors[frames.division.points]
        self._blocks = cache(self._find_blocks)

    def _find_blocks(self, point: int) -> list[tuple[tuple[int, int], list[IrrepBlock]]]:
        """For each spin, the shape of its error and its blocks."""
        hamiltonian = self._ground.hamiltonian
        operations, matrices = little_group(hamiltonian.unique, self._vectors_k[point])
        found = []
        for frame, row in self._places[point]:
            orbitals, filled = frame.orbitals_kmn[row], frame.filled
            turned = dagger(orbitals) @ frame.bloch.to_k(hamiltonian.overlap_x)[row] @ matrices @ orbitals
            left = np.array(
                [np.kron(a, b) for a, b in zip(self._mixing[operations], turned[:, filled:, filled:], strict=True)]
            )
            found.append(((left.shape[1], filled), irrep_blocks(left, turned[:, :filled, :filled])))
        return found

    def __call__(self, point: int, error_x: Array) -> Array:
        parts, start = [np.zeros(0, dtype=complex)], 0
        for (rows, columns), blocks in self._blocks(point):
            matrix, start = error_x[start : start + rows * columns].reshape(rows, columns), start + rows * columns
            parts += [block.of(matrix).ravel() for block in blocks]
        return np.concatenate(parts).view(float)
