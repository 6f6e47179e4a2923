"""Analytic Born charges and ∂α/∂u, against differences of the dipole and of α, and against ABINIT."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.units import Bohr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from pbcscf import PBCSCF, run_response, run_scf
from pbcscf.api import calculating
from pbcscf.properties.polarization import cell_dipole
from pbcscf.workflows.born_charges import by_differences

slow = pytest.mark.slow
SMALL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}
PBE = {"xc": "pbe", "basis": "gth-dzvp", "precision": 1e-5}
HYBRID = {"xc": "pbe0", "basis": "6-31g", "kmesh": (12, 1, 1), "exchange_fit": "pairs"}


def crooked_chain():
    return cases.chain("H4", [(0, 0, 0), (1.3, 0.5, 0.1), (4.6, 0.2, -0.3), (6.2, -0.5, 0.2)], 10.2)


def crooked_slab():
    cell = [[2.5, 0, 0], [-1.2, 2.2, 0], [0, 0, 10]]
    return Atoms("BN", [(0, 0, 0), (0.05, 1.42, 0.25)], cell=cell, pbc=[True, True, False])


def crooked_crystal():
    atoms = bulk("BN", "zincblende", a=3.62)
    atoms.set_cell(atoms.cell @ [[1, 0.03, 0.01], [0, 0.98, -0.02], [0, 0, 1.03]], scale_atoms=True)
    atoms.positions[1] += [0.03, -0.02, 0.05]
    return atoms


def radical_chain():
    positions = [(0, 0, 0), (0.5, 0.9, 0.1), (0.3, -0.6, 0.8)]
    return Atoms("NH2", positions, cell=[3.2, 0, 0], pbc=[True, False, False], magmoms=[1, 0, 0])


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        pytest.param(cases.bent_ammonia(), {"xc": "hf", "basis": "6-31g", "charge": 1}, id="cation"),
        pytest.param(cases.bent_ammonia(), PBE, id="molecule", marks=slow),
        pytest.param(cases.water(), {"xc": "camb3lyp", "basis": "6-31g"}, id="range-separated", marks=slow),
        pytest.param(crooked_chain(), PBE | {"kmesh": (10, 1, 1)}, id="chain", marks=slow),
        pytest.param(radical_chain(), PBE | {"kmesh": (10, 1, 1)}, id="chain with spin", marks=slow),
        pytest.param(crooked_slab(), PBE | {"kmesh": (18, 18, 1)}, id="slab", marks=slow),
        pytest.param(crooked_chain(), HYBRID, id="hybrid, all electrons", marks=slow),
        pytest.param(crooked_crystal(), PBE | {"kmesh": (14, 14, 14), "basis": "gth-szv"}, id="crystal", marks=slow),
    ],
)
def test_they_equal_finite_differences(atoms, options):
    """Along one random move of all atoms."""
    found = cases.respond(run_scf(atoms, **options), raman=True)
    move, step = np.random.default_rng(0).normal(size=atoms.positions.shape), 2e-3
    ends = [atoms.copy(), atoms.copy()]
    for sign, end in zip((1, -1), ends, strict=True):
        end.positions += sign * step * Bohr * move
    states = [run_scf(end, symmetry_tolerance=1e-6, **options) for end in ends]
    dipole = np.subtract(*(cell_dipole(state._solution, 2) for state in states)) / (2 * step)
    alpha = np.subtract(*(cases.respond(state).alpha for state in states)) / (2 * step)
    errors = [
        cases.relative_error(np.einsum("aex,ax->e", found.born_charges_e, move), dipole),
        cases.relative_error(np.einsum("axij,ax->ij", found.alpha_derivatives, move), alpha),
    ]
    print(errors, dict(found.mesh_error), found.sum_rule_error)
    assert max(errors) < 3e-3
    assert ({"born_charges", "alpha_derivatives"} <= found.mesh_error.keys()) == atoms.pbc.any()


def same(first, second, bound):
    assert cases.relative_error(first.born_charges_e, second.born_charges_e) < bound
    assert cases.relative_error(first.alpha_derivatives, second.alpha_derivatives) < bound


@pytest.fixture(scope="module")
def phosphide():
    return cases.respond(run_scf(cases.aluminium_phosphide(), kmesh=(3, 3, 3), **SMALL), raman=True)


def test_symmetry_spin_and_a_scissor_change_nothing(phosphide):
    atoms, options = cases.aluminium_phosphide(), SMALL | {"kmesh": (3, 3, 3)}
    atoms.set_initial_magnetic_moments([0.1, -0.1])
    other = cases.respond(run_scf(atoms, spin=0, no_symmetry=True, **options), raman=True, scissor=1)
    assert len(other.ground.eigenvalues) == 2 and other.alpha[0, 0] < 0.95 * phosphide.alpha[0, 0]
    same(other, phosphide, 1e-3)


def test_a_conventional_cell_has_those_of_the_primitive_one():
    atoms = bulk("AlP", "zincblende", a=5.45, cubic=True)
    whole, reduced = (
        cases.respond(run_scf(atoms, kmesh=(1, 1, 1), reduce_cell=reduce, **SMALL), raman=True) for reduce in (0, 1)
    )
    same(reduced, whole, 2e-3)
    assert reduced.sum_rule_error == pytest.approx(whole.sum_rule_error, rel=2e-3)


@settings(max_examples=3)
@given(st.integers(0, 1000))
def test_they_turn_with_the_atoms(seed):
    rotation, atoms = Rotation.random(random_state=seed).as_matrix(), cases.bent_ammonia()
    moved = cases.turned(atoms, rotation)
    moved.translate([seed / 100, 1, 2])
    first, second = (cases.respond(run_scf(a, xc="hf", basis="sto-3g"), raman=True) for a in (atoms, moved))
    assert second.born_charges_e == pytest.approx(rotation @ first.born_charges_e @ rotation.T, abs=1e-5)
    turned = np.einsum("xy,ayij->axij", rotation, rotation @ first.alpha_derivatives @ rotation.T)
    assert second.alpha_derivatives == pytest.approx(turned, abs=1e-4)


def test_dropped_functions_do_no_harm_and_the_sum_rule_is_missed_as_in_abinit():
    """ABINIT 9.6 gives 2.2154 and −2.2689 with the same potentials and mesh (tests/oracles/AlP-born.abi)."""
    options = {"xc": "lda", "basis_completion": "light", "precision": 1e-4, "overlap_threshold": 1e-3}
    found = cases.respond(run_scf(cases.aluminium_phosphide(), kmesh=(8, 8, 8), **options, **cases.MOLOPT), born=True)
    assert np.isinf(found.ground.eigenvalues).any()
    assert found.born_charges_e == pytest.approx(np.multiply.outer([2.2154, -2.2154], np.eye(3)), rel=0.015, abs=1e-8)
    assert found.sum_rule_error["born_charges"] == pytest.approx(2.2689 - 2.2154, rel=0.15)


@slow
def test_the_estimates_are_near_what_a_finer_mesh_and_a_larger_basis_give():
    def solved(size, level, **options):
        ground = run_scf(
            cases.aluminium_phosphide(),
            xc="lda",
            kmesh=(size,) * 3,
            basis_completion=level,
            precision=1e-4,
            **cases.MOLOPT,
        )
        return run_response(ground, raman=True, **options)

    found = solved(5, "none")
    finer, larger = solved(14, "none", no_basis_error=True), solved(5, "light", no_basis_error=True)
    ratios = [
        found.mesh_error["born_charges"] / cases.relative_error(found.born_charges_e, finer.born_charges_e),
        *(
            kind["alpha_derivatives"] / cases.relative_error(found.alpha_derivatives, better.alpha_derivatives)
            for kind, better in ((found.mesh_error, finer), (found.basis_error, larger))
        ),
    ]
    print(ratios)
    assert all(1 / 3 < ratio < 3 for ratio in ratios)


def test_differences_give_the_same_with_symmetry():
    ground = run_scf(bulk("BN", "zincblende", a=3.62), kmesh=(8, 8, 8), **SMALL)
    with calculating():
        charges, errors = by_differences(ground._solution, estimate_the_basis=False)
    analytic, name = cases.respond(ground, born=True), "born_charges"
    bound = errors.mesh[name] + analytic.mesh_error[name] + 1e-3
    assert cases.relative_error(charges, analytic.born_charges_e) < bound < 0.05


@slow
def test_a_dilute_hybrid_chain_nears_its_molecule():
    alone, options = molecule("H2"), {"xc": "hf", "basis": "sto-3g", "precision": 1e-3}
    chain = Atoms(alone, cell=[12, 0, 0], pbc=[True, False, False])
    found = run_response(run_scf(chain, kmesh=(2, 1, 1), **options), raman=True)
    assert "alpha_derivatives" in found.basis_error
    expected = cases.respond(run_scf(alone, **options), raman=True)
    assert cases.relative_error(found.alpha_derivatives, expected.alpha_derivatives) < 0.01
    assert np.abs(found.born_charges_e).max() < 1e-3


def test_the_calculator_gives_them_for_a_restricted_open_shell_too():
    atoms = molecule("CH3")
    charges = [
        PBCSCF(xc="hf", basis="sto-3g", rohf=rohf, no_basis_error=True).get_property("born_effective_charges", atoms)
        for rohf in (False, True)
    ]
    assert charges[1] == pytest.approx(charges[0], abs=0.05) and np.abs(charges[0]).max() > 0.1
