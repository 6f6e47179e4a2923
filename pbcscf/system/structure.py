"""The atoms and their lattice in a standard form, so that nothing later depends on how the user wrote the cell."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.system.species import GHOST

RELAXED_FROM = "relaxed_from"
"""The key, in `atoms.info` and in a checkpoint, of the positions and the cell that a relaxation set out from."""


@dataclass(frozen=True, eq=False)
class Structure:
    """Atoms in bohr, in the Cartesian frame of the input, wrapped into the cell.

    The first `dimension` rows of `lattice` are the shortest periodic vectors. The other rows are unit vectors
    at right angles to them, so a molecule has the unit matrix and the single cell R = 0.
    """

    symbols: tuple[str, ...]
    positions: Array
    moments: Array
    lattice: Array
    periodic_axes: tuple[int, ...]
    """Which of the user's three cell vectors are periodic."""
    given_cell: Array
    """The user's periodic vectors, to which a k mesh refers, as integer multiples of the rows of `lattice`.
    They span several cells where the work is done in the primitive one."""

    @classmethod
    def from_atoms(cls, atoms: Atoms, ghosts: Collection[int] = ()) -> "Structure":
        axes = tuple(int(axis) for axis in np.flatnonzero(atoms.pbc))
        dimension = len(axes)
        given = atoms.cell.array[list(axes)] / ANGSTROM_PER_BOHR
        across = np.linalg.svd(given)[2][dimension:] if axes else np.eye(3)
        lattice = np.array(minkowski_reduce(np.vstack([given, across]), np.arange(3) < dimension)[0])
        fractional = atoms.positions / ANGSTROM_PER_BOHR @ np.linalg.inv(lattice)
        fractional[:, :dimension] -= np.floor(fractional[:, :dimension] + 1e-9)
        given_cell = np.rint(given @ np.linalg.inv(lattice)).astype(int)
        symbols = tuple(GHOST * (atom in ghosts) + symbol for atom, symbol in enumerate(atoms.get_chemical_symbols()))
        moments = np.where(np.isin(range(len(atoms)), list(ghosts)), 0.0, atoms.get_initial_magnetic_moments())
        return cls(symbols, fractional @ lattice, moments, lattice, axes, given_cell)

    @property
    def elements(self) -> tuple[str, ...]:
        """The symbols, without the mark of a ghost."""
        return tuple(symbol.removeprefix(GHOST) for symbol in self.symbols)

    @property
    def dimension(self) -> int:
        return len(self.periodic_axes)

    @property
    def measure(self) -> float:
        """The volume, area or length of the cell, in bohr³, bohr² or bohr; 1 for a molecule."""
        periodic = self.lattice[: self.dimension]
        return float(np.sqrt(np.linalg.det(periodic @ periodic.T)))

    @property
    def copies(self) -> int:
        """How many of this cell the user's cell holds."""
        return round(abs(np.linalg.det(self.given_cell[:, : self.dimension])))

    @property
    def fractional(self) -> Array:
        return self.positions @ np.linalg.inv(self.lattice)

    @property
    def periodic_projector(self) -> Array:
        """Projects a Cartesian vector on the periodic directions."""
        periodic = self.lattice[: self.dimension]
        return np.linalg.pinv(periodic) @ periodic

    def sites_near(self, centre: Array, radius: float) -> tuple[Array, Array, Array]:
        """The atom, the cell and the vector from `centre` of each atom image within `radius`, by atom and cell."""
        inverse = np.linalg.inv(self.lattice)
        reach = radius * np.linalg.norm(inverse, axis=0)[: self.dimension]
        offsets = ((centre - self.positions) @ inverse)[:, : self.dimension]
        lows, highs = np.floor(offsets.min(axis=0) - reach), np.ceil(offsets.max(axis=0) + reach)
        ranges = [np.arange(low, high + 1, dtype=int) for low, high in zip(lows, highs, strict=True)]
        ranges += [np.zeros(1, dtype=int)] * (3 - self.dimension)
        cells = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
        vectors = (self.positions - centre)[:, None] + cells @ self.lattice
        atom, cell = np.nonzero(np.einsum("acx,acx->ac", vectors, vectors) <= radius**2)
        return atom, cells[cell], vectors[atom, cell]
