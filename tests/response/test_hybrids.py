"""The fit of exact exchange by cells, against the fit by pairs and PySCF; and the self-consistent hybrid."""

import json

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.units import Bohr, Hartree
from pyscf import dft

from pbcscf import PBCSCF, InputError, run_response, run_scf, write_json
from pbcscf.convergence.choices import for_a_response
from pbcscf.formats.build_system import build_system
from pbcscf.hamiltonian.exchange.auxiliary import Gaussians
from pbcscf.hamiltonian.exchange.convolution import box_of_cells
from pbcscf.hamiltonian.exchange.kernel import Edge, TruncatedKernel, is_cut_by_choice
from pbcscf.hamiltonian.integrals.even_tempered import even_tempered
from pbcscf.hamiltonian.integrals.libcint import two_centre
from pbcscf.system.functional.functional import resolve_functional, with_share
from pbcscf.system.settings import Settings
from pbcscf.system.structure import Structure

slow = pytest.mark.slow
POLAR_CHAIN = cases.chain("H4", [0, 1.4, 4.4, 6.2], 10.2)


@pytest.mark.parametrize("vector", [(0, 0, 0), (1, 2, -1.5), (0, 0, 9)])
def test_a_wide_kernel_gives_the_coulomb_integrals_of_libcint(vector):
    shells, vector = [s for l in range(7) for s in even_tempered(l, 0.3, 9, 2)], np.array(vector, dtype=float)
    kernel = TruncatedKernel(resolve_functional("hf"), Edge(60, 2), None, 10)
    found = kernel.integrals(Gaussians(shells), Gaussians(shells), vector)
    assert found == pytest.approx(two_centre("int2c2e", shells, shells, vector[None])[0, 0], abs=1e-9)


@pytest.mark.parametrize("atoms", [bulk("Si"), bulk("Fe"), bulk("Mg"), cases.triclinic(), cases.polar_slab()])
def test_no_two_points_of_a_sphere_share_a_place_in_the_box(atoms):
    structure = Structure.from_atoms(atoms)
    sites, cells, _ = structure.sites_near(np.array([0.3, 0.1, 0.2]), 19.99)
    places = np.column_stack([sites, cells % box_of_cells(structure, 40)])
    assert len(np.unique(places, axis=0)) == len(places)


def test_cells_equal_pyscf_for_silicon():
    """PySCF 2.15.1 with the same truncated kernel, from tests/oracles/pyscf_crystals.py."""
    ground = run_scf(cases.silicon(), xc="pbe0", kmesh=(2, 2, 2), precision=1e-4, exchange_fit="cells", **cases.MOLOPT)
    assert ground.energy == pytest.approx(-7.78741986, abs=1e-3)
    assert ground.gap * Hartree == pytest.approx(0.0885209 * Hartree, abs=0.02)
    assert abs(ground.energy + 7.78741986) < ground.exchange_error["energy"] < 0.01
    assert 0 < ground.exchange_error["gap"] * Hartree < 0.1


@slow
def test_the_mixed_fit_equals_pairs_on_a_dense_mesh():
    options = {"xc": "pbe0", "basis": "gth-szv", "kmesh": (6, 6, 6), "precision": 1e-5}
    pairs, mixed = (
        cases.respond(
            run_scf(cases.aluminium_phosphide(), exchange_fit=fit, **options), "beta", response_tolerance=1e-3
        )
        for fit in (None, "mixed")
    )
    errors = [cases.relative_error(getattr(mixed, name), getattr(pairs, name)) for name in ("alpha", "beta")]
    print(mixed.ground.energy - pairs.ground.energy, mixed.ground.gap - pairs.ground.gap, errors, mixed.exchange_error)
    assert mixed.ground.energy == pytest.approx(pairs.ground.energy, abs=1e-4) and mixed.exchange_error
    assert np.all(np.less(errors, [1e-3, 5e-3]))


def test_cells_equal_pairs_for_a_chain(tmp_path):
    options = {"xc": "hf", "basis": "6-31g", "kmesh": (6, 1, 1), "precision": 1e-4}
    pairs, cells = (
        cases.respond(run_scf(POLAR_CHAIN, exchange_fit=fit, **options), "gamma", response_tolerance=1e-3)
        for fit in (None, "cells")
    )
    assert cells.ground.gap * Hartree == pytest.approx(pairs.ground.gap * Hartree, abs=0.1)
    for name, bound in (("alpha", 0.01), ("beta", 0.05), ("gamma", 0.05)):
        assert cases.relative_error(getattr(cells, name), getattr(pairs, name)) < bound
    assert not pairs.exchange_error and not pairs.ground.exchange_error
    write_json(tmp_path / "chain.json", cells)
    stored = json.loads((tmp_path / "chain.json").read_text())
    assert stored["exchange_error"].keys() == {"alpha", "beta", "gamma"} and "gap" in stored["exchange_error_hartree"]


@slow
def test_a_dilute_chain_in_a_completed_basis_equals_its_molecule_in_pyscf():
    """Across the chain α is the molecule's, but for the field of the neighbours: 2.4 α/a³."""
    options = {"xc": "pbe0", "basis": "6-31g", "basis_completion": "light", "precision": 1e-4}
    alone = Atoms("LiH", [(0, 0, 0), (0, 0, 1.6)])
    found = cases.respond(
        run_scf(Atoms(alone, cell=[60 * Bohr, 0, 0], pbc=[1, 0, 0]), kmesh=(2, 1, 1), **options), "beta"
    )
    peer = dft.RKS(run_scf(alone, **options).to_pyscf().mol, xc="pbe0").run(conv_tol=1e-11, chkfile=None)
    gap, core, height = np.diff(peer.mo_energy)[1], peer.get_hcore(), peer.mol.intor("int1e_r")[2]

    def dipole(field):
        peer.get_hcore = lambda *_: core + field * height
        return peer.run(conv_tol_grad=1e-8).dip_moment(unit="au", verbose=0)[2]

    minus, middle, plus = map(dipole, (-5e-4, 0, 5e-4))
    alpha, beta = (plus - minus) / 1e-3, (plus + minus - 2 * middle) / 25e-8
    print((found.ground.gap - gap) * Hartree, found.alpha[2, 2] / alpha, found.beta[2, 2, 2] / beta)
    assert found.ground.gap * Hartree == pytest.approx(gap * Hartree, abs=0.1)
    assert found.alpha[2, 2] == pytest.approx(alpha, rel=0.01)
    assert found.beta[2, 2, 2] == pytest.approx(beta, rel=0.05)


def test_the_share_of_sc_hybrid_is_one_over_epsilon_and_is_kept_along_a_path(tmp_path):
    atoms, options = cases.silicon(), {"basis": "gth-szv", "kmesh": (2, 2, 2), "precision": 1e-3, "scf_tolerance": 1e-7}
    atoms.calc = PBCSCF(xc="sc-hybrid", exchange_fit="cells", **options)
    atoms.get_potential_energy()
    ground = atoms.calc.ground
    share = ground.exact_exchange_share
    # A run that knows nothing of the search.
    fixed = run_scf(atoms, xc=f"{share}*hf + {1 - share}*pbe, pbe", exchange_fit="cells", **options)
    assert 1 / run_response(fixed, no_basis_error=True).epsilon[0, 0] == pytest.approx(share, abs=1.5e-3)
    # The thresholds of the fit are those of the first share that was tried.
    assert abs(fixed.energy - ground.energy) < ground.exchange_error["energy"]
    assert fixed.exact_exchange_share is None
    write_json(tmp_path / "result.json", ground)
    assert json.loads((tmp_path / "result.json").read_text())["exact_exchange_share"] == share
    atoms.set_cell(1.01 * atoms.cell, scale_atoms=True)
    atoms.get_potential_energy()
    assert atoms.calc.ground is not ground and atoms.calc.ground.exact_exchange_share == share


@pytest.mark.parametrize(
    ("atoms", "xc", "message"),
    [
        (cases.water(), "sc-hybrid", "needs a crystal"),
        (POLAR_CHAIN, "sc-hybrid", "needs a crystal"),
        (bulk("Si"), "sc-hybrid-d3", "no dispersion"),
    ],
)
def test_sc_hybrid_is_refused_where_it_has_no_meaning(atoms, xc, message):
    with pytest.raises(InputError, match=message):
        run_scf(atoms, xc=xc)


def test_the_semilocal_first_round_of_a_self_consistent_hybrid_has_no_range_to_refine():
    system = for_a_response(build_system(cases.silicon(), Settings(xc="sc-hybrid", kmesh=(8, 8, 8))))
    assert is_cut_by_choice(system) and not is_cut_by_choice(system.changed(functional=with_share(0)))
