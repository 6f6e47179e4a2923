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


@pytest.mark.slow
def test_convergence(run, tmp_path):
    damping, *diis = run("convergence.py", "cycles:")
    assert len(diis) == 3 and max(diis) < damping
    assert (tmp_path / "convergence.png").exists()


@pytest.mark.slow
def test_molecule_to_bulk(run, tmp_path):
    alphas = run("molecule_to_bulk.py", "alpha_xx =")
    assert len(alphas) == 4 and all(15 < alpha < 80 for alpha in alphas)
    assert (tmp_path / "molecule_to_bulk.png").exists()


def test_equation_of_state(run):
    """PBE is known to give 5.47 Å and 89 GPa."""
    length, modulus = run("equation_of_state.py", "[aB] =")
    assert length == pytest.approx(5.47, abs=0.04) and modulus == pytest.approx(89, abs=8)


@pytest.mark.slow
def test_surface(run):
    """Al(111) has a work function of about 4.1 eV, and sulfur draws electrons outwards."""
    covered, clean = run("surface.py", "side =")
    assert 3.4 < clean < 4.4 and covered > clean + 0.5


@pytest.mark.slow
def test_co_on_platinum(run):
    """PBE in plane waves is known to bind CO on top by about 1.6 eV. The correction can only weaken the bond."""
    plain, corrected = run("co_on_platinum.py", "(?:energy|counterpoise) =")
    assert -2.1 < plain < corrected < -1.2


@pytest.mark.slow
def test_phonons(run):
    """Measured: 440 and 501 cm⁻¹."""
    assert run("phonons.py", "[TL]O =") == pytest.approx([440, 501], rel=0.05)


def test_raman(run):
    """The symmetric stretch is the strongest line of water, and the bend the weakest."""
    bend, symmetric, antisymmetric = run("raman.py", "activity =")
    assert 0 < bend < antisymmetric < symmetric < 150


@pytest.mark.slow
def test_spectrum(run, tmp_path):
    """The index rises with the photon energy, from the root of the static ε of about 8.3."""
    longer, shorter = run("spectrum.py", "n =")
    assert 8.2**0.5 < longer < shorter < 3.05
    assert (tmp_path / "spectrum.png").exists()


def test_localised_orbitals(run):
    """Boys's two lone pairs sit about 0.3 Å from the oxygen, and the two bonds about 0.5 Å."""
    assert run("localised_orbitals.py", "boys.*=") == pytest.approx([0.57, 0.57, 0.99, 0.99], abs=0.03)


def test_cn_radical(run):
    """CCSD(spin-orb)/cc-pVDZ in table 3-1 of Thøgersen's thesis (Aarhus, 2005)."""
    length, frequency = run("cn_radical.py", "(?:r|omega) =")
    assert length == pytest.approx(1.1855, abs=1e-3) and frequency == pytest.approx(2114, abs=5)


@pytest.mark.slow
def test_silicon_spectrum(run):
    """The measured main peak lies at 4.25 eV."""
    plain, shifted = run("silicon_spectrum.py", "peak =")
    assert plain < 3.9 and shifted == pytest.approx(4.25, abs=0.2)
