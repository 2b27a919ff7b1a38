import numpy as np
import pytest
from scipy.signal import lfilter
from statsmodels.tsa.statespace.sarimax import SARIMAX

import jkf
from tests.support import NAN, close


@pytest.mark.parametrize("nk", [0, 1, 3])
def test_the_innovations_are_the_noise_of_the_difference_equation(nk):
    u, e = np.random.default_rng(0).normal(size=(2, 50))
    y = 7 + lfilter([0] * nk + [1, 0.4], [1, -1.2, 0.5], u) + lfilter([1, 0.5], [1, -1.2, 0.5], e)
    rest = jkf.Gaussian(np.zeros(max(2, nk + 1)), 0.0)
    model = jkf.armax_model(a=[-1.2, 0.5], b=[1, 0.4], c=0.5, variance=2.0, nk=nk, offset=7, initial=rest)
    close(jkf.filter(model, y, u).innovation[:, 0], e)


def test_the_likelihood_with_gaps_is_that_of_statsmodels():
    y = np.random.default_rng(0).normal(size=50)
    y[[3, 20, 21]] = NAN
    model = jkf.armax_model(a=[-0.5, 0.2], c=[0.4, 0.1], variance=1.5, initial="stationary")
    close(jkf.log_likelihood(model, y), SARIMAX(y, order=(2, 0, 2), tolerance=0).loglike([0.5, -0.2, 0.4, 0.1, 1.5]))


def test_fit_finds_the_coefficients_within_their_errors():
    u, e = np.random.default_rng(0).normal(size=(2, 2000))
    y = lfilter([0, 0.5], [1, -0.8], u) + lfilter([1, 0.6], [1, -0.8], e)
    fit = jkf.fit(lambda p: jkf.armax_model(**p), {"a": 0.0, "b": 0.0, "c": 0.0, "variance": jkf.Positive(5.0)}, y, u)
    for name, truth in {"a": -0.8, "b": 0.5, "c": 0.6, "variance": 1}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < 0.1
