"""The rule that completes a basis, and the k points of a cell that is solved as its primitive one."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, make_supercell
from ase.data import chemical_symbols
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pbcscf import InputError
from pbcscf.formats.build_system import build_system
from pbcscf.formats.species.choice import FORMER_BASIS, resolve_species
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.system.completion import completed, void_radii_of
from pbcscf.system.kpoints.irreducible import folded_onto
from pbcscf.system.settings import Settings
from pbcscf.system.structure import Structure

SHEARS = st.lists(st.integers(-2, 2), min_size=9, max_size=9).map(lambda numbers: np.reshape(numbers, (3, 3)))
MATRICES = st.builds(
    lambda shears, sizes: (np.tril(shears, -1) + np.eye(3, dtype=int)) @ (np.triu(shears, 1) + np.diag(sizes)),
    SHEARS,
    st.sampled_from([(2, 1, 1), (1, 1, 3), (1, 2, 2), (1, 4, 1)]),
)


def system_of(atoms, **options):
    return build_system(atoms, Settings.from_keywords(options))


@pytest.mark.parametrize(
    ("basis", "numbers"),
    [
        (FORMER_BASIS, [*range(1, 57), *range(72, 87)]),
        ("def2-svp", [1, 3, 8, 17, 26, 47, 53, 82]),
        ("sto-3g", [1, 2, 6, 11, 30]),
        ("aug-cc-pvtz", [1, 8, 16]),
    ],
)
@pytest.mark.parametrize("room", [3.0, 20.0])
def test_each_level_holds_the_last_and_adds_only_what_is_new(basis, numbers, room):
    plain = resolve_species([chemical_symbols[z] for z in numbers], basis, None, xc="pbe")
    levels = [completed(plain, level, dict.fromkeys(plain, room)) for level in range(4)]
    for symbol, species in plain.items():
        sizes = [level[symbol].size for level in levels]
        assert species.size == sizes[0] <= sizes[1] <= sizes[2] < sizes[3]
        tight = levels[3][symbol]
        overlap = two_centre("int1e_ovlp", tight.shells, tight.shells, np.zeros((1, 3)))[0, 0]
        assert np.linalg.eigvalsh(overlap)[0] > 1e-9
        for level in range(3):
            lower = levels[level][symbol]
            places = lower.places_in(tight)
            assert (tight.completions_m[places] <= level).all()
            own = two_centre("int1e_ovlp", lower.shells, lower.shells, np.zeros((1, 3)))[0, 0]
            assert overlap[np.ix_(places, places)] == pytest.approx(own, abs=1e-12)


@settings(max_examples=10)
@given(MATRICES, st.integers(0, 1000))
def test_the_room_in_rock_salt_is_that_of_its_cubic_hole_in_any_cell(matrix, seed):
    atoms = cases.turned(make_supercell(cases.lithium_hydride(), matrix), Rotation.random(rng=seed).as_matrix())
    void_radii = void_radii_of(Structure.from_atoms(atoms))
    assert list(void_radii.values()) == pytest.approx([4.084 * np.sqrt(3) / 4 / Bohr] * 2, rel=1e-6)


def test_vacuum_gets_diffuse_functions_whether_or_not_it_is_periodic():
    def least_exponent(atoms):
        oxygen = system_of(atoms, basis=FORMER_BASIS, basis_completion="standard").species["O"]
        return min(shell.exponents.min() for shell in oxygen.shells)

    boxed = Atoms(cases.water(), cell=[14, 14, 14], pbc=True)
    assert least_exponent(boxed) == least_exponent(cases.water()) < 0.03
    assert least_exponent(bulk("MgO", "rocksalt", a=4.21)) > 0.15


@pytest.mark.parametrize(
    ("options", "is_open"),
    [
        ({}, True),
        ({"pseudo": "gth-pbe"}, True),
        ({"basis": FORMER_BASIS}, False),
        ({"basis": "pbcscf-1"}, False),
        ({"basis": {"O": "gth-dzvp"}}, False),
        ({"basis_completion": "none"}, False),
        ({"basis_completion": "Light"}, False),
    ],
)
def test_the_settings_remember_whether_a_basis_was_named(options, is_open):
    first = Settings.from_keywords(options)
    assert ("basis" in first.left_open) == is_open
    assert Settings.from_keywords({**first}) == first
    assert "basis" not in Settings.from_keywords({**first, "basis": "gth-szv"}).left_open


def test_an_unknown_level_is_refused():
    with pytest.raises(InputError, match="none, light, standard, tight"):
        Settings(basis_completion="heavy")


@settings(max_examples=15)
@given(MATRICES, st.tuples(*[st.integers(1, 3)] * 3))
def test_the_primitive_cell_gets_the_points_that_fold_onto_the_mesh(matrix, size):
    """A sum over the irreducible points of a function with the crystal's symmetry equals that over all of them."""
    atoms = make_supercell(cases.aluminium_phosphide(), matrix)
    reduced = system_of(atoms, basis="gth-szv", kpts=size, reduce_cell=True).reduced()
    assert len(reduced.species_a) == 2 and reduced.electrons_s == (8,)
    shells = reduced.structure.sites_near(reduced.structure.positions[0], 25)
    vectors = shells[2][shells[0] == 0]

    def smooth(points):
        return np.cos(points @ vectors.T) @ np.exp(-0.1 * np.linalg.norm(vectors, axis=1))

    fractions = (np.indices(size).reshape(3, -1).T + np.array(reduced.mesh.shift) / 2) / size
    points = folded_onto(2 * np.pi * Bohr * fractions @ atoms.cell.reciprocal(), reduced.structure)
    assert reduced.kpoints.weights @ smooth(reduced.kpoints.vectors) == pytest.approx(smooth(points).mean(), abs=1e-8)
