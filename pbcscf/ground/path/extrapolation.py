"""The start at a new geometry, from the states at the last several.

It is Σ c_i X_i, with Σ c_i = 1 and the c_i such that Σ c_i S_i comes nearest to the new overlap matrix. That needs no
equal time steps, so it serves dynamics, relaxations, strains and finite differences alike.
"""

from collections.abc import Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.checkpoint import Snapshot
from pbcscf.hamiltonian.hamiltonian import Hamiltonian
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.runtime.work import agreed

_NOISE, _CLOSE = 0.1, 100.0
"""Misfits of the overlap, over the SCF's tolerance. To fit below the first would amplify the SCF's error. Below the
second the Fock matrix is extrapolated too, which saves a build."""
_AS_GOOD = 3.0
"""The longest history is used whose prediction errs by at most this factor more than the best one."""


def _weights(products: Array, noise: float) -> Array:
    """The c with Σ c = 1 that make the misfit least, from the dot products of the single misfits."""
    weights = np.linalg.solve(
        products + max(noise**2, 1e-15 * products.max()) * np.eye(len(products)), np.ones(len(products))
    )
    return weights / weights.sum()


@agreed
def _smooth_weights(misfits_ix: Array, densities_isx: Array, noise: float) -> Array:
    """Weights for as many states as would best have predicted the latest one. So none from before a kink is used."""
    overlaps_ix, changes_ix = misfits_ix[1:] - misfits_ix[0], densities_isx[1:] - densities_isx[0]
    products, count = overlaps_ix @ overlaps_ix.T, len(overlaps_ix)
    changes_ij = np.tensordot(changes_ix, changes_ix, ((1, 2), (1, 2)))
    tried = [np.pad(_weights(products[:n, :n], noise), (0, count - n)) for n in range(1, count + 1)]
    errors = np.array([abs(weights @ changes_ij @ weights) for weights in tried])
    used = misfits_ix[: np.flatnonzero(errors <= _AS_GOOD**2 * errors.min())[-1] + 2]
    return np.pad(_weights(used @ used.T, noise), (0, len(misfits_ix) - len(used)))


def extrapolated(hamiltonian: Hamiltonian, states: Sequence[Snapshot], tolerance: float) -> Snapshot:
    """The start from two states or more, the latest first. `tolerance` is that of the SCF's error norm."""
    pairs, unit = hamiltonian.pairs, tolerance * hamiltonian.pairs.basis_size**0.5

    def adopted(name: str) -> Array:
        return np.array([adopt(pairs, state.layout, getattr(state, name)) for state in states])

    misfits_ix, densities_isx = adopted("overlap_x") - hamiltonian.overlap_x, adopted("density_sx")
    weights = _smooth_weights(misfits_ix, densities_isx, _NOISE * unit)
    is_close = np.linalg.norm(weights @ misfits_ix) < _CLOSE * unit
    fock_sx = np.tensordot(weights, adopted("fock_sx"), 1) if is_close else None
    return Snapshot(Layout.of(pairs), np.tensordot(weights, densities_isx, 1), fock_sx)
