"""Born effective charges, as central differences of the dipole of a cell."""

import logging
from dataclasses import replace

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.ground.continuation import continued_state
from pbcscf.ground.state import GroundState
from pbcscf.properties.polarization import cell_dipole, require_polarization
from pbcscf.system.system import build_system

_log = logging.getLogger(__name__)
_DISPLACEMENT = 0.02
_MOST_MESH_ERROR = 0.05
"""In units of e."""


def _dipole_slope(ground: GroundState, atom: int, direction: Array) -> tuple[Array, float]:
    """From strings of k points half as dense again as the mesh; and how much that changed it."""
    structure, dipoles = ground._system.structure, []
    settings = replace(
        ground.settings, pbc=None, primitive=False, checkpoint=None, restart=None, symmetry_tolerance=1e-5
    )
    for sign in (1, -1):
        atoms = ground._system.symmetric_atoms()
        atoms.positions[atom] += sign * _DISPLACEMENT * ANGSTROM_PER_BOHR * direction
        moved = continued_state(build_system(atoms, settings), ground)
        dipoles.append([cell_dipole(moved, density) for density in (1, 1.5)])
    lattice, changes = structure.lattice[: structure.dimension], np.subtract(dipoles[0], dipoles[1])
    coarse, fine = (changes - np.rint(changes @ np.linalg.pinv(lattice)) @ lattice) / (2 * _DISPLACEMENT)
    return fine, float(np.linalg.norm(fine - coarse))


def born_charges(ground: GroundState) -> Array:
    """[atom, i, j] = ∂μ_i/∂u_j. Only the atoms and directions that symmetry does not give are moved."""
    require_polarization(ground)
    symmetry, errors = ground._system.symmetry, []
    charges = np.zeros((symmetry.images_ga.shape[1], 3, 3))
    for atom in np.unique(symmetry.images_ga.min(axis=0)):
        site = symmetry.rotations[symmetry.images_ga[:, atom] == atom]
        moves, slopes = np.zeros((1, 3)), np.zeros((1, 3))
        for direction in np.eye(3):
            more = np.vstack([moves, site @ direction])
            if np.linalg.matrix_rank(more, tol=0.1) > np.linalg.matrix_rank(moves, tol=0.1):
                _log.info("\nBorn charges: moving atom %d along %s.", atom + 1, "xyz"[direction.argmax()])
                slope, error = _dipole_slope(ground, atom, direction)
                moves, slopes = more, np.vstack([slopes, site @ slope])
                errors.append(error)
        tensor = np.linalg.lstsq(moves, slopes)[0].T
        charges[symmetry.images_ga[:, atom]] = symmetry.rotations @ tensor @ symmetry.rotations.transpose(0, 2, 1)
    if max(errors) > _MOST_MESH_ERROR:
        _log.warning(
            "The Born charges are not converged on this k mesh: they move by %.2f e. Use a denser one.", max(errors)
        )
    return charges
