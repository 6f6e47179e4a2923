"""The principal refractive indices of a dielectric tensor, and what follows from them."""

import numpy as np

from pbcscf._types import Array

_DIAGONAL = 1e-8  # smaller off-diagonal elements of ε are noise, which would turn degenerate axes at random


def principal_axes(epsilon: Array) -> Array:
    """The principal axes x, y, z of Re ε as rows, by rising index. For a diagonal ε they are the given frame's."""
    epsilon = epsilon.real
    if np.abs(epsilon - np.diag(epsilon.diagonal())).max() < _DIAGONAL:
        axes = np.eye(3)[np.argsort(epsilon.diagonal().round(7), kind="stable")]
    else:
        axes = np.linalg.eigh(epsilon)[1].T
        axes *= np.sign(axes[range(3), np.abs(axes).argmax(axis=1)])[:, None]
    return np.array([axes[0], axes[1], np.cross(axes[0], axes[1])]) + 0.0


def principal_indices(epsilon: Array) -> Array:
    """The principal refractive indices n = Re √ε, along the principal axes of Re ε in rising order."""
    axes = principal_axes(epsilon)
    return np.sqrt(np.einsum("ia,ab,ib->i", axes, epsilon, axes) + 0j).real


def optic_sign_and_angle(indices: Array) -> tuple[int, float]:
    """The optic sign: +1, −1, or 0 if isotropic; and the acute angle 2V between the optic axes, in degrees."""
    lower, upper = np.where(np.abs(np.diff(indices)) < 1e-7, 0, np.abs(np.diff(np.maximum(indices, 1e-6) ** -2)))
    if not (lower or upper):
        return 0, 0.0
    about_z = 2 * float(np.degrees(np.arctan2(np.sqrt(lower), np.sqrt(upper))))
    return (1, about_z) if about_z <= 90 else (-1, 180 - about_z)


def axes_of_the_angles(epsilon: Array, optic_axes: int) -> Array:
    """θ and φ are from the principal axes in a biaxial crystal, and else from those of the standard frame."""
    return principal_axes(epsilon) if optic_axes == 2 else np.eye(3)
