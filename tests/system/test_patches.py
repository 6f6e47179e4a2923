"""A mesh with patches sums a sharp peak as well as a far denser uniform one."""

import numpy as np
import pytest
from ase import Atoms
from hypothesis import given, settings, strategies

from pbcscf.system.kpoints.irreducible import Mesh, irreducible_points
from pbcscf.system.kpoints.patches import Patch, images_of, with_patches
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import find_symmetry

CELLS = {"cubic": [3, 3, 3, 90, 90, 90], "hexagonal": [3, 3, 3.4, 90, 90, 120], "oblique": [3, 3.3, 2.8, 80, 95, 70]}


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    strategies.sampled_from(list(CELLS)),
    strategies.sampled_from([1, 2, 3]),
    strategies.sampled_from([(0, 0, 0), (0.5, 0, 0), (1 / 3, 1 / 3, 0), (0.13, 0.29, 0.41), (0.01, 0, 0)]),
)
def test_a_peak_anywhere_is_summed_with_few_points(cell, dimension, place):
    atoms = Atoms("He", cell=CELLS[cell], pbc=np.arange(3) < dimension)
    structure, symmetry = find_symmetry(Structure.from_atoms(atoms), 1e-3)
    lattice, rotations = structure.lattice[:dimension], symmetry.point_group
    centres = images_of(np.array([place[:dimension]]) @ (2 * np.pi * np.linalg.pinv(lattice).T), structure, rotations)
    bonds = (lattice @ rotations.swapaxes(1, 2)).reshape(-1, 3)

    def integral(points):
        """Of 1/Δ^d, for a gap with a cone at each centre."""
        cones = [(1 - np.cos((points.vectors - centre) @ bonds.T)).mean(axis=1) for centre in centres]
        return points.weights @ sum((0.003 + cone) ** (-dimension / 2) for cone in cones)

    mesh, dense = (Mesh(tuple(size if axis < dimension else 1 for axis in range(3))) for size in (10, 64))
    plain, uniform = (irreducible_points(each, structure, symmetry) for each in (mesh, dense))
    patched = with_patches(plain, mesh, structure, rotations, [Patch(centres, 3)])
    assert patched.weights.min() >= 0 and patched.weights.sum() == pytest.approx(1)
    assert not patched.vectors[0].any()
    assert integral(patched) == pytest.approx(integral(uniform), rel=0.01)
    assert dimension < 3 or len(centres) > 2 or len(patched) < len(uniform) / 10
