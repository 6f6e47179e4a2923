"""Born charges by central differences, for a state that has a dipole but no response, as a restricted open shell."""

import logging
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.convergence.basis_error import BasisProbe
from pbcscf.convergence.nuclear_sums import relative_changes
from pbcscf.convergence.targets import Errors, warn_of_errors
from pbcscf.ground.solution import Solution
from pbcscf.properties.polarization import cell_dipole, require_polarization
from pbcscf.response.nuclear import with_sum_rules
from pbcscf.system.settings import ResponseSettings
from pbcscf.workflows.displacements import Displacer
from pbcscf.workflows.field_response import Keeper, Sums, Tensors, respond

_log = logging.getLogger(__name__)
_DISPLACEMENT = 0.02
"""In bohr, as for the force constants. A longer step adds anharmonicity, and a shorter one magnifies noise."""
_STRINGS_TO_COMPARE = 0.5
"""The density of Berry-phase strings, relative to the mesh, for comparing two bases. Only a difference is needed."""


def _dipoles(moved: Solution, state: Solution, levels: tuple[int, ...]) -> list[Array]:
    """Dipoles in e·bohr: the result, from strings 1.5 times as dense as the mesh; one on it; one at each completion."""
    dipoles = [cell_dipole(moved, density) for density in (1.5, 1)]
    return dipoles + [cell_dipole(state, _STRINGS_TO_COMPARE, completion) for completion in levels]


def _slopes(ground: Solution, atom: int, direction: Array, probe: BasisProbe | None) -> Array:
    """[variant, x]: ∂μ/∂u in e by central differences, for each of the `_dipoles`."""
    structure, displacer, values = ground.given.structure, Displacer(ground), []
    for sign in (1, -1):
        moved = displacer.state(atom, sign * _DISPLACEMENT * direction)
        values.append(_dipoles(moved, probe.state(moved) if probe else moved, probe.levels if probe else ()))
    lattice, changes = structure.lattice[: structure.dimension], np.subtract(values[0], values[1])
    return (changes - np.rint(changes @ np.linalg.pinv(lattice)) @ lattice) / (2 * _DISPLACEMENT)


def by_differences(ground: Solution, estimate_the_basis: bool) -> tuple[Array, Errors]:
    """Z* = ∂μ/∂u in e, as [atom, field, displacement], and its errors. Only inequivalent moves are made."""
    require_polarization(ground)
    system, symmetry = ground.given, ground.given.symmetry
    probe = BasisProbe(system.without_symmetry()) if estimate_the_basis else None
    probe = probe if probe and probe.levels else None
    _log.info("\nThis state has no analytic Born charges, so differences are taken.")
    rotations, found = symmetry.rotations, np.zeros((2 + len(probe.levels if probe else ()), len(system.atoms), 3, 3))
    for atom in np.unique(symmetry.images_ga.min(axis=0)):
        site = symmetry.images_ga[:, atom] == atom
        moves, slopes = np.zeros((1, 3)), np.zeros((len(found), 1, 3))
        for direction in np.eye(3):
            more = np.vstack([moves, rotations[site] @ direction])
            if np.linalg.matrix_rank(more, tol=0.1) > np.linalg.matrix_rank(moves, tol=0.1):
                _log.info("  moving atom %d along %s", atom + 1, "xyz"[direction.argmax()])
                turned = np.einsum("gij,vj->vgi", rotations[site], _slopes(ground, atom, direction, probe))
                moves, slopes = more, np.concatenate([slopes, turned], axis=1)
        tensors = (np.linalg.pinv(moves) @ slopes)[:, None]
        found[:, symmetry.images_ga[:, atom]] = rotations @ tensors @ rotations.transpose(0, 2, 1)
    solved, other, *at_levels = (with_sum_rules({"born_charges": each.swapaxes(1, 2)}, system)[0] for each in found)
    changes = partial(relative_changes, solved=solved)
    errors = Errors(
        changes(solved, other) if system.is_solid else {}, probe.errors(at_levels, changes) if probe else {}
    )
    warn_of_errors(system, errors)
    return solved["born_charges"], errors


def respond_with_nuclei(
    ground: Solution, options: Mapping[str, Any], keep: Keeper | None = None, like: Sums | None = None
) -> Tensors:
    """A response, with the derivatives for the atoms that it was asked for."""
    if ResponseSettings.from_keywords(options).born:
        require_polarization(ground)
    return respond(ground, options, keep, like)
