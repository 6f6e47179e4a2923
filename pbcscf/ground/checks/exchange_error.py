"""The error of exact exchange where it is fitted by cells, from what a coarser fit gives for the same density."""

from dataclasses import replace

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.recipe import LinearMap
from pbcscf.solvers.roothaan import band_edges

SHARE_OF_THE_CHANGE = 0.5
"""The error over the change to the coarser fit, which has about three times the error: 1/(3 − 1)."""


def fock_change(ground: Solution, coarser_fit: LinearMap | None = None) -> Array:
    def change() -> Array:
        assert ground.hamiltonian.coarser_fit is not None
        return (coarser_fit or ground.hamiltonian.coarser_fit())(ground.density_sx[None], 0)[0]

    return ground.remembered("coarser exchange", change)


def exchange_errors(ground: Solution) -> dict[str, float]:
    """The fit's estimated errors in the given cell's energy and in the gap, in Ha. Empty if none is by cells."""
    if ground.hamiltonian.coarser_fit is None or not ground.converged:
        return {}
    change_sx = fock_change(ground)
    changes = {"energy": ground.copies * float(np.vdot(change_sx, ground.density_sx)) / 2}
    if ground.gap:
        levels = replace(ground, fock_sx=ground.fock_sx + change_sx).bands.levels(ground.kpoints)
        filled, empty = band_edges(levels, ground.system.bands_s)
        changes["gap"] = float(empty.min() - filled.max()) - ground.gap
    return {name: round(SHARE_OF_THE_CHANGE * abs(change), 9) for name, change in changes.items()}
