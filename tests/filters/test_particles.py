import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jkf
from experiments import grids
from jkf.filters.particles.proposal import has_linear_output
from jkf.filters.particles.resampling import draw_ancestors
from jkf.runtime.data.record import Sample
from tests.support import NAN, check_streaming, close, local_level, oscillator, slopes, swinging, uneven_record

KEY = jax.random.key(0)
PARAMS = np.array([0.8, 0.5, 1.0])
Y = np.random.default_rng(0).normal(size=20).cumsum()
Y[4:6] = NAN


def over_keys(function, runs):
    return jax.device_get(jax.jit(lambda keys: jax.lax.map(function, keys))(jax.random.split(KEY, runs)))


def within_error(draws, expected):
    """The mean of the draws is within four of its standard errors."""
    assert (np.abs(draws.mean(0) - expected) <= 4 * draws.std(0) / len(draws) ** 0.5 + 1e-9).all()


def linear(p):
    return local_level(p[1], p[2], A=p[0])


def nonlinear(p, h):
    return jkf.NonlinearModel(
        f=lambda x, u, t: p[0] * x, h=lambda x, u, t: h(x), Q=p[1], R=p[2], initial=jkf.Gaussian(0, 1)
    )


def disguised(p):
    """`linear`, written so that it gets the bootstrap proposal."""
    return nonlinear(p, lambda x: x + 0 * x**2)


def singular(p):
    return jkf.LinearModel(
        A=jnp.array([[p[0], 1], [0, 0.5]]), C=[1, 0], G=[0.5, 1], Q=p[1], R=p[2], initial=jkf.Gaussian([0, 0], 1)
    )


@given(st.integers(0, 1000))
def test_systematic_resampling_rounds_each_share_up_or_down(seed):
    weights = np.random.default_rng(seed).dirichlet(np.full(50, 0.2))
    copies = np.bincount(draw_ancestors(jax.random.key(seed), jnp.asarray(weights), 50), minlength=50)
    assert (np.abs(copies - 50 * weights) < 1).all()


@pytest.mark.parametrize("build", [linear, disguised])
def test_the_likelihood_is_unbiased_even_with_few_particles(build):
    draws = over_keys(lambda key: jkf.log_likelihood(jkf.ParticleFilter(build(PARAMS), 20, key=key), Y[:8]), 4000)
    within_error(np.exp(draws - jkf.log_likelihood(linear(PARAMS), Y[:8])), 1)


@pytest.mark.ci
@pytest.mark.parametrize(
    "build", [linear, *(pytest.param(build, marks=pytest.mark.slow) for build in (disguised, singular))]
)
def test_the_gradient_is_the_kalman_filters(build):
    def estimate(key):
        return jax.grad(lambda p: jkf.log_likelihood(jkf.ParticleFilter(build(p), 2000, key=key), Y))(PARAMS)

    draws = over_keys(estimate, 20)
    exact = slopes(lambda p: jkf.log_likelihood(build(p), Y), PARAMS)
    within_error(draws, exact)
    close(draws.mean(0), exact, 0.1)


@pytest.mark.slow
def test_the_hessian_and_the_forward_gradient_are_the_kalman_filters():
    def of(p, key=None):
        return jkf.log_likelihood(linear(p) if key is None else jkf.ParticleFilter(linear(p), 2000, key=key), Y)

    within_error(over_keys(lambda key: jax.hessian(of)(PARAMS, key), 20), jax.hessian(of)(PARAMS))
    close(jax.jacfwd(of)(PARAMS, KEY), jax.grad(of)(PARAMS, KEY))


@pytest.mark.slow
def test_the_errors_fall_with_the_root_of_the_particles():
    y = jkf.simulate(linear(PARAMS), KEY, 20).y

    def scatter(count):
        def estimate(key):
            return jax.value_and_grad(lambda p: jkf.log_likelihood(jkf.ParticleFilter(linear(p), count, key=key), y))(
                PARAMS
            )

        return np.column_stack(over_keys(estimate, 200)).std(0)

    ratios = scatter(200) / scatter(3200)
    assert ((ratios > 3) & (ratios < 5.3)).all()


@pytest.mark.slow
def test_a_model_with_two_solutions_agrees_with_a_grid():
    def h(x):
        return x**2 / 2 + 0.3 * x

    model = nonlinear(PARAMS, h)
    y = np.array(jkf.simulate(model, KEY, 30).y)[:, 0]
    x = np.linspace(-10, 10, 1001)
    exact = grids.on_grid(x, stats.norm.pdf(x), lambda x: 0.8 * x, 0.5, stats.norm.pdf(y[:, None], h(x)))
    estimator = jkf.ParticleFilter(model, 20_000, key=KEY)
    result, smoothed = jkf.filter(estimator, y), jkf.smooth(estimator, y)
    assert abs(result.log_likelihood - exact.log_likelihood) < 0.1
    assert np.abs(result.mean[:, 0] - exact.filtered).max() < 0.1
    assert np.abs(smoothed.mean[:, 0] - exact.smoothed).max() < 0.1
    close(smoothed.cov[:, 0, 0] ** 0.5, exact.smoothed_std, 0.05)
    assert len(np.unique(smoothed.paths[0])) > 2000


def test_counts_are_exact():
    y = np.round(np.abs(Y))
    model = local_level(0.1, None, observation=jkf.Poisson())
    draws = over_keys(lambda key: jkf.log_likelihood(jkf.ParticleFilter(model, key=key), y), 50)
    within_error(np.exp(draws - grids.poisson_level(y, 0.1, 0.0, 1.0).log_likelihood), 1)


def test_only_a_linear_gaussian_output_gets_the_optimal_proposal():
    models = linear(PARAMS), nonlinear(PARAMS, lambda x: x / 2), disguised(PARAMS)
    assert [has_linear_output(model, jnp.zeros(1), Sample(jnp.zeros(1), t=0)) for model in models] == [
        True,
        True,
        False,
    ]


def test_the_optimal_proposal_bears_a_vague_prior_and_exact_readings():
    model = local_level(1.0, 0.0, P0=1e8)
    y = Y[6:]
    result = jkf.filter(jkf.ParticleFilter(model, key=KEY), y)
    close(result.effective_size, 1000)
    close(result.log_likelihood, jkf.log_likelihood(model, y))


@pytest.mark.slow
def test_an_output_with_steps_keeps_the_right_weights():
    def h(x):
        return x + 0.5 * jnp.floor(x)

    x = np.arange(-10, 10, 0.01) + 0.005
    y = Y[:8]
    exact = grids.on_grid(x, stats.norm.pdf(x), lambda x: 0.8 * x, 0.5, stats.norm.pdf(y[:, None], h(x)))
    draws = over_keys(lambda key: jkf.log_likelihood(jkf.ParticleFilter(nonlinear(PARAMS, h), key=key), y), 50)
    within_error(np.exp(draws - exact.log_likelihood), 1)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("build", "timed"),
    [
        (lambda: (oscillator(R=1.0),) * 2, True),
        pytest.param(lambda: (swinging(bend=lambda x: x, R=1.0), oscillator(R=1.0)), True, marks=pytest.mark.slow),
        (lambda: (local_level(A=np.linspace(0.2, 1, 12)[:, None, None], B=1, S=0.6),) * 2, False),
    ],
    ids=["continuous", "differential", "varying and correlated"],
)
def test_inputs_and_times_are_taken_as_by_the_kalman_filter(build, timed):
    model, exact = build()
    data = uneven_record(12)[: 3 if timed else 2]
    found, expected = jkf.filter(jkf.ParticleFilter(model, 20_000, key=KEY), *data), jkf.filter(exact, *data)
    assert abs(found.log_likelihood - expected.log_likelihood) < 0.1
    close(found.mean, expected.mean, 0.05)


@pytest.mark.slow
def test_an_angle_with_a_heavy_tailed_sensor_agrees_with_a_grid():
    compass = jkf.Sensor(lambda x, u, t: x, 0.04, residual=jkf.AngleResidual(), dof=3)
    model = jkf.NonlinearModel(
        f=lambda x, u, t: x,
        Q=0.01,
        sensors={"compass": compass},
        manifold=jkf.Circle(),
        initial=jkf.Gaussian(3.1, 0.04),
    )
    y = np.array([3.0, 3.3, 5.0, 3.2, 3.4])
    x = np.linspace(1, 5.5, 1001)
    exact = grids.on_grid(x, stats.norm.pdf(x, 3.1, 0.2), lambda x: x, 0.01, stats.t.pdf(y[:, None], 3, x, 0.2))
    result = jkf.filter(jkf.ParticleFilter(model, 20_000, key=KEY), y - 2 * np.pi)
    assert abs(result.log_likelihood - exact.log_likelihood) < 0.05
    close(np.cos(result.mean[:, 0] - exact.filtered), 1, 1e-4)


@pytest.mark.ci
def test_it_runs_step_by_step_and_its_state_is_saved(tmp_path):
    y, u, _ = uneven_record(40)
    estimator = jkf.ParticleFilter(local_level(B=1), 100, key=KEY)
    check_streaming(estimator, y, u)
    state = estimator.run(y[:20], u[:20]).state
    close(state.weights @ state.particles, estimator.run(y, u).mean[19])
    jkf.save_state(state, tmp_path / "state.json")
    resumed = estimator.run(y[20:], u[20:], state=jkf.load_state(tmp_path / "state.json"))
    close(resumed.mean, estimator.run(y, u).mean[20:], 1e-12)


@pytest.mark.slow
def test_vmap_over_keys_equals_a_loop():
    def likelihood(key):
        return jkf.log_likelihood(jkf.ParticleFilter(disguised(PARAMS), 100, key=key), Y)

    close(jax.vmap(likelihood)(jax.random.split(KEY, 3)), over_keys(likelihood, 3), 1e-6)


@pytest.mark.slow
def test_forecasts_and_draws_are_the_kalman_filters():
    model = linear(PARAMS)
    estimator = jkf.ParticleFilter(model, 5000, key=KEY)
    result = jkf.filter(estimator, Y)
    found, expected = jkf.forecast(estimator, result, 2), jkf.forecast(model, jkf.filter(model, Y), 2)
    close(found.output_cov, expected.output_cov, 0.05)
    close(found.interval(), expected.interval(), 0.1)
    keys = jax.random.split(KEY, 2000)
    close(
        jax.vmap(lambda key: jkf.simulate(estimator, key, 2, state=result).y)(keys).mean(0), expected.output_mean, 0.1
    )
    close(jax.vmap(lambda key: jkf.draw_states(estimator, key, Y))(keys).mean(0), jkf.smooth(model, Y).mean, 0.1)


@pytest.mark.slow
def test_the_memory_of_a_likelihood_does_not_grow_with_the_record():
    def memory(steps):
        likelihood = jax.jit(lambda y: jkf.log_likelihood(jkf.ParticleFilter(linear(PARAMS), key=KEY), y))
        return likelihood.lower(np.zeros(steps)).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) < 1.5 * memory(100)


@pytest.mark.slow
def test_paths_that_have_merged_are_reported():
    y = jkf.simulate(singular(PARAMS), KEY, 400).y
    with pytest.warns(UserWarning, match="paths have degenerated"):
        jkf.smooth(jkf.ParticleFilter(singular(PARAMS), 200, key=KEY), y)


def test_a_collapse_is_reported():
    with pytest.warns(UserWarning, match="collapsed at 1 sample.*first at 1"):
        jkf.log_likelihood(jkf.ParticleFilter(disguised(PARAMS), key=KEY), [0.0, 40.0])


@pytest.mark.slow
def test_a_fit_finds_the_kalman_filters_estimate_and_errors(tmp_path):
    def build(p):
        return linear([p["a"], p["q"], 1.0])

    y = jkf.simulate(linear(PARAMS), KEY, 100).y
    guess = {"a": 0.3, "q": jkf.Positive(3.0)}
    exact = jkf.fit(build, guess, y)
    fit = jkf.fit(lambda p: jkf.ParticleFilter(build(p), 300, key=KEY), guess, y)
    assert fit.converged
    for name in guess:
        assert abs(fit.params[name] - exact.params[name]) < exact.stderr[name] / 3
        assert 0 < fit.monte_carlo_error[name] < 0.1 * fit.stderr[name]
        close(fit.stderr[name] / exact.stderr[name], 1, 0.15)
    assert abs(fit.log_likelihood - exact.log_likelihood) < 0.5
    jkf.save_fit(fit, tmp_path / "fit.json")
    assert "Monte Carlo error" in repr(jkf.load_fit(tmp_path / "fit.json"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.ParticleFilter(local_level()), "key is missing"),
        (lambda: jkf.score(jkf.ParticleFilter(local_level(), key=KEY), Y), "score cannot take"),
        (lambda: jkf.compile_c(jkf.ParticleFilter(local_level(), key=KEY), Y), "draws random numbers"),
        (lambda: jkf.ParticleFilter(local_level(), key=0), "key must be a JAX random key"),
        (lambda: jkf.ParticleFilter(local_level(), 0, key=KEY), "particles must be a whole number"),
        (lambda: jkf.ParticleFilter(local_level(initial="diffuse"), key=KEY).run(Y), "initial is diffuse"),
        (lambda: jkf.fit(lambda q: jkf.ParticleFilter(local_level(q), key=KEY), 1.0, Y, starts=2), "starts is given"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
