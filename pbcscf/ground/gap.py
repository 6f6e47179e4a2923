"""The band gap over the whole Brillouin zone, between the mesh points too."""

from collections.abc import Callable
from itertools import product

import numpy as np

from pbcscf._types import Array
from pbcscf._units import EV_PER_HARTREE
from pbcscf.errors import InputError
from pbcscf.ground.solution import Solution
from pbcscf.runtime.work import team
from pbcscf.solvers.roothaan import band_edges
from pbcscf.system.kpoints.irreducible import choose_mesh
from pbcscf.system.kpoints.point_lists import star_keys
from pbcscf.system.settings import ResponseSettings
from pbcscf.system.system import Spin, System

_LARGE_CELL = 200
"""In basis functions. Each point is then dear, and the zone is small: one start and fewer directions will do."""
_MANY_POINTS = 50  # irreducible ones: an SCF then diagonalises several times as often as the search for the gaps
_MOST_STEPS = 60  # a bound on the pattern search, in which each step moves a point or halves its stride
_ABOUT_A_MEV = 3e-5  # in Ha: the tolerance of the gaps that are reported
_SLACK_OVER_GAIN = 8
"""If no neighbour of a point is lower, a parabola through them dips below it by at most their rise over this."""
_FINEST_MESH = 1_441_440
"""Points that are nearer than its step count as one. Most meshes divide it."""
_MOST_HIDDEN = 2 / EV_PER_HARTREE
"""The most that a gap closes between the usual mesh's points, beyond its bands' widths. A Dirac cone hides less."""
_LEAST_FOR_RESPONSE = 0.02 / EV_PER_HARTREE
"""A narrower gap is within the error of the bands, and the response diverges as it closes."""
_NO_GAP = (
    "The band gap closes {}: with {} this is a metal or a semimetal, in which a field drives a current. The response "
    "and the excitations need a gap, and no scissor opens one. If you expect one, check the structure, or use a "
    "functional with a wider gap: {}. With smearing, pbcscf spectrum gives the optics of a metal."
)


class _Edges:
    """The highest filled level and the lowest empty one at any k. Each star of points is diagonalised once."""

    def __init__(self, ground: Solution) -> None:
        self.ground = ground
        # Ranks that work together must all lack the same points.
        self._known: dict[int, Array] = ground.remembered(("band edges", team()), dict)
        self._known.update(zip(self._keys(ground.kpoints), self._of(ground.eigenvalues), strict=True))

    def _keys(self, vectors_k: Array) -> list[int]:
        system = self.ground.system
        return star_keys(vectors_k, system.structure, system.symmetry.point_group, _FINEST_MESH).tolist()

    def _of(self, levels_skn: Array) -> Array:
        filled, empty = band_edges(levels_skn, self.ground.system.bands_s)
        return np.clip([-filled, empty], None, 1e3).transpose(2, 0, 1)

    def heights(self, vectors_k: Array) -> Array:
        """[edge, s, k]: minus the filled level, and the empty one. Their minima add up to the gap."""
        keys = self._keys(vectors_k)
        if new := {key: vector for key, vector in zip(keys, vectors_k, strict=True) if key not in self._known}:
            self._known.update(zip(new, self._of(self.ground.bands.levels(np.array(list(new.values())))), strict=True))
        return np.stack([self._known[key] for key in keys], axis=-1)

    def direct_heights(self, vectors_k: Array) -> Array:
        return self.heights(vectors_k).sum(axis=0, keepdims=True)


def gap_is_open(ground: Solution, least: float) -> tuple[bool, float]:
    """Whether each spin has a gap above `least` at every k; and the smallest gap that was seen. Both are in Ha."""
    gap = float(_search(ground, _Edges(ground).heights, least).sum(axis=0).min())
    return gap >= least, gap


def _fundamental(edges: _Edges) -> float:
    return float(_search(edges.ground, edges.heights, None, _ABOUT_A_MEV).min(axis=1).sum())


def fundamental_gap(ground: Solution) -> float:
    """min ε_empty − max ε_filled over all k and both spins, in Ha; to about a meV."""
    return ground.remembered("gap", lambda: _fundamental(_Edges(ground)))


def direct_gap(ground: Solution, ceiling: float) -> float:
    """min_k (ε_empty − ε_filled) + scissor in Ha, if that is at most `ceiling`; else some gap above that."""
    heights_at = _Edges(ground).direct_heights
    gap = float(_search(ground, heights_at, ceiling - ground.scissor).min()) + ground.scissor
    return gap if gap > ceiling else float(_search(ground, heights_at, None).min()) + ground.scissor


def direct_gaps_below(ground: Solution, ceiling: float) -> Array:
    """[k, 3]: the points on the mesh, and on the way to the least direct gap, where that gap is below `ceiling`.

    They are in the order of their gaps, which hold the scissor.
    """
    edges, seen = _Edges(ground), []

    def heights_at(vectors_k: Array) -> Array:
        heights = edges.direct_heights(vectors_k)
        seen.append(np.column_stack([vectors_k, heights.min(axis=(0, 1)) + ground.scissor]))
        return heights

    if _search(ground, heights_at, ceiling - ground.scissor).min() + ground.scissor < ceiling:
        _search(ground, heights_at, None, _ABOUT_A_MEV)
    rows = np.vstack(seen)
    rows = rows[np.argsort(rows[:, 3].round(9), kind="stable")]
    return rows[rows[:, 3] < ceiling, :3]


def direct_gap_on_the_mesh(ground: Solution) -> float:
    filled, empty = band_edges(ground.eigenvalues, ground.system.bands_s)
    return float((empty - filled).min())


def gaps_are_cheap(system: System) -> bool:
    """Whether the search for both gaps, some 200 diagonalisations, is short beside the SCF."""
    return system.orbital_count <= 2 * _LARGE_CELL or not system.is_solid or len(system.kpoints) >= _MANY_POINTS


def reported_gaps(ground: Solution) -> tuple[float | None, float | None]:
    """The fundamental gap, which is 0 in a metal; and the direct one, which a metal lacks. Both are in Ha."""

    def searched() -> tuple[float, float]:
        fundamental, direct = _fundamental(edges := _Edges(ground)), direct_gap_on_the_mesh(ground)
        if direct > fundamental + _ABOUT_A_MEV:  # else no point can have a smaller one
            direct = float(_search(ground, edges.direct_heights, None, _ABOUT_A_MEV).min())
        return float(np.clip(fundamental, 0, max(direct, 0))), direct

    if not ground.converged:
        return None, None
    return ground.remembered("reported gaps", searched) if ground.gap else (ground.gap, None)


def _require_own_orbitals(system: System) -> None:
    if system.spin is Spin.RESTRICTED_OPEN:
        raise InputError("There is no response for a restricted open shell. Drop rohf, for an unrestricted one.")


def require_support(system: System, settings: ResponseSettings, excitations: bool = False) -> None:
    """Raises InputError for a response that the method lacks."""
    _require_own_orbitals(system)
    if system.settings.spin_orbit and system.is_polarised:
        raise InputError(
            "A magnet gets its spin-orbit coupling only after the SCF, so its response would lack it. Drop spin_orbit."
        )
    if system.settings.spin_orbit and excitations:
        raise InputError(
            "Spin-orbit coupling mixes singlets and triplets, whose excitations need a kernel for the spin density. "
            "That is not supported. Ask for a spectrum with a broadening, or drop spin_orbit."
        )
    name = system.functional.name
    if system.functional.has_tau and (settings.omega or excitations):
        raise InputError(
            f"{name} is a meta-GGA, whose τ needs a term in the current once the field varies in time. That is not "
            "supported. Ask for the static α, or use a GGA or a hybrid."
        )
    if system.functional.has_tau and settings.upto != "alpha":
        raise InputError(
            f"{name} is a meta-GGA, whose third derivatives are too rough for the grids, so it has no β, γ or Raman "
            "tensors. Ask for α and the Born charges, or use a GGA or a hybrid."
        )


def no_gap(system: System, where: str) -> InputError:
    functional = system.functional
    wider = "hse06 or pbe0" if functional.has_tau else "r2scan (for α alone), hse06 or pbe0"
    if functional.is_hybrid:
        wider = "one with more exact exchange, such as " + ("pbe0" if functional.full_exchange < 0.25 else "hf")
    if system.is_polarised and not functional.is_hybrid:
        wider += ", or a hubbard U for an open d or f shell"
    return InputError(_NO_GAP.format(where, functional.name, wider))


def require_gap(ground: Solution) -> None:
    """Raises InputError unless the state can respond to a field."""
    if not ground.converged:
        raise InputError("A response needs a converged ground state. Pass the result of run_scf.")
    _require_own_orbitals(ground.system)
    if ground.gap == 0 and ground.system.is_solid:
        raise no_gap(ground.system, "on the k mesh")
    if ground.is_partly_filled:
        raise InputError("The smearing leaves orbitals partly filled, and the response needs whole ones. Drop it.")
    is_open, gap = gap_is_open(ground, _LEAST_FOR_RESPONSE)
    if is_open:
        return
    if not ground.system.structure.dimension:
        raise InputError(
            f"The filled and empty orbitals are only {gap * EV_PER_HARTREE:.3f} eV apart, so the response diverges. "
            "Check the charge and the spin."
        )
    where = "between the points of the k mesh" if (ground.gap or 0) > _LEAST_FOR_RESPONSE else "on the k mesh"
    raise no_gap(ground.system, where)


def _search(
    ground: Solution, heights_at: Callable[[Array], Array], least: float | None, tolerance: float = 1e-6
) -> Array:
    """[edge, s]: a pattern search follows the band edges from the best mesh points, to their least heights.

    It stops early when the gap is below `least`, or when the bands are too flat around them to take it there.
    """
    system = ground.system
    structure, vectors_k = system.structure, ground.kpoints
    usual = system.on_mesh(choose_mesh(structure, None, None))
    if usual.mesh.count > system.mesh.count:
        system, vectors_k = usual, np.vstack([vectors_k, usual.kpoints.vectors])
    heights = heights_at(vectors_k)
    gaps = heights.min(axis=-1).sum(axis=0)
    if least is not None and (gaps - np.ptp(heights, axis=-1).sum(axis=0)).min() > least + _MOST_HIDDEN:
        return heights.min(axis=-1)
    breadth = 1 if system.orbital_count > _LARGE_CELL else 2
    starts = np.argsort(heights, axis=-1)[..., : breadth if least is None else 2]
    points, best = vectors_k[starts], np.take_along_axis(heights, starts, axis=-1)
    if structure.dimension:
        directions = np.array(
            [d for d in product((-1, 0, 1), repeat=structure.dimension) if 0 < np.abs(d).sum() <= breadth]
        )
        reciprocal = 2 * np.pi * np.linalg.pinv(structure.lattice[: structure.dimension]).T
        stencil = directions @ reciprocal / np.linalg.norm(directions @ reciprocal, axis=1, keepdims=True)
        steps = np.full(best.shape, np.pi / (structure.measure * system.kpoint_count) ** (1 / structure.dimension))
        slack, is_an_axis = np.full(best.shape, np.inf), np.abs(directions).sum(axis=1) == 1
        for _ in range(_MOST_STEPS):
            gaps = best.min(axis=-1).sum(axis=0)
            # Each edge may use up a third of the gap.
            room = _SLACK_OVER_GAIN * tolerance if least is None else (gaps[:, None] - least) / 3
            active = best - best.min(axis=-1, keepdims=True) - slack < -room
            if gaps.min() < (least or 0) or not active.any():
                break
            moves = {}
            for index in zip(*np.nonzero(active), strict=True):
                # A start that is behind only has to show whether its valley is deeper, and the axes do that.
                is_ahead = best[index] == best[index[:2]].min()
                moves[index] = points[index] + steps[index] * (stencil if is_ahead else stencil[is_an_axis])
            heights_at(np.vstack(list(moves.values())))  # all at once, for the threads
            for index, trials in moves.items():
                values = heights_at(trials)[index[:2]]
                if values.min() < best[index] - 1e-10:
                    points[index], best[index] = trials[values.argmin()], values.min()
                else:
                    steps[index], slack[index] = steps[index] / 2, values.max() - best[index]
    return best.min(axis=-1)
