"""Ghost atoms and the counterpoise correction."""

import json

import cases
import pytest
from ase import Atoms
from ase.build import molecule
from pyscf import dft, gto

from pbcscf import InputError, run_counterpoise, run_scf, run_vibrations, write_json

DIMER = molecule("H2O") + molecule("H2O")
DIMER.positions[3:] += [0.3, 0.4, 2.9]


def peer_energy(kept, with_ghosts, xc):
    atom = [
        ("ghost-" * (n not in kept) + a.symbol, a.position) for n, a in enumerate(DIMER) if n in kept or with_ghosts
    ]
    mol = gto.M(atom=atom, basis="6-31g", verbose=0)
    peer = dft.RKS(mol, xc=xc).set(small_rho_cutoff=0)
    peer.grids.level = 5
    return (mol.HF() if xc == "hf" else peer).run(conv_tol=1e-11, chkfile=None).e_tot


@pytest.mark.parametrize("xc", ["hf", pytest.param("pbe", marks=pytest.mark.slow)])
def test_the_water_dimer_equals_pyscf(xc, tmp_path, caplog):
    found = run_counterpoise(DIMER, [0, 1, 2], xc=xc, basis="6-31g")
    for energies, with_ghosts in ((found.energies_alone, False), (found.energies_with_ghosts, True)):
        expected = [peer_energy(kept, with_ghosts, xc) for kept in (range(3), range(3, 6))]
        assert energies == pytest.approx(expected, abs=1e-7)
    assert found.superposition_error > 1e-4
    assert found.interaction_energy - found.uncorrected_interaction_energy == pytest.approx(found.superposition_error)
    assert "radical" not in caplog.text and "different states" not in caplog.text
    write_json(tmp_path / "dimer.json", found)
    assert json.loads((tmp_path / "dimer.json").read_text())["interaction_energy_hartree"] == found.interaction_energy


def test_parts_in_a_wrong_state_are_warned_of(caplog):
    """Left as a doublet, a nitrogen atom finds one solution alone, and a higher one beside a ghost."""
    options = {"xc": "hf", "basis": "6-31g"}
    quartets = run_counterpoise(molecule("N2"), [0], parts=({"spin": 3}, {"spin": 3}), **options)
    assert 0 < quartets.superposition_error < 2e-3 and "radical" not in caplog.text and "Two" not in caplog.text
    doublets = run_counterpoise(molecule("N2"), [0], **options)
    assert "fragment, N, seems to be a radical" in caplog.text
    assert doublets.superposition_error > 0 or "Two different states" in caplog.text


def test_a_radical_beside_a_metal_is_warned_of_but_not_the_metal(caplog):
    atoms = Atoms("H4", [(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1.4, 0)], cell=[3, 0, 0], pbc=[1, 0, 0])
    options = {"xc": "lda", "basis": "gth-szv", "precision": 1e-3, "kmesh": (3, 1, 1), "smearing": ("gaussian", 0.3)}
    run_counterpoise(atoms, [3], **options)
    assert caplog.text.count("radical") == 1 and "fragment, H," in caplog.text


@pytest.mark.parametrize(
    ("options", "bound"),
    [
        pytest.param({"xc": "pbe-d3", "basis": "gth-szv"}, 1e-5, marks=pytest.mark.slow),
        ({"xc": "lda", "basis": "6-31g"}, 1e-5),
        ({"xc": "hf", "basis": "6-31g"}, 3e-5),
    ],
)
def test_a_ghost_in_a_dilute_chain_does_what_it_does_in_a_molecule(options, bound):
    """Chains share no grid or electrostatics with molecules. The ghost lowers the energy by far more than the bound."""
    atoms = Atoms("H3", [(0, 0, 0), (0, 0.74, 0), (0.3, 0.4, 0.8)], cell=[12, 0, 0])
    free, bare = run_scf(atoms, ghosts=[2], **options), run_scf(atoms[:2], **options)
    chain = run_scf(atoms, ghosts=[2], pbc="x", kmesh=(2, 1, 1), **options)
    assert chain.electrons == pytest.approx(2) and free.energy < bare.energy - 3 * bound
    assert chain.energy == pytest.approx(free.energy, abs=bound)
    assert chain.projected_charges.sum() == pytest.approx(0, abs=1e-8)


def test_a_ghost_is_kept_by_a_reduced_cell_and_by_a_checkpoint(tmp_path):
    atoms, path = Atoms("H3", [(0, 0, 0), (0.74, 0, 0), (1.5, 1.4, 0)], cell=[3] * 3, pbc=True), tmp_path / "state.h5"
    options = {"xc": "lda", "basis": "gth-szv", "basis_completion": "light", "precision": 1e-4}
    single = run_scf(atoms, ghosts=[2], kmesh=(2, 1, 1), checkpoint=path, **options)
    double = run_scf(atoms.repeat((2, 1, 1)), ghosts=[2, 5], kmesh=(1, 1, 1), reduce_cell=True, **options)
    assert double.energy == pytest.approx(2 * single.energy, abs=1e-8)
    assert run_scf(atoms, ghosts=[2], kmesh=(2, 1, 1), restart=path, **options).cycles <= 2
    with pytest.raises(InputError, match="differs in its ghosts"):
        run_scf(atoms, ghosts=[1], kmesh=(2, 1, 1), restart=path, **options)
    with pytest.raises(InputError, match="no mass"):
        run_vibrations(single)


@pytest.mark.parametrize(
    ("fragment", "options", "message"),
    [
        (range(3), {}, "but not all"),
        ([3], {}, "from 0 to 2"),
        ([-1], {}, "negative number"),
        ([0], {"charge": 1}, "must add up to 1"),
        ([0], {"spin": 2}, "spin of each part"),
        ([0], {"parts": ({"xc": "lda"}, {})}, "must share 'xc'"),
        ([0], {"ghosts": [1]}, "places the ghosts itself"),
    ],
)
def test_bad_input_names_its_cure(fragment, options, message):
    with pytest.raises(InputError, match=message):
        run_counterpoise(cases.water(), fragment, **options)
