"""What a solver must know when several processes run it together."""

from typing import Any

from pbcscf._types import Array


class Division:
    """Either each process holds the arrays of its own k points, or each holds them all and keeps a part of the history.

    Here there is only one process.
    """

    def over_points(self, values: Any) -> Any:
        """From a sum over the k points that this process holds to that over all."""
        return values

    def largest(self, value: float) -> float:
        """From a maximum over the k points that this process holds to that over all."""
        return float(value)

    def own(self, values: Array) -> Array:
        """The part of the last axis that this process keeps in a history."""
        return values

    def joined(self, part: Array) -> Array:
        """The reverse of `own`."""
        return part

    def over_parts(self, values: Array) -> Array:
        """From dot products of such parts to those of whole vectors."""
        return values


UNDIVIDED = Division()
