"""The cell vectors of each ibrav of Quantum ESPRESSO, as its INPUT_PW defines them."""

import math

import numpy as np

from pbcscf._types import Array

_CENTRED = {
    2: [[-1, 0, 1], [0, 1, 1], [-1, 1, 0]],
    3: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    -3: [[-1, 1, 1], [1, -1, 1], [1, 1, -1]],
    7: [[1, -1, 1], [1, 1, 1], [-1, -1, 1]],
    9: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
    -9: [[1, -1, 0], [1, 1, 0], [0, 0, 2]],
    91: [[2, 0, 0], [0, 1, -1], [0, 1, 1]],
    10: [[1, 0, 1], [1, 1, 0], [0, 1, 1]],
    11: [[1, 1, 1], [-1, 1, 1], [-1, -1, 1]],
    13: [[1, 0, -1], [0, 2, 0], [1, 0, 1]],
    -13: [[1, 1, 0], [-1, 1, 0], [0, 0, 2]],
}
"""In halves of the conventional vectors."""
_KNOWN = {*_CENTRED, 1, 4, 5, -5, 6, 8, 12, -12, 14}


def conventional_parameters(ibrav: int, celldm: list[float]) -> list[float]:
    """The lengths in units of a, and the angles."""
    if ibrav not in _KNOWN:
        raise ValueError(f"ibrav = {ibrav} is not a lattice of Quantum ESPRESSO")
    _, b, c, first, second, third = celldm
    lengths = [1, 1, 1] if abs(ibrav) in (1, 2, 3, 5) else [1, 1, c] if ibrav in (4, 6, 7) else [1, b, c]
    by_lattice = {4: [0, 0, -0.5], 5: [first] * 3, -5: [first] * 3, 14: [first, second, third]}
    by_lattice |= dict.fromkeys((12, 13), [0, 0, first]) | dict.fromkeys((-12, -13), [0, second, 0])  # noqa: RUF024
    cosines = by_lattice.get(ibrav, [0, 0, 0])
    if min(lengths) <= 0 or max(map(abs, cosines)) >= 1:
        raise ValueError(f"ibrav = {ibrav} lacks a length, or has a cosine beyond 1; check celldm, or A, B and C")
    return [*lengths, *(math.degrees(math.acos(cosine)) for cosine in cosines)]


def primitive_vectors(ibrav: int, conventional: Array) -> Array:
    """From the conventional cell, with a along x and b in the xy plane."""
    if abs(ibrav) != 5:
        return np.array(_CENTRED.get(ibrav, 2 * np.eye(3))) / 2 @ conventional
    a = np.linalg.norm(conventional[0])
    cosine = conventional[0] @ conventional[1] / a**2
    x, y, z = np.sqrt([(1 - cosine) / 2, (1 - cosine) / 6, (1 + 2 * cosine) / 3])
    if ibrav == 5:
        return np.asarray(a * np.array([[x, -y, z], [0, 2 * y, z], [-x, -y, z]]))
    return np.asarray(a / np.sqrt(3) * (z + np.sqrt(2) * y * (1 - 3 * np.eye(3))))
