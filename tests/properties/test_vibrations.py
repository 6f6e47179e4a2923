"""The modes at Γ and their coupling to light."""

import json
import logging

import ase.io
import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, graphene, molecule
from ase.spacegroup import crystal
from ase.units import Bohr, Hartree, invcm
from ase.vibrations import Infrared
from ase.vibrations.placzek import PlaczekStatic
from ase.vibrations.raman import StaticRamanCalculator
from hypothesis import given, settings
from hypothesis import strategies as st
from phonopy import Phonopy
from phonopy.file_IO import parse_BORN
from phonopy.structure.atoms import PhonopyAtoms
from pyscf.hessian.thermo import harmonic_analysis
from scipy.spatial.transform import Rotation

from pbcscf import PBCSCF, InputError, read_structure, run_scf, run_vibrations, write_json
from pbcscf.cli import main
from pbcscf.formats.build_system import build_system
from pbcscf.properties.vibrations.irreps import irrep_projectors
from pbcscf.system.settings import Settings
from pbcscf.workflows.displacements import Displacer

slow = pytest.mark.slow
SMALL = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}
MINIMAL = {"xc": "hf", "basis": "sto-3g"}


def vibrating(atoms, options, **more):
    return run_vibrations(run_scf(atoms, **options), no_basis_error=True, **more)


def relaxed_water():
    """At the minimum of HF/STO-3G."""
    across, up = 0.9894 * np.array([np.sin(np.radians(50.013)), np.cos(np.radians(50.013))])
    return Atoms("OH2", [(0, 0, 0), (0, across, up), (0, -across, up)])


def test_water_equals_the_hessian_of_pyscf_and_the_intensities_of_ase(tmp_path, caplog):
    atoms = relaxed_water()
    found, peer = vibrating(atoms, MINIMAL, raman=True), cases.pyscf_state(atoms, **MINIMAL)
    expected = harmonic_analysis(peer.mol, peer.Hessian().kernel(), mass=atoms.get_masses())["freq_wavenumber"]
    assert found.frequencies_per_cm == pytest.approx([0] * 6 + list(expected), rel=5e-4)
    assert found.irreps[6:] == ("A1", "A1", "B2") and "WARNING" not in caplog.text
    assert found.epsilon_static is found.lo_frequencies_per_cm is found.electro_optic_pm_per_v is None
    atoms.calc = calculator = PBCSCF(no_basis_error=True, **MINIMAL)
    (infrared := Infrared(atoms, name=tmp_path / "ir")).run()
    infrared.read()
    assert found.ir_intensities_km_per_mol[6:] == pytest.approx(42.2561 * infrared.intensities[6:], rel=5e-3)
    StaticRamanCalculator(atoms, lambda: calculator.get_polarizability, name=tmp_path / "raman").run()
    activities = PlaczekStatic(atoms, name=tmp_path / "raman").get_absolute_intensities()[6:]
    assert found.raman_activities_angstrom4_per_amu[6:] == pytest.approx(activities, rel=5e-3)
    # A cold line is its activity times (ν_L − ν)⁴/ν, and heat adds the factor 1/(1 − exp(−hν/kT)).
    cold, hot = (found.raman_intensities(kelvin, 500)[6:] for kelvin in (0, 3000))
    lines = activities * (20000 - expected) ** 4 / expected
    assert cold == pytest.approx(lines / lines.max(), rel=0.01)
    warmed = cold / (1 - np.exp(-expected * invcm / (3000 * ase.units.kB)))
    assert hot == pytest.approx(warmed / warmed.max(), rel=2e-3)


def test_an_isotope_lowers_the_symmetry_and_the_frequencies():
    atoms = relaxed_water()
    atoms.set_masses([15.999, 1.008, 2.014])
    found, peer = vibrating(atoms, MINIMAL), cases.pyscf_state(atoms, **MINIMAL)
    expected = harmonic_analysis(peer.mol, peer.Hessian().kernel(), mass=atoms.get_masses())["freq_wavenumber"]
    assert found.frequencies_per_cm[6:] == pytest.approx(expected, rel=5e-4) and found.irreps[6:] == ("A'",) * 3


def counts_of(atoms):
    projectors = irrep_projectors(build_system(atoms, Settings()))[1]
    return {label: count for label, projector in projectors.items() if (count := round(projector.trace()))}


def calcite():
    sites = [(0, 0, 0), (0, 0, 0.25), (0.257, 0, 0.25)]
    return crystal("CaCO", sites, spacegroup=167, cellpar=[4.99, 4.99, 17.06, 90, 90, 120], primitive_cell=True)


# From the factor-group analyses of textbooks: the number of modes, with those of a degenerate set counted singly.
KNOWN = {
    "quartz": (read_structure(cases.STRUCTURES / "quartz.cif"), {"A1": 4, "A2": 5, "E": 18}),
    "wurtzite": (cases.wurtzite(), {"A1": 2, "B1": 2, "E1": 4, "E2": 4}),
    "calcite": (calcite(), {"A1g": 1, "A2g": 3, "Eg": 8, "A1u": 2, "A2u": 4, "Eu": 12}),
    "doubled silicon": (cases.silicon() * (2, 1, 1), {"T1u": 3, "T2g": 3}),
    "graphene": (graphene(vacuum=5), {"B1g": 1, "E2g": 2, "A2u": 1, "E1u": 2}),  # B2g with the other choice of C₂′
    "methane": (molecule("CH4"), {"A1": 1, "E": 2, "T1": 3, "T2": 9}),
    "ammonia": (molecule("NH3"), {"A1": 3, "A2": 1, "E": 8}),
    "water": (molecule("H2O"), {"A1": 3, "A2": 1, "B1": 2, "B2": 3}),
    "carbon dioxide": (molecule("CO2"), {"A1g": 1, "E1g": 2, "A2u": 2, "E1u": 4}),
}


@pytest.mark.parametrize("name", KNOWN)
@settings(max_examples=3)
@given(seed=st.integers(0, 1000))
def test_the_labels_of_a_structure_in_any_orientation(name, seed):
    atoms, expected = KNOWN[name]
    turned = cases.turned(atoms, Rotation.random(random_state=seed).as_matrix())
    turned.translate(np.random.default_rng(seed).normal(size=3))
    assert counts_of(turned) == expected


@pytest.mark.parametrize("numbers", [range(1, 231, 7), pytest.param(range(1, 231), marks=slow)])
def test_each_mode_of_any_space_group_has_one_label(numbers):
    for number in numbers:
        lengths = [9, 10, 11] if number < 75 else [10, 10, 11 if number < 195 else 10]
        angles = [80, 85, 97] if number < 3 else [90, 97 if number < 16 else 90, 120 if 142 < number < 195 else 90]
        sites = [(0.11, 0.29, 0.07), (0.37, 0.08, 0.16)]
        atoms = crystal("HeNe", sites, spacegroup=number, cellpar=lengths + angles, primitive_cell=True)
        atoms.set_cell(5 * atoms.cell.array, scale_atoms=True)
        projectors = np.array(list(irrep_projectors(build_system(atoms, Settings()))[1].values()))
        assert np.allclose(projectors @ projectors, projectors), number
        assert np.allclose(projectors.sum(axis=0), np.eye(3 * len(atoms))), number


@pytest.fixture(scope="module")
def phosphide():
    return vibrating(cases.aluminium_phosphide(), SMALL | {"kmesh": (4, 4, 4)}, raman=True, wavelength=5000)


def test_the_laws_of_a_diatomic_crystal(phosphide):
    """Lyddane, Sachs and Teller's; one oscillator's dispersion; and Faust and Henry's for the LO line."""
    to, lo, response = phosphide.frequencies_per_cm[-1], phosphide.lo_frequencies_per_cm[:, -1], phosphide.response
    high, static = response.epsilon[0, 0], phosphide.epsilon_static[0, 0]
    assert phosphide.irreps == ("T2",) * 6 and (lo / to) ** 2 == pytest.approx([static / high] * 3)
    assert phosphide.standard_frame["epsilon_static"] == pytest.approx(static * np.eye(3), abs=1e-9)
    electronic = 1 + (high - 1) * response.alpha_dynamic[0, 0, 0] / response.alpha[0, 0]
    assert phosphide.principal_indices[0] ** 2 == pytest.approx(electronic + (static - high) / (1 - (2000 / to) ** 2))
    assert response.refractive_index == pytest.approx(phosphide.principal_indices)
    electrons = -4 * response.d_voigt_pm_per_v[0, 3] / high**2
    faust_henry = phosphide.electro_optic_pm_per_v[3, 0] / electrons - 1
    activities = phosphide.longitudinal((0, 0, 1))["raman_activities_angstrom4_per_amu"]
    assert activities[5] / activities[4] == pytest.approx((1 - ((lo[0] / to) ** 2 - 1) / faust_henry) ** 2)


def test_the_nuclei_s_part_of_the_electro_optic_tensor_is_that_of_the_atoms_moved_by_the_field(phosphide):
    atoms, field = cases.aluminium_phosphide(), 2e-3
    move = np.linalg.pinv(phosphide.force_constants, 1e-3) @ (field * phosphide.born_charges_e[:, 2]).ravel()
    atoms.positions += move.reshape(2, 3) * Bohr
    moved = cases.respond(run_scf(atoms, kmesh=(4, 4, 4), **SMALL))
    nuclei = np.linalg.inv(moved.epsilon)[0, 1] / (field * 0.514220675)
    electrons = -4 * phosphide.response.d_voigt_pm_per_v[2, 5] / phosphide.response.epsilon[0, 0] ** 2
    # The two agree only as well as this coarse mesh allows.
    bound = phosphide.response.mesh_error["alpha_derivatives"]
    print(nuclei, phosphide.electro_optic_pm_per_v[5, 2] - electrons, bound)
    assert phosphide.electro_optic_pm_per_v[5, 2] - electrons == pytest.approx(nuclei, rel=bound)


def test_phonopy_reads_the_born_file_and_finds_the_same_lo_mode(phosphide, tmp_path):
    atoms = phosphide.ground.atoms
    cell = PhonopyAtoms(symbols=list(atoms.symbols), cell=atoms.cell.array, positions=atoms.positions)
    phonon = Phonopy(cell, np.eye(3, dtype=int), np.eye(3))
    phonon.force_constants = phosphide.force_constants.reshape(2, 3, 2, 3).swapaxes(1, 2).copy() * Hartree / Bohr**2
    phosphide.write_phonopy_born(tmp_path / "BORN")
    phonon.nac_params = parse_BORN(phonon.primitive, filename=tmp_path / "BORN")
    phonon.run_qpoints([[0, 0, 0]], nac_q_direction=[1, 0, 0])
    assert 33.35641 * phonon.qpoints.frequencies[0, 3:] == pytest.approx(
        phosphide.lo_frequencies_per_cm[0, 3:], rel=1e-4
    )
    write_json(tmp_path / "out.json", phosphide)
    result = json.loads((tmp_path / "out.json").read_text())
    assert np.shape(result["alpha_derivatives_au"]) == (2, 3, 3, 3) and np.shape(result["born_charges_e"]) == (2, 3, 3)
    assert result["principal_indices_clamped"][0][0] > result["principal_indices"][0][0]
    assert np.shape(result["standard_frame"]["electro_optic_pm_per_v"]) == (6, 3)


@slow
def test_aluminium_phosphide_equals_abinit():
    """ABINIT 9.6 with the same potentials and mesh, at 15 Ha."""
    found = run_vibrations(run_scf(cases.aluminium_phosphide(), xc="lda", pseudo="gth-pade", kmesh=(8, 8, 8)))
    assert found.lo_frequencies_per_cm[0, 3:] == pytest.approx([429.6, 429.6, 483.4], rel=0.02)


def test_the_grid_does_not_move_a_frequency_of_a_hard_gga_crystal():
    """With a grid point on the fluorine these were 647 and 358 cm⁻¹."""
    options = {"xc": "pbesol", "basis": "DZVP-MOLOPT-SR-GTH", "kmesh": (2, 2, 2)}
    coarse, fine = (vibrating(bulk("LiF", "rocksalt", a=4.0), options | {"precision": p}) for p in (1e-4, 1e-6))
    assert coarse.frequencies_per_cm == pytest.approx(fine.frequencies_per_cm, rel=3e-3)


@slow
def test_a_larger_cell_has_the_modes_of_the_primitive_one_and_folded_ones(phosphide):
    found = vibrating(cases.aluminium_phosphide() * (2, 1, 1), SMALL | {"kmesh": (2, 4, 4), "reduce_cell": True})
    own = np.array(found.irreps) != "folded"
    assert found.frequencies_per_cm[own] == pytest.approx(phosphide.frequencies_per_cm, rel=2e-3)
    assert found.epsilon_static == pytest.approx(phosphide.epsilon_static, abs=0.02)
    assert found.ir_intensities_km_per_mol[~own].max() < 1e-3 and found.frequencies_per_cm[~own].min() > 50


def test_a_metal_gets_its_frequencies_and_the_reason_for_the_rest(caplog):
    atoms, options = bulk("Al", "hcp", a=2.85), SMALL | {"kmesh": (3, 3, 2), "smearing": ("gaussian", 0.3)}
    found = vibrating(atoms, options, raman=True)
    assert found.response is found.born_charges_e is found.epsilon_static is found.raman_tensors is None
    assert "Only the frequencies" in caplog.text and "metal" in caplog.text
    mode, moved = found.displacements[-1] / np.abs(found.displacements[-1]).max() * 0.03, atoms.copy()
    moved.positions += mode * Bohr
    rise = run_scf(moved, **options).free_energy - found.ground.free_energy
    frequency = np.sqrt(2 * rise / (atoms.get_masses() * 1822.888 @ mode**2).sum()) * Hartree / invcm
    assert found.frequencies_per_cm[-1] == pytest.approx(frequency, rel=0.01)
    with pytest.raises(InputError, match="crystal with a gap"):
        found.write_phonopy_born("BORN")


def test_a_saddle_point_and_a_strained_molecule_warn(caplog):
    straight = vibrating(Atoms("OH2", [(0, 0, 0), (0, 0, 0.9324), (0, 0, -0.9324)]), MINIMAL)
    assert (straight.frequencies_per_cm < 0).sum() == 2 and (straight.frequencies_per_cm == 0).sum() == 5
    assert "listed as negative: 2," in caplog.text and "not relaxed" not in caplog.text
    vibrating(cases.water(), MINIMAL)
    assert "not relaxed" in caplog.text


def test_a_radical_that_breaks_the_symmetry_of_its_atoms_is_not_given_it(tmp_path, capsys):
    molecule("OH").write(path := tmp_path / "OH.xyz")
    options = ["--xc", "hf", "--basis", "sto-3g", "--no-basis-error", "--response", "beta"]
    assert main(["vibrations", str(path), *options]) == 0
    log = capsys.readouterr().out
    assert "Modes at Γ, of point group 1;" in log and "= xxz" not in log


def test_a_chain_has_four_free_motions():
    found = vibrating(cases.chain("H2", [(0, 0, 0), (1.3, 0.6, 0)], 6), SMALL | {"kmesh": (4, 1, 1)})
    assert (found.frequencies_per_cm == 0).sum() == 4 and found.frequencies_per_cm[-1] > 3000


def test_the_command_writes_its_files_and_a_stopped_run_goes_on(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    words = f"vibrations {cases.STRUCTURES / 'AlP.cif'} --xc lda --basis gth-szv --kmesh 2 2 2 --precision 1e-3 --raman"
    words = [*words.split(), "--no-basis-error", "--json", "out.json"]
    assert main([*words, "--plot", "a.png", "--phonopy-born", "BORN", "--modes", "modes.xyz", "--laser", "785"]) == 0
    whole, frames = json.loads((tmp_path / "out.json").read_text()), ase.io.read("modes.xyz", ":")
    assert (tmp_path / "a.png").exists() and len((tmp_path / "BORN").read_text().splitlines()) == 4
    assert [f.info["frequency_per_cm"] for f in frames] == pytest.approx(whole["frequencies_per_cm"], abs=0.01)
    assert frames[-1].get_masses() @ frames[-1].arrays["mode"] == pytest.approx(0, abs=1e-5)
    assert "Electro-optic tensor" in capsys.readouterr().out

    moved, state = [], Displacer.state

    def stopping_at_the_second_atom(self, atom, move):
        moved.append(atom)
        if moved == [0, 1] or moved == [0, 1, 1]:
            raise KeyboardInterrupt
        return state(self, atom, move)

    monkeypatch.setattr(Displacer, "state", stopping_at_the_second_atom)
    words += ["--checkpoint", "state.h5", "--restart", "state.h5"]
    assert [main(words) for _ in range(3)] == [130, 130, 0] and moved == [0, 1, 1, 1]
    resumed = json.loads((tmp_path / "out.json").read_text())
    assert resumed["frequencies_per_cm"] == pytest.approx(whole["frequencies_per_cm"], abs=0.05)
    assert main([*words, "--xc", "lda,pz"]) == 0 and moved[4:] == [0, 1]  # another method's forces are not taken


@pytest.mark.parametrize(
    ("words", "message"),
    [("--phonopy-born BORN", "needs a crystal"), ("--temperature -1", "from 0 to"), ("--tuning-plot a.txt", "ends in")],
)
def test_bad_options_are_refused_at_once(words, message, capsys, caplog, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with caplog.at_level(logging.INFO):
        assert main(["vibrations", str(cases.STRUCTURES / "water.xyz"), *words.split()]) == 2
    assert message in capsys.readouterr().err and "SCF" not in caplog.text


@slow
def test_soft_modes_get_a_larger_basis_than_the_response_and_an_error_bar():
    """Plane waves give 386.7 cm⁻¹ (Petretto and others, Scientific Data 5, 180065)."""
    found = run_vibrations(run_scf(bulk("MgO", "rocksalt", a=4.21376), xc="pbesol", **cases.OPEN_MOLOPT))
    assert (found.ground.settings.basis_completion, found.basis_completion) == ("light", "standard")
    assert found.frequencies_per_cm[-1] == pytest.approx(386.7, rel=0.02)  # the target of the refinement
    assert 0.5 < (found.frequencies_per_cm[-1] - 386.7) / found.frequency_basis_error_per_cm[-1] < 2
    assert found.basis_error["frequencies"] < 0.02 and found.basis_error["epsilon_static"] < 0.05
