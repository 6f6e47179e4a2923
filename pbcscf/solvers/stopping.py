"""Stopping rules."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Cycle:
    """One Fock build. `value` is the energy, or the mean of the tensor that a response is solving for."""

    value: float
    error: float | None
    """The error norm over all k points. The starting guess has none."""
    fermi_level: float | None = None
    """The Fermi level in Ha; only with smearing."""


@dataclass(frozen=True)
class StoppingRule:
    """Both the error and the change of the value must be small: either alone can stall short of the solution."""

    error: float
    change: float = math.inf

    def error_is_small(self, history: list[Cycle]) -> bool:
        return history[-1].error is not None and history[-1].error <= self.error

    def change_is_small(self, history: list[Cycle]) -> bool:
        return abs(history[-1].value - (history[-2].value if len(history) > 1 else math.inf)) <= self.change

    def is_met(self, history: list[Cycle]) -> bool:
        return bool(self.error_is_small(history) and self.change_is_small(history))

    def row(self, history: list[Cycle], value_format: str) -> str:
        """The newest cycle as a row of the log, with a mark beside each criterion that is met."""
        last = history[-1]
        change = f"{last.value - history[-2].value:.2e}" if len(history) > 1 else ""
        error = "" if last.error is None else f"{last.error:.2e}"
        change_mark = "*" if self.change < math.inf and self.change_is_small(history) else " "
        error_mark = "*" if self.error_is_small(history) else ""
        return f"{len(history):7d} {last.value:22{value_format}} {change:>11}{change_mark} {error:>10}{error_mark}"

    @staticmethod
    def header(value_name: str) -> str:
        return f"{'cycle':>7} {value_name:>22} {'change':>11}  {'error':>10}"
