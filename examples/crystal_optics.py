"""The dielectric constant, χ⁽²⁾ and χ⁽³⁾ of aluminium phosphide, each with its k-mesh error."""

from ase.build import bulk

import pbcscf

crystal = bulk("AlP", "zincblende", a=5.45)
ground = pbcscf.run_scf(crystal, xc="lda", basis="gth-dzvp", kmesh=(12, 12, 12))
optics = pbcscf.run_response(ground, upto="gamma", ktol=0.05)

error = optics.mesh_error
print("k mesh:", optics.ground.kmesh)
print(f"epsilon     = {optics.epsilon[0, 0]:.3f} (error {error['alpha']:.1%})")
print(f"chi2_xyz    = {optics.chi2_pm_per_v[0, 1, 2]:.1f} pm/V (error {error['beta']:.1%})")
print(f"chi3_xxxx   = {optics.chi3_m2_per_v2[0, 0, 0, 0]:.2e} m^2/V^2 (error {error['gamma']:.1%})")
