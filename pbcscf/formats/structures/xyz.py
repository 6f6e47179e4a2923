"""XYZ and extended XYZ: the last frame is checked and put into the strict form that ASE reads."""

import re
from io import StringIO

from ase import Atoms
from ase.data import atomic_numbers, chemical_symbols

from pbcscf.formats.elements import element_symbol
from pbcscf.formats.properties import ISOTOPES, set_masses, set_moments
from pbcscf.formats.text_files import parse_number

_Row = tuple[int, list[str]]
_KEYS = {"lattice": "Lattice", "properties": "Properties", "pbc": "pbc"}
_SYNONYMS = {"mass": "masses", "magmom": "initial_magmoms", "initial_magmom": "initial_magmoms"}
_KEY_VALUE = re.compile(r"""(?<!\S)["']?([\w-]+)["']?\s*=\s*("(?:\\.|[^"\\])*"|'[^']*'|\[[^=]*\]|\{[^}]*\}|\S+)""")
_ATOM_ROW = re.compile(r"[A-Za-z]{0,2}\d*( [-+.\d]\S*){3}")
_FLAGS = {"T": "T", "TRUE": "T", "1": "T", "F": "F", "FALSE": "F", "0": "F"}


def looks_like_xyz(text: str) -> bool:
    return re.match(r"\s*\d+[ \t]*\n", text) is not None


def parse_xyz(text: str) -> tuple[Atoms, int]:
    """The last frame and the number of frames. Raises ValueError, naming the line."""
    rows = [(number, line.split()) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    start = frame_count = 0
    while start < len(rows):
        comment, atom_rows, vector_rows, start = _split_frame(rows, start)
        frame_count += 1
    settings = {_KEYS.get(key.lower(), key): value for key, value in _KEY_VALUE.findall(comment)}
    if not vector_rows and not settings.keys() & _KEYS.values():
        return _plain_atoms(atom_rows), frame_count
    return _extended_atoms(settings, atom_rows, vector_rows), frame_count


def _isotope_masses(rows: list[_Row], column: int) -> list[float | None]:
    return [ISOTOPES.get(words[column].rstrip("0123456789").upper()) for _, words in rows]


def _split_frame(rows: list[_Row], start: int) -> tuple[str, list[_Row], list[_Row], int]:
    """The comment, the atoms, the cell vectors given as VEC1 to VEC3, and where the next frame starts."""
    number, words = rows[start]
    if not words[0].isdecimal() or _is_atom(words) or int(words[0]) == 0:
        hint = "; the count above may be too small" if start else ""
        raise ValueError(f"line {number} should give the number of atoms, but reads {' '.join(words)[:60]!r}{hint}")
    count, first = int(words[0]), start + 1
    comment = ""
    if first < len(rows) and (rows[first][0] == number + 1 or not _is_atom(rows[first][1])):
        comment, first = " ".join(rows[first][1]), first + 1
    end = first + count
    if end > len(rows):
        raise ValueError(f"line {number} announces {count} atoms, but {len(rows) - first} follow the comment line")
    while end < len(rows) and rows[end][1][0].upper().startswith("VEC"):
        end += 1
    return comment, rows[first : first + count], rows[first + count : end], end


def _is_atom(words: list[str]) -> bool:
    return _ATOM_ROW.match(" ".join(words)) is not None


def _symbol(word: str, line_number: int) -> str:
    """The element of a symbol, a label such as C12, or an atomic number."""
    if word.isdecimal() and int(word) < len(chemical_symbols):
        return chemical_symbols[int(word)]
    letters = word.rstrip("0123456789").capitalize()
    symbol = {"D": "H", "T": "H", "X": "X"}.get(letters) or element_symbol(letters)
    if symbol is None:
        raise ValueError(f"{word[:20]!r} on line {line_number} is not an element")
    return symbol


def _real(word: str, line_number: int) -> float:
    value = parse_number(word)
    if value is None:
        raise ValueError(f"{word[:30]!r} on line {line_number} is not a number such as -1.25")
    return value


def _plain_atoms(rows: list[_Row]) -> Atoms:
    for number, words in rows:
        if len(words) < 4:
            raise ValueError(f"line {number} should give an element and three coordinates, apart by spaces")
    symbols = [_symbol(words[0], number) for number, words in rows]
    if all(_has_second_label(words, symbol) for (_, words), symbol in zip(rows, symbols, strict=True)):
        raise ValueError("its second column seems to hold atomic numbers; give only the element and x, y, z")
    atoms = Atoms(symbols, positions=[[_real(word, number) for word in words[1:4]] for number, words in rows])
    set_masses(atoms, _isotope_masses(rows, 0))
    return atoms


def _has_second_label(words: list[str], symbol: str) -> bool:
    """Whether a row reads like "O 8.0 x y z" or "1 8 x y z", as some programs print their atoms."""
    is_numbered = words[0].isdecimal() and words[1].isdecimal() and int(words[1]) > 0
    return len(words) > 4 and (is_numbered or parse_number(words[1]) == atomic_numbers[symbol])


def _extended_atoms(settings: dict[str, str], atom_rows: list[_Row], vector_rows: list[_Row]) -> Atoms:
    from ase.io.extxyz import read_extxyz

    values = {key: settings[key].strip("\"'") for key in _KEYS.values() if key in settings}
    columns = _columns(values.get("Properties", "species:S:1:pos:R:3"))
    header = ["Properties=" + ":".join(f"{name}:{kind}:{width}" for name, kind, width in columns)]
    if "Lattice" in values:
        header.append(f'Lattice="{_lattice(values["Lattice"])}"')
    if "pbc" in values:
        header.append(f'pbc="{_periodic_flags(values["pbc"])}"')
    header += [f"{key}={value}" for key, value in settings.items() if key not in values]
    kinds = ["element" if name == "species" else kind for name, kind, width in columns for _ in range(width)]
    lines = [str(len(atom_rows)), " ".join(header), *(_strict_row(row, kinds) for row in atom_rows)]
    lines += [_strict_row(row, ["L", "R", "R", "R"]) for row in vector_rows]
    atoms = next(read_extxyz(StringIO("\n".join(lines) + "\n"), index=0))
    if "element" in kinds and not atoms.has("masses"):
        set_masses(atoms, _isotope_masses(atom_rows, kinds.index("element")))
    # ASE files the moments that a run has found under its results.
    found = atoms.calc.results if atoms.calc else {}
    if "magmoms" in found and not atoms.has("initial_magmoms"):
        set_moments(atoms, found["magmoms"])
    return atoms


def _columns(properties: str) -> list[tuple[str, str, int]]:
    if not re.fullmatch(r"([^:\s]+:[SRIL]:\d{1,3}:)+", properties + ":", re.IGNORECASE):
        raise ValueError(f"Properties={properties[:60]} is not of the form species:S:1:pos:R:3")
    fields = properties.split(":")
    names = ["Z" if name.upper() == "Z" else name.lower() for name in fields[::3]]
    names = [name if _SYNONYMS.get(name) in names else _SYNONYMS.get(name, name) for name in names]
    if "pos" not in names and "positions" not in names:
        raise ValueError("Properties names no column pos")
    if not {"species", "Z"} & set(names):
        raise ValueError("Properties names no column species")
    return list(zip(names, map(str.upper, fields[1::3]), map(int, fields[2::3]), strict=True))


def _lattice(value: str) -> str:
    numbers = [parse_number(word) for word in re.findall(r"[^\s,\[\]{}]+", value)]
    if len(numbers) != 9 or None in numbers:
        raise ValueError("Lattice on the comment line should hold nine numbers in quotes")
    return " ".join(map(repr, numbers))


def _periodic_flags(value: str) -> str:
    words = re.findall(r"[^\s,\[\]{}]+", value.upper())
    if len(words) not in (1, 3) or not set(words) <= _FLAGS.keys():
        raise ValueError('pbc on the comment line should hold three flags in quotes, as in pbc="T T F"')
    return " ".join(_FLAGS[word] for word in words)


def _strict_row(row: _Row, kinds: list[str]) -> str:
    number, words = row
    if len(words) < len(kinds):
        raise ValueError(f"line {number} has {len(words)} columns, but {len(kinds)} are needed")
    strict = []
    for word, kind in zip(words, kinds, strict=False):
        if kind == "element":
            word = _symbol(word, number)
        elif kind == "R":
            word = repr(_real(word, number))
        elif kind == "L":
            word = _FLAGS.get(word.upper(), word.upper())
        strict.append(word)
    return " ".join(strict)
