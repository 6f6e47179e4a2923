"""The absorption of silicon beside its measurement."""

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk

import pbcscf

# Im ε from 1.5 to 6 eV at room temperature: Aspnes and Studna, Phys. Rev. B 27, 985, from refractiveindex.info (CC0).
MEASURED = """
0.04 0.06 0.07 0.10 0.12 0.17 0.24 0.26 0.40 0.51 0.63 0.80 1.19 1.55 2.01 2.81 4.31 7.64 17.71 35.28 33.82 31.64
31.53 32.23 33.57 35.93 39.95 45.35 44.10 33.35 24.92 18.60 15.09 13.19 11.97 11.19 10.77 10.66 10.59 9.90 8.85 8.00
7.40 6.90 6.46 5.88
"""

ground = pbcscf.run_scf(bulk("Si", a=5.43))
plt.figure(figsize=(6, 3.6), layout="constrained")
plt.plot(np.linspace(1.5, 6, 46), np.array(MEASURED.split(), dtype=float), "k.-", label="measured")
for label, options in (("PBE", {}), ("PBE, with a scissor to the gap of 1.17 eV", {"target_gap": 1.17})):
    spectrum = pbcscf.run_spectrum(ground, omega=np.arange(1.5, 6, 0.02), broadening=0.05, **options)
    absorption = spectrum.epsilon_dynamic[:, 0, 0].imag
    print(f"{label}: peak = {spectrum.omega_ev[absorption.argmax()]:.2f} eV")
    plt.plot(spectrum.omega_ev, absorption, label=label)
plt.xlabel("photon energy / eV")
plt.ylabel("Im ε")
plt.ylim(0, 75)
plt.legend(loc="upper left")
plt.savefig("silicon-spectrum.png")
