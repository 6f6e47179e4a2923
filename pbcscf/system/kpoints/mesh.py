"""What samples the Brillouin zone: a regular k mesh, or a list of points."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.errors import InputError
from pbcscf.system.structure import Structure

MOST_POINTS = 2_000_000  # bounds the time and memory of listing a mesh to find its irreducible points


def as_rows(matrix: Array) -> tuple[tuple[Any, ...], ...]:
    return tuple(map(tuple, matrix.tolist()))


@dataclass(frozen=True)
class Mesh:
    """The points (n + shift/2)/size on the reciprocal vectors of the user's cell."""

    size: tuple[int, ...]
    shift: tuple[int, ...] = (0, 0, 0)
    axes: tuple[tuple[int, ...], ...] = ()
    """If the mesh is on other vectors of the same lattice: those, as integer multiples of the user's periodic ones."""
    points: tuple[tuple[float, ...], ...] = ()
    """Fractions of the reciprocal vectors, with equal weights, in place of the mesh. `size` is then about as dense."""

    def __str__(self) -> str:
        if self.points:
            return f"listed {self.count}-point"
        return "×".join(map(str, self.size)) + ", shifted" * any(self.shift) + ", on reduced axes" * bool(self.axes)

    @property
    def count(self) -> int:
        return len(self.points) or math.prod(self.size)

    @property
    def is_within_limits(self) -> bool:
        """Whether the program may choose this mesh."""
        return self.count <= MOST_POINTS and max(self.size) <= 2000

    def finer(self, structure: Structure, factor: float = 1.5) -> "Mesh":
        """A Γ-centred mesh, denser along each periodic axis."""
        size = (math.ceil(factor * n) if axis in structure.periodic_axes else 1 for axis, n in enumerate(self.size))
        return Mesh(tuple(size), axes=self.axes)

    def as_options(self) -> dict[str, Any]:
        """The options that name this mesh. Not for a shifted one, which only the user's own kpts gives."""
        if self.points:
            return {"kmesh": None, "kpts": self.points}
        if self.axes:
            return {"kmesh": None, "kpts": {"size": self.size, "gamma": True, "axes": self.axes}}
        return {"kmesh": self.size, "kpts": None}

    def on_its_own_axes(self, structure: Structure) -> tuple["Mesh", Structure]:
        """The same points and atoms, as if the user had given the cell vectors that the mesh is on."""
        if not self.axes:
            return self, structure
        return replace(self, axes=()), replace(structure, given_cell=np.array(self.axes) @ structure.given_cell)

    def supercell(self, structure: Structure) -> Array:
        """The Born-von Kármán vectors in bohr, with which the density matrix repeats up to a sign."""
        if self.points:
            raise InputError(
                "Exact exchange needs a regular k mesh that holds Γ or is shifted by half a step, and the points in "
                "kpts are not one. Give such a mesh, or use a functional without exact exchange."
            )
        structure = self.on_its_own_axes(structure)[1]
        return np.array(self.size)[list(structure.periodic_axes), None] * structure.given_cell @ structure.lattice
