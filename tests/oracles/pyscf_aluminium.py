"""Makes the PySCF value for aluminium in tests/ground/test_metals.py. The mesh is even, or PySCF gains an electron."""

from ase.build import bulk
from pyscf.pbc import dft, gto, scf

cell = gto.M(
    atom="Al", a=bulk("Al", a=4.05).cell[:], basis="DZVP-MOLOPT-SR-GTH", pseudo="gth-pbe", ke_cutoff=60, verbose=0
)
peer = dft.KRKS(cell, cell.make_kpts([4, 4, 4]), xc="pbe").multigrid_numint()
peer = scf.addons.smearing_(peer, sigma=0.01, method="fermi").run(conv_tol=1e-9)
print(f"free energy {peer.e_free:.8f}, at zero smearing {peer.e_zero:.8f}", peer.converged)
