"""Charges, the dipole of a cell, and Born effective charges."""

import logging
from dataclasses import replace
from itertools import product

import numpy as np

from pbcscf._parallel import blas_threads, parallel_map
from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.errors import InputError
from pbcscf.ground.continuation import continued_state
from pbcscf.ground.orbitals import OrthonormalBasis
from pbcscf.ground.state import GroundState
from pbcscf.hamiltonian.bloch import BlochSum
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.system import build_system

_log = logging.getLogger(__name__)
_DISPLACEMENT = 0.02
_LEAST_STRING_STEPS = 8


def mulliken_charges(ground: GroundState) -> Array:
    hamiltonian = ground._hamiltonian
    density_x = hamiltonian.unique.symmetrise(ground._density_sx.sum(axis=0)[None])[0]
    return ground._system.charges_a - hamiltonian.pairs.sums_by_atom(density_x * hamiltonian.overlap_x)


def open_dipole(ground: GroundState) -> Array:
    """The dipole across the periodic directions, which metals have too. An ion's is about the origin."""
    system, structure, hamiltonian = ground._system, ground._system.structure, ground._hamiltonian
    density_x = hamiltonian.unique.symmetrise(ground._density_sx.sum(axis=0)[None])[0]
    electrons = hamiltonian.position_ax @ density_x + ground.electrons * structure.positions.mean(axis=0)
    dipole = system.charges_a @ structure.positions - electrons
    return dipole - structure.periodic_projector @ dipole


def _string_phases(ground: GroundState, start: Array, reciprocal: Array, steps: int) -> Array:
    """[s]: the Berry phase of each spin along one string of k points.

    Over a step b, exp(−ib·r) is taken to first order about the midpoint of two atoms. The error in the phase is of
    order b², and is extrapolated away from strings with one step and with two between each point and the next.
    """
    hamiltonian, system = ground._hamiltonian, ground._system
    vectors = start + np.outer(np.arange(2 * steps), reciprocal / (2 * steps))
    orbitals = OrthonormalBasis.at(hamiltonian, vectors, system.overlap_threshold).orbitals(ground._fock_sx)[1]
    places = np.repeat(system.structure.positions, hamiltonian.pairs.sizes_a, axis=0)
    phases = []
    for stride in (1, 2):
        step = stride * reciprocal / (2 * steps)
        overlap, position = BlochSum(hamiltonian.pairs, vectors[::stride] + step / 2).to_k(
            np.array([hamiltonian.overlap_x, step @ hamiltonian.position_ax])
        )
        half = np.exp(-0.5j * places @ step)
        links = half[:, None] * (overlap - 1j * position) * half
        filled = [spin[::stride, :, :bands] for spin, bands in zip(orbitals, system.bands_s, strict=True)]
        phases.append(
            np.array([np.linalg.slogdet(dagger(c) @ links @ np.roll(c, -1, axis=0))[0].prod() for c in filled])
        )
    return np.angle(phases[0]) + np.angle(phases[0] / phases[1]) / 3


@blas_threads(1)
def cell_dipole(ground: GroundState) -> Array:
    """Along the periodic directions it is a Berry phase, given as the branch that is nearest to zero."""
    system, structure = ground._system, ground._system.structure
    if not structure.dimension:
        return open_dipole(ground)
    if ground.gap == 0 or np.abs(ground.occupations - ground.occupations.round()).max() > 1e-6:
        raise InputError("A metal has no polarization or Born charges. They need a gap, and whole occupations.")
    if system.settings.charge or (system.settings.rohf and len(system.bands_s) == 2):
        raise InputError("The polarization needs a neutral cell, and no rohf.")
    lattice = structure.lattice[: structure.dimension]
    reciprocal = 2 * np.pi * np.linalg.pinv(lattice).T
    # As dense as the SCF's mesh, on the shortest lattice vectors.
    lengths = np.linalg.norm(reciprocal, axis=1)
    sizes = np.ceil(lengths * (system.mesh.count / lengths.prod()) ** (1 / len(lengths)) - 0.1).astype(int)
    turns = []
    for axis, vector in enumerate(reciprocal):
        across, steps = np.where(np.arange(len(sizes)) == axis, 1, sizes), max(sizes[axis], _LEAST_STRING_STEPS)
        # A string and its opposite have the same phase.
        mirrors = {n: tuple(-np.array(n) % across) for n in product(*map(range, across))}
        weights = {n: 1 + (n != mirror) for n, mirror in mirrors.items() if n <= mirror}
        starts = np.array(list(weights)) / across @ reciprocal
        phases = np.array(
            list(parallel_map(lambda k, b=vector, n=steps: _string_phases(ground, k, b, n), starts, "Berry phase"))
        )  # type: ignore[misc]
        centre = np.angle(np.exp(1j * phases).sum(axis=0))
        phase_s = centre + np.average(np.angle(np.exp(1j * (phases - centre))), axis=0, weights=list(weights.values()))
        turns.append(
            (system.occupation * phase_s.sum() + system.charges_a @ structure.positions @ vector) / (2 * np.pi)
        )
    return open_dipole(ground) + (turns - np.rint(turns)) @ lattice


def _dipole_slope(ground: GroundState, atom: int, direction: Array) -> Array:
    settings, dipoles = replace(ground.settings, pbc=None, primitive=False, checkpoint=None, restart=None), []
    for sign in (1, -1):
        atoms = ground.atoms
        atoms.positions[atom] += sign * _DISPLACEMENT * ANGSTROM_PER_BOHR * direction
        dipoles.append(cell_dipole(continued_state(build_system(atoms, settings), ground)))
    lattice = ground._system.structure.lattice[: ground._system.structure.dimension]
    change = dipoles[0] - dipoles[1]
    return (change - np.rint(change @ np.linalg.pinv(lattice)) @ lattice) / (2 * _DISPLACEMENT)


def born_charges(ground: GroundState) -> Array:
    """[atom, i, j] = ∂μ_i/∂u_j, by central differences. Symmetry gives other atoms and directions; no sum rule is imposed."""
    symmetry = ground._system.symmetry
    charges = np.zeros((symmetry.images_ga.shape[1], 3, 3))
    for atom in np.unique(symmetry.images_ga.min(axis=0)):
        site = symmetry.rotations[symmetry.images_ga[:, atom] == atom]
        moves, slopes = np.zeros((0, 3)), np.zeros((0, 3))
        for direction in np.eye(3):
            more = np.vstack([moves, site @ direction])
            if np.linalg.matrix_rank(more, tol=0.1) > (np.linalg.matrix_rank(moves, tol=0.1) if len(moves) else 0):
                _log.info("\nBorn charges: moving atom %d along %s.", atom + 1, "xyz"[direction.argmax()])
                moves, slopes = more, np.vstack([slopes, site @ _dipole_slope(ground, atom, direction)])
        tensor = np.linalg.lstsq(moves, slopes)[0].T
        charges[symmetry.images_ga[:, atom]] = symmetry.rotations @ tensor @ symmetry.rotations.transpose(0, 2, 1)
    return charges


def work_functions(ground: GroundState) -> tuple[float, float]:
    """Of the top and the bottom of a slab. The top is the side to which the first periodic vector × the second points."""
    structure = ground._system.structure
    if structure.dimension != 2:
        raise InputError(
            "A work function needs a slab: make exactly two axes periodic, such as pbc=(True, True, False)."
        )
    normal = np.cross(*structure.given_cell @ structure.lattice)
    step = 2 * np.pi * open_dipole(ground) @ normal / structure.measure**2
    return float(-step - ground.fermi_level), float(step - ground.fermi_level)
