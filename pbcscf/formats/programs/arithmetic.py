"""Numbers that a file gives as 1/3 or sqrt(0.75). They are parsed, and never evaluated as code."""

import math
import re
from collections.abc import Sequence

from pbcscf.formats.text_files import parse_number

_TOKEN = re.compile(r"(?:\d+\.?\d*|\.\d+)(?:[ed][+-]?\d+)?|sqrt|.", re.ASCII)
_LONGEST, _LARGEST = 100, 1e9  # characters and magnitude: they bound the parser's recursion, and refuse an overflow


def _sum(tokens: list[str]) -> float:
    """Each of these functions takes what it reads from the end of the list."""
    value = _product(tokens)
    while tokens[-1] in ("+", "-"):
        value += _product(tokens)
    return value


def _product(tokens: list[str]) -> float:
    value = _power(tokens)
    while tokens[-1] in ("*", "/"):
        value = value * _power(tokens) if tokens.pop() == "*" else value / _power(tokens)
    return value


def _power(tokens: list[str]) -> float:
    if (token := tokens.pop()) in ("+", "-"):
        return _power(tokens) if token == "+" else -_power(tokens)
    if token == "(" or (token == "sqrt" and tokens.pop() == "("):
        value = _sum(tokens) if token == "(" else math.sqrt(_sum(tokens))
        if tokens.pop() != ")":
            raise ValueError
    elif (number := parse_number(token)) is None:
        raise ValueError
    else:
        value = number
    return math.pow(value, _power(tokens)) if tokens[-1] == "^" and tokens.pop() else value


def real(word: str, what: str) -> float:
    """`what` names the number in the message."""
    tokens = [*_TOKEN.findall(word[: _LONGEST + 1].lower()), "end", "end"][::-1]
    try:
        value = _sum(tokens)
        if len(tokens) == 2 and len(word) <= _LONGEST and abs(value) < _LARGEST:
            return value
    except (ValueError, ArithmeticError, IndexError):
        pass
    raise ValueError(f"{word[:30]!r} in {what} is not a number such as -1.25 or 1/3")


def reals(words: Sequence[str], count: int, what: str) -> list[float]:
    """The first so many."""
    if len(words) < count:
        raise ValueError(f"{what} has {len(words)} numbers, but needs {count}")
    return [real(word, what) for word in words[:count]]


def whole(word: str, what: str, low: int, high: int) -> int:
    if not (value := real(word, what)).is_integer() or not low <= value <= high:
        raise ValueError(f"{what} is {word[:30]}, but must be a whole number from {low} to {high}")
    return int(value)
