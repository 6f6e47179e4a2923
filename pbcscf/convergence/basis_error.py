"""The error that the basis leaves in a result, from what a larger one would give in the same potential.

The levels of completion hold one another. So one Fock build in the larger basis, from the converged density, gives the
bands of both, and their difference is free of the errors of grids and screening, which can then be coarse.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from pbcscf.ground.memory import spare_beside
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.hamiltonian.term import FixedOperator
from pbcscf.runtime.memory import release_freed_memory
from pbcscf.runtime.warnings import warn
from pbcscf.system.functional.functional import resolve_functional
from pbcscf.system.settings import COMPLETIONS
from pbcscf.system.system import System

_Values = TypeVar("_Values")
_PRECISION, _CUTOFF_SHARE = 1e-3, 0.8
"""The probe's precision and share of the cutoff. They can be coarse, as grid errors cancel between completions."""
_LEAST_GROWTH = 1.3
"""The least ratio of the probe's basis size to the state's. A smaller step says little about what the basis lacks."""
_LEAST_RATIO, _MOST_RATIO = 1 / 3, 2 / 3
"""Bounds on the ratio of successive changes in a trend. They keep the error within 1/2 to 2 times the last change."""


class BasisProbe:
    """Compares the basis with a higher completion. If there is none, or it does not fit, those below show a trend."""

    def __init__(self, system: System, components: int = 1, semilocal: bool = False) -> None:
        """`components` is as in a Goal. Exact exchange gives way to PBE if `semilocal`, and in any solid."""
        self._system, self._components = system, components
        self._by_parent = system.functional.is_hybrid and (semilocal or system.has_lattice_exchange)
        self._higher = self._higher_level()
        if self._higher is not None and spare_beside(self._enlarged(system), system, components) < 0:
            self._higher = None
            outcome = "only extrapolated from the levels below" if system.completion else "unknown"
            text = "The basis error is %s, as a larger basis does not fit in memory."
            warn("memory-limit", text + " It is often 10 %% or more." * (not system.completion), outcome)
        below = range(max(system.completion - 2, 0), system.completion + 1) if system.completion else ()
        self.levels = tuple(below) if self._higher is None else (system.completion, self._higher)
        """The completions to compare; none if there is no way to tell."""

    def _higher_level(self) -> int | None:
        system, levels = self._system, range(self._system.completion + 1, len(COMPLETIONS))
        enough = (
            completion
            for completion in levels
            if system.at_completion(completion).basis_size >= _LEAST_GROWTH * system.basis_size
        )
        return next(enough, levels[-1] if levels else None)

    def _enlarged(self, system: System) -> System:
        assert self._higher is not None
        larger = system.at_completion(self._higher).with_options(precision=_PRECISION, overlap_threshold=None)
        larger = larger.with_options(overlap_threshold=max(larger.overlap_threshold, system.overlap_threshold))
        return larger.changed(
            least_grid=(1, 1, 1),
            cutoff_share=_CUTOFF_SHARE,
            functional=resolve_functional("pbe") if self._by_parent else system.functional,
        )

    def state(self, ground: Solution) -> Solution:
        """A state whose bands can be had at each of the `levels`. Its energies are still those of `ground`."""
        if self._higher is None:
            return ground
        release_freed_memory()
        system = self._enlarged(ground.system)
        spare = max(spare_beside(system, ground.system, self._components), 0)
        hamiltonian = assemble(system, spare / 2, system.overlap_threshold)
        density_sx = adopt(hamiltonian.pairs, Layout.of(ground.hamiltonian.pairs), ground.density_sx)
        fock_sx = hamiltonian.build(density_sx)[1]
        # No second build follows, and these are large.
        hamiltonian = replace(hamiltonian, terms=[t for t in hamiltonian.terms if not isinstance(t, FixedOperator)])
        return replace(
            ground, system=system, hamiltonian=hamiltonian, density_sx=density_sx, fock_sx=fock_sx, whole=None
        )

    def errors(
        self, values: Sequence[_Values], changes: Callable[[_Values, _Values], dict[str, float]]
    ) -> dict[str, float]:
        """The relative basis errors, from the values at each of the `levels` and a measure of their changes."""
        last = changes(values[-2], values[-1])
        if self._higher is not None:
            # The fixed potential overstates the change, by about as much as the larger basis still lacks.
            return {name: round(change, 9) for name, change in last.items()}
        former = changes(values[0], values[1]) if len(values) > 2 else dict.fromkeys(last, np.inf)
        ratios = {name: np.clip(last[name] / max(former[name], 1e-12), _LEAST_RATIO, _MOST_RATIO) for name in last}
        # The levels to come, as a geometric series.
        return {name: round(float(last[name] * ratio / (1 - ratio)), 9) for name, ratio in ratios.items()}
