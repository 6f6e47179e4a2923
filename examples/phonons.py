"""The phonons of aluminium phosphide, with the LO-TO splitting from its Born charges and ε. Draws phonons.png."""

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk
from ase.phonons import Phonons
from ase.units import invcm

from pbcscf import PBCSCF

crystal = bulk("AlP", "zincblende", a=5.45)
crystal.calc = PBCSCF(xc="lda", kmesh=(8, 8, 8))
dielectric = crystal.get_properties(["born_effective_charges", "dielectric_tensor"])

phonons = Phonons(crystal, PBCSCF(xc="lda", kmesh=(2, 2, 2), precision=1e-5), supercell=(2, 2, 2), name="AlP-forces")
phonons.run()
phonons.read(acoustic=True)
phonons.Z_avv = dielectric["born_effective_charges"] - dielectric["born_effective_charges"].mean(axis=0)
phonons.eps_vv = dielectric["dielectric_tensor"]

# The splitting depends on the direction from which Γ is approached, so Γ itself is replaced by a point beside it.
path = crystal.cell.bandpath("LGX", npoints=80)
points = np.where(path.kpts.any(axis=1, keepdims=True), path.kpts, [1e-4, 0, 1e-4])
frequencies = phonons.band_structure(points, born=True, verbose=False) / invcm
at_gamma = frequencies[np.linalg.norm(points, axis=1).argmin()]
print(f"TO = {at_gamma[3]:.0f} cm-1, LO = {at_gamma[5]:.0f} cm-1")

distances, ticks, _ = path.get_linear_kpoint_axis()
figure, axes = plt.subplots(figsize=(5, 3.6), layout="constrained")
axes.plot(distances, frequencies, "C0")
axes.set(
    xticks=ticks, xticklabels=["L", "Γ", "X"], xlim=ticks[[0, -1]], ylim=0, ylabel="frequency / cm⁻¹", title="AlP, LDA"
)
figure.savefig("phonons.png", dpi=110)
