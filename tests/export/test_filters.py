"""Each kind of filter in C against itself in JAX."""

import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from experiments import navigation
from tests.exporting import check_against_jax, needs, replay
from tests.navigation import strapdown_data, strapdown_model
from tests.support import NAN, close, local_level, oscillator, random_problem, swinging, uneven_record

pytestmark = needs("cc")
slow = pytest.mark.slow


@hypothesis.settings(max_examples=6)
@hypothesis.given(
    st.integers(0, 10_000), st.integers(1, 5), st.integers(1, 3), st.booleans(), st.booleans(), st.booleans()
)
def test_random_sparse_linear_models(seed, n, p, varying, correlated, square_root):
    matrices, y, u = random_problem(seed, n, p, varying=varying, correlated=correlated)
    rng = np.random.default_rng(seed)
    for name in "ABC":
        matrices[name] = matrices[name] * (rng.random(matrices[name].shape[-2:]) < 0.6)
    check_against_jax(jkf.KalmanFilter(jkf.LinearModel(**matrices), square_root), y, u)


@pytest.mark.parametrize("n", [9, pytest.param(24, marks=slow), 26])
def test_dense_models_on_both_sides_of_the_sizes_at_which_loops_begin(n):
    matrices, y, u = random_problem(n, n, 3, varying=False, correlated=False)
    check_against_jax(jkf.LinearModel(**matrices), y, u)


@slow
def test_a_large_model_in_square_root_form():
    matrices, y, u = random_problem(0, 30, 3, varying=False, correlated=False)
    check_against_jax(jkf.KalmanFilter(jkf.LinearModel(**matrices), True), y, u)


def with_outlier(steps=30):
    y, u, t = uneven_record(steps)
    y[11] = 25
    return y, u, t


TIMED = {
    "linear": lambda: oscillator(hold="linear"),
    "extended with a gate": lambda: jkf.ExtendedKalmanFilter(swinging(), gate=4),
    "unscented": lambda: jkf.UnscentedKalmanFilter(swinging()),
}
TIMED_SLOW = {
    "diffuse": lambda: oscillator(initial="diffuse"),
    "information": lambda: jkf.InformationFilter(oscillator()),
    "student": lambda: jkf.KalmanFilter(oscillator(), dof=4),
    "iterated": lambda: jkf.ExtendedKalmanFilter(swinging(h=lambda x, u, t: jnp.sin(x[0]) + t), iterations=4),
    "second order": lambda: jkf.ExtendedKalmanFilter(swinging(), second_order=True),
    "one phase": lambda: jkf.ExtendedKalmanFilter(swinging(), one_phase=True),
    "unscented factors": lambda: jkf.UnscentedKalmanFilter(swinging(), True),
    "many solver steps": lambda: swinging(solver=jkf.RungeKutta(200)),
    "bucy": lambda: jkf.KalmanBucyFilter(oscillator()),
}


def cases(quick, others):
    marked = [pytest.param(build, id=name, marks=slow) for name, build in others.items()]
    return [pytest.param(build, id=name) for name, build in quick.items()] + marked


@pytest.mark.parametrize("build", cases(TIMED, TIMED_SLOW))
def test_continuous_models_at_uneven_times(build):
    check_against_jax(build(), *with_outlier())


def first_order(theta):
    return local_level(0.5, 0.5, A=theta[0], B=1.0)


def with_network():
    network = eqx.nn.MLP(3, 2, 32, 2, jnp.tanh, key=jax.random.key(0))
    return jkf.NonlinearModel(
        f=lambda x, u, t: 0.8 * x + 0.1 * network(jnp.append(x, u)),
        h=lambda x, u, t: x[0],
        Q=lambda x, u, t: jax.nn.softplus(network(jnp.append(x, u))),
        R=0.3,
        initial=jkf.Gaussian([0, 0], 1.0),
    )


TWO_STATES = {
    "A": [[0.9, 0.2], [0, 0.7]],
    "B": [0, 1],
    "C": [1, 0],
    "Q": 0.1,
    "R": 0.5,
    "initial": jkf.Gaussian([0, 0], 1.0),
}
UNTIMED = {
    "rls": lambda: jkf.RLS(jkf.Gaussian([0], 10.0), 0.95),
    "rels": lambda: jkf.RELS(2, 1, 2, forgetting=0.98),
    "joint": lambda: jkf.JointEKF(first_order, jkf.Gaussian([0.3], 0.1)),
    "iakf": lambda: jkf.IAKF(jkf.LinearModel(**TWO_STATES), 5),
    "diffuse": lambda: local_level(initial="diffuse", B=1.0),
    "network": with_network,
    "steady state": lambda: jkf.SteadyStateFilter(jkf.LinearModel(**TWO_STATES)),
}
UNTIMED_SLOW = {
    "rls information": lambda: jkf.RLS(jkf.Gaussian([0], 10.0), np.linspace(0.9, 1, 30), form="information"),
    "regression": lambda: jkf.RegressionModel(Q=0.01, R=1.0, initial="diffuse"),
    "mekf": lambda: jkf.MEKF(first_order, jkf.Gaussian([0.3], 0.1)),
    "iswqo": lambda: jkf.ISWQO(jkf.LinearModel(**TWO_STATES), 14),
    "iswqo full": lambda: jkf.ISWQO(jkf.LinearModel(**TWO_STATES), 8, "likelihood", structure="full"),
    "armax": lambda: jkf.armax_model(a=[-0.5, 0.1], b=[1.0], c=[0.3], variance=1.0),
}


@pytest.mark.parametrize("build", cases(UNTIMED, UNTIMED_SLOW))
def test_discrete_models_and_estimators(build):
    y, u, _ = uneven_record(30)
    check_against_jax(build(), y, u)


@slow
def test_a_window_that_is_too_long_to_write_out():
    y, u, _ = uneven_record(450)
    check_against_jax(jkf.IAKF(jkf.LinearModel(**TWO_STATES), 400), y, u)


@slow
def test_a_trend_with_seasons():
    model = jkf.structural_model(noise=1.0, level=0.1, slope=0.01, seasonal=0.01, period=12, harmonics=3)
    check_against_jax(model, uneven_record(40)[0])


@slow
def test_an_identified_process_with_its_dead_time():
    t = np.arange(200) / 2
    u = np.repeat(np.random.default_rng(0).normal(size=10), 20)
    y = np.convolve(np.r_[np.zeros(4), u], 0.2 * 0.9 ** np.arange(99))[:200] + 0.02 * np.sin(7 * t**2)
    check_against_jax(jkf.identify(jkf.Process(1), y, u, t), y, u, t)


@slow
def test_the_unscented_filter_on_a_manifold():
    check_against_jax(jkf.UnscentedKalmanFilter(strapdown_model()), *strapdown_data())


@pytest.mark.ci
def test_a_navigator_with_sensors_and_their_variances():
    path = navigation.drive(8.0, 10)
    rng = np.random.default_rng(0)
    fixes = path.position[::4] + rng.normal(size=(20, 3))
    fixes[5, 2] = NAN
    fixes[12] += 50
    logs = {"gnss": (path.t[::4] + 0.03, fixes, rng.uniform(0, 1, (20, 3))), "slip": (path.t[::3], np.zeros((27, 2)))}
    record = jkf.merge(u=(path.t, path.imu), **logs)
    sensors = {"gnss": jkf.position_aid(1.0, lever_arm=[1, 0, 0.5], gate=0.999), "slip": jkf.no_slip_aid()}
    model = jkf.inertial_model(record, sensors, yaw=0.7)
    expected = jkf.filter(model, record)
    fast = jkf.compile_c(model, record)
    rows = zip(*map(np.asarray, (record.y, record.u, record.t, record.variances)), strict=True)
    estimates = [fast.step(y, u, t, variances=variances) for y, u, t, variances in rows]
    assert expected.gated.any()
    for name in ("mean", "cov", "gated"):
        close(
            np.array([getattr(one, name) for one in estimates], float), np.array(getattr(expected, name), float), 1e-9
        )


def test_float32_keeps_the_digits_of_a_late_time():
    y, u, t = uneven_record(30)
    estimates = replay(jkf.compile_c(swinging(), y, u, t + 1e8, dtype="float32"), y, u, t + 1e8)
    close([estimate.mean for estimate in estimates], jkf.filter(swinging(), y, u, t).mean, 1e-5)


def test_float64_is_the_default_also_where_jax_is_in_float32():
    y = uneven_record(30)[0]
    with jax.enable_x64(False):
        estimates = replay(jkf.compile_c(local_level(0.5), y), y)
    close([estimate.mean for estimate in estimates], jkf.filter(local_level(0.5), y).mean, 1e-12)
