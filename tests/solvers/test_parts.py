"""Smearing, purification and the small optimisers, each against a direct calculation."""

import numpy as np
import pytest
from hypothesis import given, strategies
from scipy.linalg import expm

from pbcscf.solvers.algebra.davidson import lowest_eigenpair
from pbcscf.solvers.algebra.purification import purified_density
from pbcscf.solvers.energy_diis import least_on_simplex
from pbcscf.solvers.roothaan import scf_error
from pbcscf.solvers.rotating.rotations import Rotations
from pbcscf.solvers.smearing import Smearing
from pbcscf.system.settings import SMEARINGS

seeds = strategies.integers(0, 10**6)


def hermitian(seed, size):
    parts = np.random.default_rng(seed).normal(size=(2, size, size))
    return parts[0] + parts[0].T + 1j * (parts[1] - parts[1].T)


def lowest_projector(matrix, count):
    vectors = np.linalg.eigh(matrix)[1][:, :count]
    return vectors @ vectors.conj().T


@pytest.mark.parametrize("kind", SMEARINGS)
@given(seed=seeds, decade=strategies.floats(-4.5, -1), electrons=strategies.integers(1, 11))
def test_the_electron_count_is_exact(kind, seed, decade, electrons):
    levels, weights = (
        np.sort(np.random.default_rng(seed).normal(size=(1, 3, 6)).round(1)),
        np.array([0.125, 0.375, 0.5]),
    )
    filling = Smearing(kind, 10**decade).fill(levels, weights, [electrons])
    assert 2 * weights @ filling.occupations_ski[0].sum(axis=1) == pytest.approx(electrons, abs=1e-10)


def free_electrons(kind, width, stretch=1.0):
    levels = stretch * (np.arange(40_000) / 10_000)[None, None] ** (2 / 3)
    filling = Smearing(kind, width).fill(levels, np.ones(1) / 10_000, [2])
    band = 2e-4 * (filling.occupations_ski * levels).sum()
    return band + filling.entropy_term, filling.entropy_term, band


@pytest.mark.parametrize("kind", SMEARINGS)
def test_the_free_energy_is_variational_and_extrapolates_to_zero_width(kind):
    free, entropy_term, band = free_electrons(kind, 0.06)
    assert (free_electrons(kind, 0.06, 1.001)[0] - free_electrons(kind, 0.06, 0.999)[0]) / 0.002 == pytest.approx(
        band, rel=1e-7
    )
    exact = free_electrons("methfessel-paxton", 0.002)[0]
    assert abs(Smearing(kind, 0.06).zero_width_energy(free, entropy_term) - exact) < abs(free - exact) / 20


def test_the_error_with_smearing_sees_wrong_occupations():
    fock, trial, density = (np.diag(d)[None, None] for d in ([0.0, 1], [1.0, 0], [0.1, 0.9]))
    assert not scf_error(fock @ density).any()
    assert np.linalg.norm(scf_error((fock - trial) @ density, is_smeared=True)) > 0.5


@given(seed=seeds, count=strategies.integers(0, 7))
def test_purification_equals_diagonalisation(seed, count):
    matrix = hermitian(seed, 7)
    assert purified_density(matrix[None, None], [count])[0, 0] == pytest.approx(
        lowest_projector(matrix, count), abs=1e-9
    )


def test_purification_gives_up_without_a_gap():
    assert purified_density(np.diag([0.0, 1, 1, 2])[None, None], [2]) is None


@given(seed=seeds)
def test_no_mixture_lies_below_the_least_on_the_simplex(seed):
    rng, quadratic = np.random.default_rng(seed), hermitian(seed, 5).real
    linear = rng.normal(size=5)
    mixtures = np.vstack([least_on_simplex(linear, quadratic), rng.dirichlet([0.4] * 5, 2000)])
    values = mixtures @ linear + (mixtures @ quadratic * mixtures).sum(axis=1) / 2
    assert mixtures[0].min() >= 0 and values[0] <= values.min() + 1e-10


@given(seed=seeds)
def test_a_rotation_equals_the_matrix_exponential(seed):
    density = lowest_projector(hermitian(seed, 6), 2)
    rotations = Rotations(density[None, None], hermitian(seed + 1, 6)[None, None])
    rotation = rotations.block(hermitian(seed + 2, 6))
    half = rotations.orbitals[0, 0] @ rotation[0, 0] @ rotations.orbitals[0, 0].conj().T
    unitary = expm(half - half.conj().T)
    assert rotations.rotated_density(rotation)[0, 0] == pytest.approx(unitary @ density @ unitary.conj().T, abs=1e-9)


def test_davidson_finds_the_lowest_eigenvalue_through_restarts():
    matrix = hermitian(0, 200).real
    value, _, found = lowest_eigenpair(lambda x: matrix @ x, lambda a, b: a @ b.T, lambda r, _: r, np.ones(200), 1e-6)
    assert found and value == pytest.approx(np.linalg.eigvalsh(matrix)[0])
