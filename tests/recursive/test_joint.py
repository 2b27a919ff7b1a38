import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are

import jkf
from experiments.thesis import SECOND_ORDER, draw
from jkf.core.gaussian import Affine
from jkf.recursive.admissible import detectable_and_stabilizable, stable
from tests.support import NAN, check_streaming, check_transformations, close, local_level, slopes

KEY = jax.random.key(0)


def first_order(theta):
    return local_level(0.5, 0.5, P0=2.0, A=theta[0], B=1.0, C=2.0)


def everywhere(theta):
    """Two inputs and two outputs, with a parameter in A, B and C."""
    A, B, C = (
        jnp.array([[0, 1], [theta[0], -0.2]]),
        jnp.array([[1, theta[1]], [0, 1]]),
        jnp.array([[1, 0], [theta[2], 1]]),
    )
    return jkf.LinearModel(A=A, B=B, C=C, Q=0.1, R=0.2, initial=jkf.Gaussian([0, 0], 1.0))


def record(model, steps, gaps=0.0):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(steps, model.inputs))
    y = jkf.simulate(model, KEY, steps, u).y
    return np.where(rng.random(y.shape) < gaps, NAN, y), u


def block_equations(y, u, P3, modified, reduction=1.0, noise=0.0, gain=1.0):
    """The first-order filter with its blocks written out; `modified` is the thesis's form."""
    x = theta = P2 = slope = 0.0
    P1, thetas = 2.0, []
    for y_k, u_k in zip(y[:, 0], u[:, 0], strict=True):
        z, V, M = y_k - 2 * x, 4 * P1 + 0.5, x
        if modified:
            steady_gain = 2 * theta * P1 / V
            for _ in range(11):
                kappa = (2 * P1 + 2 * theta * slope - steady_gain * 4 * slope) / V
                slope = 2 * theta * P1 + theta**2 * slope - 2 * kappa * V * steady_gain - steady_gain**2 * 4 * slope
            M += kappa * z
        K, L = 2 * (theta * P1 + M * P2) / V, 2 * P2 / (1 if modified else V)
        P1, P2 = theta**2 * P1 + 2 * theta * M * P2 + M**2 * P3 - K**2 * V + 0.5, theta * P2 + M * P3 - K * V * L
        x, theta, P3 = theta * x + u_k + K * z, theta + gain * L * z, P3 - L**2 * V / reduction**2 + noise
        thetas.append(theta)
    return thetas


@pytest.mark.parametrize(("estimator", "form"), [(jkf.JointEKF, {}), (jkf.MEKF, {"form": "thesis"})])
def test_the_block_equations_with_three_remedies(estimator, form):
    y, u = record(first_order([0.5]), 200)
    remedies = {"reduction": 1.5, "parameter_noise": lambda k: 1e-5, "gain_factor": np.full(200, 1.2)}
    result = estimator(first_order, jkf.Gaussian(0, 0.005), **form, **remedies).run(y, u)
    close(result.theta[:, 0], block_equations(y, u, 0.005, bool(form), 1.5, 1e-5, 1.2))


def test_the_sensitivities_match_differences_of_scipys_riccati_solution():
    def build(theta):
        noise = {"Q": jnp.array([theta[3], 0.1]), "R": theta[4], "S": theta[5] * jnp.array([[1, 0], [0.5, 1]])}
        return everywhere(theta).replace(**noise)

    def predictor_gain(theta):
        m = jax.device_get(build(theta))
        P = solve_discrete_are(m.A.T, m.C.T, m.Q, np.array(m.R), s=m.S)
        return (m.A @ P @ m.C.T + m.S) @ np.linalg.inv(m.C @ P @ m.C.T + m.R)

    theta = np.array([0.4, 0.5, 0.3, 0.2, 0.3, 0.05])
    state = jkf.MEKF(build, jkf.Gaussian(theta, 0.0)).run(np.ones((10, 2)), np.ones((10, 2))).state
    close(np.moveaxis(state.sensitivity.gain, 0, -1), slopes(predictor_gain, theta))


@pytest.mark.parametrize("estimator", [jkf.JointEKF, jkf.MEKF])
@pytest.mark.slow
def test_two_inputs_and_two_outputs_with_gaps(estimator):
    truth = np.array([0.4, 0.5, 0.3])
    y, u = record(everywhere(truth), 2000, gaps=0.1)
    chosen = estimator(everywhere, jkf.Gaussian(np.zeros(3), 0.1), admissible="stable", gate=4.0)
    result = chosen.run(y, u)
    assert (np.abs(result.theta[-1] - truth) < np.minimum(4 * np.sqrt(np.diag(result.theta_cov[-1])), 0.05)).all()
    check_streaming(chosen, y[:100], u[:100])


def test_only_the_mekf_learns_the_gain_of_an_innovations_model():
    def build(theta):
        return local_level(1.0, 1.0, A=theta[0], B=1.0, G=theta[1], S=1.0)

    y, u = record(build([0.8, 0.5]), 5000)
    start = jkf.Gaussian([0.3, 0.1], 0.1)
    np.testing.assert_allclose(
        jkf.MEKF(build, start, admissible="detectable_stabilizable").run(y, u).theta[-1], [0.8, 0.5], atol=0.04
    )
    assert jkf.JointEKF(build, start).run(y, u).theta[-1, 1] == 0.1


def test_the_safeguard_survives_a_wide_prior():
    def trial(key):
        mekf = jkf.MEKF(SECOND_ORDER.build, jkf.Gaussian([0, 0], 100.0))
        return mekf.run(*draw(SECOND_ORDER, key, excited=True)).theta[-1]

    assert (
        jkf.summarize(jkf.monte_carlo(trial, KEY, 200), SECOND_ORDER.truth).rmse < 1.25 * np.array([0.029, 0.033])
    ).all()


def test_forgetting_follows_a_jump():
    (early, u), (late, _) = record(first_order([0.8]), 600), record(first_order([0.2]), 600)
    result = jkf.MEKF(first_order, jkf.Gaussian(0, 1), forgetting=0.99).run(np.r_[early, late], np.r_[u, u])
    np.testing.assert_allclose(result.theta[[599, -1], 0], [0.8, 0.2], atol=0.1)


def test_gated_samples_and_discarded_updates_are_counted():
    y, u = record(first_order([0.5]), 200)
    spoilt, holed = y.copy(), y.copy()
    spoilt[[50, 120]], holed[[50, 120]] = 100, NAN
    mekf = jkf.MEKF(first_order, jkf.Gaussian(0, 0.1), gate=6.0, admissible=lambda theta: theta[0] < 0.3)
    result = mekf.run(spoilt, u)
    close(result.theta, mekf.run(holed, u).theta)
    assert result.gated == 2
    assert result.theta.max() < 0.3
    assert result.discarded == (np.diff(result.theta[1:, 0]) == 0).sum() - 2 > 0


def test_a_time_varying_matrix_may_depend_on_theta():
    y, u = record(first_order([0.5]), 50)
    result = jkf.JointEKF(lambda theta: first_order([0.5]).replace(B=None, c=theta * u), jkf.Gaussian(0, 1)).run(y)
    same = jkf.JointEKF(lambda theta: first_order([0.5]).replace(B=theta), jkf.Gaussian(0, 1)).run(y, u)
    close(result.theta, same.theta)


@pytest.mark.ci
@pytest.mark.parametrize("estimator", [jkf.JointEKF, jkf.MEKF])
def test_transformations(estimator):
    y, u = record(first_order([0.5]), 20, gaps=0.2)

    def cost(x):
        return jkf.innovation_cost(estimator(first_order, jkf.Gaussian(0.1, x[0]), gain_factor=x[1]), y, u)

    check_transformations(cost, [0.1, 1.2])


@given(st.integers(0, 2**32 - 1))
def test_the_ready_made_sets_follow_the_modes(seed):
    rng = np.random.default_rng(seed)
    poles, (seen, driven), T = (
        rng.uniform(-1.3, 1.3, 3),
        rng.random((2, 3)) < 0.7,
        np.eye(3) + np.triu(rng.normal(size=(3, 3)), 1),
    )
    move = Affine(np.zeros(3), T * poles @ np.linalg.inv(T), T * driven @ T.T)
    measurement = Affine(np.zeros(3), seen[:, None] * np.linalg.inv(T), np.ones(3))
    assert jax.jit(stable)(move, move, measurement) == (abs(poles) < 1).all()
    assert jax.jit(detectable_and_stabilizable)(move, move, measurement) == ((abs(poles) < 1) | seen & driven).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [({"reduction": 0.5}, "reduction is 0.5"), ({"admissible": "nice"}, "admissible"), ({"form": "x"}, "form")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        jkf.MEKF(first_order, jkf.Gaussian(0, 1), **options)
