"""Standard errors come from differences, which leaps, plateaus and rounding must not spoil in silence."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jkf
from tests.support import close

TIME = np.linspace(0, 10, 200)
KNOWN = {"Q": 0.0, "R": 0.01, "initial": jkf.Gaussian(0.0, 0.0)}


def curve(shape):
    return lambda p: jkf.NonlinearModel(f=lambda x, u, t: x, h=lambda x, u, t: x + shape(p, u), **KNOWN)


def noise(seed, size=200):
    return 0.1 * np.random.default_rng(seed).normal(size=size)


def least_squares_errors(shape, p, y, t):
    hessian = jax.hessian(lambda p: ((y - shape(p, t)) ** 2).sum() / 0.02)(jnp.asarray(p))
    return np.diag(np.linalg.inv(hessian)) ** 0.5


@pytest.mark.ci
@pytest.mark.parametrize("origin", [0, 1e6, 2.46e6, 1e8, 1.7e9])
@pytest.mark.parametrize("alone", [False, True])
def test_the_origin_of_a_clock_changes_no_error(origin, alone):
    def pulse(p, t):
        return (1 if alone else p[0]) * jnp.exp(-4 * (t - p[-1]) ** 2)

    for seed in range(5):
        y = np.exp(-4 * (TIME - 5) ** 2) + noise(seed)
        fit = jkf.fit(curve(pulse), np.array([0.8, origin + 5.3])[int(alone) :], y, origin + TIME)
        np.testing.assert_allclose(fit.stderr, least_squares_errors(pulse, fit.params, y, origin + TIME), rtol=1e-4)


@pytest.mark.parametrize("offset", [0, 1e9, 1e10, 1e11])
def test_a_large_offset_leaves_the_errors(offset):
    def decay(p, t):
        return p[0] * jnp.exp(-p[1] * t)

    build = jax.tree_util.Partial(lambda offset, p: curve(lambda p, t: offset + decay(p, t))(p), np.float64(offset))
    for seed in range(6):
        y = 10 * np.exp(-0.5 * TIME) + noise(seed)
        fit = jkf.fit(build, np.array([8, 0.3]), offset + y, TIME)
        # The data are themselves rounded, by up to 1e-4 of their noise. A fit promises 1 % unless it warns.
        exact = least_squares_errors(decay, fit.params, y, TIME)
        np.testing.assert_allclose(fit.stderr, exact, rtol=0.01 if offset else 1e-4)


def trend(initial):
    return lambda p: jkf.LinearModel(A=[[1, 1], [0, 1]], C=[1, 0], Q=jnp.array([p[0], 1e-7]), R=p[1], initial=initial)


@pytest.mark.parametrize(
    ("width", "transform"),
    [(1e4, None), (1e8, None), (1e9, None), pytest.param(1e8, jax.jit, marks=pytest.mark.slow)],
)
def test_a_wide_prior_gives_the_errors_of_a_diffuse_start(width, transform):
    start = jkf.Positive(np.array([2e-3, 2e-2]))

    def errors(y):
        return jkf.fit(trend(jkf.Gaussian([0, 0], width)), start, y).stderr

    errors = transform(errors) if transform else errors
    for seed in range(5):
        y = np.cumsum(0.3 * noise(seed, 300)) + noise(seed + 10, 300)
        np.testing.assert_allclose(errors(y), jkf.fit(trend("diffuse"), start, y).stderr, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_too_rough_for_any_step_is_named(seed):
    def rough(p):
        return -((p - 1) ** 2).sum() / 2 + 1e-15 * jnp.sin(2e12 * p[0] + 1e12 * p[1])

    start = np.random.default_rng(seed).normal(size=2)
    with pytest.warns(UserWarning, match="rough near the estimate.*off by"):
        jkf.fit(lambda _: jkf.LinearModel(A=1.0, C=1.0, **KNOWN), start, noise(0, 5), prior=rough)


@pytest.mark.parametrize("limit", [2.05, 3.0, 10.0, 100.0])
@pytest.mark.parametrize("constraint", [float, jkf.Positive])
def test_a_limit_that_the_data_never_reach_is_walked_in(limit, constraint):
    def build(p):
        return jkf.NonlinearModel(f=lambda x, u, t: p[0] * x + jnp.clip(u, -p[1], p[1]), h=lambda x, u, t: x, **KNOWN)

    u = np.random.default_rng(0).uniform(-2, 2, 300)
    fit = jkf.fit(build, [0.5, constraint(limit)], lfilter([0, 1], [1, -0.8], u.clip(-1, 1)) + noise(1, 300), u)
    close((fit.estimates - np.array([0.8, 1])) / np.array(fit.stderr), 0, 3)


@pytest.mark.parametrize("when", [3.0, 7.0])
def test_the_time_of_a_step_has_no_gradient_and_spoils_no_other_error(when):
    y = (TIME > 5) + noise(0)
    fit = jkf.fit(curve(lambda p, t: p[0] * (t > p[1])), np.array([0.5, when]), y, TIME)
    assert fit.unidentified == ["params[1]"]
    close([fit.params[0], fit.stderr[0]], [y[100:].mean(), 0.01], 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_no_guess_in_a_chaotic_run_converges_without_a_curvature():
    def build(p):
        known = {"Q": 0.0, "R": p[2], "initial": jkf.Gaussian(p[1], 0.0)}
        return jkf.NonlinearModel(f=lambda x, u, t: p[0] * x * (1 - x), h=lambda x, u, t: x, **known)

    x = [0.3]
    for _ in range(99):
        x.append(3.2 * x[-1] * (1 - x[-1]))
    y = np.array(x) + 0.02 * np.random.default_rng(0).normal(size=700)[600:]
    fits = [jkf.fit(build, [rate, 0.35, jkf.Positive(0.01)], y) for rate in np.linspace(3.79, 3.88, 10)]
    assert [fit.unidentified for fit in fits if fit.converged and fit.unidentified] == []
    assert not all(fit.converged for fit in fits)
