import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkf
from jkf.core.algebra import semidefinite_part
from tests.support import NAN, check_streaming, check_transformations, close, local_level, random_problem


def clipped(M, variances):
    units = np.sqrt(np.outer(variances, variances))
    values, axes = np.linalg.eigh(M / units)
    return units * (axes * values.clip(0) @ axes.T)


@given(st.integers(0, 2**32 - 1))
def test_the_semidefinite_part_clips_eigenvalues(seed):
    rng = np.random.default_rng(seed)
    M, variances = rng.normal(size=(3, 3)), rng.uniform(0.1, 10, 3)
    close(jax.jit(semidefinite_part)(M + M.T, variances), clipped(M + M.T, variances))


def test_each_q_follows_the_published_formula_for_a_general_a():
    A, window = np.array([[0.9, 0.3], [-0.2, 0.7]]), 7
    model = jkf.LinearModel(A=A, C=np.eye(2), Q=0.1, R=1.0, initial=jkf.Gaussian([0, 0], 1.0))
    result = jax.device_get(jkf.IAKF(model, window).run(2 * np.random.default_rng(0).normal(size=(40, 2))))
    close(result.Q[: window - 1], np.broadcast_to(model.Q, (window - 1, 2, 2)))
    for k in range(window - 1, 40):
        moves = (result.mean - result.predicted_mean)[k + 1 - window : k + 1]
        seen = moves.T @ moves / window
        variances = np.diag(result.Q[k - 1] + seen + result.predicted_cov[k] - result.cov[k])
        close(result.Q[k], clipped(seen + result.cov[k] - A @ result.cov[k - 1] @ A.T, variances), 1e-6)
        close(result.predicted_cov[k], A @ result.cov[k - 1] @ A.T + result.Q[k - 1])


def test_it_finds_the_noise_through_g_after_a_huge_first_correction_and_holds_it_in_a_gap():
    model = local_level(4.0, G=0.5)
    y = 1e9 + np.array(jkf.simulate(model, jax.random.key(0), 20_000).y)
    y[-100:] = NAN
    Q = jkf.IAKF(model.replace(Q=0.0, initial=jkf.Gaussian(0, 1e18)), 500).run(y).Q[:, 0, 0]
    close(Q[3000:].mean(), 4, 0.05)
    assert np.ptp(Q[-101:]) == 0


@pytest.mark.slow
def test_streaming():
    matrices, y, u = random_problem(0, steps=100, varying=False)
    check_streaming(jkf.IAKF(jkf.LinearModel(**matrices | {"initial": "diffuse"}), 8), y, u)


def test_transformations():
    y = np.random.default_rng(0).normal(size=20).cumsum()
    y[8] = NAN
    check_transformations(lambda x: jkf.log_likelihood(jkf.IAKF(local_level(x[0], x[1]), 5), y), [0.5, 0.3])
