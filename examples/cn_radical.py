"""The CN radical's bond length and harmonic frequency: PySCF's CCSD/cc-pVDZ on our ROHF orbitals, core frozen."""

import numpy as np
from ase import Atoms, units
from numpy.polynomial import Polynomial
from pyscf import cc

import pbcscf

lengths, energies = np.linspace(1.165, 1.205, 5), []
for length in lengths:
    ground = pbcscf.run_scf(Atoms("CN", [(0, 0, 0), (0, 0, length)]), xc="hf", basis="cc-pvdz", spin=1, rohf=True)
    energies.append(
        cc.UCCSD(ground.to_pyscf().to_uhf(), frozen=2).run(conv_tol=1e-9, max_cycle=100).e_tot * units.Hartree
    )

curve = Polynomial.fit(lengths, energies, 4)
bond = min(curve.deriv().roots(), key=lambda root: abs(root - lengths.mean())).real
reduced_mass = 1 / (1 / 12 + 1 / 14.003074)  # of ¹²C¹⁴N
quantum = units._hbar * units.J * units.second * np.sqrt(curve.deriv(2)(bond) / reduced_mass)
print(f"r = {bond:.4f} Å\nomega = {quantum / units.invcm:.1f} 1/cm")
