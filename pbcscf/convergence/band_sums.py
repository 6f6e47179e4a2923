"""Sums over the bands in fixed potentials. They show what another k mesh or another basis would do to a result.

The potentials F0, F1 and F2 converge far sooner than the sums do, with the mesh and with the basis. So they are held,
and only the sums are taken again: one pass over the k points, with no self-consistency.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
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
from pbcscf.response.band_terms import alpha_term, dynamic_terms, frequencies_of, static_terms
from pbcscf.response.field import FieldCoupling
from pbcscf.response.quadrature import Pocket, Quadrature
from pbcscf.response.static import StaticResponse
from pbcscf.response.sternheimer import lattice_trace
from pbcscf.runtime.work import map_over
from pbcscf.system.kpoints.irreducible import KPoints, Mesh, sample_of
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.tensors import group_average, symmetrise

Values = Mapping[str, Array]
_INHERITED = {"beta": 3.0, "gamma": 6.0}
"""An error in the first order grows by about these factors in the higher tensors."""
_DEGENERATE, _LEAST_STRENGTH = 1e-4, 0.01
"""In Ha, for transitions that count as one; and the oscillator strength that a change is at least compared with."""
_POWER_OF_THE_GAP = {"alpha": 0.15, "beta": 0.6, "gamma": 4.0}
"""−d ln(tensor)/d ln(gap), as in GaAs, where only the narrowest gap changes."""
_STATIC = (*TENSORS, "alpha_uncoupled")
_WITHOUT_AN_ERROR = ("alpha_uncoupled", "alpha_harmonic", "alpha_scan")
_IN_THE_POTENTIALS = {"alpha": 0.03, "beta": 0.08, "gamma": 0.04}
"""The error that the potentials of a coarser mesh leave, as a share of what the finer sums have added."""
_WITH_EXCHANGE, _WHERE_ABSORBED = 0.25, 0.3
"""That share with exact exchange, whose potential changes from one k point to the next; and with a broadening."""
_WITH_THE_NUCLEI = 0.15
"""And beside the Born charges. It holds for α too, as the force constants take the same mesh and have no finer sums."""


class BandSums(ABC):
    ground: Solution

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.ground.system)

    @property
    def kpoints(self) -> KPoints:
        """Those of the solution."""
        return self.ground.system.kpoints

    @cached_property
    def _by_mesh(self) -> dict[Mesh, KPoints]:
        return {}

    def kpoints_on(self, mesh: Mesh) -> KPoints:
        if mesh not in self._by_mesh:
            self._by_mesh[mesh] = self.quadrature.on(mesh)
        return self._by_mesh[mesh]

    def corrected_by(self, corrections: Values) -> "BandSums":
        """The same sums, whose changes are relative to results that have these added."""
        return self

    def knowing(self, results: Values) -> "BandSums":
        """The same sums, whose changes are relative to these results too."""
        return self

    def share_of_the_potentials(self, name: str) -> float:
        """The share of a change in the sums that may be left as an error, because the potentials did not follow."""
        return 1.0

    def work_a_point(self) -> float:
        """Roughly, in multiplications."""
        return self.ground.system.channels * self.ground.system.orbital_count**3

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
    pockets: Sequence[Pocket] = ()
    is_complete: bool = False
    """Whether there is a sum for every result, as corrections need. Fewer will do for the errors."""

    @property
    def quadrature(self) -> Quadrature:
        return Quadrature(self.ground.system, self.pockets)

    @cached_property
    def kpoints(self) -> KPoints:
        return self.solved.kpoints if self.solved else self.quadrature.to_solve_on()

    @property
    def edge(self) -> float:
        """The least direct gap that is known, in Ha."""
        return min([direct_gap_on_the_mesh(self.ground) + self.ground.scissor, *(each.gap for each in self.pockets)])

    def corrected_by(self, corrections: Values) -> "TensorSums":
        return replace(self, tensors=corrected(self.tensors, corrections))

    def knowing(self, results: Values) -> "TensorSums":
        return replace(self, tensors={**self.tensors, **results})

    def share_of_the_potentials(self, name: str) -> float:
        tensor, _, when = name.partition("_")
        # The potentials at a frequency part from the static ones near a resonance, and only α is stationary in them.
        harmonic = TENSORS.index(tensor) + 1 if when and tensor != "alpha" else 0
        nearness = min(harmonic * frequencies_of(self.settings).real.max(initial=0) / self.edge, 1)
        return max(
            _IN_THE_POTENTIALS[tensor] * (1 + 2 * nearness**4),
            _WITH_EXCHANGE * self.ground.system.has_lattice_exchange,
            _WITH_THE_NUCLEI * self.settings.born,
            _WHERE_ABSORBED * bool(when and self.settings.broadening),
        )

    def work_a_point(self) -> float:
        return super().work_a_point() * (
            1 + len(frequencies_of(self.settings)) * TENSORS.index(self.settings.upto) ** 3
        )

    def total_asx(self) -> Array:
        """A + F1"""
        return self.focks[0] if self.holds_the_position else self.ground.hamiltonian.with_position(self.focks[0])

    def potentials(self) -> list[Array]:
        """The potentials that the derivatives for the atoms take: A + F1, and F2 for the Raman tensors."""
        return [self.total_asx(), *self.focks[1 : 1 + self.settings.raman]]

    @classmethod
    def of(cls, static: StaticResponse, settings: ResponseSettings, pockets: Sequence[Pocket] = ()) -> "TensorSums":
        is_complete = static.ground.given.refines_sums
        return cls(static.ground, settings, static.focks, static, static.tensors, False, pockets, is_complete)

    @classmethod
    def uncoupled(cls, ground: Solution, upto: str, pockets: Sequence[Pocket] = ()) -> "TensorSums":
        zeros = [np.zeros((count, *ground.fock_sx.shape)) for count in (3, 6)[: 1 + (upto == "gamma")]]
        return cls(ground, ResponseSettings(upto), zeros, pockets=pockets)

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
        before = replace(self, is_complete=False)
        after = replace(before, ground=ground, focks=list(map(np.add, self.focks, changes))).over(points, rotations)
        twice = symmetrise(lattice_trace(densities[0], changes[0]), rotations)
        after = {name: value + twice if name.startswith("alpha") else value for name, value in after.items()}
        return self.changes(before.over(points, rotations), after)

    def sample(self) -> KPoints:
        system = self.ground.system
        return sample_of(system.mesh, system.structure, system.symmetry)

    def over(self, kpoints: KPoints, rotations: Array, completion: int | None = None) -> Values:
        if completion is None and (known := self._known_on(kpoints)):
            parts = [known]
        else:
            total_asx, edge, position_ax = self.total_asx(), self.edge, self.ground.hamiltonian.position_ax

            def of_frame(coupling: FieldCoupling) -> dict[str, Array]:
                frame, total_ax = coupling.frame, total_asx[:, coupling.frame.spin]
                terms = static_terms(coupling, self.settings.upto, total_ax, self.focks)
                if self.is_complete:
                    terms["alpha_uncoupled"] = alpha_term(frame, coupling.first_source(position_ax) / frame.excitations)
                return terms | dynamic_terms(coupling, self.settings, total_ax, self.focks, edge, self.is_complete)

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
        uncoupled = {"alpha_uncoupled": self.solved.tensors["alpha_uncoupled"]} if self.is_complete else {}
        return self.solved.band_sums | uncoupled if kpoints.equals(self.kpoints) else {}

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        rotations = self.ground.system.point_group
        errors: dict[str, float] = {}
        ends = {name: self.tensors.get(name, before[name]) + after[name] - before[name] for name in before}
        for name in (name for name in before if name not in _WITHOUT_AN_ERROR):
            change, end = (_averaged(name, tensor, rotations) for tensor in (after[name] - before[name], ends[name]))
            changes, norms = (
                np.linalg.norm(t.reshape(1 if name in TENSORS else len(t), -1), axis=1) for t in (change, end)
            )
            result = name if name in TENSORS else name.partition("_")[0] + "_dynamic"
            relative = np.nan_to_num(changes / np.maximum(norms, least_norm(ends)))  # γ is NaN where it is left out
            errors[result] = max(errors.get(result, 0), float(relative.max()))
        return errors

    def unseen_mesh_errors(self) -> dict[str, float]:
        """The relative errors from the range of exact exchange and from a narrow gap, which the mesh sets too."""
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
        of_the_gap = self.quadrature.error_of_the_gap()
        return {name: error + _POWER_OF_THE_GAP[name.partition("_")[0]] * of_the_gap for name, error in errors.items()}


def corrected(tensors: Values, corrections: Values) -> dict[str, Array]:
    return {name: tensor + corrections.get(name, 0) for name, tensor in tensors.items()}


def least_norm(tensors: Values) -> float:
    """The least norm that an error is relative to. A forbidden β is noise; one that matters is far above α/100."""
    return 0.02 * float(np.linalg.norm(tensors["alpha"])) + 1e-6


def _averaged(name: str, tensor: Array, rotations: Array) -> Array:
    return symmetrise(tensor, rotations) if name in _STATIC else np.array([group_average(t, rotations) for t in tensor])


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
