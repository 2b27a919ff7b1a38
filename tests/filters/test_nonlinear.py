import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.support import NAN, check_streaming, check_transformations, close, random_problem, trees_close, unfused_loops

EKF, UKF = jkf.ExtendedKalmanFilter, jkf.UnscentedKalmanFilter
VARIANTS = {
    "two-phase": EKF,
    "one-phase": lambda model: EKF(model, one_phase=True),
    "iterated": lambda model: EKF(model, iterations=3),
    "second-order": lambda model: EKF(model, second_order=True),
    "nominal": lambda model: EKF(model, nominal=np.full(model.states, 0.1)),
    "unscented": UKF,
    "unscented factors": lambda model: UKF(model, square_root=True),
}


def scalar(f=lambda x, u, t: x, h=lambda x, u, t: x, m0=0.0, P0=1.0, **changes):
    return jkf.NonlinearModel(**{"f": f, "h": h, "Q": 1.0, "R": 2.0, "initial": jkf.Gaussian(m0, P0)} | changes)


def pendulum(p):
    def f(x, u, t):
        return x + 0.1 * jnp.array([x[1], -p[0] * jnp.sin(x[0]) - 0.3 * x[1]])

    return jkf.NonlinearModel(
        f=f, h=lambda x, u, t: jnp.sin(x[0]), Q=jnp.array([0, p[1]]), R=0.01, initial=jkf.Gaussian([1, 0], [0.1, 0])
    )


def swings(steps):
    y = np.array(jkf.simulate(pendulum([4.0, 0.02]), jax.random.key(0), steps).y)
    y[3::5] = NAN
    return y


@pytest.mark.ci
@pytest.mark.parametrize("variant", VARIANTS)
def test_on_a_linear_model_each_equals_the_kalman_filter_and_smoother(variant):
    m, y, u = random_problem(1, q=3, correlated=False)
    shared = {name: m[name] for name in ("Q", "R", "initial")}
    A, B, C = (jnp.asarray(m[name]) for name in "ABC")
    model = jkf.NonlinearModel(f=lambda x, u, k: A[k] @ x + B[k] @ u, h=lambda x, u, k: C[k] @ x, **shared)
    linear, chosen = jkf.LinearModel(A=A, B=B, C=C, **shared), VARIANTS[variant](model)
    trees_close(chosen.run(y, u).estimates, jkf.filter(linear, y, u).estimates)
    trees_close(jkf.smooth(chosen, y, u), jkf.smooth(linear, y, u))


@pytest.mark.parametrize(("nominal", "gain", "variance"), [(None, 0.020832, 0.000868), (2.0, 0.083265, 0.013878)])
def test_the_worked_example_in_both_linearisations(nominal, gain, variance):
    result = EKF(scalar(lambda x, u, t: x**2, lambda x, u, t: x**3, m0=2.0), nominal=nominal).run([NAN, 60.0])
    close([result.predicted_mean[1, 0], result.predicted_cov[1, 0, 0]], [4, 17])
    close([result.gain[1, 0, 0], result.cov[1, 0, 0]], [gain, variance], 1e-6)


def test_one_phase_linearises_f_at_the_prediction():
    state = EKF(scalar(lambda x, u, t: x**2, m0=2.0), one_phase=True).run([5.0]).state
    close([state.mean[0], state.cov[0, 0]], [4 + 4 * 1, 16 * 2 / 3 + 1])


@pytest.mark.parametrize("variant", ["second-order", "unscented"])
def test_the_moments_of_a_square_are_exact(variant):
    state = VARIANTS[variant](scalar(lambda x, u, t: x**2, m0=2.0, P0=3.0)).run([NAN]).state
    close([state.mean[0], state.cov[0, 0]], [4 + 3, 4 * 4 * 3 + 2 * 9 + 1])


def test_iterating_reaches_the_mode_of_the_posterior():
    x = EKF(scalar(h=lambda x, u, t: x**3, m0=1.0), iterations=30).run([9.0]).mean[0, 0]
    close(x - 1, 3 * x**2 * (9 - x**3) / 2)


@pytest.mark.parametrize("kind", [EKF, UKF])
def test_angles_wrap_in_the_filter_and_the_smoother(kind):
    chosen = kind(scalar(m0=179.0, Q=0.0, R=1.0, residual=jkf.AngleResidual(360)))
    result = chosen.run([-179.0])
    close([result.innovation[0, 0], result.mean[0, 0]], [2, 180])
    close(jkf.smooth(chosen, [NAN, -179.0]).mean, [[180], [180]])


def test_the_gate_treats_an_outlier_as_a_gap():
    spoilt, holed = swings(30), swings(30)
    spoilt[11], holed[11] = 50, NAN
    model = pendulum([4.0, 0.02])
    close(jkf.smooth(EKF(model, gate=6.0), spoilt).mean, jkf.smooth(model, holed).mean)


@pytest.mark.parametrize("variant", ["one-phase", "unscented"])
@pytest.mark.slow
def test_streaming(variant):
    check_streaming(VARIANTS[variant](pendulum([4.0, 0.02])), swings(100))


@pytest.mark.ci
@pytest.mark.parametrize("variant", ["two-phase", "iterated", "second-order", "unscented"])
def test_transformations_with_gaps_and_singular_covariances(variant):
    y = swings(12)
    check_transformations(lambda p: jkf.log_likelihood(VARIANTS[variant](pendulum(p)), y), [4.0, 0.02])


def test_the_gradient_stays_fused():
    y = swings(500)
    assert unfused_loops(jax.grad(lambda p: jkf.log_likelihood(pendulum(p), y)), np.array([4.0, 0.02]))[0] == 0


def test_fit_trains_a_network_inside_a_model():
    def build(network):
        return scalar(lambda x, u, t: 0.5 * x + network(u), Q=1e-3, R=1e-3)

    u = np.random.default_rng(0).uniform(-2, 2, 300)
    y = jkf.simulate(build(jnp.sin), jax.random.key(0), 300, u).y
    with pytest.warns(jkf.ConvergenceWarning):
        fit = jkf.fit(build, eqx.nn.MLP(1, 1, 5, 1, jnp.tanh, key=jax.random.key(1)), y, u, stderr=False, max_steps=150)
    grid = np.linspace(-1.8, 1.8, 9)[:, None]
    close(jax.vmap(fit.params)(grid), np.sin(grid), 0.03)


def test_the_joint_filter_takes_a_nonlinear_model():
    result = jkf.JointEKF(lambda theta: pendulum([theta[0], 0.02]), jkf.Gaussian(3.0, 1.0)).run(swings(600))
    assert abs(result.theta[-1, 0] - 4) < 3 * result.theta_cov[-1, 0, 0] ** 0.5 < 0.6


@pytest.mark.parametrize(("name", "function"), [("f", lambda x, u, t: jnp.zeros(2)), ("h", lambda x, u, t: jnp.eye(2))])
def test_a_wrong_shape_names_the_function(name, function):
    with pytest.raises(ValueError, match=f"what {name} returns has shape"):
        jkf.filter(scalar(**{name: function}), [1.0])


@pytest.mark.parametrize("name", ["f", "h"])
def test_nan_is_reported_at_its_step(name):
    with pytest.warns(jkf.NonFiniteWarning, match="step 17"):
        assert (
            jkf.filter(scalar(**{name: lambda x, u, t: jnp.where(t == 17, NAN, x)}), np.ones(30)).first_bad_step == 17
        )


def test_lapack_and_scatter_in_a_users_function():
    M, y = np.array([[2.0, 0.5], [0.1, 1.5]]), swings(20)
    shared = {"Q": 0.1, "R": 0.2, "initial": jkf.Gaussian([0, 0], 1.0)}
    model = jkf.NonlinearModel(
        f=lambda x, u, t: jnp.linalg.solve(M, x), h=lambda x, u, t: x.at[np.array([0])].mul(3)[0], **shared
    )
    close(jkf.log_likelihood(model, y), jkf.log_likelihood(jkf.LinearModel(A=np.linalg.inv(M), C=[3, 0], **shared), y))
