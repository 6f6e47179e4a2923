"""Writing a structure, and saying what its format cannot hold."""

from pathlib import Path

from ase import Atoms

from pbcscf.runtime.files import on_one_rank, replacing
from pbcscf.runtime.warnings import warn
from pbcscf.system.structure import RELAXED_FROM

FORMATS = {".xyz": "extxyz", ".extxyz": "extxyz", ".cif": "cif", ".vasp": "vasp"}
_CONSTRAINTS_HELD = {
    "extxyz": {"FixAtoms", "FixCartesian"},
    "vasp": {"FixAtoms", "FixScaled"},
    "cif": set(),
}


def warn_of_losses(path: str | Path, atoms: Atoms) -> None:
    kind = FORMATS[Path(path).suffix.lower()]
    arrays = {"masses": "masses", "initial_magmoms": "magnetic moments", "initial_charges": "charges"}
    lost = [name for key, name in arrays.items() if kind != "extxyz" and atoms.has(key) and atoms.arrays[key].any()]
    kinds = {type(constraint).__name__ for constraint in atoms.constraints}
    lost += ["constraints"] * (not kinds <= _CONSTRAINTS_HELD[kind])
    if lost:
        cure = "Set them again when you read it." if kind == "extxyz" else "A name that ends in .xyz keeps more."
        warn("output-left-out", "%s cannot hold the %s of this structure. %s", path, " and ".join(lost), cure)


@on_one_rank
def write_structure(path: str | Path, atoms: Atoms) -> None:
    import ase.io
    from ase.constraints import FixCartesian

    kind, atoms = FORMATS[Path(path).suffix.lower()], _with_results(atoms)
    atoms.constraints = [own for own in atoms.constraints if type(own).__name__ in _CONSTRAINTS_HELD[kind]]
    if any(isinstance(own, FixCartesian) for own in atoms.constraints):  # ASE writes only one kind
        atoms.constraints = [FixCartesian(own.index, getattr(own, "mask", [True] * 3)) for own in atoms.constraints]
    with replacing(path) as temporary:
        ase.io.write(temporary, atoms, format=kind, parallel=False)


def _with_results(atoms: Atoms) -> Atoms:
    copy = atoms.copy()
    copy.calc = atoms.calc
    copy.info.pop(RELAXED_FROM, None)
    return copy
