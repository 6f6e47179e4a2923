"""The phonons of aluminium phosphide, with the LO-TO splitting from its Born charges and ε. Draws phonons.png.

It needs ASE 3.30, which leaves the splitting to its users.
"""

import matplotlib.pyplot as plt
import numpy as np
from ase.build import bulk
from ase.phonons import Phonons
from ase.units import Bohr, Hartree, invcm

from pbcscf import PBCSCF

crystal = bulk("AlP", "zincblende", a=5.45)
crystal.calc = PBCSCF(xc="lda", kmesh=(8, 8, 8))
dielectric = crystal.get_properties(["born_effective_charges", "dielectric_tensor"])

calculator = PBCSCF(xc="lda", kmesh=(2, 2, 2), precision=1e-5)
phonons = Phonons(crystal, calculator, supercell=(2, 2, 2), name="AlP-forces", use_mean_minimum_images=True)
phonons.run()
phonons.read(acoustic=True)
short_range = phonons.C_avNav
charges = dielectric["born_effective_charges"] - dielectric["born_effective_charges"].mean(axis=0)


def frequencies_at(point: np.ndarray) -> np.ndarray:
    """The macroscopic field adds 4π (q·Z)(q·Z)/(V q·ε·q), shared by the cells (doi:10.1088/0953-8984/22/20/202201)."""
    q = point @ crystal.cell.reciprocal()
    coupling = q @ charges
    strength = 4 * np.pi * Hartree * Bohr / (crystal.get_volume() * (q @ dielectric["dielectric_tensor"] @ q))
    field = strength * np.einsum("av,bw->avbw", coupling, coupling)[:, :, None] / short_range.shape[2]
    phonons.C_avNav = short_range + field
    return phonons.band_structure(point[None], verbose=False)[0] / invcm


# The splitting depends on the direction from which Γ is approached, so Γ itself is replaced by a point beside it.
path = crystal.cell.bandpath("LGX", npoints=80)
points = np.where(path.kpts.any(axis=1, keepdims=True), path.kpts, [1e-4, 0, 1e-4])
frequencies = np.array([frequencies_at(point) for point in points])
at_gamma = frequencies[np.linalg.norm(points, axis=1).argmin()]
print(f"TO = {at_gamma[3]:.0f} cm-1, LO = {at_gamma[5]:.0f} cm-1")

distances, ticks, _ = path.get_linear_kpoint_axis()
figure, axes = plt.subplots(figsize=(5, 3.6), layout="constrained")
axes.plot(distances, frequencies, "C0")
axes.set(
    xticks=ticks, xticklabels=["L", "Γ", "X"], xlim=ticks[[0, -1]], ylim=0, ylabel="frequency / cm⁻¹", title="AlP, LDA"
)
figure.savefig("phonons.png", dpi=110)
