"""The directions in which a second harmonic travels as fast as the waves that make it.

The harmonic is always the fast wave. In type 1 both fundamental waves are slow; in type 2 one is slow and one fast.
Angles are in degrees, θ from z and φ from x, in the frame of the tensors. All is for real ε.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array

TYPES = (1, 2)
PLANES = {"xy": ((90, 0), (90, 90)), "yz": ((0, 90), (90, 90)), "xz": ((0, 0), (90, 0))}
"""The principal planes, each as an arc from one (θ, φ) to another."""
_GRID_STEP, _ZOOMS = 2.0, 4
"""The search for the best direction starts on a grid of this step in degrees. Each zoom quarters it, to under 0.01°."""
_BISECTIONS = 32  # they narrow a step of the grid to under 10⁻⁹ degrees


class Match(NamedTuple):
    type: int
    theta_deg: float
    phi_deg: float
    d_eff_pm_per_v: float
    walk_off_deg: float
    """The angle between E and D: the largest among the three waves."""
    plane: str
    """A principal plane, or "best" for the largest d_eff."""


def _across(angles_n2: Array) -> Array:
    """[n, 2, 3]: the unit vectors along θ and φ."""
    (sin_t, sin_p), (cos_t, cos_p) = np.sin(np.radians(angles_n2.T)), np.cos(np.radians(angles_n2.T))
    return np.transpose([[cos_t * cos_p, cos_t * sin_p, -sin_t], [-sin_p, cos_p, 0 * cos_p]], (2, 0, 1))


class SecondHarmonic:
    def __init__(self, epsilon: Array, epsilon_harmonic: Array, d: Array | None = None) -> None:
        self._inverses, self._d = np.linalg.inv([epsilon, epsilon_harmonic]), np.zeros((3, 3, 3)) if d is None else d

    def _mismatch(self, kind: int, angles_n2: Array) -> Array:
        """Δn = n(2ω) less the mean n(ω) of both fundamentals. 1/n² are the eigenvalues of ε⁻¹ across the direction."""
        across = _across(angles_n2)
        (a, b), (_, c) = np.moveaxis(across @ self._inverses[:, None] @ across.swapaxes(1, 2), (2, 3), (0, 1))
        slow, fast = (((a + c) / 2 + sign * np.hypot((a - c) / 2, b)) ** -0.5 for sign in (-1, 1))
        return fast[1] - (slow[0] if kind == 1 else (slow[0] + fast[0]) / 2)

    def _roots(self, kind: int, grid_ij2: Array) -> Array:
        """[n, 2]: where the mismatch vanishes on the lines of a grid of angles."""
        is_matched = self._mismatch(kind, grid_ij2.reshape(-1, 2)).reshape(grid_ij2.shape[:2]) < 0
        down, along = np.diff(is_matched, axis=0), np.diff(is_matched, axis=1)
        starts = np.vstack([grid_ij2[:-1][down], grid_ij2[:, :-1][along]])
        ends = np.vstack([grid_ij2[1:][down], grid_ij2[:, 1:][along]])
        at_start = np.append(is_matched[:-1][down], is_matched[:, :-1][along])
        for _ in range(_BISECTIONS if len(starts) else 0):
            middles = (starts + ends) / 2
            is_before = ((self._mismatch(kind, middles) < 0) == at_start)[:, None]
            starts, ends = np.where(is_before, middles, starts), np.where(is_before, ends, middles)
        return (starts + ends) / 2

    def _figures(self, kind: int, angles_n2: Array) -> tuple[Array, Array]:
        """|d_eff| = |ê(2ω)·d:ê(ω)ê(ω)|, with ê along E and not D; and the walk-off, the angle between E and D."""
        across = _across(angles_n2)
        displacements = (
            np.linalg.eigh(across @ self._inverses[:, None] @ across.swapaxes(1, 2))[1].swapaxes(2, 3) @ across
        )
        fields = displacements @ self._inverses[:, None]
        fields /= np.linalg.norm(fields, axis=-1, keepdims=True)
        waves = ([1, 0, 0], slice(None), [1, 0, kind - 1])
        sines = np.linalg.norm(np.cross(fields[waves], displacements[waves]), axis=-1).max(axis=0)
        return np.abs(np.einsum("abc,na,nb,nc->n", self._d, *fields[waves])), np.degrees(np.arcsin(sines))

    def _matches(self, kind: int, angles_n2: Array, plane: str) -> list[Match]:
        rows = np.column_stack([angles_n2, *self._figures(kind, angles_n2)]).tolist()
        return [Match(kind, theta, phi % 360, d_eff, walk_off, plane) for theta, phi, d_eff, walk_off in rows]

    def in_plane(self, kind: int, plane: str) -> list[Match]:
        return self._matches(kind, self._roots(kind, np.linspace(*PLANES[plane], 181)[None]), plane)

    def best(self, kind: int) -> list[Match]:
        """The matched direction with the largest |d_eff|, if any. Of equivalent ones it is that with the least φ."""

        def strongest(thetas: Array, phis: Array, preference: Callable[[Array], Array]) -> Array:
            roots = self._roots(kind, np.stack(np.meshgrid(np.clip(thetas, 0, 90), phis, indexing="ij"), axis=-1))
            d_eff = self._figures(kind, roots)[0]
            roots = roots[d_eff >= (1 - 1e-8) * d_eff.max(initial=0) - 1e-7]
            return roots[np.argsort(preference(roots), kind="stable")[:1]]

        step = _GRID_STEP
        found = strongest(np.arange(0, 90 + step, step), np.arange(0, 360 + step, step), lambda roots: roots[:, 1])
        for _ in range(_ZOOMS if len(found) else 0):
            thetas, phis = found.T + step * np.linspace(-1, 1, 9)[:, None].T
            nearer = strongest(thetas, phis, lambda roots, old=found: np.abs(roots - old)[:, ::-1] @ [1, 1e-3])  # type: ignore[misc]
            found, step = nearer if len(nearer) else found, step / 4
        return self._matches(kind, found.round(6) + 0.0, "best")

    def directions(self, is_biaxial: bool) -> list[Match]:
        in_planes = [match for kind in TYPES for plane in PLANES if is_biaxial for match in self.in_plane(kind, plane)]
        return in_planes + [match for kind in TYPES for match in self.best(kind)]


def highest_matched(frequencies: Array, indices_w3: Callable[[Array], Array], kind: int) -> float | None:
    """The last of these rising fundamental frequencies at which some direction matches. That direction is y."""
    (low, _, high), harmonic = indices_w3(frequencies).T, indices_w3(2 * frequencies)[:, 0]
    matched = frequencies[harmonic < (high if kind == 1 else (low + high) / 2)]
    return float(matched[-1]) if len(matched) else None
