"""The result of a search for excitations."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.ground.outcome import Immutable
from pbcscf.results.ground_state import GroundState, as_ground_state
from pbcscf.runtime.warnings import RunWarning, collected
from pbcscf.workflows.excitations import Roots


@dataclass(frozen=True, eq=False)
class Excitations(Immutable):
    """In atomic units, for one cell, by rising energy. Those of a closed shell are singlets."""

    energies: Array
    oscillator_strengths: Array
    transition_dipoles: Array = field(repr=False)
    """[state, 3]; the sign of each is arbitrary."""
    dipoles: Array | None = field(repr=False)
    """[state, 3]: the relaxed dipole of each excited state of a molecule."""
    ground: GroundState = field(repr=False)
    mesh_error: Mapping[str, float] = field(default_factory=dict)
    """The estimated relative error of the worst of the "excitations", and of the sum of the "oscillator_strengths"."""
    basis_error: Mapping[str, float] = field(default_factory=dict)
    scissor_ev: float = 0.0
    """The one that was applied."""
    exchange_error: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[RunWarning, ...] = field(default_factory=collected, repr=False)
    """Those of the whole run up to this result, each with a stable `code` and its `message`."""


def as_excitations(roots: Roots, given: GroundState) -> Excitations:
    strengths = 2 / 3 * roots.energies * (roots.transition_dipoles**2).sum(axis=1)
    ground = as_ground_state(roots.ground, given)
    return Excitations(
        roots.energies,
        strengths,
        roots.transition_dipoles,
        roots.dipoles,
        ground,
        roots.errors.mesh,
        roots.errors.basis,
        roots.scissor * EV_PER_HARTREE,
        dict(roots.errors.exchange),
    )
