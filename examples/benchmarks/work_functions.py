"""How the work functions of Al, Cu and Pt(111) settle as the basis is completed towards the vacuum.

    python examples/benchmarks/work_functions.py [METAL ...]

The slabs are thin and the mesh is coarse, so the values show the error of the basis and are no prediction.
"""

import sys
import time

from ase.build import fcc111

from pbcscf import PBCSCF

LATTICE_CONSTANTS = {"Al": 4.04, "Cu": 3.63, "Pt": 3.97}
"""PBE's, in Å, from the volumes in ase.collections.dcdft."""
OPTIONS = {"xc": "pbe", "kmesh": (9, 9, 1), "smearing": ("gaussian", 0.2), "precision": 1e-4, "scf_tolerance": 1e-7}

for metal in sys.argv[1:] or LATTICE_CONSTANTS:
    slab = fcc111(metal, (1, 1, 3), a=LATTICE_CONSTANTS[metal])
    for level in ("none", "light", "standard", "tight"):
        calculator, started = PBCSCF(basis_completion=level, **OPTIONS), time.perf_counter()
        top = calculator.get_work_functions(slab)[0]
        print(
            f"{metal} {level:9}{top:6.3f} eV; {calculator.ground.cycles} cycles, {time.perf_counter() - started:.0f} s",
            flush=True,
        )
