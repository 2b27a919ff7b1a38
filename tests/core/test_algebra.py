import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jkf.core.algebra import Factor, compress, dot, inverse, ldl
from tests.support import close

seeds = st.integers(0, 2**32 - 1)


@pytest.mark.parametrize("n", [1, 4, 20])
def test_dot_is_the_matrix_product(n):
    rng = np.random.default_rng(n)
    for a in (rng.normal(size=n), rng.normal(size=(3, n))):
        for b in (rng.normal(size=n), rng.normal(size=(n, 2))):
            close(dot(a, b), a @ b)


@given(seeds, st.sampled_from([2, 5]), st.integers(0, 5))
def test_factors_of_any_rank_in_any_units_reproduce_their_matrix(seed, n, rank):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, n)
    W = np.where(np.arange(5) < rank, rng.normal(size=(n, 5)), 0) * units[:, None]
    P, scale = W @ W.T, np.outer(units, units)
    close(jax.jit(ldl)(P).dense() / scale, P / scale)
    close(jax.jit(compress)(Factor(W, np.ones(5)), Factor(W, 2 * np.ones(5))).dense() / scale, 3 * P / scale)


def test_inverse_of_a_singular_matrix_is_a_generalised_inverse():
    P = np.array([[1.0, 1, 0], [1, 1, 0], [0, 0, 4]])
    close(P @ inverse(P) @ P, P)
    close(inverse(P + np.eye(3)), np.linalg.inv(P + np.eye(3)))
