"""How the excitation energies of a molecule change in a static field."""

import logging

import numpy as np

from pbcscf._types import Array
from pbcscf.response.field import FieldCoupling
from pbcscf.response.quadratic import FirstOrder, band_term, xc_potential
from pbcscf.response.transitions import Transitions
from pbcscf.solvers.paired import Solutions
from pbcscf.solvers.roothaan import dagger

_log = logging.getLogger(__name__)
_TOLERANCE = 1e-6


def field_slopes(transitions: Transitions, roots: Solutions) -> Array:
    """[state, a]: dω/dE with relaxed orbitals. One static response does the work of all states' multipliers."""
    _log.info("\nRelaxation of the orbitals in a field")
    ((_, static),) = transitions.subspace.solve(transitions.sources, np.zeros(1), _TOLERANCE)
    static_focks, static_density = transitions.focks(static.coefficients), transitions.density(static.vectors[0])
    fields = [
        FieldCoupling(transitions.ground, f).first_order(0, static_focks[:, :, f.spin]) for f in transitions.frames
    ]
    slopes = []
    for state in range(len(roots.frequency)):
        root = roots[state : state + 1]
        focks, density = transitions.focks(root.coefficients) / 2, transitions.density(root.vectors[0]) / 2
        potential = xc_potential(transitions.kernel, np.repeat(density, 3, axis=0))[0, 0]
        slope = np.tensordot(static_density, potential, axes=2)
        for index, frame in enumerate(transitions.frames):
            u, v = (transitions.block(index, vectors) / 2 for vectors in root.vectors)
            even, odd = frame.whole(focks[0, :, frame.spin]), frame.whole(focks[1, :, frame.spin], parity=-1)
            up, down = (FirstOrder(even + s * odd, u + s * v, dagger(u - s * v)) for s in (1, -1))
            slope += band_term(frame, (fields[index], up, down))[:, 0, 0].real
        slopes.append(slope)
    return np.array(slopes)
