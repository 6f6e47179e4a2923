"""Spin-orbit splittings with PBE and the default basis, beside published values.

    python examples/spin_orbit.py [split-off | valleys | rashba]

With no word it runs all three, in about two minutes. docs/reference/accuracy.md gives the sources.
"""

import sys

import numpy as np
from ase import Atoms
from ase.build import bulk, mx2
from ase.dft.kpoints import BandPath

from pbcscf import PBCSCF

SPLIT_OFF = {
    "InP": (5.8697, 0.108),
    "AlAs": (5.6611, 0.28),
    "GaAs": (5.6533, 0.341),
    "InAs": (6.0583, 0.39),
    "AlSb": (6.1355, 0.676),
    "GaSb": (6.0959, 0.76),
    "InSb": (6.4794, 0.81),
}
"""The lattice constant in Å, and the measured splitting in eV."""


def levels(atoms: Atoms, points: list, **options: object) -> tuple[np.ndarray, int]:
    """[k, band] in eV, at fractions of the reciprocal vectors; and the number of electrons."""
    atoms.calc = PBCSCF(precision=1e-4, **options)
    atoms.get_potential_energy()
    bands = atoms.calc.band_structure(BandPath(atoms.cell, np.array(points, float)))
    return bands.energies[0], round(atoms.calc.get_number_of_electrons())


def split_off() -> None:
    """PBE can put the s level Γ6 below the p levels, so the run without the coupling shows which doublet is Γ7."""
    for formula, (a, measured) in SPLIT_OFF.items():
        atoms, gamma = bulk(formula, "zincblende", a=a), [(0, 0, 0)]
        (scalar,), count = levels(atoms, gamma, kpts=(4, 4, 4))
        (coupled,), _ = levels(atoms, gamma, kpts=(4, 4, 4), spin_orbit=True)
        scalar, pairs = scalar[count // 2 - 3 : count // 2 + 1], coupled[count - 6 : count + 2 : 2]
        s_level = scalar[np.abs(scalar - np.median(scalar)).argmax()]
        low, _, high = np.delete(pairs, np.abs(pairs - s_level).argmin())
        print(f"{formula:6} split-off {high - low:.3f} eV; measured {measured}", flush=True)


def valleys() -> None:
    for formula, a, thickness, published in (("MoS2", 3.18, 3.13, 146), ("WSe2", 3.32, 3.36, 456)):
        atoms = mx2(formula, a=a, thickness=thickness)
        atoms.pbc = True, True, False
        (at_k,), count = levels(atoms, [(1 / 3, 1 / 3, 0)], kmesh=(9, 9, 1), spin_orbit=True)
        filled, _, empty = 1000 * np.diff(at_k[count - 2 : count + 2])
        print(f"{formula:6} at K: valence {filled:.0f} meV, published {published}; conduction {empty:.0f} meV")


def rashba() -> None:
    places = [(0, 0, 0), (2 / 3, 1 / 3, 0.7482), (1 / 3, 2 / 3, 0.3076)]
    atoms = Atoms("BiTeI", scaled_positions=places, cell=[4.339, 4.339, 6.854, 90, 90, 120], pbc=True)
    steps = np.linspace(0, 0.06, 61)
    bands, count = levels(atoms, [(step, 0, 0.5) for step in steps], kmesh=(7, 7, 4), spin_orbit=True)
    lowest, length = bands[:, count], 2 * np.pi * np.linalg.norm(atoms.cell.reciprocal()[0])
    edge = lowest.argmin()
    energy, splitting = 1000 * (lowest[0] - lowest[edge]), 1000 * (bands[edge, count + 1] - lowest[edge])
    print(f"BiTeI  from A towards L: a Rashba energy of {energy:.0f} meV at {steps[edge] * length:.3f}/Å")
    print(f"       the spins are {splitting:.0f} meV apart there; measured about 300")


if __name__ == "__main__":
    for name, job in {"split-off": split_off, "valleys": valleys, "rashba": rashba}.items():
        if name in sys.argv or len(sys.argv) == 1:
            job()
