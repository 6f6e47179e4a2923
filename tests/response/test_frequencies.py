"""α(ω) and β(ω) against Dalton, PySCF's matrices, oligomers and limits."""

import re

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.units import Hartree
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pbcscf import ConvergenceError, InputError, run_scf
from pbcscf.response.field import FieldCoupling
from pbcscf.solvers.roothaan import dagger

SMALL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}


@pytest.fixture(scope="module")
def water():
    return run_scf(cases.water(), xc="hf", basis="sto-3g")


@pytest.fixture(scope="module")
def phosphide():
    return run_scf(cases.aluminium_phosphide(), xc="pbe", basis="gth-dzvp", kmesh=(3, 3, 3), precision=1e-4)


def test_water_equals_dalton(water):
    """From github.com/pierre-24/qcip_tools. Its ω = 0.04282 Ha is light of 1064 nm, 0.0428227 Ha."""
    optics = cases.respond(water, "beta", omega=1239.841984 / 1064)
    assert optics.alpha_dynamic[0].diagonal() == pytest.approx([0.0442321, 5.3313979, 2.0459077], abs=3e-7)
    assert optics.beta_shg[0, 2, 2, 2] == pytest.approx(-3.349796, abs=3e-6)


def pyscf_alpha(peer, frequency):
    a, b, dipoles = cases.pyscf_matrices(peer)
    return 4 * dipoles @ np.linalg.solve(a + b - frequency**2 * np.linalg.inv(a - b), dipoles.T)


@pytest.mark.parametrize(("xc", "broadening"), [("hf", None), ("hf", 0.5), ("pbe0", 0.5)])
def test_a_molecule_equals_pyscf_and_its_pockels_tensor_a_finite_field(xc, broadening):
    atoms, omega, direction = cases.bent_ammonia(), [2.0, 11.0] if broadening else [1.0, 3.0], np.array([2, 3, 6]) / 7
    optics = cases.respond(
        run_scf(atoms, xc=xc, basis="6-31g", precision=1e-4), "beta", omega=omega, broadening=broadening
    )
    peers = [cases.pyscf_state(atoms, xc, "6-31g", field=n * 1e-4 * direction) for n in (-1, 0, 1)]
    for index, frequency in enumerate((np.array(omega) + 1j * (broadening or 0)) / Hartree):
        below, middle, above = (pyscf_alpha(peer, frequency) for peer in peers)
        assert cases.relative_error(optics.alpha_dynamic[index], middle) < 1e-5
        assert cases.relative_error(optics.beta_pockels[index] @ direction, (above - below) / 2e-4) < 3e-4


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (cases.bent_ammonia(), {"xc": "hf", "basis": "6-31g"}),
        (cases.aluminium_phosphide(), SMALL | {"kmesh": (2, 2, 2)}),
    ],
    ids=["with exchange", "crystal"],
)
def test_a_named_solver_serves_the_frequencies_too(atoms, options, caplog):
    ground, asked = run_scf(atoms, **options), {"omega": 0.7, "response_tolerance": 1e-8}
    usual = cases.respond(ground, "gamma", **asked)
    with caplog.at_level("INFO", "pbcscf"):
        damped = cases.respond(ground, "gamma", response_solver="damping-diis", **asked)
    assert "first order at 2.1000 eV" in caplog.text
    for name in ("alpha_dynamic", "beta_shg", "beta_pockels", "gamma_thg", "gamma_kerr"):
        assert cases.relative_error(getattr(damped, name), getattr(usual, name)) < 1e-6


def test_a_crystal_tends_to_the_static_tensors_as_omega_squared(phosphide):
    optics = cases.respond(phosphide, "beta", omega=[0, 0.05, 0.1], response_tolerance=1e-8)
    changes = {}
    for name, static in (("alpha_dynamic", optics.alpha), ("beta_shg", optics.beta), ("beta_pockels", optics.beta)):
        at_zero, *changes[name] = (cases.relative_error(tensor, static) for tensor in getattr(optics, name))
        assert at_zero < 1e-7
        assert changes[name][1] / changes[name][0] == pytest.approx(4, rel=5e-3)
    # To this order the dispersion goes with the sum of the three squared frequencies: 6ω² against 2ω².
    assert changes["beta_shg"][0] / changes["beta_pockels"][0] == pytest.approx(3, rel=5e-3)


@pytest.mark.parametrize(
    ("xc", "broadening"), [("lda", None), ("lda", 1.0), pytest.param("hf", None, marks=pytest.mark.slow)]
)
def test_symmetry_changes_nothing(xc, broadening):
    options = SMALL | {"xc": xc, "kpts": (2, 2, 2)}
    with_it, without = (
        cases.respond(solve(cases.aluminium_phosphide(), **options), "beta", omega=1.2, broadening=broadening)
        for solve in (run_scf, cases.without_symmetry)
    )
    for name in ("alpha_dynamic", "beta_shg", "beta_pockels"):
        assert cases.relative_error(getattr(with_it, name), getattr(without, name)) < 2e-4
    assert cases.relative_error(with_it.alpha_dynamic, with_it.alpha) > 1e-3


def test_the_anti_hermitian_exchange_keeps_the_symmetry():
    atoms = cases.chain("H4", [(0, 0, 0), (1.3, 0.5, 0), (4.0, 0, 0), (5.3, -0.5, 0)], 8.0)
    options = {"xc": "hf", "basis": "sto-3g", "kmesh": (4, 1, 1), "precision": 1e-4}
    with_it, without = (cases.respond(run_scf(atoms, no_symmetry=flag, **options), omega=5) for flag in (False, True))
    assert len(with_it.ground._solution.system.symmetry) > 2
    assert cases.relative_error(with_it.alpha_dynamic, without.alpha_dynamic) < 1e-5


def test_a_spectrum_is_the_sum_over_all_excitations():
    ground, omega = run_scf(cases.silicon(), kmesh=(2, 2, 2), **SMALL), np.arange(0, 15, 0.25)
    optics, states = cases.respond(ground, omega=omega, broadening=0.3), cases.excite(ground, 8 * 16)
    frequencies = (omega[:, None] + 0.3j) / Hartree
    mean = (states.oscillator_strengths / (states.energies**2 - frequencies**2)).sum(axis=1)
    assert optics.alpha_dynamic[:, 0, 0] == pytest.approx(mean, rel=1e-5)
    assert optics.refractive_index[:, 2] ** 2 == pytest.approx(optics.epsilon_dynamic[:, 2, 2])
    # Beer's law: 4πκ/λ, with λ in cm.
    wavelength = 1239.841984e-7 / omega[20]
    assert optics.absorption_per_cm[20] == pytest.approx(4 * np.pi * optics.refractive_index[20].imag / wavelength)
    assert optics.absorption_per_cm[1:].min() > 0


def test_the_slope_of_a_first_order_density_is_its_covariant_derivative():
    """By finite differences of the density matrix p(k) itself: i ∂p + S⁻¹ 𝒜 p − p 𝒜† S⁻¹, with 𝒜 = A + i ∂S/2."""
    ground, k = run_scf(cases.triclinic(), kmesh=(2, 2, 2), **SMALL)._solution, np.array([0.11, -0.23, 0.17])
    hamiltonian = ground.hamiltonian
    places = np.repeat(ground.system.structure.positions, hamiltonian.pairs.sizes_a, axis=0)

    def at(vector):
        (frame,) = ground.bands.frames(vector[None], np.ones(1))
        first, phases = (
            (field := FieldCoupling(ground, frame)).first_order(0.05, field.driving()),
            np.exp(-1j * places @ vector),
        )
        density = frame.virtual @ first.raising_ckvo @ dagger(frame.occupied)
        overlap, position = (frame.bloch.to_k(m) for m in (hamiltonian.overlap_x, hamiltonian.position_ax))
        return frame, first, [phases[:, None] * m * phases.conj() for m in (density, overlap, position)], phases

    frame, first, (density, overlap, position), phases = at(k)

    duals = overlap @ (phases[:, None] * frame.orbitals_kmn)
    for axis, step in enumerate(1e-4 * np.eye(3)):
        slopes = [(above - below) / 2e-4 for above, below in zip(at(k + step)[2], at(k - step)[2], strict=True)]
        connection = np.linalg.solve(overlap, position[axis] + 0.5j * slopes[1])
        expected = frame.vo(
            dagger(duals) @ (1j * slopes[0] + connection @ density - density @ dagger(connection)) @ duals
        )
        ours = 1j * first.slope_ackvo[axis] + frame.commutator(
            frame.whole(hamiltonian.position_ax[axis]), first.raising_ckvo
        )
        assert cases.relative_error(ours, expected) < 1e-5


@settings(max_examples=3)
@given(st.tuples(*[st.floats(-2, 2)] * 3))
def test_the_tensors_turn_with_the_molecule(water, turn):
    rotation = Rotation.from_rotvec(turn).as_matrix()
    other = run_scf(cases.turned(cases.water(), rotation), xc="hf", basis="sto-3g")
    before, after = (cases.respond(ground, "beta", omega=3).beta_shg[0] for ground in (water, other))
    assert after == pytest.approx(np.einsum("ia,jb,kc,abc->ijk", *[rotation] * 3, before), abs=2e-5)


def test_an_open_shell_with_equal_spins_equals_the_closed_shell():
    atoms = cases.polar_hydrogen_chain()
    options = {"xc": "hf", "basis": "sto-3g", "kmesh": (4, 1, 1), "precision": 1e-4}
    closed = cases.respond(run_scf(atoms, **options), "beta", omega=3)
    atoms.set_initial_magnetic_moments([0.01, -0.01, 0, 0])
    opened = cases.respond(run_scf(atoms, spin=0, no_symmetry=True, **options), "beta", omega=3)
    assert len(opened.ground.eigenvalues) == 2
    assert cases.relative_error(opened.alpha_dynamic, closed.alpha_dynamic) < 1e-4
    assert cases.relative_error(opened.beta_shg, closed.beta_shg) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("xc", "basis", "alpha"), [("pbe", "gth-dzvp", 3e-4), ("hf", "6-31g**", 1e-3)])
def test_a_polar_chain_equals_the_limit_of_its_oligomers(xc, basis, alpha):
    """The bounds are those of the static tensors."""
    atoms = cases.chain("H4", [(0, 0, 0), (1.3, 0.5, 0), (4.6, 0.2, 0), (6.2, -0.5, 0)], 10.2)
    options, units = {"xc": xc, "basis": basis}, [3, 4, 5, 6]
    infinite = cases.respond(run_scf(atoms, kmesh=(12, 1, 1), **options), "beta", omega=2.5)
    finite = [cases.respond(run_scf(cases.oligomer(atoms, n), **options), "beta", omega=2.5) for n in units]
    errors = {
        name: cases.relative_error(
            getattr(infinite, name), cases.limit_of_increments([getattr(r, name) for r in finite], units)
        )
        for name in ("alpha_dynamic", "beta_shg", "beta_pockels")
    }
    print(errors, cases.relative_error(infinite.alpha_dynamic, infinite.alpha))
    assert cases.relative_error(infinite.alpha_dynamic, infinite.alpha) > 10 * alpha
    assert errors["alpha_dynamic"] < alpha and max(errors["beta_shg"], errors["beta_pockels"]) < 5e-3


def test_absorbed_light_is_refused_with_the_first_excitation(water):
    """PySCF's TDHF gives 13.0205 eV."""
    with pytest.raises(InputError, match=r"first excitation, 13\.0205 eV.*broadening"):
        cases.respond(water, omega=[1, 13.03])
    with pytest.raises(InputError, match=r"second harmonic.*13\.0205 eV.*below 6\.510"):
        cases.respond(water, "beta", omega=6.6)
    assert cases.respond(water, omega=13.01).alpha_dynamic[0, 0, 0] > 1


def test_a_crystal_absorbs_from_its_direct_gap_even_if_the_mesh_misses_that():
    ground = run_scf(cases.aluminium_phosphide(), kpts=(2, 2, 2), no_symmetry=True, **SMALL | {"basis": "gth-dzvp"})
    at_gamma = np.diff(ground._solution.bands.levels(np.zeros((1, 3)))[0, 0, 3:5])[0] * Hartree
    assert np.diff(ground.eigenvalues[0, :, 3:5]).min() * Hartree > at_gamma + 0.2
    with pytest.raises(InputError, match="first excitation") as refusal:
        cases.respond(ground, omega=at_gamma + 0.1)
    assert at_gamma - 0.1 < float(re.search(r"excitation, (\S+) eV", str(refusal.value))[1]) < at_gamma + 1e-3


def test_an_exciton_below_the_gap_is_the_first_excitation():
    ground = run_scf(cases.polar_hydrogen_chain(), xc="hf", basis="sto-3g", kmesh=(6, 1, 1), precision=1e-4)
    first = cases.excite(ground, 1).energies[0] * Hartree
    assert first < ground.gap * Hartree - 3
    with pytest.raises(InputError, match=f"first excitation, {first:.2f}"[:-1]):
        cases.respond(ground, omega=first + 0.01)


def test_the_mesh_error_is_near_the_true_one(caplog):
    coarse, dense = (
        cases.respond(run_scf(cases.aluminium_phosphide(), kmesh=(n,) * 3, **SMALL), "beta", omega=[0.5, 1.2])
        for n in (5, 14)
    )
    for name, estimate in (("alpha_dynamic", "alpha_dynamic"), ("beta_shg", "beta_dynamic")):
        true = cases.relative_error(getattr(coarse, name)[1], getattr(dense, name)[1])
        assert true / 2 < coarse.mesh_error[estimate] < 2 * true
    assert "α(ω) is not converged on the 5×5×5" in caplog.text


@pytest.mark.parametrize(
    "options",
    [{"omega": []}, {"omega": -1}, {"omega": "1"}, {"omega": [np.nan]}, {"omega": range(10**12)}, {"broadening": 1}],
)
def test_bad_frequencies(water, options):
    with pytest.raises(InputError, match="omega"):
        cases.respond(water, **options)


def test_running_out_of_cycles_is_an_error():
    ground = run_scf(cases.bent_ammonia(), xc="hf", basis="cc-pvdz")
    object.__setattr__(ground.settings, "max_cycles", 3)
    with pytest.raises(ConvergenceError, match="max_cycles"):
        cases.excite(ground, 2)


def test_a_basis_with_no_empty_orbital_gives_zeros():
    optics = cases.respond(run_scf(Atoms("He"), xc="hf", basis="sto-3g"), "beta", omega=[1, 2])
    assert (
        optics.alpha_dynamic.shape == (2, 3, 3)
        and optics.beta_shg.shape == (2, 3, 3, 3)
        and not optics.alpha_dynamic.any()
    )
