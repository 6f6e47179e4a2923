"""The kernel of exact exchange on a k mesh, and its integrals between auxiliary functions.

On a mesh the density matrix repeats with the mesh's supercell, and 1/r would sum the exchange hole over all its
images. So the kernel is cut off smoothly at the sphere with the supercell's volume (Spencer and Alavi,
doi:10.1103/PhysRevB.77.193110). For an insulator the error then falls exponentially with the mesh.
"""

from functools import cache, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from ase.geometry import minkowski_reduce
from scipy.special import erfc, eval_legendre, gamma, hyp1f1, spherical_jn

from pbcscf._types import Array
from pbcscf._units import ANGSTROM_PER_BOHR
from pbcscf.hamiltonian.exchange.auxiliary import Gaussians
from pbcscf.hamiltonian.integrals.harmonics import sphere_quadrature, spherical_harmonics
from pbcscf.hamiltonian.lattice.pairs import runs_of
from pbcscf.runtime.warnings import warn
from pbcscf.system.functional.functional import Functional
from pbcscf.system.system import System

_AMPLE_RADIUS = 20.0  # in bohr: a kernel that reaches this far draws no warning of a thin mesh
_WIDEST_EDGE = 2.0  # in bohr: a wider edge needs fewer points in |G|, but couples atoms further beyond the radius
_STEP = 1e-4
"""In bohr, for the derivative of an edge."""
_OUT_OF_TOUCH = 50.0
"""Two Gaussians do not feel each other through erfc(r/width)/r once that has fallen by so many powers of e."""
_WIDEST_SPHERE = (3 / (4 * np.pi)) ** (1 / 3)
"""In units of the shortest supercell vector: what a cubic supercell has. More would take in an image of the hole."""


def mesh_supercell(system: System) -> Array:
    """The shortest vectors with which the density matrix repeats."""
    structure = system.structure
    vectors = np.vstack([system.mesh.supercell(structure), structure.lattice[structure.dimension :]])
    return np.array(minkowski_reduce(vectors, np.arange(3) < structure.dimension)[0])[: structure.dimension]


def _gauss_legendre(end: float, count: int) -> tuple[Array, Array]:
    """Panels of 24 points on [0, end]."""
    nodes, weights = np.polynomial.legendre.leggauss(24)
    panels = -(-count // 24)
    return ((np.arange(panels)[:, None] + (nodes + 1) / 2) * end / panels).ravel(), np.tile(
        weights * end / panels / 2, panels
    )


def radius_of_the_mesh(system: System) -> tuple[float, float]:
    """In bohr: the widest cutoff radius that the mesh allows, and that of the ball with its supercell's measure."""
    dimension = system.given_structure.dimension
    unit_ball = np.pi ** (dimension / 2) / gamma(dimension / 2 + 1)
    same_measure = (system.given_structure.measure * system.kpoint_count / unit_ball) ** (1 / dimension)
    return min(same_measure, _WIDEST_SPHERE * np.linalg.norm(mesh_supercell(system), axis=1).min()), same_measure


def kernel_radius(system: System) -> float:
    """The cutoff radius R of exact exchange in bohr: the least that mesh, screening and `exchange_range` set."""
    radius, functional = radius_of_the_mesh(system)[0], system.functional
    if not functional.full_exchange:
        radius = min(radius, 4.5 / functional.omega)
    return float(min(radius, (system.settings.exchange_range or np.inf) / ANGSTROM_PER_BOHR))


def radius_strain(system: System) -> Array:
    """[x, y]: ∂R/∂ε, the strain derivative of `kernel_radius`, in bohr."""
    (radius, same_measure), structure = radius_of_the_mesh(system), system.structure
    if kernel_radius(system) < radius:
        return np.zeros((3, 3))
    if same_measure <= radius * (1 + 1e-9):
        return radius / structure.dimension * structure.periodic_projector
    shortest = min(mesh_supercell(system), key=np.linalg.norm)
    return radius * np.outer(shortest, shortest) / (shortest @ shortest)


def is_cut_by_choice(system: System) -> bool:
    """Whether a range that a response chose is what ends the kernel."""
    chosen = system.settings.exchange_range if "exchange_range" in system.left_open else None
    return system.has_lattice_exchange and chosen is not None and kernel_radius(system) == chosen / ANGSTROM_PER_BOHR


def warn_of_a_thin_mesh(system: System) -> None:
    radius, same_measure = radius_of_the_mesh(system)
    if radius == kernel_radius(system) and radius < min(0.75 * same_measure, _AMPLE_RADIUS):
        warn(
            "thin-mesh",
            "The k mesh is much thinner in one direction, which cuts exact exchange at %.1f bohr in all. "
            "Add points there, or use pbc if that direction is vacuum.",
            radius,
        )


class Edge(NamedTuple):
    """The step erfc((r − radius)/width)/2."""

    radius: float
    width: float

    @classmethod
    def of(cls, functional: Functional, radius: float) -> "Edge":
        return cls(radius, min(radius / 8, _WIDEST_EDGE, 1 / (functional.omega or 1e-9)))

    def step(self, radii: Array) -> Array:
        return erfc((radii - self.radius) / self.width) / 2


class TruncatedKernel:
    """(full + short · erfc(ωr))/r, within an outer edge, and outside an inner one if there is one.

    It is taken as c · erfc(r/width)/r, with integrals in closed form, plus a smooth rest that is integrated over |G|.
    """

    def __init__(self, functional: Functional, outer: Edge, inner: Edge | None, tails: float) -> None:
        """`tails` is how far the densities of two atoms reach together."""
        self.functional, self.outer, self.inner, self.tails = functional, outer, inner, tails
        self.range = outer.radius + np.hypot(3.5 * outer.width, tails)
        self._width = min(outer.width, (inner or outer).width, 1 / (functional.omega or 1e-9))
        self._at_contact = 0 if inner else functional.exchange_at_contact

        highest = 10 / self._width
        radii, weights = _gauss_legendre(outer.radius + 6 * outer.width, int(highest * outer.radius) + 48)
        self._numbers, steps = _gauss_legendre(highest, int(highest * self.range) + 48)
        sines = np.sin(np.outer(self._numbers, radii)) * weights * (steps * self._numbers)[:, None] / (2 * np.pi**2)
        kernel = functional.full_exchange + functional.short_exchange * erfc(functional.omega * radii)
        rest = kernel * (outer.step(radii) - (inner.step(radii) if inner else 0))
        self._weights = sines @ (rest - self._at_contact * erfc(radii / self._width))
        wider, narrower = (Edge.of(functional, outer.radius + sign * _STEP).step(radii) for sign in (1, -1))
        self._weights_by_radius = sines @ (kernel * (wider - narrower)) / (2 * _STEP)
        self._known: dict[Gaussians, Any] = {}

    def _transforms(self, gaussians: Gaussians) -> Any:
        if gaussians not in self._known:
            self._known[gaussians] = gaussians.transforms(self._numbers)
        return self._known[gaussians]

    def scale_to(self, other: Functional) -> float:
        """The factor that gives the kernel of a functional which differs only in its share of exact exchange."""
        return 1.0 if other == self.functional else other.full_exchange / self.functional.full_exchange

    def _smooth(self, left: Gaussians, right: Gaussians, distance: float, with_slopes: bool) -> Array:
        """[kind, L, shell, shell]: ∫ G² f(G) v(G) g(G) j_L(G · distance) dG/(2π)³, and perhaps its two slopes."""
        orders = np.arange(left.l_s[-1] + right.l_s[-1] + 1)[:, None]
        bessel = spherical_jn(np.arange(len(orders) + 1)[:, None], self._numbers * distance)
        weights = [bessel[:-1] * self._weights]
        if with_slopes:
            slope = orders / (distance or np.inf) * bessel[:-1] - self._numbers * bessel[1:]
            weights += [slope * self._weights, bessel[:-1] * self._weights_by_radius]
        weights_cLg, first, second = np.array(weights), self._transforms(left), self._transforms(right)
        radial = np.zeros((len(weights), len(orders), len(first), len(second)))
        for order, (i, j) in enumerate(_shells_by_order(left, right)):
            radial[:, order, i, j] = first[i] * weights_cLg[:, order, None] @ second[j].T
        return radial

    def _radial(self, left: Gaussians, right: Gaussians, distance: float, with_slopes: bool) -> Array:
        radial = self._smooth(left, right, distance, with_slopes)
        if self._at_contact and distance < np.hypot(5 * self._width, 1.3 * self.tails):
            terms, widths = _terms_by_order(left, right)
            is_near = distance**2 < _OUT_OF_TOUCH * (widths + self._width**2)
            (order, i, j), widths = terms[:, is_near], widths[is_near]
            power, scales = left.l_s[i] + right.l_s[j], self._at_contact * left.scales_s[i] * right.scales_s[j]

            def short_range(step: int) -> Array:
                full, long_range = (
                    _coulomb(order + step, power + step, 1 / w, distance) for w in (widths, widths + self._width**2)
                )
                return scales * (full - long_range)

            radial[0, order, i, j] += (values := short_range(0))
            if with_slopes:
                radial[1, order, i, j] += order / (distance or np.inf) * values - short_range(1)
        return radial

    def integrals(self, left: Gaussians, right: Gaussians, vector: Array) -> Array:
        """(μ at the origin | kernel | ν at `vector`)"""
        return _with_angles(left, right, vector, self._radial(left, right, float(np.linalg.norm(vector)), False))[0]

    def with_slopes(self, left: Gaussians, right: Gaussians, vector: Array) -> Array:
        """The `integrals`, and their derivatives for the distance and for the radius of an outer `Edge.of`."""
        return _with_angles(left, right, vector, self._radial(left, right, float(np.linalg.norm(vector)), True))


@lru_cache(maxsize=64)
def _terms_by_order(left: Gaussians, right: Gaussians) -> tuple[Array, Array]:
    """Rows of L and two shells, for each term that the angles allow; and the sum of its shells' inverse exponents."""
    lowest, highest = np.abs(left.l_s[:, None] - right.l_s), left.l_s[:, None] + right.l_s
    below = highest - np.arange(highest.max() + 1)[:, None, None]
    terms = np.array(np.nonzero((below >= 0) & (below <= highest - lowest) & (below % 2 == 0)))
    return terms, 1 / left.exponents_s[terms[1]] + 1 / right.exponents_s[terms[2]]


@lru_cache(maxsize=64)
def _shells_by_order(left: Gaussians, right: Gaussians) -> list[list[slice]]:
    """For each L, the shells of both atoms that span its terms."""
    terms = _terms_by_order(left, right)[0]
    return [[slice(row.min(), row.max() + 1) for row in terms[1:, run]] for run in runs_of(terms[0])]


def _with_angles(left: Gaussians, right: Gaussians, vector: Array, radial_cLij: Array) -> Array:
    """[c, μ, ν]: two-centre integrals from their radial parts, by the expansion of a plane wave in j_L."""
    distance, (kinds, count) = float(np.linalg.norm(vector)), radial_cLij.shape[:2]
    directions, weights, harmonics, signs = _angular_tables(int(max(left.l_s[-1], right.l_s[-1])))
    legendre = eval_legendre(np.arange(count)[:, None], directions @ vector / max(distance, 1e-30))
    angular = signs[:count] * (harmonics.T * (legendre * weights)[:, None] @ harmonics)
    result = np.empty((kinds, left.functions_l[-1].stop, right.functions_l[-1].stop))
    for a, b in product(range(len(left.shells_l)), range(len(right.shells_l))):
        orders = slice(abs(a - b), a + b + 1, 2)
        shells_cijL = radial_cLij[:, orders, left.shells_l[a], right.shells_l[b]].transpose(0, 2, 3, 1)
        turns = angular[orders, a**2 : (a + 1) ** 2, b**2 : (b + 1) ** 2]
        whole = shells_cijL.reshape(-1, len(turns)) @ turns.reshape(len(turns), -1)
        block = result[:, left.functions_l[a], right.functions_l[b]]
        block.reshape(kinds, -1, 2 * a + 1, shells_cijL.shape[2], 2 * b + 1)[:] = whole.reshape(
            *shells_cijL.shape[:3], *turns.shape[1:]
        ).swapaxes(2, 3)
    return result


def _coulomb(order: Array, power: Array, exponent: Array, distance: float) -> Array:
    """∫ 4π G^power exp(−G²/4·exponent) j_order(G · distance) dG/(2π)³"""
    a, b = (order + power + 1) / 2, order + 1.5
    factor = gamma(a) / gamma(b) * (4 * exponent) ** a * (distance / 2) ** order / (8 * np.pi**1.5)
    return factor * hyp1f1(a, b, -exponent * distance**2)


@cache
def _angular_tables(top: int) -> tuple[Array, Array, Array, Array]:
    """A quadrature for Y_lm Y_l'm' P_L, the Y_lm on it, and (2L + 1) i^(l − l' − L) as [L, lm, l'm']."""
    directions, weights = sphere_quadrature(4 * top)
    l, orders = np.sqrt(np.arange((top + 1) ** 2)).astype(int), np.arange(2 * top + 1)[:, None, None]
    signs = (2 * orders + 1) * np.array([1, 0, -1, 0])[(l[:, None] - l - orders) % 4]
    return directions, weights, spherical_harmonics(directions, top), signs
