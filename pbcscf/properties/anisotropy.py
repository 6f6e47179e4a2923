"""The magnetocrystalline anisotropy of a collinear magnet, by the force theorem.

The potential of the state without spin-orbit coupling is held, and the coupled bands are filled anew for each
direction of the moments. Their free energies differ by the anisotropy.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.runtime.warnings import warn
from pbcscf.solvers.smearing import Smearing
from pbcscf.system.kpoints.irreducible import irreducible_points
from pbcscf.system.settings import checked_directions
from pbcscf.system.system import System

CARTESIAN_AXES = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
_FINER = 1.5  # the mesh of the sums over that of the SCF, whose own sum then shows the error
_DOUBTFUL_SHARE, _LEAST_ENERGY = 0.3, 1e-6 / EV_PER_HARTREE
"""A larger error than this share gives a warning, unless it is under the second for each atom."""


class Anisotropy(NamedTuple):
    """In Ha, for the cell as given."""

    energies: Array
    """Of each direction, above the lowest."""
    mesh_error: float


def _band_energy(ground: Solution, system: System, axis: Array) -> float:
    """The moments break time reversal, so each irreducible point stands for its opposite only with an inversion."""
    group = system.symmetry
    symmetry = group.subgroup(np.abs(group.rotations @ axis @ axis) > 1 - 1e-9)
    kpoints = irreducible_points(system.mesh, system.structure, symmetry, system.mesh_turns).with_weight()
    vectors_k, weights_k = kpoints.vectors, kpoints.weights
    if np.trace(symmetry.rotations, axis1=1, axis2=2).min() > -3 + 1e-9:
        vectors_k, weights_k = np.vstack([vectors_k, -vectors_k]), np.tile(weights_k / 2, 2)
    levels_ski, electrons = replace(ground.bands, axis=axis).levels(vectors_k), sum(system.electrons_s)
    if not ground.smearing:
        return float(weights_k @ levels_ski[0, :, : round(electrons)].sum(axis=1))
    levels_ski = levels_ski[..., np.isfinite(levels_ski).all(axis=(0, 1))]
    smearing = Smearing(ground.smearing[0], ground.smearing[1] / EV_PER_HARTREE)
    filling = smearing.fill(levels_ski, weights_k, [electrons], spinor_size=2)
    return float(weights_k @ (filling.occupations_ski * levels_ski).sum(axis=(0, 2))) + filling.entropy_term


def _energies(ground: Solution, system: System, axes: Array) -> Array:
    """Directions that symmetry relates are summed once."""
    cosines_gij = axes @ system.charge_symmetry.rotations @ axes.T
    firsts, places = np.unique((np.abs(cosines_gij) > 1 - 1e-9).any(axis=0).argmax(axis=0), return_inverse=True)
    if len(firsts) == 1:
        return np.zeros(len(axes))
    return ground.copies * np.array([_band_energy(ground, system, axes[first]) for first in firsts])[places]


def anisotropy(ground: Solution, directions: Any = CARTESIAN_AXES) -> Anisotropy:
    axes, system = checked_directions("directions", directions), ground.system
    if not (ground.converged and system.is_polarised and system.settings.spin_orbit):
        raise InputError("The anisotropy needs a converged magnet. Give initial magnetic moments, and spin_orbit.")
    axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)

    def summed() -> Anisotropy:
        energies = coarse = _energies(ground, system, axes)
        if system.is_solid:
            energies = _energies(ground, system.on_mesh(system.mesh.finer(system.structure, _FINER)), axes)
        found = Anisotropy(energies - energies.min(), float(np.ptp(energies - coarse)))
        if found.mesh_error > max(_DOUBTFUL_SHARE * found.energies.max(), _LEAST_ENERGY * len(ground.given.atoms)):
            warn(
                "mesh-error",
                "The anisotropy of %.3g meV is uncertain by %.2g meV on this k mesh. Use a denser one.",
                *(1e3 * EV_PER_HARTREE * np.array([found.energies.max(), found.mesh_error])),
            )
        return found

    return ground.remembered(("anisotropy", axes.tobytes()), summed)
