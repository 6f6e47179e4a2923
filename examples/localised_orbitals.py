"""Water's bonds and lone pairs: PySCF's Boys and Pipek-Mezey localisation on our orbitals."""

import numpy as np
from ase.build import molecule
from pyscf import lo
from pyscf.tools import molden

import pbcscf

field = pbcscf.run_scf(molecule("H2O"), xc="hf", basis="cc-pvdz").to_pyscf()
mol, valence = field.mol, field.mo_coeff[:, 1:5]

for name, method in (("boys", lo.Boys), ("pipek-mezey", lo.PM)):
    localiser, orbitals, is_stable = method(mol, valence), valence, False
    while not is_stable:  # the search may stop on a saddle point
        localiser.kernel(orbitals)
        orbitals, is_stable = localiser.stability(return_status=True)
    centres = np.einsum("mi,xmn,ni->ix", orbitals, mol.intor("int1e_r"), orbitals)
    for distance in np.sort(np.linalg.norm(centres - mol.atom_coord(0), axis=1)):
        print(f"{name}: centre from the oxygen / bohr = {distance:.3f}")
    molden.from_mo(mol, f"water-{name}.molden", orbitals)
