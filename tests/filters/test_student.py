import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jkf
from tests.support import NAN, check_streaming, check_transformations, close, local_level, random_problem, trees_close


def level(q=0.01, r=1.0):
    return local_level(q, r, initial="diffuse")


@given(st.floats(-60, 60), st.floats(-2, 2), st.sampled_from([1.0, 4.0, 30.0]))
def test_one_update_has_the_exact_density_and_moments(y, log_variance, dof):
    x, P = np.linspace(-130, 130, 200_001), 10**log_variance
    weights = stats.norm.pdf(x, scale=P**0.5) * stats.t.pdf(y - x, dof) * (x[1] - x[0])
    mean = weights @ x / weights.sum()
    found = jkf.KalmanFilter(local_level(P0=P), dof=dof).run([y])
    expected = [np.log(weights.sum()), mean, weights @ (x - mean) ** 2 / weights.sum()]
    close([found.log_likelihood, found.mean[0, 0], found.cov[0, 0, 0]], expected, 1e-5)


@pytest.fixture(scope="module")
def dirty():
    rng = np.random.default_rng(0)
    x, bad = np.cumsum(0.1 * rng.normal(size=4000)), rng.random(4000) < 0.05
    return x, x + rng.normal(size=4000) + 20 * bad * rng.choice([-1, 1], 4000), bad


@pytest.mark.ci
def test_outliers_cost_little_and_q_can_be_fitted(dirty):
    x, y, bad = dirty
    for verb in (jkf.filter, jkf.smooth):
        robust, told = verb(jkf.KalmanFilter(level(), dof=4.0), y), verb(level(), np.where(bad, NAN, y))
        assert np.std(robust.mean[:, 0] - x) < 1.1 * np.std(told.mean[:, 0] - x)
    fit = jkf.fit(lambda p: jkf.KalmanFilter(level(*p), dof=4.0), jkf.Positive([0.1, 3.0]), y)
    assert fit.converged
    assert abs(fit.params[0] / 0.01 - 1) < 0.25


def test_dof_is_fitted_on_noise_that_has_it():
    rng = np.random.default_rng(1)
    y = np.cumsum(0.3 * rng.normal(size=4000)) + rng.standard_t(3, 4000)
    fit = jkf.fit(lambda p: jkf.KalmanFilter(level(*p[:2]), dof=p[2]), jkf.Positive([1.0, 3.0, 10.0]), y)
    assert (np.abs(fit.params - np.array([0.09, 1, 3])) < 3 * fit.stderr).all()


@pytest.mark.parametrize(("first", "step"), [(50, 0), (0, 20)])
def test_it_recovers_from_a_bad_first_sample_and_from_a_true_step(first, step):
    x = np.where(np.arange(4000) < 100, 0.0, step)
    y = np.r_[first, (x + np.random.default_rng(0).normal(size=4000))[1:]]
    assert np.abs(jkf.KalmanFilter(level(), dof=4.0).run(y).mean[:, 0] - x)[250:].max() < 1


def test_the_smoother_is_rauchs_on_the_filters_moments(dirty):
    kf, y = jkf.KalmanFilter(level(), dof=4.0), dirty[1]
    run, smoothed = kf.run(y), jkf.smooth(kf, y)
    gain = (run.cov[:-1] / run.predicted_cov[1:]).ravel()
    close((smoothed.mean - run.mean)[:-1, 0], gain * (smoothed.mean - run.predicted_mean)[1:, 0])
    close((smoothed.cov - run.cov)[:-1].ravel(), gain**2 * (smoothed.cov - run.predicted_cov)[1:].ravel())


def test_many_degrees_of_freedom_are_gaussian_and_a_bad_channel_leaves_the_other_its_weight():
    M, y, u = random_problem(0, n=2, correlated=False)
    model = jkf.LinearModel(**M)
    trees_close(jkf.KalmanFilter(model, True, dof=1e12).run(y, u).estimates, jkf.filter(model, y, u).estimates, 1e-6)
    twice = jkf.LinearModel(A=1.0, C=[[1], [1]], Q=1.0, R=1.0, initial=jkf.Gaussian(0, 1.0))
    close(jkf.KalmanFilter(twice, dof=[4.0, 1e12]).run([[1e7, 1.0]]).mean, 0.5, 1e-5)


@pytest.mark.slow
def test_nonlinear_filters_stream_and_differentiate(dirty):
    def bent(q, r):
        return jkf.NonlinearModel(
            f=lambda x, u, t: 0.9 * x, h=lambda x, u, t: x + jnp.sin(x) / 3, Q=q, R=r, initial=jkf.Gaussian(0, 1.0)
        )

    y = np.where(np.arange(60) % 9 == 4, NAN, dirty[1][:60])
    check_streaming(jkf.UnscentedKalmanFilter(bent(0.1, 1.0), dof=4.0), y)
    check_transformations(
        lambda x: jkf.log_likelihood(jkf.ExtendedKalmanFilter(bent(*x[:2]), dof=x[2]), y), [0.1, 1, 4]
    )


@pytest.mark.parametrize(
    ("model", "dof", "message"),
    [
        (level(), 0.0, "above zero"),
        (level(), [3.0, 4.0], "one for each output"),
        (local_level(S=0.5), 4.0, "without S"),
    ],
)
def test_a_bad_dof_is_refused(model, dof, message):
    with pytest.raises(ValueError, match=message):
        jkf.KalmanFilter(model, dof=dof).run([1.0])
