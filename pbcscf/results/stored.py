"""A result as plain data: what its file holds, and all that a report or a plot is made from."""

import json
from collections.abc import Iterator, Mapping
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from pbcscf.errors import InputError
from pbcscf.formats.text_files import read_bytes
from pbcscf.runtime.warnings import RunWarning

FORMAT_VERSION = 1
ERROR_KEYS = ("kmesh_error", "basis_error", "exchange_error")
"""In the order of the fields of Errors."""
_MOST_BYTES = 2**29
"""The force constants of a thousand atoms take 0.4 GB."""
_ALWAYS_THERE = ("format_version", "settings", "structure", "converged", "energy_hartree")
_ATOMIC_UNITS = ("_au", "_hartree")


def _as_array(rows: list[Any]) -> Any:
    """If they are numbers. JSON has no NaN, so a null stands for a row of them."""
    first = next((row for row in rows if row is not None), 0.0)
    try:
        array = np.array([np.full(np.shape(first), np.nan) if row is None else row for row in rows])
    except ValueError:
        return None
    array.flags.writeable = False
    return array if array.size and array.dtype.kind in "bif" else None


def _view(value: Any) -> Any:
    if isinstance(value, dict):
        return Entries(value)
    if isinstance(value, list):
        return tuple(map(_view, value)) if (array := _as_array(value)) is None else array
    return value


class Entries(Mapping[str, Any]):
    def __init__(self, plain: dict[str, Any]) -> None:
        self._plain = plain

    def __getitem__(self, key: str) -> Any:
        return deepcopy(self._plain[key]) if key.endswith("settings") else _view(self._plain[key])

    def __contains__(self, key: object) -> bool:
        return key in self._plain

    def __iter__(self) -> Iterator[str]:
        return iter(self._plain)

    def __len__(self) -> int:
        return len(self._plain)

    def __eq__(self, other: object) -> bool:
        return self._plain == (other._plain if isinstance(other, Entries) else other)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._plain)})"

    def value(self, key: str) -> Any:
        """With its imaginary part, if the file has one; None if the key is absent."""
        imaginary = next((other for other in self if other != key == other.replace("_imag", "", 1)), None)
        return self[key] + 1j * self[imaginary] if imaginary else self.get(key)


class StoredResult(Entries):
    """A read-only mapping with the keys of a result file. Lists of numbers are arrays.

    A key can also be read as an attribute, with its imaginary part and without the ending `_au` or `_hartree`, as in
    `result.epsilon`, `result.alpha_dynamic` or `result.energy`.
    """

    def __getattr__(self, name: str) -> Any:
        for key in () if name.startswith("_") else (name, *(name + unit for unit in _ATOMIC_UNITS)):
            if key in self:
                return self.value(key)
        raise AttributeError(f"This result has no {name!r}.")

    @property
    def atoms(self) -> Atoms:
        """The structure, with its initial moments and its masses."""
        own = self._plain["structure"]
        extras = {"magmoms": own.get("initial_magnetic_moments"), "masses": own.get("masses_amu")}
        return Atoms(own["symbols"], own["positions_angstrom"], cell=own["cell_angstrom"], pbc=own["pbc"], **extras)

    @property
    def warnings(self) -> tuple[RunWarning, ...]:
        """Each has a `code` and a `message`. A file of an earlier release has none."""
        return tuple(RunWarning(entry["code"], entry["message"]) for entry in self._plain.get("warnings", ()))


def plain_entries(result: StoredResult) -> dict[str, Any]:
    return dict(result._plain)  # noqa: SLF001


def read_result(path: str | Path) -> StoredResult:
    """Reads the JSON file that `write_json` or `--json` wrote, in this release or an earlier one.

    `write_json` writes it again unchanged. Raises InputError if the file is no such result.
    """
    content = read_bytes(path, "result", _MOST_BYTES)
    try:
        plain = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not JSON, or is cut short ({error}). Give a file that --json wrote.") from None
    version = plain.get("format_version") if isinstance(plain, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(f"The result {path} has format {version}, from a later pbcscf. Upgrade to read it.")
    if not isinstance(version, int) or not plain.keys() >= set(_ALWAYS_THERE):
        raise InputError(f"{path} is no result of pbcscf. Give a file that --json or write_json wrote.")
    return StoredResult(plain)
