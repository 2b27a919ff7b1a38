import numpy as np
import pytest

import jkf
from tests.support import NAN, close


def test_diverged_runs_are_counted_and_announced():
    values = [[1, 2], [3, 6], [NAN, 0], [0, np.inf], [0, 1e9]]
    with pytest.warns(jkf.NonFiniteWarning, match="3 of 5 runs diverged"):
        summary = jkf.summarize(values, [1, 3], quantiles=[0.5], limit=100)
    close([summary.mean, summary.variance, summary.quantiles[0]], [[2, 4], [2, 8], [2, 4]])
    close([summary.bias, summary.rmse**2], [[1, 1], [2, 5]])
    assert (summary.diverged, summary.lost.tolist()) == (3, [False, False, True, True, True])


def test_a_study_that_lost_every_run_has_no_statistics():
    with pytest.warns(jkf.NonFiniteWarning, match="2 of 2"):
        assert np.isnan(jkf.summarize([NAN, NAN]).mean)


def test_a_truth_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"truth has shape \(3, 1\)"):
        jkf.summarize(np.zeros((5, 3, 2)), np.zeros((3, 1)))
