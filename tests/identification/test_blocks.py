import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal

import jkf
from jkf.models.curves import CurvedModel, Polyline
from tests.support import NAN, check_streaming, check_transformations, close

RNG = np.random.default_rng(0)
U, FRESH = RNG.uniform(-1, 1, (2, 600))
NOISE, MORE_NOISE = RNG.normal(size=(2, 600))
LAG = jkf.Polynomial(nb=1, nf=1)


def valve(u):
    return np.sign(u) * np.clip(np.abs(u) - 0.2, 0, 0.4)


def lagged(v):
    return signal.lfilter([0, 0.2], [1, -0.9], v)


SIZE = 0.05 * lagged(valve(FRESH)).std()  # The true plant then scores 95 %.
Y = lagged(valve(U)) + SIZE * NOISE


class DeadZone(eqx.Module):
    width: jax.Array
    limit: jax.Array

    def __call__(self, u):
        return jnp.sign(u) * (jnp.clip(jnp.abs(u), self.width, self.limit) - self.width)


@pytest.fixture(scope="module")
def fit():
    return jkf.identify(jkf.HammersteinWiener(jkf.StateSpace(1), input=jkf.PiecewiseLinear()), Y, U)


@pytest.mark.ci
def test_a_dead_zone_scores_as_the_true_plant_does(fit):
    assert fit.converged
    assert jkf.score(fit, lagged(valve(FRESH)) + SIZE * MORE_NOISE, FRESH).simulation.percent >= 94.5


@pytest.mark.ci
def test_the_curve_has_the_shape_of_the_valve_and_the_scale_of_the_input(fit):
    curve = np.asarray(fit.input_curve(U))
    close([curve.mean(), curve.std()], [U.mean(), U.std()], 3e-3)
    assert np.corrcoef(curve, valve(U))[0, 1] > 0.9995
    close(fit.output_curve([[1.0, 2.0]]), [[1, 2]])
    assert np.isfinite(fit.stderr["A"]).all()


@pytest.mark.ci
def test_it_saves_plots_and_warns_beyond_its_range(fit, tmp_path):
    jkf.save_fit(fit, tmp_path / "fit.json")
    loaded = jkf.load_fit(tmp_path / "fit.json")
    (ax,) = jkf.plot_curves(loaded, figure=Figure()).axes
    x, curve = ax.lines[0].get_data()
    close(curve, fit.input_curve(x))
    assert (x.min(), x.max()) == pytest.approx((-1, 1), abs=0.02)
    with pytest.warns(UserWarning, match="input 0 reaches"):
        jkf.filter(loaded, Y, 2 * U)
    with pytest.raises(TypeError, match=r"fit\.model\.plant"):
        jkf.frequency_response(fit, 0.1)


@pytest.mark.slow
def test_a_module_without_a_free_scale_leaves_the_block_its_true_gain(tmp_path):
    guess = DeadZone(jnp.array(0.1), jnp.array(0.8))
    fit = jkf.identify(jkf.HammersteinWiener(LAG, input=guess), Y, U)
    found = fit.derive(lambda p: jnp.array([p["input"].width, p["input"].limit, p["b"][0], p["f"][0]]))
    assert (np.abs(found.value - np.array([0.2, 0.6, 0.2, -0.9])) < 3 * found.stderr).all()
    jkf.save_fit(fit, tmp_path / "fit.json")
    close(jkf.load_fit(tmp_path / "fit.json", like=guess).input_curve(U), fit.input_curve(U))
    with pytest.raises(ValueError, match="like="):
        jkf.load_fit(tmp_path / "fit.json").input_curve(U)


@pytest.mark.slow
def test_an_even_curve_is_found_though_a_linear_fit_sees_nothing():
    fit = jkf.identify(jkf.HammersteinWiener(LAG, input=jkf.PiecewiseLinear()), lagged(U**2) + 0.005 * NOISE, U)
    assert abs(np.corrcoef(fit.input_curve(U), U**2)[0, 1]) > 0.999


@pytest.mark.slow
@pytest.mark.parametrize(
    ("linear", "curve"),
    [
        (jkf.TransferFunction(1), jkf.PiecewiseLinear()),
        (jkf.StateSpace(1), eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0))),
    ],
)
def test_a_curved_sensor_behind_a_delay(linear, curve):
    def sensed(u):
        return np.tanh(3 * lagged(np.roll(u, 2) if isinstance(linear, jkf.TransferFunction) else u))

    fit = jkf.identify(jkf.HammersteinWiener(linear, output=curve), (sensed(U) + 0.01 * NOISE)[100:], U[100:])
    fresh = (sensed(0.8 * FRESH) + 0.01 * MORE_NOISE)[100:], 0.8 * FRESH[100:]
    assert jkf.score(fit, *fresh).simulation.rmse < 0.013
    assert jkf.diagnose(fit, *fresh).variance < 1.7


def curved(bend):
    plant = jkf.LinearModel(A=0.9, B=0.2, C=1.0, D=0.1, Q=0.01, R=0.02, initial=jkf.Gaussian(0.0, 1.0))
    curve = Polyline(np.array([-1.0, 0.1, 1.0]), jnp.array([-1.0, bend, 0.5]))
    return CurvedModel(plant, [curve], [curve], plant.initial, [[-9, -9], [9, 9]])


def test_the_model_is_the_nonlinear_model_of_its_equations():
    def curve(x):
        return jnp.interp(
            x, jnp.array([-100.0, 0.1, 100.0]), 0.3 + jnp.array([-100.1 * 1.3 / 1.1, 0, 99.9 * 0.2 / 0.9])
        )

    equations = jkf.NonlinearModel(
        f=lambda x, u, t: 0.9 * x + 0.2 * curve(u),
        h=lambda x, u, t: curve(x + 0.1 * curve(u)),
        Q=0.01,
        R=0.02,
        initial=jkf.Gaussian(0.0, 1.0),
    )
    y = np.where(np.arange(60) % 7, Y[:60], NAN)
    close(jkf.filter(curved(0.3), y, U[:60]).mean, jkf.filter(equations, y, U[:60]).mean)


@pytest.mark.slow
def test_the_model_streams_and_differentiates():
    y = np.where(np.arange(60) % 7, Y[:60], NAN)
    check_streaming(jkf.ExtendedKalmanFilter(curved(0.3)), y, U[:60])
    check_transformations(lambda x: jkf.log_likelihood(curved(x[0]), y, U[:60]), [0.3], 1e-5)


@pytest.mark.slow
def test_a_nonlinear_fit_of_a_plant_that_integrates_says_what_to_change():
    y = np.cumsum(lagged(valve(U))) + 0.01 * NOISE
    with pytest.warns(Warning, match=".") as caught:
        fit = jkf.identify(jkf.StateSpace(2, nonlinearity=jkf.PolynomialBasis()), y, U)
    assert "Fit the differences of y" in str(caught[0].message)
    assert fit.steps < 150


@pytest.mark.parametrize(
    ("linear", "curves", "error", "words"),
    [
        (LAG, {}, ValueError, "both None"),
        (jkf.Structural(), {"input": jkf.PiecewiseLinear()}, TypeError, "linear must be"),
        (LAG, {"input": jkf.PiecewiseLinear}, TypeError, "input must be"),
        (LAG, {"input": [jkf.PiecewiseLinear(), None]}, ValueError, "lists 2 curves for 1 input"),
        (LAG, {"input": lambda x: jnp.zeros(2)}, TypeError, "one number to one number"),
        (LAG, {"input": lambda x: jnp.log(x)}, ValueError, "not finite"),
        (jkf.Polynomial(1, 1, 1), {"output": jkf.PiecewiseLinear()}, ValueError, "noise is white"),
    ],
)
def test_bad_arguments_are_named(linear, curves, error, words):
    with pytest.raises(error, match=words):
        jkf.identify(jkf.HammersteinWiener(linear, **curves), Y, U)


def test_a_binary_input_cannot_show_a_curve():
    with pytest.raises(ValueError, match="excites too little: it takes only two values"):
        jkf.identify(jkf.HammersteinWiener(LAG, input=jkf.PiecewiseLinear()), Y, np.sign(U))
