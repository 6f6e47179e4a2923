"""Spectra across the gap: causality, the direct sums over the bands, the coupled response, and sum rules."""

from dataclasses import replace

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene
from ase.units import Bohr, Hartree, alpha
from hypothesis import given, settings, strategies
from scipy.spatial.transform import Rotation

import pbcscf
from pbcscf import InputError, run_scf, run_spectrum
from pbcscf.api import calculating
from pbcscf.cli import main
from pbcscf.convergence.band_sums import TensorSums
from pbcscf.response.spectrum.energies import Energies
from pbcscf.results.ground_state import solution_of
from pbcscf.system.kpoints.mesh import Mesh
from pbcscf.system.settings import ResponseSettings

slow = pytest.mark.slow
SMALL = {"xc": "lda", "basis": "gth-dzvp", "precision": 1e-4}


def spectrum_of(ground, upto="alpha", **options):
    return run_spectrum(ground, upto, no_basis_error=True, **options)


def direct_sums(ground, size, **options):
    """Σ over the bands at complex frequencies, by the formulas of the coupled response without its potentials."""
    with calculating():
        bare = replace(TensorSums.uncoupled(state := solution_of(ground), "beta"), is_complete=True)
        bare = replace(bare, settings=ResponseSettings("beta", **options))
        return bare.over(bare.quadrature.on(Mesh(size)), state.system.point_group)


@pytest.fixture(scope="module")
def phosphide():
    return run_scf(cases.aluminium_phosphide(), kmesh=(8, 8, 8), **SMALL)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(strategies.floats(0.1, 2), strategies.floats(0.001, 0.3))
def test_a_transition_keeps_its_strength_and_stays_above_the_edge(energy, width):
    grid = Energies(0.1)
    strengths = grid.strengths(grid.curvatures(np.array([energy]), np.array([width]), np.ones((1, 1))))
    static, below = grid.susceptibility(strengths, np.array([0, 0.1], dtype=complex))[:, 0]
    assert static == pytest.approx(1, abs=1e-4) and abs(below.imag) < 1e-12 and strengths.min() > -1e-9


def test_a_spectrum_is_causal_and_absorbs_nothing_below_the_gap(phosphide):
    omega = np.concatenate([np.arange(0, 20, 0.02), np.arange(20, 150, 0.25)])
    found = spectrum_of(phosphide, "beta", omega=omega, scissor=0.5)
    assert found.absorption_edge_ev == pytest.approx(phosphide.direct_gap * Hartree + 0.5, abs=0.003)
    is_clear, absorbed = omega < found.absorption_edge_ev, found.epsilon_dynamic[:, 0, 0].imag
    assert not absorbed[is_clear].any() and not found.shift_current_ua_per_v2[is_clear].any()
    assert not found.chi2_shg_pm_per_v.imag[2 * omega < found.absorption_edge_ev].any()
    assert absorbed.min() > -1e-6 and (found.reflectivity <= 1).all()
    by_kramers_kronig = 1 + 2 / np.pi * np.trapezoid(absorbed[1:] / omega[1:], omega[1:])
    assert by_kramers_kronig == pytest.approx(found.epsilon_uncoupled[0, 0], rel=0.003)
    chi2 = found.chi2_shg_pm_per_v[:, 0, 1, 2]
    assert 2 / np.pi * np.trapezoid(chi2.imag[1:] / omega[1:], omega[1:]) == pytest.approx(chi2[0].real, rel=0.05)
    # The f-sum rule counts the 8 electrons, up to the scissor, the nonlocal potential and the small basis.
    electrons = (
        np.trapezoid(absorbed * omega, omega) / Hartree**2 * phosphide.atoms.get_volume() / Bohr**3 / 2 / np.pi**2
    )
    assert electrons == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize(
    ("atoms", "coarse", "dense"),
    [
        (cases.polar_hydrogen_chain(), (8, 1, 1), (60, 1, 1)),
        pytest.param(cases.polar_slab(), (9, 9, 1), (48, 48, 1), marks=slow),
        pytest.param(cases.wurtzite(), (6, 6, 4), (24, 24, 14), marks=slow),
    ],
    ids=["chain", "slab", "crystal"],
)
def test_the_residues_give_the_direct_sums_at_complex_frequencies(atoms, coarse, dense):
    ground = run_scf(atoms, kmesh=coarse, **SMALL)
    options = {"omega": np.linspace(0, 1.5, 8) * max(ground.direct_gap * Hartree, 3), "broadening": 0.6}
    found, expected = spectrum_of(ground, "beta", ktol=0.03, **options), direct_sums(ground, dense, **options)
    assert cases.relative_error(found.alpha_dynamic, expected["alpha_dynamic"]) < 0.01
    assert cases.relative_error(found.beta_shg, expected["beta_shg"]) < 0.03


@slow
def test_the_shift_current_of_far_molecules_is_their_change_of_dipole():
    """Each absorbed photon moves an electron from the centre of one orbital to that of another."""
    molecule = Atoms("LiH", [(0, 0, 0), (1.6, 0, 0)])
    peer = cases.pyscf_state(molecule, "lda,vwn", "sto-3g")
    places = peer.mo_coeff.T @ peer.mol.intor("int1e_r")[0] @ peer.mo_coeff
    chain = Atoms(molecule, cell=[25, 0, 0], pbc=[True, False, False])
    omega = (peer.mo_energy[2] - peer.mo_energy[1]) * Hartree + np.arange(-0.3, 0.3, 0.01)
    found = spectrum_of(run_scf(chain, xc="lda", basis="sto-3g", kmesh=(2, 1, 1)), "beta", omega=omega)
    ratio = found.shift_current_per_cell[:, 0, 0, 0].sum() / found.alpha_dynamic[:, 0, 0].imag.sum()
    assert ratio == pytest.approx(-(places[2, 2] - places[1, 1]), rel=0.02)


@slow
def test_local_fields_give_the_coupled_response(phosphide):
    below, across = [0, 0.6, 1.2], {"omega": np.arange(0.5, 7, 0.7), "broadening": 0.6}
    found = spectrum_of(phosphide, "beta", omega=below, local_fields=True)
    coupled = cases.respond(found.ground, "beta", omega=below)
    assert cases.relative_error(found.epsilon_dynamic, coupled.epsilon_dynamic) < 0.005
    assert cases.relative_error(found.beta_shg, coupled.beta_shg) < 0.03
    assert cases.relative_error(found.beta_shg[0], coupled.beta) < 0.005
    assert not found.epsilon_dynamic.imag.any()
    # The dense mesh still has ripples, which the same mesh's uncoupled sums take out.
    dense = run_scf(cases.aluminium_phosphide(), kmesh=(14, 14, 14), **SMALL)
    coupled, ripples = (
        cases.respond(dense, "beta", response_tolerance=1e-3, **across),
        direct_sums(dense, (14,) * 3, **across),
    )
    without, found = (spectrum_of(phosphide, "beta", local_fields=flag, **across) for flag in (False, True))
    for name, error in (("alpha_dynamic", "alpha_spectrum"), ("beta_shg", "beta_spectrum")):
        expected = getattr(coupled, name) - ripples[name] + getattr(without, name)
        missed = cases.relative_error(getattr(found, name), expected)
        assert missed < min(1.5 * found.mesh_error[error], cases.relative_error(getattr(without, name), expected) / 3)


@slow
def test_the_cell_its_orientation_and_symmetry_change_nothing():
    options, turn = {"omega": np.arange(0, 6, 0.5), "broadening": 0.5}, Rotation.random(random_state=1).as_matrix()
    small = SMALL | {"basis": "gth-szv"}
    expected = spectrum_of(run_scf(cases.aluminium_phosphide(), **small), "beta", **options)
    cubic = cases.turned(bulk("AlP", "zincblende", a=5.45, cubic=True), turn)
    for atoms, own, back in ((cubic, {}, turn.T), (cases.aluminium_phosphide(), {"no_symmetry": True}, np.eye(3))):
        found = spectrum_of(run_scf(atoms, **small, **own), "beta", **options)
        assert cases.relative_error(found.epsilon_dynamic, expected.epsilon_dynamic) < 0.02
        for name in ("chi2_shg_pm_per_v", "shift_current_ua_per_v2"):
            turned = np.einsum("wabc,ia,jb,kc->wijk", getattr(found, name), back, back, back)
            assert cases.relative_error(turned, getattr(expected, name)) < 0.06


@slow
def test_spin_and_spinors_change_nothing_in_a_light_crystal():
    atoms, options = bulk("BN", "zincblende", a=3.615), {"omega": np.arange(0, 16, 1.0), "broadening": 0.5}
    small = SMALL | {"basis": "gth-szv", "kmesh": (6, 6, 6)}
    expected = spectrum_of(run_scf(atoms, **small), "beta", **options)
    spinors = run_scf(atoms, spin_orbit=True, **small)
    atoms.set_initial_magnetic_moments([0.01, -0.01])
    for ground in (spinors, run_scf(atoms, **small)):
        found = spectrum_of(ground, "beta", **options)
        for name in ("epsilon_dynamic", "chi2_shg_pm_per_v", "shift_current_ua_per_v2"):
            assert cases.relative_error(getattr(found, name), getattr(expected, name)) < 0.01


@slow
def test_a_simple_metal_has_the_plasma_frequency_of_free_electrons():
    sodium = bulk("Na", a=4.23)
    ground = run_scf(sodium, xc="lda", pseudo="gth-pade-q1", kmesh=(12, 12, 12), precision=1e-4)
    found, free = (
        spectrum_of(ground, omega=[0, 0.5, 1], broadening=0.01),
        np.sqrt(4 * np.pi * Bohr**3 / sodium.get_volume()),
    )
    assert found.plasma_frequency_ev == pytest.approx([free * Hartree] * 3, rel=0.04)
    assert list(found.omega_ev) == [0.5, 1] and found.response is None
    drude = 1 - found.plasma_frequency_ev[0] ** 2 / (0.5 * (0.5 + 0.02j))
    assert found.epsilon_dynamic[0, 0, 0] == pytest.approx(drude, rel=0.01) and 0.98 < found.reflectivity[0, 0] < 1
    for options in ({"upto": "beta"}, {"local_fields": True}, {"scissor": 1}, {"omega": 0}):
        with pytest.raises(InputError, match="metal"):
            spectrum_of(ground, **options)


@slow
@pytest.mark.parametrize(("symbol", "size", "measured"), [("Al", 4.05, 12.5), ("Cu", 3.615, 8.85)])
def test_plasma_frequencies_equal_the_measured_ones(symbol, size, measured):
    """Smith and Segall, Phys. Rev. B 34, 5191; and from the optical mass 1.49 of Johnson and Christy, 6, 4370."""
    found = run_spectrum(run_scf(bulk(symbol, a=size)))
    assert found.plasma_frequency_ev == pytest.approx([measured] * 3, rel=0.03)


@slow
def test_graphene_absorbs_pi_times_the_fine_structure_constant():
    found = spectrum_of(run_scf(graphene(), kmesh=(12, 12, 1), **SMALL), omega=np.arange(0.6, 1.3, 0.1), ktol=0.02)
    assert found.absorbance[:, :2].mean() == pytest.approx(np.pi * alpha / (1 + np.pi * alpha / 2) ** 2, rel=0.07)
    assert found.epsilon_dynamic is None and not found.absorbance[:, 2].any()


def test_what_has_no_spectrum_is_refused(phosphide):
    with pytest.raises(InputError, match="molecule has lines"):
        run_spectrum(run_scf(cases.water(), xc="hf", basis="sto-3g"))
    for options, message in (({"upto": "gamma"}, "up to beta"), ({"born": True}, "Drop"), ({"local": 1}, "no option")):
        with pytest.raises(InputError, match=message):
            run_spectrum(phosphide, **options)
    words = ["spectrum", str(cases.STRUCTURES / "Si.cif"), "--xc", "pbe0", "--local-fields"]
    assert main(words) == 2


def test_the_command_stores_reports_and_draws_a_slab(tmp_path, capsys):
    words = [
        "spectrum",
        str(cases.STRUCTURES / "hBN-sheet.xyz"),
        "--xc",
        "lda",
        "--basis",
        "gth-szv",
        "--no-basis-error",
    ]
    words += ["--precision", "1e-4", "--response", "beta", "--omega", "0:8:0.25", "--json", str(tmp_path / "out.json")]
    assert main(words) == 0
    printed, stored = capsys.readouterr().out, pbcscf.read_result(tmp_path / "out.json")
    area = np.linalg.norm(np.cross(*stored.atoms.cell[:2]))
    assert stored.sheet_polarizability_angstrom == pytest.approx(stored.alpha * Bohr**3 / area)
    # One atomic unit of β is 3.2064e-53 C³m³/J², and χ⁽²⁾ = β/(2 ε₀ V).
    in_si = stored.beta * 3.2064e-53 / (2 * 8.854188e-12 * area * 1e-20)
    assert stored.sheet_chi2_nm2_per_v == pytest.approx(in_si * 1e18, rel=1e-4, abs=1e-9)
    assert stored.sheet_chi2_shg_nm2_per_v.shape == (33, 3, 3, 3) and stored.absorbance.max() > 0.01
    assert main(["report", str(tmp_path / "out.json"), "--plot", str(tmp_path / "out.png")]) == 0
    again = capsys.readouterr().out
    assert again[again.index("Spectrum of") :].strip() in printed and (tmp_path / "out.png").stat().st_size


def test_the_command_reports_a_crystal_at_a_few_frequencies(capsys):
    words = ["spectrum", str(cases.STRUCTURES / "Si.vasp"), "--xc", "lda", "--basis", "gth-szv", "--no-basis-error"]
    assert main([*words, "--precision", "1e-4", "--omega", "1", "4", "--broadening", "0.5"]) == 0
    assert "reflectivity" in capsys.readouterr().out
