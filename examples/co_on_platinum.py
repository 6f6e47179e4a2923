"""The adsorption energy of CO on top of a Pt(111) atom, with and without counterpoise.

Slab and mesh are a minimum, and the adsorbed geometry is a typical one of PBE. surface.py shows how to relax it.
"""

import numpy as np
from ase import Atoms
from ase.build import fcc111, root_surface
from ase.optimize import BFGS
from ase.units import Hartree

from pbcscf import PBCSCF, run_counterpoise

method = {"xc": "pbe", "precision": 1e-4, "scf_tolerance": 1e-6}
free = Atoms("CO", [(0, 0, 0), (0, 0, 1.14)], calculator=PBCSCF(**method))
BFGS(free, logfile=None).run(fmax=0.05)

slab = root_surface(fcc111("Pt", (1, 1, 3), a=3.97), 3)  # √3 × √3: a third of a monolayer
top = slab.positions[slab.positions[:, 2].argmax()]
covered = slab + Atoms("CO", top + np.outer([1.85, 1.85 + 1.16], [0, 0, 1]))

found = run_counterpoise(covered, fragment=[9, 10], kmesh=(5, 5, 1), smearing=("methfessel-paxton", 0.2), **method)
adsorption = (found.ground.energy - found.energies_alone[1]) * Hartree - free.get_potential_energy()
print(f"adsorption energy = {adsorption:.2f} eV")
print(f"with counterpoise = {adsorption + found.superposition_error * Hartree:.2f} eV")
