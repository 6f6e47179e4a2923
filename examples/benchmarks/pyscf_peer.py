"""PySCF on ./cell.xyz, for speed.py. Usage: pyscf_peer.py XC BASIS MESH SETTING SECONDS"""

import json
import os
import sys
import threading
from pathlib import Path

from ase.io import read
from pyscf.pbc import dft, gto


def finish(energy: float | None) -> None:
    Path("result.json").write_text(json.dumps({} if energy is None else {"energy": energy}))
    os._exit(0)


xc, basis, size, setting, seconds = sys.argv[1:]
limit = threading.Timer(float(seconds), finish, [None])
limit.daemon = True
limit.start()

atoms, symmetric = read("cell.xyz"), "symmetry" in setting
pseudo = ("gth-pade" if xc.startswith("lda") else "gth-pbe") if "gth" in basis.lower() else None
cell = gto.M(
    atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
    a=atoms.cell[:],
    basis=basis,
    pseudo=pseudo,
    ke_cutoff=None if "fitted" in setting else 60,  # the cutoff that pbcscf takes for silicon
    space_group_symmetry=symmetric,
    max_memory=12000,
    verbose=0,
)
peer = dft.KRKS(
    cell, cell.make_kpts([int(size)] * 3, space_group_symmetry=symmetric, time_reversal_symmetry=symmetric), xc=xc
)
if "fitted" in setting:
    peer = peer.density_fit()
if "multigrid" in setting:
    peer = peer.multigrid_numint()
finish(peer.kernel())
