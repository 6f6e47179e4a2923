"""Twelve small systems on which an SCF is apt to fail, each for a reason of its own."""

import numpy as np
from ase import Atoms
from ase.build import bcc100, bulk, fcc100, fcc111, graphene_nanoribbon


def _with_moments(atoms: Atoms, *moments: float) -> Atoms:
    atoms.set_initial_magnetic_moments(np.resize(moments, len(atoms)))
    return atoms


def _cleaved_aluminium() -> Atoms:
    atoms = fcc111("Al", (1, 1, 3), a=4.04)
    atoms.positions[2, 2] += 9.667
    return atoms


def _polar_film() -> Atoms:
    atoms = bulk("AlN", "wurtzite", a=3.11, c=4.98, u=0.382).repeat((1, 1, 3))
    atoms.pbc = True, True, False
    return atoms


def _ribbon() -> Atoms:
    atoms = graphene_nanoribbon(4, 1, type="zigzag", saturated=True, magnetic=True, initial_mag=0.5)
    atoms.pbc = False, False, True
    return atoms


def _cobalt_oxide() -> Atoms:
    cell = 4.26 * (np.eye(3) + 1) / 2
    places = np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1])
    return Atoms("Co2O2", scaled_positions=places, cell=cell, pbc=True, magmoms=[3, -3, 0, 0])


def _iron_chain() -> Atoms:
    return Atoms("Fe2", [(0, 0, 0), (1.5, 1.7, 0)], cell=[2.6, 0, 0], pbc=[True, False, False], magmoms=[3, -2])


BUILDERS = {
    "Co111": lambda: _with_moments(fcc111("Co", (1, 1, 4), a=3.54), 1.7),
    "Fe100": lambda: _with_moments(bcc100("Fe", (1, 1, 3), a=2.87), 2.3),
    "Cr100": lambda: _with_moments(bcc100("Cr", (1, 1, 4), a=2.88), 1.5, -1.5),
    "Rh100-cold": lambda: fcc100("Rh", (1, 1, 6), a=3.80),
    "Al-cleaved": _cleaved_aluminium,
    "AlN-polar": _polar_film,
    "ribbon": _ribbon,
    "Fe-ladder": _iron_chain,
    "CoO": _cobalt_oxide,
    "SmS": lambda: _with_moments(bulk("SmS", "rocksalt", a=5.97), 6, 0),
    "Fe-atom": lambda: Atoms("Fe", magmoms=[4]),
    "NiO-molecule": lambda: Atoms("NiO", [(0, 0, 0), (0, 0, 2.0)], magmoms=[1, 1]),
}
