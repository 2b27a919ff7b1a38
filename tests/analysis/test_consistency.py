import jax
import numpy as np
import pytest
from scipy.stats import chi2

import jkf
from tests.support import NAN, close, local_level, random_problem


def test_the_squares_are_quadratic_forms_over_the_observed_channels():
    matrices, y, u = random_problem(0)
    result, x = jkf.filter(jkf.LinearModel(**matrices), y, u), np.ones((len(y), 3))
    seen, check = ~np.isnan(y), jkf.nis(result)
    steps = zip(np.array(result.innovation), np.array(result.innovation_cov), seen, strict=True)
    close(check.squares, [z[s] @ np.linalg.solve(V[s][:, s], z[s]) for z, V, s in steps])
    close(check.bounds(0.9), chi2.ppf([[0.05], [0.95]], seen.sum(1)))
    close(
        jkf.nees(result, x).squares,
        [e @ np.linalg.solve(P, e) for e, P in zip(x - result.mean, result.cov, strict=True)],
    )


def test_the_right_filter_is_consistent_and_a_wrong_one_is_not():
    def trial(key):
        x, y = jkf.simulate(local_level(), key, 400)
        right, wrong = jkf.filter(local_level(), y), jkf.filter(local_level(q=0.1), y)
        return [jkf.nees(right, x), jkf.nis(right)], [jkf.nees(wrong, x), jkf.nis(wrong)]

    right, wrong = jkf.monte_carlo(trial, jax.random.key(0), 100)
    assert all(0.9 < check.inside() < 0.99 for check in right)
    assert all(check.inside() < 0.05 for check in wrong)


def test_a_diffuse_step_does_not_count_and_a_diverged_run_does():
    assert jkf.nis(jkf.filter(local_level(initial="diffuse"), [1.0, 2, NAN])).dof.tolist() == [0, 1, 0]
    with pytest.warns(jkf.NonFiniteWarning):
        result = jkf.filter(local_level(A=1e200), [1.0, 2, 3])
    assert jkf.nis(result).inside() == 0
