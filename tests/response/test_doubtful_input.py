"""Input whose response needs care: it gets the right number, or a message."""

import re

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from ase.spacegroup import crystal

import pbcscf
from pbcscf import run_scf
from pbcscf.cli.response_report import response_report
from pbcscf.formats.species.choice import resolve_species
from pbcscf.formats.species.library_gth import _data_directory
from pbcscf.results.result_file import stored

QUICK = {"xc": "lda", "basis": "gth-szv", "precision": 1e-4}


@pytest.mark.parametrize("order", [1, -1])
def test_a_spin_whose_density_is_noise_at_a_point_adds_nothing_to_the_kernel(order):
    atoms = Atoms("AlCl", [(0, 0, 0), (0, 0.6, 2)], cell=[4.6, 4.4, 5.8], pbc=True)[::order]
    rough, fine = (
        cases.respond(pbcscf.run_scf(atoms, spin=1, charge=1, kmesh=(1, 1, 1), **QUICK | {"precision": aim}), "beta")
        for aim in (1e-4, 1e-6)
    )
    assert rough.alpha[1, 1] == pytest.approx(660, abs=1) and cases.relative_error(rough.beta, fine.beta) < 2e-3


@pytest.mark.parametrize("xc", ["hf", "lda"])
def test_gamma_of_a_hole_that_turns_freely_is_refused(xc):
    radical = pbcscf.run_scf(Atoms("OH", [(0, 0, 0), (0.56, 0.56, 0.56)]), xc=xc, basis="6-31g")
    with pytest.raises(pbcscf.InputError, match="degenerate"):
        cases.respond(radical, "gamma")
    triplet = pbcscf.run_scf(Atoms("NH", [(0, 0, 0), (0.6, 0.6, 0.6)]), xc=xc, basis="6-31g", spin=2)
    assert cases.respond(triplet, "gamma").converged


def test_a_named_mesh_of_a_chain_may_be_longer_than_any_that_is_chosen():
    alphas = [
        cases.respond(pbcscf.run_scf(cases.polar_hydrogen_chain(), kmesh=(count, 1, 1), **QUICK)).alpha
        for count in (100, 3000)
    ]
    assert alphas[1] == pytest.approx(alphas[0], abs=1e-3)


def test_the_doubt_of_a_clamped_angle_grows_with_the_wavelength(caplog):
    ground, added = pbcscf.run_scf(cases.wurtzite(), kmesh=(3, 3, 2), **QUICK), []
    for wavelength in (4000, 16000):
        cases.respond(ground, "beta", wavelength=wavelength)
        text = [message for message in caplog.messages if "clamped nuclei" in message][-1]
        added.append(float(re.search(r"add about ([\d.]+)", text)[1]))
    assert added[1] == pytest.approx(16 * added[0], rel=0.15)


def test_class_mm2_gets_both_names_of_its_coefficients():
    atoms = Atoms("LiH", [(0, 0, 0), (0, 0, 1.6)], cell=[4.5, 3.5, 4.2], pbc=True)
    response = cases.respond(pbcscf.run_scf(atoms, kmesh=(2, 2, 2), **QUICK), "beta")
    row = next(row for row in response_report(stored(response)).splitlines() if "(d31 if x ∥ Y)" in row)
    assert abs(float(row.split(")")[1].split()[0])) == pytest.approx(abs(response.d_pm_per_v[2, 0, 0]), abs=1e-4)


@pytest.mark.parametrize("name", ["TZVP-MOLOPT-PBE0-GTH", "DZVP-MOLOPT-SCAN-GTH", "DZVP-MOLOPT-PBE-GTH"])
def test_a_set_in_a_file_gets_the_potential_that_it_gets_by_name(name, caplog):
    named, filed = (
        resolve_species(["Na"], choice, None, xc="pbe")["Na"].core
        for choice in (f"{name}-q9", f"{_data_directory() / 'basis' / 'BASIS_MOLOPT_UZH'}:{name}-q9")
    )
    usual = resolve_species(["Na"], "DZVP-MOLOPT-SR-GTH", None, xc="pbe")["Na"].core
    assert filed.local_coefficients == named.local_coefficients != usual.local_coefficients and not caplog.text


def test_a_potential_that_is_guessed_gets_a_warning(tmp_path, caplog):
    (path := tmp_path / "BASIS").write_text("H MY-OWN-GTH-q1\n1\n1 0 0 1 1\n0.4 1.0\n")
    resolve_species(["H"], path, "gth-pbe", xc="pbe")
    assert not caplog.text
    resolve_species(["H"], path, None, xc="pbe")
    assert "does not say which potential" in caplog.text


@pytest.mark.parametrize(
    ("symbol", "basis", "warns"),
    [("Hg", "dzp-dkh", True), ("Br", "cc-pvtz-dk", True), ("Cu", "ano-rcc", True), ("Cu", "ano", True),
     ("O", "cc-pvtz-dk", False), ("Br", "cc-pvtz", False), ("Hg", "def2-svp", False)],
)  # fmt: skip
def test_a_basis_that_is_contracted_for_relativity_gets_a_warning(symbol, basis, warns, caplog):
    try:
        resolve_species([symbol], basis, None, xc="pbe")
    except pbcscf.InputError:
        assert warns
    else:
        assert ("relativistic" in caplog.text) == warns


@pytest.mark.slow
def test_the_birefringence_of_urea_from_x_rays_with_its_hydrogens_normalised():
    sites = [(0, 0.5, 0.32822), (0, 0.5, 0.59634), (0.14486, 0.64486, 0.17833)]
    sites += [(0.239296, 0.739296, 0.270027), (0.143157, 0.643157, 0.994827)]
    atoms = crystal(list("CONHH"), sites, spacegroup=113, cellpar=[5.578, 5.578, 4.686, 90, 90, 90])
    ground = pbcscf.run_scf(
        atoms, kmesh=(3, 3, 3), basis_completion="light", normalise_hydrogens=True, precision=1e-4, **cases.MOLOPT
    )
    assert np.ptp(np.sqrt(cases.respond(ground).epsilon.diagonal())) == pytest.approx(0.119, abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize("xc", ["pbe", "lda"])
def test_a_gamma_that_moves_with_the_grid_in_voids_is_said_to_be_uncertain(xc, caplog):
    atoms = molecule("H2O", cell=[(4.2, 0, 0), (0.3, 4.4, 0), (0.2, 0.1, 4.6)], pbc=True)
    first, second = (
        cases.respond(run_scf(atoms[order], xc=xc, basis="DZVP-MOLOPT-SR-GTH", kmesh=(1, 1, 1)), "gamma").gamma
        for order in ([0, 1, 2], [1, 0, 2])  # the grid starts at the first atom
    )
    stated = [float(share) / 100 for share in re.findall(r"γ is uncertain by about ([\d.]+) %", caplog.text)]
    if xc == "lda":
        assert not stated and cases.relative_error(first, second) < 0.002
    else:
        assert max(stated) / 10 < cases.relative_error(first, second) < 2 * max(stated)
