"""How a core potential acts on the directions around its atom: as a scalar, or as L·S."""

from collections.abc import Callable
from functools import cache

import numpy as np

from pbcscf._types import Array
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.system.series import orders_of
from pbcscf.system.species import Shell
from pbcscf.system.tensors import AXIAL


@cache
def angular_operator(l: int, rank: int) -> Array:
    """[a, m, m'] in real harmonics: the unit matrix for rank 0; for AXIAL −(r × ∇)_a/2, as L·S = i Σ that_a σ_a."""
    if rank != AXIAL:
        return np.eye(2 * l + 1)[None]
    shell = [Shell(l, np.ones(1), np.ones((1, 1)))]
    return -two_centre("int1e_cg_irxp", shell, shell, np.zeros((1, 3)), 3)[:, 0] / 2


def parity_of(rank: int) -> int:
    return -1 if rank == AXIAL else 1


def by_order(function: Callable[[Array, int], Array], series_cax: Array, rank: int) -> Array:
    """[c·a, ...]: a linear function of an array and its rank, for a series of densities or of spin currents."""
    parts = enumerate(orders_of(series_cax if rank == AXIAL else series_cax.sum(axis=1)))
    return np.concatenate([function(part.reshape(-1, part.shape[-1]), rank + order) for order, part in parts])
