"""The lattice constant and the bulk modulus of silicon. Draws equation_of_state.png."""

import numpy as np
from ase.build import bulk
from ase.eos import EquationOfState
from ase.units import GPa

from pbcscf import PBCSCF

calculator = PBCSCF(xc="pbe", kmesh=(6, 6, 6))
crystals = [bulk("Si", a=a) for a in np.linspace(5.35, 5.65, 7)]
curve = EquationOfState([c.get_volume() for c in crystals], [calculator.get_potential_energy(c) for c in crystals])
volume, _, modulus = curve.fit()
print(f"a = {(4 * volume) ** (1 / 3):.3f} Å, B = {modulus / GPa:.0f} GPa")
curve.plot("equation_of_state.png")
