"""All the transitions of a solid, and the spectra that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.orthonormal import k_batches
from pbcscf.ground.solution import Solution
from pbcscf.response.field import FieldCoupling
from pbcscf.response.spectrum.energies import Energies
from pbcscf.response.spectrum.transitions import Invariants, Transitions
from pbcscf.runtime.work import sum_over
from pbcscf.system.kpoints.irreducible import KPoints

Strengths = Mapping[str, Array]
"""[node, c] by name: "alpha"; "drude" for a metal; "double", "single", "shift" and "beta" for the second order.
Of "drude" and "beta" only the sum counts. All are for the working cell, in atomic units."""


@dataclass(frozen=True, eq=False)
class Lines:
    energies: Energies
    invariants: Invariants
    with_beta: bool
    least_width: float
    """In Ha, for a transition that does not change with k. It is the resolution of the spectrum."""

    def strengths(self, ground: Solution, kpoints: KPoints, step: float, completion: int | None = None) -> Strengths:
        """From a mesh with this step, in 1/bohr."""
        size, is_a_metal = ground.system.orbital_count, not self.energies.edge
        doublings_k = np.zeros(len(kpoints)) if kpoints.doublings is None else kpoints.doublings

        def of_batch(points: slice) -> Array:
            curvatures = []
            for frame in ground.bands.frames(kpoints.vectors[points], kpoints.weights[points], completion):
                own = Transitions(
                    FieldCoupling(ground, frame), step, doublings_k[points], self.least_width, self.invariants
                )
                found = own.of_a_metal(ground.fermi_level) if is_a_metal else own.of_an_insulator(self.with_beta)
                curvatures.append(self.energies.curvatures(*found))
            return np.sum(curvatures, axis=0)

        strengths_nc = Energies.strengths(sum_over(of_batch, k_batches(len(kpoints), size), "transitions", size))
        alpha_nc, others_nc = np.split(strengths_nc, [len(self.invariants.second_cab)], axis=1)
        names = ["drude"] if is_a_metal else ["double", "single", "shift", "beta"] * self.with_beta
        return {"alpha": alpha_nc, **dict(zip(names, np.split(others_nc, len(names) or 1, axis=1), strict=False))}

    def _basis(self, name: str) -> Array:
        return self.invariants.second_cab if name in ("alpha", "drude") else self.invariants.third_cabc

    def reduced(self, name: str, tensors: Array) -> Array:
        """[..., c]: the components of α or β."""
        return np.tensordot(tensors, np.moveaxis(basis := self._basis(name), 0, -1), basis.ndim - 1)

    def components(self, strengths: Strengths, frequencies_w: Array) -> dict[str, Array]:
        """[w, c] by name: "alpha" between the bands, and "beta" and "shift" if they were asked for."""
        names = [name for name in ("alpha", "single", "shift") if name in strengths]
        together = self.energies.susceptibility(np.hstack([strengths[name] for name in names]), frequencies_w)
        alpha_wc, *others = np.split(together, np.cumsum([strengths[name].shape[1] for name in names[:-1]]), axis=1)
        if not others:
            return {"alpha": alpha_wc}
        # The poles of a double resonance are smoothed, which takes a little from the static value.
        missed_c = (strengths["beta"] - strengths["double"] - strengths["single"]).sum(axis=0)
        beta_wc = self.energies.susceptibility(strengths["double"], 2 * frequencies_w) + others[0] + missed_c
        return {"alpha": alpha_wc, "beta": beta_wc, "shift": others[1].imag / np.pi}

    def tensors(self, strengths: Strengths, frequencies_w: Array) -> dict[str, Array]:
        """The same in Cartesian axes. A metal's α holds the Drude term −D/(ω (ω + 2iη)), and "drude" is D."""
        found = self.components(strengths, frequencies_w)
        if "drude" in strengths:
            found["drude"] = strengths["drude"].sum(axis=0)
            found["alpha"] -= np.outer(1 / (frequencies_w**2 + frequencies_w.imag**2), found["drude"])
        return {name: np.tensordot(c, self._basis(name), 1) for name, c in found.items()}
