"""Metals, magnets and surfaces; and inputs that have broken other programs."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, diamond111, fcc111, graphene
from ase.units import Hartree

from pbcscf import PBCSCF, InputError, read_structure, run_scf
from pbcscf.errors import DoesNotFitError
from pbcscf.ground import default_mesh
from pbcscf.system.settings import SMEARINGS

slow = pytest.mark.slow
FERMI_DIRAC = ("fermi-dirac", 0.01 * Hartree)


def aluminium():
    return bulk("Al", a=4.05)


def iron(moment=2.5):
    atoms = bulk("Fe", a=2.87)
    atoms.set_initial_magnetic_moments([moment])
    return atoms


def test_smeared_aluminium_equals_pyscf():
    """PySCF 2.15.1, from tests/oracles/pyscf_aluminium.py."""
    ground = run_scf(aluminium(), xc="pbe", kmesh=(4, 4, 4), smearing=FERMI_DIRAC, **cases.MOLOPT)
    assert (ground.free_energy, ground.energy) == pytest.approx((-2.06506626, -2.06212735), abs=1e-5)


@pytest.mark.parametrize("direction", [1, -1])
def test_ferromagnetic_iron_equals_cp2k(direction):
    """CP2K 2023.1, from tests/oracles/iron.inp."""
    ground = run_scf(iron(2.5 * direction), xc="lda", kmesh=(3, 3, 3), smearing=FERMI_DIRAC, **cases.MOLOPT)
    assert ground.free_energy == pytest.approx(-123.5490665, abs=1e-5)
    assert ground.energy_terms["−TS"] == pytest.approx(-0.0078237, abs=1e-6)
    assert ground.magnetic_moment == pytest.approx(direction * 2.850971, abs=1e-4)


def test_a_fixed_moment_holds_and_lies_above_the_free_one():
    options = {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH", "kmesh": (4, 4, 4), "precision": 1e-4}
    free, fixed = run_scf(iron(), **options), run_scf(iron(), spin=4, **options)
    assert fixed.magnetic_moment == pytest.approx(4, abs=1e-9)
    assert fixed.free_energy > free.free_energy


@pytest.mark.parametrize("kind", SMEARINGS)
@pytest.mark.parametrize("width", [0.001, 0.01, 0.05])
def test_aluminium_keeps_three_electrons_on_an_odd_mesh(kind, width):
    ground = run_scf(aluminium(), xc="lda", kmesh=(3, 3, 3), smearing=(kind, width))
    assert ground.electrons == pytest.approx(3, abs=1e-10)


@pytest.mark.parametrize("points", [2, 3, 4, 8])
def test_one_hydrogen_atom_has_one_unpaired_electron_on_any_mesh(points):
    atoms = Atoms("H", cell=[2.5, 4, 4], pbc=True)
    ground = run_scf(atoms, xc="lda", basis="gth-dzv", spin=1, kmesh=(points, 1, 1), precision=1e-4)
    assert (ground.electrons, ground.magnetic_moment) == pytest.approx((1, 1), abs=1e-10)


def test_a_metal_is_noticed_with_no_option_given(caplog):
    with caplog.at_level("INFO", "pbcscf"):
        ground = run_scf(aluminium())
    assert "This is a metal" in caplog.text and "WARNING" not in caplog.text
    assert (ground.smearing, ground.gap) == (("fermi-dirac", 0.1), 0) and min(ground.kmesh) > 32
    assert ground.free_energy < ground.energy
    with pytest.raises(InputError, match="metal"):
        cases.respond(ground)
    with pytest.raises(InputError, match="needs a band gap"):
        run_scf(aluminium(), solver="arh", kmesh=(4, 4, 4))


def test_a_metal_with_an_even_count_is_noticed_too():
    atoms, options = bulk("Mg"), {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH-q2", "kmesh": (6, 6, 4), "precision": 1e-4}
    assert run_scf(atoms, **options).energy == pytest.approx(
        run_scf(atoms, smearing=("fermi-dirac", 0.1), **options).energy, abs=1e-9
    )


@pytest.mark.parametrize("solver", ["diis", "damping", "oda", "ediis", "adiis"])
def test_each_solver_that_smears_finds_the_same_metal(solver):
    options = {"xc": "lda", "kmesh": (4, 4, 4), "precision": 1e-4, "smearing": FERMI_DIRAC}
    assert run_scf(aluminium(), solver=solver, **options).free_energy == pytest.approx(
        run_scf(aluminium(), **options).free_energy, abs=1e-9
    )


def test_slight_smearing_leaves_an_insulator_and_its_response_alone():
    options = {"xc": "lda", "basis": "gth-szv", "kmesh": (3, 3, 3)}
    plain, smeared = (
        cases.respond(run_scf(cases.silicon(), smearing=s, **options)) for s in (None, ("gaussian", 0.05))
    )
    assert smeared.alpha == pytest.approx(plain.alpha, rel=1e-5, abs=1e-8)
    with pytest.raises(InputError, match="partly filled"):
        cases.respond(run_scf(cases.silicon(), smearing=("fermi-dirac", 0.5), **options))


def test_graphene_with_the_dirac_point_on_the_mesh():
    options = {"xc": "lda", "basis": "gth-dzv", "kmesh": (3, 3, 1), "precision": 1e-5}
    first, second = (run_scf(graphene(), no_symmetry=off, **options) for off in (False, True))
    assert first.gap == 0
    assert first.free_energy == pytest.approx(second.free_energy, abs=1e-8)


@pytest.mark.parametrize(("layers", "most"), [(6, 19), pytest.param(24, None, marks=slow)])
def test_an_aluminium_slab_does_not_slosh(layers, most):
    """CP2K 2023.1 takes 19 cycles for six layers in the same basis, to a looser tolerance."""

    def cycles(count):
        slab = fcc111("Al", (1, 1, count), a=4.05, vacuum=7, periodic=True)
        return run_scf(slab, xc="pbe", kmesh=(8, 8, 1), smearing=("fermi-dirac", 0.1), **cases.MOLOPT).cycles

    found = cycles(layers)
    print(layers, found)
    assert found <= (most or 1.5 * cycles(6))


@slow
def test_antiferromagnetic_nickel_oxide_converges_from_initial_moments_alone():
    ground = run_scf(read_structure(cases.STRUCTURES / "benchmark" / "NiO.xyz"), kmesh=(4, 4, 4))
    print(ground.cycles, ground.magnetic_moments, ground.gap)
    assert 1.1 < ground.magnetic_moments[0] < 1.6  # PBE is known to give about 1.35
    assert ground.magnetic_moments[1:] == pytest.approx([-ground.magnetic_moments[0], 0, 0], abs=1e-4)
    assert ground.gap > 0.02 and ground.smearing is None
    assert ground.cycles <= 16  # the spins' gradients cancel on the oxygen nuclei, which must not stall it


def test_an_unrestricted_crystal_responds_like_its_radicals():
    """Far apart, in a cubic lattice, whose Lorentz field is 4π/3V."""
    options, atom = {"xc": "hf", "basis": "6-31g**", "spin": 1}, Atoms("H", cell=[7.0] * 3)
    free = cases.respond(run_scf(atom, **options), "gamma")
    crystal = cases.respond(run_scf(atom, pbc="xyz", kmesh=(3, 3, 3), **options), "gamma")
    local_field = 1 / (1 - 4 * np.pi / 3 * free.alpha[0, 0] / crystal.ground._solution.system.structure.measure)
    assert crystal.alpha[0, 0] == pytest.approx(free.alpha[0, 0] * local_field, rel=1e-3)
    assert crystal.gamma[0, 0, 0, 0] == pytest.approx(free.gamma[0, 0, 0, 0] * local_field**4, rel=1e-2)


@pytest.mark.parametrize("basis", [pytest.param("def2-tzvp", marks=slow), "cc-pvdz"])
def test_a_molecular_basis_in_a_solid_converges_after_dropping_functions(basis, caplog):
    """All-electron PBE puts silicon's valence band width at 12.0 eV, in any sound basis."""
    ground = run_scf(cases.silicon(), basis=basis, kmesh=(4, 4, 4), precision=1e-5)
    print(ground.cycles, ground.energy, np.isinf(ground.eigenvalues).sum())
    assert ("nearly dependent" in caplog.text) == np.isinf(ground.eigenvalues).any()
    assert (ground.eigenvalues[0, 0, 13] - ground.eigenvalues[0, 0, 10]) * Hartree == pytest.approx(12.0, abs=0.15)


@slow
@pytest.mark.parametrize(
    ("atoms", "electrons"),
    [(lambda: read_structure(cases.STRUCTURES / "BaTiO3.cif"), 40), (lambda: diamond111("C", (1, 1, 6), a=3.567), 24)],
    ids=["BaTiO3", "bare diamond (111)"],
)
def test_hard_cases_converge_with_defaults(atoms, electrons):
    ground = run_scf(atoms())
    print(ground.cycles, ground.gap)
    assert ground.converged and ground.electrons == pytest.approx(electrons, abs=1e-8)


def test_graphene_stays_a_metal_on_the_default_mesh():
    assert run_scf(graphene(), xc="lda", basis="gth-szv", precision=1e-4).gap == 0


@pytest.mark.parametrize(("fitting", "size"), [(16, 16), (15, 14), (0, 8)])
def test_a_metal_takes_the_densest_mesh_that_fits_and_says_so(fitting, size, monkeypatch, caplog):
    def spare_memory(system):
        if system.mesh.size[0] > fitting:
            raise DoesNotFitError("It needs more.")

    monkeypatch.setattr(default_mesh, "spare_memory", spare_memory)
    ground = run_scf(bulk("Al", a=4.05), xc="lda", basis="gth-szv", precision=1e-3)
    assert ground.converged and ground.kmesh == (size,) * 3
    assert ("too coarse for a metal, and 16×16×16 does not fit. It needs more." in caplog.text) == (size < 16)
    assert len(ground.warnings) == (size < 16)


@pytest.mark.parametrize(("width", "is_said"), [(0.02, True), (0.3, False)])
def test_the_stress_of_a_metal_warns_where_its_mesh_misses_the_elastic_constants(width, is_said, caplog):
    atoms = bulk("Al", a=4.05)
    atoms.calc = PBCSCF(xc="lda", basis="gth-szv", precision=1e-3, smearing=("fermi-dirac", width))
    atoms.get_forces()
    assert "WARNING" not in caplog.text
    atoms.get_stress()
    assert ("elastic constants" in caplog.text) == is_said


@pytest.mark.slow
def test_the_default_mesh_of_aluminium_gives_the_elastic_constants_of_a_far_denser_one():
    def constants(**options):
        stresses = []
        for sign in (1, -1):
            atoms = bulk("Al", a=4.04)
            strain = sign * np.array([[0.01, 0, 0], [0, 0, 0.005], [0, 0.005, 0]])
            atoms.set_cell(atoms.cell @ (np.eye(3) + strain))
            atoms.calc = PBCSCF(**options)
            stresses.append(atoms.get_stress()[[0, 1, 3]])
        return np.subtract(*stresses) / 0.02

    assert constants() == pytest.approx(constants(kmesh=(56, 56, 56)), rel=0.1)


def test_a_metal_that_the_default_mesh_misses_is_said(caplog):
    run_scf(cases.chain("H2", [0, 2.08], 4.16), xc="lda", basis="sto-3g", precision=1e-4)
    assert "gap closes between the points" in caplog.text


def test_smearing_and_rohf_leave_a_hydrogen_atom_alone():
    plain, smeared, restricted = (
        run_scf(Atoms("H"), xc="hf", basis="cc-pvdz", **more)
        for more in ({}, {"smearing": ("gaussian", 0.01)}, {"rohf": True})
    )
    assert (smeared.energy, restricted.gap) == pytest.approx((plain.energy, plain.gap), abs=1e-7)


def rattled_silicon(size, repeat=1):
    atoms = bulk("Si", a=5.43, cubic=True) * repeat
    atoms.rattle(size, seed=1)
    return atoms


def test_a_gap_between_the_levels_of_a_small_metal_costs_no_cycles():
    """At Γ this cell has no state with whole bands. The bound is a regression test."""
    options = {"xc": "lda", "basis": "gth-dzvp", "kmesh": (1, 1, 1), "precision": 1e-3}
    metal = run_scf(rattled_silicon(0.05), **options)
    assert metal.smearing and metal.cycles <= 16
    assert run_scf(rattled_silicon(0.02), **options).smearing is None


def test_the_preconditioner_saves_cycles_in_a_long_insulator():
    atoms, options = (
        rattled_silicon(0.05, (1, 1, 5)),
        {"xc": "lda", "basis": "gth-szv", "kmesh": (2, 2, 1), "precision": 1e-3},
    )
    screened, plain = run_scf(atoms, **options), run_scf(atoms, solver="diis", **options)
    print(screened.cycles, plain.cycles)
    assert screened.energy == pytest.approx(plain.energy, abs=1e-8)
    assert screened.cycles < plain.cycles
