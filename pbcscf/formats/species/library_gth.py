"""The GTH basis sets and potentials that PySCF ships. Its files are read directly, since importing it is slow."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from pbcscf.formats.basis.cp2k import cp2k_entries, cp2k_labels
from pbcscf.formats.basis.data import Basis, Entry, Potential, name_key
from pbcscf.system.species import GthPotential

# CP2K's databases, in the order in which PySCF searches them.
_BASIS_DATABASES = ("basis/BASIS_MOLOPT", "basis/BASIS_MOLOPT_UCL", "basis/GTH_BASIS_SETS", "basis/BASIS_MOLOPT_UZH")
_POTENTIAL_DATABASES = ("pseudo/GTH_POTENTIALS", "pseudo/POTENTIAL_UZH")
_SPIN_ORBIT_DATABASE = "pseudo/GTH_SOC_POTENTIALS"
_VALENCE_SUFFIX = re.compile(r"-q\d+$")


def is_gth_name(name: str) -> bool:
    return "gth" in name.lower() or "molopt" in name.lower()


def gth_basis(name: str, symbol: str) -> Basis | None:
    """None if the name is unknown or the set lacks the element."""
    entry = _basis_entry(name, symbol)
    if entry is None:
        return None
    basis = entry.read()
    if basis.made_for != "gth":
        return replace(basis, made_for="all-electron")
    basis = replace(basis, gth_family=basis.gth_family or "gth-pbe")
    if basis.valence is None:
        # A basis without a q in its name was made for the potential that has none in its name.
        standard = next((entry for entry in _family("gth-pbe", symbol) if _is_standard(entry)), None)
        return replace(basis, valence=standard.valence if standard else None)
    return basis


def gth_potential(name: str, symbol: str, valence: int | None) -> Potential | None:
    """The potential of that valence, or else the family's standard one. None if there is none of that name."""
    entries = list(_family(name, symbol))
    fitting = [entry for entry in entries if entry.valence == valence]
    preferred = fitting or [entry for entry in entries if _is_standard(entry)] or entries
    if not preferred:
        return None
    return _with_spin_orbit(replace(preferred[0].read(), name=_own_name(preferred[0], symbol)), symbol)


def _with_spin_orbit(potential: Potential, symbol: str) -> Potential:
    """CP2K files these terms apart, with a copy of the scalar part that is padded with zeros."""
    assert isinstance(potential, GthPotential)

    def numbers(own: GthPotential) -> list[float]:
        rest = [value for channel in own.channels for value in channel.coupling.flat if value]
        return [own.local_radius, *filter(None, own.local_coefficients), *rest]

    for entry in _potentials(_SPIN_ORBIT_DATABASE, symbol):
        if entry.valence == sum(potential.electrons_l) and isinstance(twin := entry.read(), GthPotential):
            ours, theirs = numbers(potential), numbers(twin)
            if len(ours) == len(theirs) and np.allclose(ours, theirs, atol=1e-5):
                return replace(potential, spin_orbit_channels=twin.spin_orbit_channels)
    return potential


def gth_basis_names() -> list[str]:
    return _names("basis", _BASIS_DATABASES)


def gth_potential_names() -> list[str]:
    return _names("pseudo", _POTENTIAL_DATABASES)


def _names(folder: str, databases: tuple[str, ...]) -> list[str]:
    labels = {label for database in databases for label in cp2k_labels(_text(database)) if is_gth_name(label)}
    files = [Path(file).stem for file in _single_set_files(folder).values()]
    return files + sorted(labels | {_VALENCE_SUFFIX.sub("", label) for label in labels})


def _basis_entry(name: str, symbol: str) -> Entry[Basis] | None:
    if file := _single_set_files("basis").get(name_key(name)):
        return next(iter(cp2k_entries(_text(file), symbol, name).bases), None)
    for database in _BASIS_DATABASES:
        for entry in cp2k_entries(_text(database), symbol, name).bases:
            if _answers_to(entry.labels, name):
                return entry
    return None


def _family(name: str, symbol: str) -> Iterator[Entry[Potential]]:
    """The element's potentials of that name, those first that PySCF would take."""
    files = _single_set_files("pseudo")
    key = name_key(name).replace("gthlda", "gthpade")
    if key in files:
        yield from _potentials(files[key], symbol)
    for database in _POTENTIAL_DATABASES:
        yield from (entry for entry in _potentials(database, symbol) if _answers_to(entry.labels, name))
    if (parts := re.fullmatch(r"(.+)q(\d{1,3})", key)) and parts[1] in files:
        yield from (entry for entry in _potentials(files[parts[1]], symbol) if entry.valence == int(parts[2]))
    # The Hartree-Fock potentials are in no database.
    for file in files.values():
        yield from (entry for entry in _potentials(file, symbol) if entry.has_label(name))


def _answers_to(labels: tuple[str, ...], name: str) -> bool:
    return any(name_key(name) in (name_key(label), name_key(_VALENCE_SUFFIX.sub("", label))) for label in labels)


def _is_standard(entry: Entry[Potential]) -> bool:
    return any("-q" not in label for label in entry.labels)


def _own_name(entry: Entry[Potential], symbol: str) -> str:
    """The label that no other potential has. POTENTIAL_UZH reuses the names GTH-PBE-qN for refitted parameters."""
    if entry in _potentials(_POTENTIAL_DATABASES[1], symbol):
        taken = {label for other in _potentials(_POTENTIAL_DATABASES[0], symbol) for label in other.labels}
        return next(label for label in entry.labels if label not in taken)
    return entry.labels[0]


@cache
def _potentials(file: str, symbol: str) -> list[Entry[Potential]]:
    """The element's potentials in a file, under the names that they had when the basis sets were made for them.

    CP2K has refitted Na-q9 and U-q14 under their names, and marked the originals _old. Here the refits are marked _new.
    """
    entries = cp2k_entries(_text(file), symbol, file).potentials
    for index, entry in enumerate(entries):
        refit = next((other for other in entries if f"{other.labels[0]}_old" == entry.labels[0]), None)
        if refit:
            entries[index] = replace(entry, labels=refit.labels + entry.labels)
            marked = tuple(f"{label}_new" for label in refit.labels if _VALENCE_SUFFIX.search(label))
            entries[entries.index(refit)] = replace(refit, labels=marked)
    return entries


@cache
def _data_directory() -> Path:
    package = find_spec("pyscf")
    if package is None or package.origin is None:
        raise ModuleNotFoundError("pbcscf needs the package pyscf for its basis sets.")
    return Path(package.origin).parent / "pbc" / "gto"


@cache
def _single_set_files(folder: str) -> dict[str, str]:
    files = sorted((_data_directory() / folder).glob("gth-*.dat"))
    return {name_key(file.stem): f"{folder}/{file.name}" for file in files}


@cache
def _text(file: str) -> str:
    # Older versions of PySCF lack some of the databases.
    path = _data_directory() / file
    return path.read_text(encoding="latin-1") if path.exists() else ""
