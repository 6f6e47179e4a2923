"""Basis completion: the diffuse and polarisation functions that bring any basis near its limit for a response.

Each element has a ladder of exponents, set by its size. A completion names some rungs for each angular momentum, and
adds one Gaussian for each that the basis cannot represent yet. docs/how-to/basis-limit.md gives the reasons.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from ase.data import covalent_radii
from scipy.linalg import block_diag

from pbcscf._types import Array
from pbcscf.system.species import Shell, Species
from pbcscf.system.structure import Structure

_S, _P, _D, _F = range(4)


class _Level(NamedTuple):
    """The rungs of one completion as (l, n), for the exponent a₀ · 2.8ⁿ. Each completion holds those below it."""

    everywhere: tuple[tuple[int, int], ...]
    into_voids: tuple[tuple[int, int], ...]
    """In a dense solid these would add nothing but linear dependence."""


_LEVELS = (
    _Level(((_S, 0), (_P, 0), (_D, 0), (_D, 1)), ((_S, -1), (_P, -1), (_D, -1))),
    _Level(((_S, 1), (_P, 1), (_D, 2), (_F, 1)), ((_S, -2), (_P, -2), (_F, 0))),
    _Level(((_S, 2), (_P, 2), (_D, 3), (_F, 0), (_F, 2)), ((_S, -3), (_P, -3), (_D, -2), (_F, -1))),
)
_RATIO = 2.8  # of the even-tempered ladder: a smaller one is more complete, but nearer to linear dependence
_SHARED_WITHIN = 1.4
"""A rung takes an exponent of the basis that is this near. It then brings no new products of primitives."""
_LEAST_NEW = 2e-3
"""Of a Gaussian's squared norm: what must lie outside the atom's functions for it to be added."""
_OUT_OF_REACH = 5.0
"""A Gaussian does not serve a void at whose centre it is down by so many powers of e."""
_OPEN_SPACE = 17.0
"""In bohr. A wider void counts as this much."""


def void_radii_of(structure: Structure) -> dict[str, float]:
    """For each element, the distance in bohr to the deepest void beside an atom: its furthest Voronoi corner."""
    from scipy.spatial import ConvexHull, QhullError

    def void_radius(position: Array) -> float:
        vectors = structure.sites_near(position, 2 * _OPEN_SPACE)[2]
        vectors = vectors[np.linalg.norm(vectors, axis=1) > 1e-8]
        # The cell is the set of x with x·u ≤ 1 for all u = 2v/v², so each face of the hull of the u gives a corner.
        try:
            faces = ConvexHull(2 * vectors / (vectors**2).sum(axis=1, keepdims=True)).equations
        except (QhullError, ValueError):  # too few neighbours to close a cell
            return _OPEN_SPACE
        return 1 / max(-faces[:, 3].max(), 1 / _OPEN_SPACE)

    void_radii = dict.fromkeys(structure.elements, 0.0 if structure.dimension == 3 else _OPEN_SPACE)
    for symbol, position in zip(structure.elements, structure.positions, strict=True):
        if void_radii[symbol] < _OPEN_SPACE:
            void_radii[symbol] = max(void_radii[symbol], void_radius(position))
    return void_radii


def completed(species: Mapping[str, Species], completion: int, void_radii: Mapping[str, float]) -> dict[str, Species]:
    """The elements at this completion, whichever they had before."""
    return {
        symbol: _completed(entry.up_to(0), completion, void_radii[entry.element]) for symbol, entry in species.items()
    }


@lru_cache(maxsize=1024)
def _added(l: int, exponent: float, completion: int) -> Shell:
    """The same object each time, so that what is derived from it can be remembered."""
    return Shell(l, np.array([exponent]), np.ones((1, 1)), completion)


@lru_cache(maxsize=256)
def _completed(species: Species, highest: int, void_radius: float) -> Species:
    shells, own = list(species.shells), np.concatenate([shell.exponents for shell in species.shells])
    has_s_only = species.atomic_number <= 2
    middle = 0.11 if has_s_only else min(0.12 / covalent_radii[species.atomic_number] ** 0.6, 0.17)
    for completion, (everywhere, into_voids) in enumerate(_LEVELS[:highest], 1):
        needed = [(l, n) for l, n in into_voids if middle * _RATIO ** min(n + 1, 0) * void_radius**2 > _OUT_OF_REACH]
        for l, rung in [*everywhere, *needed]:
            # What d and f do for a p shell, p and d do for an s shell.
            l, exponent = l - (has_s_only and l > _P), middle * _RATIO**rung
            nearest = own[np.abs(np.log(own / exponent)).argmin()]
            exponent = nearest if max(nearest / exponent, exponent / nearest) < _SHARED_WITHIN else exponent
            if _share_outside(shells, l, exponent) > _LEAST_NEW:
                shells.append(_added(l, float(exponent), completion))
    return replace(species, shells=tuple(sorted(shells, key=lambda shell: shell.l)))


def _share_outside(shells: list[Shell], l: int, exponent: float) -> float:
    """1 − ⟨g|P|g⟩, for a normalised Gaussian g and the projector on the shells: one minus Chong's completeness."""
    alike = [shell for shell in shells if shell.l == l]
    if not alike:
        return 1.0
    exponents = np.concatenate([*(shell.exponents for shell in alike), [exponent]])
    primitive = (2 * np.sqrt(np.outer(exponents, exponents)) / np.add.outer(exponents, exponents)) ** (l + 1.5)
    contraction = block_diag(*(s.coefficients_pc / np.abs(s.coefficients_pc).max(axis=0) for s in alike), 1)
    overlap = contraction.T @ primitive @ contraction
    return float(1 - overlap[-1, :-1] @ np.linalg.lstsq(overlap[:-1, :-1], overlap[-1, :-1], rcond=1e-12)[0])
