"""What a fit says of itself must not depend on the initial guess, the units, the optimiser or the Hessian."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.signal import lfilter

import jkf
from tests.support import close, diffuse_level, local_level, slopes

FLOW = jkf.load_nile().to_numpy()


def start(q=1e3, r=1e4):
    return {"q": jkf.Positive(q), "r": jkf.Positive(r)}


@pytest.mark.parametrize("stderr", [False, True])
@pytest.mark.parametrize(("q", "r"), [(1e-3, 1e-3), (1e-20, 1e4), (1e4, 1e-15), (1e12, 1e12)])
def test_a_plateau_is_not_a_minimum(q, r, stderr):
    fit = jkf.fit(diffuse_level, start(q, r), FLOW, stderr=stderr)
    assert (bool(fit.converged), fit.on_bound, fit.unidentified) == (True, [], [])
    np.testing.assert_allclose([fit.params["q"], fit.log_likelihood], [1469.18, -633.46], atol=0.01)


@pytest.mark.parametrize("log_q", [-15.0, -40.0])
def test_nor_is_one_that_build_makes(log_q):
    fit = jkf.fit(lambda p: diffuse_level({"q": jnp.exp(p[0]), "r": jnp.exp(p[1])}), np.array([log_q, 10]), FLOW)
    np.testing.assert_allclose(np.exp(fit.params), [1469.2, 15098.5], atol=0.1)


def test_nor_with_too_many_parameters_for_a_hessian():
    def prior(p):
        return -((p["spare"] - 1) ** 2).sum()

    fit = jkf.fit(diffuse_level, start(1e-3, 1e-3) | {"spare": np.zeros(120)}, FLOW, prior=prior)
    assert fit.converged
    np.testing.assert_allclose(fit.params["q"], 1469.2, rtol=1e-3)


@pytest.mark.parametrize("stderr", [False, True])
@pytest.mark.slow
def test_any_optimiser_gets_the_same_convergence_test(stderr):
    fit = jkf.fit(diffuse_level, start(), FLOW, optimizer=optax.adam(0.05), stderr=stderr)
    assert fit.converged
    np.testing.assert_allclose(fit.params["q"], 1469.18, atol=0.01)
    assert jkf.fit(
        diffuse_level, start(1.0, 1.0), np.tile([1.0, -1], 50), optimizer=optax.lbfgs(), stderr=stderr
    ).on_bound == ["q"]
    with pytest.warns(jkf.ConvergenceWarning):
        assert not jkf.fit(diffuse_level, start(1e-9, 28_000), FLOW, optimizer=optax.sgd(1e-3), stderr=stderr).converged


@pytest.mark.parametrize(
    ("low", "high"),
    [(-5, 1.01), (-5, 1 + 1e-5), (-np.inf, 1 + 1e-4), (-1e8, np.inf), (-1e14, 1e14), (-490, 1e9), (-510, 1e9)],
)
def test_a_bound_that_does_not_bind_changes_nothing(low, high):
    y = np.random.default_rng(0).normal(size=200)
    params = {"mean": jkf.Bounded(0.5, low, high), "r": jkf.Positive(2.0)}
    fit = jkf.fit(lambda p: local_level(0.0, p["r"], P0=0.0, d=p["mean"]), params, y - y.mean() + 1)
    close(fit.params["mean"], 1, 1e-6)
    np.testing.assert_allclose(fit.stderr["mean"], y.std() / np.sqrt(200), rtol=1e-4)


def test_a_far_bound_binds_too():
    fit = jkf.fit(lambda d: local_level(0.0, 1e6, P0=0.0, d=d), jkf.Bounded(0.5, -1e4, 1e4), np.full(200, 2e4))
    assert fit.on_bound == ["params"]
    close(fit.params, 1e4, 1e-6)


@pytest.mark.slow
def test_a_correlation_that_a_vanished_variance_hides_is_found_in_any_units():
    rng, start = np.random.default_rng(0), jkf.Covariance(np.eye(2))
    y = rng.normal(size=(100, 1)).cumsum(0) * [0, 1] + rng.normal(size=(100, 2))

    def build(p):
        return jkf.LinearModel(A=np.eye(2), C=np.eye(2), Q=p[0], R=p[1], initial="diffuse")

    fits = [jkf.fit(build, (start, start), y * [1 / unit, unit]) for unit in (1, 10, 1e3, 1e-3, 1e6)]
    close([fit.log_likelihood for fit in fits], fits[0].log_likelihood, 1e-6)
    assert {tuple(fit.on_bound) for fit in fits} == {("params[0][1, 1]",)}


@pytest.mark.parametrize("unit", [1e-8, 1, 1e8])
def test_exact_data_converge_in_any_units(unit):
    u = np.random.default_rng(0).normal(size=(50, 2))
    close(jkf.fit(regression, np.ones(2), unit * u @ [2, 3], u, objective="innovations").params / unit, [2, 3])


def regression(gains):
    return local_level(0.0, 1.0, P0=0.0, D=gains)


@pytest.mark.parametrize(("origin", "constraint"), [(1e5, np.asarray), (1e7, np.asarray), (1e5, jkf.Positive)])
def test_ill_conditioned_is_not_unidentifiable(origin, constraint):
    k = np.arange(100.0)
    X = np.column_stack([k**0, origin + k])
    y = X @ [origin, 2] + np.random.default_rng(0).normal(size=100)
    fit = jkf.fit(regression, constraint([1.2 * origin, 1.8]), y, X)
    spread = ((k - k.mean()) ** 2).sum()
    assert fit.unidentified == []
    np.testing.assert_allclose(fit.stderr, np.sqrt([1 / 100 + X[:, 1].mean() ** 2 / spread, 1 / spread]), rtol=1e-3)
    np.testing.assert_allclose(fit.params[1], np.polyfit(k, y, 1)[0], atol=1e-3 / spread**0.5)


@pytest.mark.parametrize("first", [0.0, 0.3, None])
def test_a_sixth_order_model_has_the_errors_of_least_squares_from_any_guess(first):
    a = np.poly([0.95, 0.9, 0.85, 0.8, 0.75, 0.7])
    y = lfilter([1], a, np.random.default_rng(0).normal(size=500))
    X = np.column_stack([-y[6 - j : -j] for j in range(1, 7)])
    fit = jkf.fit(regression, a[1:] if first is None else np.full(6, first), y[6:], X)
    np.testing.assert_allclose(fit.stderr, np.linalg.norm(np.linalg.pinv(X), axis=1), rtol=1e-4)
    close((fit.params - np.linalg.lstsq(X, y[6:])[0]) / fit.stderr, 0, 1e-3)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(("a", "b"), [(1e3, 1e3), (1e-15, 1e3), (1e8, 1e-3)])
def test_a_ridge_is_named_from_any_guess_and_in_any_units(a, b, unit):
    params = {name: jkf.Positive(value * unit**2) for name, value in {"a": a, "b": b, "r": 1e4}.items()}
    for combined in (lambda p: p["a"] + p["b"], lambda p: p["a"] * p["b"] / (1e3 * unit**2)):
        fit = jkf.fit(lambda p, combined=combined: diffuse_level({"q": combined(p), "r": p["r"]}), params, FLOW * unit)
        assert (bool(fit.converged), fit.on_bound, fit.unidentified) == (True, [], ["a", "b"])
        np.testing.assert_allclose(fit.stderr["r"] / unit**2, 3146, atol=1)


def test_a_saddle_without_curvature_along_any_coordinate_is_left():
    u = np.random.default_rng(0).normal(size=50)
    fit = jkf.fit(lambda p: regression(p[0] * p[1]), np.zeros(2), 3 * u, u)
    close(np.prod(fit.params), 3, 1e-6)
    assert fit.unidentified == ["params[0]", "params[1]"]


def moving_average(p):
    return jkf.armax_model(**p)


@pytest.mark.parametrize("c", [[0.8], [-1.2, 0.5]])
def test_a_twin_outside_the_unit_circle_is_named_or_avoided(c):
    y = lfilter([1, *c], [1], 0.1 * np.random.default_rng(0).normal(size=200))
    stable = jkf.fit(moving_average, {"c": jkf.Stable(0 * np.array(c)), "variance": jkf.Positive(1.0)}, y)
    assert (np.abs(stable.params["c"] - np.array(c)) < 3 * stable.stderr["c"]).all()
    free = jkf.fit(moving_average, {"c": np.array(c), "variance": jkf.Positive(0.01)}, y)
    close([stable.estimates, np.diag(stable.cov) ** 0.5], [free.estimates, np.diag(free.cov) ** 0.5], 1e-5)
    mirrored = np.array([1, *c])[::-1] / c[-1]
    with pytest.warns(UserWarning, match="twin"):
        assert "jkf.Stable" in repr(jkf.fit(moving_average, {"c": mirrored[1:], "variance": jkf.Positive(0.005)}, y))


def test_stable_covers_the_stable_polynomials_and_no_others():
    first = np.poly([0.9, 0.5 + 0.5j, 0.5 - 0.5j])[1:].real
    constraint = jkf.Stable(first)
    close(constraint.at(np.zeros(3)), first, 1e-12)
    for theta in 2 * np.random.default_rng(0).normal(size=(20, 3)):
        assert np.abs(np.roots([1, *constraint.at(theta)])).max() < 1
    with pytest.raises(ValueError, match="give the root -2"):
        jkf.Stable([2.0])


@pytest.mark.parametrize("saved", [False, True])
def test_going_on_from_a_fit_keeps_its_constraints(saved, tmp_path):
    y, params = np.tile([1.0, -1], 50), {"q": jkf.Positive(1.0), "r": jkf.Fixed(2.0)}
    with pytest.warns(jkf.ConvergenceWarning, match="pass this fit"):
        first = jkf.fit(diffuse_level, params, y, max_steps=3)
    jkf.save_fit(first, tmp_path / "fit.json")
    fit = jkf.fit(diffuse_level, jkf.load_fit(tmp_path / "fit.json") if saved else first, y)
    assert (bool(fit.converged), fit.on_bound, float(fit.params["r"])) == (True, ["q"], 2)
    assert jkf.fit(diffuse_level, fit, y).on_bound == ["q"]


def test_an_invalid_model_is_never_converged():
    y = np.random.default_rng(3).normal(size=100)
    first = jkf.fit(diffuse_level, start(1.0, 1.0), y)
    with pytest.warns(UserWarning, match="pass the fit"), pytest.warns(jkf.ConvergenceWarning):
        fit = jkf.fit(diffuse_level, first.params, y)
    assert not fit.converged

    def cost(model, y, u, t):
        return 1 + (model.Q[0, 1] - 2) ** 2

    with pytest.warns(jkf.ConvergenceWarning, match="not positive semidefinite"):
        jkf.fit(
            lambda c: local_level(jnp.array([[1, c], [c, 1]]), G=[[1, 1]]),
            0.5,
            y,
            objective=cost,
        )


@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
@pytest.mark.slow
def test_the_derivative_of_a_fit_in_its_data(derivative):
    for q in (1e3, 1469.18, 1e-3):
        close(derivative(lambda s, q=q: jkf.fit(diffuse_level, start(q), s * FLOW).params["q"])(1.0) / 2938.35, 1, 1e-5)


@pytest.mark.slow
def test_the_derivatives_of_a_fit_in_what_build_closes_over():
    def model(q, x):
        return local_level(q, x[0] * 1e4, A=x[1], initial="diffuse")

    def figures(x):
        fit = jkf.fit(lambda q: model(q, x), jkf.Positive(1e3), FLOW)
        return jnp.stack([fit.params / 1e3, fit.stderr / 1e3, fit.log_likelihood])

    def by_hessian(x):
        """The same, with the standard error from the exact curvature at the fitted point."""
        q, _, log_likelihood = figures(x)
        return [q, (-curvature(q, x)) ** -0.5, log_likelihood]

    curvature = jax.jit(jax.hessian(lambda q, x: jkf.log_likelihood(model(1e3 * q, x), FLOW)))
    x = np.array([1.2, 1.0])
    close(jax.jit(jax.jacrev(figures))(x), slopes(by_hessian, x, 1e-5), 1e-4)
    close(
        jax.jacfwd(jax.jacfwd(lambda s: jkf.fit(diffuse_level, start(), s * FLOW).params["q"]))(1.0) / 2938.35, 1, 1e-5
    )


def test_ctrl_c_stops_a_search_at_once(monkeypatch):
    calls = []

    def interrupt(bar, *_):
        calls.append(bar.n)
        raise KeyboardInterrupt

    monkeypatch.setattr("tqdm.tqdm.update", interrupt)
    with pytest.raises(KeyboardInterrupt):
        jkf.fit(diffuse_level, start(), FLOW, progress=True)
    assert calls == [0]


@pytest.mark.parametrize("transform", [lambda fit: fit, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_on_a_corner_the_errors_are_those_of_the_curvature_beside_it(transform):
    """The mean of 100 values of variance one, and a Laplace prior that pins it to 0.5 from 0.505."""

    def fitted(y):
        return jkf.fit(lambda p: local_level(0.0, 1.0, C=0.0, d=p), 2.0, y, prior=lambda p: -4 * jnp.abs(p - 0.5))

    y = np.random.default_rng(0).normal(size=100)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = transform(fitted)(y - y.mean() + 0.505)
    assert (bool(fit.converged), fit.unidentified) == (True, [])
    close([fit.params, fit.stderr], [0.5, 0.1], 1e-6)
    assert ["a corner" in str(warning.message) for warning in caught] == [True] * (transform is not jax.jit)


@pytest.mark.filterwarnings("ignore:In this fit, the objective has a corner")
@pytest.mark.slow
def test_a_limit_in_f_leaves_every_parameter_its_error():
    def build(p):
        def f(x, u, t):
            return p[0] * jnp.clip(x, -p[2], p[2]) + p[1] * u

        return jkf.NonlinearModel(f=f, h=lambda x, u, t: x, Q=0.01, R=0.01, initial=jkf.Gaussian(0.0, 1.0))

    hessian, corners = jax.jit(jax.hessian(lambda p, y, u: -jkf.log_likelihood(build(p), y, u))), 0
    for seed in range(8):
        u = np.random.default_rng(seed).normal(size=300)
        y = jkf.simulate(build(np.array([0.8, 0.5, 1.0])), jax.random.key(seed), 300, u=u).y
        fit = jkf.fit(build, np.array([0.5, 0.5, 0.9]), y, u)
        corners += (corner := "a corner" in repr(fit))
        # The two sides of a corner differ by one sample's share of the curvature.
        exact = np.diag(np.linalg.inv(hessian(fit.params, y, u))) ** 0.5
        np.testing.assert_allclose(fit.stderr, exact, rtol=0.1 if corner else 1e-4)
    assert 0 < corners < 8


@pytest.mark.parametrize("bend", [0.1, 1.0, 10.0])
@pytest.mark.parametrize("first", [-1.2, 0.3, 2.0])
@pytest.mark.slow
def test_the_errors_in_a_bent_valley_are_those_at_its_lowest_point(bend, first):
    def valley(p):
        return -((100 * (p[1] - bend * p[0] ** 2)) ** 2 + (p[0] - 1) ** 2) / 2

    fit = jkf.fit(lambda _: local_level(), np.array([first, 1.0]), FLOW[:5] / 1e3, prior=valley)
    np.testing.assert_allclose(fit.stderr, [1, (4 * bend**2 + 1e-4) ** 0.5], rtol=1e-4)


def test_a_bad_guess_says_what_a_run_there_shows():
    y, t, known = FLOW[:20] / 1e3, np.arange(20.0), {"Q": 1.0, "R": 1.0, "initial": jkf.Gaussian(0.5, 1.0)}

    def stiff(p):
        return jkf.ContinuousNonlinearModel(f=lambda x, u, t: -p * x, h=lambda x, u, t: jnp.arcsin(x), **known)

    with pytest.warns(jkf.StepSizeWarning), pytest.warns(jkf.ConvergenceWarning, match="non-finite at step"):
        jkf.fit(stiff, 100.0, y, t=t)
    with pytest.warns(jkf.ConvergenceWarning, match="stays finite.*derivative"):
        jkf.fit(lambda p: local_level(jnp.sqrt(p)), 0.0, y)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("height", [1e-3, 1e280])
def test_a_point_on_a_ripple_that_no_step_resolves_is_kept_and_is_no_minimum(height):
    """Such is the objective of a chaotic run. At the greater height its differences overflow."""
    for first in np.linspace(0.1, 0.9, 9):
        ripple = {"prior": lambda p: height * jnp.sin(1e20 * p), "max_steps": 1}
        fit = jkf.fit(lambda _: local_level(), first, FLOW[:5] / 1e3, **ripple)
        assert not fit.converged
        close(fit.params, first)
