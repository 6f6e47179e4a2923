"""The molecular basis sets and ECPs that PySCF ships.

PySCF's parsers evaluate what they cannot read, so they only ever get a name from PySCF's own table.
"""

import os
import re
from importlib import import_module
from pathlib import Path
from typing import Any

from ase.data import atomic_numbers

from pbcscf.formats.basis.data import Basis, DataError, make_ecp, make_shell, name_key, sorted_shells
from pbcscf.formats.species.core_region import describes_core
from pbcscf.system.species import Ecp, EcpTerm

_POPLE_NAME = re.compile(r"((?:321|631|6311)\+{0,2}g)\(((?:[23]?[pdf])+)(?:,((?:[23]?[pdf])+))?\)")
# Families whose ECPs are filed under another name than their functions.
_ECP_NAMES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", r"\1"),
    (r"bfdv.z", "bfd"),
    (r"(?:aug)?ccp(?:wc)?v.zpp", "ccpvdzpp"),
    (r"def2mtzvpp?", "def2tzvp"),
    (r"qavgvszps", "ecpqvszp"),
)
# The def2 and pob sets describe only the valence from Rb on: (last atomic number, electrons in the core).
_DEF2_CORES = ((36, 0), (54, 28), (57, 46), (71, 28), (86, 60))


def is_molecular_name(name: str) -> bool:
    key = name_key(name)
    return key in _library().ALIAS or _POPLE_NAME.fullmatch(key) is not None


def molecular_names() -> list[str]:
    """The names in their usual spelling, where a file name gives it."""
    stems = {key: Path(file).stem for key, file in _library().ALIAS.items() if isinstance(file, str)}
    keys = filter(is_molecular_name, _library().ALIAS)
    return [stems[key] if name_key(stems.get(key, "")) == key else key for key in keys]


def molecular_basis(name: str, symbol: str) -> Basis | None:
    """The basis with the ECP that it was made for; None if the set lacks the element."""
    key = name_key(name)
    records = _basis_records(key, symbol)
    if not records:
        return None
    # Relativistic sets put the number κ before the rows; it has no meaning for spherical functions.
    shells = sorted_shells(make_shell(l, [row for row in rows if not isinstance(row, int)]) for l, *rows in records)
    atomic_number = atomic_numbers[symbol]
    if ecp := molecular_ecp(name, symbol):
        return Basis(name, shells, "ecp", atomic_number - ecp.core_electrons, ecp)
    if key.endswith("ppnr") and (relativistic := molecular_ecp("ccpvdzpp", symbol)):
        return Basis(name, shells, "ecp", atomic_number - relativistic.core_electrons)
    if re.match("(ma)?def2|pob", key) and atomic_number > 36:
        return Basis(name, shells, "ecp", next((atomic_number - n for z, n in _DEF2_CORES if atomic_number <= z), None))
    return Basis(name, shells, "all-electron" if describes_core(shells, atomic_number) else "ecp")


def molecular_ecp(name: str, symbol: str) -> Ecp | None:
    """The ECP of that name, or of the basis of that name; None if it has none for the element."""
    from pyscf.lib.exceptions import BasisNotFoundError

    key = name_key(name)
    key = next((match.expand(other) for pattern, other in _ECP_NAMES if (match := re.fullmatch(pattern, key))), key)
    file = _library().ALIAS.get(key)
    if not isinstance(file, str) or not file.endswith(".dat"):
        return None
    try:
        record = _library().parse_nwchem_ecp.load(_path(file), symbol)
    except BasisNotFoundError:
        raise DataError("its ECP is damaged in PySCF's library") from None
    if not record:
        return None
    rows = [(l, power, row) for l, by_power in record[1] for power, own in enumerate(by_power) for row in own]
    parts = ([EcpTerm(l, power, row[0], row[n]) for l, power, row in rows if n < len(row)] for n in (1, 2))
    return make_ecp(name, record[0], *parts)


def _library() -> Any:
    return import_module("pyscf.gto.basis")


def _path(file: str) -> str:
    return os.path.join(os.path.dirname(_library().__file__), file)


def _basis_records(key: str, symbol: str) -> list[Any]:
    """Shells in PySCF's form. Its own `load` is avoided: it would parse a user's file that has the name of a set."""
    from pyscf.lib.exceptions import BasisNotFoundError

    files = _library().ALIAS.get(key) or _pople_files(key, symbol)
    if isinstance(files, str) and not files.endswith(".dat"):
        return getattr(import_module(f"pyscf.gto.basis.{files}"), symbol, [])
    paths = map(_path, [files] if isinstance(files, str) else files)
    try:
        return [shell for path in paths for shell in _library().parse_nwchem.load(path, symbol, optimize=False)]
    except (BasisNotFoundError, FileNotFoundError):
        return []


def _pople_files(key: str, symbol: str) -> list[str]:
    """The files of a name such as 6-311+G(2df,p): before the comma for heavy atoms, after it for H and He."""
    core, heavy, light = _POPLE_NAME.findall(key)[0]
    if core not in _library().ALIAS:
        return []
    family = f"{core[0]}-{core[1:].replace('+', '').upper()}"
    extras = re.findall(r"\d?[pdf]", light if symbol in ("H", "He") else heavy)
    return [_library().ALIAS[core], *(f"pople-basis/{family}-polarization-{extra}.dat" for extra in extras)]
