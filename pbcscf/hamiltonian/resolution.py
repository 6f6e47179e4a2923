"""How finely the density of a solid is resolved: in plane waves, and on the atoms where it is too sharp for those."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pbcscf.hamiltonian.integrals.free_atom import free_atom
from pbcscf.hamiltonian.integrals.harmonics import basis_radius
from pbcscf.system.species import Species
from pbcscf.system.system import System

_FOR_TAU, _FOR_TAU_WHEN_SPLIT = 4 / 3, 1.5
"""Factors on the cutoff. A meta-GGA varies faster between the atoms: a GGA's grid leaves 1e-5 Ha an atom."""
_SHARP_EXPONENT = 4.5
"""In 1/bohr², at the default precision. Sharper products on two bonded atoms overlap by less than that precision."""
_DECAY_AT_THE_CUTOFF = 17.0
"""The powers of e by which the transform of the sharpest product on the grid has fallen, at the default precision."""
_FOR_D_SHELLS = 2.2
"""So many more for the square of a d function, whose transform falls later, and for a point nucleus."""


@dataclass(frozen=True)
class Resolution:
    precision: float
    cutoff: float
    """The largest |G|, in 1/bohr."""
    sharpest: float
    """The highest exponent of a Gaussian that the plane waves hold, in 1/bohr²."""
    split: frozenset[Species]
    """The species that have a compact density."""

    @classmethod
    def of(cls, system: System) -> "Resolution":
        """No finer a grid than the coarsest that holds all atoms whole."""
        precision, functional = system.settings.precision, system.functional
        digits = _digits(precision)
        if functional.variables > 1 and digits < 0:
            # A GGA is rough in the valley between two ions. A coarser grid moves the mode of LiF by 0.5 %.
            digits = min(digits + 2, 0)
        decay, sharpest = _DECAY_AT_THE_CUTOFF + 2 * digits, _SHARP_EXPONENT * (1.25 if digits > 0 else 1.1) ** digits
        needed = decay + _FOR_D_SHELLS * any(_is_demanding(each.real) for each in system.species.values())
        most = (_FOR_TAU_WHEN_SPLIT if functional.has_tau else 1) * np.sqrt(4 * needed * sharpest)
        needs = {species: whole_cutoff(system, species) for species in system.species.values()}
        cutoff, split = float(min(most, max(needs.values()))), frozenset(s for s in needs if needs[s] > most)
        decay = _DECAY_AT_THE_CUTOFF + 2 * (digits if split else _digits(precision))
        return cls(precision, cutoff, round(min(cutoff**2 / (4 * decay), sharpest), 9), split)

    @property
    def digits(self) -> float:
        """Beyond those of the default precision."""
        return _digits(self.precision)

    @property
    def noise(self) -> float:
        """In 1/bohr³: what screening and the cutoff leave of a density where there is none."""
        return 1e-3 * self.precision

    def limit(self, species: Species) -> float:
        """The exponent above which a product belongs to the compact density of this species."""
        return self.sharpest if species in self.split else np.inf


def _is_demanding(species: Species) -> bool:
    return not species.is_smooth or any(species.ion.electrons_by_l(species.atomic_number)[2:])


def _digits(precision: float) -> float:
    return round(float(np.log10(1e-6 / precision)), 9)


def whole_cutoff(system: System, species: Species) -> float:
    """The |G| up to which plane waves alone would have to go for this atom, in 1/bohr."""
    if not species.real.is_smooth:
        return np.inf
    precision = system.settings.precision
    # Below 1e-6 the quadrature of the functional sets the error, and that falls only as the eighth power.
    finer = system.cutoff_share * max(1e-6 / precision, 1) ** (1 / 8) * (_FOR_TAU if system.functional.has_tau else 1)
    return finer * _atomic_cutoff(species.real, max(precision, 1e-6))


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
