import gzip
import pickle
import re
from pathlib import Path

import ase.io
import numpy as np
import pytest
import spglib
from ase.build import bulk
from ase.spacegroup import crystal
from hypothesis import given, settings
from hypothesis import strategies as st

from pbcscf.errors import InputError
from pbcscf.formats.structures.files import read_structure
from pbcscf.system.structure_checks import check_atoms
from pbcscf.system.symmetry.primitive import primitive_atoms

STRUCTURES = Path(__file__).parents[2] / "structures"
SAMPLES = ["AlAs.cif", "SiC.vasp", "LiH-molecule.xyz", "hBN-sheet.xyz"]
POSCAR = "title\n{scale}\n0 2 0\n2 0 0\n0 0 2\n{elements}1\nCartesian\n0.5 0.25 1\n"


@pytest.fixture
def read(tmp_path):
    def write_and_read(name, content):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_structure(tmp_path / name)

    return write_and_read


def cif(sites, symmetry="", cell=(5, 5, 5, 90, 90, 90), columns="type_symbol fract_x fract_y fract_z"):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lines = ["data_test", *(f"_cell_{name} {value}" for name, value in zip(names, cell, strict=True)), symmetry]
    return "\n".join([*lines, "loop_", *(f"_atom_site_{column}" for column in columns.split()), sites, ""])


def assert_same(atoms, expected):
    assert list(atoms.symbols) == list(expected.symbols)
    assert list(atoms.pbc) == list(expected.pbc)
    np.testing.assert_allclose(atoms.cell, expected.cell, atol=1e-7)
    np.testing.assert_allclose(atoms.positions, expected.positions, atol=1e-7)


def site_set(atoms):
    return sorted(zip(atoms.numbers, map(tuple, atoms.get_scaled_positions().round(6) % 1), strict=True))


@pytest.mark.parametrize("path", sorted(STRUCTURES.glob("*.[cvx]*")), ids=lambda path: path.name)
def test_shipped_structures_are_valid_and_read_as_by_ase(path):
    atoms, expected = read_structure(path), ase.io.read(path)
    # Rounding can put an atom on either face of the cell.
    atoms.wrap()
    expected.wrap()
    # The atoms of one site come in the order of the operators, and ASE lists those differently.
    assert_same(*(each[np.lexsort(each.positions.round(4).T)] for each in (atoms, expected)))
    check_atoms(atoms)
    assert (primitive_atoms(atoms) is atoms) == (path.stem not in ("GaP", "ZnSe", "KDP", "LiNbO3", "BBO"))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    ("name", "number"),
    [("Si", 227), ("GaAs", 216), ("LiF", 225), ("ZnO", 186), ("BaTiO3", 221), ("quartz", 154), ("urea", 113)],
)
def test_shipped_crystals_have_their_space_group_to_full_precision(name, number):
    atoms = read_structure(STRUCTURES / f"{name}.cif")
    cell = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers)
    assert spglib.get_symmetry_dataset(cell, symprec=1e-9).number == number


def test_shipped_poscar_is_in_the_frame_of_the_cube():
    assert_same(read_structure(STRUCTURES / "AlP.vasp"), bulk("AlP", "zincblende", a=5.45))


@pytest.mark.parametrize("name", SAMPLES)
@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("Angstrom", "Å").encode("latin-1"),
        lambda text: text.upper(),
        lambda text: text.lower(),
        lambda text: "\n" + text.replace("\n", "\n\n"),
        lambda text: text.replace(" ", "\t").rstrip(),
        lambda text: re.sub(r"\d+\.\d+", lambda match: f"{float(match[0]):.14E}".replace("E", "D"), text),
        lambda text: gzip.compress(text.encode()),
    ],
    ids=["windows", "utf-16", "latin-1", "upper", "lower", "blank-lines", "tabs", "fortran", "gzip"],
)
def test_files_as_people_save_them(read, name, save):
    assert_same(read(name.upper(), save((STRUCTURES / name).read_text())), ase.io.read(STRUCTURES / name))


@pytest.mark.parametrize("name", SAMPLES)
def test_format_is_found_without_an_extension(read, name):
    assert_same(read("structure", (STRUCTURES / name).read_text()), ase.io.read(STRUCTURES / name))


@pytest.mark.parametrize("name", ["a.traj", "a@1.json", "mysql.db", "a.xsf.gz", "a.extxyz", "XDATCAR", "a.bundle"])
def test_other_formats_give_their_last_frame(tmp_path, monkeypatch, caplog, name):
    frames = [bulk("AlP", "zincblende", a=5.45) for _ in range(2)]
    frames[1].positions[1] += 0.125
    ase.io.write(tmp_path / name, frames, format="bundletrajectory" if "bundle" in name else None)
    monkeypatch.chdir(tmp_path)
    assert_same(read_structure(name), frames[1])
    assert "2 structures" in caplog.text


def test_other_text_formats_are_decoded_too(read, tmp_path):
    atoms = bulk("Si")
    atoms.write(tmp_path / "clean.xsf")
    assert_same(read("wide.xsf", (tmp_path / "clean.xsf").read_text().encode("utf-16")), atoms)


def test_extended_xyz_keeps_moments_and_occupancies(tmp_path):
    atoms = bulk("Fe", cubic=True)
    atoms.set_initial_magnetic_moments([2, -2])
    atoms.info["occupancy"] = {"0": {"Fe": 0.5}}
    atoms.write(tmp_path / "a.xyz")
    again = read_structure(tmp_path / "a.xyz")
    assert list(again.get_initial_magnetic_moments()) == [2, -2]
    assert again.info["occupancy"] == {"0": {"Fe": 0.5}}


@pytest.mark.parametrize("comment", ["", "Lattice of Bob's, E = -1.5", "H 0 0 0"])
def test_plain_xyz_with_any_comment_labels_and_atomic_numbers(read, comment):
    atoms = read("a.xyz", f"2\n{comment}\nCL1 0 0 0\n1 0 0 1.3\n")
    assert (str(atoms.symbols), atoms.positions[1, 2], atoms.pbc.any()) == ("ClH", 1.3, False)


def test_poscar_volume_keeps_a_left_handed_cell(read):
    atoms = read("POSCAR", POSCAR.format(scale=-64, elements="Na_pv/6a2f\n"))
    np.testing.assert_allclose(atoms.cell, [[0, 4, 0], [4, 0, 0], [0, 0, 4]])
    np.testing.assert_allclose(atoms.positions, [[1, 0.5, 2]])
    assert atoms.symbols[0] == "Na"


def test_poscar_of_vasp_4_takes_the_elements_from_its_title(read, caplog):
    assert read("POSCAR", POSCAR.format(scale=1, elements="").replace("title", "SI bulk")).symbols[0] == "Si"
    assert "taken from the title" in caplog.text


def test_poscar_with_blank_title_flags_and_velocities(read):
    atoms = read("CONTCAR", "\n1\n3 0 0\n0 3 0\n0 0 3\nLi\n1\nselective\ndirect\n.5 0 0 f f f\n\n0.1 0.1 0.1\n")
    assert (atoms.positions[0, 0], list(atoms.constraints[0].index)) == (1.5, [0])


@pytest.mark.parametrize(
    ("symmetry", "number", "setting", "cell"),
    [
        ("_symmetry_space_group_name_H-M 'P 21/c'", 14, 1, (4, 5, 6, 90, 100, 90)),
        ("_symmetry_space_group_name_H-M P n m a", 62, 1, (4, 5, 6, 90, 90, 90)),
        ("_symmetry_space_group_name_H-M Cmca", 64, 1, (4, 5, 6, 90, 90, 90)),
        ("_space_group_name_H-M_alt 'R -3 m'", 166, 1, (4, 4, 9, 90, 90, 120)),
        ("_space_group_name_H-M_alt 'R -3 m :R'", 166, 2, (4, 4, 4, 70, 70, 70)),
        ("_space_group_name_H-M_alt 'F d -3 m :2'", 227, 2, (9, 9, 9, 90, 90, 90)),
        ("_space_group_name_H-M_alt 'F d 3 m S'", 227, 1, (9, 9, 9, 90, 90, 90)),
        ("_space_group_name_Hall '-P 6c 2c'", 194, 1, (4, 4, 9, 90, 90, 120)),
        ("_space_group_IT_number 216", 216, 1, (9, 9, 9, 90, 90, 90)),
        ("loop_\n_symmetry_equiv_pos_as_xyz\nx, y, z\n-X,1/2+Y,-Z", 4, 1, (4, 5, 6, 90, 100, 90)),
        (
            "loop_ _space_group_symop_id _space_group_symop_operation_xyz 1 x,y,z 2 -x, -y, -z",
            2,
            1,
            (4, 5, 6, 80, 85, 95),
        ),
    ],
)
def test_cif_symmetry_against_ase_tables(read, symmetry, number, setting, cell):
    expected = crystal("Si", [(0.11, 0.23, 0.37)], spacegroup=number, setting=setting, cellpar=cell)
    assert site_set(read("a.cif", cif("Si4+ 0.11(2) 0.23 0.37", symmetry, cell))) == site_set(expected)


def test_cif_with_an_empty_loop_and_an_unknown_group_as_gulp_writes_it(read):
    head = "_symmetry_space_group_name_H-M '(unknown) '\nloop_\n_symmetry_equiv_pos_as_xyz\n_cell_length_a"
    atoms = read("a.cif", cif("Cu 0.5 0 0").replace("_cell_length_a", head))
    assert atoms.positions.tolist() == [[2.5, 0, 0]]


def test_cif_with_a_nonstandard_setting(read):
    atoms = read("a.cif", cif("C 0.1 0.2 0.3", "_space_group_name_H-M_alt P21/n", (4, 5, 6, 90, 100, 90)))
    assert (6, (0.4, 0.7, 0.2)) in site_set(atoms)


@pytest.mark.parametrize("site", ["0 0 0", "0.125 0.125 0.125"])
def test_cif_without_an_origin_takes_the_one_with_special_positions(read, caplog, site):
    assert len(read("a.cif", cif(f"Si {site}", "_space_group_name_H-M_alt Fd-3m"))) == 8
    assert "origin" in caplog.text


def test_cif_labels_text_fields_and_images_listed_twice(read):
    symmetry = "_title\n;\nloop_ data_x _tag\n;\n_chemical_formula_sum 'Co O Si'\n_space_group_IT_number 2"
    sites = "CO1 0 0 0 # a comment\nSI1 .5 .5 .5\nOw1 .2 0 0\nOw1' .8 0 0"
    atoms = read("a.cif", cif(sites, symmetry, columns="label fract_x fract_y fract_z"))
    assert list(atoms.symbols) == ["Co", "Si", "O", "O"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (cif("Si 0 0 0\nSi 1 0 0"), r"atoms 1 \(Si\) and 2 \(Si\)"),
        (cif("Si 0 0 0\nGe 0 0 0"), r"atoms 1 \(Si\) and 2 \(Ge\)"),
        (cif("O .5 0 0 ?\nSi 0 0 0 .5", columns="label fract_x fract_y fract_z occupancy"), r"site 2 \(Si 0.5\)"),
    ],
    ids=["boundary", "shared", "partial"],
)
def test_cif_sites_that_coincide_or_are_partial_reach_the_checks(read, text, message):
    with pytest.raises(InputError, match=message):
        check_atoms(read("a.cif", text))


BAD_FILES = [
    ("a.xyz", "3\n\nH 0 0 0\nH 0 0 1\n", "announces 3 atoms, but 2"),
    ("a.xyz", "1\n\nH 0 0 0\nH 0 0 1\n", "line 4 should give the number of atoms"),
    ("a.xyz", "1\n\nH 0,5 0 0\n", "'0,5' on line 3"),
    ("a.xyz", "1\n\nQq 0 0 0\n", "not an element"),
    ("a.xyz", "1\n\nO 8.0 0.1 0.2 0.3\n", "second column"),
    ("a.xyz", '1\nLattice="1 0 0"\nH 0 0 0\n', "nine numbers"),
    ("a.xyz", '1\npbc="T T"\nH 0 0 0\n', "three flags"),
    ("POSCAR", POSCAR.format(scale=1, elements="Si\n") + "0 0 0\n", "more positions follow on line 10"),
    ("POSCAR", POSCAR.format(scale=1, elements="Si O\n"), "names 2 elements"),
    ("POSCAR", POSCAR.format(scale=1, elements=""), "names no elements"),
    ("a.cif", cif("Si 0 0 0\nSi 0.5 0.5"), "incomplete row"),
    ("a.cif", cif("Si 0 ? 0"), "_atom_site_fract_y"),
    ("a.cif", cif("Si 0 0 0", cell=(5, 5, 5, 120, 120, 120)), "no volume"),
    ("a.cif", cif("CO1 0 0 0", columns="label fract_x fract_y fract_z"), "may mean Co or C"),
    ("a.cif", cif("Si 0 0 0", "_space_group_name_H-M_alt Fm-3m", (4, 5, 6, 90, 90, 90)), "does not fit"),
    ("a.cif", cif("Si 0 0 0", "_space_group_name_H-M_alt Q9"), "not known"),
    ("a.cif", cif("Mg .125 .125 .125\nCu .5 .5 .5", "_space_group_IT_number 227"), "two origins"),
    ("a.cif", "<html>Not found</html>", "no CIF data block"),
    ("a.traj", pickle.dumps([1.0]), "pickle"),
    ("a.traj", bytes(range(100)), "Cannot read"),
    ("notes.unknown", "some words\n", "format"),
]


@pytest.mark.parametrize(("name", "content", "message"), BAD_FILES, ids=[case[2] for case in BAD_FILES])
def test_bad_files_are_refused_with_the_cause(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(name=st.sampled_from(SAMPLES), data=st.data())
def test_a_word_in_place_of_a_coordinate_is_never_read(tmp_path_factory, name, data):
    lines = (STRUCTURES / name).read_text().splitlines()
    row = data.draw(st.sampled_from([-1, -2]))
    words = lines[row].split()
    words[data.draw(st.sampled_from([-1, -2, -3]))] = data.draw(st.text("abeE,;*/()=-._", max_size=6))
    lines[row] = " ".join(words)
    path = tmp_path_factory.getbasetemp() / name
    path.write_text("\n".join(lines))
    with pytest.raises(InputError):
        read_structure(path)
