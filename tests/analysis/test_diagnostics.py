import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import jkf
from tests.support import NAN, close, diffuse_level, local_level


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


def test_too_many_lags():
    with pytest.raises(ValueError, match="lags is 5"):
        jkf.diagnose(local_level(), [1.0, 2.0, 0.0], lags=5)
