import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import jkf
from experiments import grids
from experiments.counts import CASES, draw_counts, errors
from tests.support import NAN, check_streaming, check_transformations, close, local_level, trees_close, uneven_record


def level(q=0.02, m0=0.0, P0=1.0, observation=None, **changes):
    return local_level(q, None, m0, P0, observation=observation or jkf.Poisson(), **changes)


class Normal(jkf.Observation):
    variances: jax.Array

    def log_density(self, y, output):
        return jax.scipy.stats.norm.logpdf(y, output, jnp.sqrt(self.variances))

    def sample(self, key, output):
        return output + jnp.sqrt(self.variances) * jax.random.normal(key, output.shape)


def test_the_densities_are_scipys():
    y, output = np.array([0, 1, 7, 1e6]), np.array([-3, 0.5, 2, 13.8])
    close(jkf.Poisson().log_density(y, output), stats.poisson.logpmf(y, np.exp(output)))
    trials = np.array([0, 5, 7, 1e6 + 2])
    close(jkf.Binomial(trials).log_density(y, output), stats.binom.logpmf(y, trials, special.expit(output)), 1e-7)


@pytest.mark.parametrize("rate", [0.5, 50, 1e9])
def test_poisson_draws_have_their_mean_and_variance(rate):
    z = (jkf.Poisson().sample(jax.random.key(0), np.full(20_000, np.log(rate))) - rate) / rate**0.5
    close([z.mean(), z.var()], [0, 1], 0.04)


@given(st.integers(0, 5000), st.floats(-8, 8), st.floats(-6, 1))
def test_one_update_has_the_exact_moments(count, mean, log_variance):
    variance = np.exp(log_variance)
    result = jkf.filter(level(m0=mean, P0=variance), [count])
    x = float(result.mean[0, 0]) + np.linspace(-20, 20, 4001) * float(result.cov[0, 0, 0]) ** 0.5
    log_joint = stats.norm.logpdf(x, mean, variance**0.5) + stats.poisson.logpmf(count, np.exp(x))
    weights = special.softmax(log_joint)
    close(result.log_likelihood, special.logsumexp(log_joint) + np.log(x[1] - x[0]), 1e-4)
    close(result.mean[0, 0], weights @ x, 1e-4)
    close(result.cov[0, 0, 0] / (weights @ (x - weights @ x) ** 2), 1, 1e-3)


@pytest.mark.ci
@pytest.mark.parametrize(("mean", "q"), CASES.items())
def test_a_local_level_agrees_with_a_grid(mean, q):
    """To half a unit of log-likelihood, a third of the state's deviation, and a fifth of a standard error."""
    assert (np.array(errors(mean, q, seed=0)) < [1 / 2, 1 / 3, 1 / 5]).all()


@pytest.mark.slow
def test_a_constant_rate_is_learned_for_ever_in_float32():
    y = np.random.default_rng(0).poisson(2.0, 30_000)
    with jax.enable_x64(False):
        result = jkf.filter(level(0.0), y)
    close(np.asarray(result.cov)[-1] * y.sum(), 1, 0.02)


def test_a_huge_count_keeps_its_density_in_float32():
    with jax.enable_x64(False):
        found = np.asarray(jkf.Poisson().log_density(1e8, np.log(np.float32(1e8))))
    close(found, stats.poisson.logpmf(1e8, 1e8), 1e-4)


@pytest.mark.parametrize("variance", [100, 1e6])
def test_zeros_under_a_vague_prior_are_remembered(variance):
    y = np.zeros(60)
    y[[50, 57]] = 1
    ahead = jkf.forecast(level(0.0, P0=variance), jkf.filter(level(0.0, P0=variance), y), 1)
    close(ahead.output_mean / y.mean(), 1, 0.1)


@pytest.mark.ci
@pytest.mark.parametrize(
    "initial", ["diffuse", pytest.param(jkf.Gaussian([0, 1], 2.0), marks=pytest.mark.slow)], ids=["diffuse", "proper"]
)
def test_a_gaussian_observation_gives_the_kalman_filter(initial):
    plain = jkf.LinearModel(A=[[1, 1], [0, 0.9]], C=[[1, 0], [1, 1]], Q=0.1, R=[0.5, 2.0], initial=initial)
    own = plain.replace(observation=Normal(jnp.array([0.5, 2.0])))
    y = np.random.default_rng(0).normal(size=(20, 2))
    y[0, 0] = y[5] = y[9, 1] = NAN
    found, expected = jkf.filter(own, y), jkf.filter(plain, y)
    for name in ("mean", "cov", "innovation", "log_likelihood"):
        close(getattr(found, name), getattr(expected, name))
    close(jkf.smooth(own, y).mean, jkf.smooth(plain, y).mean)


@pytest.mark.slow
def test_the_forecast_of_ones_own_observation_comes_from_its_draws():
    own, plain = level(observation=Normal(jnp.array(2.0))), local_level(0.02, 2.0)
    found, expected = (jkf.forecast(model, None, 2) for model in (own, plain))
    close(found.output_cov, expected.output_cov, 0.03)
    close(found.interval(0.8), expected.interval(0.8), 0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    [jkf.UnscentedKalmanFilter, lambda model: jkf.ExtendedKalmanFilter(model, True, iterations=2)],
    ids=["unscented", "iterated"],
)
def test_a_nonlinear_model_with_linear_functions_agrees(kind):
    model = jkf.NonlinearModel(
        f=lambda x, u, t: x, h=lambda x, u, t: x, Q=0.02, initial=jkf.Gaussian(0, 1), observation=jkf.Poisson()
    )
    y = draw_counts(3, 0.02, 30)
    trees_close(jkf.filter(kind(model), y).estimates, jkf.filter(level(), y).estimates)


def test_a_constant_rate_with_an_exposure_has_the_gamma_posterior():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(50, 500, 60)
    y = rng.poisson(0.2 * exposure)
    result = jkf.filter(jkf.structural_model(level=0.0, observation=jkf.Poisson(), offset=np.log(exposure)), y)
    std = special.polygamma(1, y.sum()) ** 0.5
    assert abs(result.mean[-1, 0] - special.digamma(y.sum()) + np.log(exposure.sum())) < std / 10
    close(result.cov[-1, 0, 0] / std**2, 1, 0.01)


def test_trials_may_change_at_each_step():
    rng = np.random.default_rng(0)
    trials = rng.integers(0, 40, 45)
    y = rng.binomial(trials, 0.3).astype(float)
    model = level(observation=jkf.Binomial(trials))
    x = np.linspace(-6, 6, 801)
    likelihoods = stats.binom.pmf(y[:, None], trials[:, None], special.expit(x))
    exact = grids.on_grid(x, stats.norm.pdf(x), lambda x: x, 0.02, likelihoods)
    close(jkf.filter(model, y).mean[:, 0], exact.filtered, 0.02)
    check_streaming(jkf.KalmanFilter(model), y)
    assert (jkf.simulate(model, jax.random.key(0), 45).y[:, 0] <= trials).all()


@pytest.mark.parametrize(
    ("observation", "law"),
    [
        (jkf.Poisson(), lambda x: stats.poisson(np.exp(x))),
        (jkf.Binomial(30), lambda x: stats.binom(30, special.expit(x))),
    ],
    ids=["Poisson", "Binomial"],
)
def test_a_forecast_is_in_counts(observation, law):
    ahead = jkf.forecast(level(0.1, 1.5, 0.2, observation), None, 2)
    counts = np.arange(400)
    x = 1.5 + 0.3**0.5 * np.linspace(-8, 8, 1001)
    pmf = special.softmax(stats.norm.logpdf(x, 1.5, 0.3**0.5)) @ law(x[:, None]).pmf(counts)
    close(ahead.output_mean[1], pmf @ counts)
    close(ahead.output_cov[1, 0], pmf @ (counts - pmf @ counts) ** 2, 1e-7)
    assert [limit[1, 0] for limit in ahead.interval(0.9)] == list(np.searchsorted(pmf.cumsum(), [0.05, 0.95]))


def test_smoothed_outputs_are_expected_counts():
    smoothed = jkf.smooth(level(), draw_counts(3, 0.02, 30), full=True)
    close(smoothed.output_mean, np.exp(smoothed.mean + smoothed.cov[:, 0] / 2))


def test_quantile_residuals_are_normal_for_rare_events_and_show_overdispersion():
    model = level(0.05, -1.0, 0.25, A=0.9, c=-0.1)
    y = np.asarray(jkf.simulate(model, jax.random.key(0), 1000).y)
    diagnostics = jkf.diagnose(model, y)
    close(diagnostics.variance, 1, 0.1)
    assert diagnostics.normality.p_value > 0.001
    assert jkf.diagnose(model, 4 * y).variance > 2


@pytest.mark.slow
def test_continuous_time_works_under_every_transformation():
    y, u, t = uneven_record(12)

    def likelihood(p):
        model = jkf.ContinuousLinearModel(
            A=-p[0], B=1, C=1, Q=p[1], d=p[2], initial="stationary", observation=jkf.Poisson()
        )
        return jkf.log_likelihood(model, np.round(3 * np.abs(y)), u, t)

    check_transformations(likelihood, [0.5, 0.3, 0.8])


@pytest.mark.ci
def test_a_structure_of_counts_is_fitted_and_saved(tmp_path):
    cases = jkf.load_polio()
    assert (len(cases), cases.sum()) == (168, 224)
    fit = jkf.identify(jkf.Structural(observation=jkf.Binomial(20), offset=-1.0), cases)
    model = jkf.structural_model(level=fit.params["level"], observation=jkf.Binomial(20), offset=-1.0)
    jkf.save_fit(fit, tmp_path / "fit.json")
    close(jkf.log_likelihood(jkf.load_fit(tmp_path / "fit.json"), cases), jkf.log_likelihood(model, cases))
    assert fit.converged


@pytest.mark.slow
def test_a_long_record_takes_no_gaussian_fast_path():
    y = draw_counts(3, 1e-4, 5000)
    close(jkf.log_likelihood(level(1e-4), y), jkf.filter(level(1e-4), y).log_likelihood)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.filter(level(), [1, -1]), r"y\[1\] is -1.0: a count cannot be negative"),
        (lambda: jkf.smooth(level(), [1, 0.5]), "a count is a whole number"),
        (lambda: jkf.log_likelihood(level(observation=jkf.Binomial([5, 2])), [3, 3]), "more successes than trials"),
        (lambda: jkf.KalmanFilter(level()).step(jkf.KalmanFilter(level()).init(), 0.5), "whole number"),
        (lambda: jkf.fit(level, jkf.Positive(1.0), [1, -1]), "negative"),
        (lambda: jkf.Stream(level()).push("y", 0.0, -1), "negative"),
        (lambda: jkf.Binomial(2.5), "trials is 2.5"),
        (lambda: level(R=1.0), "R is given beside observation"),
        (lambda: level(observation=jkf.Poisson), "Pass an instance"),
        (lambda: local_level(r=None), "R is missing"),
        (lambda: jkf.KalmanFilter(level(), gate=4), "gate is given beside observation"),
        (lambda: jkf.steady_state(level()), "needs Gaussian noise"),
        (lambda: jkf.score(level(), [1, 2]), "needs Gaussian noise"),
        (lambda: jkf.innovation_cost(level(), [1, 2]), "needs Gaussian noise"),
        (lambda: jkf.JointEKF(lambda theta: level(), jkf.Gaussian(0, 1)), "needs Gaussian noise"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_bad_count_under_jit_gives_no_number():
    assert not np.isfinite(jax.jit(lambda y: jkf.log_likelihood(level(), y))(np.array([1, 0.5])))
