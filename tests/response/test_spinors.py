"""The response with spin-orbit coupling."""

import cases
import numpy as np
import pytest
from ase import Atoms, units
from oracles.pyscf_spinors import dipoles, generalised_scf
from scipy.spatial.transform import Rotation

from pbcscf import PBCSCF, run_scf, run_vibrations
from pbcscf.hamiltonian.cores import projectors
from pbcscf.system.tensors import rotate

pytestmark = pytest.mark.filterwarnings("ignore:Function int1e")
SMALL = {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH", "spin_orbit": True, "precision": 1e-4}
STATIC = ("alpha", "beta", "gamma")
DYNAMIC = ("alpha_dynamic", "beta_shg", "beta_pockels", "gamma_thg", "gamma_kerr", "gamma_efish", "gamma_dc_kerr")
STEPS = np.array([-3, -2, -1, 1, 2, 3])


def test_a_molecule_equals_the_generalised_scf_of_pyscf_in_finite_fields():
    atoms, along, step = cases.bent_telluride(), np.array([0.48, 0.6, 0.64]), 8e-3
    coupled, scalar = (cases.respond(run_scf(atoms, **SMALL | {"spin_orbit": f}), "gamma") for f in (True, False))
    peer = generalised_scf(atoms, "lda,vwn5", SMALL["basis"], "gth-pade")
    at_rest, *others = dipoles(peer, np.outer([0, *STEPS], step * along))
    powers = (STEPS[:, None] * step) ** np.arange(1, 7) / [1, 2, 6, 24, 120, 720]
    for name, expected, limit in zip(
        STATIC, np.linalg.solve(powers, others - at_rest), (1e-5, 2e-4, 1e-3), strict=False
    ):
        ours, without = getattr(coupled, name), getattr(scalar, name)
        while ours.ndim > 1:
            ours, without = ours @ along, without @ along
        assert cases.relative_error(ours, expected) < limit < cases.relative_error(without, expected) / 5


@pytest.mark.slow
def test_the_coupling_changes_a_chain_as_it_does_its_oligomers():
    """The change is a few per cent, and is free of the errors of the grids and of the extrapolation."""
    atoms, lengths = cases.chain("HI", [(0, 0, 0), (2.7, 1.4, 0.3)], 8.4), [3, 4, 5, 6]

    def changes(atoms, **mesh):
        coupled, scalar = (
            cases.respond(run_scf(atoms, **SMALL | mesh | {"spin_orbit": flag}), "gamma", omega=1.0)
            for flag in (True, False)
        )
        return {name: getattr(coupled, name) - getattr(scalar, name) for name in STATIC + DYNAMIC}

    infinite, finite = changes(atoms, kmesh=(10, 1, 1)), [changes(cases.oligomer(atoms, n)) for n in lengths]
    for name, change in infinite.items():
        limit = cases.limit_of_increments([each[name] for each in finite], lengths)
        assert cases.relative_error(change, limit) < 0.05, name


@pytest.mark.parametrize("xc", ["lda", pytest.param("pbe0", marks=pytest.mark.slow)])
def test_with_the_coupling_scaled_to_zero_the_scalar_results_come_back(xc, monkeypatch):
    usual = projectors.coupling_matrices
    monkeypatch.setattr(projectors, "coupling_matrices", lambda channels, rank: usual(channels, rank) * (not rank))
    states = [
        run_scf(cases.aluminium_antimonide(), kmesh=(2, 2, 2), **SMALL | {"xc": xc, "spin_orbit": f}) for f in (1, 0)
    ]
    assert states[0].energy == pytest.approx(states[1].energy, abs=1e-9)
    spinors, scalar = (cases.respond(state, "gamma", omega=0.3, scissor=0.5, raman=True) for state in states)
    for name in (*STATIC, *DYNAMIC, "born_charges_e", "alpha_derivatives"):
        assert cases.relative_error(getattr(spinors, name), getattr(scalar, name)) < 1e-4, name
    spinors, scalar = (cases.respond(state, "beta", omega=3.0, broadening=0.3) for state in states)
    assert cases.relative_error(spinors.beta_shg, scalar.beta_shg) < 1e-4


def test_symmetry_and_a_turn_change_nothing():
    atoms, rotation = cases.aluminium_antimonide(), Rotation.from_rotvec([0.3, -0.7, 0.5]).as_matrix()
    usual, plain, turned = (
        cases.respond(run_scf(each, kmesh=(3, 3, 3), no_symmetry=flag, **SMALL), "gamma", omega=0.2, raman=True)
        for each, flag in ((atoms, False), (atoms, True), (cases.turned(atoms, rotation), False))
    )
    for name in (*STATIC, *DYNAMIC, "born_charges_e", "alpha_derivatives"):
        assert cases.relative_error(getattr(plain, name), getattr(usual, name)) < 1e-4, name
    for name in STATIC:
        assert cases.relative_error(getattr(turned, name), rotate(getattr(usual, name), rotation)) < 1e-4, name


@pytest.mark.parametrize("basis", [SMALL["basis"], pytest.param("crenbl", marks=pytest.mark.slow)])
def test_a_molecules_born_charges_and_raman_tensor_equal_differences(basis):
    atoms, move, options = (
        cases.bent_telluride(),
        np.random.default_rng(1).normal(size=(3, 3)),
        SMALL | {"basis": basis},
    )
    plus, minus = (cases.respond(run_scf(Atoms("TeH2", atoms.positions + h * move), **options)) for h in (1e-3, -1e-3))
    found = cases.respond(run_scf(atoms, **options), raman=True)
    by_dipole = (plus.ground.dipole - minus.ground.dipole) * units.Bohr / 2e-3
    assert np.einsum("afx,ax->f", found.born_charges_e, move) == pytest.approx(by_dipole, abs=1e-4)
    by_alpha = (plus.alpha - minus.alpha) * units.Bohr / 2e-3
    assert cases.relative_error(np.tensordot(move, found.alpha_derivatives, 2), by_alpha) < 1e-3


def test_a_chains_born_charge_equals_that_of_its_berry_phase():
    atoms, options = cases.chain("PbTe", [0, 4.9], 11.8), SMALL | {"kmesh": (12, 1, 1), "precision": 1e-5}
    coupled, scalar = (
        cases.respond(run_scf(atoms, **options | {"spin_orbit": flag}), born=True).born_charges_e[0, 0, 0]
        for flag in (True, False)
    )
    calculator, moved = PBCSCF(**options), [atoms.copy(), atoms.copy()]
    moved[0].positions[0, 0], moved[1].positions[0, 0] = 0.005, -0.005
    plus, minus = (calculator.get_dipole_moment(each)[0] for each in moved)
    assert (plus - minus) / 0.01 == pytest.approx(coupled, abs=2e-3) and abs(coupled - scalar) > 0.02


def test_a_mode_has_the_curvature_of_the_energy():
    def dimer(stretch):
        return Atoms("Bi2", [(0, 0, 0), (0, 0, 2.75 + stretch)])

    low, middle, high = (run_scf(dimer(step), **SMALL) for step in (-0.02, 0, 0.02))
    curvature = (low.energy - 2 * middle.energy + high.energy) * units.Hartree / 0.02**2
    expected = np.sqrt(2 * curvature / dimer(0).get_masses()[0]) * units.second * units._hbar / units._e / units.invcm
    assert run_vibrations(middle, no_basis_error=True).frequencies_per_cm[-1] == pytest.approx(expected, rel=5e-3)
