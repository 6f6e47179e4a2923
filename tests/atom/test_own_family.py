"""The potentials and bases of pbcscf-1, beside all electrons."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.data import atomic_numbers, chemical_symbols
from ase.units import GPa, Hartree, Rydberg
from hypothesis import given, settings
from hypothesis import strategies as st

from pbcscf import PBCSCF, InputError, run_scf
from pbcscf.atom.basis import atomic_basis
from pbcscf.atom.configurations import Configuration
from pbcscf.atom.fit import fit_potential
from pbcscf.atom.form import LAST_ELEMENT, Form, valence_electrons
from pbcscf.atom.radial import valence_basis
from pbcscf.atom.reference import Reference
from pbcscf.atom.scf import screening_guess, solve_atom
from pbcscf.formats.basis.cp2k import cp2k_entries
from pbcscf.formats.basis.cp2k_writer import basis_entry, potential_entry
from pbcscf.formats.species.choice import resolve_species
from pbcscf.formats.species.library_own import FITTED_FUNCTIONALS, OWN_FAMILY, own_basis, own_file
from pbcscf.system.functional.functional import resolve_functional
from pbcscf.system.species import Ion

ELEMENTS = chemical_symbols[1 : LAST_ELEMENT + 1]
slow = pytest.mark.slow


def pseudo_atom(potential, xc, state):
    basis, charge = valence_basis(3), sum(potential.electrons_l)
    core = basis.kinetic + basis.ion_matrix(potential, charge)
    start = screening_guess(basis, charge, 1.5 * potential.local_radius)
    return solve_atom(basis, resolve_functional(xc), potential, core, state, start)


def level_error(symbol, xc, potential):
    """The largest, in an atom that is in no fit: half ionised, and between two of the walls."""
    number = atomic_numbers[symbol]
    reference = Reference(number, valence_electrons(number), resolve_functional(xc))
    free, _, cation, _ = reference.configurations
    state = Configuration((2 * free.occupations_sli + cation.occupations_sli) / 3, 0.6 * free.wall)
    whole = reference.atoms[0]
    core = whole.bare_lmn - whole.basis.matrix((whole.basis.radii / free.wall) ** 4)
    whole = solve_atom(
        whole.basis, whole.functional, Ion(), core, reference._with_the_core(state), whole.screening_slmn
    )
    errors = pseudo_atom(potential, xc, state).levels_sli[..., :4] - reference.valence(whole.levels_sli)
    return np.abs(errors[(state.occupations_sli > 0) & (reference.valence(whole.levels_sli) > -1)]).max()


@pytest.mark.parametrize("xc", FITTED_FUNCTIONALS)
def test_every_element_has_its_valence_and_enough_functions(xc):
    for symbol in ELEMENTS:
        basis = own_basis(symbol, xc)
        assert basis.potential.electrons_l == valence_electrons(atomic_numbers[symbol])
        assert sum(shell.size for shell in basis.shells) > sum(basis.potential.electrons_l)
        assert not (basis.potential.core_gaussians and xc in ("r2scan", "pbe0"))


@pytest.mark.parametrize(
    ("symbol", "xc"), [("O", "pbe"), ("Si", "lda"), ("Fe", "pbesol"), ("Zn", "r2scan"), ("Ag", "pbe0"), ("Ce", "pbe")]
)
def test_an_atom_that_is_in_no_fit_has_the_levels_of_all_electrons(symbol, xc):
    assert level_error(symbol, xc, own_basis(symbol, xc).potential) < 5e-4


def test_the_potential_of_another_functional_misses_those_levels():
    assert level_error("Zn", "r2scan", resolve_species(["Zn"], OWN_FAMILY, None, xc="lda")["Zn"].core) > 1e-3


def test_a_new_fit_gives_the_stored_potential_and_basis_again():
    reference, stored = Reference(9, valence_electrons(9), resolve_functional("pbe")), own_basis("F", "pbe")
    fit = fit_potential(reference, Form.of(reference), "")
    assert fit.misfit < 5
    assert fit.potential.local_coefficients == pytest.approx(stored.potential.local_coefficients, abs=0.1)
    for new, old in zip(atomic_basis(9, stored.potential, reference.functional), stored.shells, strict=True):
        assert new.coefficients_pc == pytest.approx(old.coefficients_pc, abs=1e-4)


@pytest.mark.parametrize(("symbol", "measured"), [("Ar", 0.177), ("Kr", 0.666), ("Xe", 1.306), ("Rn", 3.831)])
def test_the_spin_orbit_terms_give_the_measured_splitting_of_the_p_shell(symbol, measured):
    """In eV: ²P½ against ²P³⁄₂ of the ion. Only for a closed shell does that stand for the splitting of the levels."""
    potential, number = own_basis(symbol, "pbe").potential, atomic_numbers[symbol]
    occupations = np.zeros((1, 4, 4))
    occupations[0, :, 0] = valence_electrons(number)
    atom, channel = pseudo_atom(potential, "pbe", Configuration(occupations, 15.0)), potential.spin_orbit_channels[0]
    projectors = atom.basis.overlaps(1, channel.projectors(atom.basis.radii))
    coupling = projectors @ channel.coupling @ projectors.T
    lower, upper = (np.linalg.eigvalsh(atom.fock_slmn[0, 1] + ls * coupling)[0] for ls in (-1, 0.5))
    assert (upper - lower) * Hartree == pytest.approx(measured, rel=0.08)


@settings(max_examples=15)
@given(st.sampled_from(ELEMENTS), st.sampled_from(FITTED_FUNCTIONALS))
def test_what_is_read_is_written_again(symbol, xc):
    basis = own_basis(symbol, xc)
    text = basis_entry(symbol, basis.labels[0], basis.shells) + potential_entry(symbol, basis.potential)
    assert text in own_file(xc).read_text(encoding="utf-8")
    assert len(cp2k_entries(text, symbol, "").potentials) == 1


@pytest.mark.parametrize(
    ("xc", "fitted"),
    [("lda", "lda"), ("blyp", "pbe"), ("pbesol-d3", "pbesol"), ("scan", "r2scan"), ("b3lyp", "pbe0"), ("hf", "pbe0")],
)
def test_the_potential_follows_the_functional_and_its_name_gives_it_again(xc, fitted, caplog):
    caplog.set_level("INFO")
    options = {"xc": xc, "basis": OWN_FAMILY, "precision": 1e-3}
    ground = run_scf(molecule := Atoms("H2", [(0, 0, 0), (0, 0, 0.74)]), **options)
    assert (name := f"{OWN_FAMILY}-{fitted}-q1") in caplog.text
    assert run_scf(molecule, pseudo=name, **options).energy == pytest.approx(ground.energy, abs=1e-10)


def test_any_gth_potential_gets_a_basis_that_is_better_than_its_own():
    options = {"xc": "lda", "kmesh": (2, 2, 2), "precision": 1e-4}
    made = run_scf(bulk("Si", a=5.43), basis=OWN_FAMILY, pseudo="gth-pade", **options).energy
    assert -0.01 < made - run_scf(bulk("Si", a=5.43), basis="gth-tzv2p", **options).energy < -1e-3


def test_it_is_no_basis_for_all_electrons():
    with pytest.raises(InputError, match="made for a GTH potential"):
        resolve_species(["Si"], OWN_FAMILY, "none", xc="pbe")


def test_an_actinide_needs_no_basis_named():
    found = resolve_species(["U", "O"], {}, None, xc="pbe")
    assert (found["U"].core.name, found["O"].core.name) == (f"{OWN_FAMILY}-pbe-q14", f"{OWN_FAMILY}-pbe-q6")


@pytest.mark.parametrize(("symbol", "is_poor"), [("Ce", True), ("Au", True), ("Cu", False)])
def test_a_poor_potential_is_said_with_its_cure(symbol, is_poor, caplog):
    resolve_species([symbol], "DZVP-MOLOPT-SR-GTH", None, xc="pbe")
    assert ("potential" in caplog.text and OWN_FAMILY in caplog.text) == is_poor
    caplog.clear()
    resolve_species([symbol], OWN_FAMILY, None, xc="pbe")
    assert not caplog.text


def pressure(atoms, mesh, **options):
    atoms.calc = PBCSCF(basis=OWN_FAMILY, kmesh=(mesh,) * 3, smearing=("fermi-dirac", 0.0045 * Rydberg), **options)
    return -atoms.get_stress()[0] / GPa


@pytest.mark.parametrize(
    ("symbol", "volume", "modulus"),
    [
        ("Na", 37.099, 7.72),
        ("Al", 16.495, 77.51),
        pytest.param("Cu", 11.952, 141.0, marks=slow),
        pytest.param("Ce", 26.522, 38.1, marks=slow),
        pytest.param("Au", 17.979, 139.6, marks=slow),
    ],
)
def test_an_fcc_metal_has_the_volume_of_all_electrons(symbol, volume, modulus):
    """In Å³ and GPa: the mean of FLEUR and WIEN2k (Bosoni and others, Nat. Rev. Phys. 6, 45; MIT licence)."""
    assert abs(pressure(bulk(symbol, "fcc", a=np.cbrt(4 * volume)), 22, scf_tolerance=1e-8)) < 0.01 * modulus


@slow
def test_a_ring_shaped_hole_in_the_smooth_density_is_filled():
    """Left open, it puts cerium's pressure off by 2.6 GPa."""
    usual, fine = (pressure(bulk("Ce", "fcc", a=4.734), 6, precision=precision) for precision in (1e-6, 1e-8))
    assert usual == pytest.approx(fine, abs=0.15)


def test_a_file_with_spin_orbit_terms_gives_them_too():
    from_file = resolve_species(["I"], own_file("pbe"), None, xc="pbe")["I"].core
    assert (
        potential_entry("I", from_file).splitlines()[1:]
        == potential_entry("I", own_basis("I", "pbe").potential).splitlines()[1:]
    )


@pytest.mark.parametrize(
    ("symbol", "xc", "is_poor"), [("Gd", "r2scan", True), ("U", "pbe0", True), ("Lu", "r2scan", False)]
)
def test_an_open_f_shell_without_a_core_correction_is_said(symbol, xc, is_poor, caplog):
    resolve_species([symbol], OWN_FAMILY, None, xc=xc)
    assert ("potential" in caplog.text) == is_poor


@pytest.mark.parametrize("symbols", [["Sm"], ["Sm", "O"]])
def test_samarium_is_poor_only_as_the_metal(symbols, caplog):
    resolve_species(symbols, OWN_FAMILY, None, xc="pbe")
    assert ("potential" in caplog.text) == (len(symbols) == 1)
