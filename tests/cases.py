"""Structures and helpers that several test files share."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr

import pbcscf
from pbcscf.api import calculating
from pbcscf.formats.build_system import build_system
from pbcscf.ground.scf import ground_state
from pbcscf.results.ground_state import as_ground_state
from pbcscf.system.settings import FORMER_BASIS, Settings

ROOT = Path(__file__).parent.parent
CARBON_BASIS = ROOT / "tests" / "oracles" / "diamond-carbon.nw"
STRUCTURES = ROOT / "structures"
MOLOPT = {"basis": FORMER_BASIS}
"""The basis that other programs have too."""
OPEN_MOLOPT = MOLOPT | {"basis_completion": None}
"""The same, left open for a response to complete."""
# Si, LDA, gth-dzvp on 24³, from a separate program. γ still rises by 0.4 % beyond that mesh.
DENSE_ALPHA, DENSE_GAMMA_XXXX, DENSE_GAMMA_111 = 251.8597, 7.71653e6, 9.70888e6


def silicon():
    return bulk("Si", a=5.43)


def aluminium_phosphide():
    return bulk("AlP", "zincblende", a=5.45)


def aluminium_antimonide():
    return bulk("AlSb", "zincblende", a=6.14)


def bent_telluride():
    """Its two bonds differ."""
    return Atoms("TeH2", [(0, 0.02, 0.05), (1.6, 0.3, -0.2), (-0.1, 1.4, 1.1)])


def lithium_hydride():
    return bulk("LiH", "rocksalt", a=4.084)


def wurtzite():
    return bulk("AlP", "wurtzite", a=3.86, c=6.33, u=0.378)


def triclinic():
    """Silicon, sheared and with one atom moved. Inversion alone is left."""
    atoms = silicon()
    atoms.set_cell(atoms.cell @ [[1, 0.03, 0.01], [0, 0.98, -0.02], [0, 0, 1.03]], scale_atoms=True)
    atoms.positions[1] += [0.03, -0.02, 0.05]
    return atoms


def water():
    return Atoms("OH2", [(0, 0, -0.115095289), (0, 0.767462907, 0.460381156), (0, -0.767462907, 0.460381156)])


def bent_ammonia():
    """No symmetry at all."""
    return Atoms("NH3", [(0, 0.02, 0.11), (0.05, 0.97, -0.25), (0.78, -0.49, -0.31), (-0.85, -0.41, -0.2)])


def chain(symbols, positions_bohr, period_bohr):
    positions = np.array(positions_bohr, dtype=float)
    positions = np.outer(positions, [1, 0, 0]) if positions.ndim == 1 else positions
    return Atoms(symbols, positions * Bohr, cell=[period_bohr * Bohr, 0, 0], pbc=[True, False, False])


def polar_hydrogen_chain():
    return chain("H4", [0, 1.4, 4.4, 6.2], 10.2)


def polar_slab():
    """A buckled honeycomb, with all P above all Al."""
    cell = [[3.85, 0, 0], [-1.925, 3.85 * np.sqrt(0.75), 0], [0, 0, 10]]
    return Atoms("AlP", scaled_positions=[(0, 0, 0), (1 / 3, 2 / 3, 0.05)], cell=cell, pbc=[True, True, False])


def oligomer(atoms, units):
    molecule = atoms.repeat((units, 1, 1))
    molecule.pbc = False
    return molecule


def limit_of_increments(values, units):
    """The value of one unit of an infinite chain, from oligomers of consecutive lengths.

    The increments approach it as 1/n², 1/n³, ..., from the field of dipoles at the far end.
    """
    middles = np.array(units[1:]) - 0.5
    powers = np.array([0, *range(2, len(middles) + 1)])
    return np.tensordot(np.linalg.inv(middles[:, None] ** -powers)[0], np.diff(values, axis=0), axes=1)


def turned(atoms, rotation):
    other = atoms.copy()
    other.positions, other.cell = atoms.positions @ rotation.T, atoms.cell @ rotation.T
    return other


def relative_error(value, reference):
    return np.linalg.norm(np.subtract(value, reference)) / np.linalg.norm(reference)


def pyscf_state(atoms, xc, basis, charge=0, field=(0, 0, 0), level=3):
    """PySCF's own SCF of a molecule, in a static field."""
    from pyscf import dft, gto

    atom = list(zip(atoms.symbols, atoms.positions / Bohr, strict=True))
    mol = gto.M(atom=atom, unit="bohr", basis=basis, charge=charge, spin=(sum(atoms.numbers) - charge) % 2, verbose=0)
    peer = mol.HF() if xc == "hf" else dft.KS(mol, xc=xc).set(small_rho_cutoff=0)
    if xc != "hf":
        peer.grids.level = level
    core = peer.get_hcore() + np.tensordot(field, mol.intor("int1e_r"), 1)
    peer.get_hcore = lambda *_: core
    return peer.run(conv_tol=1e-12, conv_tol_grad=1e-8, max_cycle=200, chkfile=None)


def pyscf_matrices(peer):
    """PySCF's A and B of a closed shell, and the dipole integrals of the same transitions."""
    a, b = (peer.TDHF() if not hasattr(peer, "xc") else peer.TDDFT()).get_ab()
    size, filled = a.shape[0] * a.shape[1], peer.mo_occ > 0
    dipoles = peer.mo_coeff[:, filled].T @ peer.mol.intor("int1e_r") @ peer.mo_coeff[:, ~filled]
    return a.reshape(size, size), b.reshape(size, size), dipoles.reshape(3, size)


def respond(ground, upto="alpha", **options):
    """For a test of the equations in a named basis, whose error is beside the point."""
    return pbcscf.run_response(ground, upto, no_basis_error=True, **options)


def excite(ground, count=5):
    return pbcscf.run_excitations(ground, count, no_basis_error=True)


def oxide(metal):
    """Rock salt at the measured size, with the moments alternating from one (111) plane to the next."""
    a, moment = {"Mn": (4.445, 5), "Co": (4.26, 3), "Ni": (4.17, 2)}[metal]
    places, cell = np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1]), a * (np.eye(3) + 1) / 2
    return Atoms(f"{metal}2O2", scaled_positions=places, cell=cell, pbc=True, magmoms=[moment, -moment, 0, 0])


def without_symmetry(atoms, **options):
    """On the k points of the symmetric run. With the option no_symmetry, a shifted mesh would lack its images."""
    with calculating():
        return as_ground_state(ground_state(build_system(atoms, Settings.from_keywords(options)).without_symmetry()))
