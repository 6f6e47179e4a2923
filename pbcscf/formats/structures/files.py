"""Reading a structure file of any format."""

import logging
import os
import re
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ase import Atoms

from pbcscf.errors import InputError
from pbcscf.formats.cif.reader import FormulaMismatch, parse_cif
from pbcscf.formats.programs.selection import parse_program_file
from pbcscf.formats.structures.poscar import looks_like_poscar, parse_poscar
from pbcscf.formats.structures.through_ase import read_with_ase
from pbcscf.formats.structures.xyz import looks_like_xyz, parse_xyz
from pbcscf.formats.text_files import decode_text, read_bytes
from pbcscf.runtime.warnings import warn

_log = logging.getLogger(__name__)

_PICKLE = re.compile(rb"PickleTrajectory|\x80[\x02-\x05]")
_COMPRESSED_SUFFIX = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_TEXT_SUFFIXES = (
    ".cif",
    ".mcif",
    ".xyz",
    ".extxyz",
    ".vasp",
    ".poscar",
    ".in",
    ".pwi",
    ".abi",
    ".cell",
    ".res",
    ".gui",
)
_POSCAR_NAMES = ("POSCAR", "CONTCAR")
_CIF_BLOCK = re.compile(r"^[ \t]*data_", re.IGNORECASE | re.MULTILINE)


def read_structure(path: str | Path, *, sites_as_given: bool = False) -> Atoms:
    """The structure in a file: a CIF, another program's input, or any that ASE reads. Of several, the last.

    A CIF whose sites do not match its formula is refused, or with `sites_as_given` read with a warning.
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            atoms, frame_count = _read_last_frame(Path(path), sites_as_given)
    except InputError:
        raise
    except FormulaMismatch as error:
        raise InputError(
            f"The structure file {path} contradicts itself: {error}. Add the missing atoms or correct the file; "
            "--sites-as-given, or sites_as_given=True in read_structure, reads the sites as they are."
        ) from None
    except Exception as error:  # ASE's readers raise whatever the failing line happens to raise.
        cause = " ".join(str(error).split())[:300].rstrip(".") or "it ends early or breaks its format"
        raise InputError(
            f"Cannot read the structure file {path}: {cause}. Correct it, or export it again as CIF, POSCAR or XYZ."
        ) from error
    for warning in caught:
        if issubclass(warning.category, UserWarning):
            warn("doubtful-file", "%s: %s", path, warning.message)
    if frame_count > 1:
        warn("input-ignored", "%s holds %d structures; the last one is used.", path, frame_count)
    return atoms


def _read_last_frame(path: Path, sites_as_given: bool) -> tuple[Atoms, int]:
    if _is_bundle_trajectory(path):
        return read_with_ase(path)
    content = read_bytes(path, "structure")
    if _PICKLE.match(content) or path.suffix.lower() in (".pkl", ".pckl", ".pickle"):
        raise ValueError("it is a Python pickle, and loading one can run any code")
    name = _COMPRESSED_SUFFIX.sub("", path.name)
    text = decode_text(content)
    if text is None:
        if Path(name).suffix.lower() in _TEXT_SUFFIXES or name.upper() in (*_POSCAR_NAMES, "COORD"):
            raise ValueError("it is not text, or is damaged")
        return read_with_ase(path) if name == path.name else _read_copy_with_ase(name, content)
    if not text.strip():
        raise ValueError("it is empty")
    if parse := _own_parser(name, text, path, sites_as_given):
        return parse(text)
    if found := parse_program_file(text, name, path.parent):
        _log.info("Only the structure is taken from this file for %s, and none of its method or k points.", found[0])
        return found[1:]
    # The file itself is read where possible, because some formats look for their companions beside it.
    is_clean = name == path.name and text.encode() == content
    return read_with_ase(path, text) if is_clean else _read_copy_with_ase(name, text.encode(), text)


def _is_bundle_trajectory(path: Path) -> bool:
    return os.path.isfile(path / "metadata.json")


def _own_parser(name: str, text: str, path: Path, sites_as_given: bool) -> Callable[[str], tuple[Atoms, int]] | None:
    """The parser for CIF, XYZ or POSCAR. The content decides first, because files get renamed."""

    def parse_this_poscar(text: str) -> tuple[Atoms, int]:
        return parse_poscar(text, path), 1

    suffix = Path(name).suffix.lower()
    if _CIF_BLOCK.search(text) and (suffix in (".cif", ".mcif") or "_atom_site" in text.lower()):
        return partial(parse_cif, sites_as_given=sites_as_given)
    if looks_like_poscar(text):
        return parse_this_poscar
    if suffix in (".xyz", ".extxyz") or (suffix in ("", ".txt") and looks_like_xyz(text)):
        return parse_xyz
    if suffix == ".cif":
        return partial(parse_cif, sites_as_given=sites_as_given)
    if suffix in (".vasp", ".poscar") or name.upper() in _POSCAR_NAMES:
        return parse_this_poscar
    return None


def _read_copy_with_ase(name: str, content: bytes, text: str = "") -> tuple[Atoms, int]:
    from tempfile import TemporaryDirectory

    with TemporaryDirectory() as directory:
        copy = Path(directory, name)
        copy.write_bytes(content)
        return read_with_ase(copy, text)
