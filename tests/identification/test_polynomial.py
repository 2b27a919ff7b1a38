import numpy as np
import pytest
from scipy.signal import freqz, lfilter
from statsmodels.tsa.arima.model import ARIMA

import jkf
from tests.support import close

U, V, E = np.random.default_rng(0).normal(size=(3, 1000))


def test_arx_is_least_squares_and_the_search_finds_its_orders():
    y = 40 + lfilter([0, 0, 0, 1, 0.5], [1, -1.2, 0.5], U) + lfilter([0.3], [1, -1.2, 0.5], E)
    fit = jkf.identify(jkf.Polynomial(range(1, 4), range(1, 4), nk=range(6)), y, U + 5)
    assert (len(fit.candidates), *fit.candidates.iloc[0][["na", "nb", "nk"]]) == (54, 2, 2, 3)
    rows = np.c_[-y[3:-1], -y[2:-2], U[1:-3] + 5, U[:-4] + 5, np.ones(996)]
    *weights, constant = np.linalg.lstsq(rows, y[4:])[0]
    close(np.r_[fit.params["a"], fit.params["b"]], weights, 1e-5)
    close(fit.params["offset"] * (1 + fit.params["a"].sum()), constant, 1e-5)


def test_box_jenkins_with_orders_and_a_delay_for_each_input():
    first, second = ([0, 1, 0.4], [1, -0.7]), ([0, 0, 0, -2], [1, -1.0, 0.4])
    y = lfilter(*first, U) + lfilter(*second, V) + lfilter([0.3, 0.15], [1, -0.9], E)
    structure = jkf.Polynomial(nb=[2, 1], nf=[1, 2], nk=[1, range(1, 5)], nc=1, nd=1)
    fit = jkf.identify(structure, y, np.c_[U, V])
    assert fit.converged
    assert fit.candidates.nk[0] == (1, 3)
    truth = [1, 0.4, -2, 0.5, -0.9, -0.7, -1, 0.4, 0, 0.09]
    assert (np.abs(fit.estimates - np.array(truth)) < 3 * np.sqrt(np.diag(fit.cov))).all()
    f = np.array([0.0, 0.1, 0.4])
    fitted = [
        freqz(np.r_[[0] * nk, b], np.r_[1, own], f, fs=1)[1]
        for nk, b, own in zip((1, 3), fit.params["b"], fit.params["f"], strict=True)
    ]
    close(jkf.frequency_response(fit.model, f).value[:, 0].T, fitted)


def test_arma_agrees_with_statsmodels_and_stays_invertible():
    y = 3 + lfilter([1, 2], [1, -0.6], E)  # Its invertible twin has c = 0.5 and four times the variance.
    fit, theirs = jkf.identify(jkf.Polynomial(na=1, nc=1), y), ARIMA(y, order=(1, 0, 1)).fit()
    ours = np.hstack([fit.params["offset"], -fit.params["a"], fit.params["c"], fit.params["variance"]])
    assert (np.abs(ours - theirs.params) < 0.2 * theirs.bse).all()  # Theirs starts from the stationary law.


def test_a_pole_and_a_zero_that_cancel_are_named():
    y = lfilter([0, 1], [1, -0.7], U) + 0.3 * E
    with pytest.warns(UserWarning, match="a pole and a zero cancel. Lower nb and nf"):
        jkf.identify(jkf.Polynomial(nb=2, nf=2), y, U)


def test_a_search_too_large_to_exhaust_walks_to_the_same_orders():
    y = lfilter([0, 0, 0, 0, 1, 0.8], [1, -0.7], U) + 0.3 * E
    fit = jkf.identify(jkf.Polynomial(nb=range(1, 5), nf=range(4), nk=range(8)), y, U)
    assert fit.candidates.iloc[0][["nb", "nf", "nk"]].tolist() == [2, 1, 4]
    assert len(fit.candidates) < 4 * 4 * 8


def test_after_a_squared_cost_the_noise_belongs_to_the_model_that_it_found():
    y = lfilter([0, 1], [1, -0.9], U) + lfilter([1], [1, 0.8], E)
    fit = jkf.identify(jkf.Polynomial(1, 1), y, U, objective="simulation")
    close(fit.params["variance"], np.mean(jkf.filter(fit.model, y, U).innovation[1:] ** 2), 1e-6)
    close([fit.log_likelihood, fit.estimates[-1]], [jkf.log_likelihood(fit.model, y, U), fit.params["variance"]])


def test_exact_data_converge_and_say_so():
    with pytest.warns(UserWarning, match="explained to rounding error"):
        fit = jkf.identify(jkf.Polynomial(range(1, 4), range(1, 4)), lfilter([0, 1], [1, -0.8], U), U)
    close(fit.estimates[:2], [-0.8, 1])
