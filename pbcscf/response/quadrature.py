"""The k points of a response: those on which it is solved, and the finer ones on which its sums are taken.

Around a narrow direct gap Δ the integrand rises as 1/Δ³ or faster, in a pocket that is far smaller than a mesh's step.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.orthonormal import k_batches
from pbcscf.errors import DoesNotFitError
from pbcscf.ground.gap import direct_gaps_below
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.solution import Solution
from pbcscf.response.band_terms import frequencies_of
from pbcscf.response.field import FieldCoupling
from pbcscf.runtime.work import agreed, map_over
from pbcscf.system.kpoints.irreducible import KPoints, Mesh, irreducible_points, mesh_subgroup, sample_of
from pbcscf.system.kpoints.patches import Patch, distances_to, images_of, mesh_step, with_patches
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.system import System

_NARROW = 2.5 / EV_PER_HARTREE
"""Above the highest harmonic. A wider gap makes no pocket that a uniform mesh would find dear."""
_MOST_CANDIDATES, _APART = 10, 2.0
"""Points that are tested for a minimum of the gap, and the mesh steps within which they must be the lowest."""
_PEAKED = 8.0
"""A pocket gets patches if the integrand there is so many times its mean."""
_LEAST_SHARE = 0.004
"""No further patch is needed once the point at the centre holds less of the sum than this."""
_STEPS_IN_A_WIDTH = 0.8
"""Nor once the pocket's width holds so many steps: the error falls as exp(−2π width/step)."""
_NARROWER_BY_ORDER = 0.6
"""A factor on the width for β, and again for γ. Their singularities are of a higher order, and their terms cancel."""
_NEAREST_RESONANCE = 0.01  # the least 1 − (ω/Δ)² that patches are made for
_MOST_DEPTH = 7
_GAP_BY_ONE_POINT = 2.6 / EV_PER_HARTREE
"""A point in a pocket stands badly for its cell in the SCF. In GaAs the gap errs by this, over the atoms and points."""


class Pocket(NamedTuple):
    centres: Array
    """[image, 3], in 1/bohr."""
    gap: float
    """In Ha, with the scissor."""
    height: float
    """The integrand at the centre, over its mean."""
    width: float
    """In 1/bohr: for α, the distance of the nearest singularity in the complex k plane."""


def _highest_frequency(settings: ResponseSettings, gap: float = np.inf) -> float:
    """In Ha: the highest harmonic below the gap. With a broadening the resonances are no pockets, but surfaces."""
    multiples = np.outer(frequencies_of(settings).real, np.arange(TENSORS.index(settings.upto) + 1) + 1)
    return 0.0 if settings.broadening else float(multiples[multiples < gap].max(initial=0))


@agreed
def valleys_of(ground: Solution, settings: ResponseSettings) -> Array:
    """[valley, 3]: the k points at which the direct gap is narrow and least."""
    system, valleys = ground.system, np.zeros((0, 3))
    if not system.is_solid or ground.gap is None:
        return valleys
    vectors_k = direct_gaps_below(ground, _NARROW + _highest_frequency(settings))
    apart, is_open = _APART * mesh_step(system.mesh, system.structure), np.ones(len(vectors_k), dtype=bool)
    for _ in range(_MOST_CANDIDATES):
        if not is_open.any():
            break
        images = images_of(vectors_k[[lowest := int(is_open.argmax())]], system.structure, system.point_group)
        is_near = distances_to(vectors_k, images, system.structure) < apart
        if not is_near[:lowest].any():
            valleys = np.vstack([valleys, vectors_k[lowest]])
        is_open &= ~is_near
    return valleys


@agreed
def pockets_at(valleys: Array, ground: Solution, settings: ResponseSettings) -> tuple[Pocket, ...]:
    """The integrand is taken as Σ |R|²/Δ for the source R, with a further 1/Δ for each order in the field."""
    if not len(valleys):
        return ()
    system, order = ground.system, TENSORS.index(settings.upto)
    sample = sample_of(system.mesh, system.structure, system.symmetry)
    vectors_k = np.vstack([valleys, sample.vectors])

    def of_batch(points: slice) -> Array:
        rows = []
        for frame in ground.bands.frames(vectors_k[points], np.ones(len(vectors_k[points]))):
            source = FieldCoupling(ground, frame).first_source(ground.hamiltonian.position_ax)
            squares, gaps = np.abs(source) ** 2, frame.excitations
            sizes = (squares / gaps ** (1 + order)).sum(axis=(0, 2, 3))
            rows.append([gaps.min(axis=(1, 2), initial=np.inf), sizes, squares.sum(axis=3).max(axis=(0, 2), initial=0)])
        gaps_sk, sizes_sk, squares_sk = np.swapaxes(rows, 0, 1)
        return np.array([gaps_sk.min(axis=0), sizes_sk.sum(axis=0), squares_sk.max(axis=0)])

    batches = k_batches(len(vectors_k), system.orbital_count)
    gaps, sizes, squares = np.hstack(map_over(of_batch, batches, "pockets", system.orbital_count))
    mean = np.exp(sample.weights @ np.log(sizes[len(valleys) :] + 1e-30))  # geometric: a point may lie in a pocket
    pockets = []
    for valley, gap, size, square in zip(valleys, gaps, sizes, squares, strict=False):
        detuning = max(1 - (_highest_frequency(settings, gap) / gap) ** 2, _NEAREST_RESONANCE)
        # For two bands, Δ(k)² = Δ² (1 + 4 |R|² k²).
        width = _NARROWER_BY_ORDER**order * np.sqrt(detuning / (4 * square + 1e-30))
        centres = images_of(valley[None], system.structure, system.point_group)
        pockets.append(Pocket(centres, float(gap), float(size / mean / detuning ** (1 + order)), float(width)))
    return tuple(pockets)


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The system is the working cell. Every sum is to be averaged over its point group."""

    system: System
    pockets: Sequence[Pocket] = ()

    def _patches(self) -> list[Patch]:
        system, patches = self.system, []
        for pocket in (pocket for pocket in self.pockets if pocket.height > _PEAKED):
            by_share = math.log2(pocket.height / system.kpoint_count / _LEAST_SHARE) / system.structure.dimension
            by_width = math.log2(_STEPS_IN_A_WIDTH * mesh_step(system.mesh, system.structure) / pocket.width)
            patches.append(Patch(pocket.centres, math.ceil(min(by_share, by_width, _MOST_DEPTH))))
        return [patch for patch in patches if patch.depth > 0]

    @property
    def is_deeply_patched(self) -> bool:
        return any(patch.depth > 1 for patch in self._patches())

    def error_of_the_gap(self) -> float:
        """Relative: what the SCF's own mesh leaves in the gap of a pocket that it does not resolve."""
        system, errors = self.system, [0.0]
        for pocket in self.pockets:
            unresolved = min(mesh_step(system.mesh, system.structure) / (4 * pocket.width), 1) ** 4
            errors.append(unresolved * _GAP_BY_ONE_POINT / (system.kpoint_count * len(system.atoms) * pocket.gap))
        return float(max(errors))

    def on(self, mesh: Mesh) -> KPoints:
        """A Γ-centred mesh with its patches. On a finer mesh their windows span more steps, so they converge too."""
        system, structure = self.system, self.system.structure
        symmetry = mesh_subgroup(mesh, structure, system.symmetry)
        widening = max(mesh.count / system.mesh.count, 1) ** (0.4 / structure.dimension)
        points = irreducible_points(mesh, structure, symmetry)
        return with_patches(points, mesh, structure, symmetry.point_group, self._patches(), widening)

    def to_solve_on(self, components: int = 3) -> KPoints:
        """The ground state's mesh with its patches. Where these cannot be had, a point in a pocket loses weight."""
        system, mesh = self.system, self.system.mesh
        if not self._patches():
            return system.kpoints
        # Exact exchange needs a density matrix that repeats with the supercell of the mesh.
        if not (system.has_lattice_exchange or any(mesh.shift) or mesh.points):
            try:
                spare_memory(system, components, len(patched := self.on(mesh)))
            except DoesNotFitError:
                pass
            else:
                return patched
        weights, step = system.kpoints.weights.copy(), mesh_step(mesh, system.structure)
        for pocket in self.pockets:
            distances = distances_to(system.kpoints.vectors, pocket.centres, system.structure)
            # The integrand falls as the cube of the distance, and a point stands for a cell half a step wide.
            weights *= np.minimum((pocket.width**2 + distances**2) / (pocket.width**2 + (step / 2) ** 2), 1) ** 1.5
        return replace(system.kpoints, weights=weights)
