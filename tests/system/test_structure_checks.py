import ase.io
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.neighborlist import neighbor_list

from pbcscf.errors import InputError
from pbcscf.system.structure_checks import MAX_ATOMS, MIN_DISTANCE, check_atoms

PAIR = [(0, 0, 0), (0, 0, 1)]


@pytest.mark.parametrize(
    ("atoms", "message"),
    [
        ("Si.cif", "ase.Atoms object, not str"),
        (Atoms(), "no atoms"),
        (Atoms(numbers=[1] * (MAX_ATOMS + 1)), "limit is 10000"),
        (Atoms("HO", [(0, 0, 0), (0, np.nan, 1)]), r"not finite.*atom 2 \(O\)"),
        (Atoms("HX", PAIR), r"\(X\).*atom 2"),
        (Atoms("H2", PAIR, cell=[3, 0, 3], pbc=(1, 1, 0)), "second axis is periodic"),
        (Atoms("H2", PAIR, cell=[np.inf, 3, 3], pbc=True), "first cell vector is not finite"),
        (Atoms("H2", PAIR, cell=[(3, 0, 0), (0, 3, 0), (3, 3, 0)], pbc=True), "coplanar"),
        (Atoms("H2", PAIR, cell=[(3, 0, 0), (0, 3, 0), (6, 0, 0)], pbc=(1, 0, 1)), "parallel"),
        (Atoms("OHH", [*PAIR, (0, 0.39, 1)]), r"atoms 2 \(H\) and 3 \(H\) are 0.390 Å apart\."),
        (Atoms("CO", [(0, 0, 0), (0, 14.9, 0)], cell=[0, 3, 0], pbc=(0, 1, 0)), "0.100 Å apart through a cell"),
        (Atoms("Li", cell=[(3, 0, 0), (21, 0.3, 0), (0, 0, 3)], pbc=True), r"1 \(Li\) overlaps its own.*0.300"),
        (Atoms("H2000"), "and more"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(atoms, message):
    with pytest.raises(InputError, match=message):
        check_atoms(atoms)


def test_only_periodic_vectors_count():
    atoms = Atoms("H2", PAIR, cell=[(3, 0, 0), (3, 0, 0), (0, 0, 1)], pbc=(1, 0, 0))
    check_atoms(atoms)
    atoms.pbc[2] = True
    with pytest.raises(InputError, match="overlap"):
        check_atoms(atoms)


def test_a_cell_at_the_limit_is_searched_to_its_last_atom():
    atoms = bulk("Si", cubic=True) * (10, 25, 5)
    atoms.positions[-1] = atoms.positions[-2] + atoms.cell[1]
    with pytest.raises(InputError, match=r": atoms 9999 \(Si\) and 10000 \(Si\)[^;]*$"):
        check_atoms(atoms)


def test_overlaps_in_skewed_cells_agree_with_a_neighbour_list():
    random = np.random.default_rng(1)
    outcomes = []
    for _ in range(80):
        pbc = random.random(3) < 0.7
        atoms = Atoms("H4", random.random((4, 3)) * 1.5, cell=np.eye(3) * 1.5 + random.random((3, 3)) / 2, pbc=pbc)
        outcomes.append(len(neighbor_list("i", atoms, MIN_DISTANCE)) > 0)
        atoms.positions += random.integers(-9, 9, (4, 3)) * pbc @ atoms.cell.array
        atoms.cell = (np.eye(3) + np.triu(random.integers(-20, 20, (3, 3)), 1) * np.outer(pbc, pbc)) @ atoms.cell.array
        if outcomes[-1]:
            with pytest.raises(InputError, match="overlap"):
                check_atoms(atoms)
        else:
            check_atoms(atoms)
    assert 20 < sum(outcomes) < 60


@pytest.mark.parametrize(("share", "content"), [(0.5, "Si 0.5, Ge 0.5"), (1, "Si 1, Ge 1")])
def test_sites_that_ase_has_merged(tmp_path, share, content):
    bulk("Si").write(tmp_path / "a.cif")
    head = (tmp_path / "a.cif").read_text().split("  Si  Si1")[0]
    (tmp_path / "a.cif").write_text(f"{head} Si Si1 1 0 0 0 {share}\n Ge Ge1 1 0 0 0 {share}\n")
    atoms = ase.io.read(tmp_path / "a.cif")
    assert len(atoms) == 1
    with pytest.raises(InputError, match=rf"site 1 \({content}\)"):
        check_atoms(atoms)
