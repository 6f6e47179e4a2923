"""PySCF's generalised SCF of a molecule, with the spin-orbit operator of its own library."""

import numpy as np
from ase.units import Bohr
from pyscf import dft, gto, lib, scf
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc.gto.pseudo import pp_int


def generalised_scf(atoms, xc, basis, pseudo=None):
    """Not yet run. Without a `pseudo`, the basis brings its ECP."""
    options = {"atom": list(zip(atoms.symbols, atoms.positions / Bohr, strict=True)), "unit": "bohr", "verbose": 0}
    mol = gto.M(basis=basis, **options, **({"pseudo": pseudo} if pseudo else {"ecp": basis}))
    peer = scf.GHF(mol) if xc == "hf" else dft.GKS(mol, xc=xc).set(small_rho_cutoff=0)
    if pseudo:
        names = {symbol: f"{pseudo}-soc-q{mol.atom_charge(n)}".upper() for n, symbol in enumerate(atoms.symbols)}
        names |= {"H": pseudo} if "H" in names else {}
        box = periodic_gto.M(a=60 * np.eye(3), basis=basis, pseudo=names, **options)
        operator = 0.5j * pp_int.get_pp_soc(box)[0].real
    else:
        operator = -0.5j * mol.intor("ECPso")
    core = peer.get_hcore() + sum(map(np.kron, lib.PauliMatrices, operator))
    peer.get_hcore = lambda *_: core
    return peer.set(conv_tol=1e-12, conv_tol_grad=3e-9, max_cycle=200, chkfile=None)


def dipoles(peer, fields):
    """Those of the electrons in static fields."""
    core, position = peer.get_hcore(), np.kron(np.eye(2), peer.mol.intor("int1e_r"))
    found = []
    for field in fields:
        peer.get_hcore = lambda *_, field=field: core + np.tensordot(field, position, 1)
        found.append(-np.einsum("amn,nm->a", position, peer.run().make_rdm1()).real)
    return np.array(found)
