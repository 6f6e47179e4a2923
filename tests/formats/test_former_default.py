"""What was stored or written with the default basis of earlier releases gives its old result."""

import json
import shutil

import cases
import pytest
from ase import Atoms
from ase.build import bulk

from pbcscf import PBCSCF, InputError, run_scf
from pbcscf.cli import main
from pbcscf.formats.species.choice import resolve_species
from pbcscf.system.settings import DEFAULT_BASIS, FORMER_BASIS, Settings

RELEASED = json.loads((cases.ROOT / "tests" / "results" / "result-format-1.json").read_text())["settings"]
QUICK = {"kmesh": (2, 2, 2), "precision": 1e-3}


def hydrogen(bond=0.74):
    return Atoms("H2", [(0, 0, 0), (0, 0, bond)])


@pytest.fixture
def checkpoint(tmp_path):
    return shutil.copy(cases.ROOT / "tests" / "ground" / "checkpoint-format-2.h5", tmp_path / "state.h5")


def test_released_settings_give_the_released_energy():
    """PySCF 2.15.1 gives the same, in ground/test_references.py."""
    settings = RELEASED | {"xc": "pbe", "basis": FORMER_BASIS}
    assert run_scf(bulk("MgO", "rocksalt", a=4.21), **settings).energy == pytest.approx(-79.3983742, abs=1e-5)


def test_an_element_that_released_settings_left_out_gets_the_former_default():
    named = {"basis": {"Al": "gth-szv"}}
    assert Settings.from_keywords(RELEASED | named).basis == {"Al": "gth-szv", "default": FORMER_BASIS}
    assert Settings.from_keywords({**Settings.from_keywords(named)}).basis == named["basis"]
    assert resolve_species(["Al", "P"], named["basis"], None, xc="pbe")["P"].basis_name == DEFAULT_BASIS


def test_a_released_checkpoint_keeps_its_basis_however_often_it_is_resumed(checkpoint):
    for _ in range(2):
        ground = run_scf(hydrogen(), xc="hf", restart=checkpoint, checkpoint=checkpoint)
        assert ground.settings.basis == FORMER_BASIS and ground.energy == pytest.approx(-1.1271689328, abs=1e-8)
    with pytest.raises(InputError, match="differs in its basis"):
        run_scf(hydrogen(), xc="hf", restart=checkpoint, basis=DEFAULT_BASIS)


def test_so_it_does_in_the_command_and_along_the_calculators_path(checkpoint, tmp_path):
    (atoms := hydrogen()).write(tmp_path / "h2.xyz")
    assert main(["run", str(tmp_path / "h2.xyz"), "--xc", "hf", "--restart", str(checkpoint)]) == 0
    atoms.calc = PBCSCF(xc="hf", restart=checkpoint)
    atoms.get_potential_energy()
    atoms.positions[1, 2] = 0.8
    atoms.get_potential_energy()
    assert atoms.calc.ground.energy == pytest.approx(run_scf(hydrogen(0.8), xc="hf", **cases.MOLOPT).energy, abs=1e-8)


def test_a_checkpoint_starts_a_functional_that_has_another_basis(tmp_path):
    atoms, path = bulk("MgO", "rocksalt", a=4.21), tmp_path / "state.h5"
    run_scf(atoms, xc="lda", checkpoint=path, **QUICK)
    resumed, fresh = (run_scf(atoms, xc="pbe", restart=restart, **QUICK) for restart in (path, None))
    assert resumed.energy == pytest.approx(fresh.energy, abs=1e-8)
    assert resumed.history[1].error < fresh.history[1].error / 5


@pytest.mark.parametrize(
    ("symbol", "pseudo", "basis", "potential"),
    [("Cu", "gth-pbe", DEFAULT_BASIS, "GTH-PBE-q11"), ("Si", "ccecp", FORMER_BASIS, "ccecp")],
)
def test_a_potential_that_is_named_alone_is_the_one_that_it_was(symbol, pseudo, basis, potential):
    species = resolve_species([symbol], DEFAULT_BASIS, pseudo, xc="pbe")[symbol]
    assert (species.basis_name, species.core.name) == (basis, potential)
