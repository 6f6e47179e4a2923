"""The orbitals on which U acts, and how far they couple two basis functions."""

from functools import lru_cache
from itertools import product

import numpy as np

from pbcscf.errors import InputError
from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.harmonics import radial_values
from pbcscf.hamiltonian.lattice.one_electron import overlap_range
from pbcscf.hamiltonian.lattice.pairs import Reach
from pbcscf.system.species import SHELL_NAMES, Shell, Species
from pbcscf.system.system import System

_LEAST_EXPONENT, _RATIO = 0.15, 2.0
"""Even-tempered exponents of the refit. The least, in 1/bohr², cuts the tail and so bounds the range of U."""
_LEAST_NORM = 0.9  # a shell that keeps less of its squared norm in the refit is not localised
_RADII = np.geomspace(1e-4, 30, 500)  # in bohr: the refit's grid, from within the core to past the tail


@lru_cache(maxsize=64)
def projector(species: Species, l: int) -> Shell:
    """The free atom's outermost orbital in the basis as named, refitted without diffuse Gaussians and normalised.

    The far tail says little about the atom's own shell, and would couple functions far beyond their overlap.
    """
    own, name = species.up_to(0), f"{SHELL_NAMES[l]} shell of {species.symbol}"
    if not (tightest := max((shell.exponents.max() for shell in own.shells if shell.l == l), default=0)):
        raise InputError(f"The basis has no functions for the {name}. Give U to another shell, or change the basis.")
    count = max(int(np.ceil(np.log(tightest / _LEAST_EXPONENT) / np.log(_RATIO))), 0) + 2
    primitives = Shell(l, _LEAST_EXPONENT * _RATIO ** np.arange(count), np.eye(count))
    measure = _RADII**1.5 * np.sqrt(np.log(_RADII[1] / _RADII[0]))
    values_rp = measure[:, None] * radial_values(primitives, _RADII)
    coefficients = np.linalg.lstsq(values_rp, measure * free_atom(own).outermost_orbital(l, _RADII), rcond=None)[0]
    if ((values_rp @ coefficients) ** 2).sum() < _LEAST_NORM:
        raise InputError(f"The {name} is too diffuse to hold a U. Give U to a compact shell.")
    return Shell(l, primitives.exponents, coefficients[:, None])


def projectors(system: System) -> dict[str, Shell]:
    return {symbol: projector(system.species[symbol], l) for symbol, (l, _) in system.hubbard.items()}


def projector_ranges(system: System, threshold: float) -> Reach:
    """The overlap range in bohr from one element's functions to another's projector; negative if that has none."""
    shells = projectors(system)
    return {
        (a, b): overlap_range(system.species[a].shells, (shells[b],), threshold) if b in shells else -1.0
        for a, b in product(system.species, repeat=2)
    }


def reach_with_projectors(system: System, reach: Reach, threshold: float) -> Reach:
    """Each overlap with a projector falls as a Gaussian, so the squares of the two ranges add."""
    ranges = projector_ranges(system, threshold)
    return {
        (a, b): max([own, *(float(np.hypot(ranges[a, centre], ranges[b, centre])) for centre in system.hubbard)])
        for (a, b), own in reach.items()
    }
