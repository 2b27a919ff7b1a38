import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jkf
from tests.support import NAN, check_streaming, check_transformations, close

every_form = pytest.mark.parametrize("form", ["covariance", "information", "normalized"])
WEIGHT = np.array([[1, 0.5], [0.5, 2]])
PRIOR = jkf.Gaussian([1, 0, -1], [2, 3, 4])


def data(seed, steps=30):
    rng = np.random.default_rng(seed)
    y, u = rng.normal(size=(steps, 2)), rng.normal(size=(steps, 2, 3))
    y[rng.random(y.shape) < 0.2] = NAN
    return y, u, rng.uniform(0.8, 1, steps)


@every_form
@given(seed=st.integers(0, 2**32 - 1))
def test_each_form_is_the_batch_weighted_solution(form, seed):
    y, u, factors = data(seed)
    result = jkf.RLS(PRIOR, factors, R=WEIGHT, form=form).run(y, regressors=u)
    start = np.sqrt(np.prod(factors) / np.diag(PRIOR.cov))
    rows, targets, count = [np.diag(start)], [start * PRIOR.mean], 0
    for k, seen in enumerate(~np.isnan(y)):
        beta = np.prod(factors[k + 1 :])
        whiten = beta**0.5 * np.linalg.inv(np.linalg.cholesky(WEIGHT[seen][:, seen]))
        rows, targets, count = [*rows, whiten @ u[k, seen]], [*targets, whiten @ y[k, seen]], count + beta * seen.sum()
    X = np.concatenate(rows)
    theta, (squares,) = np.linalg.lstsq(X, np.concatenate(targets))[:2]
    close(result.theta[-1], theta)
    close(result.theta_cov[-1], np.linalg.inv(X.T @ X))
    close(result.noise_variance[-1], squares / count)


@every_form
def test_without_forgetting_it_is_the_kalman_filter(form):
    y, u, _ = data(0)
    ours = jkf.RLS(PRIOR, np.ones(30), R=WEIGHT, form=form).run(y, u)
    kalman = jkf.filter(jkf.RegressionModel(Q=0.0, R=WEIGHT, initial=PRIOR), y, u)
    for mine, theirs in {
        "theta": "mean",
        "theta_cov": "cov",
        "innovation": "innovation",
        "log_likelihood": "log_likelihood",
    }.items():
        close(getattr(ours, mine), getattr(kalman, theirs))


@every_form
@pytest.mark.parametrize("idle", [[0, 0], [1, 0], [1, 1]])
def test_wind_up(form, idle):
    rng = np.random.default_rng(0)
    u = np.concatenate([np.tile(idle, (40_000, 1)), rng.normal(size=(200, 2))])
    y = u @ [1, -2] + 0.01 * rng.normal(size=len(u)) + 5 * (np.arange(len(u)) < 30_000) * any(idle)
    result = jkf.RLS(jkf.Gaussian([0, 0], 100.0), 0.98, form=form).run(y, u)
    assert np.isfinite(result.theta_cov).all()
    np.testing.assert_allclose(result.theta[-1], [1, -2], rtol=0.01)
    assert np.abs(result.innovation[31_000:40_000]).max() < 0.1  # The excited direction goes on tracking.


@pytest.mark.parametrize(("variance", "unit"), [(100.0, 1.0), (1e-9, 1.0), (1.0, 1e-6)])
def test_the_guard_leaves_well_excited_data_alone(variance, unit):
    rng = np.random.default_rng(0)
    y, u, prior = rng.normal(size=1000), unit * rng.normal(size=(1000, 2)), jkf.Gaussian([0, 0], variance)
    guarded, plain = (jkf.RLS(prior, 0.9, limit_windup=limit).run(y, u) for limit in (True, False))
    close(guarded.theta, plain.theta, 1e-12)


def test_without_the_guard_wind_up_is_reported():
    with pytest.warns(jkf.NonFiniteWarning):
        jkf.RLS(jkf.Gaussian(0, 1), 0.5, limit_windup=False).run(np.zeros(2000), np.zeros(2000))


def test_fit_learns_the_forgetting_factor():
    """For a drifting level, the best factor is one less the steady Kalman gain."""
    rng = np.random.default_rng(0)
    y, ones = 0.1 * rng.normal(size=4000).cumsum() + rng.normal(size=4000), np.ones(4000)
    fit = jkf.fit(
        lambda factor: jkf.RLS(jkf.Gaussian(0, 1), factor), jkf.Bounded(0.5, 0, 1), y, ones, objective="innovations"
    )
    assert abs(fit.params - (1 - (0.0401**0.5 - 0.01) / 2)) < 3 * fit.stderr < 0.03


def test_streaming_with_a_schedule():
    y, u, _ = data(0, 100)
    check_streaming(jkf.RLS(PRIOR, lambda k: 1 - 0.1 * jnp.exp(-k / 30), R=WEIGHT), y, u)


def test_transformations():
    y, u, _ = data(0)
    check_transformations(lambda x: jkf.log_likelihood(jkf.RLS(PRIOR, x[0], R=x[1]), y[:, 0], u[:, 0]), [0.9, 2.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.RLS(PRIOR, 1.1), "forgetting is 1.1"),
        (lambda: jkf.RLS(PRIOR, R=0.0), "R must be positive"),
        (lambda: jkf.RLS(jkf.Gaussian(0, 0), form="information"), "initial's cov must be positive"),
        (lambda: jkf.RLS(PRIOR, [0.9] * 5).run(*data(0)[:2]), r"forgetting has shape \(5,\)"),
        (lambda: jkf.RLS(PRIOR).run(np.ones(4), np.ones((4, 2))), "one regressor for each"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
