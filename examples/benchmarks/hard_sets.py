"""The cycles of the default solver where an SCF is hard, and along trajectories.

    python examples/benchmarks/hard_sets.py atoms | slabs | dynamics
    python examples/benchmarks/hard_sets.py files STRUCTURE...

`files` is for the scf-xn suite (Woods, Payne and Hasnip, J. Phys.: Condens. Matter 31, 453001), whose structures are at
github.com/NickWoods1/scf-xn-testsuite. Give its spin-polarised cases initial moments.
"""

import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from ase import Atoms, build, units
from ase.data import chemical_symbols, ground_state_magnetic_moments
from ase.md.velocitydistribution import MaxwellBoltzmannDistribution, Stationary
from ase.md.verlet import VelocityVerlet

import pbcscf

Jobs = Iterator[tuple[str, Atoms, dict]]
FACES = [
    (build.bcc110, "Fe", 2.3, {"a": 2.87}),
    (build.bcc100, "Fe", 2.3, {"a": 2.87}),
    (build.fcc111, "Co", 1.7, {"a": 3.54}),
    (build.fcc100, "Co", 1.7, {"a": 3.54}),
    (build.fcc111, "Ni", 0.6, {"a": 3.52}),
    (build.fcc100, "Ni", 0.6, {"a": 3.52}),
    (build.hcp0001, "Gd", 7.5, {"a": 3.63, "c": 5.78}),
    (build.fcc100, "Gd", 7.5, {"a": 5.1}),
]
K_SPACING = 0.08
"""In 1/Å, without the 2π."""


def free_atoms() -> Jobs:
    for symbol, moment in zip(chemical_symbols[1:87], ground_state_magnetic_moments[1:], strict=False):
        yield symbol, Atoms(symbol, magmoms=[moment]), {}


def slabs() -> Jobs:
    for face, symbol, moment, lattice in FACES:
        for layers in (3, 5, 8):
            atoms = face(symbol, (1, 1, layers), **lattice)
            atoms.set_initial_magnetic_moments([moment] * layers)
            yield f"{symbol} {face.__name__} {layers}", atoms, {"kmesh": (6, 6, 1), "precision": 1e-4}


def files(paths: list[str]) -> Jobs:
    for path in paths:
        atoms = pbcscf.read_structure(path)
        mesh = np.ceil(np.linalg.norm(atoms.cell.reciprocal(), axis=1) / K_SPACING - 1e-9).astype(int).tolist()
        yield Path(path).stem, atoms, {"kmesh": mesh, "precision": 1e-4, "scf_tolerance": 1e-7, "memory": 12}


def count_cycles(jobs: Jobs) -> None:
    counts = []
    for name, atoms, options in jobs:
        try:
            counts.append(pbcscf.run_scf(atoms, **options).cycles)
            print(f"{name:20}{counts[-1]:4}", flush=True)
        except (pbcscf.InputError, pbcscf.ConvergenceError) as error:
            print(f"{name:20}{error}", flush=True)
    print(f"{len(counts)} converged: median {np.median(counts):g}, most {max(counts)}")


def trajectory(atoms: Atoms, time_step: float, **options: object) -> np.ndarray:
    """The cycles and the total energy, for 100 steps from velocities of 600 K."""
    atoms, rows = atoms.copy(), []
    MaxwellBoltzmannDistribution(atoms, temperature_K=600, rng=np.random.default_rng(1))
    Stationary(atoms)
    atoms.calc = pbcscf.PBCSCF(**options)
    dynamics = VelocityVerlet(atoms, time_step * units.fs)
    dynamics.attach(lambda: rows.append((atoms.calc.ground.cycles, atoms.get_total_energy())))
    dynamics.run(100)
    return np.array(rows).T


def dynamics() -> None:
    """The drift that the SCF causes is that against a trajectory which is converged far more tightly."""
    for atoms, time_step, options in [
        (build.molecule("H2O"), 0.5, {"xc": "hf", "basis": "6-31g"}),
        (build.bulk("C"), 1.0, {"kmesh": (2, 2, 2), "precision": 1e-4}),
        (build.bulk("Si"), 1.0, {"kmesh": (2, 2, 2), "precision": 1e-4}),
    ]:
        cycles, energies = trajectory(atoms, time_step, **options, scf_tolerance=1e-7)
        exact = trajectory(atoms, time_step, **options, scf_tolerance=1e-12)[1]
        drift = 1e8 * np.polyfit(range(len(exact)), energies - exact, 1)[0]
        print(f"{atoms.symbols}: cycles {' '.join(f'{n:g}' for n in cycles)}; drift {drift:.2g} μeV in 100 steps")


if __name__ == "__main__":
    logging.basicConfig(level=logging.ERROR)
    match sys.argv[1:]:
        case ["atoms"]:
            count_cycles(free_atoms())
        case ["slabs"]:
            count_cycles(slabs())
        case ["files", *paths] if paths:
            count_cycles(files(paths))
        case ["dynamics"]:
            dynamics()
        case _:
            sys.exit(__doc__)
