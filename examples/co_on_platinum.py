"""The adsorption energy of CO on top of a Pt(111) atom, with and without counterpoise. Slab and mesh are a minimum."""

import numpy as np
from ase import Atoms
from ase.build import fcc111, root_surface
from ase.constraints import FixAtoms
from ase.optimize import BFGS
from ase.units import Hartree

from pbcscf import PBCSCF, run_counterpoise

method = {"xc": "pbe", "precision": 1e-4, "scf_tolerance": 1e-7}
metal = method | {"kmesh": (5, 5, 1), "smearing": ("methfessel-paxton", 0.2)}

free = Atoms("CO", [(0, 0, 0), (0, 0, 1.14)], calculator=PBCSCF(**method))
BFGS(free, logfile=None).run(fmax=0.05)

slab = root_surface(fcc111("Pt", (1, 1, 3), a=3.97), 3)  # √3 × √3: a third of a monolayer
top = slab.positions[slab.positions[:, 2].argmax()]
covered = slab + Atoms("CO", top + np.outer([1.85, 3.0], [0, 0, 1]))
covered.set_constraint(FixAtoms(range(len(slab))))
covered.calc = PBCSCF(**metal)
BFGS(covered).run(fmax=0.1)

found = run_counterpoise(covered, fragment=[9, 10], **metal)
clean = found.energies_alone[1] * Hartree  # the platinum has not moved
adsorption = found.ground.energy * Hartree - clean - free.get_potential_energy()
print(f"Pt-C = {covered.positions[9, 2] - top[2]:.2f} Å, C-O = {covered.get_distance(9, 10):.2f} Å")
print(f"adsorption energy = {adsorption:.2f} eV")
print(f"with counterpoise = {adsorption + found.superposition_error * Hartree:.2f} eV")
