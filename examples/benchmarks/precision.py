"""The error that each `precision` leaves in the energy, in Ha an atom, against a tighter run or PySCF."""

from ase.build import bulk

import pbcscf

MAGNESIA, SILICON = bulk("MgO", "rocksalt", a=4.21), bulk("Si", a=5.43)
# A reference of None is this program's at precision 1e-8. The other is from tests/oracles/pyscf_crystals.py.
CASES = {
    "Si, GTH, PBE": (SILICON, {}, None),
    "diamond, GTH, PBE": (bulk("C", a=3.567), {}, None),
    "MgO, GTH, PBE": (MAGNESIA, {}, None),
    "MgO, all electrons, PBE": (MAGNESIA, {"basis": "pob-dzvp-rev2"}, None),
    "Si, GTH, HF": (SILICON, {"xc": "hf"}, -7.52738099),
}
PRECISIONS = (1e-4, 1e-5, 1e-6, 1e-7)

print("| system | " + " | ".join(f"{precision:.0e}" for precision in PRECISIONS) + " |\n" + "|---" * 5 + "|")
for name, (atoms, options, reference) in CASES.items():
    energies = [pbcscf.run_scf(atoms, kmesh=(2, 2, 2), precision=p, **options).energy for p in PRECISIONS]
    reference = reference or pbcscf.run_scf(atoms, kmesh=(2, 2, 2), precision=1e-8, **options).energy
    print(f"| {name} | " + " | ".join(f"{(energy - reference) / 2:.0e}" for energy in energies) + " |", flush=True)
