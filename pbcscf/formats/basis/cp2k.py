"""CP2K's formats for basis sets and GTH potentials, in users' files and in PySCF's library."""

import re
from functools import partial

import numpy as np

from pbcscf.formats.basis.data import (
    Basis,
    Cursor,
    ElementEntries,
    Entry,
    Line,
    data_lines,
    make_shell,
    sorted_shells,
)
from pbcscf.formats.elements import element_symbol
from pbcscf.system.species import CoreGaussian, GthChannel, GthPotential, Shell, symmetric

# An entry runs from its element to the next one. No other line begins with a word of one or two letters.
_HEADER = re.compile(r"^[ \t]*([A-Za-z]{1,2})(?![^ \t\n])", re.MULTILINE)
_VALENCE_LABEL = re.compile(r"-q(\d{1,3})(?:_\w+)?$", re.IGNORECASE)
# The sets of BASIS_MOLOPT_UZH were made for the potentials of POTENTIAL_UZH, and both have an alias by rung.
_UZH_FAMILY = re.compile(r"MOLOPT-(GGA|MGGA|HYB|PBE0|PBE|SCAN)-GTH")
_RUNGS = {"PBE": "GGA", "SCAN": "MGGA", "PBE0": "HYB"}
_WRAPPERS = ("end", "basis", "pseudopotential", "&basis", "&potential", "&end")
_MAX_PROJECTORS = 3  # of one l in the GTH form; the integrals go up to r⁴
_MAX_LOCAL_COEFFICIENTS = 4  # C₁ to C₄ of the GTH form; the integrals go up to r⁶
_CORE_RADII = 0.05, 0.8  # in bohr: a wider core correction would reach into the neighbours' cores
_MOST_CORE = 120 * np.sqrt(2 / np.pi)  # the coefficient times the cubed radius, for 120 electrons


def looks_like_cp2k(lines: list[Line]) -> bool:
    """Whether an element is followed by a line of whole numbers, and that by more numbers."""
    return any(
        element_symbol(header.words[0]) and all(map(str.isdecimal, counts.words)) and not data.words[0][0].isalpha()
        for header, counts, data in zip(lines, lines[1:], lines[2:], strict=False)
    )


def cp2k_entries(text: str, symbol: str, name: str) -> ElementEntries:
    """The basis sets and potentials of one element. `name` is what the results are called."""
    entries = ElementEntries()
    headers = list(_HEADER.finditer(text))
    number, position = 1, 0
    for header, end in zip(headers, [*(header.start() for header in headers[1:]), len(text)], strict=False):
        if header[1].capitalize() != symbol:
            continue
        number += text.count("\n", position, header.start())
        position = header.start()
        lines = [line for line in data_lines(text[position:end], number) if line.words[0].lower() not in _WRAPPERS]
        labels = tuple(lines[0].words[1:])
        # CP2K's databases also list all-electron atoms, and entries that are not available (NA).
        if len(lines) == 1 or {"ALL", "ALLELECTRON"} & {label.upper() for label in labels}:
            continue
        # The third line of a potential begins with a radius, that of a basis with a quantum number.
        if len(lines) > 2 and not lines[2].words[0].isdecimal():
            entries.potentials.append(Entry(labels, partial(_potential, lines, name), sum(lines[1].counts())))
        else:
            entries.bases.append(Entry(labels, partial(_basis, lines, name), _labelled_valence(labels)))
    return entries


def cp2k_labels(text: str) -> set[str]:
    """The names of all entries in a file."""
    return {label for labels in re.findall(r"^ *[A-Z][a-z]? +([^#\n]+)", text, re.M) for label in labels.split()}


def _labelled_valence(labels: tuple[str, ...]) -> int | None:
    return next((int(match[1]) for label in labels if (match := _VALENCE_LABEL.search(label))), None)


def _basis(lines: list[Line], name: str) -> Basis:
    cursor = Cursor(lines)
    labels = tuple(cursor.take().words[1:])
    (set_count,) = cursor.take().counts(0, 1)
    shells = [shell for _ in range(set_count) for shell in _set_of_shells(cursor)]
    _expect_end(cursor)
    valence = _labelled_valence(labels)
    is_gth = any("GTH" in label.upper() for label in labels)
    rung = _UZH_FAMILY.search(" ".join(labels).upper())
    family = f"GTH-{_RUNGS.get(rung[1], rung[1])}" if rung else None
    return Basis(name, sorted_shells(shells), "gth" if is_gth else None, valence, gth_family=family, labels=labels)


def _set_of_shells(cursor: Cursor) -> list[Shell]:
    """Shells from l_min to l_max on common exponents."""
    header = cursor.take()
    _, l_min, l_max, primitive_count = header.counts(0, 4)
    if l_max < l_min:
        raise header.error("has l_max below l_min")
    widths = header.counts(4, 5 + l_max - l_min)
    rows = [_row(cursor.take(), 1 + sum(widths)) for _ in range(primitive_count)]
    shells, column = [], 1
    for l, width in enumerate(widths, l_min):
        if width:
            shells.append(make_shell(l, [[row[0], *row[column : column + width]] for row in rows]))
        column += width
    return shells


def _row(line: Line, width: int) -> list[float]:
    # Oxygen's aug-TZVP-GTH in CP2K's own database has a column of zeros too many.
    numbers = line.numbers()
    return numbers[:width] if len(numbers) > width and not any(numbers[width:]) else line.numbers(width)


def _potential(lines: list[Line], name: str) -> GthPotential:
    cursor = Cursor(lines[1:])
    electrons = cursor.take().counts()
    local = cursor.take()
    (coefficient_count,) = local.counts(1, 2)
    radius, _, *coefficients = local.numbers(2 + coefficient_count)
    if radius <= 0 or coefficient_count > _MAX_LOCAL_COEFFICIENTS:
        raise local.error(f"should give a positive radius and at most {_MAX_LOCAL_COEFFICIENTS} coefficients")
    core, count_line = _core_correction(cursor), cursor.take()
    (channel_count,) = count_line.counts(0, 1)
    if channel_count > 4:
        raise count_line.error("asks for projectors above f, which are not supported")
    has_spin_orbit = "SOC" in map(str.upper, count_line.words)
    found = [_channels(cursor, l, has_spin_orbit and l > 0) for l in range(channel_count)]
    _expect_end(cursor)
    scalar, coupled = (tuple(c for both in found for c in both[n : n + 1] if c.coupling.size) for n in (0, 1))
    return GthPotential(name, tuple(electrons), radius, tuple(coefficients), scalar, core, coupled)


def _core_correction(cursor: Cursor) -> tuple[CoreGaussian, ...]:
    """NLCC and a count; then for each Gaussian its radius, 1, and 4π times its height."""
    if not (header := cursor.peek()) or header.words[0].upper() != "NLCC":
        return ()
    gaussians = []
    for line in (cursor.take() for _ in range(*cursor.take().counts(1, 2))):
        if line.counts(1, 2) != [1]:
            raise line.error("gives a core correction with powers of r; only plain Gaussians are supported")
        radius, _, coefficient = line.numbers(3)
        if not (_CORE_RADII[0] <= radius <= _CORE_RADII[1] and 0 <= coefficient <= _MOST_CORE / radius**3):
            raise line.error(
                f"should give a core radius of {_CORE_RADII[0]:g} to {_CORE_RADII[1]:g} bohr, and a coefficient that "
                "puts 0 to 120 electrons into the core"
            )
        gaussians.append(CoreGaussian(0.5 / radius**2, coefficient / (4 * np.pi)))
    return tuple(gaussians)


def _channels(cursor: Cursor, l: int, has_spin_orbit: bool) -> list[GthChannel]:
    """The radius, the number of projectors, and the upper triangle of h, a row on each line; and then that of k."""
    first = cursor.take()
    (size,) = first.counts(1, 2)
    radius, _, *upper = first.numbers(2 + size)
    if size > _MAX_PROJECTORS or (size and radius <= 0):
        raise first.error(f"should give a positive radius and at most {_MAX_PROJECTORS} projectors")

    def rows(start: int) -> list[float]:
        return [number for row in range(start, size) for number in cursor.take().numbers(size - row)]

    triangles = [upper + rows(1), *(rows(0) for _ in range(has_spin_orbit))]
    return [GthChannel(l, radius, symmetric(triangle)) for triangle in triangles]


def _expect_end(cursor: Cursor) -> None:
    if line := cursor.peek():
        raise line.error("is more than the counts of its entry announce")
