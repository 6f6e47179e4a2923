"""The two ways in which a calculation ends without a result."""

from typing import Any


class InputError(ValueError):
    """The input is wrong or not supported. The message names the cause and the cure."""


class ConvergenceError(RuntimeError):
    """An iteration ran out of cycles. `state` holds its last result, with `converged` false."""

    def __init__(self, message: str, state: Any = None) -> None:
        super().__init__(message)
        self.state = state
