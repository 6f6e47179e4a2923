"""The fit of a GTH potential to the atom with all its electrons. docs/theory/potentials.md gives the method."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.special import expit

from pbcscf._types import Array
from pbcscf.atom.basis import RATIO
from pbcscf.atom.configurations import LEVELS
from pbcscf.atom.form import Form
from pbcscf.atom.linear_response import inverse_gaps, screened_changes
from pbcscf.atom.minimise import least_squares
from pbcscf.atom.radial import RadialBasis, valence_basis
from pbcscf.atom.reference import Reference
from pbcscf.atom.scf import Atom, solve_atom
from pbcscf.errors import ConvergenceError
from pbcscf.system.species import GthChannel, GthPotential, symmetric

_LEVEL_ERROR, _CHARGE_ERROR = 6e-5, 3.6e-4
"""What counts as one unit of misfit near the Fermi level: in Ha, and in a charge q over √(q(1 − q))."""
_WINDOW_BELOW, _WINDOW_ABOVE = 0.7, 0.35
"""In Ha. A level so far from the Fermi level may err twice as much."""
_EMPTY_WEIGHT = 0.5
_WEIGHTS = (1.0, 1.0, 0.25, 0.4)
"""Of the configurations. In the last two the core responds, which no potential can follow fully."""
_WEIGHTS_WITHOUT_A_CORE = (0.5, 1.0, 0.05, 0.05)
"""Without a core correction, the charge and the spin would be matched at the cost of the bonds."""
_LEAST_INSIDE = 0.05
_SPHERES = np.array([4.5, 6.5])
"""Their radii, over the largest of the potential. The charge outside each is that of all electrons."""
_ROUGHNESS, _TIGHTEST = 1e-4, 3.0
_ROUGHNESS_WHEN_WIDE, _TIGHTEST_WHEN_WIDE = 1e-5, 1.0
"""One unit of the kinetic energy in Ha that a basis misses, if its exponents end at so much over the squared radius."""
_FELT_WITHIN, _FIRST_ROUNDS = 6.0, 8
_STEPS, _STEPS_FROM_A_START = 40, 12
_STEP = 1e-6


class Fit(NamedTuple):
    potential: GthPotential
    parameters: Array
    misfit: float
    """The root of the sum of the squared errors, each in its unit."""
    level_error: float
    """The largest of an occupied level of the outer shells, in Ha."""


def _observed(atom: Atom, spheres: Array) -> tuple[Array, Array]:
    """[o, s, l, i]: the levels, and the charges outside the spheres. And the spheres' matrices [o, s, l, i, a]."""
    outside_or = expit(8 * np.log(atom.basis.radii / spheres[:, None]))
    matrices = atom.orbitals_slni.swapaxes(2, 3) @ atom.basis.matrix(outside_or[:, None, None]) @ atom.orbitals_slni
    return np.array([atom.levels_sli, *np.diagonal(matrices, axis1=3, axis2=4)]), matrices[..., :LEVELS, :]


def _beyond_a_basis(basis: RadialBasis, form: Form) -> Array:
    """[l, q, n]: from an orbital to what two even-tempered sets, half a step apart, leave of it, in units of misfit."""
    unit, top = (_ROUGHNESS_WHEN_WIDE, _TIGHTEST_WHEN_WIDE) if form.is_wide else (_ROUGHNESS, _TIGHTEST)
    metric_lqn, parts = np.linalg.cholesky(basis.kinetic / (2 * unit)).swapaxes(1, 2), []
    for l, start in product(basis.l.tolist(), (0, 0.5)):
        exponents = top / form.radii_l[l] ** 2 * RATIO ** -np.arange(start, 16)
        held = basis.overlaps(l, basis.gaussians(exponents[exponents > basis.exponents[1]])[l])
        frame = np.linalg.qr(metric_lqn[l] @ held)[0]
        parts.append(metric_lqn[l] - frame @ frame.T @ metric_lqn[l])
    return np.reshape(parts, (len(basis.l), -1, len(basis.exponents)))


class _Problem:
    """Least squares over the configurations. The parameters count too, which keeps the potential smooth."""

    def __init__(self, reference: Reference, form: Form) -> None:
        self.reference, self.form, self.basis = reference, form, valence_basis(3)
        self.spheres = _SPHERES * max(form.radii_l.max(), 0.75 * form.local_radius)
        self.targets = [
            np.array([reference.valence(v) for v in _observed(a, self.spheres)[0]]) for a in reference.atoms
        ]
        self.weights = [self._weights(n) for n in range(len(self.targets))]
        self.screenings = [self._first_screening(n) for n in range(len(self.targets))]
        self.atoms: list[Atom] = []
        self._rough_lqn = _beyond_a_basis(self.basis, form)
        self._smooth_li = np.minimum(self.weights[1][0, 0] * _LEVEL_ERROR, 1)

    def _weights(self, n: int) -> Array:
        state, (levels, *charges) = self.reference.configurations[n], self.targets[n]
        above = levels - levels[:, self.reference.configurations.free.occupations_sli[0] > 0].max()
        weights = 1 / (
            1
            + np.where(
                above > 0, (above / _WINDOW_ABOVE) ** 2 + (above / _WINDOW_ABOVE / 2) ** 4, -above / _WINDOW_BELOW
            )
        )
        # An empty level lies mostly outside, and stands for a wave that a solid brings further in.
        empty = _EMPTY_WEIGHT * (len(levels) == 1) / np.clip(2 * (1 - charges[0]), 2 * _LEAST_INSIDE, 1)
        lacks_a_core = self.reference.core_shells_l.any() and not self.form.core
        weights *= (_WEIGHTS_WITHOUT_A_CORE if lacks_a_core else _WEIGHTS)[n]
        weights *= np.where(state.occupations_sli > 0, 1, empty)
        spreads = np.sqrt(np.array(charges) * (1 - np.array(charges)) + 0.01)
        return weights / np.array(
            [
                np.full_like(levels, _LEVEL_ERROR),
                *_CHARGE_ERROR * spreads * np.where(state.occupations_sli > 0, 1, np.maximum(1, 2 * empty)),
            ]
        )

    def _first_screening(self, n: int) -> Array:
        """Hartree's and Slater's potential of the valence density of all electrons, without its peaks in the core."""
        reference, basis = self.reference, self.basis
        density = reference.atoms[n].samples_svr[:, 0].sum(axis=0) - reference.core_density_r
        density = np.interp(basis.radii, reference.basis.radii, density).clip(0)
        smooth = np.minimum(density, density[basis.radii > 2 * self.form.radii_l.min()].max())
        return basis.matrix(4 * np.pi * basis.coulomb @ density / basis.weights - 1.1 * np.cbrt(3 / np.pi * smooth))

    def first_parameters(self) -> Array:
        """One strength for each l, which puts the lowest level of the squeezed atom in its place as that is solved."""
        form, basis, reference = self.form, self.basis, self.reference
        parameters, state, field = np.zeros(form.size), reference.configurations.squeezed, self.screenings[1][None]
        parameters[1] = -2.0 * (not form.frames)
        outer = basis.kinetic + basis.matrix((basis.radii / state.wall) ** 4)
        # A level that lies far outside hardly feels its projector.
        felt = [l for l in form.frames if reference.peaks_l[l] < _FELT_WITHIN * form.radii_l[l]]

        def error(strength: float, l: int) -> float:
            parameters[form.starts[l] + 1] = strength
            fock = outer + self._ion_matrix(form.potential(parameters)) + field[0]
            return float(np.linalg.eigvalsh(fock[l])[0] - self.targets[1][0, 0, l, 0])

        for _ in range(_FIRST_ROUNDS):
            for l in felt:
                found = 3.0 if error(3, l) < 0 else optimize.brentq(error, -30, 3, args=(l,), xtol=1e-4)
                parameters[form.starts[l] + 1] = found
            ion = form.potential(parameters)
            atom = Atom(basis, reference.functional, ion, state.occupations_sli, outer + self._ion_matrix(ion), field)
            field = (field + atom.mean_field()) / 2
        self.screenings = [own - self.screenings[1] + field[0] for own in self.screenings]
        return parameters

    def _ion_matrix(self, potential: GthPotential) -> Array:
        return self.basis.ion_matrix(potential, sum(potential.electrons_l))

    def residuals(self, parameters: Array) -> Array | None:
        potential, reference = self.form.potential(parameters), self.reference
        core = self.basis.kinetic + self._ion_matrix(potential)
        try:
            self.atoms = [
                solve_atom(self.basis, reference.functional, potential, core, state, start)
                for state, start in zip(reference.configurations, self.screenings, strict=True)
            ]
        except ConvergenceError:
            if not self.atoms:
                raise
            return None
        errors = (weights * errors for weights, errors in zip(self.weights, self.errors(), strict=True))
        rough_lqi = self._rough_lqn @ self.atoms[1].orbitals_slni[0, ..., :LEVELS] * self._smooth_li[:, None]
        return np.concatenate([*errors, rough_lqi, parameters], axis=None)

    def errors(self) -> list[Array]:
        found = (_observed(atom, self.spheres)[0][..., :LEVELS] for atom in self.atoms)
        return [values - targets for values, targets in zip(found, self.targets, strict=True)]

    def jacobian(self, parameters: Array) -> Array:
        """At the parameters of the last residuals, which are thereby accepted."""
        self.screenings = [atom.screening_slmn for atom in self.atoms]
        ions = [self.form.potential(parameters + step) for step in _STEP * np.eye(len(parameters))]
        changes = np.array([self._ion_matrix(ion) for ion in ions]) - self._ion_matrix(self.form.potential(parameters))
        columns, rough = [], np.zeros(0)
        for atom, weights in zip(self.atoms, self.weights, strict=True):
            fock_pslia = screened_changes(atom, changes, ions) / _STEP
            charges = 2 * np.einsum(
                "pslia,oslia->posli", fock_pslia * inverse_gaps(atom), _observed(atom, self.spheres)[1]
            )
            both = np.concatenate([np.diagonal(fock_pslia, axis1=3, axis2=4)[:, None], charges], axis=1)
            columns.append((weights * both).reshape(len(ions), -1))
            if atom is self.atoms[1]:
                moves_plai = (fock_pslia * inverse_gaps(atom))[:, 0].swapaxes(2, 3) * self._smooth_li[:, None]
                rough = (self._rough_lqn @ atom.orbitals_slni[0] @ moves_plai).reshape(len(ions), -1)
        return np.hstack([*columns, rough, np.eye(len(ions))]).T


def fit_potential(reference: Reference, form: Form, name: str, start: Array | None = None) -> Fit:
    problem = _Problem(reference, form)
    first = problem.first_parameters()  # it finds the first mean fields too
    first = first if start is None else start
    parameters = least_squares(
        problem.residuals, problem.jacobian, first, _STEPS if start is None else _STEPS_FROM_A_START
    )
    residuals = problem.residuals(parameters)
    assert residuals is not None
    misfit = float(np.linalg.norm(residuals[: sum(w.size for w in problem.weights)]))
    outer = (
        np.abs(e[0])[w[0] * _LEVEL_ERROR > _EMPTY_WEIGHT]
        for e, w in zip(problem.errors(), problem.weights, strict=True)
    )
    potential = form.potential(parameters, name)
    wanted = [reference.splittings(atom) for atom in reference.atoms[:3]]
    channels = tuple(_spin_orbit_channel(problem, wanted, channel) for channel in potential.channels if channel.l)
    return Fit(replace(potential, spin_orbit_channels=channels), parameters, misfit, np.concatenate(list(outer)).max())


def _spin_orbit_channel(problem: _Problem, wanted: list[Array], channel: GthChannel) -> GthChannel:
    """The k_ij of Σ |p_i⟩ k_ij ⟨p_j| L·S that split the levels as in Dirac's atom."""
    l = channel.l
    frame, count = problem.form.frames[l] / channel.radius, len(wanted)
    projectors = problem.basis.overlaps(l, channel.projectors(problem.basis.radii)) @ frame
    focks = np.array([atom.fock_slmn[0, l] for atom in problem.atoms[:count]])
    targets = np.array([splittings[l] for splittings in wanted])
    weights = np.array([w[0, 0, l] for w in problem.weights[:count]]) * _LEVEL_ERROR
    scale = np.abs(weights * targets).max()
    if scale < 1e-7:
        return replace(channel, coupling=0 * channel.coupling)

    def residuals(upper: Array) -> Array:
        coupling = projectors @ symmetric(scale * upper) @ projectors.T
        lower, higher = (np.linalg.eigvalsh(focks + ls * coupling)[:, :LEVELS] for ls in (-(l + 1) / 2, l / 2))
        return np.concatenate([weights * (higher - lower - targets) / scale, 3e-4 * upper], axis=None)

    upper = optimize.least_squares(
        residuals, np.zeros(len(frame) * (len(frame) + 1) // 2), jac="3-point", max_nfev=30
    ).x
    return replace(channel, coupling=frame @ symmetric(scale * upper) @ frame.T)
