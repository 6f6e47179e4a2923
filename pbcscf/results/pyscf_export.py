"""A ground state as a PySCF mean-field object, for PySCF's own methods to go on from."""

import logging
import math
import warnings
from typing import Any

import numpy as np
from pyscf import dft, gto, scf
from pyscf.pbc import dft as periodic_dft
from pyscf.pbc import gto as periodic_gto
from pyscf.pbc import scf as periodic_scf

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.bands.orthonormal import DROPPED_LEVEL
from pbcscf.errors import ConvergenceError, InputError
from pbcscf.ground.solution import Solution
from pbcscf.ground.unfolding import in_the_given_cell
from pbcscf.hamiltonian import precision
from pbcscf.hamiltonian.integrals.pyscf_model import pyscf_keywords
from pbcscf.hamiltonian.plane_waves.waves import enclosing_box
from pbcscf.hamiltonian.resolution import whole_cutoff
from pbcscf.results.pyscf_cores import add_cores
from pbcscf.system.kpoints.irreducible import Mesh, whole_mesh
from pbcscf.system.species import GthPotential
from pbcscf.system.structure import Structure
from pbcscf.system.system import Spin, System

_log = logging.getLogger(__name__)
_SMEARINGS = {"fermi-dirac": "fermi", "gaussian": "gauss"}


def _pseudo(potential: GthPotential) -> list[Any]:
    given = {c.l: [c.radius, len(c.coupling), c.coupling.tolist()] for c in potential.channels}
    channels = [given.get(l, [1.0, 0, []]) for l in range(max(given, default=-1) + 1)]
    local = [potential.local_radius, len(potential.local_coefficients), list(potential.local_coefficients)]
    return [list(potential.electrons_l), *local, len(channels), *channels]


def _on_the_axes_of_the_mesh(system: System) -> tuple[Mesh, Structure]:
    """PySCF finds the supercell for exact exchange by counting the points along each reciprocal vector."""
    return (system.mesh, system.structure) if system.mesh.points else system.mesh.on_its_own_axes(system.structure)


def _lattice(system: System) -> Array:
    """The periodic vectors that the k mesh is on, and for a slab or a chain a box along the other Cartesian axes."""
    structure, dimension = _on_the_axes_of_the_mesh(system)[1], system.structure.dimension
    lattice = np.eye(3) * np.linalg.norm(enclosing_box(structure, precision.box_margin(system, 1e-10))[0][2])
    lattice[:dimension] = structure.given_cell @ structure.lattice
    if np.abs(lattice[:dimension, dimension:]).max(initial=0) > 1e-8:
        raise InputError("PySCF needs a slab in the xy plane, and a chain along x. Turn the atoms, and run again.")
    lattice[2] *= np.sign(np.linalg.det(lattice)) if dimension < 3 else 1
    return lattice


def _model(system: System) -> Any:
    """PySCF's Mole or Cell. A Cell's charge and spin count the whole supercell of the mesh."""
    structure, cores = system.structure, {name: species.core for name, species in system.species.items()}
    keywords = pyscf_keywords(structure.symbols, structure.positions, system.species) | {
        "pseudo": {name: _pseudo(core) for name, core in cores.items() if isinstance(core, GthPotential)} or None,
        "charge": system.settings.charge * system.mesh.count,
        "spin": round((system.electrons_s[0] - system.electrons_s[-1]) * system.mesh.count),
        "verbose": 2,
    }
    if not structure.dimension:
        return gto.Mole().build(False, False, **keywords)
    cell = periodic_gto.Cell(a=_lattice(system), dimension=structure.dimension)
    cell.low_dim_ft_type = "inf_vacuum" if structure.dimension == 1 else None
    cell.ke_cutoff = (
        max(whole_cutoff(system, s) for s in system.species_a) ** 2 / 2 if system.has_smooth_density else None
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Electron number")  # it compares the spin of the mesh with one cell's count
        return cell.build(False, False, **keywords)


def _is_fitted(system: System) -> bool:
    return system.structure.dimension == 1 or (system.structure.dimension > 1 and not system.has_smooth_density)


def _unsolved(ground: Solution, vectors_k: Array) -> Any:
    if ground.system.spin is Spin.SPINOR:
        raise InputError("Spinors have no to_pyscf() and no Molden file. Run without spin_orbit.")
    if ground.system.hubbard:
        raise InputError(
            "PySCF puts its U on other projectors, so this state would not be its own. Run without hubbard."
        )
    system, model = ground.system, _model(ground.system)
    kind = "R" if system.spin is Spin.RESTRICTED else "RO" if system.settings.rohf else "U"
    is_hf, dimension = system.functional.libxc_code == "hf", system.structure.dimension
    if dimension:
        field = getattr(periodic_scf if is_hf else periodic_dft, f"K{kind}{'HF' if is_hf else 'KS'}")(model, vectors_k)
        field = field.density_fit() if _is_fitted(system) else field
    else:
        field = getattr(scf if is_hf else dft, f"{kind}{'HF' if is_hf else 'KS'}")(model)
    if not is_hf:
        field.xc = system.functional.libxc_code
        if ions := {name: species.ion for name, species in system.species.items() if species.ion.core_gaussians}:
            add_cores(field, ions)
        if hasattr(field.grids, "level"):
            field.grids.level = precision.grid_level(system.settings.precision)
    if system.functional.dispersion:
        damping = "d3zero" if system.functional.dispersion == "-d3zero" else "d3bj"
        field.disp = f"{damping}:{system.functional.dispersion_method}"
    if ground.smearing:
        if ground.smearing[0] not in _SMEARINGS:
            raise InputError(f"PySCF has no {ground.smearing[0]} smearing. Use fermi-dirac or gaussian.")
        width, method = ground.smearing[1] / EV_PER_HARTREE, _SMEARINGS[ground.smearing[0]]
        field = field.smearing(width, method, fix_spin=kind == "U" and not system.has_free_moment)
    return field.set(conv_tol=ground.settings.scf_tolerance, chkfile=None)


def mean_field(ground: Solution, refine: bool) -> Any:
    ground = in_the_given_cell(ground)
    system = ground.system
    mesh, structure = _on_the_axes_of_the_mesh(system)
    if not ground.converged:
        raise InputError("Only a converged state can go to PySCF. Raise max_cycles.")
    if abs(math.remainder(system.electrons_s[0] * system.mesh.count, 1)) > 1e-9:
        raise InputError("PySCF needs a whole number of electrons of each spin. Give a spin that leaves one.")
    vectors_k, owners = np.zeros((1, 3)), np.zeros(1, dtype=int)
    if structure.dimension:
        fractions, owners = whole_mesh(mesh, structure, system.symmetry, ground.kpoints)
        # In the order of PySCF's make_kpts, with Γ first.
        order = np.lexsort((fractions % 1).T[::-1])
        fractions, owners = fractions[order][:, list(structure.periodic_axes)] % 1, owners[order]
        vectors_k = fractions @ np.linalg.pinv(structure.given_cell @ structure.lattice).T * 2 * np.pi
    field, (levels, orbitals) = _unsolved(ground, vectors_k), ground.bands.orbitals(vectors_k)
    occupations = ground.occupations[:, owners]
    if system.spin is Spin.RESTRICTED_OPEN:
        levels, orbitals, occupations = levels[:1], orbitals[:1], occupations.sum(axis=0, keepdims=True)
    for name, values in (("mo_energy", levels), ("mo_coeff", orbitals), ("mo_occ", occupations)):
        kept: Any = [
            [at_k[..., level < DROPPED_LEVEL / 2] for at_k, level in zip(*spin, strict=True)]
            for spin in zip(values, levels, strict=True)
        ]
        kept = kept if structure.dimension else np.array(kept)[:, 0]
        setattr(field, name, kept[0] if len(kept) == 1 else kept)
    field.e_tot, field.converged = ground.free_energy - ground.energy_terms.get("−TS", 0.0), True
    if refine and (system.has_lattice_exchange or _is_fitted(system) or system.mesh_turns is not None):
        _log.info("PySCF's Hamiltonian for this system differs a little from ours, so it refines these orbitals.")
        field.kernel(field.make_rdm1())
        if not field.converged:
            raise ConvergenceError(
                "PySCF did not converge from these orbitals. With refine=False they stay as they are."
            )
    return field
