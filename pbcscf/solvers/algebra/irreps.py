"""Blocks by irreducible representation, found from the representation matrices alone.

A matrix e with L(g) e = e R(g) for every g connects only equal representations, and is the same for each of their
d partners (Schur's lemma). A random element h of the group algebra tells the partners apart by its eigenvalues, and
its average over the group tells the representations apart. No character table is needed, so the projective
representations of non-symmorphic groups take no extra care.
"""

from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.roothaan import dagger

_SAME = 1e-7  # eigenvalues within this are equal: above rounding, and below the spacing of random ones


@dataclass(frozen=True, eq=False)
class IrrepBlock:
    dimension: int
    left: Array
    right: Array
    """Columns: one partner of each copy of the representation."""

    def of(self, matrix: Array) -> Array:
        """Weighted so that the blocks together have the dot products of the whole matrices."""
        return np.sqrt(self.dimension) * (dagger(self.left) @ matrix @ self.right)


def _spectrum(matrices_g: Array, weights_g: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues and vectors of h, and the value of its group average on each vector."""
    element = np.tensordot(weights_g, matrices_g, axes=1)
    element = element + dagger(element)
    values, vectors = np.linalg.eigh(element)
    central = np.mean(matrices_g @ element @ dagger(matrices_g), axis=0)
    return values, vectors, np.einsum("mi,mi->i", vectors.conj(), central @ vectors).real


def irrep_blocks(left_g: Array, right_g: Array) -> list[IrrepBlock]:
    weights_g = np.random.default_rng(0).normal(size=(len(left_g), 2)) @ [1, 1j]
    right_values, right_vectors, labels = _spectrum(right_g, weights_g)
    left_values, left_vectors = (right_values, right_vectors) if left_g is right_g else _spectrum(left_g, weights_g)[:2]
    blocks, unseen = [], np.ones(len(labels), dtype=bool)
    while unseen.any():
        first = unseen.argmax()
        same_irrep, same_partner = (
            np.abs(labels - labels[first]) < _SAME,
            np.abs(right_values - right_values[first]) < _SAME,
        )
        left = left_vectors[:, np.abs(left_values - right_values[first]) < _SAME]
        blocks.append(IrrepBlock(round(same_irrep.sum() / same_partner.sum()), left, right_vectors[:, same_partner]))
        unseen &= ~same_irrep
    return blocks
