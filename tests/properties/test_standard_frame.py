"""Any cell of one crystal gives the same table, with the pattern of its class."""

import json
from functools import cache

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list
from ase.spacegroup import Spacegroup, crystal
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pbcscf import read_structure, run_scf
from pbcscf.cli import main
from pbcscf.formats.build_system import build_system
from pbcscf.system.settings import Settings
from pbcscf.system.symmetry.standard_frame import standard_frame
from pbcscf.system.tensors import rotate

# A space group, and the table d_ij of the second harmonic (Nye, Physical Properties of Crystals). Equal letters are
# equal coefficients, and a capital has the opposite sign.
CLASSES = {
    "1": (1, "abcdef ghijkl mnopqr"),
    "2": (5, "...a.b cde.f. ...g.h"),
    "m": (6, "abc.d. ...e.f ghi.j."),
    "222": (16, "...a.. ....b. .....c"),
    "mm2": (38, "....a. ...b.. cde..."),
    "4": (75, "...ab. ...bA. ccd..."),
    "-4": (82, "...ab. ...Ba. cC...d"),
    "422": (89, "...a.. ....A. ......"),
    "4mm": (99, "....a. ...a.. bbc..."),
    "-42m": (115, "...a.. ....a. .....b"),
    "3": (146, "aA.bcD Dd.cBA eef..."),
    "32": (149, "aA.b.. ....BA ......"),
    "3m": (157, "....aB Bb.a.. ccd..."),
    "6": (168, "...ab. ...bA. ccd..."),
    "-6": (174, "aA...B Bb...A ......"),
    "622": (177, "...a.. ....A. ......"),
    "6mm": (183, "....a. ...a.. bbc..."),
    "-6m2": (187, "aA.... .....A ......"),
    "23": (195, "...a.. ....a. .....a"),
    "432": (207, "...... ...... ......"),
    "-43m": (215, "...a.. ....a. .....a"),
}
SKEW = np.array([[1, 2, 0], [0, 1, 0], [-1, 1, 1]])
TURN = Rotation.from_rotvec([0.4, -1.1, 2.0]).as_matrix()


@cache
def hydrogen_in(number):
    """Molecules on a general position, in the smallest cell of a series that leaves them apart."""
    shape = np.array([1, 1, 1] if number > 194 else [1, 1, 0.8] if number > 74 else [1.1, 1.25, 0.9])
    angles = [82, 101, 95] if number < 3 else [90, 104 if number < 16 else 90, 120 if 142 < number < 195 else 90]
    rng, group = np.random.default_rng(number), Spacegroup(number)
    for side in np.repeat(np.arange(2.5 + len(group.get_rotations()) ** 0.5, 20, 0.5), 4):
        cell = Atoms(cell=[*side * shape, *angles]).cell
        first = rng.random((3 - min(number, 2), 3))  # one molecule alone has a centre of inversion
        second = first + cell.scaled_positions(Rotation.random(len(first), random_state=rng).apply([0.76, 0, 0]))
        sites = [*first, *second]
        atoms = crystal(
            "H" * len(sites), sites, spacegroup=group, cellpar=cell.cellpar(), primitive_cell=True, onduplicates="keep"
        )
        if np.array_equal(np.bincount(neighbor_list("i", atoms, 1.7)), np.ones(len(atoms))):
            return atoms
    raise AssertionError


def disguised(atoms, turn=TURN, skew=SKEW):
    other = atoms[::-1]
    other.cell = skew @ atoms.cell.array
    other.translate([0.3, 1.1, -0.6])
    return cases.turned(other, turn)


def frame_of(atoms):
    return standard_frame(build_system(atoms, Settings(basis="gth-szv", kmesh=(1, 1, 1))))


def neighbourhoods(atoms):
    """A tensor of rank 3 that only the structure sets, in the standard frame."""
    centres, distances, vectors = neighbor_list("idD", atoms, 5.0)
    weighted = vectors * np.cos(np.pi * distances / 10)[:, None] ** 4
    moments = [
        (weighted[centres == i].sum(axis=0), weighted[centres == i].T @ vectors[centres == i]) for i in set(centres)
    ]
    return rotate(np.mean([np.multiply.outer(*both) for both in moments], axis=0), frame_of(atoms).axes)


def assert_the_pattern(table, pattern):
    values, noise = {}, 1e-5 * np.abs(table).max() + 1e-9
    for letter, value in zip(pattern.replace(" ", ""), table.ravel(), strict=True):
        value = -value if letter.isupper() else value
        assert value == pytest.approx(0 if letter == "." else values.setdefault(letter.lower(), value), abs=noise)
    return [abs(value) > noise for value in values.values()]


@pytest.mark.parametrize("point_group", CLASSES)
@settings(max_examples=2, phases=[Phase.generate])
@given(st.integers(0, 10**6))
def test_the_frame_depends_on_the_structure_alone(point_group, seed):
    atoms, rng = hydrogen_in(CLASSES[point_group][0]), np.random.default_rng(seed)
    skew = (np.eye(3, dtype=int) + np.triu(rng.integers(-2, 3, (3, 3)), 1))[rng.permutation(3)]
    other = disguised(atoms.repeat((1, 1 + seed % 2, 1)), Rotation.random(random_state=rng).as_matrix(), skew)
    assert frame_of(other).point_group == point_group and np.linalg.det(frame_of(other).axes) == pytest.approx(1)
    expected = neighbourhoods(atoms)
    assert neighbourhoods(other) == pytest.approx(expected, abs=1e-8)
    assert_the_pattern(expected[:, [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]], CLASSES[point_group][1])


@pytest.mark.parametrize(
    "point_group", [name if name in ("m", "3") else pytest.param(name, marks=pytest.mark.slow) for name in CLASSES]
)
def test_a_turned_and_skewed_cell_gives_the_same_table(point_group):
    atoms, options = hydrogen_in(CLASSES[point_group][0]), {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}
    first, second = (
        cases.respond(run_scf(cell, kmesh=(2, 2, 2), **options), "beta", omega=1.5).standard_frame
        for cell in (atoms, disguised(atoms))
    )
    assert first["point_group"] == second["point_group"] == point_group
    scale = max(np.abs(first["d_shg_voigt_pm_per_v"]).max(), 1e-6)
    print(point_group, np.abs(second["d_shg_voigt_pm_per_v"] - first["d_shg_voigt_pm_per_v"]).max() / scale)
    for key in ("d_voigt_pm_per_v", "d_shg_voigt_pm_per_v"):
        assert second[key] == pytest.approx(first[key], abs=5e-3 * scale)
    assert second["epsilon"] == pytest.approx(first["epsilon"], rel=1e-4, abs=1e-4)
    present = assert_the_pattern(second["d_shg_voigt_pm_per_v"][0], CLASSES[point_group][1])
    assert all(present) and len(second["d_shg_named_pm_per_v"]) == len(present)


def test_the_usual_senses_of_zincblende_and_wurtzite():
    for atoms, bond in (
        (bulk("GaAs", "zincblende", a=5.65), [1, 1, 1]),
        (read_structure(cases.STRUCTURES / "AlN.cif"), [0, 0, 1]),
    ):
        other = disguised(atoms)
        metal = next(atom.index for atom in other if atom.symbol in ("Ga", "Al"))
        large = other.repeat(3)
        vectors = large.get_distances(metal, range(len(large)), mic=True, vector=True) @ frame_of(other).axes.T
        nearest = vectors[np.argsort(np.linalg.norm(vectors, axis=1))[1:5]]
        assert (nearest @ bond / np.linalg.norm(nearest, axis=1)).max() == pytest.approx(np.linalg.norm(bond))


def test_the_command_leads_with_the_table_and_draws_the_tuning_curve(tmp_path, capsys):
    hydrogen_in(CLASSES["mm2"][0]).write(tmp_path / "in.xyz")
    words = "--xc lda --basis gth-szv --kmesh 2 2 2 --precision 1e-3 --response gamma --wavelength 1064 --target-gap 9"
    files = ["--json", str(tmp_path / "out.json"), "--plot", str(tmp_path / "out.png")]
    assert main(["run", str(tmp_path / "in.xyz"), *words.split(), *files]) == 0
    log, stored = capsys.readouterr().out, json.loads((tmp_path / "out.json").read_text())
    assert log.index("point group mm2; scissor") < log.index("d33") < log.index("Polarizability α /")
    assert "angles are for clamped nuclei" in log and (tmp_path / "out.png").exists()
    assert stored["omega_ev"] == pytest.approx([1.165265], abs=1e-6) and stored["phase_matching"][0]
    assert stored["principal_indices"][0] == pytest.approx(np.sqrt(np.linalg.eigvalsh(stored["epsilon_dynamic"][0])))
    axis, index = np.array(stored["principal_axes"][0][2]), stored["principal_indices"][0][2]
    chi = np.array(stored["chi3_kerr_m2_per_v2"][0]) @ axis @ axis @ axis @ axis
    assert stored["n2_m2_per_w"][0][2] == pytest.approx(282.5 * chi / index**2, rel=1e-3)  # Boyd's 283 Ω
