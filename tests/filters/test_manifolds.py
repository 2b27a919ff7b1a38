from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.spatial.transform import Rotation

import jkf
from jkf import SO3
from tests import navigation
from tests.navigation import STATE, as_scipy, from_scipy, skew, strapdown_data, strapdown_model
from tests.support import close, slopes

Q0 = from_scipy(Rotation.from_rotvec([0.3, 2.0, -1.0]))
DIRECTIONS = np.array([[0.0, 0.0, 1.0], [0.6, 0.8, 0.0]])


def test_the_filter_and_the_smoother_agree_with_an_error_state_filter_written_by_hand():
    y, u = strapdown_data()
    means, covs, log_likelihood, steps = navigation.filter_by_hand(y, u)
    result = jkf.filter(strapdown_model(), y, u)
    assert (result.mean.shape, result.cov.shape, result.gain.shape) == ((24, 16), (24, 15, 15), (24, 15, 3))
    close(result.mean, means, 1e-10)
    close(result.cov, covs, 1e-10)
    close(result.log_likelihood, log_likelihood, 1e-10)

    smoothed = jkf.smooth(strapdown_model(), y, u)
    means, covs = navigation.smooth_by_hand(steps)
    close(smoothed.mean, means)
    close(smoothed.cov, covs)
    errors = np.asarray(STATE.minus(result.mean, smoothed.mean))
    close(jkf.nees(smoothed, result.mean).squares, np.einsum("ti,tij,tj->t", errors, np.linalg.inv(covs), errors))


def seen_directions(q, u, t):
    return SO3.rotate(SO3.inverse(q), DIRECTIONS).ravel()


def spinning(prior=0.01, R=0.01, noise=0.02, **changes):
    settings = {"f": lambda q, u, t: u, "h": seen_directions, "R": R, "input_noise": noise, "solver": jkf.Midpoint()}
    return jkf.ContinuousNonlinearModel(**settings | {"initial": jkf.Gaussian(Q0, prior), "manifold": SO3()} | changes)


def stepping(prior=0.01, R=0.01, Q=0.002):
    def turn(q, u, t):
        return SO3.multiply(q, SO3.exp(0.1 * u))

    return jkf.NonlinearModel(f=turn, h=seen_directions, Q=Q, R=R, initial=jkf.Gaussian(Q0, prior), manifold=SO3())


T = 0.1 * np.arange(12)
RATES = np.random.default_rng(1).normal(size=(12, 3))


def readings(size):
    """Those of the path without noise, and noise of this size."""
    rotations = [as_scipy(Q0)]
    for rate in RATES[:-1]:
        rotations.append(rotations[-1] * Rotation.from_rotvec(0.1 * rate))
    y = np.array([rotation.inv().apply(DIRECTIONS).ravel() for rotation in rotations])
    y += size * np.random.default_rng(2).normal(size=y.shape)
    y[3], y[5, :2] = np.nan, np.nan
    return y


@pytest.mark.parametrize(("solver", "tolerance"), [(jkf.RungeKutta(1), 1e-9), (jkf.Midpoint(), 1e-4)])
def test_a_forecast_over_many_turns_has_the_closed_form_moments(solver, tolerance):
    rate, prior, density = np.array([3.0, -2.0, 6.0]), np.diag([0.01, 0.02, 0.04]), np.diag([0.03, 0.01, 0.0])
    t = np.linspace(0, 2, 2001)
    ahead = jkf.forecast(spinning(prior, noise=density, solver=solver), None, len(t), np.tile(rate, (len(t), 1)), t)
    close(as_scipy(ahead.mean[-1]).as_matrix(), (as_scipy(Q0) * Rotation.from_rotvec(2 * rate)).as_matrix(), 1e-10)
    van_loan = expm(2 * np.block([[skew(rate), density], [np.zeros((3, 3)), skew(rate)]]))
    A = van_loan[3:, 3:].T
    close(ahead.cov[-1], A @ prior @ A.T + A @ van_loan[:3, 3:], tolerance)
    assert list(ahead.to_frame())[:5] == ["x.w", "x.x", "x.y", "x.z", "x.w_std"]


VARIANTS = {
    "unscented": lambda model: jkf.UnscentedKalmanFilter(model),
    "square root": lambda model: jkf.ExtendedKalmanFilter(model, square_root=True),
    "iterated": lambda model: jkf.ExtendedKalmanFilter(model, iterations=3),
    "second order": lambda model: jkf.ExtendedKalmanFilter(model, second_order=True),
    "one phase": lambda model: jkf.ExtendedKalmanFilter(model, one_phase=True),
    "information": jkf.InformationFilter,
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.slow
def test_every_variant_becomes_the_extended_filter_as_the_noise_vanishes(variant):
    size = 1e-5
    model = stepping(size**2 * np.array([1, 2, 3]), size**2, size**2 / 5)
    expected = jkf.filter(model, readings(size), RATES)
    found = jkf.filter(VARIANTS[variant](model), readings(size), RATES)
    close(SO3().minus(found.mean, expected.mean) / size, 0, 10 * size)
    close(found.cov / size**2, expected.cov / size**2, 10 * size)


def test_the_iterated_update_finds_the_most_probable_rotation():
    prior = np.array([0.1, 0.3, 0.6])
    y = (as_scipy(Q0) * Rotation.from_rotvec([0.5, -0.6, 0.4])).inv().apply(DIRECTIONS).ravel()

    def residuals(error):
        predicted = (as_scipy(Q0) * Rotation.from_rotvec(error)).inv().apply(DIRECTIONS).ravel()
        return np.r_[error / np.sqrt(prior), (y - predicted) / 0.3]

    best = least_squares(residuals, np.zeros(3), jac="3-point", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    result = jkf.filter(jkf.ExtendedKalmanFilter(stepping(prior, 0.09), iterations=30), y[None], RATES[:1])
    close(SO3().minus(result.mean[0], Q0), best, 1e-7)


@pytest.mark.ci
@pytest.mark.parametrize("kind", [jkf.ExtendedKalmanFilter, jkf.UnscentedKalmanFilter])
def test_gradients_agree_with_finite_differences_also_at_zero_rotation(kind):
    rates = RATES.copy()
    rates[:3] = 0

    def log_likelihood(p):
        model = spinning(p[0], p[1], p[2], f=lambda q, u, t: p[3] * u)
        return jkf.log_likelihood(kind(model), readings(0.1), rates, T)

    point = np.array([0.02, 0.01, 0.03, 1.1])
    both = jax.jit(jax.value_and_grad(log_likelihood))
    close(both(point)[1], slopes(lambda p: both(p)[0], point, 1e-7), 1e-6)
    if kind is jkf.ExtendedKalmanFilter:
        close(jax.jit(jax.hessian(log_likelihood))(point), slopes(lambda p: both(p)[1], point, 1e-7), 1e-5)


def test_steps_from_a_saved_state_go_on_as_one_run(tmp_path):
    filter = jkf.ExtendedKalmanFilter(spinning())
    y = readings(0.1)
    jkf.save_state(filter.run(y[:-1], RATES[:-1], T[:-1]).state, tmp_path / "state.json")
    whole = filter.run(y, RATES, T)
    for path in (tmp_path / "state.json", Path(__file__).parents[1] / "io/formats/state_6_rotation.json"):
        _, estimate = filter.step(jkf.load_state(path), y[-1], RATES[-1], T[-1])
        close(estimate.mean, whole.mean[-1], 1e-12)
        close(estimate.cov, whole.cov[-1], 1e-12)


def test_draws_have_the_smoothed_moments():
    model, y = spinning(1e-4, 1e-4, 2e-4), readings(0.01)
    smoothed = jkf.smooth(model, y, RATES, T, full=True)
    paths = jax.vmap(lambda key: jkf.draw_states(model, key, y, RATES, T))(jax.random.split(jax.random.key(0), 4000))
    errors = np.asarray(SO3().minus(paths, smoothed.mean))
    scale = np.asarray(smoothed.cov).max()
    close(errors.mean(0) / scale**0.5, 0, 4.5 / 4000**0.5)
    close(np.einsum("rti,rtj->tij", errors, errors) / 4000 / scale, smoothed.cov / scale, 4.5 * (2 / 4000) ** 0.5)
    close(np.einsum("rti,rtj->tij", errors[:, 1:], errors[:, :-1]) / 4000 / scale, smoothed.lag_cov / scale, 0.1)
    close(smoothed.output_mean[3], seen_directions(smoothed.mean[3], None, None), 1e-3)


class UnitCircle(jkf.Manifold):
    """An angle stored as its cosine and sine."""

    size, dim = 2, 1

    def plus(self, x, delta):
        angle = jnp.arctan2(x[1], x[0]) + delta
        return jnp.concatenate([jnp.cos(angle), jnp.sin(angle)])

    def minus(self, x, other):
        return jnp.arctan2(other[0] * x[1] - other[1] * x[0], x @ other)[None]


@pytest.mark.parametrize(("circle", "mean"), [(jkf.Circle(), [3.0]), (UnitCircle(), [np.cos(3), np.sin(3)])])
def test_a_heading_that_wraps_gives_the_linear_filter_of_the_unwrapped_one(circle, mean):
    def heading(x):
        return x[..., 0] if circle.size == 1 else jnp.arctan2(x[..., 1], x[..., 0])

    t = np.arange(20.0) / 2
    y = 3 + t + np.random.default_rng(0).normal(size=20) / 10
    linear = jkf.ContinuousLinearModel(
        A=[[0, 1], [0, 0]], C=[1, 0], Q=[0.01, 0.02], R=0.01, initial=jkf.Gaussian([3, 1], 0.1)
    )
    model = jkf.ContinuousNonlinearModel(
        f=lambda x, u, t: jnp.array([x[-1], 0]),
        h=lambda x, u, t: heading(x),
        Q=[0.01, 0.02],
        R=0.01,
        residual=jkf.AngleResidual(),
        initial=jkf.Gaussian([*mean, 1], 0.1),
        manifold=jkf.Product(heading=circle, rate=1),
        solver=jkf.RungeKutta(16),
    )
    expected, found = jkf.smooth(linear, y, t=t), jkf.smooth(model, np.angle(np.exp(1j * y)), t=t)
    close(heading(found.mean), np.angle(np.exp(1j * expected.mean[:, 0])), 1e-7)
    close(found.cov, expected.cov, 1e-7)


def test_input_noise_is_process_noise_through_the_input_matrix():
    A, B, noise = np.array([[0.9, 0.1], [0, 0.8]]), np.array([[1.0, 2, 0], [0, -1, 3]]), np.diag([0.1, 0.2, 0.3])
    initial = jkf.Gaussian([0, 1], 1)
    y = np.sin(T)
    expected = jkf.filter(
        jkf.LinearModel(A=A, B=B, C=[1, 0], Q=B @ noise @ B.T + np.eye(2), R=1, initial=initial), y, RATES
    )
    model = jkf.NonlinearModel(
        f=lambda x, u, t: A @ x + B @ u, h=lambda x, u, t: x[0], Q=1, R=1, initial=initial, input_noise=noise
    )
    close(jkf.filter(model, y, RATES).cov, expected.cov)
    with pytest.raises(ValueError, match="u is missing, but the model has input_noise"):
        jkf.filter(
            jkf.NonlinearModel(f=lambda x, u, t: x, h=lambda x, u, t: x[0], R=1, initial=initial, input_noise=1), y
        )


def test_a_plot_shows_the_stored_numbers_with_their_bands():
    result = jkf.filter(spinning(), readings(0.1), RATES, T)
    labels = [text.get_text() for text in jkf.plot_estimates(result).get_legend().get_texts()]
    assert labels == ["x.w", "x.x", "x.y", "x.z"]
    errors = np.random.default_rng(0).multivariate_normal(np.zeros(3), result.cov[-1], 20000)
    close(result.to_frame().iloc[-1, 4:8] / SO3().plus(result.mean[-1], errors).std(0), 1, 0.02)


def test_filters_for_vectors_refuse_a_manifold():
    with pytest.raises(TypeError, match="manifold or sensors, which KalmanBucyFilter cannot use"):
        jkf.KalmanBucyFilter(spinning())
    with pytest.raises(TypeError, match="manifold or sensors, which JointEKF cannot use"):
        jkf.JointEKF(lambda theta: spinning(), jkf.Gaussian(0, 1))
