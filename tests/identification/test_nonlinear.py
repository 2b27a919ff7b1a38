import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import jkf
from tests.support import NAN, close

U, E = np.random.default_rng(0).uniform(-1.5, 1.5, 4000), np.random.default_rng(1).normal(size=4000)


def bent(u, w=0 * E):
    """x⁺ = 0.8 x − 0.1 x³ + u / 2 + w, seen as 100 + 10 x."""
    x = np.zeros(len(u))
    for k in range(len(u) - 1):
        x[k + 1] = 0.8 * x[k] - 0.1 * x[k] ** 3 + u[k] / 2 + w[k]
    return 100 + 10 * x


@pytest.fixture(scope="module")
def noisy():
    y = bent(U, 0.03 * E) + 0.1 * E[::-1]
    fitted = np.where(np.arange(1000) % 11 == 5, NAN, y[:1000])
    return y, jkf.identify(jkf.StateSpace(1, nonlinearity=jkf.PolynomialBasis()), fitted, U[:1000]), fitted


@pytest.mark.slow
def test_a_likelihood_fit_with_gaps_learns_the_law_and_has_honest_bands(noisy):
    y, fit, fitted = noisy
    assert fit.converged
    assert isinstance(fit.model, jkf.NonlinearModel)
    close(fit.log_likelihood, jkf.log_likelihood(fit.model, fitted, U[:1000]))
    ahead = jkf.forecast(fit.model, jkf.filter(fit.model, y[:1000], U[:1000]), 3000, U[1000:])
    assert np.std(ahead.output_mean[20:, 0] - bent(U)[1020:]) < 0.15
    assert 0.9 < np.mean(np.abs(y[1000:] - ahead.output_mean[:, 0]) < 1.96 * np.sqrt(ahead.output_cov[:, 0, 0])) < 0.98


def test_beyond_the_fitted_amplitudes_it_warns_and_stays_bounded(noisy):
    with pytest.warns(UserWarning, match="beyond the amplitudes that it was fitted on"):
        ahead = jkf.forecast(noisy[1].model, None, 3000, 30 * U[:3000])
    assert np.abs(ahead.output_mean).max() < 1e4


def test_it_saves_and_loads_without_a_build(noisy, tmp_path):
    _, fit, fitted = noisy
    jkf.save_fit(fit, tmp_path / "fit.json")
    loaded = jkf.load_fit(tmp_path / "fit.json")
    assert repr(loaded) == repr(fit)
    close(jkf.log_likelihood(loaded.model, fitted, U[:1000]), fit.log_likelihood)


class Waves(eqx.Module):
    rates: jax.Array
    in_size: int = 1

    def __call__(self, z):
        return jnp.sin(self.rates * z)


@pytest.mark.slow
@pytest.mark.parametrize("nonlinearity", [jkf.Network(4), Waves(np.array([0.5, 1.0]))], ids=["network", "own"])
def test_a_simulation_fit_to_several_records(nonlinearity, tmp_path):
    y = bent(U) + 0.05 * E
    records = [jkf.Record(y[k : k + 200], U[k : k + 200]) for k in (100, 400)]
    fit = jkf.identify(jkf.StateSpace(1, nonlinearity=nonlinearity), records, objective="simulation")
    jkf.save_fit(fit, tmp_path / "fit.json")
    model = jkf.load_fit(tmp_path / "fit.json", like=nonlinearity if isinstance(nonlinearity, Waves) else None).model
    assert fit.cost < jkf.identify(jkf.StateSpace(1), records, objective="simulation").cost / 20
    assert jkf.score(model, y[700:900], U[700:900], start=10).simulation.rmse < 0.1


@pytest.mark.slow
def test_on_linear_data_the_penalty_keeps_it_linear_and_no_worse():
    y = lfilter([0, 5], [1, -0.8], U[:500]) + lfilter([0.3, 0.1], [1, -0.8], E[:500])
    linear, fit = (
        jkf.identify(jkf.StateSpace(1, nonlinearity=kind), y, U[:500]) for kind in (None, jkf.PolynomialBasis())
    )
    assert linear.log_likelihood < fit.log_likelihood < linear.log_likelihood + 12
    assert np.abs(fit.params["E"]).max() < 0.01


def test_an_unknown_function_has_the_units_of_its_samples():
    speed, force = 1e4 + 50 * U, 1e-3 * E
    function = jkf.Network(3).between(np.append(speed, NAN), force)
    assert (function(1e4), function(1e4).shape) == (0, ())
    function = eqx.tree_at(lambda f: f.output, function, jnp.ones(3))
    (layer,) = function.hidden.layers
    units = np.tanh(layer.weight[:, 0] * (9990 - speed.mean()) / speed.std() + layer.bias)
    close(function(9990.0), units.sum() * np.sqrt(np.mean(force**2)))
