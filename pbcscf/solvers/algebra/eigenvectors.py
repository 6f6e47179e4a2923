"""All the eigenvalues of Hermitian matrices, with only the lowest eigenvectors.

Nearly half of a full diagonalisation goes into turning the tridiagonal form's vectors back, and that is done here for
those that are wanted. LAPACK's own routines for a part of the spectrum are slow where levels are degenerate.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack

from pbcscf._types import Array

_LEAST_SIZE = 64  # below it NumPy's one call for the whole stack outweighs what calls for each matrix would save
_BLOCK = 64  # the block size for which LAPACK gets workspace, so that it can use its blocked code


@cache
def _routine(name: str) -> Callable[..., None]:
    """SciPy's Python wrappers would hold the interpreter lock."""
    api, capsule = ctypes.pythonapi, cython_lapack.__pyx_capi__[name]
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None)(pointer(capsule, label))


def _lapack(name: str, *arguments: Array | int | bytes) -> None:
    def pointer(value: Array | int | bytes) -> object:
        if isinstance(value, np.ndarray):
            return ctypes.c_void_p(value.ctypes.data)
        return value if isinstance(value, bytes) else ctypes.byref(ctypes.c_int(value))

    _routine(name)(*map(pointer, arguments), ctypes.byref(status := ctypes.c_int()))
    if status.value:
        raise np.linalg.LinAlgError(f"LAPACK's {name} failed with status {status.value}")


def _of_one(matrix_mn: Array, count: int) -> tuple[Array, Array]:
    size, (reduce, turn) = len(matrix_mn), ("zhetrd", "zunmtr") if np.iscomplexobj(matrix_mn) else ("dsytrd", "dormtr")
    # LAPACK reads by columns, and the transpose of a Hermitian matrix is its conjugate.
    reflectors, (levels, beside) = np.conjugate(matrix_mn, order="C"), np.empty((2, size))
    scales, work = np.empty(size, matrix_mn.dtype), np.empty(_BLOCK * (size + _BLOCK + 1), matrix_mn.dtype)
    _lapack(reduce, b"L", size, reflectors, size, levels, beside, scales, work, len(work))
    vectors, room, indices = np.empty((size, size)), np.empty(size * (size + 4) + 1), np.empty(5 * size + 3, np.intc)
    _lapack("dstedc", b"I", size, levels, beside, vectors, size, room, len(room), indices, len(indices))
    vectors = vectors[:count].astype(matrix_mn.dtype)
    _lapack(turn, b"L", b"L", b"N", size, count, reflectors, size, scales, vectors, size, work, len(work))
    return levels, vectors.T


def eigenvectors(matrices_mn: Array, count: int | None = None) -> tuple[Array, Array]:
    """All the eigenvalues [..., n], and the lowest eigenvectors [..., m, count]; all by default."""
    leading, size = matrices_mn.shape[:-2], matrices_mn.shape[-1]
    count = size if count is None else min(count, size)
    # NumPy gives LAPACK too little room to turn complex vectors back in blocks, so for those this is always quicker.
    if size < _LEAST_SIZE or not count or (count > size // 2 and not np.iscomplexobj(matrices_mn)):
        levels, vectors = np.linalg.eigh(matrices_mn)
        return levels, vectors[..., :count]
    all_levels, lowest = zip(*(_of_one(matrix, count) for matrix in matrices_mn.reshape(-1, size, size)), strict=True)
    return np.reshape(all_levels, (*leading, size)), np.reshape(lowest, (*leading, size, count))
