"""What a calculation knows of one element: its basis functions and its core potential. Atomic units."""

from dataclasses import dataclass

from pbcscf._types import Array


@dataclass(frozen=True, eq=False)
class Shell:
    """Contracted spherical Gaussians of one angular momentum that share their exponents."""

    l: int
    exponents: Array
    coefficients_pc: Array
    """[primitive, contraction]; they multiply normalised primitives, as in basis files."""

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


@dataclass(frozen=True, eq=False)
class Species:
    """An element with its basis, sorted by angular momentum, and its core potential (None for all electrons)."""

    symbol: str
    atomic_number: int
    basis_name: str
    shells: tuple[Shell, ...]
    core: GthPotential | Ecp | None

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return sum(shell.size for shell in self.shells)

    @property
    def charge(self) -> int:
        """The charge of the nucleus with its core, which is the number of electrons treated."""
        if isinstance(self.core, GthPotential):
            return sum(self.core.electrons_l)
        return self.atomic_number - (self.core.core_electrons if self.core else 0)
