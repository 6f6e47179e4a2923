"""Sums over the bands in fixed potentials. They show what another k mesh or another basis would do to a result.

The potentials F0, F1 and F2 converge far sooner than the sums do, with the mesh and with the basis. So they are held,
and only the sums are taken again: one pass over the k points, with no self-consistency.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pbcscf._types import Array
from pbcscf.bands.orthonormal import DROPPED_LEVEL, k_batches
from pbcscf.ground.checks.exchange_error import fock_change
from pbcscf.ground.gap import direct_gap_on_the_mesh
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.exchange.kernel import is_cut_by_choice
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.hamiltonian.recipe import LinearMap
from pbcscf.response.band_terms import dynamic_terms, static_terms
from pbcscf.response.field import FieldCoupling
from pbcscf.response.static import StaticResponse
from pbcscf.response.sternheimer import lattice_trace
from pbcscf.runtime.work import map_over
from pbcscf.system.kpoints.irreducible import KPoints, sample_of
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.tensors import group_average, symmetrise

Values = Mapping[str, Array]
_INHERITED = {"beta": 3.0, "gamma": 6.0}
"""An error in the first order grows by about these factors in the higher tensors."""
_DEGENERATE, _LEAST_STRENGTH = 1e-4, 0.01
"""In Ha, for transitions that count as one; and the oscillator strength that a change is at least compared with."""


class BandSums(ABC):
    ground: Solution

    @abstractmethod
    def over(self, kpoints: KPoints, rotations: Array, completion: int | None = None) -> Values:
        """The sums over these points, averaged by `rotations`. Given a `completion`, only its functions are used."""

    @abstractmethod
    def changes(self, before: Values, after: Values) -> dict[str, float]:
        """The change of each sum, relative to the result that it stands for."""

    @abstractmethod
    def carried_to(self, probe: Solution) -> "BandSums":
        """The same sums in a larger basis, with the potentials of the same densities."""

    def changes_with(self, coarser_fit: LinearMap) -> dict[str, float]:
        """The relative change of each result when exact exchange takes the coarser fit."""
        points, rotations = self.sample(), self.ground.system.point_group
        other = self.carried_to(
            replace(self.ground, fock_sx=self.ground.fock_sx + fock_change(self.ground, coarser_fit))
        )
        return self.changes(self.over(points, rotations), other.over(points, rotations))

    def sample(self) -> KPoints:
        """The points that are enough to compare two bases on."""
        return self.ground.system.kpoints.with_weight()

    def unseen_mesh_errors(self) -> dict[str, float]:
        return {}

    def _each_frame(
        self, kpoints: KPoints, completion: int | None, function: Callable[[FieldCoupling], Any]
    ) -> list[Any]:
        def of_batch(points: slice) -> list[Any]:
            frames = self.ground.bands.frames(kpoints.vectors[points], kpoints.weights[points], completion)
            return [function(FieldCoupling(self.ground, frame)) for frame in frames]

        batches = k_batches(len(kpoints), self.ground.system.orbital_count)
        return [
            row
            for part in map_over(of_batch, batches, "sums over the bands", self.ground.system.orbital_count)
            for row in part
        ]


@dataclass(frozen=True, eq=False)
class TensorSums(BandSums):
    """The Taylor coefficients of the band energy, as contributions to α, β and γ."""

    ground: Solution
    settings: ResponseSettings
    focks: Sequence[Array]
    solved: StaticResponse | None = None
    tensors: Values = field(default_factory=dict)
    """What the changes are relative to; without them, the sums themselves."""
    holds_the_position: bool = False
    """Whether A has been added to the first of the `focks`, which saves a copy."""

    def total_asx(self) -> Array:
        """A + F1"""
        return self.focks[0] if self.holds_the_position else self.ground.hamiltonian.with_position(self.focks[0])

    def potentials(self) -> list[Array]:
        """The potentials that the derivatives for the atoms take: A + F1, and F2 for the Raman tensors."""
        return [self.total_asx(), *self.focks[1 : 1 + self.settings.raman]]

    @classmethod
    def of(cls, static: StaticResponse, settings: ResponseSettings) -> "TensorSums":
        return cls(static.ground, settings, static.focks, static, static.tensors)

    @classmethod
    def uncoupled(cls, ground: Solution, upto: str) -> "TensorSums":
        zeros = [np.zeros((count, *ground.fock_sx.shape)) for count in (3, 6)[: 1 + (upto == "gamma")]]
        return cls(ground, ResponseSettings(upto), zeros)

    def carried_to(self, probe: Solution) -> "TensorSums":
        assert self.solved is not None
        own, larger = self.ground.hamiltonian, probe.hamiltonian
        kernel = larger.linearise(probe.density_sx)
        adopted, densities = partial(adopt, larger.pairs, Layout.of(own.pairs)), self.solved.densities
        focks = [kernel.linear(adopted(density), rank) for rank, density in enumerate(densities, 1)]
        if len(focks) > 1:
            focks[1] += kernel.quadratic(adopted(densities[0]))
        if is_static := not self.settings.omega:
            focks[0] = larger.with_position(np.ascontiguousarray(focks[0]), in_place=True)
        # The sums of another functional are of another size, so its changes are taken relative to those.
        is_alike = probe.system.functional == self.ground.system.functional
        return TensorSums(
            probe, self.settings, focks, tensors=self.tensors if is_alike else {}, holds_the_position=is_static
        )

    def changes_with(self, coarser_fit: LinearMap) -> dict[str, float]:
        """A sum in a fixed potential counts the change of the highest potential twice, which is undone here."""
        assert self.solved is not None
        points, rotations, densities = self.sample(), self.ground.system.point_group, self.solved.densities
        changes = [coarser_fit(densities[0], 1), np.zeros(())]
        if len(densities) > 1 and is_cut_by_choice(self.ground.system):  # the second order reaches the furthest
            changes[1] = coarser_fit(densities[1], 2) / 2
        ground = replace(self.ground, fock_sx=self.ground.fock_sx + fock_change(self.ground, coarser_fit))
        after = replace(self, ground=ground, focks=list(map(np.add, self.focks, changes))).over(points, rotations)
        twice = symmetrise(lattice_trace(densities[0], changes[0]), rotations)
        after = {name: value + twice if name.startswith("alpha") else value for name, value in after.items()}
        return self.changes(self.over(points, rotations), after)

    def sample(self) -> KPoints:
        system = self.ground.system
        return sample_of(system.mesh, system.structure, system.symmetry)

    def over(self, kpoints: KPoints, rotations: Array, completion: int | None = None) -> Values:
        if completion is None and (known := self._known_on(kpoints)):
            parts = [known]
        else:
            total_asx, edge = self.total_asx(), direct_gap_on_the_mesh(self.ground) + self.ground.scissor

            def of_frame(coupling: FieldCoupling) -> dict[str, Array]:
                total_ax = total_asx[:, coupling.frame.spin]
                static = static_terms(coupling, self.settings.upto, total_ax, self.focks)
                return static | dynamic_terms(coupling, self.settings, total_ax, self.focks, edge)

            parts = self._each_frame(kpoints, completion, of_frame)
        return {name: _averaged(name, np.sum([part[name] for part in parts], axis=0), rotations) for name in parts[0]}

    def _known_on(self, kpoints: KPoints) -> dict[str, Array]:
        if (
            not self.solved
            or self.solved.focks is not self.focks
            or self.settings.upto != "beta"
            or self.settings.omega
        ):
            return {}
        return self.solved.band_sums if np.array_equal(kpoints.vectors, self.ground.kpoints) else {}

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        rotations, errors = self.ground.system.point_group, {}
        ends = {name: self.tensors.get(name, before[name]) + after[name] - before[name] for name in before}
        for name in before:
            change, end = (_averaged(name, tensor, rotations) for tensor in (after[name] - before[name], ends[name]))
            changes, norms = (
                np.linalg.norm(t.reshape(1 if name in TENSORS else len(t), -1), axis=1) for t in (change, end)
            )
            errors[name] = float((changes / np.maximum(norms, least_norm(ends))).max())
        return errors

    def unseen_mesh_errors(self) -> dict[str, float]:
        """The relative errors from the range of exact exchange, which the mesh sets too."""
        errors: dict[str, float] = {}
        rotations, truncated = (
            self.ground.system.point_group,
            self.solved.truncation_errors if self.solved else {},
        )
        for name in (name for name in TENSORS if name in self.tensors):
            norm = float(np.linalg.norm(self.tensors[name]))
            missed = float(np.linalg.norm(symmetrise(truncated[name], rotations))) if name in truncated else 0.0
            inherited = _INHERITED.get(name, 0) * errors.get("alpha", 0) * norm
            errors[name] = errors[f"{name}_dynamic"] = (missed + inherited) / max(norm, least_norm(self.tensors))
        return errors


def least_norm(tensors: Values) -> float:
    """The least norm that an error is relative to. A forbidden β is noise; one that matters is far above α/100."""
    return 0.02 * float(np.linalg.norm(tensors["alpha"])) + 1e-6


def _averaged(name: str, tensor: Array, rotations: Array) -> Array:
    return symmetrise(tensor, rotations) if name in TENSORS else np.array([group_average(t, rotations) for t in tensor])


@dataclass(frozen=True, eq=False)
class TransitionSums(BandSums):
    """The lowest transitions between bands, and their total strength, which stand for as many excitations."""

    ground: Solution
    count: int

    def carried_to(self, probe: Solution) -> "TransitionSums":
        return replace(self, ground=probe)

    def over(self, kpoints: KPoints, rotations: Array, completion: int | None = None) -> Values:
        position_ax = self.ground.hamiltonian.position_ax

        def lowest(coupling: FieldCoupling) -> Array:
            frame = coupling.frame
            gaps, weights = np.broadcast_arrays(frame.excitations, frame.weights_k[:, None, None])
            strengths = 2 / 3 * gaps * weights * (np.abs(coupling.first_source(position_ax)) ** 2).sum(axis=0)
            rows = np.array([gaps, strengths, weights]).reshape(3, -1)
            return rows[:, np.argsort(rows[0])[: 2 * self.count + 50]]

        rows = np.hstack(self._each_frame(kpoints, completion, lowest))
        gaps, strengths, weights = rows[:, np.argsort(rows[0])]
        # Γ stands for one point, and each other for its whole star.
        copies = np.rint(weights / (self.ground.system.occupation * kpoints.weights.min())).astype(int)
        energies = np.repeat(gaps, copies * (gaps < DROPPED_LEVEL / 2))[: self.count]
        return {"energies": energies, "strength": strengths[gaps < energies.max(initial=0) + _DEGENERATE].sum()}

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        common = min(len(before["energies"]), len(after["energies"]))
        ratios = before["energies"][:common] / after["energies"][:common]
        old, new = float(before["strength"]), float(after["strength"])
        strength = abs(new - old) / max(old, new, _LEAST_STRENGTH)
        return {"excitations": float(np.abs(ratios - 1).max(initial=0)), "oscillator_strengths": float(strength)}
