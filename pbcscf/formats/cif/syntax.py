"""CIF text → data blocks of tags and values. gemmi reads the syntax; a file that it rejects is read item by item."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from gemmi import cif

CifBlock = dict[str, list[str]]
"""Values by tag. Tags are in lower case, with "_" for "."; a tag outside a loop has one value."""

NULLS = ("?", ".")

_TEXT_FIELD = re.compile(r"^;(.*?)\n;", re.MULTILINE | re.DOTALL)
_TRIPLE_QUOTES = re.compile(r"(?<!\S)(\"{3}|'{3})(.{0,20000}?)\1", re.DOTALL)
_KEYWORD = re.compile(r"\s*(data_|loop_|save_|stop_|global_|_)\S*", re.IGNORECASE)
_STRUCTURE_TAG = re.compile(r"(?<!\S)_(cell|atom_site(?!_aniso)|symmetry|space_group|chemical_formula)", re.IGNORECASE)


class _Item(NamedTuple):
    """A tag with its value, or a loop with its values row by row. One without tags opens a data block."""

    tags: list[str]
    values: list[str]
    line: int


def parse_blocks(text: str) -> list[CifBlock]:
    """Raises ValueError, naming the line."""
    # gemmi takes other characters only within quotes, and no value that matters has any.
    text = re.sub(r"[^\t\n -~]", "~", text)
    if re.match(r"\s*#\\#CIF_2", text, re.IGNORECASE):
        text = _TRIPLE_QUOTES.sub(
            lambda m: "'" + " ".join(m[2].replace("'", "~").split()) + "'" + "\n" * m[0].count("\n"), text
        )
    try:
        items = _strict_items(text)
    except ValueError:
        items = list(_salvaged_items(text))
    blocks: list[CifBlock] = []
    for item in items:
        if not item.tags:
            blocks.append({})
        elif not blocks:
            raise ValueError(f"a line data_NAME is missing above line {item.line}")
        elif item.values:
            _store(blocks[-1], item)
    return blocks


def first_value(block: CifBlock, *tags: str) -> str:
    """The first value that any of the tags gives; empty if none does."""
    values = (value for tag in tags for value in block.get(tag, []))
    return next((value for value in values if value.strip("() ").lower() not in ("", *NULLS, "unknown")), "")


def _strict_items(text: str) -> list[_Item]:
    items = []
    for block in cif.read_string(text, check_level=0):
        items.append(_Item([], [], 0))
        for item in block:
            pair: Any = item.pair
            if pair:
                items.append(_Item([pair[0]], [_unquoted(pair[1])], item.line_number))
            elif item.loop:
                items.append(_Item(item.loop.tags, list(map(_unquoted, item.loop.values)), item.line_number))
    return items


def _unquoted(value: str) -> str:
    return value if value in NULLS else cif.as_string(value).strip() or "?"


def _salvaged_items(text: str) -> Iterator[_Item]:
    """The items that describe the structure. A broken title or table of authors does not touch it."""
    for number, statement in _statements(text):
        if statement.lstrip().lower().startswith("data_"):
            yield _Item([], [], number)
        elif _STRUCTURE_TAG.search(statement):
            try:
                yield from (item._replace(line=number) for item in _strict_items(f"data_a {statement}")[1:])
            except ValueError:
                yield _loose_item(statement, number)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """The text of each item or loop, and the line on which it starts."""
    if text.count("\n;") > 1:
        text = _TEXT_FIELD.sub(
            lambda field: f"'{' '.join(field[1].split())}'" + "\n" * field[0].count("\n") + " ", text
        )
    lines: list[str] = []
    start, in_header = 1, False
    for number, line in enumerate(text.split("\n"), 1):
        if not line.strip() or line.lstrip().startswith("#"):
            continue
        keyword = _KEYWORD.match(line)
        is_bare = keyword is not None and all(map(_KEYWORD.match, line.split("#")[0].split()))
        # GULP writes the tags of a loop without rows, and goes on with single items.
        has_one_value = keyword is not None and not is_bare and len(_values(line[keyword.end() :])) == 1
        if keyword and (keyword[1] != "_" or not in_header or has_one_value):
            yield start, "\n".join(lines)
            start, lines, in_header = number, [], keyword[1].lower() == "loop_"
        in_header &= is_bare
        lines.append(line)
    yield start, "\n".join(lines)


def _loose_item(statement: str, line: int) -> _Item:
    tags, position = [], 0
    while keyword := _KEYWORD.match(statement, position):
        tags.append(keyword[0].strip())
        position = keyword.end()
        if statement[position : position + 80].lstrip(" \t").startswith("#"):
            position = (statement + "\n").index("\n", position)
    values = [value for row in statement[position:].split("\n") for value in _values(row)]
    if tags and tags[0].lower() == "loop_" and len(tags) > 1:
        return _Item(tags[1:], values, line)
    # People leave out the quotes around a name with spaces.
    return _Item(tags[-1:] or ["_"], [" ".join(values) or "?"], line)


def _values(row: str) -> list[str]:
    try:
        (_, loop) = _strict_items(f"data_a loop_ _a {row}")
    except ValueError:
        return [word.strip("'\"") or "?" for word in row.split(" #")[0].split()]
    return loop.values


def _store(block: CifBlock, item: _Item) -> None:
    tags, values = [tag.lower().replace(".", "_") for tag in item.tags], item.values
    if tags[-1].endswith("_xyz") and len(tags) <= 2 and "magn" not in tags[-1]:
        values = _rejoined_operators(values, len(tags))
    if len(values) % len(tags) and any(re.match("_atom_site_(fract|cartn)|.*_xyz$", tag) for tag in tags):
        raise ValueError(f"the loop that starts on line {item.line} has an incomplete row")
    for index, tag in enumerate(tags):
        column = values[index :: len(tags)]
        if block.get(tag, column) != column and re.match("_cell_(length|angle)|_atom_site_(fract|cartn)", tag):
            raise ValueError(f"line {item.line} gives {tag} a second time, with another value")
        block[tag] = column


def _rejoined_operators(values: list[str], column_count: int) -> list[str]:
    """The values of a loop of symmetry operators, which are often written as -x, y, z without quotes."""
    texts: list[str] = []
    for value in values:
        in_operator = bool(texts) and len(texts) % column_count == 0 and len(texts[-1]) < 200
        if in_operator and texts[-1] not in NULLS and (texts[-1].count(",") < 2 or texts[-1].endswith(",")):
            texts[-1] += value
        else:
            texts.append(value)
    return texts
