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
from pbcscf.ground.exchange_probe import fock_change
from pbcscf.ground.gap import direct_gap_on_the_mesh
from pbcscf.ground.orbitals import DROPPED_LEVEL, k_batches
from pbcscf.ground.solution import Solution
from pbcscf.hamiltonian.exchange.kernel import is_cut_by_choice
from pbcscf.hamiltonian.lattice.adoption import Layout, adopt
from pbcscf.hamiltonian.recipe import LinearMap
from pbcscf.response.cubic import Mixing, joined, ways_of
from pbcscf.response.dynamic import band_betas, frequencies_of
from pbcscf.response.dynamic_gamma import nine_pairs
from pbcscf.response.equations import lattice_trace, unpack_both
from pbcscf.response.field import FieldCoupling, squared_density, squared_energy
from pbcscf.response.frame import frames_at
from pbcscf.response.quadratic import Wave
from pbcscf.response.static import StaticResponse
from pbcscf.runtime.work import map_over
from pbcscf.system.kpoints.irreducible import KPoints, sample_of
from pbcscf.system.settings import TENSORS, ResponseSettings
from pbcscf.system.tensors import group_average, symmetrise, unpack_pairs

Values = Mapping[str, Array]
_INHERITED = {"beta": 3.0, "gamma": 6.0}
"""An error in the first order grows by about these factors in the higher tensors."""
_NEAR_THE_EDGE = 0.97
_DEGENERATE, _LEAST_STRENGTH = 1e-4, 0.01


class BandSums(ABC):
    ground: Solution

    @abstractmethod
    def over(self, kpoints: KPoints, rotations: Array, level: int | None = None) -> Values:
        """`rotations` make the points whole. Given a `level`, only the functions up to it are used."""

    @abstractmethod
    def changes(self, before: Values, after: Values) -> dict[str, float]:
        """Relative to the results that the sums stand for."""

    @abstractmethod
    def carried_to(self, probe: Solution) -> "BandSums":
        """The same sums in a larger basis, with the potentials of the same densities."""

    def changes_with(self, rougher: LinearMap) -> dict[str, float]:
        """Relative: what that change of the Fock matrices does to the results."""
        points, rotations = self.sample(), self.ground.system.point_group
        other = self.carried_to(replace(self.ground, fock_sx=self.ground.fock_sx + fock_change(self.ground, rougher)))
        return self.changes(self.over(points, rotations), other.over(points, rotations))

    def sample(self) -> KPoints:
        """The points that are enough to compare two bases on."""
        return self.ground.system.kpoints.with_weight()

    def unseen_mesh_errors(self) -> dict[str, float]:
        return {}

    def _each_frame(self, kpoints: KPoints, level: int | None, function: Callable[[FieldCoupling], Any]) -> list[Any]:
        def of_batch(points: slice) -> list[Any]:
            frames = frames_at(self.ground, kpoints.vectors[points], kpoints.weights[points], level)
            return [function(FieldCoupling(self.ground, frame)) for frame in frames]

        batches = k_batches(len(kpoints), self.ground.system.basis_size)
        return [
            row
            for part in map_over(of_batch, batches, "sums over the bands", self.ground.system.basis_size)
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

    def changes_with(self, rougher: LinearMap) -> dict[str, float]:
        """A sum in a fixed potential counts the change of the highest potential twice, which is undone here."""
        assert self.solved is not None
        points, rotations, densities = self.sample(), self.ground.system.point_group, self.solved.densities
        changes = [rougher(densities[0], 1), np.zeros(())]
        if len(densities) > 1 and is_cut_by_choice(self.ground.system):  # the second order reaches the furthest
            changes[1] = rougher(densities[1], 2) / 2
        ground = replace(self.ground, fock_sx=self.ground.fock_sx + fock_change(self.ground, rougher))
        after = replace(self, ground=ground, focks=list(map(np.add, self.focks, changes))).over(points, rotations)
        twice = symmetrise(lattice_trace(densities[0], changes[0]), rotations)
        after = {name: value + twice if name.startswith("alpha") else value for name, value in after.items()}
        return self.changes(self.over(points, rotations), after)

    def sample(self) -> KPoints:
        system = self.ground.system
        return sample_of(system.mesh, system.structure, system.symmetry)

    def over(self, kpoints: KPoints, rotations: Array, level: int | None = None) -> Values:
        if level is None and (known := self._known_on(kpoints)):
            parts = [known]
        else:
            total_asx = self.total_asx()

            def of_frame(coupling: FieldCoupling) -> dict[str, Array]:
                total_ax = total_asx[:, coupling.frame.spin]
                return self._static(coupling, total_ax) | self._dynamic(coupling, total_ax)

            parts = self._each_frame(kpoints, level, of_frame)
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

    def _static(self, coupling: FieldCoupling, total_ax: Array) -> dict[str, Array]:
        frame = coupling.frame
        if self.settings.upto == "alpha":
            source = coupling.first_source(total_ax)
            return {"alpha": 2 * frame.trace(source, source / frame.excitations)}
        p1, source = coupling.second_source(total_ax)
        sums = {"alpha": 2 * frame.trace(p1, frame.excitations * p1)}
        sums["beta"] = -6 * unpack_pairs(frame.trace(source, p1))
        if self.settings.upto == "gamma":
            fock_dx = self.focks[1][:, frame.spin]
            source = source + frame.block(fock_dx)
            fourth = squared_energy(frame, p1) + frame.traces_with(fock_dx, squared_density(frame, p1))
            sums["gamma"] = -24 * unpack_both(fourth - frame.trace(source, source / frame.excitations))
        return sums

    @property
    def _edge(self) -> float:
        return direct_gap_on_the_mesh(self.ground) + self.ground.scissor

    def _dynamic(self, coupling: FieldCoupling, total_ax: Array) -> dict[str, Array]:
        """In the static potential: α at each frequency; both β, the Kerr γ and the third harmonic's at the highest."""
        frame, fock_asx, frequencies = coupling.frame, self.focks[0], frequencies_of(self.settings)
        if not len(frequencies):
            return {}
        source = coupling.first_source(total_ax) * np.sqrt(frame.weights_k)[:, None, None]
        strengths, gaps = (source[:, None].conj() * source).real.reshape(9, -1), frame.excitations.ravel()
        alphas = [strengths @ (2 * gaps / (gaps**2 - w**2)) for w in frequencies]
        sums = {"alpha_dynamic": np.reshape(alphas, (-1, 3, 3))}
        if self.settings.upto != "alpha":
            focks, highest = np.array([fock_asx, 0 * fock_asx]), frequencies[frequencies.real.argmax()]
            sums["beta_dynamic"] = band_betas(coupling, *(Wave(n * highest, focks) for n in range(3)))
        if self.settings.upto == "gamma" and not self.settings.broadening:
            # The third harmonic is left out near the absorption edge, as far as the mesh shows that.
            below = frequencies[3 * frequencies < _NEAR_THE_EDGE * self._edge].max(initial=0)
            static_pcsx, gammas = nine_pairs(self.focks[1])[None], []
            for name, frequency in (("gamma_kerr", highest), ("gamma_thg", below)):
                mixing, ways = Mixing(coupling, {n: Wave(n * frequency, focks) for n in range(4)}), ways_of([name])
                parts = mixing.energies(ways, {inner: static_pcsx for inner, _ in ways}, static_pcsx)
                gammas.append(-joined(name, dict(zip(ways, parts, strict=True))))
            sums["gamma_dynamic"] = np.array(gammas)
        return sums

    def changes(self, before: Values, after: Values) -> dict[str, float]:
        rotations, errors = self.ground.system.point_group, {}
        ends = {name: self.tensors.get(name, before[name]) + after[name] - before[name] for name in before}
        for name in before:
            change, end = (_averaged(name, tensor, rotations) for tensor in (after[name] - before[name], ends[name]))
            changes, norms = (
                np.linalg.norm(t.reshape(1 if name in TENSORS else len(t), -1), axis=1) for t in (change, end)
            )
            errors[name] = float((changes / np.maximum(norms, _floor(ends))).max())
        return errors

    def unseen_mesh_errors(self) -> dict[str, float]:
        """From the range of exact exchange, which the mesh sets too."""
        errors: dict[str, float] = {}
        rotations, truncated = (
            self.ground.system.point_group,
            self.solved.truncation_errors if self.solved else {},
        )
        for name in (name for name in TENSORS if name in self.tensors):
            norm = float(np.linalg.norm(self.tensors[name]))
            missed = float(np.linalg.norm(symmetrise(truncated[name], rotations))) if name in truncated else 0.0
            inherited = _INHERITED.get(name, 0) * errors.get("alpha", 0) * norm
            errors[name] = errors[f"{name}_dynamic"] = (missed + inherited) / max(norm, _floor(self.tensors))
        return errors


def _floor(tensors: Values) -> float:
    """A β that symmetry forbids is noise. One that matters is far above a hundredth of α, in atomic units."""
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

    def over(self, kpoints: KPoints, rotations: Array, level: int | None = None) -> Values:
        position_ax = self.ground.hamiltonian.position_ax

        def lowest(coupling: FieldCoupling) -> Array:
            frame = coupling.frame
            gaps, weights = np.broadcast_arrays(frame.excitations, frame.weights_k[:, None, None])
            strengths = 2 / 3 * gaps * weights * (np.abs(coupling.first_source(position_ax)) ** 2).sum(axis=0)
            rows = np.array([gaps, strengths, weights]).reshape(3, -1)
            return rows[:, np.argsort(rows[0])[: 2 * self.count + 50]]

        rows = np.hstack(self._each_frame(kpoints, level, lowest))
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
