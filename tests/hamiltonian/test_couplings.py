"""The compression of the exchange kernel between two atoms."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group

from pbcscf.hamiltonian.exchange.couplings import low_rank


def compressed(matrix, least):
    left, values, right = low_rank(matrix, least)
    return left.T * values @ right


@given(st.integers(0, 2**31), st.floats(-6, -2))
def test_what_is_kept_does_not_depend_on_the_axes(seed, exponent):
    """A rotation of the crystal mixes each atom's densities, whose sizes fall over many decades."""
    random, sizes = np.random.default_rng(seed), np.logspace(0, -9, 24)
    matrix = sizes[:, None] * random.normal(size=(24, 24)) * sizes
    first, second = ortho_group.rvs(24, size=2, random_state=random)
    turned = compressed(first @ matrix @ second, 10**exponent)
    assert np.abs(turned - first @ compressed(matrix, 10**exponent) @ second).max() < 1e-12
    assert np.linalg.norm(turned - first @ matrix @ second, 2) <= 10**exponent
