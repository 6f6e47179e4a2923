"""Makes the PySCF values that the tests hold for metals. Usage: pyscf_metals.py Al|Fe [CUTOFF]"""

import sys

import numpy as np
from ase.build import bulk
from pyscf.pbc import dft, gto, scf

symbol = sys.argv[1]
atoms, xc, pseudo, size, cutoff = {
    "Al": (bulk("Al", a=4.05), "pbe", "gth-pbe", 4, 60),
    "Fe": (bulk("Fe", a=2.87), "lda,vwn5", "gth-pade", 2, 600),
}[symbol]
cutoff = float(sys.argv[2]) if len(sys.argv) > 2 else cutoff
# PySCF's spin counts the whole mesh. It only sets the guess, as the spins share their Fermi level.
spin = 4 * size**3 if symbol == "Fe" else 0
cell = gto.M(
    atom=symbol, a=atoms.cell[:], basis="DZVP-MOLOPT-SR-GTH", pseudo=pseudo, ke_cutoff=cutoff, spin=spin, verbose=0
)
peer = (dft.KUKS if spin else dft.KRKS)(cell, cell.make_kpts([size] * 3), xc=xc).multigrid_numint()
peer = scf.addons.smearing_(peer, sigma=0.01, method="fermi")
guess = peer.get_init_guess()
if spin:
    guess = np.array([share * guess.sum(axis=0) for share in (0.59, 0.41)])
peer.run(guess, conv_tol=1e-9)
moment = (sum(map(sum, peer.mo_occ[0])) - sum(map(sum, peer.mo_occ[1]))) / size**3 if spin else 0
print(symbol, cutoff, f"free {peer.e_free:.8f} zero {peer.e_zero:.8f} moment {moment:.5f}", peer.converged)
