import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import jkf
from tests.support import (
    NAN,
    Dense,
    check_streaming,
    check_transformations,
    close,
    local_level,
    moments,
    random_problem,
    slopes,
    trees_close,
)

FORMS = {
    "covariance": jkf.KalmanFilter,
    "square root": functools.partial(jkf.KalmanFilter, square_root=True),
    "information": jkf.InformationFilter,
}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
other_forms_slow = pytest.mark.parametrize(
    "name", ["covariance", *(pytest.param(name, marks=pytest.mark.slow) for name in list(FORMS)[1:])]
)
seeds = st.integers(0, 2**32 - 1)


@every_form
@given(seed=seeds)
def test_random_models_match_the_dense_joint_gaussian(form, seed):
    matrices, y, u = random_problem(seed)
    kf, dense = form(jkf.LinearModel(**matrices)), Dense(matrices, y, u)
    result = jkf.filter(kf, y, u)
    trees_close([result.mean, result.cov], dense.states(lambda k: k + 1))
    trees_close([result.predicted_mean, result.predicted_cov], dense.states(lambda k: k))
    trees_close(moments(jkf.smooth(kf, y, u)), dense.smoothed())
    close([result.log_likelihood, jkf.log_likelihood(kf, y, u)], dense.log_likelihood())
    close(jkf.innovation_cost(kf, y, u), np.nansum(result.innovation**2))
    close(result.mean - result.predicted_mean, np.einsum("knp,kp->kn", result.gain, np.nan_to_num(result.innovation)))
    np.testing.assert_array_equal(result.cov, result.cov.swapaxes(1, 2))


@pytest.mark.ci
@every_form
@given(seed=seeds)
def test_a_partly_diffuse_start_matches_generalised_least_squares(form, seed):
    matrices, y, u = random_problem(seed)
    y[:2] = 1.0
    dense = Dense(matrices | {"initial": jkf.Gaussian([0, 2, 0], [0, 3, 0])}, y, u, diffuse=[0, 2])
    kf = form(jkf.LinearModel(**matrices | {"initial": jkf.Diffuse([0, 2], jkf.Gaussian(2.0, 3.0))}))
    result = jkf.filter(kf, y, u)
    trees_close([result.mean[1:], result.cov[1:]], dense.states(lambda k: k + 1, first=1))
    trees_close(moments(jkf.smooth(kf, y, u)), dense.smoothed())
    close(result.log_likelihood, dense.log_likelihood())


@pytest.mark.parametrize(("n", "p", "diffuse"), [(4, 3, False), (2, 2, True), (14, 3, False)])
@given(seed=seeds)
def test_random_models_match_statsmodels(n, p, diffuse, seed):
    M, y, u = random_problem(seed, n=n, p=p, steps=30, correlated=False)
    if diffuse:  # Where A varies during a diffuse start, statsmodels' smoother departs from the dense Gaussian.
        M["A"][:] = M["A"][0]
    peer = KalmanSmoother(k_endog=p, k_states=n, k_posdef=2, tolerance=0)
    peer.bind(y)
    names = {"transition": "A", "design": "C", "selection": "G", "state_cov": "Q", "obs_cov": "R"}
    for theirs, ours in names.items():
        peer[theirs] = np.moveaxis(M[ours], 0, -1)
    peer["state_intercept"] = (np.einsum("knm,km->kn", M["B"], u) + M["c"]).T
    peer["obs_intercept"] = (np.einsum("kpm,km->kp", M["D"], u) + M["d"]).T
    if diffuse:
        peer.initialize_diffuse()
    else:
        peer.initialize_known(np.array(M["initial"].mean), np.array(M["initial"].cov))
    expected, model = peer.smooth(), jkf.LinearModel(**M | ({"initial": "diffuse"} if diffuse else {}))
    result, smoothed = jkf.filter(model, y, u), jkf.smooth(model, y, u)
    close(result.log_likelihood, expected.llf)
    close(result.mean, expected.filtered_state.T)
    close(smoothed.mean, expected.smoothed_state.T)
    if not diffuse:  # statsmodels reports only the finite part of a diffuse covariance
        close(result.cov, expected.filtered_state_cov.T)
        close(smoothed.cov, expected.smoothed_state_cov.T)
        close(result.innovation, expected.forecasts_error.T)
        close(result.innovation_cov, expected.forecasts_error_cov.T)


@pytest.mark.parametrize("y", [[1, NAN, 2], [1, NAN, 2, NAN, NAN]])
def test_gradient_across_gaps(y):
    def log_likelihood(q):
        return jkf.log_likelihood(local_level(q), y)

    close(jax.value_and_grad(log_likelihood)(1.0), [-3.382261, -0.102041], 1e-6)
    assert np.isfinite(jax.hessian(log_likelihood)(1.0))


@pytest.mark.parametrize("gap", [50, 80, 100, 120])
def test_the_gradient_after_a_gap_that_leaves_a_variance_far_above_the_noise(gap):
    y = np.random.default_rng(0).normal(size=300)
    y[100 : 100 + gap] = NAN

    def by_hand(a):
        mean, P, total = 0, 1, 0
        for value in y:
            if not np.isnan(value):
                total -= (np.log(P + 1) + (value - mean) ** 2 / (P + 1)) / 2
                mean, P = (mean + P * value) / (P + 1), P / (P + 1)
            mean, P = a * mean, a * a * P + 1
        return total

    slope = jax.grad(lambda a: jkf.log_likelihood(local_level(A=a), y))(1.2)
    np.testing.assert_allclose(slope, by_hand(1.2 + 1e-30j).imag * 1e30, rtol=1e-6)


@pytest.mark.parametrize("square_root", [False, True])
@pytest.mark.slow
def test_singular_covariances_have_finite_and_correct_gradients(square_root):
    y = np.array([0.0, 0.3, NAN, 1.5, 2.0, 3.1])

    def matrices(x, r, P0):
        A, Q = jnp.array([[1, x[0]], [0, 1]]), jnp.diag(jnp.array([0, x[1]]))
        return {"A": A, "C": [[1, 0]], "Q": Q, "R": jnp.eye(1) * r, "initial": jkf.Gaussian([0, 1], P0)}

    def outputs(x, r, P0):
        kf = jkf.KalmanFilter(jkf.LinearModel(**matrices(x, r, P0)), square_root)
        return jkf.log_likelihood(kf, y), moments(jkf.smooth(kf, y)), jkf.simulate(kf, jax.random.key(0), 6).y

    value = jax.jit(outputs)
    summary = jax.jit(lambda *arguments: sum(leaf.sum() for leaf in jax.tree.leaves(value(*arguments))))
    gradient, x = jax.jit(jax.grad(summary)), np.array([1.0, 0.5])
    for r, P0 in [(1.0, 0.0), (0.0, 1.0)]:
        dense = Dense(matrices(x, r, P0), y)
        trees_close(value(x, r, P0)[:2], (dense.log_likelihood(), dense.smoothed()))
        close(gradient(x, r, P0), slopes(lambda x, r=r, P0=P0: summary(x, r, P0), x), 1e-6)


@every_form
def test_one_channel_missing(form):
    result = form(local_level(C=[[1], [1]], R=[[1, 0.5], [0.5, 2]])).run([[NAN, 3]])
    close([result.mean.item(), result.cov.item(), result.log_likelihood], [1, 2 / 3, -2.968245], 1e-6)


@every_form
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_only_rescale(form, unit):
    close(form(local_level(r=unit**2, P0=unit**2)).run([unit]).mean / unit, 0.5)
    M, y, u = random_problem(0)
    scaled = M | {name: M[name] * unit**2 for name in "QRS"} | {name: M[name] * unit for name in "cd"}
    scaled["initial"] = jkf.Gaussian(M["initial"].mean * unit, M["initial"].cov * unit**2)
    plain, other = (
        jkf.smooth(form(jkf.LinearModel(**M)), y, u),
        jkf.smooth(form(jkf.LinearModel(**scaled)), y * unit, u * unit),
    )
    trees_close((other.mean / unit, other.cov / unit**2), moments(plain))


def test_the_prior_sits_at_the_first_measurement():
    close(jkf.filter(local_level(m0=1.0, A=2.0), [3]).mean, 2)


@every_form
def test_diffuse_start_far_from_zero(form):
    kf, y = form(local_level(initial="diffuse")), [1e6, 1e6 + 1]
    close(kf.run(y).mean[:, 0] - 1e6, [0, 2 / 3])
    close(jkf.innovation_cost(kf, y), 1)


def test_a_repeated_noise_free_sensor_adds_nothing_and_a_contradiction_is_impossible():
    twice = local_level(0.3, 0.0, P0=0.7, C=[[0.1], [0.3]])
    close(jkf.log_likelihood(twice, [[0.1, 0.3], [0.2, 0.6]]), jkf.log_likelihood(twice, [[0.1, NAN], [0.2, NAN]]))
    with pytest.warns(jkf.NonFiniteWarning, match="at step 1"):
        assert jkf.log_likelihood(twice, [[0.1, 0.3], [0.2, 0.7]]) == -np.inf


def test_square_root_form_survives_float32():
    t = np.arange(20.0)
    with jax.enable_x64(False):
        level = jkf.KalmanFilter(local_level(0.0, 0.01, P0=1e8), square_root=True).run([1.0])
        line = jkf.RegressionModel(Q=0.0, R=0.01, initial=jkf.Gaussian([0, 0], 1e8))
        u = np.stack([np.ones(20), t + 1], 1)
        result = jkf.KalmanFilter(line, square_root=True).run(t, u)
    assert result.cov.dtype == np.float32
    np.testing.assert_allclose(level.cov, 0.01, rtol=0.01)
    np.testing.assert_allclose(result.cov[-1], 0.01 * np.linalg.inv(u.T @ u), rtol=0.01)


@pytest.mark.ci
@other_forms_slow
def test_streaming(name):
    form = FORMS[name]
    matrices, y, u = random_problem(0, steps=100)
    check_streaming(form(jkf.LinearModel(**matrices | {"initial": "diffuse"})), y, u)


def test_update_then_predict_is_a_step():
    matrices, y, u = random_problem(0)
    kf = jkf.KalmanFilter(jkf.LinearModel(**matrices))
    state = kf.init()
    for k in range(len(y)):
        if not np.isnan(y[k]).all():
            state, estimate = kf.update(state, y[k], u[k])
            close(state.mean, estimate.mean)
        state = kf.predict(state, u[k])
    trees_close(state, kf.run(y, u).state, 1e-12)
    with pytest.raises(ValueError, match="one entry for each of the 13 steps"):
        kf.step(state, y[0], u[0])
    assert jax.jit(lambda state: kf.run(y, u, state=state).first_bad_step)(state) == 0


@pytest.mark.ci
@other_forms_slow
def test_transformations(name):
    form = FORMS[name]
    M, y, u = random_problem(0, n=2, varying=False)

    def log_likelihood(x):
        return jkf.log_likelihood(
            form(jkf.LinearModel(**M | {"A": x[0] * M["A"], "R": x[1] * M["R"], "initial": "diffuse"})), y, u
        )

    check_transformations(log_likelihood, [0.9, 1.5])


def test_one_bad_run_does_not_end_a_batch():
    y = np.full(5, NAN)
    steps = jax.vmap(lambda a: jkf.filter(local_level(A=a), y).first_bad_step)(jnp.array([1.0, 1e100]))
    assert steps.tolist() == [-1, 1]


def test_forecast_is_the_distribution_given_the_past():
    matrices, y, u = random_problem(0)
    y[8:] = NAN
    model, dense = jkf.LinearModel(**matrices), Dense(matrices, y, u)
    ahead = jkf.forecast(model, jkf.KalmanFilter(model).run(y[:8], u[:8]), 4, u[8:])
    mean, cov = dense.states(lambda k: 8, first=8)
    C, D, d, R = (matrices[name][8:] for name in "CDdR")
    outputs = (C @ mean[..., None] + D @ u[8:, :, None])[..., 0] + d
    trees_close(ahead, (mean, cov, outputs, C @ cov @ C.swapaxes(1, 2) + R))
