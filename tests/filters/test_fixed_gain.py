import jax
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.linalg import solve_discrete_are

import jkf
from tests.support import NAN, close, local_level, oscillator, trees_close

A = np.array([[0.9, 0.3], [-0.2, 0.7]])
C = np.array([[1.0, 0.5], [0, 1]])
Q = np.array([[0.3, 0.1], [0.1, 0.2]])
R = np.diag([0.5, 1.0])
Y = np.random.default_rng(0).normal(size=(20, 2))


@pytest.mark.parametrize("S", [None, 0.1 * np.ones((2, 2))])
def test_it_is_the_kalman_filter_from_the_riccati_solution(S):
    initial = jkf.Gaussian([1, -1], solve_discrete_are(A.T, C.T, Q, R, s=S))
    model = jkf.LinearModel(A=A, B=[1, 0], C=C, D=[0, 2], Q=Q, R=R, S=S, initial=initial)
    u = np.sin(np.arange(20))
    fixed, full = (jkf.filter(one, Y, u) for one in (jkf.SteadyStateFilter(model), model))
    for name in ("mean", "cov", "innovation", "log_likelihood"):
        close(getattr(fixed, name), getattr(full, name))


def test_a_gap_corrects_nothing_also_step_by_step():
    fixed = jkf.SteadyStateFilter(local_level(A=0.5, m0=4.0))
    state, estimate = fixed.step(fixed.init(), NAN)
    close([estimate.mean[0], estimate.log_likelihood, state.mean[0]], [4, 0, 2])


def test_transformations():
    y = np.where(np.arange(20) % 7 == 3, NAN, Y[:, 0])

    @jax.jit
    def log_likelihood(q):
        return jkf.log_likelihood(jkf.SteadyStateFilter(local_level(q)), y)

    check_grads(log_likelihood, (0.5,), 2)
    trees_close(list(jax.vmap(log_likelihood)(np.array([0.5, 2]))), [log_likelihood(0.5), log_likelihood(2.0)])


def test_a_continuous_model_is_refused():
    with pytest.raises(TypeError, match="discretize"):
        jkf.SteadyStateFilter(oscillator())


def test_a_diffuse_model_warns_that_it_starts_at_zero():
    with pytest.warns(UserWarning, match="starts at zero"):
        jkf.SteadyStateFilter(local_level(initial="diffuse"))


def test_a_saved_state_resumes(tmp_path):
    fixed = jkf.SteadyStateFilter(local_level())
    y = Y[:, 0]
    jkf.save_state(fixed.run(y[:10]).state, tmp_path / "state.json")
    close(fixed.run(y[10:], state=jkf.load_state(tmp_path / "state.json")).mean, fixed.run(y).mean[10:], 1e-14)
