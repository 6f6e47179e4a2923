"""From the one precision setting to thresholds and grids. docs/how-to/precision.md gives the errors that they leave."""

from dataclasses import dataclass, replace

import numpy as np

from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.hamiltonian.plane_waves.waves import enclosing_box, half_widths
from pbcscf.hamiltonian.resolution import Resolution
from pbcscf.system.system import System

_LEBEDEV_SIZES = (194, 302, 434, 590)  # successive angular grids for the fit by cells; the first serves `coarser_fit`
_AT_THE_EDGE = 300
"""The squared value of a basis function at the edge of a box, over the screening threshold. What lies beyond is not
lost, but meets the potential of the opposite edge, so it can be so much larger than what is dropped."""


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


def box_margin(system: System, threshold: float, slack: float = _AT_THE_EDGE) -> float:
    """How far the density reaches beyond the atoms of a slab or a chain, in bohr.

    Added functions hold next to no density far out. It is enough that they do not reach the atoms of the next box.
    """
    own, added = (
        max(basis_radius(species.up_to(completion), np.sqrt(least)) for species in system.species.values())
        for completion, least in ((0, slack * threshold), (system.completion, threshold))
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
    return float(np.prod(2.0 * half_widths(lattice, Resolution.of(system).cutoff) + 1))


def grid_bytes(system: System, components: int) -> float:
    """The memory of the densities and potentials on the grid. A solid's grid is never held with all its variables."""
    variables = system.channels * system.functional.variables
    if not system.is_solid:
        return 8 * _grid_points(system) * (56 + variables * (variables + 3 * components))
    of_the_kernel = (components > 1) * variables * (variables + 1)
    return 8 * _grid_points(system) * (24 + of_the_kernel + 6 * system.channels * components)
