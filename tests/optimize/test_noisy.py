import numpy as np
import pytest

from jkf.optimize.loop import Stop
from jkf.optimize.noisy import minimize_noisy
from tests.support import close

COV = np.array([[0.04, 0.0018], [0.0018, 1e-4]])  # a correlation of 0.9, between errors of 0.2 and 0.01
MINIMUM = np.array([2.0, -1.0])


def solve(seed, noise, hessian=None, max_steps=3000):
    """The gradient's error is `noise` times what one standard error does to it."""
    rng = np.random.default_rng(seed)
    hessian = np.linalg.inv(COV) if hessian is None else hessian
    root = np.linalg.cholesky(hessian + 1e-4 * np.eye(2))

    def evaluate(theta):
        error = theta - MINIMUM
        return error @ hessian @ error / 2 + noise * rng.normal(), hessian @ error + noise * root @ rng.normal(size=2)

    return minimize_noisy(evaluate, np.zeros(2), np.ones(2, bool), None, max_steps)


@pytest.mark.parametrize("noise", [0.1, 1.0])
def test_the_reported_errors_are_the_real_ones(noise):
    solutions = [solve(seed, noise) for seed in range(20)]
    assert {solution.stop for solution in solutions} == {Stop.WITHIN_NOISE}
    scores = [(found.theta - MINIMUM) / np.sqrt(np.diag(found.errors.monte_carlo_cov)) for found in solutions]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    close(np.mean([solution.errors.cov for solution in solutions], 0) / COV, 1, 0.1)


def test_a_direction_without_curvature_is_flat():
    solution = solve(0, 0.1, np.diag([25.0, 0.0]))
    assert solution.stop == Stop.WITHIN_NOISE
    close(np.abs(solution.errors.flat[:, 0]), [0, 1], 0.05)


def test_the_step_limit_and_a_bad_guess_end_the_search():
    assert solve(0, 1.0, max_steps=20)[1:3] == (Stop.STEP_LIMIT, 20)
    assert minimize_noisy(lambda theta: (np.nan, theta), np.zeros(1), np.ones(1, bool), None, 20).stop == Stop.BAD_GUESS
