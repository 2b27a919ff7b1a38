import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jkf
from tests.support import NAN, close, diffuse_level, local_level

RARE = 1e-3  # the chance that a sound test fails one check of its distribution
DECISIVE = 1e-6  # a p-value that chance does not give


def sensors(count, **changes):
    """A model whose standardised innovations are the measurements themselves."""
    return jkf.LinearModel(A=0.0, C=np.zeros((count, 1)), Q=1.0, R=np.eye(count), initial="stationary", **changes)


def only(rows, values, length):
    column = np.full(length, NAN)
    column[rows] = values
    return column


def coloured(rng, count, pole=0.9):
    return signal.lfilter([(1 - pole**2) ** 0.5], [1, -pole], rng.normal(size=count))


def test_nile_has_the_published_statistics():
    found = jkf.diagnose(diffuse_level({"q": 1469.1, "r": 15099.0}), jkf.load_nile())
    np.testing.assert_allclose(
        [found.whiteness.statistic, found.skewness, found.kurtosis], [[8.84], [-0.03], [3.09]], atol=0.005
    )
    z = found.innovations[1:, 0]
    close(found.whiteness.p_value, acorr_ljungbox(z, [9]).lb_pvalue)
    close(found.normality.p_value, stats.jarque_bera(z).pvalue)
    assert "chi2(9) = 8.84" in repr(found)


def test_true_models_pass_at_the_stated_rate_and_a_wrong_one_fails():
    rng, model = np.random.default_rng(0), local_level(A=0.7, B=1.0)
    u, gaps = np.convolve(rng.normal(size=409), np.ones(10), "valid"), rng.random((400, 1)) < 0.2
    records = np.where(
        gaps, NAN, jkf.monte_carlo(lambda key: jkf.simulate(model, key, 400, u).y, jax.random.key(0), 200)
    )
    found = [jkf.diagnose(model, y, u, lags=5) for y in records]
    for test in ("whiteness", "input_independence"):
        assert stats.kstest([getattr(one, test).p_value[0] for one in found], "uniform").pvalue > 0.01
    wrong = jkf.diagnose(model.replace(B=0.7), records[0], u)
    assert wrong.input_independence.p_value < 1e-6
    figure = jkf.plot_diagnostics(wrong, figure=Figure())
    close(figure.axes[2].lines[0].get_ydata(), wrong.autocorrelation[0])


def test_a_slow_sensor_is_tested_and_drawn_on_its_own_samples():
    rng = np.random.default_rng(0)
    model = jkf.LinearModel(A=0.9, C=[[1], [1]], Q=0.01, R=np.diag([0.01, 1]), initial="stationary")
    x, y = map(np.array, jkf.simulate(model, jax.random.key(0), 15_000))
    y[:, 1] = x[:, 0] + only(slice(None, None, 50), coloured(rng, 300), 15_000)
    found = jkf.diagnose(model, y)
    for z, statistic in zip(found.innovations.T, found.whiteness.statistic, strict=True):
        close(statistic, acorr_ljungbox(z[~np.isnan(z)], [17]).lb_stat.item())
    assert found.whiteness.dof.tolist() == [17, 17]
    assert found.whiteness.p_value[1] < DECISIVE
    series, _, correlations = jkf.plot_diagnostics(found, output=1, figure=Figure()).axes
    assert np.flatnonzero(series.lines[0].get_markevery()).tolist() == list(range(0, 15_000, 50))
    assert "50 rows" in correlations.get_xlabel()


def test_a_sensor_whose_clock_jitters():
    rng = np.random.default_rng(0)
    rows, errors = rng.integers(25, 36, 100).cumsum(), coloured(rng, 100)
    found = jkf.diagnose(sensors(1), only(rows, errors, 3600))
    close(found.whiteness.statistic, acorr_ljungbox(errors, [10]).lb_stat)


def test_lost_samples_leave_a_season_at_its_lag():
    rng = np.random.default_rng(0)
    errors = signal.lfilter([1], np.r_[1, np.zeros(11), -0.7], rng.normal(size=600))
    errors[rng.random(600) < 0.2] = NAN
    found = jkf.diagnose(sensors(1), only(slice(None, None, 6), errors, 3600), lags=15)
    assert found.autocorrelation[0].argmax() + 1 == 12


def test_slow_and_irregular_sensors_pass_at_the_stated_rate_and_show_a_missed_input():
    rng, model = np.random.default_rng(0), sensors(3, B=1.0)
    u, found = coloured(rng, 2000), []
    for _ in range(200):
        present = np.c_[np.arange(2000) % 10 == 0, rng.random((2000, 2)) < [0.1, 0.5]]
        y = np.where(present, rng.normal(size=(2000, 3)), NAN)
        found.append(jkf.diagnose(model, y, u, lags=5))
    for test in ("whiteness", "input_independence"):
        for p_values in np.transpose([getattr(one, test).p_value for one in found]):
            assert stats.kstest(p_values, "uniform").pvalue > RARE
    assert (jkf.diagnose(model, y + np.roll(u, 2)[:, None], u).input_independence.p_value < DECISIVE).all()


def test_more_past_inputs_than_samples_are_not_testable():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(400, 5))
    found = jkf.diagnose(sensors(1, B=np.ones((1, 5))), only(slice(19, None, 20), u[18::20, 0], 400), u)
    assert np.isnan(found.input_independence.p_value).all()
    assert repr(found).endswith("not testable")


def test_too_many_lags():
    with pytest.raises(ValueError, match="lags is 5"):
        jkf.diagnose(local_level(), [1.0, 2.0, 0.0], lags=5)
