"""The scissor, against a fixed level shift in PySCF and against ABINIT. test_dynamic_gamma.py has the oligomers."""

import cases
import numpy as np
import pytest
from ase.units import Hartree

from pbcscf import InputError, run_excitations, run_response, run_scf

SMALL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-3}


@pytest.mark.parametrize("charge", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_a_molecule_equals_pyscf_with_a_fixed_shift_in_finite_fields(charge):
    atoms, direction, steps = cases.bent_ammonia(), np.array([0.48, 0.6, 0.64]), 8e-3 * np.array([-3, -2, -1, 1, 2, 3])
    optics = cases.respond(run_scf(atoms, xc="hf", basis="6-31g", charge=charge), "gamma", scissor=3)
    peer = cases.pyscf_state(atoms, "hf", "6-31g", charge)
    overlap, start, plain, zero_field = peer.get_ovlp(), peer.make_rdm1(), peer.get_fock, peer.dip_moment(unit="au")
    shift = 3 / Hartree * (overlap - overlap @ start @ overlap / (2 - charge))

    def dipole(field):
        added = shift + np.tensordot(field * direction, peer.mol.intor("int1e_r"), 1)
        peer.get_fock = lambda h1e, s1e, vhf, *rest, **more: plain(h1e, s1e, vhf + added, *rest, **more)
        peer.set(conv_tol=1e-6, conv_tol_grad=3e-9).kernel(start)
        return peer.dip_moment(unit="au") - zero_field

    powers = steps[:, None] ** np.arange(1, 7) / [1, 2, 6, 24, 120, 720]
    expected = np.linalg.solve(powers, [dipole(field) for field in steps])[:3]
    ours = [
        optics.alpha @ direction,
        optics.beta @ direction @ direction,
        optics.gamma @ direction @ direction @ direction,
    ]
    errors = [cases.relative_error(*both) for both in zip(ours, expected, strict=True)]
    print(errors)
    assert np.all(np.array(errors) < [1e-5, 2e-4, 2e-3])


def test_excitations_and_alpha_at_a_frequency_equal_those_of_shifted_matrices():
    ground, omega = run_scf(cases.water(), xc="hf", basis="6-31g"), 10 / Hartree
    a, b, dipoles = cases.pyscf_matrices(cases.pyscf_state(cases.water(), "hf", "6-31g"))
    a = a + 2 / Hartree * np.eye(len(a))
    roots = np.sqrt(np.sort(np.linalg.eigvals((a - b) @ (a + b)).real))
    found = run_excitations(ground, 3, no_basis_error=True, target_gap=ground.gap * Hartree + 2)
    assert found.energies == pytest.approx(roots[:3], abs=1e-6) and found.scissor_ev == pytest.approx(2)
    assert found.ground is ground and roots[0] - 2 / Hartree < omega < roots[0]
    alpha = 4 * dipoles @ np.linalg.solve(a + b - omega**2 * np.linalg.inv(a - b), dipoles.T)
    assert cases.relative_error(cases.respond(ground, omega=10, scissor=2).alpha_dynamic[0], alpha) < 1e-5


def test_the_target_is_the_gap_between_the_mesh_points():
    ground = run_scf(cases.silicon(), kmesh=(3, 3, 3), **SMALL | {"basis": "gth-dzvp"})
    along_delta = np.outer(np.linspace(0, 1, 200), [2 * np.pi * 0.529177 / 5.43, 0, 0])
    levels = ground._solution.bands.levels(along_delta)[0] * Hartree
    gap = levels[:, 4].min() - levels[:, 3].max()
    optics = cases.respond(ground, target_gap=1.17)
    assert ground.gap * Hartree > gap + 0.03 and optics.scissor_ev == pytest.approx(1.17 - gap, abs=3e-3)
    assert optics.ground is ground
    assert cases.respond(ground, scissor=optics.scissor_ev).alpha == pytest.approx(optics.alpha)


@pytest.mark.slow
def test_the_effect_on_aluminium_phosphide_equals_that_in_abinit():
    """ABINIT 9.6 with the same potentials and mesh, at 15 Ha: ε and d₃₆ without and with dfpt_sciss of 1 eV."""
    plain = run_response(run_scf(cases.aluminium_phosphide(), xc="lda", kmesh=(8, 8, 8)), "beta")
    shifted = cases.respond(plain.ground, "beta", scissor=1)
    ratios = shifted.epsilon[0, 0] / plain.epsilon[0, 0], shifted.d_pm_per_v[0, 1, 2] / plain.d_pm_per_v[0, 1, 2]
    print(ratios[0] / (7.333 / 8.606), ratios[1] / (12.55 / 19.9))
    assert ratios[0] == pytest.approx(7.333 / 8.606, rel=0.01) and ratios[1] == pytest.approx(12.55 / 19.9, rel=0.06)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scissor": 1, "target_gap": 5}, "Give one"),
        ({"scissor": -19.9}, "closes the gap"),
        ({"target_gap": 0}, "from 0.05"),
        ({"wavelength": 0}, "wavelength is 0"),
        ({"wavelength": []}, "wavelengths in nm"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        cases.respond(run_scf(cases.water(), xc="hf", basis="6-31g"), **options)
