"""Each example runs, and prints what the physics expects."""

import re
import runpy

import matplotlib
import pytest
from cases import ROOT

matplotlib.use("agg")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def numbers_after(script, label):
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return [float(number) for number in re.findall(rf"{label} *([-+.e\d]+)", capsys.readouterr().out)]

    return numbers_after


def test_crystal_optics(run):
    """The separate program's 16³ values."""
    assert run("crystal_optics.py", r"(?:epsilon|xyz) +=") == pytest.approx([8.197, 43.3], rel=2e-3)


def test_molecule(run, tmp_path):
    """Hartree-Fock gives water a mean α of 8.2 to 8.5 in such a basis."""
    assert 8.1 < run("molecule.py", "alpha_mean =")[0] < 8.6
    assert (tmp_path / "water.json").exists()


def test_convergence(run, tmp_path):
    damping, *diis = run("convergence.py", "cycles:")
    assert len(diis) == 3 and max(diis) < damping
    assert (tmp_path / "convergence.png").exists()


def test_molecule_to_bulk(run, tmp_path):
    alphas = run("molecule_to_bulk.py", "alpha_xx =")
    assert len(alphas) == 4 and all(15 < alpha < 80 for alpha in alphas)
    assert (tmp_path / "molecule_to_bulk.png").exists()
