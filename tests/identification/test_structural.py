import numpy as np
import pytest
from statsmodels.tsa.statespace.structural import UnobservedComponents

import jkf
from jkf.identification.structural import StructuralForm
from tests.support import close


def test_two_seasons_and_regressors_agree_with_statsmodels():
    rng, k = np.random.default_rng(0), np.arange(300)
    u = rng.normal(size=(300, 2)) * [1, 1e3]
    y = (
        np.cumsum(0.3 * rng.normal(size=300))
        + 2 * np.sin(2 * np.pi * k / 7)
        + np.cos(2 * np.pi * k / 5)
        + u @ [2, -0.001]
    )
    y += rng.normal(size=300)
    fit = jkf.identify(jkf.Structural(seasons={7: 1, 5: 1}), y, u)
    seasons = [{"period": period, "harmonics": 1} for period in (7, 5)]
    theirs = UnobservedComponents(y, "llevel", freq_seasonal=seasons, exog=u, use_exact_diffuse=True)
    ours = np.hstack([fit.params[name] for name in ("noise", "level", "seasonal", "coefficients")])
    assert fit.converged
    close(jkf.frequency_response(fit, [0.0]).value[0, 0], fit.params["coefficients"])
    close(fit.log_likelihood, theirs.loglike(ours))
    assert fit.log_likelihood > theirs.fit(disp=False).llf - 1e-4


def test_a_frequency_that_two_seasons_share_gets_one_pair_of_states():
    form = StructuralForm(("4.0", "8.0"), (1, 3))
    angles = np.angle(np.linalg.eigvals(form({"noise": 1.0, "level": 1.0, "seasonal": np.ones(2)}).A))
    close(np.sort(angles) * 8 / (2 * np.pi), range(-3, 4))


def test_a_regressor_that_is_the_slope_is_refused():
    with pytest.raises(ValueError, match="u is collinear with the level, the slope"):
        jkf.identify(jkf.Structural(slope=True), np.random.default_rng(0).normal(size=50), np.arange(50.0))
