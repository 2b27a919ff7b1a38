import jax
import numpy as np
import pytest

import jkf
from jkf.models.delayed import DelayedModel
from tests.support import close, trees_close

Y = np.array([1.0, 2.0, 9.0, 1.5, 9.0, 0.5])
U = np.array([1.0, -1.0, 5.0, 2.0, 5.0, 0.0])
T = np.array([0.0, 1.0, 0.5, 1.5, np.nan, 2.5])
LATE = np.array([False, False, True, False, True, False])


def matrices(rate=0.5):
    return {"A": -rate, "B": 1.0, "C": 1.0, "Q": 0.1, "R": 0.2, "initial": jkf.Gaussian(0.0, 1.0)}


def lag(rate=0.5):
    return jkf.ContinuousLinearModel(**matrices(rate))


FILTERS = {
    "kalman": lambda: jkf.KalmanFilter(lag()),
    "bucy": lambda: jkf.KalmanBucyFilter(lag(), solver=jkf.RungeKutta(16)),
    "joint": lambda: jkf.JointEKF(lambda theta: lag(theta[0]), jkf.Gaussian(0.5, 0.01)),
    "dead time": lambda: jkf.KalmanFilter(
        DelayedModel(delay=0.7, unit_steady_state=2.0, before=None, balance=0.0, memory=4, timed=True, **matrices())
    ),
}


@pytest.mark.ci
@pytest.mark.parametrize("name", FILTERS)
def test_a_late_sample_under_jit_is_flagged_and_leaves_the_state_alone(name):
    chosen = FILTERS[name]()
    expected = chosen.run(Y[~LATE], U[~LATE], T[~LATE])
    step = jax.jit(chosen.step)
    state = chosen.init()
    for y, u, t, late in zip(Y, U, T, LATE, strict=True):
        state, estimate = step(state, y, u, t)
        assert np.isnan(estimate.log_likelihood) == late
    trees_close(state, expected.state)

    if name in ("kalman", "dead time"):
        result = jax.jit(lambda t: chosen.run(Y, U, t))(T)
        assert result.first_bad_step == 2
        assert np.isnan(result.log_likelihood)
        assert np.isnan(result.mean[LATE]).all()
        close(result.mean[~LATE], expected.mean)
        trees_close(result.state, expected.state)


def test_the_halves_of_a_step_and_a_resumed_run_skip_late_samples_too():
    kf = jkf.KalmanFilter(lag())
    state = kf.run(Y[:2], U[:2], T[:2]).state
    trees_close(jax.jit(lambda t: kf.predict(state, 1.0, t))(0.5), state)
    trees_close(jax.jit(lambda t: kf.update(state, 1.0, 1.0, t))(0.5)[0], state)
    trees_close(jax.jit(lambda state: kf.run(Y[:2], U[:2], [0.2, 0.4], state).state)(state), state)
