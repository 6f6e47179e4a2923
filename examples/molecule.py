"""The polarizability and hyperpolarizabilities of water, saved as JSON. No periodic axis means molecular mode."""

from ase.build import molecule

import pbcscf

ground = pbcscf.run_scf(molecule("H2O"), xc="hf", basis="aug-cc-pvdz")
optics = pbcscf.run_response(ground, upto="gamma")

print(f"energy = {ground.energy:.6f} Ha")
for name, value in optics.averages.items():
    print(f"{name} = {value:.3f} a.u.")
pbcscf.write_json("water.json", optics)
