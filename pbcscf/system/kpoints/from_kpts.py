"""ASE's forms of kpts, such as a Monkhorst-Pack mesh, with the meaning that ASE's kpts2kpts gives them."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.errors import InputError
from pbcscf.runtime.warnings import warn
from pbcscf.system.kpoints.from_width import mesh_from_width, on_three_axes, sizes_for_width
from pbcscf.system.kpoints.mesh import Mesh, as_rows
from pbcscf.system.kpoints.point_lists import SAME_POINT
from pbcscf.system.structure import Structure


def checked_size(size: Any) -> tuple[int, ...]:
    try:
        whole = tuple(int(n) for n in size)
        if len(whole) == 3 and min(whole) > 0 and whole == tuple(size):
            return whole
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"The k mesh is {size!r}; give three whole numbers of 1 or more, such as 4 4 4.")


def mesh_from_kpts(structure: Structure, kpts: Any) -> Mesh:
    if hasattr(kpts, "path") or (isinstance(kpts, Mapping) and "path" in kpts):
        raise InputError(
            "kpts is a band path, which does not sample the zone for an SCF. Give a mesh, and pass the path to the "
            "calculator's band_structure."
        )
    if isinstance(kpts, Mapping):
        return _listed(structure, kpts["kpts"]) if kpts.keys() == {"kpts"} else _described(structure, kpts)
    kpts = getattr(kpts, "kpts", kpts)
    kpts = kpts.tolist() if isinstance(kpts, np.ndarray) else kpts
    if isinstance(kpts, Real):
        return _described(structure, {"density": kpts})
    if isinstance(kpts, list | tuple):
        if any(isinstance(entry, list | tuple | np.ndarray) for entry in kpts):
            return _listed(structure, kpts)
        if len(kpts) == 4 and str(kpts[3]) == "gamma":
            return _described(structure, {"size": kpts[:3], "gamma": True})
    return _described(structure, {"size": kpts})


def _described(structure: Structure, kpts: Mapping[str, Any]) -> Mesh:
    size, density, gamma, even, axes = (kpts.get(key) for key in ("size", "density", "gamma", "even", "axes"))
    if kpts.keys() - {"size", "density", "gamma", "even", "axes"} or (size is not None and density is not None):
        raise InputError("A dict for kpts takes either 'size' or 'density', with 'gamma' and 'even'; or 'kpts' alone.")
    if not all(isinstance(flag, bool | np.bool_ | None) or str(flag) in ("0", "1") for flag in (gamma, even)):
        raise InputError(f"kpts has gamma={gamma!r} and even={even!r}; give True, False or None for each.")
    mesh = Mesh((1, 1, 1), axes=() if axes is None else _checked_axes(axes, structure.dimension))
    if density is None:
        size = mesh.size if size is None else checked_size(size)
    elif isinstance(density, Real) and not isinstance(density, bool) and 0 < float(density) < 1e6:
        vectors = mesh.on_its_own_axes(structure)[1].given_cell @ structure.lattice
        width = 2 * np.pi * float(density) / ANGSTROM_PER_BOHR
        size = on_three_axes(sizes_for_width(vectors, width, slack=1e-12), structure)
    else:
        raise InputError(f"The k-point density is {density!r}; give a positive number of points per 1/Å.")
    if even is not None:
        size = tuple(n + int(axis in structure.periodic_axes and n % 2 == even) for axis, n in enumerate(size))
    return replace(mesh, size=size, shift=tuple(1 - n % 2 if gamma is None else int(not gamma) for n in size))


def _numbers(rows: Any) -> Array:
    """Empty if they are not finite real numbers in rows of one length."""
    try:
        array = np.array(rows)
    except ValueError:
        return np.zeros(0)
    return array.astype(float) if array.dtype.kind in "iuf" and (np.abs(array) < 1e6).all() else np.zeros(0)


def _checked_axes(axes: Any, dimension: int) -> tuple[tuple[int, ...], ...]:
    matrix = _numbers(axes)
    if matrix.shape != (dimension, dimension) or (matrix % 1).any() or round(abs(np.linalg.det(matrix))) != 1:
        raise InputError(f"The axes in kpts must be {dimension}×{dimension} whole numbers, with a determinant of ±1.")
    return as_rows(matrix.astype(int))


def _listed(structure: Structure, kpts: Any) -> Mesh:
    points, is_periodic = _numbers(kpts), np.isin(range(3), structure.periodic_axes)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(
            "A list in kpts needs three fractions of the reciprocal vectors for each point, and no weights. "
            "List all points, not only the irreducible ones."
        )
    # Only exact zeros and halves have real matrices.
    points = np.where(np.abs(points - np.rint(2 * points) / 2) < SAME_POINT, np.rint(2 * points) / 2, points)
    if points[:, ~is_periodic].any():
        raise InputError(
            "A point in kpts has a part along a cell vector that is not periodic. Give 0 there, or make that axis "
            "periodic with pbc."
        )
    if not structure.dimension:
        return Mesh((1, 1, 1))
    if (grid := _as_a_grid(points)) is None:
        warn(
            "listed-points",
            "The %d points in kpts are not a whole regular mesh. Each gets the same weight, and symmetry adds none.",
            len(points),
        )
        width = (len(points) * structure.measure * structure.copies) ** (1 / structure.dimension)
        dense = mesh_from_width(structure, width)
        return replace(dense, points=as_rows(points))
    size, offsets = grid
    shift = np.rint(2 * offsets)
    if (np.abs(offsets - shift / 2) < SAME_POINT * size).all():
        return Mesh(tuple(size.tolist()), tuple((shift.astype(int) % 2).tolist()))
    return Mesh(tuple(size.tolist()), points=as_rows(points))


def _as_a_grid(points: Array) -> tuple[Array, Array] | None:
    """The size and the offset in steps, if the points are a whole mesh in any order and any zones."""
    from_first = np.sort((points - points[0] + 2 * SAME_POINT) % 1, axis=0)
    size = 1 + (np.diff(from_first, axis=0) > 2 * SAME_POINT).sum(axis=0)
    steps = (points - points[0]) * size
    if size.prod() != len(points) or (np.abs(steps - np.rint(steps)) > 2 * SAME_POINT * size).any():
        return None
    is_whole = len(np.unique(np.rint(steps).astype(int) % size, axis=0)) == len(points)
    return (size, points[0] * size % 1) if is_whole else None
