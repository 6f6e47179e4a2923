"""The structures in the files of other programs."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.constraints import FixAtoms, FixCartesian
from ase.spacegroup import crystal
from ase.units import Bohr
from hypothesis import HealthCheck, given, settings, strategies
from program_samples import ABINIT, CASTEP, CP2K, D12, ESPRESSO, GUI, MAGNETIC_CIF, OUTPUT, SAMPLES, SHELX, TURBOMOLE

from pbcscf import InputError, read_structure
from pbcscf.formats.programs.arithmetic import real
from pbcscf.formats.structures.writing import warn_of_losses, write_structure
from pbcscf.system.constraints import fixed_axes
from pbcscf.system.structure_checks import check_atoms

PEER_CELLS = json.loads((Path(__file__).parents[1] / "oracles" / "peer_cells.json").read_text())
RUTILE = crystal(["Ti", "O"], [(0, 0, 0), (0.305, 0.305, 0)], spacegroup=136, cellpar=[4.594, 4.594, 2.959, 90, 90, 90])
ALP = bulk("AlP", "zincblende", a=5.45)


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="input"):
        (tmp_path / name).write_text(text)
        return read_structure(tmp_path / name)

    return from_text


def assert_same_crystal(atoms, other):
    """By formula, volume and distances, which no choice of frame changes."""

    def distances(structure):
        return np.sort(structure.get_all_distances(mic=True).ravel())

    assert atoms.get_chemical_formula() == other.get_chemical_formula() and atoms.pbc.all()
    assert atoms.get_volume() == pytest.approx(other.get_volume(), rel=1e-4)
    assert distances(atoms) == pytest.approx(distances(other), abs=1e-3)


@pytest.mark.parametrize(("text", "cell", "positions"), PEER_CELLS, ids=range(len(PEER_CELLS)))
def test_cells_equal_those_that_quantum_espresso_and_abinit_print(read, text, cell, positions):
    atoms = read(text)
    assert atoms.cell.array.ravel() / Bohr == pytest.approx(cell, abs=3e-5)
    assert atoms.positions.ravel() / Bohr == pytest.approx(positions, abs=3e-5)


@pytest.mark.parametrize("text", [ESPRESSO, ABINIT, CP2K, CASTEP], ids=["espresso", "abinit", "cp2k", "castep"])
def test_masses_moments_and_fixed_atoms_are_read(read, text, caplog):
    atoms = read(text)
    assert_same_crystal(
        atoms, Atoms("Mn2H2", np.outer([0, 2, 1, 3], [2.2225] * 3), cell=2.2225 * (1 + np.eye(3)), pbc=True)
    )
    assert atoms.get_masses() == pytest.approx([54.938, 54.938, 2.014, 2.014], abs=1e-3)
    assert atoms.get_initial_magnetic_moments() == pytest.approx([2.8, -2.8, 0, 0])
    assert fixed_axes(atoms)[0].tolist() == [[1, 1, 1], [0, 0, 0], [0, 0, 1], [0, 0, 0]]
    assert not caplog.records


SPACE_GROUP = """&system space_group = 136, A = 4.594, C = 2.959, nat = 2, ntyp = 2 /
ATOMIC_SPECIES\nTi 1 a\nO 1 b\nATOMIC_POSITIONS crystal_sg\nTi 0 0 0\nO 0.305 0.305 0\n"""
PDB = """CRYST1    5.640    5.640    5.640  90.00  90.00  90.00 F m -3 m      4
HETATM    1 NA    NA A   1       0.000   0.000   0.000  1.00  0.00          NA
HETATM    2 CL    CL A   2       2.820   2.820   2.820  1.00  0.00          CL\nEND\n"""
CRYSTALS = {
    "a.d12": (D12, ALP),
    "by-name.d12": ("t\nCRYSTAL\n1 0 0\nP 42/M N M\n4.594 2.959\n2\n222 0 0 0\n8 .305 .305 0\nEND\n", RUTILE),
    "origin-2.d12": ("t\nCRYSTAL\n0 0 0\n227\n5.43\n1\n14 .125 .125 .125\nEND\n", bulk("Si", a=5.43)),
    "origin-1.d12": ("t\nCRYSTAL\n0 0 1\n227\n5.43\n1\n14 0 0 0\nEND\n", bulk("Si", a=5.43)),
    "rhombohedral.d12": ("t\nCRYSTAL\n0 1 0\n166\n4 60\n1\n29 0 0 0\nEND\n", bulk("Cu", a=4 * 2**0.5)),
    "hexagonal.d12": (f"t\nCRYSTAL\n0 0 0\n166\n4 {4 * 6**0.5}\n1\n29 0 0 0\nEND\n", bulk("Cu", a=4 * 2**0.5)),
    "a.gui": (GUI, bulk("Si", a=5.43)),
    "a.out": (OUTPUT, ALP),
    "a.res": (SHELX, RUTILE),
    "group.in": (SPACE_GROUP, RUTILE),
    "coord": (TURBOMOLE, bulk("Si", a=10.26 * Bohr)),
    "a.pdb": (PDB, bulk("NaCl", "rocksalt", a=5.64, cubic=True)),
}


@pytest.mark.parametrize("name", CRYSTALS)
def test_a_crystal_is_expanded_by_its_symmetry(read, name, caplog):
    assert_same_crystal(read(CRYSTALS[name][0], name), CRYSTALS[name][1])
    assert not caplog.records


def test_crystals_output_keeps_its_frame_and_a_slab_its_heights(read):
    assert read(OUTPUT).cell.array == pytest.approx(ALP.cell.array)
    slab = read("t\nSLAB\n1\n2.5 2.5 120\n2\n5 0 0 0\n7 0.5 0 3.3\nEND\n")
    assert slab.pbc.tolist() == [1, 1, 0] and slab.positions[1] == pytest.approx([1.25, 0, 3.3])


def test_cp2k_takes_its_atoms_from_a_file_beside_it(read, tmp_path):
    (tmp_path / "Water.xyz").write_text("3\n\nO 0 0 0\nH 0.76 0 0.59\nH -0.76 0 0.59\n")
    text = (
        "&FORCE_EVAL\n&SUBSYS\n&CELL\nABC 9 9 9\nPERIODIC NONE\n&END\n&TOPOLOGY\nCOORD_FILE_NAME {}\n&END\n&END\n&END\n"
    )
    water = read(text.format("Water.xyz"))
    assert str(water.symbols) == "OH2" and not water.pbc.any()
    with pytest.raises(InputError, match="beside it"):
        read(text.format("../Water.xyz"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (D12.replace("END", "SUPERCEL\n2 0 0\n0 1 0\n0 0 1\nEND"), "SUPERCEL changes the structure.*output"),
        ("t\nSLAB\n77\n2.5\n1\n6 0 0 0\nEND\n", "only in group 1.*output"),
        (ABINIT + "natrd 2\n", "natrd is not supported"),
        (ESPRESSO.replace("nspin = 2", "noncolin = .true., angle1(2) = 90"), "not collinear"),
        (ESPRESSO.replace("nat = 4", "nat = 5"), "check nat"),
        (CASTEP.replace("SPIN=2.8", "MIXTURE:(1 0.5)"), "MIXTURE"),
        (CP2K.replace("MAGNETIZATION 2.8", "GHOST"), "ghosts option"),
        (SHELX.replace("10.25000", "10.12500"), "partly occupied"),
        (MAGNETIC_CIF.replace("Mn1 0 0 4", "Mn1 4 0 4"), "does not fit its magnetic operators"),
        (ABINIT.replace("3/4", "__import__('os')"), "in xred is not a number"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_what_cannot_be_read_rightly_is_refused_with_its_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        check_atoms(read(text))


@pytest.mark.parametrize(
    ("word", "value"),
    [("-1/3", -1 / 3), ("1.5D-1", 0.15), ("-sqrt(3/4)", -(0.75**0.5)), ("1/2*3^(-1/2)-1", 12**-0.5 - 1)],
)
def test_arithmetic_is_parsed(word, value):
    assert real(word, "a test") == pytest.approx(value, rel=1e-14)


@pytest.mark.parametrize("word", ["1/0", "9^9^9", "sqrt(-1)", "(1", "1)", "2**3", "exit()", "", "(" * 500, "1e400"])
def test_other_words_are_no_numbers(word):
    with pytest.raises(ValueError, match="is not a number"):
        real(word, "a test")


def test_the_operators_of_a_magnetic_cif_turn_its_moments(read):
    """MnF₂ has opposed moments along c, on the corner and in the centre."""
    atoms = read(MAGNETIC_CIF, "a.mcif")
    assert atoms.get_chemical_formula() == "F4Mn2"
    assert atoms.get_initial_magnetic_moments().tolist() == [4, -4, 0, 0, 0, 0]


def cif(cell, rows, more="", kind="fract"):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    head = "".join(f"_cell_{name} {value}\n" for name, value in zip(names, cell, strict=True))
    return (
        f"data_a\n{head}{more}\nloop_\n_atom_site_label\n" + "".join(f"_atom_site_{kind}_{x}\n" for x in "xyz") + rows
    )


def test_moments_isotopes_frames_and_quotes_of_a_cif(read):
    cube = [4.07] * 3 + [90] * 3
    moments = "loop_\n_atom_site_moment_label\n" + "".join(f"_atom_site_moment_crystalaxis_{x}\n" for x in "xyz")
    magnet = read(cif(cube, "Ni1 0 0 0\nNi2 .5 .5 .5\n", moments + "Ni1 0 0 2\nNi2 0 0 -2"))
    assert magnet.get_initial_magnetic_moments().tolist() == [2, -2]
    quoted = "_audit.note \"\"\"two\nlines _cell.length_a 9\"\"\"\n_space_group.name_H-M_alt '''F m -3 m'''"
    salt = read("#\\#CIF_2.0\n" + cif(cube, "Li1 0 0 0\nD1 .5 .5 .5\n", quoted))
    assert salt.get_masses() == pytest.approx([6.94] * 4 + [2.014] * 4, abs=1e-3)
    assert not read(cif([1] * 3 + [90] * 3, "O1 0 0 0\nH1 0 .76 .59\nH2 0 -.76 .59\n", kind="Cartn")).pbc.any()
    matrix = [[2.693339, -2.693339, 0], [1.555, 1.555, 0], [0, 0, 4.98]]
    frame = "\n".join(f"_atom_sites_Cartn_tran_matrix_{i + 1}{j + 1} {matrix[i][j]}" for i, j in np.ndindex(3, 3))
    turned = read(cif([3.11, 3.11, 4.98, 90, 90, 120], "Al1 0 0 0\nN1 -0.89778 1.555 0.58764\n", frame, "Cartn"))
    assert turned.get_distance(0, 1, mic=True) == pytest.approx(1.889, abs=1e-3)


def test_isotopes_masses_and_quoted_keys_of_an_xyz(read):
    assert read("2\n\nD 0 0 0\nT 0 0 0.74\n", "a.xyz").get_masses() == pytest.approx([2.014, 3.016], abs=1e-3)
    atoms = read(
        '1\n"Lattice"="3 0 0 0 3 0 0 0 3" "Properties"="species:S:1:pos:R:3:mass:R:1"\nH 0 0 0 2.014\n', "a.xyz"
    )
    assert atoms.pbc.all() and atoms.get_masses() == [2.014]


def test_a_format_that_is_not_known_to_be_read_wholly_gets_a_warning(tmp_path, caplog):
    ase.io.write(tmp_path / "a.xtd", [ALP])
    read_structure(tmp_path / "a.xtd")
    assert "may skip" in caplog.text


def test_the_log_says_that_only_the_structure_is_taken(read, caplog):
    with caplog.at_level("INFO", "pbcscf"):
        for name, text in SAMPLES[:-1]:
            read(text, name)
    assert caplog.text.count("Only the structure") == len(SAMPLES) - 1


def random_structure(seed):
    chance = np.random.default_rng(seed)
    atoms = Atoms(
        "LiHFeO", scaled_positions=chance.random((4, 3)), cell=6 * np.eye(3) + chance.random((3, 3)), pbc=True
    )
    atoms.set_masses(atoms.get_masses() * chance.uniform(1.05, 1.2, 4))
    atoms.set_initial_magnetic_moments(chance.choice([-1, 1], 4) * chance.uniform(1.1, 3, 4).round(2))
    atoms.constraints = [FixAtoms([0]), *[FixCartesian([2], [True, False, True])] * (seed % 2)]
    return atoms


def lost_from(atoms, again):
    assert again.get_all_distances(mic=True) == pytest.approx(atoms.get_all_distances(mic=True), abs=1e-4)
    parts = {
        "masses": Atoms.get_masses,
        "moments": Atoms.get_initial_magnetic_moments,
        "constraints": lambda structure: fixed_axes(structure)[0],
    }
    return {name for name, part in parts.items() if not np.allclose(part(again), part(atoms), atol=1e-4)}


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=strategies.integers(0, 10**6))
@pytest.mark.parametrize("suffix", [".xyz", ".cif", ".vasp"])
def test_a_written_structure_comes_back_whole_or_with_a_warning_of_what_was_lost(tmp_path, caplog, suffix, seed):
    caplog.clear()
    warn_of_losses(path := tmp_path / f"a{suffix}", atoms := random_structure(seed))
    write_structure(path, atoms)
    lost = lost_from(atoms, read_structure(path))
    assert all(name in caplog.text for name in lost) and bool(lost) == (suffix != ".xyz")


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=strategies.integers(0, 10**6))
@pytest.mark.parametrize("name", ["a.traj", "a.json", "a.pwi"])
def test_a_structure_that_ase_wrote_comes_back_whole(tmp_path, name, seed):
    atoms = random_structure(seed)
    options = {"pseudopotentials": dict.fromkeys(atoms.symbols, "a.upf")} if name == "a.pwi" else {}
    ase.io.write(tmp_path / name, atoms, **options)
    assert not lost_from(atoms, read_structure(tmp_path / name))


def rows(*columns):
    return "".join(" ".join(map(str, np.hstack(row).tolist())) + "\n" for row in zip(*columns, strict=True))


def as_abinit(atoms, masses, moments, fixed):
    text = f"acell 3*1 Angstrom\nrprim {rows(atoms.cell.array)}natom 4 ntypat 4 typat 1 2 3 4 nsppol 2\n"
    text += f"znucl {rows(atoms.numbers)}amu {rows(masses)}xred {rows(atoms.get_scaled_positions())}"
    for axis, held in zip("xyz", fixed.T, strict=True):
        text += f"natfix{axis} {held.sum()} iatfix{axis} {rows(np.flatnonzero(held) + 1)}"
    return f"{text}spinat {rows(np.outer(moments, [0, 0, 1]))}"


def as_cp2k(atoms, masses, moments, fixed):
    kinds = zip(atoms.symbols, masses, moments, strict=True)
    text = f"&FORCE_EVAL\n&SUBSYS\n&CELL\n{rows('ABC', atoms.cell.array)}&END\n"
    text += f"&COORD\n{rows(atoms.symbols, atoms.positions)}&END\n"
    text += "".join(f"&KIND {symbol}\nMASS {mass}\nMAGNETIZATION {moment}\n&END\n" for symbol, mass, moment in kinds)
    text += "&END\n&END\n&MOTION\n&CONSTRAINT\n"
    for atom in np.flatnonzero(fixed.any(axis=1)):
        text += (
            f"&FIXED_ATOMS\nCOMPONENTS_TO_FIX {''.join(np.array(list('XYZ'))[fixed[atom]])}\nLIST {atom + 1}\n&END\n"
        )
    return f"{text}&END\n&END\n"


def as_castep(atoms, masses, moments, fixed):
    held = [(n, atoms.symbols[atom], 1, *np.eye(3)[axis]) for n, (atom, axis) in enumerate(np.argwhere(fixed), 1)]
    blocks = {
        "lattice_cart": rows(atoms.cell.array),
        "positions_abs": rows(atoms.symbols, atoms.positions, [f"SPIN={moment}" for moment in moments]),
        "species_mass": rows(atoms.symbols, masses),
        "ionic_constraints": rows(held),
    }
    return "".join(f"%BLOCK {name}\n{text}%ENDBLOCK {name}\n" for name, text in blocks.items())


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=strategies.integers(0, 10**6))
@pytest.mark.parametrize(("name", "write"), [("a.abi", as_abinit), ("a.inp", as_cp2k), ("a.cell", as_castep)])
def test_a_structure_in_another_programs_input_comes_back_whole(tmp_path, name, write, seed):
    atoms = random_structure(seed)
    parts = atoms.get_masses(), atoms.get_initial_magnetic_moments(), fixed_axes(atoms)[0]
    (tmp_path / name).write_text(write(atoms, *parts))
    assert not lost_from(atoms, read_structure(tmp_path / name))


def as_shelx(atoms):
    places = rows(atoms.symbols, "1234", atoms.get_scaled_positions(), ["11.0"] * 4)
    return f"TITL a\nCELL 0.71 {rows([atoms.cell.cellpar()])}LATT -1\nSFAC Li H Fe O\n{places}END\n"


def as_crystal(atoms):
    places = rows(map(str, atoms.numbers), atoms.get_scaled_positions())
    return f"a\nCRYSTAL\n0 0 0\n1\n{rows([atoms.cell.cellpar()])}4\n{places}END\n"


@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=strategies.integers(0, 10**6))
@pytest.mark.parametrize(("name", "write"), [("a.res", as_shelx), ("a.d12", as_crystal)])
def test_a_format_that_holds_only_atoms_gives_them_back(tmp_path, name, write, seed):
    (tmp_path / name).write_text(write(atoms := random_structure(seed)))
    assert lost_from(atoms, read_structure(tmp_path / name)) == {"masses", "moments", "constraints"}
