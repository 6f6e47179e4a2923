"""Writes peer_cells.json: inputs of Quantum ESPRESSO and ABINIT, with the cells and positions that those print.

    python tests/oracles/peer_cells.py

It needs Debian's quantum-espresso, quantum-espresso-data, abinit and abinit-data. Lengths are in bohr.
"""

import json
import re
import subprocess
import tempfile
from pathlib import Path

import numpy as np

ESPRESSO = """&control pseudo_dir = '/usr/share/espresso/pseudo', nstep = 0 /
&system
  {lattice}
  nat = 2, ntyp = 1, ecutwfc = 5, nosym = .true.
/
&electrons /
ATOMIC_SPECIES
Si 28.085 Si.pz-vbc.UPF
ATOMIC_POSITIONS {unit}
Si 0 0 0
Si 1/4 0.3 -0.35
K_POINTS gamma
{cell}"""
IBRAVS = (1, 2, 3, -3, 4, 5, -5, 6, 7, 8, 9, -9, 91, 10, 11, 12, -12, 13, -13, 14)
CELLDM = "celldm(1) = 10.3, celldm(2) = 1.2, celldm(3) = 1.45, celldm(4) = 0.2, celldm(5) = -0.15, celldm(6) = 0.1"
ABC = "A = 5.4, B = 6.1, C = 7.3, cosAB = 0.2, cosAC = -0.15, cosBC = 0.1"
VECTORS = "\n1.0 0.1 0\n0 1.2 0.1\n0.2 0 1.3\n"
ABINIT = [
    "acell 3*10.3 rprim 0 .5 .5 .5 0 .5 .5 .5 0 xred 0 0 0 1/4 1/4 1/4",
    "acell 5.4 6 7 Angstrom xred 3*0 3*0.25",
    "acell 3*1 scalecart 10 11 12 rprim 0 .5 .5 .5 0 .5 .5 .5 0 xred 0 0 0 .25 .25 .25",
    "acell 2*7 11 rprim sqrt(0.75) 0.5 0 -sqrt(3/4) 1/2 0 0 0 1 xred 1/3 2/3 0 -1/3 -2/3 .5",
    "acell 3*9 angdeg 3*57 xred 0 0 0 .25 .25 .25",
    "acell 7 7 11 angdeg 90 90 120 xred 1/3 2/3 0 2/3 1/3 1/2",
    "acell 7 8 9 angdeg 80 95 105 xcart 0 0 0 2 2.5 3",
    "acell *10 xcart 0 0 0 1.3 1.4 1.5 angstr",
    "ACELL = 1.0d1 1.1D+01 12. Bohr # 5 5 5\nXRED = 0.0 0.0 0.0 ! first\n 0.25 0.25 0.25",
    "acell 3*0.55 nm xred 0 0 0 .25 .25 .25",
    "ndtset 2 acell1 3*10 acell2 3*11 xred 0 0 0 .25 .25 .25",
    "ndtset 3 acell: 3*10 acell+ 0.2 0.3 0.4 xred 0 0 0 .25 .25 .25",
    "ndtset 2 jdtset 4 7 acell 3*10 xred 0 0 0 .25 .25 .25 xred7 0 0 0 .2 .3 .4",
    "acell 10 11 12 rprim 1 .1 0 0 1 .2 .1 0 1 scalecart 1 1.1 0.9 xcart 0 0 0 2 2.5 3",
]


def numbers(text):
    return np.array(re.findall(r"-?\d+\.\d+(?:E[+-]\d+)?", text), dtype=float)


def espresso(text, folder):
    printed = subprocess.run(["pw.x"], input=text, cwd=folder, capture_output=True, text=True).stdout
    alat = float(re.search(r"celldm\(1\)= *(\S+)", printed)[1])
    cell, positions = (numbers(" ".join(re.findall(rf"\b{name}\( *\d\) = (.*)", printed))) for name in ("a", "tau"))
    return alat * cell, alat * positions


def abinit(text, folder):
    pseudo = next(Path("/usr/share").glob("abinit*/**/14si.pspnc"))
    Path(folder, "a.abi").write_text(f'{text}pseudos "{pseudo}"\n')
    subprocess.run(["abinit", "a.abi"], cwd=folder, capture_output=True)
    printed = Path(folder, "a.abo").read_text()
    cell = np.array([numbers(row)[:3] for row in re.findall(r"R\(\d\)=(.*)", printed)[-3:]])
    return cell, numbers(re.findall(r"\n +xcart\d* +(.*\n.*)", printed)[-1])


def inputs():
    for ibrav in IBRAVS:
        for lengths, unit in ((CELLDM, "crystal"), (ABC, "alat")):
            yield espresso, ESPRESSO.format(lattice=f"ibrav = {ibrav}, {lengths}", unit=unit, cell="")
    for lattice, unit in (("celldm(1) = 10.3", "alat"), ("A = 5.4", "{alat}")):
        yield (
            espresso,
            ESPRESSO.format(lattice=f"ibrav = 0, {lattice}", unit="", cell=f"CELL_PARAMETERS {unit}{VECTORS}"),
        )
    for text in ABINIT:
        rest = "ntypat 1 znucl 14 natom 2 typat 2*1\necut 1 kptopt 0 nstep 1 toldfe 1 nsym 1 chkprim 0 prtwf 0 prtden 0"
        yield abinit, f"{text}\n{rest}\n"


if __name__ == "__main__":
    rows = []
    for program, text in inputs():
        with tempfile.TemporaryDirectory() as folder:
            cell, positions = program(text, folder)
        rows.append(json.dumps([text, *(np.round(values, 6).ravel().tolist() for values in (cell, positions))]))
    Path(__file__).with_suffix(".json").write_text("[\n" + ",\n".join(rows) + "\n]\n")
