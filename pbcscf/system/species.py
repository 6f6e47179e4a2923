"""What a calculation knows of one element: its basis functions and its core potential. Atomic units."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from math import gamma

import numpy as np

from pbcscf._types import Array

SHELL_NAMES = "spdfghik"
GHOST = "ghost-"
"""Before the symbol of an atom that keeps only its basis functions, as in PySCF."""
_CORE_ORDER = "1s 2s 2p 3s 3p 3d 4s 4p 4d 4f 5s 5p 5d 5f 6s 6p"


@dataclass(frozen=True, eq=False)
class Shell:
    """Contracted spherical Gaussians of one angular momentum that share their exponents."""

    l: int
    exponents: Array
    coefficients_pc: Array
    """[primitive, contraction]; they multiply normalised primitives, as in basis files."""
    completion: int = 0
    """The basis completion that added it; 0 for a shell of the basis itself."""

    @property
    def size(self) -> int:
        return (2 * self.l + 1) * self.coefficients_pc.shape[1]


@dataclass(frozen=True, eq=False)
class GthChannel:
    """The projectors of one angular momentum: their radius in bohr, and the symmetric h_ij in Ha that couples them."""

    l: int
    radius: float
    coupling: Array

    def projectors(self, radii: Array) -> Array:
        """[r, i]: their normalised radial functions."""
        x, powers = radii[:, None] / self.radius, self.l + 2 * np.arange(len(self.coupling))
        return np.exp(-(x**2) / 2) * x**powers * [np.sqrt(2 / (gamma(n + 1.5) * self.radius**3)) for n in powers]


def symmetric(upper: Sequence[float] | Array) -> Array:
    """The matrix with this upper triangle, row by row."""
    matrix = np.zeros((count := int(np.sqrt(2 * len(upper))), count))
    matrix[np.triu_indices(count)] = upper
    return matrix + np.triu(matrix, 1).T


@dataclass(frozen=True)
class EcpTerm:
    """coefficient · r^(power − 2) · exp(−exponent · r²), on angular momentum l; l = −1 is the local part."""

    l: int
    power: int
    exponent: float
    coefficient: float

    def values(self, radii: Array) -> Array:
        return self.coefficient * radii ** (self.power - 2.0) * np.exp(-self.exponent * radii**2)


@dataclass(frozen=True)
class CoreGaussian:
    """height · exp(−exponent · r²), a part of the density that the functional sees in place of the core's."""

    exponent: float
    height: float


class Ion:
    """The potential in which an atom's electrons move, as a sum of parts that each term of the Hamiltonian looks for.

    V = −Z erf(x/√2)/r + exp(−x²/2) Σ_i C_i x^2i + Σ |p_i⟩ h_ij ⟨p_j| + Σ_l U_l(r) P_l, with x = r/r_loc.
    This class itself is the bare nucleus.
    """

    local_radius: float = 0.0
    """r_loc, in bohr. 0 stands for a point charge."""
    local_coefficients: tuple[float, ...] = ()
    """The C_i, in Ha."""
    channels: tuple[GthChannel, ...] = ()
    """The separable part: only the angular momenta that have projectors."""
    terms: tuple[EcpTerm, ...] = ()
    """The semilocal part."""
    core_gaussians: tuple[CoreGaussian, ...] = ()
    """The nonlinear core correction (Louie, Froyen and Cohen, doi:10.1103/PhysRevB.26.1738)."""
    spin_orbit_channels: tuple[GthChannel, ...] = ()
    """Σ |p_i⟩ k_ij ⟨p_j| L·S, with the k_ij as the `coupling`."""
    spin_orbit_terms: tuple[EcpTerm, ...] = ()
    """Σ_l W_l(r) P_l L·S"""

    @property
    def has_spin_orbit(self) -> bool:
        return bool(self.spin_orbit_channels or self.spin_orbit_terms)

    @property
    def charge_exponent(self) -> float:
        """The exponent of the ion's Gaussian charge, 1/(2 r_loc²), in 1/bohr². 0 stands for a point charge."""
        return 0.5 / self.local_radius**2 if self.local_radius else 0.0

    def local_potential(self, charge: int, radii: Array) -> Array:
        """In Ha, without the semilocal terms."""
        from scipy.special import erf

        if not self.local_radius:
            return -charge / radii
        x = radii / self.local_radius
        polynomial = sum(c * x ** (2 * i) for i, c in enumerate(self.local_coefficients))
        return -charge / radii * erf(x / np.sqrt(2)) + np.exp(-(x**2) / 2) * polynomial

    def core_density(self, squares: Array, order: int = 0) -> Array:
        """That of the core correction in 1/bohr³, at r² = `squares`; or a derivative by r²."""
        parts = (g.height * (-g.exponent) ** order * np.exp(-g.exponent * squares) for g in self.core_gaussians)
        return sum(parts, np.zeros_like(squares))

    def valence(self, atomic_number: int) -> int:
        return atomic_number

    def electrons_by_l(self, atomic_number: int) -> list[float]:
        """The valence electrons of the neutral atom. The core holds the innermost shells."""
        from pyscf.data.elements import CONFIGURATION

        electrons, core = list(map(float, CONFIGURATION[atomic_number])), atomic_number - self.valence(atomic_number)
        for l in (SHELL_NAMES.index(name[1]) for name in _CORE_ORDER.split()):
            removed = min(core, 4 * l + 2, int(electrons[l]))
            electrons[l], core = electrons[l] - removed, core - removed
        return electrons


@dataclass(frozen=True, eq=False)
class GthPotential(Ion):
    """A separable dual-space Gaussian pseudopotential (doi:10.1103/PhysRevB.58.3641)."""

    name: str
    electrons_l: tuple[int, ...]
    local_radius: float
    local_coefficients: tuple[float, ...]
    channels: tuple[GthChannel, ...]
    core_gaussians: tuple[CoreGaussian, ...] = ()
    spin_orbit_channels: tuple[GthChannel, ...] = ()

    def valence(self, atomic_number: int) -> int:
        return sum(self.electrons_l)

    def electrons_by_l(self, atomic_number: int) -> list[float]:
        return list(map(float, self.electrons_l))


@dataclass(frozen=True, eq=False)
class Ecp(Ion):
    """A semilocal effective core potential."""

    name: str
    core_electrons: int
    terms: tuple[EcpTerm, ...]
    spin_orbit_terms: tuple[EcpTerm, ...] = ()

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
    """The core potential that a ghost's basis was made for."""
    is_nearly_complete: bool = False
    """Whether the basis is meant to be nearly dependent in a dense solid, even with nothing added."""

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
        """The species that a ghost stands for. It gets the same grids, so their errors cancel in a difference."""
        return replace(self, symbol=self.element, core=self.absent_core) if self.is_ghost else self

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return sum(shell.size for shell in self.shells)

    @property
    def completions_m(self) -> Array:
        """The completion that added each function."""
        return np.repeat([shell.completion for shell in self.shells], [shell.size for shell in self.shells])

    def up_to(self, completion: int) -> "Species":
        return _up_to(self, completion)

    def places_in(self, other: "Species") -> Array:
        """Where each function lies in another completion of the same basis; −1 if it is not there."""
        places = {name: place for place, name in enumerate(other.function_names())}
        return np.array([places.get(name, -1) for name in self.function_names()])

    def function_names(self) -> list[tuple[float, ...]]:
        own = [shell for shell in self.shells if not shell.completion]
        return [
            (shell.l, shell.exponents[0], m) if shell.completion else (own.index(shell), m)
            for shell in self.shells
            for m in range(shell.size)
        ]

    @property
    def charge(self) -> int:
        """The charge of the nucleus with its core, which is the number of electrons treated."""
        return 0 if self.is_ghost else self.ion.valence(self.atomic_number)

    @property
    def ion(self) -> Ion:
        return self.core or Ion()

    @property
    def is_smooth(self) -> bool:
        """Whether the density has no cusp at the nucleus, and so fits on a uniform grid."""
        return self.ion.local_radius > 0


@lru_cache(maxsize=256)
def _up_to(species: Species, completion: int) -> Species:
    shells = tuple(shell for shell in species.shells if shell.completion <= completion)
    return species if len(shells) == len(species.shells) else replace(species, shells=shells)
