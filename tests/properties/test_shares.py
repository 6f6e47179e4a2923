"""The shares of α and d add up, keep the symmetry, and depend on neither the origin nor the cell."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.io.cube import read_cube_data
from ase.units import Bohr
from hypothesis import given, settings, strategies
from scipy.spatial.transform import Rotation

import pbcscf
from pbcscf import InputError, run_scf
from pbcscf.cli import main
from pbcscf.system.tensors import rotate

SMALL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-5}


def analysed(atoms, upto="beta", **options):
    return cases.respond(run_scf(atoms, **SMALL | options), upto, analyse=True)


@pytest.fixture(scope="module")
def wurtzite():
    return analysed(cases.wurtzite(), kmesh=(3, 3, 2))


def test_the_shares_add_up_and_keep_the_symmetry(wurtzite):
    for shares in (wurtzite.d_by_atom_pm_per_v, wurtzite.d_by_shell_pm_per_v.sum(axis=1), wurtzite.d_by_band_pm_per_v):
        assert shares.sum(axis=0) == pytest.approx(wurtzite.d_pm_per_v, abs=1e-9)
    assert wurtzite.alpha_by_atom.sum(axis=0) == pytest.approx(wurtzite.alpha, abs=1e-9)
    # Nothing had to be shared out for that: the filled bands hold one half.
    assert wurtzite.beta_by_band[:8].sum(axis=0) == pytest.approx(wurtzite.beta / 2, abs=1e-6)
    first, _, other, _ = wurtzite.d_by_atom_pm_per_v
    assert rotate(first, np.diag([-1, -1, 1])) == pytest.approx(other, abs=1e-9) and abs(first - other).max() > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"no_symmetry": True}, {"spin_orbit": True, "basis": "gth-szv", "xc": "lda"}])
def test_symmetry_and_spinors_change_nothing(wurtzite, options):
    other = analysed(cases.wurtzite(), kmesh=(3, 3, 2), **options)
    assert cases.relative_error(other.beta_by_shell, wurtzite.beta_by_shell) < (0.02 if "xc" in options else 1e-3)


@pytest.mark.slow
@settings(max_examples=3, deadline=None, derandomize=True)
@given(strategies.tuples(*[strategies.floats(-6, 6)] * 3), strategies.integers(0, 100))
def test_the_origin_the_orientation_and_the_cell_change_nothing(wurtzite, shift, seed):
    turn, atoms = Rotation.random(random_state=seed).as_matrix(), cases.wurtzite().repeat((1, 1, 2))
    atoms.translate(shift)
    atoms.wrap()
    other = analysed(cases.turned(atoms, turn), kmesh=(3, 3, 1), reduce_cell=bool(seed % 2))
    expected = [rotate(share, turn) for share in wurtzite.beta_by_atom] * 2
    assert cases.relative_error(other.beta_by_atom, expected) < 2e-3
    assert other.beta_by_band.sum(axis=0) == pytest.approx(other.beta, abs=1e-6)


def test_far_molecules_each_get_their_own_tensors():
    parts = [cases.water(), Atoms("LiH", [(0, 0, 40), (0.9, 0.5, 41.2)])]
    options = {"basis": "6-31g", "xc": "hf"}
    together = analysed(parts[0] + parts[1], **options)
    for part, atoms in zip(parts, (slice(3), slice(3, 5)), strict=True):
        alone = cases.respond(run_scf(part, **options), "beta")
        assert cases.relative_error(together.alpha_by_atom[atoms].sum(axis=0), alone.alpha) < 2e-3
        assert cases.relative_error(together.beta_by_atom[atoms].sum(axis=0), alone.beta) < 0.01


def test_the_powder_average_is_that_of_kurtz_and_perry(wurtzite):
    """Their sum over the components, for class 6mm."""
    d31, d33 = wurtzite.d_voigt_pm_per_v[2, [0, 2]]
    square = (19 * d33**2 + 2 * 13 * d33 * d31 + 2 * 44 * d31**2 + 13 * d31**2) / 105
    assert wurtzite.powder_d_pm_per_v == pytest.approx(np.sqrt(square))


def test_the_command_prints_draws_and_writes_the_cube(tmp_path, capsys):
    words = ["run", str(cases.STRUCTURES / "AlP.vasp"), "--xc", "lda", "--basis", "gth-szv", "--kmesh", "3", "3", "3"]
    files = {name: str(tmp_path / name) for name in ("d.cube", "d.png", "d.json")}
    words += ["--cube", "shg", files["d.cube"], "--cube-spacing", "0.2", "--plot", files["d.png"], "--no-basis-error"]
    assert main([*words, "--json", files["d.json"]]) == 0
    assert "Shares of d by atom and shell" in capsys.readouterr().out and (tmp_path / "d.png").stat().st_size
    (values, atoms), stored = read_cube_data(files["d.cube"]), pbcscf.read_result(files["d.json"])
    assert values.mean() * atoms.get_volume() / Bohr**3 == pytest.approx(np.linalg.norm(stored.beta), rel=1e-3)


def test_the_cube_needs_the_analysis(tmp_path):
    plain = cases.respond(run_scf(cases.water(), xc="hf", basis="sto-3g"), "beta")
    with pytest.raises(InputError, match="with analyse"):
        pbcscf.write_cube(tmp_path / "d.cube", plain, "shg")
