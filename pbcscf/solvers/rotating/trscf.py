"""The trust-region SCF of Thøgersen et al. (doi:10.1063/1.1755673).

Each cycle minimises a model of the energy over the earlier densities, and then takes a Roothaan step from there with
the least level shift that keeps the change small. If the energy rises all the same, a line search takes over.
"""

import logging
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.problem import Point, Problem, is_lower, subspace, trace, traces
from pbcscf.solvers.roothaan import dagger

_log = logging.getLogger(__name__)
_HISTORY = 10  # the most points in the density subspace; each holds a whole D and F
_LEAST_OVERLAP = 0.975
"""C-shift: the least squared overlap of a new orbital with the old occupied space, for a step to be trusted."""
_MOST_NEW = 0.08
"""d_orth-shift: the largest share of the new density that may lie outside the earlier ones, in a trusted step."""
_SUBSPACE_STEP, _SUBSPACE_RANGE = 0.2, 1.0  # bounds on |ΔD| in one step and in all, as the model holds only nearby
_RISES_BEFORE_SEARCH = 2  # one rise may only teach the model; a second in a row shows that it fails


def _purification_slope(density: Array, direction: Array) -> Array:
    """The derivative of the idempotency correction 3D² − 2D³ − D. It is its own adjoint."""
    product = direction @ density
    half = 3 * product - 2 * product @ density - density @ product
    return half + dagger(half) - direction


def _subspace_minimum(problem: Problem, points: Sequence[Point], centre: Point) -> tuple[Array, Array]:
    """The mixed D and F where E(D) + Tr F (3D² − 2D³ − D), the energy of the purified mixture, is least."""
    densities, focks = subspace(problem, points, centre)
    density, fock, position = centre.density_skmn, centre.fock_skmn, np.zeros(len(densities))
    if not len(densities):
        return density, fock
    first, second = traces(problem, densities, fock[None])[:, 0], traces(problem, densities, focks)
    for _ in range(12):
        square = density @ density
        gradient = first + (second + second.T) @ position / 2
        gradient += traces(problem, focks, (3 * square - 2 * square @ density - density)[None])[:, 0]
        gradient += traces(problem, densities, _purification_slope(density, fock)[None])[:, 0]
        turned = fock @ densities
        bent = 3 * turned - 2 * (turned @ density + density @ turned + fock @ density @ densities)
        half = (
            second / 2
            + traces(problem, _purification_slope(density, densities), focks)
            + traces(problem, densities, bent)
        )
        step = trusted_step(gradient, half + half.T, _SUBSPACE_STEP * np.sqrt(problem.occupation))
        position += step
        density, fock = density + np.tensordot(step, densities, axes=1), fock + np.tensordot(step, focks, axes=1)
        if not 1e-4 * np.linalg.norm(position) < np.linalg.norm(step) or np.linalg.norm(position) > _SUBSPACE_RANGE:
            break
    return density, fock


def _least_shift(problem: Problem, density: Array, fock: Array, is_trusted: Callable[[Array], bool]) -> Array:
    """The density from F − μD, for the least μ whose step is trusted."""
    low, high = 0.0, 0.0
    while not is_trusted(found := problem.projector(fock - high * density)) and high < 1e3:
        low, high = high, max(2 * high, 0.1)
    for _ in range(5 if high else 0):
        middle = (low + high) / 2
        if is_trusted(candidate := problem.projector(fock - middle * density)):
            found, high = candidate, middle
        else:
            low = middle
    return found


def _trust_test(problem: Problem, shift: str, points: Sequence[Point], density: Array) -> Callable[[Array], bool]:
    if shift == "c":
        # The largest eigenvalue of D_new − D_old is the sine of the largest angle between the occupied spaces.
        old = problem.projector(-density)
        return lambda new: problem.division.largest(np.linalg.eigvalsh(new - old).max()) ** 2 <= 1 - _LEAST_OVERLAP
    earlier = np.array([point.density_skmn for point in points])
    inverse = np.linalg.pinv(traces(problem, earlier, earlier), hermitian=True, rtol=1e-10)

    def is_trusted(new: Array) -> bool:
        overlaps = traces(problem, earlier, new[None])[:, 0]
        return bool(overlaps @ inverse @ overlaps >= (1 - _MOST_NEW) * trace(problem, new, new))

    return is_trusted


def line_search(problem: Problem, start: Point) -> Iterator[Point]:
    """Raises the shift until the energy falls. It must, since a large shift makes the step a steepest descent."""
    for shift in 0.25 * 3.0 ** np.arange(8):
        point = problem.build(problem.projector(start.fock_skmn - shift * start.density_skmn))
        yield point
        if point.energy < start.energy:
            return


def trscf(problem: Problem, best: Point, shift: str) -> Iterator[Point]:
    points, rises = [best], 0
    while True:
        if rises >= _RISES_BEFORE_SEARCH:
            _log.info("  The energy rose %d times: searching along the level shift.", rises)
            steps, points, rises = line_search(problem, best), [best], 0
        else:
            density, fock = _subspace_minimum(problem, points, best)
            steps = iter(
                [problem.build(_least_shift(problem, density, fock, _trust_test(problem, shift, points, density)))]
            )
        for point in steps:
            yield point
        best, rises = (point, 0) if is_lower(point, best) else (best, rises + 1)
        points = (
            [other for other in points[1 - min(_HISTORY, problem.history // 2) :] if other is not best]
            + [best]
            + [point] * (point is not best)
        )


def trusted_step(gradient: Array, hessian: Array, radius: float) -> Array:
    """Solves (H + ν) x = −g with the least ν ≥ 0 that makes H + ν positive and |x| ≤ radius."""
    values, vectors = np.linalg.eigh(hessian)
    along = vectors.T @ gradient
    low = max(0.0, 1e-10 - values[0])
    high = low if np.linalg.norm(along / (values + low)) <= radius else low + np.linalg.norm(gradient) / radius
    while high - low > 1e-9 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if np.linalg.norm(along / (values + middle)) > radius else (low, middle)
    return -vectors @ (along / (values + high))
