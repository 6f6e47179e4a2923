"""NWChem's format for basis sets and ECPs, as the Basis Set Exchange writes it."""

import re
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

from pbcscf.formats.basis.data import (
    ANGULAR_LETTERS,
    Basis,
    DataError,
    ElementEntries,
    Entry,
    Line,
    make_ecp,
    make_shell,
    make_sp_shells,
    sorted_shells,
)
from pbcscf.formats.elements import element_symbol
from pbcscf.formats.text_files import parse_number
from pbcscf.runtime.warnings import warn
from pbcscf.system.species import Ecp, EcpTerm, Shell

_SHELL_TYPES = {*ANGULAR_LETTERS, "sp", "l"}
_BLOCK_KINDS = ("basis", "ecp", "so")
_FITTING_BLOCKS = ("cd basis", "xc basis", "ri-mp2 basis", "riscf basis")

_Group = tuple[Line, list[Line]]
"""A line such as "C S", and the rows of numbers under it."""


@dataclass
class _Block:
    kind: str
    opening: Line | None = None
    groups: list[_Group] = field(default_factory=list)
    title: str = ""
    """CP2K's files have a name in place of the keyword ECP."""

    @property
    def label(self) -> str:
        quoted = re.search(r'"(.*?)"', " ".join(self.opening.words)) if self.opening else None
        return quoted[1] if quoted else self.title


def looks_like_nwchem(lines: list[Line]) -> bool:
    return any(_is_heading(line) for line in lines)


def nwchem_entries(lines: list[Line], symbol: str, name: str) -> ElementEntries:
    """The basis sets and ECPs of one element. `name` is what the results are called."""
    entries = ElementEntries()
    spin_orbit: list[_Group] = []  # its block may come after that of the ECP
    for block in _blocks(lines):
        groups = [group for group in block.groups if element_symbol(group[0].words[0]) == symbol]
        labels = (block.label,) if block.label else ()
        if groups and block.kind == "basis" and block.label.lower() not in _FITTING_BLOCKS:
            entries.bases.append(Entry(labels, partial(_basis, groups, block.opening, name)))
        elif groups and block.kind == "ecp":
            entries.potentials.append(Entry(labels, partial(_ecp, groups, spin_orbit, name)))
        elif groups and block.kind == "so":
            spin_orbit += groups
    if spin_orbit and not entries.potentials:
        raise DataError("it has spin-orbit terms (SO) without a scalar ECP, which is not supported")
    return entries


def ecp_section_lines(lines: list[Line]) -> list[Line]:
    """The lines of the ECPs in a file of CP2K, which writes them as NWChem does, between a name and END."""
    section: list[Line] = []
    is_inside = False
    for previous, line in pairwise([Line(0, []), *lines]):
        if not is_inside and _is_heading(line) and line.words[1].lower() == "nelec":
            is_inside = True
            section += [previous] * _is_title(previous)
        if is_inside:
            section.append(line)
            is_inside = line.words[0].lower() != "end"
    return section


def _is_title(line: Line) -> bool:
    return len(line.words) == 1 and line.words[0].lower() != "end" and parse_number(line.words[0]) is None


def _is_heading(line: Line) -> bool:
    if len(line.words) < 2 or not element_symbol(line.words[0]):
        return False
    kind = line.words[1].lower()
    return kind in ("nelec", "library") or (len(line.words) == 2 and kind in {*_SHELL_TYPES, "ul"})


def _blocks(lines: list[Line]) -> list[_Block]:
    blocks: list[_Block] = []
    block: _Block | None = None
    for previous, line in pairwise([Line(0, []), *lines]):
        first = line.words[0].lower()
        if first in _BLOCK_KINDS:
            blocks.append(block := _Block(first, line))
        elif first == "end":
            block = None
        elif _is_heading(line):
            # The keywords around the blocks are often left out; nelec then shows where the ECPs begin.
            kind = "ecp" if line.words[1].lower() == "nelec" else block.kind if block else "basis"
            if block is None or block.kind != kind:
                blocks.append(block := _Block(kind, title=previous.words[0] if _is_title(previous) else ""))
            block.groups.append((line, []))
        elif block and block.groups and not first[0].isalpha():
            block.groups[-1][1].append(line)
        elif block or _is_stray_data(line):
            raise line.error("is neither a heading such as 'C S' nor a row of numbers under one")
    if block and block.opening:
        raise block.opening.error("opens a block that has no END, so the file may be cut short")
    return blocks


def _is_stray_data(line: Line) -> bool:
    """Outside the blocks a title or other input may stand, but numbers would belong to a shell that gets lost."""
    return re.match(r"[+-]?\d*\.\d", line.words[0]) is not None


def _basis(groups: list[_Group], opening: Line | None, name: str) -> Basis:
    shells = [shell for group in groups for shell in _shells(*group)]
    contents = {(shell.l, shell.exponents.tobytes(), shell.coefficients_pc.tobytes()) for shell in shells}
    if len(contents) < len(shells):
        raise DataError("it gives the same shell twice")
    if opening and "cartesian" in map(str.lower, opening.words) and any(shell.l > 1 for shell in shells):
        warn("input-ignored", "%s asks for Cartesian functions; spherical ones are used.", name)
    return Basis(name, sorted_shells(shells))


def _shells(heading: Line, lines: list[Line]) -> list[Shell]:
    kind = heading.words[1].lower()
    if kind == "library":
        raise heading.error("refers to NWChem's library, which is not available; give the name as the basis")
    if kind not in _SHELL_TYPES or not lines:
        raise heading.error("should be a shell such as 'C S', with rows of numbers under it")
    if kind in ("sp", "l"):
        return make_sp_shells([line.numbers(3) for line in lines])
    return [make_shell(ANGULAR_LETTERS.index(kind), [line.numbers(max(2, len(lines[0].words))) for line in lines])]


def _ecp(groups: list[_Group], spin_orbit: list[_Group], name: str) -> Ecp:
    core_electrons = None
    terms: list[EcpTerm] = []
    coupled: list[EcpTerm] = []
    seen: set[str] = set()
    for heading, lines in groups:
        kind = heading.words[1].lower()
        if kind in seen:
            raise heading.error("appears twice in the ECP")
        seen.add(kind)
        if kind == "nelec" and not lines:
            (core_electrons,) = heading.counts(2, 3)
        else:
            terms += _terms(heading, lines, 2)
            coupled += _terms(heading, lines, 3)
    if core_electrons is None:
        raise DataError("its ECP lacks the line 'nelec' that gives the size of the core")
    if {term.power for term in terms if term.coefficient} == {0}:
        raise DataError("all terms of its ECP have the power 0, which means r^-2 here; CRYSTAL's powers need 2 added")
    if spin_orbit and any(term.coefficient for term in coupled):
        raise DataError("its ECP has spin-orbit terms both in a fourth column and in a block SO")
    return make_ecp(name, core_electrons, terms, coupled + [term for group in spin_orbit for term in _terms(*group, 2)])


def _terms(heading: Line, lines: list[Line], column: int) -> list[EcpTerm]:
    """With the coefficients in that column. A fourth one holds those of the spin-orbit coupling."""
    if (kind := heading.words[1].lower()) not in {*ANGULAR_LETTERS, "ul"} or not lines:
        raise heading.error("should be 'nelec N', or 'ul' or a channel with rows of numbers under it")
    l, rows = (
        -1 if kind == "ul" else ANGULAR_LETTERS.index(kind),
        [line.numbers(3 + (len(line.words) == 4)) for line in lines],
    )
    both = zip(lines, rows, strict=True)
    return [EcpTerm(l, line.counts(0, 1)[0], row[1], row[column]) for line, row in both if column < len(row)]
