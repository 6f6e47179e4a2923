"""The sums on grids against the exact one, and the memory limit against what a process takes."""

import subprocess
import sys

import cases
import numpy as np
import pytest
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st

from pbcscf import run_scf
from pbcscf.hamiltonian.plane_waves import plans
from pbcscf.hamiltonian.plane_waves.grid_sum import Grid, GridSum
from pbcscf.hamiltonian.plane_waves.waves import PlaneWaves
from pbcscf.hamiltonian.split_density import SplitDensity
from pbcscf.properties.forces import _energy_gradient
from pbcscf.system.structure import Structure
from pbcscf.system.symmetry.space_group import Symmetry


@settings(max_examples=15)
@given(st.integers(0, 1000), st.floats(1.5, 9))
def test_the_smallest_grid_of_a_skewed_cell_keeps_its_waves_apart(seed, repeat):
    random, atoms = np.random.default_rng(seed), cases.silicon()
    atoms.set_cell(atoms.cell @ (np.eye(3) + 0.2 * random.normal(size=(3, 3))), scale_atoms=True)
    structure = Structure.from_atoms(atoms)
    grid = Grid(waves := PlaneWaves(structure, 0, 3.0, Symmetry.trivial(structure)), repeat, 0.0)
    values_g = random.normal(size=(len(waves), 2)) @ [1, 1j]
    values_g[0] = 1
    values = grid.from_waves(values_g)
    point = random.integers(grid.shape)
    phases = np.exp(2j * np.pi * waves.indices @ (point / grid.shape))
    assert values[tuple(point)] == pytest.approx((waves.weights * values_g * phases)[: grid.wave_count].real.sum())
    values[..., grid.shape[2] :] = 0
    assert grid.to_waves(values) == pytest.approx(values_g[: grid.wave_count])


@pytest.mark.parametrize(
    ("atoms", "basis", "xc"),
    [
        (cases.triclinic(), "gth-szv", "r2scan"),
        (cases.aluminium_phosphide(), "DZVP-MOLOPT-SR-GTH", "lda"),
        (cases.polar_slab(), "gth-szv", "lda"),
        (cases.lithium_hydride(), "pob-dzvp-rev2", "lda"),
    ],
)
def test_the_grids_give_what_the_direct_sum_does(monkeypatch, atoms, basis, xc):
    def solve():
        ground = run_scf(atoms, xc=xc, basis=basis, kmesh=(2, 2, 2 if atoms.pbc.all() else 1))
        (space,) = {t.space.smooth for t in ground._solution.hamiltonian.terms if isinstance(t.space, SplitDensity)}
        on_grids = np.mean([isinstance(batch.sum, GridSum) for share in space._shares._items for batch in share])
        gradient = _energy_gradient(ground._solution) if "gth" in basis.lower() else None
        return ground, cases.respond(ground).alpha if xc == "lda" else 1.0, gradient, on_grids

    ground, alpha, gradient, on_grids = solve()
    monkeypatch.setattr(plans.Planner, "plans", plans.Planner._direct)
    other, other_alpha, other_gradient, other_on_grids = solve()
    assert on_grids > other_on_grids == 0
    assert other.energy == pytest.approx(ground.energy, abs=2e-8)
    assert cases.relative_error(other_alpha, alpha) < 1e-6
    if gradient:
        assert other_gradient.atoms_ax == pytest.approx(gradient.atoms_ax, abs=2e-7)
        assert other_gradient.strain_xy == pytest.approx(gradient.strain_xy, abs=2e-6)


@pytest.mark.slow
def test_a_cube_of_64_atoms_equals_its_primitive_cell_and_cp2k():
    """CP2K 2023.1 gives −253.22518 at a cutoff of 200 Ry."""
    options = {"xc": "lda", "basis": "gth-dzvp"}
    large = run_scf(bulk("Si", a=5.43, cubic=True) * 2, kmesh=(1, 1, 1), no_symmetry=True, **options)
    assert large.energy == pytest.approx(-253.22518, abs=1e-5)
    assert large.energy == pytest.approx(
        8 * run_scf(bulk("Si", a=5.43, cubic=True), kmesh=(2, 2, 2), **options).energy, abs=1e-5
    )


def rattled_silicon(repeat):
    atoms = bulk("Si", a=5.43, cubic=True) * repeat
    atoms.rattle(0.02, seed=1)
    return atoms


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "options", "limit"),
    [
        (rattled_silicon(2), "--basis gth-dzvp --kmesh 1 1 1", 3.2),
        (rattled_silicon(1), "--basis gth-dzvp --kmesh 6 6 6 --response alpha", 1.2),
        (bulk("UO2", "fluorite", a=5.47), "--basis U=lanl2dz O=6-31g --kmesh 2 2 2", 1.5),
        (bulk("AgCl", "rocksalt", a=5.55), "--basis Ag=lanl2dz Cl=6-31g --kmesh 2 2 2 --least-exponent 0.06", 0.7),
    ],
)
def test_a_job_stays_within_its_memory_limit(tmp_path, atoms, options, limit):
    atoms.write(tmp_path / "cell.xyz")
    # The child reports its own peak, as that from getrusage would start at its parent's.
    script = "from pbcscf.cli import main; assert main() == 0; print(open('/proc/self/status').read())"
    words = f"run cell.xyz --xc lda --memory {limit} {options}".split()
    output = subprocess.check_output([sys.executable, "-c", script, *words], cwd=tmp_path, text=True)
    assert 1024 * int(output.split("VmHWM:")[1].split()[0]) < limit * 1e9
