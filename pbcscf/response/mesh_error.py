"""The error that the k mesh leaves in each tensor.

The potentials F0, F1 and F2 converge with the mesh far sooner than the k sums over the bands. So they are held
fixed, and only those sums are taken again on a finer mesh: one pass, with no Fock build.
"""

import numpy as np

from pbcscf._parallel import divided_map
from pbcscf._types import Array
from pbcscf.ground.orbitals import k_batches
from pbcscf.response.dynamic import Wave, band_betas, frequencies_of
from pbcscf.response.equations import unpack_both
from pbcscf.response.field import FieldCoupling, squared_density, squared_energy
from pbcscf.response.frame import frames_at
from pbcscf.response.static import StaticResponse
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.system import System
from pbcscf.system.tensors import group_average, symmetrise, unpack_pairs

_INHERITED = {"beta": 3.0, "gamma": 6.0}
"""An error in the first order grows by about these factors in the higher tensors."""
_SAFETY = 1.25
"""The finer mesh has an error of its own."""


def _static_sums(response: StaticResponse, coupling: FieldCoupling) -> dict[str, Array]:
    """The Taylor coefficients of the band energy in the fixed potentials, as contributions to α, β and γ."""
    frame = coupling.frame
    fock_ax = response.focks[0][:, frame.spin]
    if "beta" not in response.tensors:
        source = coupling.first_source() + frame.block(fock_ax)
        return {"alpha": 2 * frame.trace(source, source / frame.excitations)}
    p1, source = coupling.second_source(fock_ax)
    sums = {"alpha": 2 * frame.trace(p1, frame.excitations * p1), "beta": -6 * unpack_pairs(frame.trace(source, p1))}
    if "gamma" in response.tensors:
        fock_dx = response.focks[1][:, frame.spin]
        source = source + frame.block(fock_dx)
        fourth = squared_energy(frame, p1) + fock_dx @ squared_density(frame, p1).T
        sums["gamma"] = -24 * unpack_both(fourth - frame.trace(source, source / frame.excitations))
    return sums


def _dynamic_sums(response: StaticResponse, coupling: FieldCoupling, frequencies: Array) -> dict[str, Array]:
    """The same in the static potential: α at each frequency, and both β at the highest."""
    frame, fock_asx = coupling.frame, response.focks[0]
    source = (coupling.first_source() + frame.block(fock_asx[:, frame.spin])) * np.sqrt(frame.weights_k)[:, None, None]
    strengths, gaps = (source[:, None].conj() * source).real.reshape(9, -1), frame.excitations.ravel()
    sums = {
        "alpha_dynamic": np.array([strengths @ (2 * gaps / (gaps**2 - w**2)) for w in frequencies]).reshape(-1, 3, 3)
    }
    if "beta" in response.tensors:
        focks, highest = np.array([fock_asx, 0 * fock_asx]), frequencies[frequencies.real.argmax()]
        sums["beta_dynamic"] = band_betas(coupling, *(Wave(n * highest, focks) for n in range(3)))
    return sums


def _band_sums(response: StaticResponse, system: System, frequencies: Array) -> dict[str, Array]:
    ground, kpoints = response.ground, system.kpoints

    def sums(points: slice) -> list[dict[str, Array]]:
        couplings = [
            FieldCoupling(ground, f) for f in frames_at(ground, kpoints.vectors[points], kpoints.weights[points])
        ]
        return [
            _static_sums(response, c) | (_dynamic_sums(response, c, frequencies) if len(frequencies) else {})
            for c in couplings
        ]

    batches = k_batches(len(kpoints), system.basis_size)
    parts = [row for part in divided_map(sums, batches, "k-mesh error") for row in part]
    return {name: _averaged(name, np.sum([part[name] for part in parts], axis=0), system) for name in parts[0]}


def _averaged(name: str, tensor: Array, system: System) -> Array:
    rotations = system.symmetry.point_group
    return symmetrise(tensor, rotations) if name in TENSORS else np.array([group_average(t, rotations) for t in tensor])


def mesh_errors(response: StaticResponse, settings: ResponseSettings) -> dict[str, float]:
    """The estimated error of each tensor, relative to its norm."""
    system, frequencies = response.ground._system, frequencies_of(settings)
    finer = system.on_mesh(system.mesh.finer(system.structure))
    coarse, fine = (_band_sums(response, on, frequencies) for on in (system, finer))
    # A β that symmetry forbids is noise. One that matters is far above a hundredth of α, in atomic units.
    floor = 0.02 * float(np.linalg.norm(response.tensors["alpha"])) + 1e-6
    errors: dict[str, float] = {}
    from_exchange: dict[str, float] = {}
    for name in coarse:
        change = _averaged(name, fine[name], system) - coarse[name]
        if name in TENSORS:
            norm = float(np.linalg.norm(response.tensors[name] + change))
            missed = _averaged(name, response.truncation_errors.get(name, 0 * change), system)
            inherited = _INHERITED.get(name, 0) * from_exchange.get("alpha", 0) * norm
            from_exchange[name] = (float(np.linalg.norm(missed)) + inherited) / max(norm, floor)
            error = float(np.linalg.norm(change)) / max(norm, floor)
        else:
            changes, norms = (np.linalg.norm(t.reshape(len(t), -1), axis=1) for t in (change, fine[name]))
            error = float((changes / np.maximum(norms, floor)).max())
        errors[name] = round(_SAFETY * error + from_exchange[name.removesuffix("_dynamic")], 9)
    return errors
