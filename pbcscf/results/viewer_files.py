"""Files for other programs: Gaussian cubes, Molden's format, the modes as XYZ, and phonopy's BORN."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR, EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import in_the_given_cell
from pbcscf.hamiltonian.integrals.pyscf_model import pyscf_molecule
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.properties.volumes import Grid
from pbcscf.results.cube_kinds import SPACING, CubeKind
from pbcscf.results.excitations import Excitations
from pbcscf.results.ground_state import GroundState, solution_of
from pbcscf.results.response import Response, tensors_of
from pbcscf.runtime.files import check_writable, on_one_rank, replacing
from pbcscf.runtime.threads import blas_threads
from pbcscf.system.settings import checked_number
from pbcscf.system.symmetry.space_group import find_symmetry
from pbcscf.system.system import Spin, System

Result = GroundState | Response | Excitations


def _ground_of(result: Result) -> GroundState:
    if not isinstance(result, Result):
        raise InputError(f"There is nothing to write of a {type(result).__name__}. Pass the result of run_scf.")
    return result if isinstance(result, GroundState) else result.ground


def orbital_index(kind: CubeKind, system: System, spin: int) -> int:
    index = kind.offset + {"homo": system.bands_s[spin] - 1, "lumo": system.bands_s[spin], "orbital": -1}[kind.name]
    if kind.name == "homo" and index < 0:
        raise InputError(f"That spin has only {system.bands_s[spin]} filled orbitals. Ask for another.")
    if not 0 <= index < system.orbital_count:
        raise InputError(
            f"There is no orbital {index + 1}: they run from 1 to {system.orbital_count}. Ask for another."
        )
    return index


def _values(grid: Grid, result: Result, ground: Solution, kind: CubeKind) -> Array:
    direction = ground.system.spin_direction
    if kind.needs_a_response:
        if not isinstance(result, Response):
            raise InputError("The density that a field induces needs a response. Pass the result of run_response.")
        found = tensors_of(result)
        working = found.ground.hamiltonian
        if kind.name == "field":
            density_x = working.unique.symmetrise(found.density_asx.sum(axis=1), 1)[kind.offset]
        elif found.shares and found.shares.density_x is not None:
            density_x = found.shares.density_x
        else:
            raise InputError('The cube of shg needs the shares of β. Run the response up to "beta", with analyse.')
        return grid.density(adopt(ground.hamiltonian.pairs, Layout.of(working.pairs), density_x))
    if not kind.is_orbital:
        return grid.density(ground.total_x if kind.name == "density" else ground.spin_x)
    spin = int(kind.is_down == (direction > 0)) % len(ground.eigenvalues)
    levels_n, orbitals_mn = (array[spin, 0] for array in ground.bands.orbitals(np.zeros((1, 3))))
    index = orbital_index(kind, ground.system, spin)
    if ground.gap == 0 and kind.name != "orbital":
        index += int((levels_n < ground.fermi_level).sum()) - ground.system.bands_s[spin]
    if not 0 <= index < len(levels_n) or not orbitals_mn[:, index].any():
        raise InputError(f"There is no orbital {index + 1} at Γ. Ask for one nearer to the Fermi level.")
    if ground.system.spin is not Spin.SPINOR:
        return grid.orbital(orbitals_mn[:, index])
    parts_m4 = np.ascontiguousarray(orbitals_mn[:, index]).view(float).reshape(-1, 4)
    return np.sqrt(sum(grid.orbital(part_m) ** 2 for part_m in parts_m4.T))


@on_one_rank
@blas_threads(1)
def write_cube(path: str | Path, result: Result, what: str = "density", spacing: float = SPACING) -> None:
    """Writes "density", "spin", an orbital at Γ, or the density that a unit field induces ("field-x").

    An orbital is "homo", "homo-2", "lumo+1" or "orbital-5"; the ending "-down" takes the other spin.
    A spinor gives its modulus.
    The induced density needs a Response. So does "shg", the density of the shares of β, whose integral is β's norm.
    Values are in atomic units. `spacing` is the most that lies between points, in Å.
    """
    kind, spacing = CubeKind.parse(what), checked_number("The spacing", spacing, float, 0.01, 1)
    check_writable(path)
    ground = in_the_given_cell(solution_of(_ground_of(result)))
    grid, axes = Grid(ground, spacing / ANGSTROM_PER_BOHR), ground.system.structure.periodic_axes
    order = np.argsort([*axes, *sorted({0, 1, 2} - set(axes))])
    values = _values(grid, result, ground, kind).transpose(order)
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8") as file:
        file.write(_cube_header(ground.system, what, grid.origin, grid.lattice[order], values.shape))
        for row in values.reshape(-1, values.shape[2]):
            file.writelines(" ".join(f"{v:.6e}" for v in row[i : i + 6]) + "\n" for i in range(0, len(row), 6))


def _cube_header(system: System, what: str, origin: Array, lattice: Array, shape: tuple[int, ...]) -> str:
    """Each nucleus has the charge that goes with the density. Ghosts are left out."""
    places = system.atoms.positions / ANGSTROM_PER_BOHR
    atoms = [(s.atomic_number, s.charge, *r) for s, r in zip(system.species_a, places, strict=True) if not s.is_ghost]
    rows = [(len(atoms), *origin), *((n, *vector / n) for n, vector in zip(shape, lattice, strict=True)), *atoms]
    lines = [f"{row[0]:5d}" + "".join(f" {value:11.6f}" for value in row[1:]) for row in rows]
    return "\n".join([f"pbcscf: {what}, in atomic units", "OUTER LOOP: X, MIDDLE LOOP: Y, INNER LOOP: Z", *lines, ""])


def check_molden(system: System) -> None:
    if system.given_structure.dimension:
        raise InputError("A Molden file holds only a molecule. Write orbitals of a solid as cube files.")
    if system.hubbard or system.settings.ghosts or system.spin is Spin.SPINOR:
        raise InputError(
            "A Molden file cannot be written with hubbard, ghosts or spinors. Write the orbitals as cube files."
        )
    if max(shell.l for species in system.species.values() for shell in species.shells) > 4:
        raise InputError("A Molden file holds no functions beyond g. Use a smaller basis, or cube files.")


def _core_sections(system: System) -> str:
    """The format has no place for a core, so each reader has its own: Molden, Multiwfn, and Molden2AIM with PySCF."""
    atoms = list(enumerate(system.species_a, 1))
    cores = [f"{number} : {s.atomic_number - s.charge}" for number, s in atoms if s.charge != s.atomic_number]
    lines = ["[Pseudo]", *(f"{s.symbol} {number} {s.charge}" for number, s in atoms)]
    lines += ["[Nval]", *(f"{s.symbol} {s.charge}" for s in system.species.values()), "[Core]", *cores, ""]
    return "\n".join(lines) if cores else ""


@on_one_rank
def write_molden(path: str | Path, result: Result) -> None:
    """Writes a molecule's basis and orbitals."""
    from pyscf.tools import molden

    check_molden(system := solution_of(ground := _ground_of(result)).system)
    field, structure = ground.to_pyscf(), system.structure
    # PySCF writes the charge of nucleus and core where the atomic number belongs, so it gets bare nuclei.
    bare = {symbol: replace(species, core=None) for symbol, species in system.species.items()}
    field.mol = pyscf_molecule(structure.symbols, structure.positions, bare)
    with replacing(path) as temporary:
        molden.from_scf(field, str(temporary))
        text = temporary.read_text(encoding="utf-8")
        temporary.write_text(text.replace("[GTO]", _core_sections(system) + "[GTO]", 1), encoding="utf-8")


@on_one_rank
def write_born(path: str | Path, system: System, epsilon: Array, charges: Array) -> None:
    """The unit e²/4πε₀, then ε∞, then Z* of the first of each set of atoms that symmetry relates."""
    # phonopy finds the symmetry itself, whichever we used.
    symmetry = find_symmetry(system.structure, system.settings.symmetry_tolerance / ANGSTROM_PER_BOHR)[1]
    tensors = [epsilon, *charges[np.unique(symmetry.images_ga.min(axis=0))]]
    rows = [" ".join(f"{value:13.8f}" for value in tensor.ravel().round(8) + 0.0) for tensor in tensors]
    with replacing(path) as temporary:
        temporary.write_text("\n".join([f"{EV_PER_HARTREE * ANGSTROM_PER_BOHR:.6f}", *rows, ""]), encoding="utf-8")


@on_one_rank
def write_modes(path: str | Path, atoms: Atoms, frequencies: Array, labels: Sequence[str], patterns: Array) -> None:
    """The longest vector of each mode is 1 Å."""
    import ase.io

    frames = []
    for frequency, label, pattern in zip(frequencies, labels, patterns, strict=True):
        frame = Atoms(atoms.symbols, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
        frame.info = {"frequency_per_cm": round(float(frequency), 2), "irrep": label}
        frame.new_array("mode", pattern / np.linalg.norm(pattern, axis=1).max())
        frames.append(frame)
    with replacing(path) as temporary:
        ase.io.write(temporary, frames, format="extxyz", parallel=False)
