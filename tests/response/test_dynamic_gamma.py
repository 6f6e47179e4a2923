"""γ at a frequency, against Dalton, static fields on α(ω) and β(ω), the law of its dispersion, and oligomers."""

import json
from dataclasses import replace

import cases
import numpy as np
import pytest
from ase.units import Hartree

from pbcscf import run_scf, write_json
from pbcscf.ground import scf
from pbcscf.hamiltonian.term import FixedOperator

SUMS_OF_SQUARES = {"gamma_dc_kerr": 2, "gamma_kerr": 4, "gamma_efish": 6, "gamma_thg": 12}
SMALL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}


@pytest.fixture(scope="module")
def water():
    return run_scf(cases.water(), xc="hf", basis="sto-3g")


def test_water_equals_dalton(water):
    """Dalton 2016, from the tests of github.com/pierre-24/qcip_tools. Its own equal components differ by 0.01."""
    labels = ("xxxx", "xxyy", "xyyx", "yyyy", "yyzz", "yzzy", "zzyy", "zzzz")
    dalton = {
        "gamma_dc_kerr": (0.295, -0.9598, -0.9684, -13.1996, 3.4792, 3.5034, 3.4721, 13.017),
        "gamma_efish": (0.3031, -0.9752, -1.0018, -13.1693, 3.6158, 3.6981, 3.6019, 13.3578),
        "gamma_kerr": (0.2993, -0.9632, -0.9976, -13.1831, 3.5282, 3.6415, 3.5282, 13.1867),
        "gamma_thg": (0.3164, -1.0137, -1.0137, -13.1213, 3.8731, 3.8731, 3.8474, 13.8907),
    }
    optics = cases.respond(water, "gamma", wavelength=1064)
    for name, values in dalton.items():
        ours = [getattr(optics, name)[0][tuple(map("xyz".index, label))] for label in labels]
        assert ours == pytest.approx(values, abs=0.02), name


@pytest.mark.parametrize(
    ("xc", "charge"), [("hf", 1), ("lda", 0), pytest.param("pbe0", 1, marks=pytest.mark.slow)], ids=str
)
def test_a_static_field_on_alpha_and_beta_gives_the_dc_kerr_and_efish_tensors(monkeypatch, xc, charge):
    atoms, direction, step = cases.bent_ammonia(), np.array([0.48, 0.6, 0.64]), 1e-3
    options = {"xc": xc, "basis": "sto-3g", "charge": charge, "precision": 1e-3, "scf_tolerance": 1e-13}
    dynamic = {"omega": 2.0, "response_tolerance": 1e-9}
    ground = run_scf(atoms, **options)
    optics, hamiltonian = cases.respond(ground, "gamma", **dynamic), ground._solution.hamiltonian

    def in_a_field(size):
        field = FixedOperator("field", size * direction @ hamiltonian.position_ax)
        monkeypatch.setattr(scf, "assemble", lambda *_, **__: replace(hamiltonian, terms=[*hamiltonian.terms, field]))
        return cases.respond(run_scf(atoms, **options), "beta", **dynamic)

    up, down = in_a_field(step), in_a_field(-step)
    efish = (up.beta_shg - down.beta_shg) / (2 * step)
    dc_kerr = (up.alpha_dynamic + down.alpha_dynamic - 2 * optics.alpha_dynamic) / step**2
    errors = [
        cases.relative_error(optics.gamma_efish @ direction, efish),
        cases.relative_error(optics.gamma_dc_kerr @ direction @ direction, dc_kerr),
    ]
    print(errors)
    assert max(errors) < 2e-3 < cases.relative_error(optics.gamma @ direction, efish[0]) / 10


@pytest.mark.parametrize(
    ("atoms", "options", "omega"),
    [
        (cases.aluminium_phosphide(), SMALL | {"kmesh": (3, 3, 3), "xc": "pbe"}, 0.04),
        (cases.bent_ammonia(), {"xc": "hf", "basis": "sto-3g"}, 0.15),
    ],
    ids=["crystal", "molecule"],
)
def test_all_processes_follow_one_law_of_dispersion(atoms, options, omega):
    """Along one axis γ = γ₀ (1 + A Σ ω_i² + …), with the same A."""
    optics = cases.respond(run_scf(atoms, **options), "gamma", omega=[0, omega], response_tolerance=1e-9)
    axis, slopes = np.array([0.48, 0.6, 0.64]), []
    for name, squares in SUMS_OF_SQUARES.items():
        assert cases.relative_error(getattr(optics, name)[0], optics.gamma) < 1e-6
        static, dynamic = getattr(optics, name) @ axis @ axis @ axis @ axis
        slopes.append((dynamic / static - 1) / (squares * (omega / Hartree) ** 2))
    print(slopes)
    assert slopes == pytest.approx([slopes[0]] * 4, rel=0.01) and abs(slopes[0]) > 1


def test_symmetry_and_spin_change_nothing():
    options, dynamic = SMALL | {"kmesh": (2, 2, 2), "precision": 1e-3}, {"omega": 0.8, "scissor": 0.5}
    atoms = cases.aluminium_phosphide()
    closed = cases.respond(run_scf(atoms, **options), "gamma", **dynamic)
    atoms.set_initial_magnetic_moments([0.1, -0.1])
    opened = cases.respond(run_scf(atoms, spin=0, no_symmetry=True, **options), "gamma", **dynamic)
    assert len(opened.ground.eigenvalues) == 2
    for name in SUMS_OF_SQUARES:
        assert cases.relative_error(getattr(opened, name), getattr(closed, name)) < 3e-3
    assert cases.relative_error(closed.gamma_kerr[0], closed.gamma_kerr[0].transpose(0, 1, 3, 2)) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("xc", "basis", "scissor"), [("lda", "gth-dzv", 3), ("hf", "6-31g", 0)])
def test_a_polar_chain_equals_the_limit_of_its_oligomers(xc, basis, scissor):
    """The bounds are those of the static tensors."""
    atoms = cases.chain("H4", [(0, 0, 0), (1.3, 0.5, 0), (4.6, 0.2, 0), (6.2, -0.5, 0)], 10.2)
    options, dynamic, units = {"xc": xc, "basis": basis}, {"omega": 1.5, "scissor": scissor}, [3, 4, 5, 6]
    infinite = cases.respond(run_scf(atoms, kmesh=(12, 1, 1), **options), "gamma", **dynamic)
    finite = [cases.respond(run_scf(cases.oligomer(atoms, n), **options), "gamma", **dynamic) for n in units]
    errors = {
        name: cases.relative_error(
            getattr(infinite, name), cases.limit_of_increments([getattr(r, name) for r in finite], units)
        )
        for name in ("alpha", "beta", "gamma", "beta_shg", *SUMS_OF_SQUARES)
    }
    print(errors)
    assert errors["alpha"] < 1e-3 and max(errors.values()) < 5e-3
    assert cases.relative_error(infinite.gamma_thg[0], infinite.gamma) > 0.05


@pytest.mark.slow
def test_the_mesh_error_is_near_the_true_one():
    atoms, options = cases.polar_hydrogen_chain(), {"xc": "lda", "basis": "gth-szv", "precision": 1e-3}
    coarse, dense = (cases.respond(run_scf(atoms, kmesh=(n, 1, 1), **options), "gamma", omega=1) for n in (3, 10))
    true = max(cases.relative_error(getattr(coarse, name), getattr(dense, name)) for name in SUMS_OF_SQUARES)
    assert 0.5 < coarse.mesh_error["gamma_dynamic"] / true < 2


def test_a_third_harmonic_past_the_first_excitation_is_left_out(water, caplog, tmp_path):
    first = cases.excite(water, 1).energies[0] * Hartree
    optics = cases.respond(water, "gamma", omega=[0.32 * first, 0.34 * first])
    assert np.isfinite(optics.gamma_thg[0]).all() and np.isnan(optics.gamma_thg[1]).all()
    assert np.isfinite(optics.gamma_kerr).all() and f"first excitation, {first:.4f} eV" in caplog.text
    write_json(tmp_path / "out.json", optics)
    stored = json.loads((tmp_path / "out.json").read_text(), parse_constant=pytest.fail)
    assert stored["gamma_thg_au"] == [optics.gamma_thg[0].tolist(), None]


def test_with_a_broadening_gamma_stays_static(water, caplog):
    optics = cases.respond(water, "gamma", omega=20, broadening=0.5)
    assert optics.gamma_kerr is None and optics.beta_shg is not None and "static only" in caplog.text
