"""Which components of a symmetric tensor a point group allows, and which of them are independent."""

from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations

import numpy as np

from pbcscf._types import Array
from pbcscf.system.symmetry.point_group import molecular_point_group
from pbcscf.system.symmetry.standard_frame import StandardFrame
from pbcscf.system.system import System
from pbcscf.system.tensors import VOIGT, group_average, symmetrise

_ZERO = 2e-3
"""Coordinates that are rounded leave coefficients of this size in a relation."""


@dataclass(frozen=True)
class Component:
    indices: tuple[int, ...]
    relation: dict[str, float] | None
    """Its value as a sum of earlier components, by label; None if it is independent."""

    @property
    def label(self) -> str:
        return "".join("xyz"[axis] for axis in self.indices)


def point_group_of(system: System) -> Array:
    if system.structure.dimension or system.settings.no_symmetry:
        return system.point_group
    return molecular_point_group(system.structure)


def allowed_components(rotations: Array, rank: int) -> list[Component]:
    """The components of a fully symmetric tensor that need not vanish, each with one order of its indices."""
    independent: dict[str, Array] = {}
    components = []
    for indices in sorted(combinations_with_replacement(range(3), rank), key=lambda indices: len(set(indices))):
        unit = np.zeros((3,) * rank)
        unit[indices] = 1
        projected = symmetrise(unit, rotations).ravel()
        if np.linalg.norm(projected) < _ZERO:
            continue
        basis = np.array(list(independent.values())).reshape(-1, 3**rank).T
        weights = np.linalg.lstsq(basis, projected)[0]
        if np.linalg.norm(basis @ weights - projected) < _ZERO:
            relation = {label: float(w) for label, w in zip(independent, weights, strict=True) if abs(w) > _ZERO}
            components.append(Component(indices, relation))
        else:
            components.append(Component(indices, None))
            independent[components[-1].label] = projected
    return components


_BY_PREFERENCE = (11, 22, 33, 31, 32, 14, 36, 15, 24, 21, 23, 25, 16, 34, 12, 13, 26, 35)
"""The order in which the d_il are tried as the names of the independent coefficients."""


def _indices(name: int) -> tuple[int, int, int]:
    return name // 10 - 1, VOIGT[0][name % 10 - 1], VOIGT[1][name % 10 - 1]


def named_coefficients(frame: StandardFrame, d: Array, has_kleinman_symmetry: bool) -> dict[str, Array]:
    """The independent d_il of d [..., 3, 3, 3] in the standard frame. Without Kleinman, only d_ijk = d_ikj."""
    orders = list(permutations(range(3))) if has_kleinman_symmetry else [(0, 1, 2), (0, 2, 1)]
    names = sorted(_BY_PREFERENCE, key=lambda name: (name, frame.crystal_system) != (36, "tetragonal"))
    found: dict[int, Array] = {}
    for name in names:
        unit = np.zeros((3, 3, 3))
        unit[_indices(name)] = 1
        allowed = group_average(np.mean([unit.transpose(order) for order in orders], axis=0), frame.rotations).ravel()
        if np.linalg.matrix_rank([*found.values(), allowed], tol=1e-2) > len(found):
            found[name] = allowed
    return {f"d{name}": d[(..., *_indices(name))] for name in sorted(found)}
