import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jkf
from tests.support import NAN, Dense, close, local_level, oscillator, random_problem, slopes, uneven_record

LEVEL = local_level(initial="diffuse")


def joint(dense, rows, means):
    """The posterior of these linear functions of all the noises."""
    Y, V, E, z, information, delta = dense._given(len(dense.y))
    K = np.linalg.solve(V, Y @ dense.cov @ rows.T).T
    F = rows[:, dense.diffuse] - K @ E
    return means + K @ z + F @ delta, (rows - K @ Y) @ dense.cov @ rows.T + F @ np.linalg.solve(information, F.T)


def paths(model, y, u=None, t=None, count=20_000):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(lambda key: jkf.draw_states(model, key, y, u, t)))(keys))


def test_the_lag_of_a_local_level():
    close(jkf.smooth(LEVEL, [1, 2, 0, 3], full=True).lag_cov.ravel(), np.array([5, 4, 5]) / 21)


@pytest.mark.ci
@pytest.mark.parametrize("diffuse", [False, True])
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32 - 1))
def test_lags_and_outputs_match_the_dense_joint_gaussian_with_correlated_noise(diffuse, seed):
    M, y, u = random_problem(seed, n=2)
    y[0] = 1.0
    found = jkf.smooth(jkf.LinearModel(**M | ({"initial": "diffuse"} if diffuse else {})), y, u, full=True)
    dense, missing = Dense(M, y, u, range(2 * diffuse)), np.isnan(y)
    cov = joint(dense, np.vstack(dense.X), np.hstack(dense.x))[1].reshape(12, 2, 12, 2)
    close(found.lag_cov, [cov[k + 1, :, k] for k in range(11)], 1e-6)
    predicted = np.einsum("kpn,kn->kp", M["C"], np.array(dense.x)) + np.einsum("kpm,km->kp", M["D"], u) + M["d"]
    mean, cov = joint(dense, dense.Y[missing], predicted[missing])
    variances = np.diagonal(found.output_cov, axis1=1, axis2=2)
    close([found.output_mean[missing], variances[missing]], [mean, np.diag(cov)], 1e-6)
    again = predicted + np.einsum("kpn,kn->kp", M["C"], found.mean - np.array(dense.x))
    spread = np.diagonal(M["C"] @ found.cov @ M["C"].swapaxes(1, 2) + M["R"], axis1=1, axis2=2)
    close([found.output_mean[~missing], variances[~missing]], [again[~missing], spread[~missing]], 1e-6)


@settings(max_examples=200)
@given(st.integers(0, 2**32 - 1))
def test_a_gap_in_an_innovations_form_whose_noise_is_singular(seed):
    K, R = np.random.default_rng(seed).normal(size=(3, 2)).round(1) + 0.01, np.array([[1, 0.5], [0.5, 1]])
    M = {"A": np.eye(3) / 2, "C": [[1.0, 0, 1], [0, 1, 1]], "Q": K @ R @ K.T, "R": R, "S": K @ R}
    M, y = M | {"initial": jkf.Gaussian(np.zeros(3), 1.0)}, np.array([[1, NAN], [2, -1], [0, 3]])
    found, dense = jkf.smooth(jkf.LinearModel(**M), y, full=True), Dense(M, y)
    mean, cov = joint(dense, dense.Y[0, 1:], 0)
    close([found.output_mean[0, 1], found.output_cov[0, 1, 1]], [mean[0], cov[0, 0]], 1e-6)


def test_under_students_t_the_draws_have_the_smoothed_moments():
    kf, y = jkf.KalmanFilter(local_level(0.1, P0=4.0), dof=3.0), [6, 0, 0.5, 5, NAN]
    drawn, smoothed = paths(kf, y)[..., 0], jkf.smooth(kf, y, full=True)
    close([drawn.mean(0), drawn.var(0)], [smoothed.mean[:, 0], smoothed.cov[:, 0, 0]], 0.03)
    close(np.diag(np.cov(drawn.T), 1), smoothed.lag_cov.ravel(), 0.03)


def test_a_gap_in_an_autoregression_is_filled_from_both_sides():
    found = jkf.smooth(jkf.armax_model(a=[-0.8], variance=1.0), [0.3, 1, NAN, 2, 0], full=True)
    close([found.output_mean[2, 0], found.output_cov[2, 0, 0]], [0.8 * 3 / 1.64, 1 / 1.64])
    assert list(found.to_frame()) == ["x0", "x0_std", "y0", "y0_std"]


def test_the_steps_of_drawn_paths_across_a_gap():
    steps = np.diff(paths(LEVEL, [1, 2, NAN, 3])[..., 0])
    np.testing.assert_allclose(steps.var(0), np.array([7, 8, 8]) / 11, rtol=4 * (2 / 20_000) ** 0.5)


def test_draws_have_the_joint_law_with_singular_and_correlated_noise():
    M, y, u = random_problem(1, n=3, q=1, steps=6)
    drawn, dense = paths(jkf.LinearModel(**M), y, u).reshape(-1, 18), Dense(M, y, u)
    mean, cov = joint(dense, np.vstack(dense.X), np.hstack(dense.x))
    sizes, axes = np.linalg.eigh(cov)
    free = sizes > 1e-10
    white = (drawn - mean) @ axes[:, free] / np.sqrt(sizes[free])
    assert np.abs(np.r_[white.mean(0), np.ravel(np.cov(white.T) - np.eye(free.sum()))]).max() < 5 * (2 / 20_000) ** 0.5
    close((drawn - mean) @ axes[:, ~free], 0, 1e-6)


def test_in_continuous_time_draws_have_the_smoothed_moments():
    y, u, t = uneven_record(8)
    drawn, smoothed = paths(oscillator(), y, u, t), jkf.smooth(oscillator(), y, u, t, full=True)
    off = drawn - smoothed.mean
    close(off.mean(0), 0, 0.03)
    close(np.einsum("rki,rkj->kij", off[:, 1:], off[:, :-1]) / len(off), smoothed.lag_cov, 0.04)


@pytest.mark.slow
def test_they_are_differentiable_and_the_same_under_jit():
    def figures(x):
        model, y = local_level(x[0], x[1], initial="diffuse"), [NAN, 1, 2, NAN, 3]
        full = jkf.smooth(model, y, full=True)
        return jnp.hstack(
            [full.lag_cov.sum(), full.output_mean.sum(), jkf.draw_states(model, jax.random.key(0), y).sum()]
        )

    x = np.array([0.5, 2.0])
    jacobian, value = jax.jit(jax.jacrev(lambda x: (figures(x),) * 2, has_aux=True))(x)
    close(value, figures(x))
    close(jacobian, slopes(figures, x), 1e-6)
