"""Diffuse starts whose first rows are nearly collinear, or lie behind a gap."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.support import NAN, Dense, close, harmonic_regression, moments, slopes, trees_close

DAYS = np.arange(730)
WAVE = 10 + np.sin(2 * np.pi * DAYS / 365)


def seasons(harmonics, noise=1.0, level=0.01, slope=0.0, period=365):
    return jkf.structural_model(noise=noise, level=level, slope=slope, seasonal=0, period=period, harmonics=harmonics)


@pytest.mark.parametrize(
    ("harmonics", "slope", "expected"),
    [(2, None, -714.0671), (3, None, -718.3840), (4, 0, -728.7091), (10, 0, -760.9137)],
)
@pytest.mark.slow
def test_a_yearly_season_in_daily_data(harmonics, slope, expected):
    np.testing.assert_allclose(jkf.log_likelihood(seasons(harmonics, slope=slope), WAVE), expected, atol=5e-5)


@pytest.mark.slow
def test_likelihood_smoother_and_gradient_match_least_squares_with_gaps_and_without_noise():
    rng = np.random.default_rng(0)
    y = WAVE + np.cumsum(0.1 * rng.normal(size=730))
    y[rng.random(730) < 0.1] = y[5:25] = NAN
    value_and_grad = jax.jit(jax.value_and_grad(lambda x: jkf.log_likelihood(seasons(10, *x, period=365.25), y)))
    for x in (np.array([0.5, 0.01]), np.array([0.0, 0.01])):
        log_likelihood, level, variance = harmonic_regression(y, 10, 365.25, *x)
        gradient = slopes(lambda x: harmonic_regression(y, 10, 365.25, *x)[0], x, 1e-7)
        trees_close(value_and_grad(x), (log_likelihood, gradient), 1e-6)
        smoothed = jkf.smooth(seasons(10, *x, period=365.25), y)
        trees_close((smoothed.mean[:, 0], smoothed.cov[:, 0, 0]), (level, variance), 1e-7)
    close(jkf.smooth(seasons(10, period=365), WAVE).mean[:, 0], 10)


@pytest.mark.slow
def test_a_polynomial_in_the_year():
    years, rng = np.arange(1950.0, 2021), np.random.default_rng(0)
    centred = np.vander(years - 1985, 4, increasing=True)  # the same model, and a change of basis of determinant one
    y, X = centred @ [1, 0.1, 0.01, 1e-3] + rng.normal(size=71), np.vander(years, 4, increasing=True)
    best, (squares,) = np.linalg.lstsq(centred, y)[:2]

    def model(r):
        return jkf.RegressionModel(Q=0.0, R=r, initial="diffuse")

    exact = -(71 * np.log(2 * np.pi) + 67 * np.log(2) + np.linalg.slogdet(centred.T @ centred)[1] + squares / 2) / 2
    value, slope = jax.value_and_grad(lambda r: jkf.log_likelihood(model(r), y, X))(2.0)
    close([value, slope], [exact, squares / 8 - 67 / 4], 1e-7)
    result, earlier = jkf.filter(model(2.0), y, X), np.linalg.lstsq(centred[:-1], y[:-1])[0]
    close(result.innovation[-1], y[-1] - centred[-1] @ earlier, 1e-7)
    np.testing.assert_allclose(result.cov[-1, 3, 3], 2 * np.linalg.inv(centred.T @ centred)[3, 3], rtol=1e-7)
    np.testing.assert_allclose(jkf.smooth(model(2.0), y, X).mean[:, 3], best[3], rtol=1e-7)


@pytest.mark.ci
@pytest.mark.parametrize(("period", "harmonics", "direct"), [(12, 6, True), (12, 3, False)])
def test_a_start_that_is_settled_at_once_equals_one_that_is_gathered(period, harmonics, direct):
    model, y = seasons(harmonics, slope=None, period=period), np.random.default_rng(0).normal(size=60)
    y[[1, 5, 13]] = NAN
    assert (jkf.KalmanFilter(model).init().belief.evidence is None) == direct
    dense = Dense(
        {name: getattr(model, name) for name in "AQR"} | {"C": model.C, "initial": jkf.Gaussian(0 * model.C[0], 0.0)},
        y,
        diffuse=range(model.states),
    )
    for start in (model, model.replace(initial="diffuse")):
        result = jkf.filter(start, y)
        trees_close(
            (result.log_likelihood, result.mean[-1], result.cov[-1]),
            (dense.log_likelihood(), *dense.state(59, 60)),
        )


@pytest.mark.slow
def test_directions_that_are_never_seen_follow_the_limit_of_a_wide_prior():
    """Also their derivatives: here the parameter turns the direction that stays unknown."""
    y = np.random.default_rng(0).normal(size=20)

    def model(x, initial="diffuse"):
        return jkf.LinearModel(A=np.eye(2), C=jnp.stack([1.0, x[0]]), Q=[0.3, 0.2], R=x[1], initial=initial)

    def limit(x):
        return jkf.log_likelihood(model(x, jkf.Gaussian([0, 0], 1e7)), y) + np.log(1e7) / 2

    def derivatives(function):
        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(function), (x,), (jnp.ones(2),)))(jnp.array([2.0, 0.5]))

    trees_close(derivatives(lambda x: jkf.log_likelihood(model(x), y)), derivatives(limit), 1e-6)


def autoregression(p):
    return jkf.armax_model(a=p["a"], variance=p["variance"])


@pytest.mark.parametrize("a", [[-0.6], [-1.0, 0.09]])
@pytest.mark.slow
def test_estimates_do_not_depend_on_missing_samples_in_front(a):
    from scipy.signal import lfilter

    y = lfilter([1], [1, *a], np.random.default_rng(0).normal(size=180))
    late, start = np.append(np.full(20, NAN), y), {"a": np.zeros(len(a)), "variance": jkf.Positive(1.0)}
    lags = np.column_stack([-y[len(a) - j : -j] for j in range(1, len(a) + 1)])
    fit = jkf.fit(autoregression, start, late)
    close(fit.params["a"], np.linalg.lstsq(lags, y[len(a) :])[0], 1e-6)
    close(fit.log_likelihood, jkf.log_likelihood(fit.model, y))
    close(jkf.smooth(fit.model, late).mean[20:], jkf.smooth(fit.model, y).mean)


def test_a_short_record_behind_a_gap_has_a_maximum():
    close(
        jkf.fit(autoregression, {"a": np.array([-0.5]), "variance": jkf.Positive(1.0)}, [NAN, 1, 2, 1]).params["a"],
        -0.8,
    )


def test_a_sensor_that_starts_late_leaves_its_own_state_diffuse_until_then():
    y = np.random.default_rng(0).normal(size=(40, 2))
    y[:15, 1] = NAN
    both = jkf.LinearModel(A=np.diag([0.9, 0.1]), C=np.eye(2), Q=1.0, R=0.5, initial="diffuse")
    alone = [jkf.LinearModel(A=a, C=1.0, Q=1.0, R=0.5, initial="diffuse") for a in (0.9, 0.1)]
    close(jkf.log_likelihood(both, y), jkf.log_likelihood(alone[0], y[:, 0]) + jkf.log_likelihood(alone[1], y[15:, 1]))


def test_a_gap_inside_the_start_of_a_fitted_transition_is_remarked_on():
    y = np.random.default_rng(0).normal(size=100).cumsum()
    y[1:12] = NAN
    with pytest.warns(UserWarning, match="11 samples are missing before the diffuse start is over"):
        jkf.fit(autoregression, {"a": np.array([-0.8, 0.1]), "variance": jkf.Positive(1.0)}, y)


@pytest.mark.parametrize(
    "form", [jkf.KalmanFilter, jkf.InformationFilter, lambda model: jkf.KalmanFilter(model, square_root=True)]
)
def test_rounding_does_not_build_up_into_information(form):
    def model(q, weights=(1, 1, 1)):
        Q = q * (np.eye(3) - np.outer(weights, weights) / np.dot(weights, weights))
        C, initial = [[1, 0, 0], [0, 1, 0], weights], jkf.Gaussian(np.full(3, 1 / 3), 1.0)
        return form(jkf.LinearModel(A=np.eye(3), C=C, Q=Q, R=[1, 1, 0], initial=initial))

    y = np.tile([1 / 3, 1 / 3, 1], (500, 1))
    for q, expected in ((0.01, -961.285), (1, -1303.031)):
        np.testing.assert_allclose(jkf.log_likelihood(model(q), y), expected, atol=5e-4)
    # After the first sample a conserved quantity has nothing more to tell, however rarely it is read.
    once, rarely, skewed = y.copy(), y.copy(), model(0.7, (0.3, 1.1, 0.9))
    once[1:, 2] = rarely[np.arange(500) % 97 > 0, 2] = NAN
    close([jkf.log_likelihood(skewed, y), jkf.log_likelihood(skewed, rarely)], jkf.log_likelihood(skewed, once))


def test_a_state_that_is_known_exactly_stays_so():
    A = np.array([[0.8, 0.7], [-0.3, 0.9]])
    y = np.array([[0.3, 0.7] @ np.linalg.matrix_power(A, k) @ [1, 2] for k in range(30)])
    model = jkf.LinearModel(A=A, C=[0.3, 0.7], Q=0.0, R=0.0, initial=jkf.Gaussian([0, 0], [1.3, 0.7]))
    close(jkf.log_likelihood(model, y), jkf.log_likelihood(model, y[:2]))


STEPS = np.arange(100.0)
FAINT = {
    "rounded zeros": np.where(STEPS < 30, np.sin(np.pi * STEPS), np.cos(STEPS)),
    "a jump in size": np.where(STEPS < 30, 1e-6, 1e7) * np.cos(STEPS),
    "a pulse": 1e4 * np.exp(-((STEPS - 60) ** 2) / 50),
    "a logistic": 1 / (1 + np.exp(50 - STEPS)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FAINT)
def test_a_regressor_that_is_faint_at_first(name):
    X, rng = np.column_stack([STEPS**0, np.sin(STEPS / 3), FAINT[name]]), np.random.default_rng(0)
    sizes = np.abs(X).max(0)
    y, (Q, R) = X @ (1 / sizes) + rng.normal(size=100), np.linalg.qr(X / sizes)
    best, cov = np.linalg.solve(R, Q.T @ y), np.linalg.inv(R.T @ R)
    exact = -(100 * np.log(2 * np.pi) + y @ (y - Q @ (Q.T @ y))) / 2 - np.log(np.abs(np.diag(R) * sizes)).sum()
    regression = jkf.RegressionModel(Q=0.0, R=1.0, initial="diffuse")
    for model, u in (regression, X), (jkf.LinearModel(A=np.eye(3), C=X[:, None], Q=0, R=1, initial="diffuse"), None):
        result, smoothed = jkf.filter(model, y, u), jkf.smooth(model, y, u)
        close(result.log_likelihood, exact)
        close(np.vstack([result.mean[-1], smoothed.mean]) * sizes - best, 0)
        close(smoothed.cov * np.outer(sizes, sizes) - cov, 0)
    state, total = jkf.KalmanFilter(regression).init(), 0
    for sample in zip(y, X, strict=True):  # which cannot look ahead
        state, estimate = jkf.KalmanFilter(regression).step(state, *sample)
        total += estimate.log_likelihood
    trees_close((total, state.mean * sizes), (exact, best))


@pytest.mark.parametrize("faint", [1e-4, 1e-7, 1e-10])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.slow
def test_a_state_that_one_sensor_barely_sees(faint, late):
    """It shows in full one step later, or when a third sensor comes on."""
    y, start = np.random.default_rng(0).normal(size=(30, 3)), {"initial": jkf.Gaussian([0, 0], 0.0)}
    y[: 10 if late else 30, 2] = NAN
    C = np.array([[1, 0], [1, faint], [1, 1]])
    matrices = {"A": np.array([[1, 1 - late], [0, 0.9]]), "C": C, "Q": 0.1 * np.eye(2), "R": np.eye(3)}
    model, dense = jkf.LinearModel(**matrices, initial="diffuse"), Dense(matrices | start, y, diffuse=[0, 1])
    close(jkf.log_likelihood(model, y), dense.log_likelihood())
    trees_close(moments(jkf.smooth(model, y)), dense.smoothed())
