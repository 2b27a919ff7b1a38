import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.linalg import expm, solve_continuous_lyapunov

import jkf
from tests.support import (
    check_streaming,
    check_transformations,
    close,
    oscillator,
    trees_close,
    uneven_record,
    unfused_loops,
)


def decay(rate=1.0, **changes):
    return jkf.ContinuousLinearModel(
        **{"A": -rate, "C": 1.0, "Q": 2 * rate, "R": 1.0, "initial": "stationary"} | changes
    )


@pytest.mark.ci
def test_uneven_and_empty_intervals():
    discrete = jkf.discretize(decay(), np.diff([0, 0.1, 0.1, 2.1]))
    close(discrete.A.ravel(), [0.904837, 1, 0.135335], 1e-6)
    close(discrete.Q.ravel(), [0.181269, 0, 0.981684], 1e-6)
    check_transformations(lambda p: jkf.log_likelihood(decay(p[0]), [1, 2, 0, 1], t=[0, 0.1, 0.1, 2.1]), [1.0])


@pytest.mark.parametrize("dt", [1.0, 1e4])
def test_stiffness(dt):
    def both(rate):
        discrete = jkf.discretize(decay(rate), dt)
        return jnp.array([discrete.A[0, 0], discrete.Q[0, 0]])

    close(both(1000.0), [0, 1], 1e-13)
    close(jax.jacrev(both)(1000.0), [0, 0], 1e-10)


@given(st.integers(0, 2**32 - 1), st.floats(-6, 0.5))
def test_van_loans_block_where_it_is_safe(seed, exponent):
    (A, G), dt = np.random.default_rng(seed).normal(size=(2, 3, 3)), 10**exponent
    discrete = jkf.discretize(jkf.ContinuousLinearModel(A=A, G=G, C=[1, 0, 0], Q=1, R=1, initial="diffuse"), dt)
    block = expm(np.block([[-A, G @ G.T], [0 * A, A.T]]) * dt)
    close(discrete.A, expm(A * dt), 1e-11)
    close(discrete.Q / dt, block[3:, 3:].T @ block[:3, 3:] / dt, 1e-7)


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_both_holds_follow_scipy(hold):
    t, model = np.arange(30) * 0.4, oscillator(Q=0.0, R=0.0, D=0.5, initial=jkf.Gaussian([0, 0], 0.0), hold=hold)
    u, key = np.sin(3 * t), jax.random.key(0)
    expected = signal.lsim(jax.device_get((model.A, model.B, model.C, model.D)), u, t, interp=hold == "linear")[1]
    close(jkf.simulate(model, key, 30, u, t).y[:, 0], expected, 1e-11)
    inputs = u if hold == "zero" else np.stack([u, np.roll(u, -1)], 1)
    close(jkf.simulate(jkf.discretize(model, 0.4), key, 30, inputs).y[:, 0], expected, 1e-11)


@pytest.mark.parametrize("even", [True, False])
@pytest.mark.slow
def test_filter_smoother_and_forecast_equal_those_of_the_discrete_model(even):
    y, u, t = uneven_record(20)
    t = np.arange(20) * 0.3 if even else t
    model = oscillator(initial="diffuse", c=np.random.default_rng(0).normal(size=(20, 2)))
    discrete = jkf.discretize(model, np.diff(t, append=t[-1]))
    trees_close(jkf.filter(model, y, u, t).estimates, jkf.filter(discrete, y, u).estimates)
    trees_close(jkf.smooth(model, y, u, t), jkf.smooth(discrete, y, u))
    ahead = jkf.forecast(model, jkf.KalmanFilter(model).run(y[:15], u[:15], t[:15]), 5, u[15:], t[15:])
    close(ahead.mean, jkf.filter(discrete, np.where(np.arange(20) < 15, y, np.nan), u).mean[15:])


def test_a_time_varying_rate_holds_from_its_sample_on():
    model = decay(A=np.array([-1.0, -3.0, 9.0]).reshape(3, 1, 1), initial=jkf.Gaussian(1, 0))
    close(jkf.filter(model, [np.nan] * 3, t=[0, 1, 1.5]).mean[:, 0], np.exp([0, -1, -2.5]))


def test_the_stationary_initial_state():
    model = oscillator(initial="stationary", c=[0, 2])
    prior = jkf.KalmanFilter(model).init()
    close(prior.cov, solve_continuous_lyapunov(model.A, -np.asarray(model.G @ model.Q @ model.G.T)))
    close(prior.mean, [0.5, 0])


def test_the_approximate_equivalent():
    discrete, held = jkf.discretize(decay(), 0.5, "approximate"), 1 - np.exp(-0.5)
    close([discrete.G[0, 0], discrete.Q[0, 0], discrete.R[0, 0]], [held, 4, 2])


def test_streaming_and_separate_halves():
    kf, (y, u, t) = jkf.KalmanFilter(oscillator(hold="linear")), uneven_record(100)
    check_streaming(kf, y, u, t)
    state = kf.run(y[:37], u[:37], t[:37]).state
    trees_close(kf.update(kf.predict(state, u[37], t[37]), y[37], u[37], t[37]), kf.step(state, y[37], u[37], t[37]))


def test_uneven_times_stay_fused():
    data = uneven_record(300)
    assert unfused_loops(jax.grad(lambda q: jkf.log_likelihood(oscillator(Q=q), *data)), 0.5)[0] == 0


def test_bad_times():
    with pytest.raises(ValueError, match=r"t\[2\] is 0.5: times must not decrease"):
        jkf.filter(decay(), [1, 2, 3], t=[0, 1, 0.5])
    with pytest.raises(ValueError, match="t is missing"):
        jkf.filter(decay(), [1, 2, 3])
    kf = jkf.KalmanFilter(decay())
    with pytest.raises(ValueError, match="already at t = 2"):
        kf.step(kf.step(kf.init(), 1.0, t=2.0)[0], 1.0, t=1.0)
