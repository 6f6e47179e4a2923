"""Whether a state without spin-orbit coupling has a gap that the coupling would change.

The free atoms' splittings bound the change. If they leave a doubt, the bands around both edges are coupled.
"""

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.spinors import PAULI
from pbcscf.ground.gap import fundamental_gap, gaps_are_cheap
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.cores.spin_orbit import SpinOrbit, largest_splitting
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.runtime.warnings import warn
from pbcscf.runtime.work import agreed
from pbcscf.solvers.roothaan import band_edges, dagger

_SHARE_OF_THE_GAP, _LEAST_CHANGE = 0.1, 0.02 / EV_PER_HARTREE
"""A smaller change than the second, in Ha, is within the error of the bands."""
_MOST_HIDDEN = 3.0  # the gap on a mesh over the true one, at most
_WINDOW = 100  # the bands on each side of the gap that are coupled
_THRESHOLD = 1e-5  # for the operator's screening: it leaves the change right to a meV


def _coupled_edges(state: Solution, coupling_ax: Array, vector: Array) -> Array:
    """The highest filled and the lowest empty level at one k point, in Ha. A magnet's moments lie along z."""
    bands_s = state.system.bands_s
    first = max(min(bands_s) - _WINDOW, 0)
    levels_sn, orbitals_smn = (
        values[[0, -1], 0, ..., first : max(bands_s) + _WINDOW] for values in state.bands.orbitals(vector[None])
    )
    coupling_amn = BlochSum(state.hamiltonian.pairs, vector[None]).to_k(coupling_ax, parity=-1)[:, 0]
    acted_samn = coupling_amn @ orbitals_smn[:, None]
    blocks = [
        [dagger(orbitals_smn[s]) @ np.tensordot(1j * PAULI[:, s, t], acted_samn[t], 1) for t in (0, 1)] for s in (0, 1)
    ]
    filled = bands_s[0] + bands_s[-1] - 2 * first
    return np.linalg.eigvalsh(np.block(blocks) + np.diag(levels_sn.ravel()))[filled - 1 : filled + 1]


@agreed
def gap_change(state: Solution) -> float:
    """In Ha, at the points of the mesh that hold the band edges."""
    filled_sk, empty_sk = band_edges(state.eigenvalues, state.system.bands_s)
    points = {int(filled_sk.max(axis=0).argmax()), int(empty_sk.min(axis=0).argmin())}
    coupling_ax = SpinOrbit(state.hamiltonian.unique, _THRESHOLD * state.hamiltonian.least_overlap**0.5).matrix_ax
    filled, empty = np.transpose([_coupled_edges(state, coupling_ax, state.kpoints[point]) for point in points])
    return float(empty.min() - filled.max() - (empty_sk.min() - filled_sk.max()))


def warn_of_missing_coupling(state: Solution) -> None:
    system, gap = state.system, state.gap or 0
    if system.settings.spin_orbit or system.settings.rohf or gap <= 0:
        return
    bound = max(map(largest_splitting, system.species.values()))
    if bound < max(_SHARE_OF_THE_GAP * gap, _LEAST_CHANGE) or abs(change := gap_change(state)) < _LEAST_CHANGE:
        return
    if _SHARE_OF_THE_GAP / _MOST_HIDDEN < abs(change) / gap < _SHARE_OF_THE_GAP and gaps_are_cheap(system):
        gap = fundamental_gap(state)
    if abs(change) > _SHARE_OF_THE_GAP * gap:
        warn(
            "spin-orbit-needed",
            "Spin-orbit coupling would change the gap of %.2f eV by about %+.2f eV. For %s, add spin_orbit.",
            *(gap * EV_PER_HARTREE, change * EV_PER_HARTREE, "bands" if system.is_polarised else "bands and optics"),
        )
