"""The entry to every ground state, from the library, the calculator and the command."""

from dataclasses import replace

from pbcscf.ground.path.continuation import continued_state, is_the_same_material
from pbcscf.ground.solution import Solution
from pbcscf.system.system import System
from pbcscf.workflows.dielectric_hybrid import self_consistent_hybrid


def solve_ground_state(system: System, last: Solution | None = None) -> Solution:
    """The ground state of any functional. Along a path from `last`, a self-consistent hybrid keeps its share."""
    if not system.functional.follows_the_screening:
        return continued_state(system, last)
    if last is None or not is_the_same_material(system, last.given):
        return self_consistent_hybrid(system)
    kept = last.given
    settings = kept.settings.changed(restart=system.settings.restart)
    return continued_state(replace(system, settings=settings, functional=kept.functional, request=kept.request), last)
