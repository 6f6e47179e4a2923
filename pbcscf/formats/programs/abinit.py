"""ABINIT's input. ASE's reader lacks its repeats, fractions and datasets, and some of its units."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from ase import Atoms
from ase.units import Bohr

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cell_of
from pbcscf.formats.programs.arithmetic import real, whole
from pbcscf.formats.programs.common import LENGTHS, labelled, rows_of, symbol_of
from pbcscf.formats.properties import collinear, set_masses, set_moments
from pbcscf.system.constraints import set_fixed
from pbcscf.system.structure_checks import MAX_ATOMS

_OF_THE_STRUCTURE = r"acell|rprim|angdeg|scalecart|xred|xcart|xangst|natom|typat|znucl|spinat|amu"
_NOT_SUPPORTED = re.compile(
    rf"natrd\d*|nobj\d*|vacnum|structure|xyzfile|include|npspalch|ntypalch|supercell_latt\d*|random_atpos"
    rf"|({_OF_THE_STRUCTURE})(\d*_\w*img|[\d:+*]*\?.*)"
)


def is_abinit(text: str) -> bool:
    """Its output repeats the variables, and ASE reads that."""
    names = set(re.findall(r"\b(znucl|acell|rprim|xred|xcart|xangst|ntypat|structure)(?![a-z_])", text.lower()))
    return "znucl" in names and len(names) > 1 and not re.search(r"\.Version \S+ of ABINIT", text[:5000])


class _Variables:
    """As the last dataset has them."""

    def __init__(self, text: str) -> None:
        self._words: dict[str, list[str]] = {}
        words: list[str] = []
        for word in (word for row in rows_of(re.sub(r'"[^"]*"|=', " ", text)) for word in row):
            if not word[0].isalpha() or word.startswith("sqrt(") or word in LENGTHS:
                words.append(word)
            elif _NOT_SUPPORTED.fullmatch(word):
                raise ValueError(f"{word[:30]} is not supported; list all atoms, or give ABINIT's output")
            else:
                words = self._words[word] = []
        self._suffix = ""
        count, self.structures = self.whole("ndtset", 0, 0, 9999), 1
        if count and any(re.fullmatch(rf"({_OF_THE_STRUCTURE})(\d+|:)", name) for name in self._words):
            self.structures = count
        if count:
            self._suffix = str(int(self.numbers("jdtset", count, [count] * count)[-1]))
            if "udtset" in self._words:
                self._suffix = "".join(f"{n:g}" for n in self.numbers("udtset", 2))

    def has(self, name: str) -> bool:
        return any(name + suffix in self._words for suffix in (self._suffix, ":", ""))

    def whole(self, name: str, default: int, low: int, high: int) -> int:
        return whole(repr(float(self.numbers(name, 1, [default])[0])), name, low, high)

    def numbers(self, name: str, count: int, default: Sequence[float] | None = None, unit: float = 1.0) -> Array:
        """`unit` is that of a length, where the file names none."""
        if name + ":" in self._words and self._suffix and name + self._suffix not in self._words:
            first, steps = self._listed(name + ":", count, unit), int(self._suffix) - 1
            if name + "*" in self._words:
                with np.errstate(over="ignore"):
                    return first * self._listed(name + "*", count, 1.0) ** steps
            return first + steps * self._listed(name + "+", count, unit)
        key = name + self._suffix if name + self._suffix in self._words else name
        return unit * np.array(default, float) if default and key not in self._words else self._listed(key, count, unit)

    def _listed(self, key: str, count: int, unit: float) -> Array:
        values: list[float] = []
        for word in self._words.get(key, []):
            if word in LENGTHS:
                unit = LENGTHS[word]
            elif len(values) < count:
                times, star, value = word.rpartition("*")
                values += [real(value, key)] * (whole(times, key, 0, 10**6) if times else count if star else 1)
        if len(values) < count:
            raise ValueError(f"{key} has {len(values)} numbers, but needs {count}")
        return unit * np.array(values[:count])


def _cell(given: _Variables) -> Array:
    vectors = given.numbers("rprim", 9, [1, 0, 0, 0, 1, 0, 0, 0, 1]).reshape(3, 3)
    if given.has("angdeg") and not given.has("rprim"):
        vectors = cell_of([1, 1, 1, *(angles := given.numbers("angdeg", 3))])
        if np.ptp(angles) < 1e-12 and angles[0] != 90:  # three equal angles put the threefold axis along z
            radius, turns = np.sqrt(2 / 3 * (1 - np.cos(np.radians(angles[0])))), 2 * np.pi / 3 * np.arange(3)
            vectors = np.column_stack([radius * np.cos(turns), radius * np.sin(turns), [np.sqrt(1 - radius**2)] * 3])
    lengths = given.numbers("acell", 3, [1, 1, 1], Bohr)
    return np.asarray(lengths[:, None] * vectors * given.numbers("scalecart", 3, [1, 1, 1]))


def _fixed(given: _Variables, count: int) -> Array:
    is_fixed_ax = np.zeros((count, 3), dtype=bool)
    for suffix, axes in (("", slice(3)), ("x", 0), ("y", 1), ("z", 2)):
        for atom in given.numbers(f"iatfix{suffix}", given.whole(f"natfix{suffix}", 0, 0, count)):
            is_fixed_ax[whole(f"{atom:g}", "iatfix", 1, count) - 1, axes] = True
    return is_fixed_ax


def parse_abinit(text: str) -> tuple[Atoms, int]:
    given = _Variables(text)
    if given.whole("spgroup", 0, 0, 230) and given.whole("brvltt", 0, -1, 7) < 0:
        raise ValueError("brvltt = -1 is not supported; list all atoms, or give ABINIT's output")
    count, types, cell = given.whole("natom", 1, 1, MAX_ATOMS), given.whole("ntypat", 1, 1, 200), _cell(given)
    symbols = [symbol_of(f"{number:g}", "znucl") for number in given.numbers("znucl", types)]
    typat = given.numbers("typat", count, [1] * count if types == 1 else None)
    kinds = [whole(f"{kind:g}", "typat", 1, types) - 1 for kind in typat]
    name = next((name for name in ("xred", "xcart", "xangst") if given.has(name)), "xred")
    places = given.numbers(name, 3 * count, [0, 0, 0] * (count == 1), Bohr if name == "xcart" else 1).reshape(-1, 3)
    atoms = labelled([symbols[kind] for kind in kinds], places @ cell if name == "xred" else places, cell)
    set_masses(atoms, given.numbers("amu", types, [0] * types)[kinds].tolist())
    if max(given.whole(name, 1, 1, 4) for name in ("nsppol", "nspden")) > 1:
        set_moments(atoms, collinear(given.numbers("spinat", 3 * count, [0] * 3 * count)))
    set_fixed(atoms, _fixed(given, count))
    with suppress(ValueError):
        if charge := given.numbers("cellcharge" if given.has("cellcharge") else "charge", 1)[0]:
            atoms.info["charge"] = float(charge)
    return atoms, given.structures
