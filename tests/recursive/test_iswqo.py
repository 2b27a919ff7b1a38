import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jkf
from tests.support import NAN, check_streaming, check_transformations, close, local_level, random_problem, trees_close


def jump(seed=0, steps=100):
    """A regression whose first coefficient jumps at step 40."""
    rng = np.random.default_rng(seed)
    u, theta = rng.normal(size=(steps, 2)), np.array([-0.8, 1]) + np.outer(np.arange(steps) >= 40, [0.9, 0])
    y = (u * theta).sum(1) + 0.1 * rng.normal(size=steps)
    y[[5, 50]] = NAN
    return y, u


def regression(unit=1.0, coefficients=(1.0, 1.0)):
    return jkf.RegressionModel(Q=0.0, R=0.01 * unit**2, initial=jkf.Gaussian([0, 0], np.square(coefficients)))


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


def test_correlated_noise_stays_a_covariance_and_every_skips_steps():
    y = np.random.default_rng(0).normal(size=60)
    result = jkf.ISWQO(local_level(S=0.5, initial="diffuse"), 20, every=7, max_steps=5).run(y)
    assert np.flatnonzero(result.adapted).tolist() == list(range(19, 60, 7))
    assert 0.25 <= result.Q.min() < 0.3
    assert result.first_bad_step == -1


def test_streaming_by_hand_and_in_a_scan_of_ones_own():
    (y, u), iswqo = jump(), jkf.ISWQO(regression(), 30)
    check_streaming(iswqo, y, u)
    estimates = jax.lax.scan(lambda state, sample: iswqo.step(state, *sample), iswqo.init(), (y, u))[1]
    trees_close(estimates, iswqo.run(y, u).estimates, 1e-12)


def test_several_outputs_whose_number_only_the_data_show():
    rng = np.random.default_rng(0)
    u, model = rng.normal(size=(40, 3, 2)), jkf.RegressionModel(Q=0.0, R=0.01, initial="diffuse")
    theta = np.cumsum(rng.normal(size=(40, 2)), axis=0)
    y, told = np.einsum("kpn,kn->kp", u, theta), jkf.RegressionModel(Q=[0, 0], R=[0.01] * 3, initial="diffuse")
    close(jkf.ISWQO(model, 10, "likelihood").run(y, u).mean, jkf.ISWQO(told, 10, "likelihood").run(y, u).mean)


def test_it_returns_from_the_plateau_of_a_huge_q():
    """On a ramp the innovations fall for ever as Q grows."""
    y = np.minimum(np.arange(300.0), 100) + 0.1 * np.random.default_rng(0).normal(size=300)
    Q = jkf.ISWQO(local_level(0.0, 0.01), 30).run(y).Q[:, 0, 0]
    assert Q[90] > 1e3
    assert np.median(Q[160:]) < 1e-3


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
