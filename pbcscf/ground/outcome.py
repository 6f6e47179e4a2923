"""The numbers that an SCF ends with. The working solution and the public result both have them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.stopping import Cycle


class _ReadOnly(Mapping[str, float]):
    """Unlike MappingProxyType it can be copied, and sent between processes."""

    def __init__(self, values: Mapping[str, float]) -> None:
        self._values = dict(values)

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)


def frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value.flags.writeable = False
    return _ReadOnly(value) if isinstance(value, dict) else value


@dataclass(frozen=True, eq=False)
class Immutable:
    """A frozen result whose arrays and mappings are read-only too."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, frozen(getattr(self, entry.name)))


@dataclass(frozen=True, eq=False)
class Outcome(Immutable):
    energy: float
    """Extrapolated to zero smearing."""
    free_energy: float
    converged: bool
    gap: float | None
    """From the highest filled level on the mesh to the lowest empty one; 0 for a metal, None if no level is empty."""
    fermi_level: float = field(repr=False)
    """The middle of the gap, if there is one."""
    smearing: tuple[str, float] | None = field(repr=False)
    """The kind and the width in eV that were used."""
    spin_squared: float | None = field(repr=False)
    """⟨S²⟩ of an open shell with integer occupations. In a solid: that of one cell's spin, plus its contamination."""
    stability: Mapping[str, float] = field(repr=False)
    """If asked for, the lowest Hessian eigenvalue: "singlet" and "triplet", or "unrestricted"."""
    energy_terms: Mapping[str, float] = field(repr=False)
    """They add up to the free energy."""
    history: tuple[Cycle, ...] = field(repr=False)
    """The free energy and the error norm of each Fock build."""
    eigenvalues: Array = field(repr=False)
    """[spin, k, band] at `kpoints`; infinite where a dependent combination was dropped."""
    occupations: Array = field(repr=False)
    """[spin, k, band]: the electrons in each orbital."""

    @property
    def cycles(self) -> int:
        """The number of Fock builds."""
        return len(self.history)


def values_of(outcome: Outcome) -> dict[str, Any]:
    return {entry.name: getattr(outcome, entry.name) for entry in fields(Outcome)}
