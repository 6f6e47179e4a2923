"""Overlap, kinetic energy and position as lattice matrices, and how far they reach."""

from collections.abc import Mapping
from functools import lru_cache
from itertools import combinations_with_replacement

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.libcint import two_centre, wave_overlaps
from pbcscf.hamiltonian.lattice.pairs import PairGroup, PairList, Reach
from pbcscf.hamiltonian.lattice.unique_pairs import UniquePairs
from pbcscf.system.species import Shell, Species

_DISTANCES = np.geomspace(1, 400, 240)  # in bohr: overlap ranges are rounded up to these steps of 2.5 %


def two_centre_blocks(name: str, unique: UniquePairs, rank: int = 0) -> list[Array]:
    """[c, unique pair, m, n] for each group: a libcint operator, with any origin on the left atom."""
    vectors = unique.pairs.vectors
    return [two_centre(name, g.left.shells, g.right.shells, vectors[g.pairs], 3**rank) for g in unique.groups]


def two_centre_matrix(name: str, unique: UniquePairs, rank: int = 0, parity: int = 1) -> Array:
    """[c, x]: a libcint operator as lattice matrices."""
    return unique.expand(two_centre_blocks(name, unique, rank), rank, parity)


def position_blocks(unique: UniquePairs) -> list[Array]:
    """A = ⟨m| r − c |n⟩ in bohr. Along the periodic directions c is the two atoms' midpoint, across them the centre.

    That matrix is Hermitian and bounded, and does not depend on which cell an atom is given in.
    """
    pairs, blocks = unique.pairs, []
    for group in unique.groups:
        shells, vectors = (group.left.shells, group.right.shells), pairs.vectors[group.pairs]
        midpoints = (vectors / 2 - midpoints_across(pairs)[group.pairs]).T[..., None, None]
        blocks.append(
            two_centre("int1e_r", *shells, vectors, 3) - midpoints * two_centre("int1e_ovlp", *shells, vectors)
        )
    return blocks


def midpoints_across(pairs: PairList) -> Array:
    """[pair, 3]: each pair's midpoint from the centre of the atoms, along the non-periodic directions, in bohr."""
    structure = pairs.structure
    midpoints = structure.positions[pairs.left] + pairs.vectors / 2 - structure.positions.mean(axis=0)
    return midpoints - midpoints @ structure.periodic_projector


def wave_matrices(pairs: PairList, wave: Array) -> Array:
    """[2, x]: the cosine and the sine of wave·(r − c), with c the midpoint of the two atoms. Both are Hermitian."""

    def blocks(group: PairGroup) -> Array:
        vectors = pairs.vectors[group.pairs]
        values = (
            wave_overlaps(group.left.shells, group.right.shells, vectors, wave)
            * np.exp(0.5j * vectors @ wave)[:, None, None]
        )
        return np.array([values.real, -values.imag])

    return pairs.from_blocks(blocks)


@lru_cache(maxsize=256)
def _largest_overlaps(left: tuple[Shell, ...], right: tuple[Shell, ...]) -> Array:
    return np.abs(two_centre("int1e_ovlp", left, right, np.outer(_DISTANCES, [0, 0, 1]))[0]).max(axis=(1, 2))


def overlap_range(left: tuple[Shell, ...], right: tuple[Shell, ...], threshold: float) -> float:
    """The distance in bohr beyond which every overlap between two sets of shells is below `threshold`."""
    return float(_DISTANCES[_largest_overlaps(left, right) >= threshold].max(initial=1) * _DISTANCES[1])


def overlap_reach(species: Mapping[str, Species], threshold: float) -> Reach:
    reach = {}
    for left, right in combinations_with_replacement(species, 2):
        reach[left, right] = reach[right, left] = overlap_range(species[left].shells, species[right].shells, threshold)
    return reach
