"""From the one precision setting to thresholds and grids. docs/how-to/precision.md gives the errors that they leave."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.hamiltonian.plane_waves.waves import enclosing_box, half_widths
from pbcscf.system.species import Species
from pbcscf.system.system import System

_LEBEDEV_SIZES = (194, 302, 434, 590)  # successive angular grids for the fit by cells; the first serves `coarser_fit`
_FOR_TAU = 4 / 3
"""A meta-GGA varies faster in space. On the grid of a GGA its error would be 1e-5 Ha an atom."""
TIGHT_EXPONENT = 3.0
"""In 1/bohr². Without GTH potentials, plane waves hold only products of primitives up to this: it bounds the grid."""


def screening_threshold(precision: float, least_overlap: float) -> float:
    """The size below which a product of functions is dropped.

    An error in the Fock matrix is magnified by the inverse of the least overlap eigenvalue.
    """
    return max(1e-3 * precision * min(1.0, least_overlap / 1e-4), 1e-14)


@dataclass(frozen=True)
class PairAccuracy:
    """The fit by pairs for exact exchange. Its error falls slowly; at the default precision it is 5e-5 Ha an atom."""

    extra_l: int
    """How far the auxiliary angular momenta go beyond those of the basis."""
    ratio: float
    """The ratio of successive auxiliary exponents."""
    least_overlap: float
    """The least overlap of two atoms whose products are fitted."""
    least_component: float
    """The least singular value that is kept of an atom's fit."""
    least_coupling: float
    """The least singular value that is kept of the kernel between two fits."""
    double_precision_range: float
    """In bohr. Atoms further apart add so little that single precision serves, at twice the speed."""
    tails: float = 32.0
    """Two atoms' densities count until the softest auxiliary exponent times r² is this."""


def pair_accuracy(precision: float, least_overlap: float) -> PairAccuracy:
    """A nearly dependent basis magnifies what is cut off, until an empty orbital would collapse."""
    digits = float(np.clip(np.log10(1e-6 / precision), -3, 2))
    component = min(min(5e-4, max(0.016 * np.sqrt(least_overlap), 8e-5)) / 2**digits, 0.06 * np.sqrt(least_overlap))
    coupling = min(1.5e-7 / 4**digits, 4e-3 * least_overlap)
    return PairAccuracy(
        5 + round(digits),
        1.9 - 0.08 * digits,
        component / 4,
        component,
        coupling,
        14.0 if least_overlap > 5e-5 else np.inf,
    )


@dataclass(frozen=True)
class CellAccuracy:
    """The fit by cells for exact exchange."""

    least_component: float
    """The least singular value that is kept of the basis in a cell."""
    least_transfer: float
    """A basis function counts in a cell if it has this norm there."""
    least_density: float
    """The least singular value that is kept of the products."""
    least_coupling: float
    highest_l: int
    ratio: float
    radii: int
    directions: int
    double_precision_range: float = 14.0
    tails: float = 10.0

    def coarser_fit(self) -> "CellAccuracy":
        """The accuracy with about three times the error."""
        return replace(
            self,
            least_component=1.8 * self.least_component,
            least_density=3 * self.least_density,
            least_coupling=4 * self.least_coupling,
            highest_l=self.highest_l - 1,
            radii=self.radii - 8,
            directions=_LEBEDEV_SIZES[_LEBEDEV_SIZES.index(self.directions) - 1],
        )


def cell_accuracy(precision: float, least_overlap: float) -> CellAccuracy:
    """One step for two decades of precision. Only the dropping of far functions is magnified by near dependence."""
    steps = int(np.clip(round(np.log10(1e-4 / precision) / 2 - 0.01), 0, 2))
    return CellAccuracy(
        0.035 / 2.2**steps,
        min(0.01 * np.sqrt(least_overlap), 2e-4),
        6e-4 / 3**steps,
        2e-5 / 8**steps,
        7 + steps,
        1.5 - 0.03 * steps,
        40 + 8 * steps,
        _LEBEDEV_SIZES[1 + steps],
    )


@lru_cache(maxsize=256)
def _atomic_cutoff(species: Species, precision: float) -> float:
    """The |G| in 1/bohr at which the free atom's ρ(G) falls below `precision`, which the energy's error follows.

    A tight function that the atom leaves empty must be resolved as well.
    """
    tightest = max(shell.exponents.max() for shell in species.shells)
    numbers = np.sqrt(8 * tightest * np.linspace(6, 30, 120))
    step = 2 / numbers[-1]
    radii = np.arange(step, basis_radius(species, 1e-7), step)
    transform = (
        np.sin(np.outer(numbers, radii)) @ (4 * np.pi * step * radii * free_atom(species).density(radii)) / numbers
    )
    return float(numbers[np.abs(transform) > precision / 2].max(initial=numbers[0]))


def density_cutoff(system: System) -> float:
    """The largest |G|, in 1/bohr."""
    precision = system.settings.precision
    if system.has_smooth_density:
        # Below 1e-6 the quadrature of the functional sets the error, and that falls only as the eighth power.
        finer = system.cutoff_share * max(1e-6 / precision, 1) ** (1 / 8)
        finer *= _FOR_TAU if system.functional.has_tau else 1
        return finer * max(_atomic_cutoff(species.real, max(precision, 1e-6)) for species in system.species.values())
    # The grid holds the products of two soft primitives.
    exponents = np.concatenate([shell.exponents for species in system.species.values() for shell in species.shells])
    return float(np.sqrt(8 * exponents[exponents <= TIGHT_EXPONENT].max(initial=1.5) * np.log(100 / precision)))


def box_margin(system: System, threshold: float) -> float:
    """How far the density reaches beyond the atoms of a slab or a chain, in bohr.

    Added functions hold next to no density far out. It is enough that they do not reach the atoms of the next box.
    """
    own, added = (
        max(basis_radius(species.up_to(completion), np.sqrt(threshold)) for species in system.species.values())
        for completion in (0, system.completion)
    )
    return max(own, added / 2)


def grid_level(precision: float) -> int:
    return int(np.clip(round(-np.log10(precision)) - 1, 2, 9))


def _grid_points(system: System) -> float:
    """About how many points the density is sampled on."""
    structure, precision = system.given_structure, system.settings.precision
    if structure.dimension == 0:
        return 0 if system.functional.family == "HF" else 1500 * grid_level(precision) ** 2 * len(structure.symbols)
    lattice = enclosing_box(structure, box_margin(system, screening_threshold(precision, 1)))[0]
    return float(np.prod(2.0 * half_widths(lattice, density_cutoff(system)) + 1))


def grid_bytes(system: System, components: int) -> float:
    """The memory of the densities and potentials on the grid."""
    variables = system.channels * system.functional.variables
    return 8 * _grid_points(system) * (56 + variables * (variables + 3 * components))
