"""Systems on which plain DIIS diverges or crawls, and the last resort by itself."""

from itertools import islice

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, molecule
from hard_cases import BUILDERS
from hypothesis import given, settings, strategies
from pyscf import dft, gto
from scipy.spatial.transform import Rotation

from pbcscf import ConvergenceError, run_scf
from pbcscf.formats.build_system import build_system
from pbcscf.ground.checkpoint import Checkpointer
from pbcscf.ground.cycles import Cycles
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.molecule.terms import DenseSpace
from pbcscf.results.ground_state import solution_of
from pbcscf.solvers.descent import descend
from pbcscf.system.settings import Settings

slow = pytest.mark.slow


def highest_rise(ground):
    """In Ha: of any cycle over the first after the guess. With no bound on the steps it is tens to hundreds."""
    energies = [cycle.value for cycle in ground.history if cycle.error is not None]
    return max(energies) - energies[0]


@slow
def test_a_cobalt_slab_of_two_inequivalent_atoms():
    atoms = fcc111("Co", (1, 1, 4), a=3.54)
    atoms.set_initial_magnetic_moments([1.7] * 4)
    ground = run_scf(atoms, kmesh=(6, 6, 1))
    assert ground.cycles <= 22 and highest_rise(ground) < 2
    assert ground.magnetic_moments == pytest.approx([1.7] * 4, abs=0.15)  # the metal has 1.7 μB


@pytest.mark.parametrize(
    ("symbol", "moment"),
    [("Cl", 1), ("Fe", 4)]
    + [pytest.param(*atom, marks=slow) for atom in [("Ti", 2), ("Co", 3), ("Ni", 2), ("W", 4), ("Pt", 2)]],
)
def test_an_open_shell_atom_is_a_solution_of_pyscf_too(symbol, moment):
    ground = run_scf(Atoms(symbol, magmoms=[moment]))
    assert ground.cycles <= 45 and ground.magnetic_moment == pytest.approx(moment)
    peer, state = ground.to_pyscf(), solution_of(ground)
    peer.grids.prune = None
    density = np.array([DenseSpace(state.hamiltonian.pairs).rho(own) for own in state.density_sx])
    assert peer.reset().energy_tot(density) == pytest.approx(ground.energy, abs=3e-5)
    product = peer.get_fock(dm=density) @ density @ peer.get_ovlp()
    assert np.abs(product - product.swapaxes(1, 2)).max() < 1e-3


@slow
def test_the_iron_atom_lies_no_higher_than_pyscf_finds():
    """It has two minima, and rounding decides in which PySCF ends. The value is the lower one that it has reached."""
    mol = gto.M(atom="Fe", basis="def2-svp", spin=4, verbose=0)
    peer = dft.UKS(mol, xc="lda,pw_mod").set(chkfile=None).newton().run(conv_tol=1e-7, max_cycle=15)
    energy = run_scf(Atoms("Fe", magmoms=[4]), xc="lda,pw_mod", basis="def2-svp").energy
    assert energy < min(peer.e_tot, -1260.984758) + 2e-5


def test_a_cleaved_slab_with_gaussian_smearing_is_the_sum_of_its_pieces():
    options = {"xc": "lda", "basis": "gth-szv", "kmesh": (4, 4, 1), "smearing": ("gaussian", 0.2)}
    whole = run_scf(atoms := BUILDERS["Al-cleaved"](), **options)
    pieces = sum(run_scf(piece, **options).free_energy for piece in (atoms[:2], atoms[2:]))
    assert whole.cycles <= 20
    assert whole.free_energy == pytest.approx(pieces, abs=1e-3)  # a little charge aligns their Fermi levels


# The next two structures are from the scf-xn suite (Woods, Payne and Hasnip, J. Phys.: Condens. Matter 31, 453001).
@slow
def test_a_neodymium_titanate_whose_f_shells_turn():
    positions = [(2.0178912, 0, 0), (1.9955728, 0, 3.8655), (0, 1.84240606, 2.002329), (0, 2.11853686, 0)]
    positions += [(0, 1.48957226, 3.8655), (0, 0, 1.5477462), (0, 3.83515, 2.1816882), (1.924, 1.917575, 1.8020961)]
    atoms = Atoms("Nd2TiO5", positions, cell=[7.696, 7.6703, 7.731], pbc=True, magmoms=[2, 2, 2, 0, 0, 0, 0, 0])
    ground = run_scf(atoms, kmesh=(2, 2, 2), precision=1e-4, scf_tolerance=1e-7, **cases.MOLOPT)
    assert highest_rise(ground) < 2
    assert ground.free_energy < -251.3635  # a saddle point lies at −251.3633
    if ground.free_energy > -251.3644:  # a regression value
        pytest.xfail("The f shells settle 0.6 mHa or more above the lowest state known.")


@slow
def test_erbium_on_silicon():
    heights = [-19.406, -28.812, -18.622, -28.029, -21.758, -15.487, -24.893, -11.535, -22.542, -16.271, -25.677]
    heights += [-10.507, -30.265, -13.006]
    thirds = np.array([0, 0, 1, 1, 0, 2, 2, 0, 2, 1, 1, 2, 0, 1])
    cell = np.array([[3.32561, -1.92004, 0], [0, 3.84008, 0], [0, 0, 28.8125]])
    positions = np.outer(thirds / 3, cell[0] - cell[1]) + np.outer(heights, [0, 0, 1])
    ground = run_scf(Atoms("Si12HEr", positions, cell=cell, pbc=True), kmesh=(4, 4, 1), spin=0)
    assert ground.cycles <= 45 and highest_rise(ground) < 2


@pytest.mark.parametrize("atoms", [Atoms("O2", [(0, 0, 0), (0, 0, 1.21)]), molecule("OH")], ids=["O2", "OH"])
def test_the_bound_on_steps_does_not_hold_the_core_guess_in_an_excited_state(atoms):
    core, atomic = (run_scf(atoms, xc="hf", basis="6-31g", guess=guess).energy for guess in ("core", "atomic"))
    assert core == pytest.approx(atomic, abs=1e-7)


def iron():
    atoms = bulk("Fe")
    atoms.set_initial_magnetic_moments([2.5])
    return atoms


@pytest.mark.parametrize(
    ("atoms", "options"),
    [
        (cases.water(), {"xc": "hf", "basis": "6-31g", "guess": "core"}),
        (molecule("NH2"), {"xc": "hf", "basis": "6-31g", "rohf": True}),
        (molecule("NH2"), {"xc": "b3lyp", "basis": "sto-3g", "smearing": ("fermi-dirac", 1.0)}),
        (cases.polar_hydrogen_chain(), {"xc": "lda", "basis": "gth-szv", "kmesh": (4, 1, 1)}),
        (
            BUILDERS["Al-cleaved"](),
            {"xc": "lda", "basis": "gth-szv", "kmesh": (4, 4, 1), "smearing": ("gaussian", 0.2)},
        ),
        (iron(), {"xc": "lda", "basis": "SZV-MOLOPT-SR-GTH", "kmesh": (3, 3, 3), "smearing": ("fermi-dirac", 0.2)}),
    ],
    ids=["molecule", "rohf", "smeared hybrid", "chain", "slab", "magnet"],
)
def test_the_last_resort_alone_goes_down_to_the_state_of_diis(atoms, options):
    system = build_system(atoms, Settings.from_keywords(options | {"precision": 1e-4}))
    cycles = Cycles(system, assemble(system, 1e9), Checkpointer(system))
    first = cycles.problem.evaluate(cycles.start(None))
    lowest = min(point.energy for point in islice(descend(cycles.problem, first), 35))
    assert lowest == pytest.approx(run_scf(atoms, **system.settings).free_energy, abs=1e-7)


@settings(max_examples=4)
@given(seed=strategies.integers(0, 10**6))
def test_the_preconditioned_steps_do_not_depend_on_the_frame(seed):
    atoms = Atoms("FeO", [(0, 0, 0), (0.3, 0.2, 1.7)])
    other = cases.turned(atoms, Rotation.random(random_state=seed).as_matrix())[::-1]
    other.translate([1, -2, 0.5])

    def early_energies(structure):
        with pytest.raises(ConvergenceError) as caught:
            run_scf(structure, xc="hf", basis="sto-3g", smearing=("fermi-dirac", 0.5), max_cycles=4)
        return [cycle.value for cycle in caught.value.state.history]

    assert early_energies(other) == pytest.approx(early_energies(atoms), abs=1e-6)
