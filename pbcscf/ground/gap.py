"""The band gap over the whole Brillouin zone, between the mesh points too."""

from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.state import GroundState
from pbcscf.solvers.roothaan import band_edges
from pbcscf.system.kmesh import choose_mesh

_STARTS = 2
_MOST_STEPS = 60


def _edge_heights(ground: GroundState, levels_skn: Array) -> Array:
    """[edge, s, k]: minus the highest filled level, and the lowest empty one. Their minima add up to the gap."""
    filled, empty = band_edges(levels_skn, ground._system.bands_s)
    return np.clip([-filled, empty], None, 1e3)


def gap_is_open(ground: GroundState, least: float) -> tuple[bool, float]:
    """Whether each spin has a gap above `least` at every k; and the smallest gap that was seen.

    A pattern search follows the band edges from the best mesh points. It stops when the gap has closed, or when
    the bands are too flat around them to close it.
    """
    system = ground._system
    structure, vectors_k, levels = system.structure, ground.kpoints, ground.eigenvalues
    usual = system.on_mesh(choose_mesh(structure, None, None))
    if usual.mesh.count > system.mesh.count:
        system, vectors_k = usual, np.vstack([vectors_k, usual.kpoints.vectors])
        levels = ground._levels_at(vectors_k)
    heights = _edge_heights(ground, levels)
    starts = np.argsort(heights, axis=-1)[..., :_STARTS]
    points, best = vectors_k[starts], np.take_along_axis(heights, starts, axis=-1)
    if structure.dimension:
        directions = np.array([d for d in product((-1, 0, 1), repeat=structure.dimension) if 0 < np.abs(d).sum() < 3])
        reciprocal = 2 * np.pi * np.linalg.pinv(structure.lattice[: structure.dimension]).T
        stencil = directions @ reciprocal / np.linalg.norm(directions @ reciprocal, axis=1, keepdims=True)
        steps = np.full(best.shape, np.pi / (structure.measure * system.mesh.count) ** (1 / structure.dimension))
        slack = np.full(best.shape, np.inf)
        for _ in range(_MOST_STEPS):
            gaps = best.min(axis=-1).sum(axis=0)
            # Each edge may use up a third of the gap.
            active = best - best.min(axis=-1, keepdims=True) - slack < -(gaps[:, None] - least) / 3
            if gaps.min() < least or not active.any():
                break
            trials = points[active][:, None] + steps[active][:, None, None] * stencil
            found = _edge_heights(ground, ground._levels_at(trials.reshape(-1, 3))).reshape(2, -1, *trials.shape[:2])
            for row, index in enumerate(zip(*np.nonzero(active), strict=True)):
                values = found[index[0], index[1], row]
                if values.min() < best[index] - 1e-10:
                    points[index], best[index] = trials[row, values.argmin()], values.min()
                else:
                    steps[index], slack[index] = steps[index] / 2, values.max() - best[index]
    gap = float(best.min(axis=-1).sum(axis=0).min())
    return gap >= least, gap
