import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal

import jkf
from tests.support import close


def sampled_by_scipy(A, B, Q, dt):
    n = len(A)
    discrete, gain, *_ = signal.cont2discrete((A, B, np.eye(n), np.zeros((n, B.shape[1]))), dt)
    van_loan = linalg.expm(np.block([[-A, Q], [0 * A, A.T]]) * dt)
    noise = discrete @ van_loan[:n, n:]
    return jkf.LinearModel(A=discrete, B=gain, C=np.ones(n), Q=(noise + noise.T) / 2, R=0.3, initial="diffuse")


@given(st.integers(0, 10_000), st.sampled_from([1, 3, 20, 21]))
def test_it_undoes_scipys_sampling(seed, n):
    rng = np.random.default_rng(seed)
    A, B, root = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2)), rng.normal(size=(n, n))
    found = jkf.to_continuous(sampled_by_scipy(A, B, root @ root.T, 0.3), 0.3)
    for actual, expected in ((found.A, A), (found.B, B), (found.Q, root @ root.T), (found.R, 0.3)):
        close(actual, expected, 1e-7)


def test_a_double_integrator_comes_back_with_its_own_interval():
    model = jkf.ContinuousLinearModel(
        A=np.eye(2, k=1), B=[0, 1], c=[0, -9.8], C=[1, 0], Q=[0, 2], R=1, initial="diffuse"
    )
    found = jkf.to_continuous(jkf.discretize(model, 0.5))
    for name in "ABcQ":
        close(getattr(found, name), getattr(model, name))


def test_a_fit_keeps_its_response_and_warns_of_its_noise():
    u, e = np.random.default_rng(0).normal(size=(2, 300))
    fit = jkf.identify(jkf.StateSpace(1), signal.lfilter([0, 0.2], [1, -0.9], u) + 0.01 * e, u, np.arange(300) / 10)
    with pytest.warns(UserWarning, match="response to the inputs is exact"):
        found = jkf.to_continuous(fit)
    close(jkf.to_control(found).sample(0.1)(0.5j), jkf.to_control(fit)(0.5j))


@pytest.mark.parametrize(
    ("A", "dt", "words"),
    [
        (-0.5, 1, "pole -0.5 on the negative real axis"),
        (0.0, 1, "pole at zero"),
        (0.5, None, "dt is missing"),
        (0.5, 0, "dt"),
    ],
)
def test_a_model_without_a_real_logarithm_is_refused(A, dt, words):
    with pytest.raises(ValueError, match=words):
        jkf.to_continuous(jkf.LinearModel(A=A, C=1.0, Q=1.0, R=1.0, initial="diffuse"), dt)


def test_a_discrete_model_warns_of_a_record_at_another_rate(recwarn):
    model = jkf.discretize(jkf.ContinuousLinearModel(A=-1.0, C=1.0, Q=1.0, R=1.0, initial="stationary"), 2.0)
    y = np.zeros(10)
    jkf.filter(model, y, t=2.1 * np.arange(10))
    jkf.filter(model, y)
    assert not recwarn.list
    calls = [
        lambda t: jkf.filter(model, y, t=t),
        lambda t: jkf.log_likelihood(model, y, t=t),
        lambda t: jkf.KalmanFilter(model).run(y, t=t),
        lambda t: jkf.simulate(model, jax.random.key(0), 10, t=t),
    ]
    for call in calls:
        with pytest.warns(UserWarning, match="t advances by 4, but this discrete model was made for samples 2 apart"):
            call(4.0 * np.arange(10))
