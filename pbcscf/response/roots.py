"""The lowest roots of the Casida equation, and how they change in a static field."""

import logging

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.gap import direct_gap
from pbcscf.response.casida import CasidaOperator
from pbcscf.response.field import FieldCoupling
from pbcscf.response.third_order import FirstOrder, Wave, band_term, xc_energies
from pbcscf.runtime.work import agreed
from pbcscf.solvers.paired import Solutions
from pbcscf.solvers.roothaan import dagger

_log = logging.getLogger(__name__)
_TOLERANCE = 1e-6  # of a root's residual; the error of its energy is of second order in it
_CLEAR_OF_THE_GAP, _CLEAR_WITH_EXCHANGE = 0.75, 0.3
"""No exciton lies below these shares of the gap: without exact exchange or a U; and with them, in a closed shell."""
SPARE_ROOTS = 4
"""A state that starts high, as a valence state among Rydberg states does, may end up among the lowest."""


def _start(transitions: CasidaOperator, count: int) -> None:
    """The lowest transitions, each with a little of all others, so that no symmetry is left out."""
    diagonal = transitions.diagonal
    lowest = np.argsort(diagonal, kind="stable")[: min(2 * count, transitions.count)]
    noise = np.random.default_rng(0).normal(size=(len(lowest), len(diagonal))) / (diagonal - diagonal.min() + 0.2) ** 2
    vectors = 0.2 * noise / np.linalg.norm(noise, axis=1, keepdims=True)
    vectors[np.arange(len(lowest)), lowest] += 1
    transitions.subspace.extend(vectors, vectors)


@agreed
def lowest_roots(transitions: CasidaOperator, count: int) -> tuple[Solutions, int]:
    """The lowest `count` solutions of the Casida equation, and the number of zero modes below them."""
    _start(transitions, count + SPARE_ROOTS)
    return transitions.subspace.lowest(count, SPARE_ROOTS, _TOLERANCE)


def first_excitation(transitions: CasidaOperator, ceiling: float) -> float:
    """The lowest excitation energy in Ha, if that is at most `ceiling`; else some energy above that.

    In a solid it is where absorption begins: the least direct gap, or an exciton below it that light can reach.
    """
    ground = transitions.ground
    if not ground.system.is_solid:
        _log.info("\nThe first excitation")
        _start(transitions, 1 + SPARE_ROOTS)
        return float(
            transitions.subspace.lowest(1, SPARE_ROOTS, 10 * _TOLERANCE, ceiling)[0].frequency.min(initial=np.inf)
        )
    gap = direct_gap(ground, ceiling)
    clear = _CLEAR_OF_THE_GAP
    if ground.system.has_nonlocal_kernel:
        clear = 0 if ground.system.is_polarised else _CLEAR_WITH_EXCHANGE  # an open shell has low transitions within it
    if ceiling < clear * gap:
        return gap
    return _lowest_that_light_reaches(transitions, gap, min(gap, ceiling), 100 * _TOLERANCE)


def edge_on_the_mesh(transitions: CasidaOperator) -> float:
    """A solid's absorption edge in Ha, roughly: without a search between the k points."""
    gap = float(transitions.diagonal.min())
    return (
        _lowest_that_light_reaches(transitions, gap, gap, 1e-2)
        if transitions.ground.system.has_nonlocal_kernel
        else gap
    )


def _lowest_that_light_reaches(transitions: CasidaOperator, gap: float, ceiling: float, tolerance: float) -> float:
    _log.info("\nThe first excitation")
    diagonal = transitions.diagonal
    vectors = np.vstack([transitions.sources / (diagonal - share * diagonal.min()) ** 2 for share in (0.5, 0.95)])
    transitions.subspace.extend(vectors, vectors)
    return float(transitions.subspace.lowest(1, 0, tolerance, ceiling)[0].frequency.min(initial=gap))


def field_slopes(transitions: CasidaOperator, roots: Solutions) -> Array:
    """[state, a]: dω/dE in e·bohr, with relaxed orbitals. One static response replaces all states' Z-vectors."""
    _log.info("\nRelaxation of the orbitals in a field")
    ((_, static),) = transitions.subspace.solve(transitions.sources, np.zeros(1), _TOLERANCE)
    static_focks, static_density = transitions.matrices(*static.vectors)
    fields = [FieldCoupling(transitions.ground, frame).of_wave(Wave(0, static_focks)) for frame in transitions.frames]
    slopes = []
    for state in range(len(roots.frequency)):
        root = roots[state : state + 1]
        focks, density = transitions.matrices(*(vectors / 2 for vectors in root.vectors))
        slope = xc_energies(transitions.kernel, np.repeat(density, 3, axis=0), [static_density])[0, :, 0, 0]
        for index, frame in enumerate(transitions.frames):
            u, v = (transitions.block(index, vectors) / 2 for vectors in root.vectors)
            even = frame.whole(focks[0, :, frame.spin])
            odd = sum(frame.whole(odd_csx[:, frame.spin], parity=-1) for odd_csx in focks[1:])
            up, down = (FirstOrder(even + s * odd, u + s * v, dagger(u - s * v)) for s in (1, -1))
            slope += band_term(frame, (fields[index], up, down))[:, 0, 0].real
        slopes.append(slope)
    return np.array(slopes)
