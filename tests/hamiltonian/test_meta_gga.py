"""r2SCAN against PySCF, finite fields and limits."""

import cases
import numpy as np
import pytest
from ase.build import bulk, molecule

from pbcscf import InputError, run_excitations, run_response, run_scf

SMALL = {"xc": "r2scan", "basis": "6-31g", "precision": 1e-4}


@pytest.mark.parametrize("charge", [0, 1])
def test_a_molecule_equals_pyscf_in_its_energy_and_in_finite_fields(charge):
    atoms, field = cases.bent_ammonia(), 5e-4 * np.array([0.6, -0.5, 0.7])
    ground = run_scf(atoms, charge=charge, **SMALL)
    plus, minus = (cases.pyscf_state(atoms, "r2scan", "6-31g", charge, sign * field) for sign in (1, -1))
    assert ground.energy == pytest.approx(cases.pyscf_state(atoms, "r2scan", "6-31g", charge).e_tot, abs=1e-7)
    slope = (plus.dip_moment(unit="au", verbose=0) - minus.dip_moment(unit="au", verbose=0)) / 2
    print(error := cases.relative_error(cases.respond(ground).alpha @ field, slope))
    assert error < 1e-4


# From tests/oracles/pyscf_crystals.py, for the cases Si-gth-fine and diamond-gth.
@pytest.mark.parametrize(
    ("atoms", "energy", "gap"),
    [(cases.silicon(), -7.76428468, 0.0287636), (bulk("C", a=3.567), -11.22960948, 0.1741672)],
)
def test_crystals_equal_pyscf(atoms, energy, gap):
    ground = run_scf(atoms, xc="r2scan", basis="gth-dzvp", kmesh=(2, 2, 2))
    print(ground.energy - energy, ground.gap - gap)
    assert ground.energy == pytest.approx(energy, abs=2e-5)
    assert ground.gap == pytest.approx(gap, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("basis", ["gth-dzvp", "6-31g"])
def test_a_chain_equals_the_limit_of_its_oligomers_in_finite_fields(basis):
    """τ comes from plane waves with the first basis, and from atomic grids with the second."""
    from pyscf import dft, gto

    atoms, units, step = cases.chain("H2", [0, 1.4], 5.0), [6, 7, 8, 9], 2e-4

    def alpha(count):
        chain, dipoles = cases.oligomer(atoms, count), []
        pseudo = "gth-pbe" if "gth" in basis else None
        mol = gto.M(atom=list(zip(chain.symbols, chain.positions, strict=True)), basis=basis, pseudo=pseudo, verbose=0)
        peer = dft.RKS(mol, xc="r2scan").set(small_rho_cutoff=0, conv_tol=1e-13, conv_tol_grad=1e-9, chkfile=None)
        core, peer.grids.level = peer.get_hcore(), 5
        for field in (step, -step):
            peer.get_hcore = lambda *_, field=field: core + field * mol.intor("int1e_r")[0]
            dipoles.append(peer.run().dip_moment(unit="au", verbose=0)[0])
        return (dipoles[0] - dipoles[1]) / (2 * step)

    infinite = cases.respond(run_scf(atoms, xc="r2scan", basis=basis, kmesh=(20, 1, 1))).alpha[0, 0]
    print(infinite, limit := cases.limit_of_increments([alpha(count) for count in units], units))
    assert infinite == pytest.approx(limit, rel=2e-3)


@pytest.mark.slow
def test_a_molecule_in_a_box_settles_although_most_of_it_is_vacuum():
    atoms, options = molecule("CH4"), {"xc": "r2scan", "basis": "gth-dzvp"}
    free = run_scf(atoms, **options)
    atoms.cell, atoms.pbc = [9] * 3, True
    boxed = run_scf(atoms, kmesh=(1, 1, 1), **options)
    print(boxed.energy - free.energy, boxed.cycles)
    assert boxed.energy == pytest.approx(free.energy, abs=2e-5) and boxed.cycles <= free.cycles + 3


def test_what_needs_a_current_or_higher_derivatives_is_refused():
    ground = run_scf(molecule("H2"), **SMALL)
    for options, reason in (({"upto": "beta"}, "third"), ({"raman": True}, "third"), ({"omega": 1.0}, "current")):
        with pytest.raises(InputError, match=reason):
            run_response(ground, **options)
    with pytest.raises(InputError, match="current"):
        run_excitations(ground)
