"""Analytic tensors against finite fields, oligomers and growing boxes."""

from dataclasses import replace
from functools import reduce

import cases
import numpy as np
import pytest
from ase.build import molecule
from ase.units import Bohr
from oracles import berry_phase_field
from pyscf import dft, gto

from pbcscf import run_scf
from pbcscf.ground import scf
from pbcscf.hamiltonian.term import FixedOperator

STEPS = np.array([-3, -2, -1, 1, 2, 3])
# Their cubes span all that a symmetric tensor of rank 4 holds.
DIRECTIONS = np.array([[1, 0, 0], [0, 1, 0], [0, 0, 1], [0.6, 0.8, 0], [0, 0.6, 0.8], [0.8, 0, 0.6]])


def derivatives(values, zero_field, step):
    """The first three derivatives of the dipole, from the polynomial through its values at STEPS."""
    powers = (STEPS[:, None] * step) ** np.arange(1, 7) / [1, 2, 6, 24, 120, 720]
    return np.linalg.solve(powers, np.array(values) - zero_field)[:3]


@pytest.mark.parametrize(
    ("xc", "charge"),
    [
        ("hf", 0),
        ("hf", 1),
        *(pytest.param(*case, marks=pytest.mark.slow) for case in [("pbe", 0), ("b3lyp", 0), ("pbe", 1)]),
    ],
)
def test_a_molecule_with_no_symmetry_equals_pyscf_in_finite_fields(xc, charge):
    assert np.all(errors_against_finite_fields(xc, charge) < [1e-5, 2e-4, 2e-3])


@pytest.mark.slow
def test_hse06_equals_finite_fields_despite_the_jumps_of_its_formula():
    """The dipoles of the reference jump too, as grid points cross s = 1. So its γ is the less certain of the two."""
    assert np.all(errors_against_finite_fields("hse06", 0) < [3e-4, 3e-4, 0.01])


@pytest.mark.slow
def test_gamma_of_hse06_does_not_depend_on_the_grid():
    states = (run_scf(cases.bent_ammonia(), xc="hse06", basis="6-31g", precision=p) for p in (1e-4, 1e-5))
    assert cases.relative_error(*(cases.respond(ground, "gamma").gamma for ground in states)) < 2e-3


def errors_against_finite_fields(xc, charge):
    """Of α, β and γ, relative to the largest component."""
    atoms = cases.bent_ammonia()
    optics = cases.respond(run_scf(atoms, xc=xc, basis="6-31g", charge=charge, precision=1e-4), "gamma")
    mol = gto.M(
        atom=list(zip(atoms.symbols, atoms.positions, strict=True)),
        basis="6-31g",
        charge=charge,
        spin=charge,
        verbose=0,
    )
    peer = mol.HF() if xc == "hf" else dft.KS(mol, xc=xc).set(small_rho_cutoff=0)
    core, position = peer.get_hcore(), mol.intor("int1e_r")

    def dipole(field):
        peer.get_hcore = lambda *_: core + np.tensordot(field, position, 1)
        peer.run(conv_tol=1e-12, conv_tol_grad=3e-9, max_cycle=200, chkfile=None)
        return peer.dip_moment(unit="au", verbose=0)

    zero_field, errors = dipole(np.zeros(3)), []
    for e in DIRECTIONS:
        analytic = np.array([optics.alpha @ e, optics.beta @ e @ e, optics.gamma @ e @ e @ e])
        errors.append(analytic - derivatives([dipole(n * 5e-3 * e) for n in STEPS], zero_field, 5e-3))
    largest = [np.abs(tensor).max() for tensor in (optics.alpha, optics.beta, optics.gamma)]
    return np.abs(errors).max(axis=(0, 2)) / largest


def test_a_polar_slab_equals_finite_fields_across_its_plane(monkeypatch):
    options = {"xc": "pbe", "basis": "gth-dzvp", "kmesh": (3, 3, 1), "scf_tolerance": 1e-13}
    ground = run_scf(cases.polar_slab(), **options)
    optics, hamiltonian = cases.respond(ground, "gamma"), ground._solution.hamiltonian
    height = hamiltonian.position_ax[2]

    def dipole(field):
        in_field = replace(hamiltonian, terms=[*hamiltonian.terms, FixedOperator("field", field * height)])
        monkeypatch.setattr(scf, "assemble", lambda *_, **__: in_field)
        return -run_scf(cases.polar_slab(), **options)._solution.density_sx[0] @ height

    alpha, beta, gamma = derivatives([dipole(n * 6e-3) for n in STEPS], dipole(0), 6e-3)
    assert optics.alpha[2, 2] == pytest.approx(alpha, rel=1e-5)
    assert optics.beta[2, 2, 2] == pytest.approx(beta, rel=1e-3)
    assert optics.gamma[2, 2, 2, 2] == pytest.approx(gamma, rel=2e-3)


def test_a_slab_is_the_limit_of_a_stack_of_slabs():
    """In a stack of period L the field inside is not the applied one: 1/α_stack = 1/α − 4π/V across the planes."""
    slab = cases.polar_slab()
    slab.positions[1, 2], slab.cell[2, 2] = 0, 14
    options = {"xc": "lda", "basis": "DZVP-MOLOPT-SR-GTH", "kmesh": (3, 3, 1)}
    alone, stack = (cases.respond(run_scf(slab, pbc=pbc, **options)) for pbc in ("xy", "xyz"))
    assert alone.ground.energy == pytest.approx(stack.ground.energy, abs=2e-6)
    assert alone.alpha[0, 0] == pytest.approx(stack.alpha[0, 0], rel=1e-5)
    assert 1 / alone.alpha[2, 2] == pytest.approx(
        1 / stack.alpha[2, 2] + 4 * np.pi * Bohr**3 / slab.get_volume(), rel=1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("xc", "basis", "energy", "alpha"),
    [("pbe", "gth-dzvp", 4e-6, 3e-4), ("hf", "6-31g**", 2e-4, 1e-3), ("pbe0", "6-31g**", 2e-4, 1e-3)],
)
def test_a_polar_chain_equals_the_limit_of_its_oligomers(xc, basis, energy, alpha):
    """A zigzag chain, so that mixed components count. Molecular mode shares no integral or grid code with it."""
    atoms = cases.chain("H4", [(0, 0, 0), (1.3, 0.5, 0), (4.6, 0.2, 0), (6.2, -0.5, 0)], 10.2)
    options, units = {"xc": xc, "basis": basis}, [3, 4, 5, 6]
    infinite = cases.respond(run_scf(atoms, kmesh=(12, 1, 1), **options), "gamma")
    finite = [cases.respond(run_scf(cases.oligomer(atoms, n), **options), "gamma") for n in units]
    limit = {
        name: cases.limit_of_increments([getattr(r, name) for r in finite], units)
        for name in ("alpha", "beta", "gamma")
    }
    print({name: cases.relative_error(getattr(infinite, name), limit[name]) for name in limit})
    assert infinite.ground.energy == pytest.approx(
        cases.limit_of_increments([r.ground.energy for r in finite], units), abs=energy
    )
    assert infinite.alpha.diagonal() == pytest.approx(limit["alpha"].diagonal(), rel=alpha)
    assert cases.relative_error(infinite.beta, limit["beta"]) < 5e-3
    assert cases.relative_error(infinite.gamma, limit["gamma"]) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["lda", "pbe"])
def test_a_molecule_in_a_growing_box_tends_to_molecular_mode(xc):
    """The Lorentz field of the cubic lattice is removed, 1/α = 1/α_box + 4π/3V. What is left falls as 1/side⁵."""
    atoms, options, sides = molecule("CH4"), {"xc": xc, "basis": "gth-dzvp"}, (9, 12)
    free = cases.respond(run_scf(atoms, **options))
    errors = []
    for side in sides:
        atoms.cell, atoms.pbc = [side] * 3, True
        boxed = cases.respond(run_scf(atoms, kmesh=(1, 1, 1), **options))
        alpha = 1 / (1 / boxed.alpha.diagonal() + 4 * np.pi / 3 * (Bohr / side) ** 3)
        errors.append(np.array([boxed.ground.energy - free.ground.energy, *(alpha / free.alpha.diagonal() - 1)]))
    limit = (errors[1] * sides[1] ** 5 - errors[0] * sides[0] ** 5) / (sides[1] ** 5 - sides[0] ** 5)
    assert np.all(np.abs(errors[1][1:]) < np.abs(errors[0][1:]) / 3)
    assert np.all(np.abs(limit) < [5e-6, 1e-4, 1e-4, 1e-4])


@pytest.mark.slow
def test_a_crystal_equals_finite_fields_on_its_berry_phase():
    """Along [111] in AlP. The strings are extrapolated from 48 and 96 points."""
    atoms, fields = cases.aluminium_phosphide(), 1e-4 * np.array([-2, -1, 1, 2])
    options = {"xc": "lda", "basis": "gth-szv", "scf_tolerance": 1e-12}
    coarse, fine = (berry_phase_field.dipoles(atoms, (2, 2, count), fields, **options) for count in (48, 96))
    series = np.linalg.solve(fields[:, None] ** np.arange(1, 5) / [1, 2, 6, 24], (4 * fine - coarse) / 3)
    response, along = cases.respond(run_scf(atoms, kmesh=(2, 2, 48), **options), "gamma"), atoms.cell.reciprocal()[2]
    for tensor, expected, bound in zip(
        (response.alpha, response.beta, response.gamma), series, (1e-3, 0.01, 0.02), strict=False
    ):
        found = reduce(np.dot, [along / np.linalg.norm(along)] * tensor.ndim, tensor)
        assert found == pytest.approx(expected, rel=bound)
