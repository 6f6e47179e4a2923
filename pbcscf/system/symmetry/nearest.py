"""The nearest of a set of points."""

import numpy as np

from pbcscf._types import Array

_MOST_DIRECT_DISTANCES = 200_000  # below it all distances are taken, which spares importing and building a tree


def nearest_points(points: Array, targets: Array, periodic: bool = False) -> tuple[Array, Array]:
    """For each target, the distance to the nearest point and its index. `periodic` repeats the unit cube."""
    if len(points) * targets.size < _MOST_DIRECT_DISTANCES:
        offsets = targets[..., None, :] - points
        distances = np.linalg.norm(offsets - periodic * np.rint(offsets), axis=-1)
        return distances.min(axis=-1), distances.argmin(axis=-1)
    from scipy.spatial import KDTree  # slow to import, and a small job does without it

    if periodic:
        return KDTree(points % 1 % 1, boxsize=1).query(targets % 1 % 1)
    return KDTree(points).query(targets)
