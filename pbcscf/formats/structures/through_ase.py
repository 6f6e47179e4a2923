"""The formats that ASE reads for us, and what its readers leave out."""

import re
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms

from pbcscf.formats.programs.common import expanded

_WHOLLY_READ = frozenset(
    "traj bundletrajectory json db extxyz xyz vasp vasp-out vasp-xml vasp-xdatcar espresso-out abinit-out gpaw-out gpw "  # noqa: SIM905
    "castep-castep castep-geom castep-md aims aims-output gaussian-out orca-output nwchem-out cube xsf gen magres "
    "proteindatabank mol sdf cjson".split()
)
_SKIPPED = {
    "gen": {r"\A\s*\d+\s+h\b": "a helical structure"},
    "aims": {r"^\s*(empty|pseudocore)\b": "sites without a nucleus"},
    "mol": {r"^M  ISO": "isotopes", r"^M  (CHG|RAD)": "charges and spins", r"\A.*\n.{20}2D": "a third dimension"},
    "proteindatabank": {r"^MTRIX1.{53}(?!1)": "copies that MTRIX makes", r"^(ATOM  |HETATM).{70} D": "deuterium"},
}
_SKIPPED["sdf"] = _SKIPPED["mol"]


def read_with_ase(path: Path, text: str = "") -> tuple[Atoms, int]:
    """The last frame and the number of frames."""
    from ase.io.formats import UnknownFileTypeError, filetype, iread

    # ASE takes a relative name that begins with "postgres" or "mysql" for a server, and "@" for an index.
    name, last, frame_count = str(path.absolute()), None, 0
    try:
        for frame in iread(name, ":", kind := filetype(name), parallel=False, do_not_split_by_at_sign=True):
            last, frame_count = frame, frame_count + 1
    except UnknownFileTypeError:
        raise ValueError("neither its name nor its content shows a format that ASE knows") from None
    except (ValueError, OSError):
        raise
    except Exception as error:  # its readers raise whatever the failing line happens to raise
        raise ValueError(f"it ends early, or breaks the format that its name suggests ({error})") from error
    if last is None or len(last) == 0:
        raise ValueError("it holds no atoms")
    for pattern, lost in _SKIPPED.get(kind, {}).items():
        if re.search(pattern, text, re.IGNORECASE | re.MULTILINE):
            warnings.warn(f"ASE's reader leaves out {lost}. Convert the file to extended XYZ.", stacklevel=2)
    if kind not in _WHOLLY_READ:
        warnings.warn(
            f"ASE's reader of the format {kind} may skip units, symmetry, masses, moments or constraints. Check that "
            f"this is {last.get_chemical_formula()}, periodic along {last.pbc.sum()} axes, with the right distances.",
            stacklevel=2,
        )
    return _with_the_symmetry_of_a_pdb(last, text) if kind == "proteindatabank" else last, frame_count


def _with_the_symmetry_of_a_pdb(atoms: Atoms, text: str) -> Atoms:
    if np.allclose(atoms.cell.lengths(), 1):  # the format's mark of a molecule
        atoms.pbc, atoms.cell = False, None
    group = re.search(r"^CRYST1.{49}(.{1,11})", text, re.MULTILINE)
    if not atoms.pbc.all() or group is None or "".join(group[1].split()) in ("", "P1"):
        return atoms
    decimals = max(int(np.log10(1000 * atoms.cell.lengths().min())), 3)  # the positions have three, in Å
    sites = [[f"{value:.{decimals}f}" for value in site] for site in atoms.get_scaled_positions(wrap=False)]
    tags = {"_space_group_name_h-m_alt": [re.sub("^H", "R", group[1].strip())]}
    tags["_atom_site_occupancy"] = [str(share or 1) for share in atoms.arrays.get("occupancy", np.ones(len(atoms)))]
    return expanded(atoms.cell.cellpar().tolist(), atoms.get_chemical_symbols(), sites, tags)
