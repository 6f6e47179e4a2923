"""The density from matrix products alone, where there is a gap (Niklasson, doi:10.1103/PhysRevB.66.155115)."""

from collections.abc import Sequence

import numpy as np

from pbcscf._types import Array

_MOST_STEPS = 120  # the steps grow as log(spectral width/gap), so more than these mean that there is no gap


def purified_density(fock_skmn: Array, bands_s: Sequence[int]) -> Array | None:
    """X ← X² or 2X − X², whichever brings the trace nearer to the count. None if a block has no gap."""
    diagonal = fock_skmn.diagonal(axis1=-2, axis2=-1).real
    radii = np.abs(fock_skmn).sum(axis=-1) - np.abs(diagonal)
    # Gershgorin's bounds, widened since 0 and 1 are fixed points.
    lowest, highest = (diagonal - radii).min() - 0.1, (diagonal + radii).max() + 0.1
    density = (highest * np.eye(fock_skmn.shape[-1]) - fock_skmn) / (highest - lowest)
    counts, settled = np.array(bands_s)[:, None], 0
    for _ in range(_MOST_STEPS):
        square = density @ density
        first, second = (np.trace(matrix, axis1=-2, axis2=-1).real for matrix in (density, square))
        if max(np.abs(first - second).max(), np.abs(first - counts).max()) < 1e-7:
            # McWeeny's step finishes both ends of the spectrum at once.
            density, settled = 3 * square - 2 * square @ density, settled + 1
            if settled == 2:
                return density
        else:
            lower = np.abs(second - counts) < np.abs(2 * first - second - counts)
            density = np.where(lower[..., None, None], square, 2 * density - square)
    return None
