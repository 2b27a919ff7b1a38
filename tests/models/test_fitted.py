from pathlib import Path

import jax
import numpy as np
import pytest

import jkf
from tests.support import trees_close

Y = np.asarray(jkf.load_nile())
KEY = jax.random.key(0)


def loaded(kind):
    def build(p):
        return kind(A=0.9, C=1.0, Q=p["q"], R=p["r"], initial=jkf.Gaussian(1e3, 1e4))

    return jkf.load_fit(Path(__file__).parents[1] / "io/formats/fit_2.json", build)


@pytest.mark.parametrize(
    "work",
    [
        lambda model: jkf.filter(model, Y).mean,
        lambda model: jkf.smooth(model, Y).mean,
        lambda model: jkf.predict(model, Y).mean,
        lambda model: jkf.draw_states(model, KEY, Y),
        lambda model: jkf.forecast(model, None, 3).mean,
        lambda model: jkf.simulate(model, KEY, 3),
        lambda model: jkf.log_likelihood(model, [jkf.Record(Y)] * 2),
        lambda model: jkf.innovation_cost(model, Y),
        lambda model: jkf.score(model, Y).simulation,
        lambda model: jkf.diagnose(model, Y).whiteness,
        jkf.steady_state,
        jkf.KalmanFilter,
        jkf.InformationFilter,
        jkf.ExtendedKalmanFilter,
        jkf.UnscentedKalmanFilter,
        lambda model: jkf.IAKF(model, 5),
        lambda model: jkf.ISWQO(model, 5),
        lambda model: jkf.to_continuous(model, 1.0),
    ],
)
def test_a_fit_stands_in_for_a_discrete_model(work):
    fit = loaded(jkf.LinearModel)
    trees_close(work(fit), work(fit.model), 0)


@pytest.mark.parametrize(
    "work", [lambda model: jkf.discretize(model, 0.1), lambda model: jkf.riccati(model, 1.0), jkf.KalmanBucyFilter]
)
def test_a_fit_stands_in_for_a_continuous_model(work):
    fit = loaded(jkf.ContinuousLinearModel)
    trees_close(work(fit), work(fit.model), 0)
