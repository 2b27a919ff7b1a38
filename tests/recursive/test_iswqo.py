import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jkf
from tests.support import (
    NAN,
    check_streaming,
    check_transformations,
    close,
    local_level,
    random_problem,
    slopes,
    trees_close,
)

HEADROOM = 100  # the documented ceiling, over the variance that would cause the innovations
STEP = 1e-4  # of a finite difference: far above the error of a search, which is the root of the rounding error
SLOPE = 1e-3  # what is left of that error in a difference over STEP, summed over all windows
SEARCH = 1e-5  # the error of a minimum that is found from its cost, after a record's worth of searches


def jump(seed=0, steps=100):
    """A regression whose first coefficient jumps at step 40."""
    rng = np.random.default_rng(seed)
    u, theta = rng.normal(size=(steps, 2)), np.array([-0.8, 1]) + np.outer(np.arange(steps) >= 40, [0.9, 0])
    y = (u * theta).sum(1) + 0.1 * rng.normal(size=steps)
    y[[5, 50]] = NAN
    return y, u


def regression(unit=1.0, coefficients=(1.0, 1.0)):
    return jkf.RegressionModel(Q=0.0, R=0.01 * unit**2, initial=jkf.Gaussian([0, 0], np.square(coefficients)))


@pytest.mark.slow
def test_it_leaves_zero_comes_back_and_only_rescales_with_the_units():
    y, u = jump(steps=200)
    plain = jkf.ISWQO(regression(), 30).run(y, u)
    assert not plain.Q[:29].any()
    assert plain.adapted.tolist() == [False] * 29 + [True] * 171
    assert plain.Q[45, 0, 0] > 0.01
    assert np.median(plain.Q[100:, 0, 0]) < 1e-5
    for unit, scales in [(1e6, np.array([1e-6, 1e3])), (1e-6, np.array([1.0, 1e-6]))]:
        other = jkf.ISWQO(regression(unit, scales), 30).run(y * unit, u * unit / scales)
        close(other.mean / scales, plain.mean, 1e-6)


def test_a_prediction_does_not_see_its_own_sample():
    y, u = jump(steps=200)
    first, second = (jkf.ISWQO(regression(), 30).run(y + shift * (np.arange(200) == 60), u) for shift in (0, 5))
    np.testing.assert_array_equal(first.predicted_mean[:61], second.predicted_mean[:61])
    close(first.predicted_mean[1:], first.mean[:-1], 1e-12)


@pytest.mark.ci
@pytest.mark.parametrize(
    ("structure", "objective"), [("scalar", "innovations"), ("full", "likelihood"), ("own", "likelihood")]
)
def test_the_last_step_is_the_minimum_that_scipy_finds(structure, objective):
    matrices, y, u = random_problem(3, steps=60, correlated=False)
    model, shape = jkf.LinearModel(**matrices | {"Q": np.eye(2)}), np.array([[1, 0.5], [0.5, 2]])
    y = np.where(np.isnan(y), NAN, jkf.simulate(model.replace(Q=3 * shape), jax.random.key(0), 60, u).y)
    options = (
        {"structure": lambda w: w[0] * shape, "weights": [0.0]} if structure == "own" else {"structure": structure}
    )
    result = jkf.ISWQO(model, 60, objective, max_steps=100, **options).run(y, u)

    def noise(x):
        L = np.array([[x[0], 0], [x[1], x[2]]])
        return {"scalar": x[0] ** 2 * np.eye(2), "own": x[0] ** 2 * shape, "full": L @ L.T}[structure]

    def cost(x):
        trial = model.replace(Q=noise(x))
        return jkf.innovation_cost(trial, y, u) if objective == "innovations" else -jkf.log_likelihood(trial, y, u)

    best = noise(scipy.optimize.minimize(cost, [1, 0, 1], method="Nelder-Mead", options={"xatol": 1e-6}).x)
    close(result.Q[-1], best, 1e-3)
    close(result.mean[-1], jkf.filter(model.replace(Q=result.Q[-1]), y, u).mean[-1])


@pytest.mark.slow
def test_correlated_noise_stays_a_covariance_and_every_skips_steps():
    y = np.random.default_rng(0).normal(size=60)
    result = jkf.ISWQO(local_level(S=0.5, initial="diffuse"), 20, every=7, max_steps=5).run(y)
    assert np.flatnonzero(result.adapted).tolist() == list(range(19, 60, 7))
    assert 0.25 <= result.Q.min() < 0.3
    assert result.first_bad_step == -1


@pytest.mark.slow
def test_streaming_by_hand_and_in_a_scan_of_ones_own():
    (y, u), iswqo = jump(), jkf.ISWQO(regression(), 30)
    check_streaming(iswqo, y, u)
    estimates = jax.lax.scan(lambda state, sample: iswqo.step(state, *sample), iswqo.init(), (y, u))[1]
    trees_close(estimates, iswqo.run(y, u).estimates, 1e-12)


@pytest.mark.slow
def test_several_outputs_whose_number_only_the_data_show():
    rng = np.random.default_rng(0)
    u, model = rng.normal(size=(40, 3, 2)), jkf.RegressionModel(Q=0.0, R=0.01, initial="diffuse")
    theta = np.cumsum(rng.normal(size=(40, 2)), axis=0)
    y, told = np.einsum("kpn,kn->kp", u, theta), jkf.RegressionModel(Q=[0, 0], R=[0.01] * 3, initial="diffuse")
    close(jkf.ISWQO(model, 10, "likelihood").run(y, u).mean, jkf.ISWQO(told, 10, "likelihood").run(y, u).mean)


def test_it_returns_from_the_ceiling():
    """On a ramp the innovations fall for ever as Q grows."""
    y = np.minimum(np.arange(300.0), 100) + 0.1 * np.random.default_rng(0).normal(size=300)
    Q = jkf.ISWQO(local_level(0.0, 0.01), 30).run(y).Q[:, 0, 0]
    assert HEADROOM < Q[90] < HEADROOM * 30**2  # The innovations lie between the rise in a step and in a window.
    assert np.median(Q[160:]) < 1e-3


def check_slopes(function, x, *modes):
    """Derivatives against differences, for a function that returns a scalar and something to look at."""
    expected = slopes(lambda x: function(x)[0], x, STEP)
    for mode in modes:
        found, other = jax.jit(mode(function, has_aux=True))(np.array(x))
        close(found, expected, SLOPE)
    return other


@pytest.mark.slow
def test_windows_without_a_finite_optimum_have_a_bounded_q_and_true_derivatives():
    model, u = local_level(0.4, 0.8, A=0.8, B=1.0), np.random.default_rng(0).normal(size=200)
    records = np.array(jkf.monte_carlo(lambda key: jkf.simulate(model, key, 200, u).y, jax.random.key(0), 12))
    records[:, ::9] = NAN

    @jax.jit
    def run(x):
        results = jax.lax.map(lambda y: jkf.ISWQO(model.replace(A=x[0], R=x[1]), 30).run(y, u), records)
        return results.log_likelihood.sum(), results.Q

    variance = 0.8 + 0.4 / (1 - 0.8**2)  # of the innovations without process noise; a window's is within a few times
    Q = check_slopes(run, [0.8, 0.8], jax.grad, jax.jacfwd)
    assert HEADROOM * variance < Q.max() < 10 * HEADROOM * variance


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["scalar", "diagonal", "full", "deviations"])
def test_every_structure_stops_at_a_ceiling_in_the_units_of_the_data(structure):
    """Two sensors, and only the first sees a ramp."""
    y = np.c_[np.arange(14.0), np.zeros(14)] + 0.1 * np.random.default_rng(0).normal(size=(14, 2))
    own = {"structure": jnp.square, "weights": [0.0, 0.0]}
    options = own if structure == "deviations" else {"structure": structure}

    @jax.jit
    def run(x):
        unit, r = x
        model = jkf.LinearModel(
            A=np.eye(2), C=np.eye(2), Q=np.zeros((2, 2)), R=r * unit**2 * jnp.eye(2), initial=jkf.Gaussian([0, 0], 0.0)
        )
        Q = jkf.ISWQO(model, 12, max_steps=1000, **options).run(unit * y).Q
        return Q[11:].sum(), Q

    # The state is known to start at zero, so without process noise the innovations are the measurements.
    ceiling = HEADROOM * (0.01 + (y[:12, 0] ** 2).mean())
    close(check_slopes(run, [1.0, 0.01], jax.grad)[11, 0, 0], ceiling, SEARCH)
    close(run(np.array([1e-6, 0.01]))[1][11, 0, 0] * 1e12, ceiling, SEARCH)


def test_the_ceiling_leaves_room_for_a_large_noise_that_a_precise_sensor_does_not_see():
    """The first sensor measures the difference of two states that move together."""
    Q = 100 * np.ones((2, 2)) + 0.01 * np.eye(2)
    model = jkf.LinearModel(A=np.eye(2), C=[[1, -1], [1, 0]], Q=Q, R=[1e-3, 1], initial=jkf.Gaussian([0, 0], 1.0))
    y = jkf.simulate(model, jax.random.key(0), 60).y
    learned = jkf.ISWQO(model, 60, "likelihood", structure="full", max_steps=200).run(y).Q[-1]
    assert jkf.log_likelihood(model.replace(Q=learned), y) > jkf.log_likelihood(model, y)


@pytest.mark.parametrize("structure", ["diagonal", "full"])
@pytest.mark.slow
def test_a_variance_that_the_window_does_not_show_keeps_its_value_and_its_slope(structure):
    y, u = jump(steps=60)
    u[:, 1] = 0

    def run(x):
        model = jkf.RegressionModel(Q=x, R=0.01, initial=jkf.Gaussian([0, 0], 1.0))
        Q = jkf.ISWQO(model, 60, "likelihood", structure=structure).run(y, u).Q[-1]
        return Q.sum(), Q

    slope, Q = jax.jit(jax.jacfwd(run, has_aux=True))(np.array([0.1, 0.2]))
    close(Q[1], [0, 0.2])
    close(slope, [0, 1], SEARCH)


@pytest.mark.slow
def test_derivatives_pass_through_the_optimum():
    y = np.cumsum(np.random.default_rng(0).normal(size=12)) + np.tile([0.5, -0.5], 6)
    y[3] = NAN
    check_transformations(lambda x: jkf.ISWQO(local_level(r=x[0]), 10, "likelihood").run(y).Q[-2:].sum(), [0.3], 1e-4)


def test_a_short_record_runs_on_the_starting_q_and_says_so():
    with pytest.warns(UserWarning, match="3 samples, fewer than the window of 5"):
        result = jkf.ISWQO(local_level(), 5).run([1.0, 2, 3])
    close(result.mean, jkf.filter(local_level(), [1.0, 2, 3]).mean)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"window": 1}, "window must be a whole number of at least 2"),
        ({"model": local_level(r=0.0)}, "R must be positive"),
        ({"model": local_level(q=np.ones((3, 1, 1)))}, "Q varies in time"),
        ({"structure": "band"}, "structure"),
        ({"structure": jnp.diag}, "give both"),
        ({"objective": "error"}, "objective must be one of"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jkf.ISWQO(**{"model": local_level(), "window": 5} | arguments)
