"""The error that the k mesh leaves in each tensor.

The potentials F0, F1 and F2 converge with the mesh far sooner than the k sums over the bands. So they are held
fixed, and only those sums are taken again on a finer mesh: one pass, with no Fock build.
"""

import numpy as np

from pbcscf._parallel import parallel_map
from pbcscf._types import Array
from pbcscf.ground.orbitals import k_batches
from pbcscf.response.equations import unpack_both
from pbcscf.response.field import FieldCoupling, squared_density, squared_energy
from pbcscf.response.frame import Frame, frames_at
from pbcscf.response.static import StaticResponse
from pbcscf.system.kmesh import Mesh
from pbcscf.system.settings import TENSORS
from pbcscf.system.tensors import symmetrise, unpack_pairs

_INHERITED = {"beta": 3.0, "gamma": 6.0}
"""An error in the first order grows by about these factors in the higher tensors."""
_SAFETY = 1.25
"""The finer mesh has an error of its own."""


def _band_sums_of(response: StaticResponse, frame: Frame) -> list[Array]:
    """The Taylor coefficients of the band energy in the fixed potentials, as contributions to α, β and γ."""
    coupling, fock_ax = FieldCoupling(response.ground, frame), response.focks[0][:, frame.spin]
    if "beta" not in response.tensors:
        source = coupling.first_source() + frame.block(fock_ax)
        return [2 * frame.trace(source, source / frame.excitations)]
    p1, source = coupling.second_source(fock_ax)
    sums = [2 * frame.trace(p1, frame.excitations * p1), -6 * unpack_pairs(frame.trace(source, p1))]
    if "gamma" in response.tensors:
        fock_dx = response.focks[1][:, frame.spin]
        source = source + frame.block(fock_dx)
        fourth = squared_energy(frame, p1) + fock_dx @ squared_density(frame, p1).T
        sums.append(-24 * unpack_both(fourth - frame.trace(source, source / frame.excitations)))
    return sums


def _band_sums(response: StaticResponse, mesh: Mesh) -> list[Array]:
    system = response.ground._system.on_mesh(mesh)
    kpoints = system.kpoints

    def sums(points: slice) -> list[list[Array]]:
        frames = frames_at(response.ground, kpoints.vectors[points], kpoints.weights[points])
        return [_band_sums_of(response, frame) for frame in frames]

    parts = [
        row for part in parallel_map(sums, k_batches(len(kpoints), system.basis_size), "k-mesh error") for row in part
    ]
    return [symmetrise(np.sum(column, axis=0), system.symmetry.point_group) for column in zip(*parts, strict=True)]


def mesh_errors(response: StaticResponse) -> dict[str, float]:
    """The estimated error of each tensor, relative to its norm."""
    system = response.ground._system
    finer = system.mesh.finer(system.structure)
    both = zip(TENSORS, _band_sums(response, system.mesh), _band_sums(response, finer), strict=False)
    errors: dict[str, float] = {}
    from_exchange: dict[str, float] = {}
    for name, coarse, fine in both:
        change = symmetrise(fine, system.symmetry.point_group) - coarse
        # A β that symmetry forbids is noise. One that matters is far above a hundredth of α, in atomic units.
        floor = 0.02 * float(np.linalg.norm(response.tensors["alpha"])) + 1e-6
        norm = float(np.linalg.norm(response.tensors[name] + change))
        missed = symmetrise(response.truncation_errors.get(name, 0 * change), system.symmetry.point_group)
        inherited = _INHERITED.get(name, 0) * from_exchange.get("alpha", 0) * norm
        from_exchange[name] = (float(np.linalg.norm(missed)) + inherited) / max(norm, floor)
        errors[name] = round(_SAFETY * float(np.linalg.norm(change)) / max(norm, floor) + from_exchange[name], 9)
    return errors
