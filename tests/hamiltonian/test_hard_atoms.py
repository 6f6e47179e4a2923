"""The split of the density into plane waves and compact parts, against calculations that do without it."""

import cases
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erf, erfc

from pbcscf import PBCSCF, run_scf
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.hamiltonian import assembly, solid
from pbcscf.hamiltonian.electrostatics.coulomb import coulomb_in
from pbcscf.hamiltonian.plane_waves.interpolation import Interpolation
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import Symmetry

slow = pytest.mark.slow
METAL = {"kmesh": (3, 3, 3), "smearing": ("fermi-dirac", 0.2)}
CRYSTALS = {
    "LiF": (bulk("LiF", "rocksalt", a=4.03), {"kmesh": (2, 2, 2)}),
    "NaCl": (bulk("NaCl", "rocksalt", a=5.64), {"kmesh": (2, 2, 2)}),
    "Cu": (bulk("Cu", a=3.61), METAL),
    "Ni": (Atoms(bulk("Ni", a=3.52), magmoms=[0.7]), METAL),
    "ZnO": (bulk("ZnO", "zincblende", a=4.6), {"kmesh": (2, 2, 2)}),
    "CeO2": (bulk("CeO2", "fluorite", a=5.41), {"kmesh": (2, 2, 2)}),
    "CsI": (bulk("CsI", "cesiumchloride", a=4.57), {"kmesh": (2, 2, 2)}),
}
HARD = ["LiF", *(pytest.param(name, marks=slow) for name in ("NaCl", "Cu", "Ni", "ZnO"))]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("NaCl", -62.30451328),
        ("Cu", -48.14122659),
        ("Ni", -169.31181491),
        ("ZnO", -76.56504622),
        ("CeO2", -70.96360237),
        ("CsI", -31.70903867),
    ],
)
def test_the_energy_is_that_of_plane_waves_alone(name, expected):
    """The values are from release 701d633 at a precision of 1e-8, whose one grid resolves every product."""
    atoms, options = CRYSTALS[name]
    assert run_scf(atoms, **cases.MOLOPT | options).free_energy == pytest.approx(expected, abs=1e-6 * len(atoms))


@pytest.mark.parametrize(
    ("centre", "distance", "end", "basis"),
    [
        ("C", 1.16, "O", {"C": "sto-3g", "O": "gth-szv"}),
        pytest.param("C", 1.16, "O", "6-31g*", marks=slow),
        pytest.param("Zn", 1.75, "F", {"Zn": "lanl2dz", "F": "gth-dzvp"}, marks=slow),
    ],
    ids=["all electrons beside GTH", "all electrons", "an ECP beside GTH"],
)
def test_a_row_of_distant_molecules_is_the_molecule(centre, distance, end, basis):
    """A molecule has exact integrals and Becke's grid. At this tilt the quadrupoles of a row have only a torque.

    Its force is a difference of energies, as PySCF's gradient of an ECP is off by 5e-4 eV/Å.
    """
    axis = distance * np.array([0.861136, 0.508374, 0])
    row = Atoms([centre, end, end], [0 * axis, axis, -axis], cell=[14, 0, 0], pbc=[True, False, False])
    row.calc = PBCSCF(basis=basis, kmesh=(1, 1, 1))
    shorter, longer = (
        run_scf(Atoms(row.symbols, row.positions * share), basis=basis, precision=1e-8).energy
        for share in (1 - 1e-4, 1 + 1e-4)
    )
    force = (shorter - longer) * EV_PER_HARTREE / 4e-4
    assert row.get_forces() @ axis == pytest.approx([0, force, -force], abs=1e-3)
    assert row.calc.ground.energy == pytest.approx((shorter + longer) / 2, abs=3e-6)


@pytest.mark.parametrize("name", HARD)
def test_no_force_changes_as_a_crystal_moves_through_the_grid(name, monkeypatch):
    atoms, options = CRYSTALS[name]
    ground, forces = run_scf(atoms, **options)._solution, []
    density_csx = ground.symmetrised(ground.density_sx)[None]
    monkeypatch.setattr(assembly, "RECIPES", (solid.SOLID,))
    for origin in np.random.default_rng(0).random((5, 3)):
        system = ground.system.without_symmetry().changed(grid_origin=origin)
        moved = assembly.assemble(system, 1e9, ground.hamiltonian.least_overlap)
        forces.append(moved.gradients[0](density_csx).atoms_ax[0] * EV_PER_HARTREE / ANGSTROM_PER_BOHR)
    print(change := np.ptp(forces, axis=0).max())
    assert 0 < change < 1e-3


@slow
@pytest.mark.parametrize("name", ["LiF", "NaCl", "Cu", "Ni", "ZnO"])
def test_a_short_displacement_gives_the_force_constant_of_a_long_one(name):
    atoms, options = CRYSTALS[name]
    if len(atoms) == 1:
        atoms, options = atoms * (2, 1, 1), options | {"kmesh": (2, 4, 4)}
    calculator = PBCSCF(**options)

    def constant(step):
        forces = []
        for sign in (1, -1):
            moved = atoms.copy()
            moved.positions[1, 0] += sign * step
            forces.append(calculator.get_forces(moved)[1, 0])
        return (forces[1] - forces[0]) / (2 * step)

    short, long, longer = map(constant, (0.01, 0.04, 0.08))
    print(short, long, longer)
    # The true anharmonicity goes as the square of the step, and is 2 % at 0.04 Å in the soft mode of LiF.
    assert short == pytest.approx(long - (longer - long) * 15 / 48, rel=0.01)


def waves_in(cell, pbc, margin, cutoff):
    structure = Structure.from_atoms(Atoms("H", [(0.3, 0.2, 0.1)], cell=cell, pbc=pbc))
    return PlaneWaves(structure, margin, cutoff, Symmetry.trivial(structure)), structure


@settings(max_examples=10)
@given(st.integers(0, 10_000))
def test_the_interpolation_is_the_sum_of_the_waves_and_has_its_transpose(seed):
    rng = np.random.default_rng(seed)
    waves, _ = waves_in(np.diag(rng.uniform(0.8, 3, 3)) + 0.1 * rng.normal(size=(3, 3)), True, 0, 12)
    values_g = waves.structure_factor(rng.normal(size=(2, 3))) * np.exp(-17 * waves.squares / waves.cutoff**2)
    points, weights_vp = 9 * rng.normal(size=(20, 3)), rng.normal(size=(4, 20))
    terms_gp = (waves.weights * values_g)[:, None] * np.exp(1j * waves.vectors.T @ (points - waves.corner).T)
    interpolation, exact_vp = (
        Interpolation(waves, points),
        np.vstack([terms_gp.sum(axis=0), 1j * waves.vectors @ terms_gp]),
    )
    samples_vp = interpolation.sample(values_g)
    assert cases.relative_error(samples_vp, exact_vp.real) < 1e-3
    assert cases.relative_error(samples_vp[0], exact_vp[0].real) < 1e-4
    assert waves.integral(interpolation.potential(weights_vp), values_g) == pytest.approx(
        np.vdot(weights_vp, samples_vp)
    )


@settings(max_examples=5)
@given(st.integers(0, 10_000))
def test_a_polar_slab_of_gaussians_has_the_energy_of_ewalds_sum_in_two_dimensions(seed):
    """Parry's sum over the waves in the plane is exact for Gaussian charges, with no sum in real space."""
    rng = np.random.default_rng(seed)
    waves, structure = waves_in([(3, 0, 0), (0.7, 2.6, 0), (0, 0, 0)], [True, True, False], 8, 11)
    points, charges = structure.positions[0] + rng.uniform(-2.5, 2.5, (3, 3)), np.array([1, 0.5, -1.5])
    density_g = charges @ [waves.structure_factor(point[None]) for point in points] * np.exp(-waves.squares / 4)
    density_g /= waves.volume
    energy = waves.integral(density_g, coulomb_in(waves, 2).potential(density_g)) / 2
    omega, between = np.sqrt(0.5), points[:, None] - points
    z, along = between[..., 2:], (np.indices((21, 21)).reshape(2, -1).T - 10) @ waves.reciprocal[:2]
    g = np.linalg.norm(along := along[along.any(axis=1)], axis=1)
    sides = sum(np.exp(sign * g * z) * erfc(g / (2 * omega) + sign * omega * z) for sign in (1, -1))
    mean = -2 * (z * erf(omega * z) + np.exp(-((omega * z) ** 2)) / (omega * np.sqrt(np.pi)))
    potentials = np.pi / structure.measure * ((np.cos(between @ along.T) * sides / g).sum(axis=2) + mean[..., 0])
    assert energy == pytest.approx(charges @ potentials @ charges / 2, abs=1e-9)
