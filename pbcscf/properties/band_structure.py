"""Bands at any k points, and the density of states, from the lattice Fock matrix."""

import numpy as np
from ase.dft.kpoints import BandPath
from ase.spectrum.band_structure import BandStructure

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.bands.orthonormal import k_batches
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import by_given_atom, in_the_given_cell
from pbcscf.properties.populations import Projection
from pbcscf.runtime.work import sum_over
from pbcscf.system.system import Spin, System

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


def band_structure(ground: Solution, path: BandPath) -> BandStructure:
    """The band energies in eV. The points of the path are taken as fractions of this cell's reciprocal vectors."""
    _require_bands(ground.given)
    ground, atoms = in_the_given_cell(ground), ground.given.atoms
    vectors = 2 * np.pi * ANGSTROM_PER_BOHR * path.kpts[:, atoms.pbc] @ np.linalg.pinv(atoms.cell[atoms.pbc]).T
    return BandStructure(path, in_electronvolts(ground.bands.levels(vectors)), ground.fermi_level * EV_PER_HARTREE)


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

    work = k_batches(len(kpoints), system.basis_size, kpoints.real_count)
    states_sie = sum_over(of_batch, work, "density of states") * system.occupation / (np.sqrt(np.pi) * width)
    parts_alse = projection.by_shell(states_sie[:, 1:].swapaxes(0, 1), system.symmetry)
    return ground.copies * states_sie[:, 0], by_given_atom(ground, parts_alse).transpose(2, 0, 1, 3)
