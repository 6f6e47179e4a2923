"""From the solution of a primitive cell to the cell that was given, which holds several."""

from dataclasses import replace
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.ground.memory import spare_memory
from pbcscf.ground.outcome import values_of
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.assembly import assemble
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.runtime.work import team
from pbcscf.system.kpoints.irreducible import folded_onto, owners_of
from pbcscf.system.tensors import AXIAL


def by_given_atom(ground: Solution, values_a: Array) -> Array:
    """For each atom, the value of the one that stands for it in the working cell."""
    return values_a[np.unique(ground.whole.primitive_sites_a, return_inverse=True)[1]] if ground.whole else values_a


def given_outcome(ground: Solution) -> dict[str, Any]:
    """The fields of an Outcome, for the cell as given."""
    values, copies = values_of(ground), ground.copies
    if ground.whole is None:
        return values
    values |= {"energy": copies * ground.energy, "free_energy": copies * ground.free_energy}
    values["energy_terms"] = {name: copies * energy for name, energy in ground.energy_terms.items()}
    values["history"] = tuple(replace(cycle, value=copies * cycle.value) for cycle in ground.history)
    if ground.spin_squared is not None:
        spin = abs(ground.system.bands_s[0] - ground.system.bands_s[1]) / 2
        contamination = ground.spin_squared - spin * (spin + 1)
        values["spin_squared"] = copies * (spin * (copies * spin + 1) + contamination)
    return values | _folded_bands(ground)


def _folded_bands(ground: Solution) -> dict[str, Any]:
    small, vectors = ground.system, ground.given.kpoints.with_weight().vectors
    owners = owners_of(
        folded_onto(vectors, small.structure), small.mesh, small.structure, small.symmetry, ground.kpoints
    )
    levels, occupations = (
        array[:, owners].reshape(len(array), len(vectors), -1) for array in (ground.eigenvalues, ground.occupations)
    )
    order = np.argsort(levels, axis=-1, kind="stable")
    return {
        "eigenvalues": np.take_along_axis(levels, order, axis=-1),
        "occupations": np.take_along_axis(occupations, order, axis=-1),
    }


def in_the_given_cell(ground: Solution) -> Solution:
    """The solution with the given cell's own Hamiltonian and matrices, as forces, bands and cubes need."""

    def unfolded() -> Solution:
        system, layout = ground.given, Layout.of(ground.hamiltonian.pairs)
        hamiltonian = assemble(system, spare_memory(system) / 2, ground.hamiltonian.least_overlap)
        matrices: dict[str, Any] = {
            name: adopt(hamiltonian.pairs, layout, ground.symmetrised(getattr(ground, name)))
            for name in ("fock_sx", "density_sx", "weighted_density_x")
        }
        if ground.currents_ax is not None:
            currents_ax = ground.hamiltonian.unique.symmetrise(ground.currents_ax, AXIAL, -1)
            matrices["currents_ax"] = adopt(hamiltonian.pairs, layout, currents_ax)
        return Solution(**given_outcome(ground), **matrices, system=system, hamiltonian=hamiltonian)

    # A rank that writes a file works alone, and needs all of the Hamiltonian.
    return ground.remembered(("given cell", team()), unfolded) if ground.whole else ground
