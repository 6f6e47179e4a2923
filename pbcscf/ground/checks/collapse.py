"""In a nearly dependent basis, the error of a fit can draw electrons into functions that cancel each other."""

import math
from collections.abc import Mapping

from pbcscf.hamiltonian.hamiltonian import Hamiltonian

_EXCHANGE_BOUND = 1.13
"""|E_x| ≤ this · √(N T), by the inequalities of Lieb and Oxford and of Lieb and Thirring."""
_SAFE_OVERLAP = 2e-4


def has_collapsed(energy_terms: Mapping[str, float], electrons: float) -> bool:
    """Whether no true state has so much exchange. One Ha for each electron allows for a coarse mesh."""
    most = _EXCHANGE_BOUND * math.sqrt(electrons * abs(energy_terms["kinetic"])) + electrons
    return -energy_terms.get("exact exchange", 0.0) > most


def safer_threshold(hamiltonian: Hamiltonian) -> float:
    """An overlap_threshold that drops the combinations at fault."""
    return float(f"{max(3 * hamiltonian.least_overlap, _SAFE_OVERLAP):.0e}")
