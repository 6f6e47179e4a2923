"""Direct minimisation of the free energy by L-BFGS, with a line search that accepts no rise.

With smearing the variable is the trial matrix. With integer occupations it is a rotation of the orbitals.
"""

from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from pbcscf._types import Array
from pbcscf.solvers.problem import Point, Problem, dot, is_lower
from pbcscf.solvers.roothaan import dagger

_MOST_TRIES = 6
"""The Fock builds of one line search. Each at least halves the step."""
_LEAST_EXCITATION = 0.015
"""In Ha. Between closer levels it is the interaction that sets the curvature."""
_WIDEST_ANGLE = 0.5  # in radians: the largest orbital rotation in a step, as the model of the energy is only quadratic
_NEGLIGIBLE_BYTES = 1e6  # a smaller density keeps the full history, as its memory does not matter
_DIFFERENCE = 1e-6
"""In Ha: the change of a trial matrix from which the slope is taken. It is far below any smearing."""
_LEAST_RESPONSE = 0.1
"""In 1/Ha, for each band. An error that moves the density less lies in the levels, which the energy hardly sees."""


class _Slope(NamedTuple):
    """The free energy around a point."""

    gradient: Array
    """Its plain dot product with a step is the change of the energy."""
    steepest: Array
    """The step against the gradient for independent electrons. It is linear in the gradient."""
    corrected: Callable[[Array, Array], Array]
    """From such a step and its gradient, the step with a model of the interaction."""
    allowed: Callable[[Array], Array]
    """The part of a step that may be taken."""
    moved: Callable[[Array], Point]


class _Secant(NamedTuple):
    step: Array
    gradient: Array
    steepest: Array
    """This and `gradient` are the changes along the step."""
    curvature: float


def _quasi_newton_step(problem: Problem, slope: _Slope, secants: deque[_Secant], scale: float) -> Array:
    """Nocedal's two loops. The steepest steps are combined as the gradients are."""
    gradient, step, weights = slope.gradient, slope.steepest, []
    for secant in reversed(secants):
        weights.append(weight := dot(problem, secant.step, gradient) / secant.curvature)
        gradient, step = gradient - weight * secant.gradient, step - weight * secant.steepest
    step = scale * slope.corrected(step, gradient)
    for secant, weight in zip(secants, reversed(weights), strict=True):
        step = step - (weight + dot(problem, secant.gradient, step) / secant.curvature) * secant.step
    return slope.allowed(step)


def descend(problem: Problem, best: Point, is_thorough: bool = True) -> Iterator[Point]:
    """It ends where even the steepest step finds no lower point; unless thorough, also where DIIS would be faster."""
    slope_at = _in_the_trial if problem.is_smeared else _in_rotations
    is_bulky = not problem.is_smeared and best.density_skmn.nbytes > _NEGLIGIBLE_BYTES  # rotations are not packed
    secants: deque[_Secant] = deque(maxlen=problem.history // 2 if is_bulky else problem.history)
    least = _LEAST_RESPONSE * sum(problem.bands_s) if problem.is_smeared and not is_thorough else 0.0
    slope, scale = slope_at(problem, best), 0.5
    while -dot(problem, slope.gradient, slope.steepest) > least * best.error_norm(problem.weights_k) ** 2:
        step = _quasi_newton_step(problem, slope, secants, scale)
        for _ in range(_MOST_TRIES if (rate := dot(problem, slope.gradient, step)) < 0 else 0):
            yield (point := slope.moved(step))
            if is_lower(point, best):
                break
            share = float(np.clip(rate / (2 * (rate - point.energy + best.energy)), 0.1, 0.5))  # of a parabola
            step, rate = share * step, share * rate
        else:
            if not secants:
                return
            secants.clear()
            continue
        best, former, slope = point, slope, slope_at(problem, point)
        gradient, steepest = slope.gradient - former.gradient, slope.steepest - former.steepest
        curvature, size = dot(problem, step, gradient), -dot(problem, gradient, slope.corrected(steepest, gradient))
        if curvature > 0 and size > 0:
            secants.append(_Secant(step, gradient, steepest, curvature))
            scale = float(np.clip(curvature / size, 0.05, 2))
        else:
            scale *= 2  # the energy falls ever faster, as beside a saddle point


def _in_the_trial(problem: Problem, point: Point) -> _Slope:
    """The gradient is χ (F − T), for the screened response χ: the change of the density along the residual."""
    residual, share = point.fock - point.trial, _DIFFERENCE / max(point.error_norm(problem.weights_k), 1e-12)
    gradient = (problem.fill(point.trial + share * residual, point).density - point.density) / share
    softened = problem.softening(point)
    return _Slope(
        gradient, residual, softened, np.asarray, lambda step: problem.fill(point.trial + step, point).build()
    )


def _canonical_orbitals(problem: Problem, fock: Array, filling: Array) -> tuple[Array, Array, Array]:
    """The occupations, energies and coefficients of the orbitals that make F diagonal within each occupation.

    The empty levels are raised to clear the filled ones.
    """
    occupations, frame = np.linalg.eigh(filling)
    occupations = occupations.round(1)
    within = (dagger(frame) @ fock @ frame) * (occupations[..., :, None] == occupations[..., None, :])
    offsets = (4 * np.abs(within).sum(axis=-1).max() + 1) * occupations
    levels, turned = np.linalg.eigh(within + offsets[..., None] * np.eye(fock.shape[-1]))
    levels, is_empty = levels - offsets, occupations == 0
    gaps_sk = np.where(is_empty, levels, np.inf).min(axis=-1) - np.where(is_empty, -np.inf, levels).max(axis=-1)
    return occupations, levels + is_empty * np.maximum(_LEAST_EXCITATION - gaps_sk, 0)[..., None], frame @ turned


def _in_rotations(problem: Problem, point: Point) -> _Slope:
    """For D → exp(K) D exp(−K) the gradient is [F, D]. The spins of a restricted open shell turn together."""
    fock, density = point.fock_skmn, point.density_skmn
    filling = density.mean(axis=0, keepdims=True) if problem.is_open_shell else density
    occupations, levels, orbitals = _canonical_orbitals(problem, fock, filling)
    steps, gaps = (np.abs(values[..., :, None] - values[..., None, :]) for values in (occupations, levels))
    curvatures = np.where(steps > 0, steps * np.maximum(gaps, _LEAST_EXCITATION), np.inf)
    potential_of = problem.interaction(orbitals * levels[..., None, :] @ dagger(orbitals))

    def free(step: Array) -> Array:
        if point.frozen is None:
            return step
        held = _commutator(point.frozen, density)
        held = (held.mean(axis=1) if problem.is_open_shell else held).reshape(len(held), -1).T
        return step - (held @ np.linalg.lstsq(held, step[: len(filling)].ravel())[0]).reshape(filling.shape)

    def against(potential: Array) -> Array:
        block = dagger(orbitals) @ _commutator(filling, potential) @ orbitals
        return orbitals @ (block / curvatures) @ dagger(orbitals)

    def corrected(step: Array, gradient: Array) -> Array:
        return free(step + against(potential_of(_commutator(step, density))) if potential_of else step)

    def allowed(step: Array) -> Array:
        step = free(step - dagger(step)) / 2  # a Hermitian part from rounding would grow, as it lowers the energy
        angle = problem.division.largest(np.linalg.norm(step, 2, axis=(-2, -1)).max())
        return step * _WIDEST_ANGLE / max(angle, _WIDEST_ANGLE)

    gradient = problem.occupation * problem.weights_k[:, None, None] * _commutator(fock, filling)
    return _Slope(gradient, against(fock), corrected, allowed, partial(_turned, problem, density))


def _commutator(left: Array, right: Array) -> Array:
    return left @ right - right @ left


def _turned(problem: Problem, density: Array, rotation: Array) -> Point:
    """The point of the density rotated by Cayley's form, which is unitary, and equals exp(K) to second order."""
    unit = np.eye(density.shape[-1])
    unitary = np.linalg.solve(unit - rotation / 2, unit + rotation / 2)
    return problem.build(unitary @ density @ dagger(unitary))
