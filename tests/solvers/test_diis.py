import logging
from itertools import islice

import numpy as np
import pytest
from hypothesis import given, strategies

from pbcscf.solvers.damping import Damping
from pbcscf.solvers.diis import Diis, least_error_coefficients
from pbcscf.solvers.error_vectors import error_vector
from pbcscf.solvers.iteration import Step, iterate
from pbcscf.solvers.selection import SolverChoice, linear_mixer

WEIGHTS = np.array([0.125, 0.375, 0.5])
VECTORS = np.array([[0, 0, 0], [0.3, 0, 0], [0.6, 0, 0]])


def linear_problem(gamma_is_blind=False):
    """x = A x + b, with the unknowns spread over three k points. Plain iteration diverges."""
    rng = np.random.default_rng(3)
    frame = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    matrix, source = frame * np.linspace(-2, 0.5, 12) @ frame.T, rng.normal(size=12)
    if gamma_is_blind:
        matrix[:4], source[:4] = 0, 0

    def evaluate(trial):
        built = matrix @ trial + source
        return Step(built, (built - trial).reshape(3, 4), None)

    return evaluate, np.linalg.solve(np.eye(12) - matrix, source)


def make_mixer(solver, error):
    return linear_mixer(SolverChoice(solver, error_vector(error, WEIGHTS, VECTORS[:, 0]), WEIGHTS, 0.5))


def solve(evaluate, mixer):
    steps = enumerate(islice(iterate(evaluate, np.zeros(12), mixer), 300), 1)
    return next((count, step.fock) for count, step in steps if step.error_norm(WEIGHTS) < 1e-9)


@pytest.mark.parametrize("solver", ["diis", "damping", "damping-diis"])
@pytest.mark.parametrize("error", ["all-k", "sloshing", "gamma-only"])
def test_each_solver_finds_the_fixed_point(solver, error):
    evaluate, exact = linear_problem()
    cycles, found = solve(evaluate, make_mixer(solver, error))
    assert found == pytest.approx(exact, abs=1e-7)
    assert (cycles > 40) == (solver == "damping")


def test_an_error_that_vanishes_at_gamma_widens_the_vector(caplog):
    evaluate, exact = linear_problem(gamma_is_blind=True)
    with caplog.at_level(logging.INFO):
        _, found = solve(evaluate, make_mixer("diis", "gamma-only"))
    assert found == pytest.approx(exact, abs=1e-7)
    assert "widened to all-k" in caplog.text


def test_gamma_only_stores_one_block_even_off_the_mesh():
    vector = error_vector("gamma-only", np.array([0, 0.5, 0.5]), np.array([0, 0.3, 0.6]))
    assert vector(np.arange(12.0).reshape(3, 4)).tolist() == [0, 1, 2, 3]


def test_sloshing_weights_follow_the_equation_and_are_capped_at_gamma():
    factors = error_vector("sloshing", WEIGHTS, VECTORS[:, 0]).weights_k / WEIGHTS
    assert factors / factors[2] == pytest.approx(np.array([65, 17, 5]) / 5)


def test_a_newest_entry_without_weight_gives_a_damped_step():
    diis = Diis(error_vector("all-k", np.ones(1), np.zeros(1)), np.ones(1), Damping(0.25))
    diis.next_trial(np.zeros(1), Step(np.array([1.0]), np.array([[1e-4, 0]]), None))
    assert diis.next_trial(np.array([4.0]), Step(np.array([8.0]), np.array([[0, 1.0]]), None)) == pytest.approx([7])


@given(strategies.lists(strategies.floats(-12, 2), min_size=1, max_size=8))
def test_coefficients_are_exact_over_many_decades(decades):
    """For orthogonal errors c_i is proportional to 1/|e_i|²."""
    squares = 100.0 ** np.array(decades)
    assert least_error_coefficients(np.diag(squares)) == pytest.approx(1 / squares / (1 / squares).sum(), abs=1e-10)
