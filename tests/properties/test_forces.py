"""Forces and stress against finite differences of the free energy."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.stress import voigt_6_to_full_3x3_stress

from pbcscf import PBCSCF

slow = pytest.mark.slow


def rattled(atoms, strain=0.03):
    rng, atoms = np.random.default_rng(5), atoms.copy()
    along = np.outer(atoms.pbc, atoms.pbc)
    atoms.set_cell(atoms.cell @ (np.eye(3) + strain * along * rng.normal(size=(3, 3))), scale_atoms=True)
    atoms.positions += 0.06 * rng.normal(size=atoms.positions.shape)
    return atoms


def iron_pair():
    return Atoms("Fe2", scaled_positions=[(0, 0, 0), (0.5, 0.5, 0.5)], cell=[2.87] * 3, pbc=True, magmoms=[2.5, 2.5])


def boxed_chain():
    return Atoms("AlP", [(0, 0, 0), (2.0, 1.0, 0)], cell=[4.0, 8, 8], pbc=[1, 0, 0])


def slope(atoms, change, step):
    energies = []
    for sign in (1, -1):
        moved = atoms.copy()
        change(moved, sign * step)
        energies.append(atoms.calc.get_potential_energy(moved, force_consistent=True))
    return (energies[0] - energies[1]) / (2 * step)


def errors(atoms, **options):
    """Along one random direction of all atoms, and one of strain. Each has unit length."""
    atoms.calc, rng = PBCSCF(**options), np.random.default_rng(6)
    move, strain = rng.normal(size=atoms.positions.shape), rng.normal(size=(3, 3)) * np.outer(atoms.pbc, atoms.pbc)
    move, strain = move / np.linalg.norm(move), (strain + strain.T) / max(np.linalg.norm(strain + strain.T), 1)
    force = np.vdot(atoms.get_forces(), move)
    stress = np.vdot(voigt_6_to_full_3x3_stress(atoms.get_stress()), strain) if atoms.pbc.any() else None
    assert abs(force) > 5e-3
    found = [force + slope(atoms, lambda a, h: a.translate(h * move), 2e-3), 0]
    if stress is not None:
        found[1] = (
            stress
            - slope(atoms, lambda a, h: a.set_cell(a.cell + h * a.cell @ strain, True), 1e-3) / atoms.get_volume()
        )
    print(found)
    return np.abs(found)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (cases.aluminium_phosphide(), {"xc": "pbe-d3", "kmesh": (2, 2, 3)}),
        (
            cases.silicon(),
            {
                "xc": "lda",
                "basis": "gth-dzvp",
                "kpts": (2, 2, 2),
                "overlap_threshold": 1e-3,
                "charge": -2,
                "smearing": ("gaussian", 0.3),
            },
        ),
        pytest.param(
            bulk("GaAs", "zincblende", a=5.65),
            {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH", "kmesh": (2, 2, 2)},
            marks=slow,
        ),
        pytest.param(
            iron_pair(), {"xc": "pbe", "kmesh": (3, 3, 3), "smearing": ("methfessel-paxton", 0.3)}, marks=slow
        ),
        (cases.polar_slab(), {"xc": "pbe", "kmesh": (3, 3, 1)}),
        pytest.param(cases.silicon(), {"xc": "r2scan", "basis": "gth-dzvp", "kmesh": (2, 2, 2)}, marks=slow),
        pytest.param(cases.oxide("Ni"), {"hubbard": {"Ni": ("d", 6.2)}, "kmesh": (2, 2, 2)}, marks=slow),
        (
            Atoms("H2S", [(0, 0, 0), (0.8, 0, 0), (1.6, 1.3, 0)], cell=[3.5] * 3, pbc=True),
            {"xc": "pbe-d3", "basis": "gth-szv", "kmesh": (2, 1, 1), "ghosts": [2]},
        ),
        pytest.param(
            boxed_chain(), {"xc": "pbe-d3zero", "kmesh": (4, 1, 1), "smearing": ("fermi-dirac", 0.2)}, marks=slow
        ),
    ],
    ids=[
        "insulator",
        "charged, functions dropped",
        "three projectors",
        "magnetic metal",
        "slab",
        "r2SCAN",
        "U",
        "ghost",
        "chain",
    ],
)
def test_analytic_gradients_of_rattled_cells(atoms, options):
    assert np.all(errors(rattled(atoms), **options) < [1e-4, 2e-5])


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (molecule("NH3"), {"xc": "hf", "basis": "6-31g*"}),
        (molecule("LiH"), {"xc": "pbe", "basis": "gth-dzvp"}),
        (molecule("NH2"), {"xc": "camb3lyp", "basis": "6-31g", "precision": 1e-4}),
        (molecule("NH2"), {"xc": "hf", "basis": "6-31g", "rohf": True}),
        (molecule("SH2"), {"xc": "pbe0-d3", "basis": "lanl2dz", "precision": 1e-4}),
        (molecule("SH2"), {"xc": "lda", "basis": "gth-szv", "precision": 1e-4, "smearing": ("fermi-dirac", 1.0)}),
        (molecule("NH2"), {"xc": "r2scan", "basis": "6-31g", "precision": 1e-4, "hubbard": {"N": ("p", 3)}}),
        (molecule("H2O2"), {"xc": "pbe", "basis": "gth-szv", "precision": 1e-4, "ghosts": [1]}),
    ],
    ids=["HF", "GTH", "unrestricted hybrid", "ROHF", "ECP", "smeared", "r2SCAN with U", "ghost"],
)
def test_analytic_forces_of_molecules(atoms, options):
    assert errors(rattled(atoms), **options)[0] < 1e-4


def test_symmetry_changes_neither_forces_nor_stress():
    results = []
    for off in (False, True):
        atoms = cases.wurtzite()
        atoms.calc = PBCSCF(xc="lda", kmesh=(3, 3, 2), no_symmetry=off)
        results.append((atoms.get_forces(), atoms.get_stress()))
    assert abs(results[0][0][0, 2]) > 0.01
    assert results[0][0] == pytest.approx(results[1][0], abs=1e-4)
    assert results[0][1] == pytest.approx(results[1][1], abs=2e-5)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        pytest.param(cases.aluminium_phosphide(), {"xc": "hse06"}, id="HSE06", marks=slow),
        pytest.param(cases.aluminium_phosphide(), {"xc": "pbe0", "basis": "SZV-MOLOPT-SR-GTH"}, id="PBE0", marks=slow),
        pytest.param(cases.lithium_hydride(), {"basis": "pob-dzvp-rev2"}, id="all electrons", marks=slow),
        pytest.param(
            bulk("NaCl", "rocksalt", a=5.64), {"basis": {"Na": "sto-3g", "Cl": "lanl2dz"}}, id="ECP", marks=slow
        ),
    ],
)
def test_gradients_with_exact_exchange_and_cores(atoms, options):
    assert np.all(errors(rattled(atoms), kmesh=(2, 2, 2), **cases.MOLOPT | options) < [1e-3, 2e-4])


def test_the_energy_of_a_hybrid_has_no_jumps_along_a_path():
    """Without the anchor the residual is 10⁻⁶ eV. One atom crosses a face of the cell on the way."""
    atoms, shifts, energies = rattled(cases.lithium_hydride()), np.linspace(-0.015, 0.015, 7), []
    atoms.translate(-atoms.positions[0])
    calculator = PBCSCF(xc="hf", basis="gth-szv", least_exponent=0.1, kmesh=(2, 2, 2), precision=1e-4)
    for shift in shifts:
        atoms.positions[0] = shift * np.array([1, 0.5, -0.3])
        energies.append(calculator.get_potential_energy(atoms))
    print(residual := np.abs(energies - np.polyval(np.polyfit(shifts, energies, 4), shifts)).max())
    assert residual < 1e-7
    anchor = calculator.ground._solution.hamiltonian.anchor
    atoms.positions[0, 0] += 0.3
    calculator.get_potential_energy(atoms)
    assert calculator.ground._solution.hamiltonian.anchor is not anchor


def test_moving_all_atoms_together_changes_nothing():
    energies = []
    for shift in (0, [0.31, -7.7, 0.05]):
        atoms = rattled(cases.polar_slab())
        atoms.translate(shift)
        energies.append(PBCSCF(xc="pbe", kmesh=(2, 2, 1)).get_potential_energy(atoms))
    print(energies[1] - energies[0])
    assert energies[1] == pytest.approx(energies[0], abs=2 * 27.2e-6)


@slow
def test_pbe0_relaxes_the_cell_of_aluminium_nitride():
    """Measured: a = 3.112 Å, c = 4.982 Å and u = 0.382. It starts from PBE's minimum and Hessian."""
    atoms = bulk("AlN", "wurtzite", a=3.14, c=4.95, u=0.378)
    target, options = (
        FrechetCellFilter(atoms),
        {"kmesh": (4, 4, 3), "precision": 1e-5, "scf_tolerance": 1e-8} | cases.MOLOPT,
    )
    atoms.calc = PBCSCF(xc="pbe", **options)
    (first := BFGS(target)).run(fmax=0.005)
    atoms.calc, second = PBCSCF(xc="pbe0", **options), BFGS(target)
    second.H0 = first.H
    assert second.run(fmax=0.005, steps=20)
    print(lengths := atoms.cell.lengths()[1:], u := atoms.get_distance(0, 3, mic=True) / lengths[1])
    assert lengths == pytest.approx([3.112, 4.982], rel=0.01) and u == pytest.approx(0.382, abs=0.003)
