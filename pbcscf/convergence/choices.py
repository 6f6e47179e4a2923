"""What the program chooses for a response, where the user left it open: tolerances, cell, completion, mesh, range."""

from dataclasses import replace

import numpy as np

from pbcscf._units import EV_PER_HARTREE
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.exchange.term import ROUNDING_OF_CELLS
from pbcscf.system.kpoints.irreducible import Mesh
from pbcscf.system.settings import COMPLETIONS
from pbcscf.system.system import System

LOOSER_FOR_A_TENSOR = {"precision": 1e-4, "scf_tolerance": 1e-8}
"""They take the place of the defaults in a basis that a response chooses, and move a tensor by about 0.1 %."""
_RANGE_AT_ONE_EV, _LEAST_RANGE = 14.5, 7.0
"""The range of exchange in Å at a 1 eV gap, and its floor. With PBE0 they leave about 0.3 % in α of Si and SiC."""
_RANGE_FOR_SECOND_ORDER = 1.25
"""The second-order density matrix reaches further than the first."""


def may_raise_the_level(system: System) -> bool:
    return "basis" in system.left_open and system.completion + 1 < len(COMPLETIONS)


def for_a_response(system: System, may_reduce: bool = True) -> System:
    """The system with the options that a response would change anyway, which keeps a first SCF cheap."""
    if may_raise_the_level(system):
        enough = LOOSER_FOR_A_TENSOR | ({"scf_tolerance": ROUNDING_OF_CELLS} if system.has_lattice_exchange else {})
        system = system.with_defaults(**enough).changed(least_grid=(1, 1, 1))
    if "basis" in system.left_open and system.has_lattice_exchange:
        system = system.with_options(exchange_fit=system.settings.exchange_fit or "cells")
        if not system.completion and system.settings.exchange_range is None:
            system = with_its_range(system, np.inf)  # the plain basis only leads the way
    if may_reduce and "mesh" in system.left_open and system.can_be_reduced:
        system = system.with_defaults(reduce_cell=True)
    return system


def with_its_range(system: System, gap: float, components: int = 3) -> System:
    """Sets the range of exchange ∝ gap^(−1/3), for a gap in Ha. A wide gap makes the hole small, on any mesh."""
    is_open = "exchange_range" in system.left_open and system.exchange_fit == "cells"
    if not (is_open and system.has_lattice_exchange and system.structure.dimension == 3):
        return system
    share = system.functional.exchange_at_contact
    reach = _RANGE_AT_ONE_EV * (max(share / 0.25, 1) / max(gap * EV_PER_HARTREE, 0.5)) ** (1 / 3)
    reach = max(reach, _LEAST_RANGE) * (_RANGE_FOR_SECOND_ORDER if components > 3 else 1)
    return system.with_options(exchange_range=round(2 * reach) / 2)


def at_stage(system: System, completion: int, mesh: Mesh) -> System:
    """The system at this completion and on this mesh. Its settings then name both, and so repeat the run."""
    if (completion, mesh) == (system.completion, system.mesh):
        return system
    system = system.changed(mesh=mesh, is_refined=True)
    if system.structure.dimension and not any(mesh.shift):
        system = system.with_options(**system.mesh_options())
    return system.at_completion(completion) if completion != system.completion else system


def check_fits(system: System, components: int) -> None:
    """Raises DoesNotFitError unless both the SCF and a response with so many components fit in the memory."""
    for count in (components, 1):
        spare_memory(system.reduced(), count)


def kept_as_it_is(ground: Solution) -> Solution:
    """The same state, with its basis and its mesh counted as named."""
    system = ground.given
    named = system.with_options(basis_completion=COMPLETIONS[system.completion])
    if "mesh" in named.settings.left_open and system.is_solid:
        named = named.with_options(**system.mesh_options())
    return replace(ground.with_given(named.frozen()), resumed=None)
