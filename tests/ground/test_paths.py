"""One calculator along a scan or a trajectory, against a fresh one at each geometry."""

import logging

import cases
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, molecule
from ase.md.verlet import VelocityVerlet

from pbcscf import PBCSCF, run_scf

HF = {"xc": "hf", "basis": "6-31g"}


def followed(geometries, **options):
    """The last of them, with its calculator, and all the energies."""
    calculator, energies = PBCSCF(**options), []
    for atoms in geometries:
        atoms.calc = calculator
        energies.append(atoms.get_potential_energy())
    return atoms, np.array(energies)


@pytest.mark.parametrize("steps", [4, 16, 61])
def test_opposed_moments_come_back_as_hydrogen_parts(steps):
    lengths = np.linspace(0.75, 2.25, steps)
    atoms, _ = followed((Atoms("H2", [(0, 0, 0), (0, 0, d)], magmoms=[1, -1]) for d in lengths), **HF)
    assert atoms.get_potential_energy() == pytest.approx(-27.170, abs=1e-3)  # PySCF's UHF
    assert atoms.get_magnetic_moments() == pytest.approx([1, -1], abs=0.02)


def test_a_closed_shell_that_is_pulled_apart_in_small_steps_is_told_of_its_triplet(caplog):
    followed((Atoms("H2", [(0, 0, 0), (0, 0, d)]) for d in np.arange(1.2, 2.2, 0.05)), **HF)
    assert "give a spin of 2" in caplog.text


def rectangle(width):
    return Atoms("H4", [(0, 0, 0), (width, 0, 0), (0, 2.6 - width, 0), (width, 2.6 - width, 0)])


def twisted_ethylene(angle):
    atoms = molecule("C2H4")
    end = atoms[4:]
    end.rotate(angle, "z")
    return atoms[:4] + end


@pytest.mark.parametrize("steps", [2, 6])
@pytest.mark.parametrize(("build", "ends"), [(rectangle, (1.2, 1.4)), (twisted_ethylene, (80, 100))])
def test_a_scan_through_a_crossing_is_its_own_mirror_image(build, ends, steps):
    _, energies = followed(map(build, np.linspace(*ends, steps)), **HF)
    assert energies == pytest.approx(energies[::-1], abs=1e-5)


@pytest.mark.parametrize("solver", ["auto", "arh"])
def test_the_checkpoint_holds_the_state_that_stands(solver, tmp_path):
    atoms, energies = followed(map(rectangle, [1.2, 1.4]), **HF, solver=solver, checkpoint=tmp_path / "state.h5")
    again = run_scf(atoms, **HF, restart=tmp_path / "state.h5")
    assert again.cycles <= 3 and again.energy * units.Hartree == pytest.approx(energies[0], abs=1e-4)


@pytest.mark.slow
def test_iron_regains_its_moment_as_it_expands():
    def iron(a):
        atoms = bulk("Fe", "fcc", a=a)
        atoms.set_initial_magnetic_moments([2.5])
        return atoms

    lengths, options = np.linspace(3.2, 3.8, 13), {"kmesh": (8, 8, 8), "precision": 1e-4}
    atoms, energies = followed(map(iron, lengths), **options)
    assert atoms.get_magnetic_moment() == pytest.approx(2.72, abs=0.03)
    assert (energies[3::3] < [followed([iron(a)], **options)[1][0] + 2e-3 for a in lengths[3::3]]).all()


@pytest.mark.parametrize(
    "options",
    [{"xc": "lda", "basis": "gth-szv", "precision": 1e-3}, pytest.param(cases.MOLOPT, marks=pytest.mark.slow)],
    ids=str,
)
def test_squeezed_silicon_gets_the_mesh_of_a_metal(options):
    def squeezed(share):
        atoms = cases.silicon()
        atoms.set_cell(atoms.cell * [1, 1, share], scale_atoms=True)
        return atoms

    atoms, _ = followed(map(squeezed, np.linspace(1, 0.55, 7)), **options)
    fresh, _ = followed([squeezed(0.55)], **options)
    assert min(*atoms.calc.ground.kmesh, *fresh.calc.ground.kmesh) > 24  # doubling gives 16
    fresh, _ = followed([squeezed(0.55)], kmesh=atoms.calc.ground.kmesh, **options)
    assert atoms.get_stress() == pytest.approx(fresh.get_stress(), abs=0.05 * units.GPa)


def trajectory(atoms, steps, time_step, **options):
    """The cycles and the total energy of each step."""
    atoms.set_momenta(
        np.random.default_rng(1).normal(size=(len(atoms), 3)) * (0.05 * atoms.get_masses()[:, None]) ** 0.5
    )
    atoms.calc, rows = PBCSCF(**options), []
    dynamics = VelocityVerlet(atoms, time_step * units.fs)
    dynamics.attach(lambda: rows.append((atoms.calc.ground.cycles, atoms.get_total_energy())))
    dynamics.run(steps)
    return np.array(rows).T


@pytest.mark.parametrize(
    ("build", "steps", "time_step", "options"),
    [
        (cases.water, 25, 0.5, HF),
        pytest.param(cases.silicon, 30, 1.0, {"kmesh": (2, 2, 2), "precision": 1e-4}, marks=pytest.mark.slow),
    ],
    ids=["water", "silicon"],
)
def test_a_step_of_dynamics_takes_four_cycles_and_keeps_the_energy(build, steps, time_step, options, caplog):
    with caplog.at_level(logging.INFO, "pbcscf"):
        cycles, energies = trajectory(build(), steps, time_step, **options, scf_tolerance=1e-7)
    assert cycles[5:].max() <= 4 and "afresh" not in caplog.text
    exact = trajectory(build(), steps, time_step, **options, scf_tolerance=1e-12)[1]
    assert energies - energies[0] == pytest.approx(exact - exact[0], abs=2e-5)
