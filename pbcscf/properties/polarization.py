"""The dipole of a cell, and work functions."""

from functools import partial
from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.orthonormal import k_batches
from pbcscf.bands.spinors import acted, with_rows
from pbcscf.errors import InputError
from pbcscf.ground.moments import open_dipole
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import in_the_given_cell
from pbcscf.hamiltonian.lattice.bloch import BlochSum, summed_to_lattice
from pbcscf.hamiltonian.lattice.one_electron import wave_matrices
from pbcscf.runtime.work import map_over
from pbcscf.solvers.roothaan import dagger
from pbcscf.system.system import Spin

_LEAST_STRING_STEPS = 8  # a Berry phase's error falls as the step squared, so a coarse mesh gets finer strings


def _string_phases(
    ground: Solution, reciprocal: Array, steps: int, waves: list[Array], completion: int | None, start: Array
) -> Array:
    """[s]: the Berry phase arg Π det⟨u_k|u_k+b⟩ of each spin along one string of k points, in radians.

    Its error falls as the square of the step, and is extrapolated away from the whole string and every second point.
    """
    hamiltonian, system = ground.hamiltonian, ground.system
    vectors = start + np.outer(np.arange(2 * steps), reciprocal / (2 * steps))
    orbitals = ground.bands.orbitals(vectors, completion)[1]
    places = np.repeat(system.structure.positions, hamiltonian.pairs.sizes_a, axis=0)
    phases = []
    for stride, wave in enumerate(waves, 1):
        step = stride * reciprocal / (2 * steps)
        cosine, sine = BlochSum(hamiltonian.pairs, vectors[::stride] + step / 2).to_k(wave)
        half = np.exp(-0.5j * places @ step)
        links = half[:, None] * (cosine - 1j * sine) * half
        filled = [spin[::stride, :, :bands] for spin, bands in zip(orbitals, system.bands_s, strict=True)]
        phases.append(
            np.array([np.linalg.slogdet(dagger(c) @ acted(links, np.roll(c, -1, axis=0)))[0].prod() for c in filled])
        )
    return np.angle(phases[0]) + np.angle(phases[0] / phases[1]) / 3


def _open_dipole_at(ground: Solution, completion: int) -> Array:
    system, hamiltonian, kpoints = ground.system, ground.hamiltonian, ground.system.kpoints
    batches = k_batches(len(kpoints), system.basis_size)

    def of_batch(index: int) -> tuple[BlochSum, Array, Array]:
        vectors, weights = kpoints.vectors[batches[index]], kpoints.weights[batches[index]]
        orbitals = ground.bands.orbitals(vectors, completion)[1]
        filled = [with_rows(spin[..., :n], system.basis_size) for spin, n in zip(orbitals, system.bands_s, strict=True)]
        return (
            BlochSum(hamiltonian.pairs, vectors),
            np.sum([c @ dagger(c) for c in filled], axis=0),
            system.occupation * weights,
        )

    density_x = summed_to_lattice(hamiltonian.pairs, len(batches), of_batch, "dipole")
    return open_dipole(ground, ground.symmetrised(density_x))


def require_polarization(ground: Solution) -> None:
    system = ground.system
    if not system.structure.dimension:
        return
    if ground.is_partly_filled:
        raise InputError("A metal has no polarization or Born charges. They need a gap, and whole occupations.")
    if system.settings.charge or system.spin is Spin.RESTRICTED_OPEN:
        raise InputError("The polarization needs a neutral cell, and no rohf.")


def cell_dipole(ground: Solution, density: float = 1.0, completion: int | None = None) -> Array:
    """The dipole of a cell in e·bohr. Along the periodic directions it is a Berry phase, on the branch nearest to zero.

    The strings of k points lie `density` times as close as the points of the SCF's mesh. Given a `completion`, it is
    the dipole of the filled bands in the basis up to that completion.
    """
    ground = in_the_given_cell(ground)
    system, structure = ground.system, ground.system.structure
    across = (
        open_dipole(ground) if completion is None or structure.dimension == 3 else _open_dipole_at(ground, completion)
    )
    if not structure.dimension:
        return across
    require_polarization(ground)
    lattice = structure.lattice[: structure.dimension]
    reciprocal = 2 * np.pi * np.linalg.pinv(lattice).T
    lengths = np.linalg.norm(reciprocal, axis=1)
    sizes = np.ceil(density * lengths * (system.kpoint_count / lengths.prod()) ** (1 / len(lengths)) - 0.1).astype(int)
    turns = []
    for axis, vector in enumerate(reciprocal):
        counts, steps = np.where(np.arange(len(sizes)) == axis, 1, sizes), max(sizes[axis], _LEAST_STRING_STEPS)
        # A string and its opposite have the same phase.
        mirrors = {n: tuple(-np.array(n) % counts) for n in product(*map(range, counts))}
        weights = {n: 1 + (n != mirror) for n, mirror in mirrors.items() if n <= mirror}
        starts = np.array(list(weights)) / counts @ reciprocal
        waves = [wave_matrices(ground.hamiltonian.pairs, stride * vector / (2 * steps)) for stride in (1, 2)]
        phases = np.array(
            map_over(partial(_string_phases, ground, vector, steps, waves, completion), starts, "Berry phase")
        )
        centre = np.angle(np.exp(1j * phases).sum(axis=0))
        phase_s = centre + np.average(np.angle(np.exp(1j * (phases - centre))), axis=0, weights=list(weights.values()))
        turns.append(
            (system.occupation * phase_s.sum() + system.charges_a @ structure.positions @ vector) / (2 * np.pi)
        )
    return across + (turns - np.rint(turns)) @ lattice


def work_functions(ground: Solution) -> tuple[float, float]:
    """The work functions ∓2π μ/area − E_F in Ha, of a slab's top and bottom. The top faces along a × b."""
    structure = ground.given.structure
    if structure.dimension != 2:
        raise InputError(
            "A work function needs a slab: make exactly two axes periodic, such as pbc=(True, True, False)."
        )
    normal = np.cross(*structure.given_cell @ structure.lattice)
    step = 2 * np.pi * open_dipole(ground) @ normal / structure.measure**2
    return float(-step - ground.fermi_level), float(step - ground.fermi_level)
