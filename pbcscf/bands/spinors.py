"""Two-component spinors. Their rows are (function, spin), with the spin running fastest.

So the orbitals [2n, i] are also [n, 2i] without a copy, and an operator without spin acts on those as on any others.
Every function here leaves orbitals and matrices that have no spin as they are.
"""

import numpy as np

from pbcscf._types import Array

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def with_rows(columns_mi: Array, rows: int) -> Array:
    """With the two components of each spinor side by side, or again one above the other."""
    *leading, size, count = columns_mi.shape
    return columns_mi if size == rows else columns_mi.reshape(*leading, rows, size * count // rows)


def acted(matrix_mn: Array, columns_ni: Array) -> Array:
    """Their product. A matrix without spin acts on each component of spinors."""
    components = columns_ni.shape[-2] // matrix_mn.shape[-1]
    return with_rows(matrix_mn @ with_rows(columns_ni, matrix_mn.shape[-1]), components * matrix_mn.shape[-2])


def with_spin(scalar_mn: Array, vector_amn: Array | None = None) -> Array:
    """A ⊗ 1 + Σ B_a ⊗ σ_a"""
    x, y, z = (0, 0, 0) if vector_amn is None else vector_amn
    *leading, rows, columns = scalar_mn.shape
    whole = np.empty((*leading, rows, 2, columns, 2), dtype=complex)
    whole[..., 0, :, 0], whole[..., 1, :, 1] = scalar_mn + z, scalar_mn - z
    whole[..., 0, :, 1], whole[..., 1, :, 0] = x - 1j * y, x + 1j * y
    return whole.reshape(*leading, 2 * rows, 2 * columns)


def traced(matrix_mn: Array, columns: int) -> Array:
    """The trace over the spin, which leaves so many columns."""
    return matrix_mn if matrix_mn.shape[-1] == columns else matrix_mn[..., ::2, ::2] + matrix_mn[..., 1::2, 1::2]


def spin_currents(density_mn: Array) -> Array:
    """[a, ..., m, n]: J_a = −i Tr_spin(σ_a D). As lattice matrices, Σ M_a · J_a is the energy of i Σ M_a ⊗ σ_a."""
    (up, up_down), (down_up, down) = ([density_mn[..., s::2, t::2] for t in (0, 1)] for s in (0, 1))
    return np.array([-1j * (up_down + down_up), up_down - down_up, -1j * (up - down)])


def spin_expectations(overlap_kmn: Array, spinors_kmi: Array) -> Array:
    """[k, i, a]: ⟨σ_a⟩ of each spinor."""
    shape = (len(spinors_kmi), -1, 2, spinors_kmi.shape[-1])
    left, right = spinors_kmi.conj().reshape(shape), acted(overlap_kmn, spinors_kmi).reshape(shape)
    return np.einsum("kist,ast->kia", np.einsum("kmsi,kmti->kist", left, right), PAULI).real
