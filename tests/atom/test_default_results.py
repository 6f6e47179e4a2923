"""With no basis and no potential named: results that the MOLOPT sets and their potentials get wrong."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.collections import g2
from ase.spacegroup import crystal
from ase.units import GPa, Hartree, Rydberg
from oracles.discrete_berry_phase import discrete_d

from pbcscf import PBCSCF, run_scf, run_vibrations

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("formula", "volume", "modulus"),
    [
        ("Li", 20.224, 13.81),
        ("Cs", 117.361, 1.948),
        ("La", 36.947, 24.54),
        ("Gd", 27.994, 15.62),
        ("Yb", 35.704, 18.78),
        ("CeO", 31.039, 144.4),
        ("PrO", 30.080, 143.9),
        ("NdO", 29.463, 141.2),
        ("SmO", 28.714, 134.1),
    ],
)
def test_a_volume_is_near_that_of_all_electrons(formula, volume, modulus):
    """In Å³ and GPa, without spin (Bosoni and others, Nat. Rev. Phys. 6, 45; MIT licence)."""
    atoms = bulk(formula, "rocksalt" if "O" in formula else "fcc", a=np.cbrt(4 * volume))
    mesh, smearing = (20 // len(atoms) + 2,) * 3, ("fermi-dirac", 0.0045 * Rydberg)
    atoms.calc = PBCSCF(spin=0, kmesh=mesh, smearing=smearing, scf_tolerance=1e-8)
    assert abs(atoms.get_stress()[0]) / GPa < 0.025 * modulus


@pytest.mark.parametrize(("name", "spins", "expected"), [("O2", (2, 2), 6.25), ("N2", (0, 3), 10.55)])
def test_a_molecule_binds_as_with_all_electrons(name, spins, expected):
    options = {"basis_completion": "standard", "precision": 1e-4, "scf_tolerance": 1e-7}
    molecule, atom = (
        run_scf(g2[n], spin=spin, **options).energy for n, spin in zip((name, name[0]), spins, strict=True)
    )
    assert (2 * atom - molecule) * Hartree == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("atoms", "xc", "expected"),
    [
        (bulk("ZnS", "zincblende", a=5.395), "scan", 2.63),
        (bulk("AgCl", "rocksalt", a=5.549), "scan", 1.39),
        (bulk("ZnS", "zincblende", a=5.395), "pbe0", 4.04),
    ],
    ids=["ZnS", "AgCl", "ZnS with PBE0"],
)
def test_a_gap_is_that_of_plane_waves_with_the_same_functional(atoms, xc, expected):
    """With PAW: the set of Borlido and others, in github.com/MaxGrossmann/mbpt_benchmark."""
    assert run_scf(atoms, xc=xc, kmesh=(6, 6, 6), precision=1e-4).gap * Hartree == pytest.approx(expected, abs=0.1)


def test_graphite_has_the_spacing_of_plane_waves_and_completion_mends_its_binding():
    """GPAW gives 6.71 Å and 54.9 meV."""

    def energy(c, completion):
        places = [(0, 0, 0.25), (0, 0, 0.75), (1 / 3, 2 / 3, 0.25), (2 / 3, 1 / 3, 0.75)]
        atoms = Atoms("C4", scaled_positions=places, cell=[2.467, 2.467, c, 90, 90, 120], pbc=True)
        options = {"kmesh": (15, 15, 4), "smearing": ("fermi-dirac", 0.05), "basis_completion": completion}
        return 1000 * Hartree * run_scf(atoms, xc="pbe-d3", **options).energy / 4

    lengths = [6.5, 6.7, 6.9]
    (least,) = np.poly1d(np.polyfit(lengths, [energy(c, None) for c in lengths], 2)).deriv().r
    assert least == pytest.approx(6.71, abs=0.03)
    assert energy(24, "light") - energy(least, "light") == pytest.approx(54.9, abs=2.5)


def test_the_infrared_mode_of_barium_fluoride_is_that_of_plane_waves():
    """ABINIT with PBEsol gives 182 cm⁻¹ and 8.2 at its own lattice constant, so ours is relaxed too."""
    options, sizes = {"xc": "pbesol", "kmesh": (6, 6, 6), "precision": 1e-5}, [6.12, 6.2]
    stresses = [PBCSCF(basis_completion="light", **options).get_stress(bulk("BaF2", "fluorite", a=a))[0] for a in sizes]
    found = run_vibrations(run_scf(bulk("BaF2", "fluorite", a=np.interp(0, stresses, sizes)), **options))
    assert found.frequencies_per_cm[3] == pytest.approx(182, rel=0.03)
    assert found.epsilon_static[0, 0] == pytest.approx(8.2, rel=0.05)


def test_with_differences_in_k_the_d_of_aluminium_phosphide_is_that_of_abinit():
    """ABINIT 9.6 gives 19.9 pm/V with these potentials on this mesh."""
    optics = cases.respond(run_scf(cases.aluminium_phosphide(), xc="lda", pseudo="gth-pade", kmesh=(8, 8, 8)), "beta")
    assert discrete_d(optics)[0, 1, 2] == pytest.approx(19.9, rel=0.02)
    assert optics.d_pm_per_v[0, 1, 2] > 1.08 * 19.9


def test_differences_in_k_make_most_of_the_distance_to_the_published_d_of_zinc_germanium_phosphide():
    """Trinquet and others (Scientific Data 11, 757) give 106 pm/V. Their workflow's mesh has 3000/8 points."""
    sites = [(0, 0, 0), (0, 0, 0.5), (0.254127, 0.25, 0.125)]
    cell = {"spacegroup": 122, "cellpar": [5.4521, 5.4521, 10.741, 90, 90, 90], "primitive_cell": True}
    rough = {"basis": "pbcscf-1", "precision": 1e-3, "scf_tolerance": 1e-6, "overlap_threshold": 1e-5}
    ground = run_scf(crystal("ZnGeP", sites, **cell), xc="lda", kmesh=(7, 7, 7), **rough)
    optics = cases.respond(ground, "beta", response_tolerance=1e-3)
    analytic, discrete = (abs(d[2, 0, 1]) for d in (optics.d_pm_per_v, discrete_d(optics)))
    assert abs(discrete - 106) < (analytic - 106) / 2
