"""The scissor: Δ (1 − P₀) is added to the Fock matrix, and held fixed under the field.

P₀ and its k-derivatives stay as they are, and so does every matrix element of the position. The operator's first
k-derivative has only the empty–filled block, which no commutator of the response uses. So only the denominators of
the response change (Nastos and others, doi:10.1103/PhysRevB.72.045223).
"""

import logging
from dataclasses import replace

from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.gap import fundamental_gap, gap_is_open
from pbcscf.ground.solution import Solution
from pbcscf.runtime.warnings import warn
from pbcscf.system.settings import ResponseSettings

_log = logging.getLogger(__name__)
_LEAST_GAP = 0.04 / EV_PER_HARTREE
"""The gap that a negative scissor must leave: twice what a response needs."""


def with_scissor(ground: Solution, settings: ResponseSettings, is_rough: bool = False) -> Solution:
    """The state with its scissor shift in Ha. If `is_rough`, the gap is that on the mesh, and nothing is logged."""
    if ground.gap is None or not (settings.scissor or settings.target_gap):
        return ground
    shift = settings.scissor / EV_PER_HARTREE
    if settings.target_gap:
        gap = ground.gap if is_rough else fundamental_gap(ground)
        shift = settings.target_gap / EV_PER_HARTREE - gap
        if not is_rough:
            _log.info("\nThe gap is %.3f eV, so the scissor is %.3f eV.", gap * EV_PER_HARTREE, shift * EV_PER_HARTREE)
        if not is_rough and shift < 0:
            warn(
                "negative-scissor",
                "target_gap lies below the computed gap, so the scissor is negative. Check its value.",
            )
    elif shift < 0 and not gap_is_open(ground, _LEAST_GAP - shift)[0]:
        raise InputError(f"A scissor of {settings.scissor:g} eV closes the gap. Give a larger one, or a target_gap.")
    return replace(ground, scissor=shift)
