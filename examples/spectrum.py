"""AlP at the wavelengths of two lasers, and its absorption spectrum."""

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk

import pbcscf

ground = pbcscf.run_scf(bulk("AlP", "zincblende", a=5.45), xc="lda", basis="gth-dzvp", kmesh=(10, 10, 10))

wavelengths = np.array([1550, 1064])  # nm
optics = pbcscf.run_response(ground, upto="beta", omega=1239.842 / wavelengths)
for wavelength, index, chi2 in zip(wavelengths, optics.refractive_index, optics.chi2_shg_pm_per_v, strict=True):
    print(f"{wavelength} nm: n = {index[0]:.3f}, second-harmonic d36 = {chi2[2, 0, 1] / 2:.1f} pm/V")

spectrum = pbcscf.run_response(ground, omega=np.arange(0, 7, 0.1), broadening=0.4)
plt.plot(spectrum.omega_ev, spectrum.absorption_per_cm[:, 0])
plt.xlabel("photon energy / eV")
plt.ylabel("absorption coefficient / cm⁻¹")
plt.savefig("spectrum.png")
