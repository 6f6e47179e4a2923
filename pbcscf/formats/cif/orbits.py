"""From the sites of a CIF to the atoms of its cell, with each site on the special position that its decimals allow."""

from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.formats.cif.operators import Operators
from pbcscf.formats.cif.sites import Sites
from pbcscf.system.structure_checks import MAX_ATOMS, MIN_DISTANCE

_SAME_SITE = 1e-3
"""In fractional coordinates. Images so close are one atom, however many decimals the file gives."""
_EXACT = 1e-9  # in fractional coordinates: floating-point rounding, far below a file's last decimal


class Expansion(NamedTuple):
    kinds: Array
    """The site of each atom."""
    positions: Array
    shifts: Array
    """[site, 3]: how each site was moved, in fractional coordinates like the positions."""
    repeated_sites: int
    """How many sites were left out as images of earlier ones."""


def expand(sites: Sites, operators: Operators, cell: Array) -> Expansion:
    """`operators` are a group, with the identity first."""
    elements, shifts = np.array(sites.symbols), np.zeros_like(sites.coordinates)
    steps = np.minimum(sites.steps, _SAME_SITE)
    is_new = np.ones(len(elements), dtype=bool)
    kinds: list[int] = []
    positions: list[Array] = []
    if len(operators) == 1:
        return Expansion(np.arange(len(elements)), sites.coordinates % 1.0, shifts, 0)
    for kind, site in enumerate(sites.coordinates):
        if not is_new[kind]:
            continue
        shifts[kind] = _shift_to_special_position(site, sites.steps[kind], operators, cell)
        images = operators[:, :, :3] @ (site + shifts[kind]) + operators[:, :, 3]
        first = _distinct(images)
        # Some programs list the images of a site as well. Any other coincidence is kept, and so gets reported.
        others = kind + 1 + np.flatnonzero(elements[kind + 1 :] == elements[kind])
        reach = np.abs(operators[first[1:], :, :3]) @ steps[kind] + steps[others, None]
        gaps = np.abs(_wrapped(sites.coordinates[others, None] - images[first[1:]]))
        is_new[others] &= ~(gaps < np.maximum(reach, _SAME_SITE)).all(axis=2).any(axis=1)
        kinds += [kind] * len(first)
        positions.append((images[first].round(14) if shifts[kind].any() else images[first]) % 1.0)
        if len(kinds) > MAX_ATOMS:
            raise ValueError(f"its cell holds more than the limit of {MAX_ATOMS} atoms")
    return Expansion(np.array(kinds), np.concatenate(positions), shifts, int((~is_new).sum()))


def aligned(rough: Expansion, exact: Expansion) -> Expansion:
    """The same atoms in the order of `rough`, at the positions of `exact`."""
    moves = np.array([_least_move(exact.positions - position) for position in rough.positions])
    shifts = rough.shifts.copy()
    kinds, first = np.unique(rough.kinds, return_index=True)
    shifts[kinds] += moves[first]
    return rough._replace(positions=rough.positions + moves, shifts=shifts)


def _least_move(differences: Array) -> Array:
    """The smallest of some differences of fractional coordinates, up to lattice vectors."""
    moves = _wrapped(differences)
    return np.asarray(moves[np.abs(moves).max(axis=1).argmin()])


def _distinct(images: Array) -> Array:
    """The index of the first of each set of images that coincide."""
    is_first = np.ones(len(images), dtype=bool)
    for index, image in enumerate(images):
        if is_first[index]:
            is_first[index + 1 :] &= np.abs(_wrapped(images[index + 1 :] - image)).max(axis=1) >= _SAME_SITE
    return np.flatnonzero(is_first)


def _wrapped(differences: Array) -> Array:
    return np.asarray(differences - np.rint(differences))


def _shift_to_special_position(site: Array, steps: Array, operators: Operators, cell: Array) -> Array:
    """The least shift, in units of the rounding, that makes the site's nearby images coincide.

    Only images that would overlap are merged, so no structure that could be calculated as it stands is changed.
    """
    gaps, slopes = _wrapped(operators @ [*site, 1.0] - site), operators[:, :, :3] - np.eye(3)
    overlaps = np.linalg.norm(gaps @ cell, axis=1) < MIN_DISTANCE
    for reach in (np.maximum(np.abs(slopes) @ steps, _SAME_SITE), _SAME_SITE):
        near = overlaps & (np.abs(gaps) < reach - _EXACT).all(axis=1)
        if np.abs(gaps[near]).max(initial=0.0) < 1e-13:
            break
        # Beyond a ratio of 1000 the weights change nothing, and cost precision.
        weights = np.maximum(steps / steps.max(), 1e-3)
        matrix, target = slopes[near].reshape(-1, 3), -gaps[near].ravel()
        shift = weights * np.linalg.lstsq(matrix * weights, target, rcond=1e-9)[0]
        is_allowed = (np.abs(shift) < np.maximum(steps, _SAME_SITE) - _EXACT).all()
        if is_allowed and np.abs(matrix @ shift - target).max() < _EXACT:
            return np.asarray(shift)
    return np.zeros(3)
