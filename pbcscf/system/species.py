"""What a calculation knows of one element: its basis functions and its core potential. Atomic units."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import ClassVar

import numpy as np

from pbcscf._types import Array

SHELL_NAMES = "spdfghik"
GHOST = "ghost-"
"""Before the symbol of an atom that keeps only its basis functions, as in PySCF."""


@dataclass(frozen=True, eq=False)
class Shell:
    """Contracted spherical Gaussians of one angular momentum that share their exponents."""

    l: int
    exponents: Array
    coefficients_pc: Array
    """[primitive, contraction]; they multiply normalised primitives, as in basis files."""
    level: int = 0
    """The level of basis completion that added it; 0 for a shell of the basis itself."""

    @property
    def size(self) -> int:
        return (2 * self.l + 1) * self.coefficients_pc.shape[1]


@dataclass(frozen=True, eq=False)
class GthChannel:
    """The projectors of one angular momentum: their radius, and the symmetric matrix h that couples them."""

    l: int
    radius: float
    coupling: Array


@dataclass(frozen=True, eq=False)
class GthPotential:
    """A separable dual-space Gaussian pseudopotential (doi:10.1103/PhysRevB.58.3641)."""

    name: str
    electrons_l: tuple[int, ...]
    """The valence electrons of the neutral atom, by angular momentum."""
    local_radius: float
    local_coefficients: tuple[float, ...]
    channels: tuple[GthChannel, ...]
    """Only those that have projectors."""
    is_smooth: ClassVar[bool] = True
    """Whether the valence density that it leaves fits on a uniform grid, as the GPW method needs."""

    @property
    def charge_exponent(self) -> float:
        """Of the ion's Gaussian charge, 1/(2 r_loc²), in 1/bohr². 0 stands for a point charge."""
        return 0.5 / self.local_radius**2

    def valence(self, atomic_number: int) -> int:
        return sum(self.electrons_l)


@dataclass(frozen=True)
class EcpTerm:
    """coefficient · r^(power − 2) · exp(−exponent · r²), on angular momentum l; l = −1 is the local part."""

    l: int
    power: int
    exponent: float
    coefficient: float


@dataclass(frozen=True, eq=False)
class Ecp:
    """A scalar semilocal effective core potential."""

    name: str
    core_electrons: int
    terms: tuple[EcpTerm, ...]
    is_smooth: ClassVar[bool] = False
    charge_exponent: ClassVar[float] = 0.0

    def valence(self, atomic_number: int) -> int:
        return atomic_number - self.core_electrons


@dataclass(frozen=True, eq=False)
class Species:
    """An element with its basis, sorted by angular momentum, and its core potential (None for all electrons)."""

    symbol: str
    atomic_number: int
    basis_name: str
    shells: tuple[Shell, ...]
    core: GthPotential | Ecp | None
    absent_core: GthPotential | Ecp | None = None
    """The one that a ghost's basis was made for."""

    @property
    def element(self) -> str:
        return self.symbol.removeprefix(GHOST)

    @property
    def is_ghost(self) -> bool:
        return self.symbol != self.element

    def as_ghost(self) -> "Species":
        return replace(self, symbol=GHOST + self.symbol, core=None, absent_core=self.core)

    @cached_property
    def real(self) -> "Species":
        """A ghost gets the grids of this one, so that their errors cancel in a difference."""
        return replace(self, symbol=self.element, core=self.absent_core) if self.is_ghost else self

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return sum(shell.size for shell in self.shells)

    @property
    def levels_m(self) -> Array:
        """The level of completion of each function."""
        return np.repeat([shell.level for shell in self.shells], [shell.size for shell in self.shells])

    def up_to(self, level: int) -> "Species":
        return _up_to(self, level)

    def places_in(self, other: "Species") -> Array:
        """Where each function lies in another completion of the same basis; −1 if it is not there."""
        places = {name: place for place, name in enumerate(other.function_names())}
        return np.array([places.get(name, -1) for name in self.function_names()])

    def function_names(self) -> list[tuple[float, ...]]:
        own = [shell for shell in self.shells if not shell.level]
        return [
            (shell.l, shell.exponents[0], m) if shell.level else (own.index(shell), m)
            for shell in self.shells
            for m in range(shell.size)
        ]

    @property
    def charge(self) -> int:
        """The charge of the nucleus with its core, which is the number of electrons treated."""
        if self.is_ghost:
            return 0
        return self.core.valence(self.atomic_number) if self.core else self.atomic_number

    @property
    def is_smooth(self) -> bool:
        return self.core is not None and self.core.is_smooth

    @property
    def charge_exponent(self) -> float:
        return self.core.charge_exponent if self.core else 0.0


@lru_cache(maxsize=256)
def _up_to(species: Species, level: int) -> Species:
    shells = tuple(shell for shell in species.shells if shell.level <= level)
    return species if len(shells) == len(species.shells) else replace(species, shells=shells)
