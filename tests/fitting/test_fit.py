import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jkf
from jkf.fitting.fit import _warn_of_float32
from tests.support import NAN, close, diffuse_level, local_level, slopes

FLOW = jkf.load_nile().to_numpy()


def start(q=1e3, r=1e4):
    return {"q": jkf.Positive(q), "r": jkf.Positive(r)}


def assert_nile(fit, unit=1.0):
    assert fit.converged
    np.testing.assert_allclose(np.array([fit.params["q"], fit.params["r"]]) / unit**2, [1469.2, 15098.5], atol=0.06)
    np.testing.assert_allclose(np.array([fit.stderr["q"], fit.stderr["r"]]) / unit**2, [1280, 3146], atol=0.6)


def test_nile():
    fit = jkf.fit(diffuse_level, start(), FLOW)
    assert_nile(fit)
    np.testing.assert_allclose(fit.log_likelihood, -633.4646, atol=5e-5)
    np.testing.assert_allclose(jkf.smooth(fit.model, FLOW).mean[np.array([0, -1]), 0], [1111.67, 798.37], atol=0.005)
    close([fit.aic, fit.bic], np.array([4, 2 * np.log(100)]) - 2 * fit.log_likelihood)
    assert ["q", "1469.18", "1280"] in [line.split() for line in str(fit).splitlines()]


@pytest.mark.parametrize("q", [1e-4, 1, 1e4, 1e-12])
@pytest.mark.parametrize("r", [1e-4, 1, 1e4])
def test_far_starts(q, r):
    assert_nile(jkf.fit(diffuse_level, start(1469 * q, 15098 * r), FLOW))


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units(unit):
    assert_nile(jkf.fit(diffuse_level, start(1e3 * unit**2, 1e4 * unit**2), FLOW * unit), unit)


@pytest.mark.ci
def test_under_jit_and_vmap():
    fits = jax.jit(jax.vmap(lambda y: jkf.fit(diffuse_level, start(), y)))(np.stack([FLOW, 2 * FLOW]))
    assert_nile(jax.tree.map(lambda leaf: leaf[1], fits), 2.0)
    close(fits.model.Q[:, 0, 0], fits.params["q"])
    assert str(fits) == "2 fits, of which 2 converged"


def regression(p):
    return local_level(0.0, p["r"], P0=0.0, D=p["gains"])


@pytest.mark.parametrize("guess", [[0.0, 0.0], [1.0, 1.0], [1e-4, -1.0]])
def test_free_parameters_of_very_different_sizes_match_least_squares(guess):
    rng = np.random.default_rng(0)
    X, sizes = rng.normal(size=(200, 2)) + 1, np.array([1e-8, 1e4])
    y = X.sum(1) + 0.1 * rng.normal(size=200)
    fit = jkf.fit(regression, {"gains": np.array(guess), "r": jkf.Positive(1.0)}, y, X / sizes)
    gains, (squares,) = np.linalg.lstsq(X, y)[:2]
    assert fit.converged
    close(fit.params["gains"] / sizes, gains, 1e-6)
    np.testing.assert_allclose(
        fit.stderr["gains"] / sizes, np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares / 200), rtol=1e-4
    )


def test_innovation_cost_has_whites_standard_errors_and_fits_exact_data():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    y = X @ [1, 2] + X[:, 0] * rng.normal(size=200)
    params = {"gains": np.zeros(2), "r": jkf.Fixed(1.0)}
    fit = jkf.fit(regression, params, y, X, objective="innovations")
    gains, bread = np.linalg.lstsq(X, y)[0], np.linalg.inv(X.T @ X)
    close(fit.params["gains"], gains, 1e-6)
    close(fit.cov[:2, :2], bread @ (X.T * (y - X @ gains) ** 2) @ X @ bread, 1e-7)
    close(fit.log_likelihood, jkf.log_likelihood(fit.model, y, X))
    close(jkf.fit(regression, params, X @ [1, 2], X, objective="innovations").params["gains"], [1, 2])


def test_a_full_covariance_is_the_sample_covariance():
    y = np.random.default_rng(0).normal(size=(300, 3)) @ np.array([[1e3, 1, 0], [0, 1, 1e-3], [0, 0, 1e-3]])
    fit = jkf.fit(lambda R: local_level(0.0, R, P0=0.0, C=np.ones((3, 1))), jkf.Covariance(np.eye(3)), y)
    R = y.T @ y / 300
    scale = np.sqrt(np.outer(np.diag(R), np.diag(R)))
    close(fit.params / scale, R / scale, 1e-5)
    close(fit.stderr / scale, np.sqrt((R**2 + scale**2) / 300) / scale, 1e-5)


def test_a_variance_on_its_bound_is_named():
    y = np.tile([1.0, -1.0], 50)
    fit = jkf.fit(diffuse_level, start(1.0, 1.0), y)
    assert fit.converged
    assert (fit.on_bound, fit.unidentified) == (["q"], [])
    assert np.isnan(fit.stderr["q"])
    close([fit.params["r"], fit.stderr["r"]], [y.var(ddof=1), y.var(ddof=1) * (2 / 99) ** 0.5], 1e-4)


@pytest.mark.parametrize(
    ("first", "low", "high", "best"),
    [(0.5, 0, 1, 1), (0.5, 0, 9, 2), (5, 3, np.inf, 3), (0, -np.inf, 1, 1), (0, -np.inf, 9, 2)],
)
def test_bounds(first, low, high, best):
    params = {"gains": jkf.Bounded(first, low, high), "r": jkf.Fixed(1.0)}
    fit = jkf.fit(regression, params, [2.0, 2, 2, 2], np.ones(4))
    close([fit.params["gains"], fit.stderr["gains"]], [best, 0.5 if best == 2 else NAN], 1e-4)
    assert fit.on_bound == ([] if best == 2 else ["gains"])


def two_walks(p):
    return jkf.LinearModel(A=np.eye(2), C=[1, 1], Q=[p["a"], p["b"]], R=p["r"], initial="diffuse")


@pytest.mark.parametrize(("a", "b"), [(1e3, 1e3), (10.0, 1e4), (3.0, 1.0)])
@pytest.mark.slow
def test_two_walks_cannot_be_separated(a, b):
    fit = jkf.fit(two_walks, {"a": jkf.Positive(a), "b": jkf.Positive(b), "r": jkf.Positive(1e4)}, FLOW)
    assert fit.unidentified == ["a", "b"]
    assert np.isnan([fit.stderr["a"], fit.stderr["b"]]).all()
    one_walk = jkf.fit(diffuse_level, start(), FLOW)
    close([fit.params["a"] + fit.params["b"], fit.stderr["r"]], [one_walk.params["q"], one_walk.stderr["r"]], 1e-4)
    assert "cannot separate a, b" in str(fit)


def test_a_stationary_fit_backs_off_from_unstable_values():
    def build(a):
        return local_level(r=0.0, A=a, initial="stationary")

    def exact(a):
        return ((1 - a * a) * y[0] ** 2 + np.sum((y[1:] - a * y[:-1]) ** 2) - np.log(1 - a * a)) / 2

    y = np.cumsum(np.random.default_rng(0).normal(size=300))
    best = scipy.optimize.minimize_scalar(exact, bounds=(0, 1), options={"xatol": 1e-10}).x
    close(jkf.fit(build, 0.6, y).params, best, 1e-6)  # the first trial point is 1.2


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.1)])
def test_a_wall_of_nan_gives_the_best_finite_point_and_the_reason(optimizer):
    def cost(model, y, u, t):
        return jnp.where(model.A[0, 0] < 2, (model.A[0, 0] - 3) ** 2, jnp.nan)

    def build(a):
        return local_level(A=a)

    with pytest.warns(jkf.ConvergenceWarning, match="just beyond this point"):
        fit = jkf.fit(build, 1.0, [1.0], objective=cost, optimizer=optimizer)
    assert 1.999 < fit.params < 2
    assert not fit.converged
    assert np.isnan(fit.stderr)
    with pytest.warns(jkf.ConvergenceWarning, match="at the start"):
        assert jkf.fit(build, 2.5, [1.0], objective=cost, optimizer=optimizer).params == 2.5


def test_step_limit():
    with pytest.warns(jkf.ConvergenceWarning, match="step limit"):
        assert jkf.fit(diffuse_level, start(1.0, 1.0), FLOW, max_steps=3).steps == 3


@pytest.mark.parametrize("optimizer", [optax.adamw(0.05, weight_decay=0.01), optax.lbfgs()])
def test_other_optimisers_leave_fixed_values_untouched(optimizer):
    fit = jkf.fit(diffuse_level, {"q": jkf.Positive(1e3), "r": jkf.Fixed(15098.5)}, FLOW, optimizer=optimizer)
    assert fit.params["r"] == 15098.5
    assert fit.stderr["r"] == 0
    np.testing.assert_allclose(fit.params["q"], 1469.2, rtol=0.01)


def test_records_of_unequal_length_and_a_prior_that_counts_once():
    def prior(p):
        return -((p["q"] - 1000) ** 2) / (2 * 500**2)

    def log_posterior(log):
        p = dict(zip("qr", np.exp(log), strict=True))
        return prior(p) + sum(jkf.log_likelihood(diffuse_level(p), part) for part in parts)

    parts = np.split(FLOW, [45, 75, 90])
    fit = jkf.fit(diffuse_level, start(), [jkf.Record(part) for part in parts], prior=prior)
    close(slopes(log_posterior, np.log(fit.estimates)), 0, 1e-4)
    close([-fit.cost, fit.log_likelihood + prior(fit.params)], log_posterior(np.log(fit.estimates)))


@pytest.mark.parametrize("starts", [[-1.5, 3.0], 12])
def test_several_starts_find_the_lower_of_two_minima(starts):
    def cost(model, y, u, t):
        return 5 + (model.A[0, 0] ** 2 - 1) ** 2 + model.A[0, 0] / 2

    fit = jkf.fit(lambda a: local_level(A=a), 1.0, [1.0], objective=cost, starts=starts)
    close(fit.params, np.roots([4, 0, -4, 0.5]).min(), 1e-5)
    assert fit.start_costs[0] > fit.cost


def test_a_start_on_a_saddle_is_left():
    fit = jkf.fit(lambda p: diffuse_level({"q": p[0] ** 2, "r": p[1] ** 2}), [0.0, 100.0], FLOW)
    np.testing.assert_allclose(np.square(fit.params), [1469.2, 15098.5], atol=0.1)


def test_progress_and_a_fit_without_standard_errors(capsys):
    fit = jkf.fit(diffuse_level, start(), FLOW, progress=True, stderr=False)
    assert f"{fit.steps} evaluations" in capsys.readouterr().err
    assert fit.converged
    assert np.isnan(fit.stderr["q"])


def test_float32_warns_once_and_still_fits():
    _warn_of_float32.cache_clear()
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64") as caught:
        fits = [jkf.fit(diffuse_level, start(), FLOW) for _ in range(2)]
    assert len(caught) == 1
    np.testing.assert_allclose(fits[0].estimates, [1469.2, 15098.5], rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jkf.Positive(0.0), "start above zero"),
        (lambda: jkf.Bounded(1.0, 0, 1), "strictly between"),
        (lambda: jkf.Covariance(np.ones((2, 2))), "must be positive definite"),
        (lambda: jkf.fit(local_level(), 1.0, FLOW), "build must be a function"),
        (lambda: jkf.fit(lambda p: p, 1.0, FLOW), "build must return a model"),
        (lambda: jkf.fit(local_level, jkf.Fixed(1.0), FLOW), "nothing to fit"),
        (lambda: jkf.fit(local_level, -1.0, FLOW), "jkf.Positive"),
        (lambda: jkf.fit(diffuse_level, {"q": NAN, "r": 1.0}, FLOW), "q is NaN"),
        (lambda: jkf.fit(local_level, 1.0, [NAN]), "only NaN"),
        (lambda: jkf.fit(local_level, 1.0, FLOW, objective="ml"), "'likelihood', 'innovations'"),
        (lambda: jkf.fit(local_level, 1.0, FLOW, optimizer=optax.adam), "optax transformation"),
        (lambda: jkf.fit(local_level, 1.0, [jkf.Record(FLOW)], FLOW), "beside records"),
        (lambda: jkf.fit(diffuse_level, start(), FLOW, starts=[{"q": 1.0}]), "structure of params"),
        (lambda: jkf.fit(local_level, 1.0, FLOW, fast_path="plain"), "fast_path must be True, or False"),
    ],
)
def test_mistakes_are_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_a_function_may_hold_an_array_of_another_precision():
    y = np.random.default_rng(0).normal(size=(30, 2))

    def build(r):
        h = np.array([1, 2], np.float32)
        return jkf.NonlinearModel(f=lambda x, u, t: x, h=lambda x, u, t: h * x, Q=0, R=r, initial=jkf.Gaussian(0, 0))

    close(jkf.fit(build, jkf.Positive(2.0), y).params, np.mean(y**2), 1e-6)
