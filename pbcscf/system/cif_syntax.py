"""The syntax of CIF: text → data blocks of tags and values."""

import re
from collections.abc import Iterator
from typing import NamedTuple

CifBlock = dict[str, list[str]]
"""Values by tag. Tags are in lower case, with "_" for "."; a tag outside a loop has one value."""

_TOKEN = re.compile(
    r"""^;(?P<text>(?s:.*?))\n;|\#.*|(?P<quote>['"])(?P<quoted>.*?)(?P=quote)(?=\s|\Z)|(?P<bare>\S+)""", re.MULTILINE
)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


def parse_blocks(text: str) -> list[CifBlock]:
    """Raises ValueError, naming the line."""
    statements: list[tuple[_Token, list[_Token]]] = []
    for token in _tokens(text):
        if token.kind != "value":
            statements.append((token, []))
        elif statements:
            statements[-1][1].append(token)
    blocks: list[CifBlock] = []
    loop_tags: list[str] | None = None
    for head, values in statements:
        if loop_tags and len(values) == 1 and values[0].line == head.line:
            # GULP writes the tags of a loop without rows, and goes on with single items.
            loop_tags = None
        if head.kind == "data":
            blocks.append({})
            loop_tags = None
        elif not blocks:
            raise ValueError(f"a line data_NAME is missing above line {head.line}")
        elif head.kind == "loop":
            loop_tags = []
        elif loop_tags is None:
            # People leave out the quotes around a name with spaces.
            _store(blocks[-1], head.text, [" ".join(value.text for value in values) or "?"], head.line)
        else:
            loop_tags.append(head.text)
            if values:
                _store_loop(blocks[-1], loop_tags, values)
                loop_tags = None
    return blocks


def _tokens(text: str) -> Iterator[_Token]:
    line, position = 1, 0
    for match in _TOKEN.finditer(text):
        line += text.count("\n", position, match.start())
        position = match.start()
        if match["bare"] is None:
            if not match[0].startswith("#"):
                yield _Token("value", (match["text"] or match["quoted"] or "").strip(), line)
            continue
        word = match["bare"].lower()
        if word.startswith("_"):
            yield _Token("tag", word.replace(".", "_"), line)
        elif word == "loop_" or word.startswith("data_"):
            yield _Token(word[:4], word, line)
        else:
            yield _Token("value", match["bare"], line)


def _store_loop(block: CifBlock, tags: list[str], values: list[_Token]) -> None:
    texts = [value.text for value in values]
    if tags[-1].endswith("_xyz") and len(tags) <= 2:
        texts = _rejoined_operators(values, len(tags))
    # A broken table of authors or bond lengths does not touch the structure.
    if len(texts) % len(tags) and any(re.match("_atom_site_(fract|cartn)|.*_xyz$", tag) for tag in tags):
        raise ValueError(f"the loop whose values start on line {values[0].line} has an incomplete row")
    for column, tag in enumerate(tags):
        _store(block, tag, texts[column :: len(tags)], values[0].line)


def _rejoined_operators(values: list[_Token], column_count: int) -> list[str]:
    """The values of a loop of symmetry operators, which are often written as -x, y, z without quotes."""
    texts: list[str] = []
    for value in values:
        in_operator = bool(texts) and len(texts) % column_count == 0
        if in_operator and (texts[-1].count(",") < 2 or texts[-1].endswith(",")):
            texts[-1] += value.text
        else:
            texts.append(value.text)
    return texts


def _store(block: CifBlock, tag: str, values: list[str], line: int) -> None:
    if block.get(tag, values) != values and re.match("_cell_(length|angle)|_atom_site_(fract|cartn)", tag):
        raise ValueError(f"line {line} gives {tag} a second time, with another value")
    block[tag] = values
