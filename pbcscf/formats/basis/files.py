"""Users' files of basis sets and potentials: which format they have, and which of their entries is meant."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from pbcscf.errors import InputError
from pbcscf.formats.basis.cp2k import cp2k_entries, looks_like_cp2k
from pbcscf.formats.basis.crystal import crystal_entries, looks_like_crystal
from pbcscf.formats.basis.data import Basis, DataError, ElementEntries, Entry, Potential, data_lines
from pbcscf.formats.basis.gaussian import gaussian_entries, looks_like_gaussian
from pbcscf.formats.basis.nwchem import ecp_section_lines, looks_like_nwchem, nwchem_entries
from pbcscf.formats.text_files import read_text

_T = TypeVar("_T")


@dataclass(frozen=True)
class FileSource:
    """A file, and the label after the colon of FILE:LABEL that picks one of its entries."""

    path: str
    label: str = ""

    def __str__(self) -> str:
        return f"{self.path}:{self.label}" if self.label else self.path


def file_source(choice: str | Path) -> FileSource | None:
    """The file that a choice means; None if it is to be taken as a name in the library."""
    text = os.path.expanduser(choice)
    if os.path.isfile(text):
        return FileSource(text)
    path, _, label = text.rpartition(":")
    if os.path.isfile(path):
        return FileSource(path, label)
    # No library name holds these characters, so the file is missing and reading it says so.
    is_path = isinstance(choice, Path) or any(character in text for character in "/\\.")
    return FileSource(text) if is_path and "\n" not in text else None


def file_basis(source: FileSource, symbol: str) -> Basis | None:
    """The element's basis, with the potential that the file gives it; None if the file lacks the element."""
    entries = _entries(source, symbol, "basis")
    entry = _only(_labelled(entries.bases, source, symbol), source, symbol)
    if entry is None:
        return None
    basis = entry.read()
    # In CRYSTAL's format an ECP belongs to its own entry, and not to another basis of the element.
    potentials = [other for other in entries.potentials if not "".join(other.labels).isdecimal()]
    if basis.potential is None and len(potentials := _for_valence(potentials, basis.valence)) == 1:
        return replace(basis, potential=potentials[0].read())
    if basis.potential is None and potentials:
        raise DataError("it gives the element several potentials; keep one, or move them to a file for pseudo")
    return basis


def file_potential(source: FileSource, symbol: str, valence: int | None) -> Potential | None:
    """The element's potential, by preference one of that valence; None if the file lacks the element."""
    entries = _labelled(_entries(source, symbol, "potential").potentials, source, symbol)
    entry = _only(_for_valence(entries, valence), source, symbol)
    return entry.read() if entry else None


def _entries(source: FileSource, symbol: str, purpose: str) -> ElementEntries:
    text = read_text(source.path, purpose)
    lines = data_lines(text)
    if looks_like_gaussian(lines):
        return gaussian_entries(lines, symbol, str(source))
    ecp_lines = ecp_section_lines(lines)
    ecp_numbers = {line.number for line in ecp_lines}
    other_lines = [line for line in lines if line.number not in ecp_numbers]
    if looks_like_cp2k(other_lines) and not looks_like_nwchem(other_lines):
        rest = "\n".join("" if number in ecp_numbers else row for number, row in enumerate(text.split("\n"), 1))
        entries = cp2k_entries(rest, symbol, str(source))
        entries.potentials.extend(nwchem_entries(ecp_lines, symbol, str(source)).potentials)
        return entries
    if looks_like_nwchem(lines):
        return nwchem_entries(lines, symbol, str(source))
    if looks_like_crystal(lines):
        return crystal_entries(lines, symbol, str(source))
    raise InputError(
        f"The {purpose} file {source.path} is not in NWChem, CP2K, CRYSTAL or Gaussian format. "
        "Save it in one of these; the Basis Set Exchange offers all four."
    )


def _labelled(entries: list[Entry[_T]], source: FileSource, symbol: str) -> list[Entry[_T]]:
    if not source.label or not entries:
        return entries
    chosen = [entry for entry in entries if entry.has_label(source.label)]
    chosen = chosen or [entry for entry in entries if entry.has_label(f"{source.label}-q{entry.valence}")]
    if not chosen:
        raise InputError(f"{source.path} has no entry {source.label} for {symbol}. Choose from: {_names(entries)}.")
    return chosen


def _for_valence(entries: list[Entry[_T]], valence: int | None) -> list[Entry[_T]]:
    return [entry for entry in entries if entry.valence == valence] or entries


def _only(entries: list[Entry[_T]], source: FileSource, symbol: str) -> Entry[_T] | None:
    if len(entries) > 1:
        raise InputError(
            f"{source} has {len(entries)} entries for {symbol}: {_names(entries)}. "
            f"Keep one, or choose one by writing {source.path}:LABEL."
        )
    return entries[0] if entries else None


def _names(entries: list[Entry[_T]]) -> str:
    names = [entry.labels[0] if entry.labels else "(no label)" for entry in entries]
    return ", ".join(names[:8]) + (", ..." if len(names) > 8 else "")
