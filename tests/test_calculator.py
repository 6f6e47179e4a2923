"""The calculator, driven by ASE's own tools."""

import logging

import cases
import numpy as np
import pytest
from ase import Atoms, units
from ase.build import bulk, graphene, molecule
from ase.calculators.calculator import InputError, PropertyNotImplementedError, SCFError
from ase.dft.bandgap import bandgap
from ase.dft.dos import DOS
from ase.dft.kpoints import BandPath
from ase.eos import EquationOfState
from ase.filters import FrechetCellFilter
from ase.md.verlet import VelocityVerlet
from ase.mep import NEB
from ase.optimize import BFGS
from ase.spectrum.band_structure import calculate_band_structure
from ase.vibrations import Infrared
from pyscf import gto

from pbcscf import PBCSCF, run_scf

slow = pytest.mark.slow
SMALL = {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH", "kmesh": (2, 2, 2)}


def attached(atoms, **options):
    atoms.calc = PBCSCF(**options)
    return atoms


def test_units_and_standard_properties():
    atoms = attached(cases.aluminium_phosphide(), **SMALL)
    assert atoms.get_potential_energy() == pytest.approx(run_scf(atoms, **SMALL).energy * units.Hartree)
    found = atoms.get_properties(
        ["energy", "free_energy", "forces", "stress", "charges", "magmom", "dielectric_tensor"]
    )
    assert found["charges"][0] == pytest.approx(-found["charges"][1]) and found["charges"][0] > 0
    assert found["dielectric_tensor"] == pytest.approx(atoms.calc.get_response(upto="beta").epsilon)


def test_errors_are_those_of_ase():
    with pytest.raises(InputError, match="no option 'mode'"):
        PBCSCF(mode="pw")
    with pytest.raises(InputError, match="Unknown functional"):
        attached(cases.silicon(), xc="pbee").get_potential_energy()
    with pytest.raises(SCFError, match="did not converge"):
        attached(cases.silicon(), max_cycles=2, **SMALL).get_forces()
    with pytest.raises(PropertyNotImplementedError):
        attached(molecule("H2"), xc="hf", basis="sto-3g").get_stress()


def test_a_changed_option_or_geometry_gives_a_new_result_and_the_log_goes_to_txt(tmp_path):
    atoms = attached(cases.silicon(), txt=tmp_path / "log.txt", **SMALL)
    first = atoms.get_potential_energy()
    atoms.calc.set(kmesh=(3, 3, 3))
    assert atoms.get_potential_energy() < first - 1
    atoms.positions[1, 0] += 1e-4
    assert atoms.get_forces()[1, 0] < -5e-4  # so small a step must not be taken for rounding
    assert (tmp_path / "log.txt").read_text(encoding="utf-8").count("SCF (") == 3


def test_an_atom_that_crosses_the_cell_boundary_keeps_its_density():
    atoms = attached(cases.triclinic(), xc="lda", kmesh=(2, 2, 2))
    atoms.get_potential_energy()
    cold = atoms.calc.ground.cycles
    atoms.translate(-0.001 * atoms.cell.sum(axis=0))
    atoms.get_potential_energy()
    assert atoms.calc.ground.cycles <= 3 < cold


@pytest.mark.parametrize("kpts", [(4, 4, 4), (4, 3, 3, "gamma")])
def test_band_gap_and_density_of_states(kpts):
    atoms = attached(cases.silicon(), xc="lda", kpts=kpts)
    atoms.get_potential_energy()
    calc = atoms.calc
    assert bandgap(calc)[0] == pytest.approx(calc.ground.gap * units.Hartree)
    whole = calc.band_structure(BandPath(atoms.cell, calc.get_bz_k_points(), {}, "")).energies[0]
    assert whole == pytest.approx(np.array([calc.get_eigenvalues(k) for k in calc.get_bz_to_ibz_map()]), abs=1e-5)
    for width in (0.2, 0.0):
        dos = DOS(calc, width=width, window=(-14, 0), npts=1401)
        assert np.trapezoid(dos.get_dos(), dos.get_energies()) == pytest.approx(8, abs=0.1)


def test_bands_on_a_path_take_no_scf_and_find_the_dirac_point():
    atoms = attached(graphene(vacuum=5), xc="lda", basis="gth-szv", kmesh=(5, 5, 1), precision=1e-4)
    atoms.get_potential_energy()
    ground = atoms.calc.ground
    bands = calculate_band_structure(atoms, atoms.cell.bandpath("GKM", npoints=30, pbc=atoms.pbc))
    assert atoms.calc.ground is ground
    assert np.diff(bands.energies[0, :, 3:5]).min() == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (bulk("Si", a=5.3), {"xc": "lda", "kmesh": (4, 4, 4)}),
        pytest.param(bulk("MgO", "rocksalt", a=4.1), {"xc": "lda", "kmesh": (3, 3, 3), "precision": 1e-5}, marks=slow),
    ],
    ids=["Si", "MgO"],
)
def test_the_cell_relaxes_to_the_minimum_of_the_equation_of_state(atoms, options):
    assert BFGS(FrechetCellFilter(attached(atoms, **options)), logfile=None).run(fmax=1e-3, steps=20)
    relaxed, cell, energies = atoms.get_volume(), atoms.cell.copy(), []
    scales = np.linspace(0.99, 1.01, 5)
    for scale in scales:
        atoms.set_cell(scale * cell, scale_atoms=True)
        energies.append(atoms.get_potential_energy())
    fitted = EquationOfState(relaxed * scales**3, energies).fit()[0]
    print(relaxed, fitted)
    assert relaxed == pytest.approx(fitted, rel=2e-4)


def test_molecular_dynamics_conserves_the_energy():
    atoms = attached(cases.triclinic(), precision=1e-5, **SMALL)
    atoms.set_momenta([[1.5, -1, 0.5], [-1.5, 1, -0.5]])
    totals, kinetic = [], []
    for _ in VelocityVerlet(atoms, units.fs).irun(40):
        totals.append(atoms.get_total_energy())
        kinetic.append(atoms.get_kinetic_energy())
    print(np.ptp(totals), np.ptp(kinetic), np.polyfit(np.arange(41), totals, 1)[0] * 1000)
    assert np.ptp(totals) < 5e-3 * np.ptp(kinetic)


def test_the_barrier_of_a_nudged_elastic_band_is_that_of_planar_ammonia():
    options, start = {"xc": "hf", "basis": "sto-3g"}, molecule("NH3")
    BFGS(attached(start, **options), logfile=None).run(fmax=0.01)
    images = [start.copy() for _ in range(3)]
    images[2].positions[:, 2] *= -1
    band = NEB([attached(image, **options) for image in images], climb=True, method="improvedtangent")
    band.interpolate()
    assert BFGS(band, logfile=None).run(fmax=0.01, steps=30)
    barrier = (images[1].get_potential_energy() - start.get_potential_energy()) / (units.kcal / units.mol)
    assert barrier == pytest.approx(11.1, abs=0.1)  # the commonly quoted HF/STO-3G value


def test_infrared_spectrum_of_water(tmp_path):
    atoms = attached(cases.water(), xc="hf", basis="sto-3g")
    BFGS(atoms, logfile=None).run(fmax=1e-3)
    peer = gto.M(atom=list(zip(atoms.symbols, atoms.positions, strict=True)), verbose=0).RHF().run(conv_tol=1e-12)
    assert atoms.get_dipole_moment() == pytest.approx(peer.dip_moment(unit="au", verbose=0) * units.Bohr, abs=1e-6)
    infrared = Infrared(atoms, name=tmp_path / "ir", delta=0.005)
    infrared.run()
    assert infrared.get_frequencies()[-3:].real == pytest.approx([2170, 4140, 4391], abs=2)  # commonly quoted


def test_a_molecule_in_a_box_gives_its_dipole_as_polarization():
    """Its images polarize it a little: μ_box = μ/(1 − 4πα/3V)."""
    options, free = {"xc": "lda", "basis": "gth-dzv", "precision": 1e-4}, molecule("ClF")
    free.rotate(40, (1, 2, 0))
    dipole, alpha = (
        attached(free, **options).get_dipole_moment(),
        free.calc.get_polarizability() * units.Hartree * units.Bohr,
    )
    boxed = attached(Atoms(free.symbols, free.positions, cell=[8.0] * 3, pbc=True), kmesh=(1, 1, 1), **options)
    expected = np.linalg.solve(np.eye(3) - 4 * np.pi / 3 * alpha / 8**3, dipole)
    print(boxed.calc.get_property("polarization", boxed) * 8**3, expected)
    assert cases.relative_error(boxed.calc.get_property("polarization", boxed) * 8**3, expected) < 5e-3


@slow
def test_born_charges_of_aluminium_phosphide():
    """ABINIT 9.6 with the same potentials and mesh, from tests/oracles/AlP-born.abi."""
    atoms = attached(cases.aluminium_phosphide(), xc="lda", basis="gth-dzvp", kmesh=(8, 8, 8))
    charges = atoms.calc.get_property("born_effective_charges", atoms)
    print(charges[:, 0, 0])
    assert np.abs(charges.sum(axis=0)).max() < 0.01
    assert charges == pytest.approx(np.multiply.outer([2.2154, -2.2689], np.eye(3)), rel=0.03, abs=1e-6)


def test_born_charges_on_a_coarse_mesh_obey_the_sum_rule_and_warn(caplog):
    atoms = attached(cases.aluminium_phosphide(), precision=1e-4, **SMALL)
    charges = atoms.calc.get_property("born_effective_charges", atoms)
    assert np.abs(charges.sum(axis=0)).max() < 1e-3 < abs(charges[0, 0, 0])
    assert "Z* is not converged" in caplog.text


def test_work_functions_of_a_polar_slab_turn_over_with_it():
    upright, flipped = cases.polar_slab(), cases.polar_slab()
    flipped.positions[:, 2] *= -1
    options = {"xc": "lda", "basis": "gth-szv", "kmesh": (3, 3, 1), "precision": 1e-4}
    top, bottom = attached(upright, **options).calc.get_work_functions(upright)
    assert PBCSCF(**options).get_work_functions(flipped) == pytest.approx((bottom, top), abs=1e-5)
    assert top > bottom + 0.1  # the anions are on top


def test_d3_adds_the_energy_of_its_own_calculator():
    from dftd3.ase import DFTD3

    atoms = cases.silicon()
    with_d3, plain = (PBCSCF(**SMALL | {"xc": xc}).get_potential_energy(atoms) for xc in ("pbe-d3", "pbe"))
    peer = DFTD3(damping="d3bj", params_tweaks={"method": "pbe", "atm": False})  # older versions add three bodies
    assert with_d3 - plain == pytest.approx(peer.get_potential_energy(atoms), abs=1e-6)


def test_asking_for_several_properties_solves_again_only_if_the_atoms_moved():
    atoms = cases.water()
    atoms.calc = PBCSCF(xc="hf", basis="sto-3g")
    energy, ground = atoms.get_potential_energy(), atoms.calc.ground
    atoms.get_properties(["forces", "dipole"])
    assert atoms.calc.ground is ground
    atoms.positions[0, 2] += 0.1
    assert abs(atoms.get_properties(["energy"])["energy"] - energy) > 0.01


def test_bands_and_levels_agree_on_which_spin_is_up():
    atoms = Atoms("H", cell=[2.2, 0, 0], pbc=[1, 0, 0], magmoms=[-1])
    calculator = attached(atoms, xc="lda", basis="gth-szv", precision=1e-3, kmesh=(1, 1, 1)).calc
    atoms.get_potential_energy()
    up, down = (calculator.get_eigenvalues(0, spin)[0] for spin in (0, 1))
    assert down < up - 1
    assert calculator.band_structure("GX", 2).energies[:, 0, 0] == pytest.approx([up, down], abs=1e-4)


@pytest.mark.parametrize("solve", [run_scf, lambda atoms, **options: attached(atoms, **options).get_potential_energy()])
def test_a_script_without_logging_sees_the_warnings(solve, monkeypatch):
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="taken as no spin"):
        patch.setattr(logging.getLogger(), "handlers", [])
        solve(Atoms("He", magmoms=[0.6]), xc="hf", basis="6-31g")
