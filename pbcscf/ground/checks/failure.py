"""What went wrong when the cycles ran out, as far as their history tells, and what to try."""

import math

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf.ground.solution import Solution
from pbcscf.solvers.stopping import StoppingRule

_RECENT = 12
"""So many of the last cycles are judged: enough to compare two halves."""
_STEADY = 3.0
"""The factor by which the least error must fall from the first half to the second, to count as progress."""
_NARROW_GAP = 0.5 / EV_PER_HARTREE
"""Below it, levels swap between cycles, and smearing is the likely cure."""
_NOISE = 1e-7
"""An error so small, if it stalls, is that of the integrals or of rounding."""


def why_not_converged(state: Solution, rule: StoppingRule) -> str:
    return f"The SCF did not converge by cycle {state.cycles}. {_cause_and_cure(state, rule)}"


def _cause_and_cure(state: Solution, rule: StoppingRule) -> str:
    recent = [cycle for cycle in state.history if cycle.error is not None][-_RECENT:]
    if len(recent) < 4:
        return "That is too few for any system: raise max_cycles."
    errors, energies = np.array([[cycle.error, cycle.value] for cycle in recent]).T
    half = len(recent) // 2
    before, error = errors[:half].min(), max(errors[half:].min(), 1e-16)
    if before > _STEADY * error:
        more = (len(recent) - half) * math.log(max(error / rule.error, 1)) / math.log(before / error)
        return f"Its error is {error:.0e} and falls steadily: raise max_cycles to {state.cycles + 2 * round(more) + 5}."
    if error < max(_NOISE, rule.error):
        return (
            f"Its error has stalled at {error:.0e}, where it is numerical noise. "
            "Give a larger scf_tolerance, or a larger overlap_threshold."
        )
    if state.settings.solver != "auto":
        return (
            f"The {state.settings.solver} solver has stalled at an error of {error:.0e}. Use the auto solver, which "
            "bounds its steps."
        )
    if not state.smearing and state.gap is not None and state.gap < _NARROW_GAP:
        return (
            f"Its error has stalled at {error:.0e}, and filled and empty levels lie so close that they change places. "
            "Give smearing, or another spin."
        )
    if (fall := energies[:half].min() - energies[half:].min()) > rule.change:
        return (
            f"The energy fell by {fall:.0e} Ha in the last {len(recent) - half} cycles, along a soft mode such as a "
            "moment that grows or a shell that turns. Raise max_cycles, or start from better initial moments."
        )
    cure = "a wider smearing or a denser k mesh" if state.smearing else "smearing or another spin"
    return f"Its error has stalled at {error:.0e}. Check the structure, the charge and the moments, or give {cure}."
