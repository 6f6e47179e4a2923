"""Masses and moments, from the forms in which files give them."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from pbcscf._types import Array

ISOTOPES = {"D": 2.014101778, "T": 3.016049281}
"""Of hydrogen, in amu."""
_SAME_MASS, _PARALLEL = 5e-4, 0.02
"""Relative, for rounded input: a mass this near is the standard one, and a moment this near an axis is on it."""


def set_masses(atoms: Atoms, masses: Sequence[float | None]) -> None:
    """None stands for the standard mass. So do 0 and 1, which people write where a program needs no mass."""
    standard = atoms.get_masses()
    given = np.array([usual if m is None or m <= 0 or m == 1 else m for m, usual in zip(masses, standard, strict=True)])
    if not np.allclose(given, standard, rtol=_SAME_MASS, atol=0):
        atoms.set_masses(given)


def collinear(moments_ax: ArrayLike) -> Array:
    """The moments along their common axis, whose largest component is positive. Raises ValueError if there is none."""
    vectors = np.reshape(moments_ax, (-1, 3))
    axis = vectors[np.linalg.norm(vectors, axis=1).argmax()]
    if not (size := np.linalg.norm(axis)):
        return np.zeros(len(vectors))
    axis = axis / size * np.sign(axis[np.abs(axis).round(9).argmax()])
    if np.linalg.norm(np.cross(vectors, axis), axis=1).max() > _PARALLEL * size:
        raise ValueError("its magnetic moments are not collinear, which is not supported; put them along one axis")
    return np.asarray((vectors @ axis).round(9) + 0.0)


def set_moments(atoms: Atoms, moments: ArrayLike) -> None:
    if np.any(moments):
        atoms.set_initial_magnetic_moments(moments)
