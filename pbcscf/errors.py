"""The two ways in which a calculation ends without a result."""

from typing import Any


class InputError(ValueError):
    """The input is wrong or not supported. The message names the cause and the cure."""

    state: Any = None
    """What was finished before the fault could be seen, such as the static part of a response."""


class ConvergenceError(RuntimeError):
    """An iteration ran out of cycles, or ended in a state that has no meaning.

    `state` holds its last result, with `converged` false.
    """

    def __init__(self, message: str, state: Any = None) -> None:
        super().__init__(message)
        self.state = state


class DoesNotFitError(InputError):
    """A job is past the limit of memory or of k points. A smaller one may do."""
