"""Bands at any k points, and the density of states, from the lattice Fock matrix."""

from dataclasses import replace

import numpy as np
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.bands.bands import Bands
from pbcscf.bands.orthonormal import DROPPED_LEVEL, k_batches
from pbcscf.bands.spinors import spin_expectations
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom, in_the_given_cell
from pbcscf.hamiltonian.lattice.bloch import BlochSum
from pbcscf.properties.populations import Projection
from pbcscf.runtime.work import map_over, sum_over
from pbcscf.system.system import Spin, System

_DEGENERATE = 1e-7  # in Ha: above the rounding of a nearly dependent basis
_WIDTHS = 6.0
"""A band that lies more Gaussian widths than this from every energy adds under e⁻³⁶ of its peak, and is left out."""


def in_electronvolts(levels_skn: Array) -> Array:
    """The band energies in eV, of the bands that no k point has dropped."""
    return levels_skn[..., np.isfinite(levels_skn).all(axis=(0, 1))] * EV_PER_HARTREE


def _require_bands(system: System) -> None:
    if not system.atoms.pbc.any():
        raise InputError("A molecule has no bands. Make an axis periodic with pbc.")
    if system.spin is Spin.RESTRICTED_OPEN:
        raise InputError("A restricted open shell has no bands off its k mesh. Drop rohf.")


def band_path(system: System, labels: str | None, points: int) -> BandPath:
    """The path through ASE's special points, such as "GXWL"; by default its standard path."""
    _require_bands(system)
    atoms = system.symmetric_atoms()  # a rounded cell would get the labels of a lower lattice
    cell = atoms.cell.uncomplete(atoms.pbc)
    try:
        return cell.bandpath(labels, npoints=points, pbc=atoms.pbc)
    except (KeyError, ValueError, RuntimeError, AssertionError) as error:
        if labels is None:
            raise InputError(
                f"ASE has no standard path for this cell ({error}). Put its periodic vectors first."
            ) from None
        names = ", ".join(band_path(system, None, 2).special_points)
        raise InputError(f"The path {labels!r} is not one through this cell's special points: {names}.") from None


def _with_its_coupling(ground: Solution) -> Bands:
    system = ground.system
    if not (system.settings.spin_orbit and system.is_polarised):
        return ground.bands
    axis = np.array(system.settings.magnetic_axis or (0.0, 0.0, 1.0))
    return replace(ground.bands, axis=system.spin_direction * axis / np.linalg.norm(axis))


def _vectors(system: System, path: BandPath) -> Array:
    """The points of the path are taken as fractions of this cell's reciprocal vectors."""
    _require_bands(system)
    atoms = system.atoms
    return 2 * np.pi * ANGSTROM_PER_BOHR * path.kpts[:, atoms.pbc] @ np.linalg.pinv(atoms.cell[atoms.pbc]).T


def band_structure(ground: Solution, path: BandPath) -> BandStructure:
    """The band energies in eV."""
    vectors_k, ground = _vectors(ground.given, path), in_the_given_cell(ground)
    levels_skn = _with_its_coupling(ground).levels(vectors_k)
    return BandStructure(path, in_electronvolts(levels_skn), ground.fermi_level * EV_PER_HARTREE)


def spin_texture(ground: Solution, path: BandPath) -> Array:
    """[k, band, a]: ⟨σ_a⟩ in the bands of `band_structure`. Degenerate ones, which mix freely, have their mean."""
    if not ground.settings.spin_orbit:
        raise InputError("Without spin-orbit coupling the bands have no spin texture. Add spin_orbit.")
    vectors_k, ground = _vectors(ground.given, path), in_the_given_cell(ground)
    bands, hamiltonian = _with_its_coupling(ground), ground.hamiltonian

    def of_batch(points: slice) -> Array:
        (levels_kn,), (spinors_kmn,) = bands.orbitals(vectors_k[points])
        overlap_kmn = BlochSum(hamiltonian.pairs, vectors_k[points]).to_k(hamiltonian.overlap_x)
        alike_knn = np.abs(levels_kn[:, :, None] - levels_kn[:, None]) < _DEGENERATE
        spins_kna = alike_knn @ spin_expectations(overlap_kmn, spinors_kmn) / alike_knn.sum(axis=2, keepdims=True)
        return np.where(levels_kn[..., None] < DROPPED_LEVEL / 2, spins_kna, np.nan)

    spins_kna = np.concatenate(map_over(of_batch, k_batches(len(vectors_k), 2 * ground.system.basis_size), "bands"))
    return spins_kna[:, np.isfinite(spins_kna).all(axis=(0, 2))]


def density_of_states(ground: Solution, energies: Array, width: float) -> tuple[Array, Array]:
    """The DOS [s, energy] and its projections [s, atom, l, energy], in states an eV and a cell.

    Each state is a Gaussian exp(−(E − ε)²/width²), with `energies` and `width` in eV. The mesh is over twice as dense
    as that of the SCF. The projections of a high, empty band add up to less than one.
    """
    _require_bands(ground.given)
    system = ground.system.on_mesh(ground.system.mesh.finer(ground.system.structure).finer(ground.system.structure))
    kpoints, projection = system.kpoints, Projection(ground)

    def of_batch(points: slice) -> Array:
        levels_skn, orbitals_skmn = ground.bands.orbitals(kpoints.vectors[points])
        offsets = (levels_skn[..., None] * EV_PER_HARTREE - energies) / width
        near = (np.abs(offsets) < _WIDTHS).any(axis=(0, 1, 3))
        peaks_skne = np.exp(-(offsets[:, :, near] ** 2)) * kpoints.weights[points, None, None]
        shares_skin = projection.shares(kpoints.vectors[points], orbitals_skmn[..., near])
        return np.concatenate([peaks_skne.sum(axis=2, keepdims=True), shares_skin @ peaks_skne], axis=2).sum(axis=1)

    work = k_batches(len(kpoints), system.orbital_count, kpoints.real_count)
    states_sie = sum_over(of_batch, work, "density of states") * system.occupation / (np.sqrt(np.pi) * width)
    parts_alse = projection.by_shell(states_sie[:, 1:].swapaxes(0, 1), system.symmetry)
    return ground.copies * states_sie[:, 0], by_given_atom(ground, parts_alse).transpose(2, 0, 1, 3)
