"""Relaxes a layer of sulfur on Al(111), and gives the work function of each side. Slab and mesh are a minimum."""

from ase.build import add_adsorbate, fcc111
from ase.constraints import FixAtoms
from ase.optimize import BFGS

from pbcscf import PBCSCF

slab = fcc111("Al", (1, 1, 3), a=4.05)  # periodic in two directions: no vacuum or dipole correction is needed
add_adsorbate(slab, "S", height=1.9, position="fcc")
slab.set_constraint(FixAtoms(mask=slab.get_tags() > 1))
slab.calc = PBCSCF(xc="pbe", kmesh=(8, 8, 1), smearing=("methfessel-paxton", 0.2), precision=1e-5)
BFGS(slab).run(fmax=0.02)

covered, clean = slab.calc.get_work_functions()
print(f"height = {slab.positions[3, 2] - slab.positions[2, 2]:.2f} Å")
print(f"work function: covered side = {covered:.2f} eV, clean side = {clean:.2f} eV")
