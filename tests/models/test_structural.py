import numpy as np
import pytest

import jkf
from tests.support import Dense, close


@pytest.mark.parametrize(("square_root", "tolerance"), [(False, 1e-5), (True, 1e-8)])
@pytest.mark.slow
def test_the_barely_separable_initial_state_of_co2_matches_generalised_least_squares(square_root, tolerance):
    """Six weekly samples leave variances near 1e9, which cost the plain filter about ten digits."""
    model = jkf.structural_model(noise=0.085, level=0.02, slope=3e-8, seasonal=1.4e-5, period=365.25 / 7, harmonics=2)
    y = jkf.load_co2().to_numpy()[:120]
    matrices = {"A": model.A, "C": model.C, "Q": model.Q, "R": model.R, "initial": jkf.Gaussian(np.zeros(6), 0.0)}
    dense, kf = Dense(matrices, y, diffuse=range(6)), jkf.KalmanFilter(model, square_root)
    close(jkf.log_likelihood(kf, y), dense.log_likelihood(), tolerance)
    smoothed, (mean, cov) = jkf.smooth(kf, y), dense.smoothed()
    close(smoothed.mean, mean)
    close(smoothed.cov, cov)


def test_a_full_set_of_harmonics_continues_any_pattern():
    y = np.tile([3.0, -1, 4, 1], 5)
    model = jkf.structural_model(noise=1.0, level=0.0, seasonal=0.0, period=4, harmonics=2)
    close(jkf.forecast(model, jkf.filter(model, y), 4).output_mean[:, 0], y[:4])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"period": 12}, "go together"),
        ({"seasonal": 1.0, "period": 4, "harmonics": 3}, "at most 2"),
        ({"slope": -1.0}, "slope is -1"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        jkf.structural_model(noise=1.0, level=1.0, **arguments)
