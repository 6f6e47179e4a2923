"""What the readers of basis sets share: their result, their cursor over lines, and the checks of the numbers."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Literal, TypeVar

import numpy as np

from pbcscf.formats.text_files import parse_number
from pbcscf.system.species import Ecp, EcpTerm, GthPotential, Shell

ANGULAR_LETTERS = "spdfghik"
MAX_ANGULAR_MOMENTUM = 4  # g: the auxiliary functions of exact exchange go up to twice this

Potential = GthPotential | Ecp
_T = TypeVar("_T")


class DataError(ValueError):
    """Basis or potential data are wrong or not supported. The caller adds where they came from."""


@dataclass(frozen=True)
class Basis:
    """The functions of one element, and what their source says of the core that they were made for."""

    name: str
    shells: tuple[Shell, ...]
    made_for: Literal["all-electron", "gth", "ecp"] | None = None
    """None if the source does not say."""
    valence: int | None = None
    """The number of electrons that the basis describes, if the source says."""
    potential: Potential | None = None
    """The potential that comes with it."""
    gth_family: str | None = None
    """The potentials that a GTH basis gets with any functional but LDA, if its name tells."""
    labels: tuple[str, ...] = ()
    """Its names in a file."""


@dataclass(frozen=True)
class Entry(Generic[_T]):
    """One of a file's sets for an element. Only the chosen one is read, so the others may be unsupported."""

    labels: tuple[str, ...]
    read: Callable[[], _T]
    valence: int | None = None

    def has_label(self, name: str) -> bool:
        return name_key(name) in map(name_key, self.labels)


@dataclass(frozen=True)
class ElementEntries:
    """All that a file holds for one element."""

    bases: list[Entry[Basis]] = field(default_factory=list)
    potentials: list[Entry[Potential]] = field(default_factory=list)


@dataclass(frozen=True)
class Line:
    number: int
    words: list[str]

    def error(self, complaint: str) -> DataError:
        return DataError(f"line {self.number} ({' '.join(self.words)[:60]!r}) {complaint}")

    def numbers(self, count: int | None = None) -> list[float]:
        """All words as numbers, and exactly `count` of them if that is given."""
        values = [value for word in self.words if (value := parse_number(word)) is not None]
        if len(values) != len(self.words) or count not in (None, len(values)):
            raise self.error(f"should hold {count or 'only'} numbers, written like 1.25 and apart by spaces")
        if not np.isfinite(values).all():
            raise self.error("holds a number that is not finite")
        return values

    def counts(self, start: int = 0, stop: int | None = None) -> list[int]:
        """The words from start to stop, as whole numbers that are not negative."""
        words = self.words[start:stop]
        if (stop or 0) > len(self.words) or not all(word.isdecimal() and len(word) < 7 for word in words):
            raise self.error("does not hold the whole numbers expected there")
        return [int(word) for word in words]


class Cursor:
    """Hands out lines one by one, and reports data that end early."""

    def __init__(self, lines: Sequence[Line]) -> None:
        self._lines = lines
        self._position = 0

    def peek(self) -> Line | None:
        return self._lines[self._position] if self._position < len(self._lines) else None

    def take(self) -> Line:
        if (line := self.peek()) is None:
            raise DataError(f"the data end early, after line {self._lines[-1].number}")
        self._position += 1
        return line


def name_key(name: str) -> str:
    """Names are compared without case, hyphens, underscores and spaces, as in PySCF."""
    return name.lower().replace("-", "").replace("_", "").replace(" ", "")


def data_lines(text: str, first_number: int = 1) -> list[Line]:
    """The lines that are left when comments (# or !) and blank lines are dropped."""
    numbered = enumerate(text.split("\n"), first_number)
    return [Line(number, words) for number, line in numbered if (words := line.split("#")[0].split("!")[0].split())]


def make_shell(l: int, rows: Sequence[Sequence[float]]) -> Shell:
    """A checked shell from rows of an exponent and its coefficients: tightest first, without unused primitives."""
    if l > MAX_ANGULAR_MOMENTUM:
        raise DataError(f"it has functions with l = {l}, and the limit is g (l = {MAX_ANGULAR_MOMENTUM})")
    subject = f"one of its {ANGULAR_LETTERS[l]} shells"
    if not rows or len(rows[0]) < 2:
        raise DataError(f"{subject} lacks exponents or coefficients")
    table = np.array(sorted(map(tuple, rows), reverse=True), dtype=float)
    if not np.isfinite(table).all() or table[:, 0].min() <= 0:
        raise DataError(f"{subject} has an exponent that is not positive, or a number that is not finite")
    if not table[:, 1:].any(axis=0).all():
        raise DataError(f"{subject} has a contraction whose coefficients are all zero")
    table = table[table[:, 1:].any(axis=1)]
    return Shell(l, table[:, 0].copy(), table[:, 1:].copy())


def make_sp_shells(rows: Sequence[Sequence[float]]) -> list[Shell]:
    """The two shells of rows that give an exponent, an s and a p coefficient."""
    return [make_shell(l, [(row[0], row[1 + l]) for row in rows]) for l in (0, 1)]


def sorted_shells(shells: Iterable[Shell]) -> tuple[Shell, ...]:
    ordered = tuple(sorted(shells, key=lambda shell: shell.l))
    if not ordered:
        raise DataError("it has no shells")
    return ordered


def make_ecp(name: str, core_electrons: int, terms: Iterable[EcpTerm], spin_orbit: Iterable[EcpTerm] = ()) -> Ecp:
    """A checked ECP, local part first, without the terms of zero weight that files use as placeholders."""
    kept, coupled = (
        sorted((term for term in part if term.coefficient != 0), key=lambda term: (term.l, term.power))
        for part in (terms, spin_orbit)
    )
    if not kept:
        raise DataError("its ECP has no scalar terms; spin-orbit terms alone are not supported")
    # The local part stands for the first l that has no channel, and its spin-orbit terms are those of that l.
    coupled = [replace(term, l=kept[-1].l + 1) if term.l < 0 else term for term in coupled]
    if any(term.exponent <= 0 for term in kept + coupled):
        raise DataError("its ECP has an exponent that is not positive")
    if any(not 0 <= term.power <= 6 for term in kept + coupled):
        raise DataError("its ECP has a power of r outside r^-2 to r^4")
    if kept[-1].l > MAX_ANGULAR_MOMENTUM + 1:
        raise DataError("its ECP has projectors above h")
    return Ecp(name, core_electrons, tuple(kept), tuple(term for term in coupled if term.l))
