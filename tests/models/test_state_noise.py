import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.support import NAN, close, random_problem, trees_close


def growing(Q, R=1.0, **others):
    return jkf.NonlinearModel(
        f=lambda x, u, t: 1.1 * x, h=lambda x, u, t: x, Q=Q, R=R, initial=jkf.Gaussian(2, 0.5), **others
    )


@pytest.mark.slow
def test_geometric_brownian_motion_in_itos_sense():
    model = jkf.ContinuousNonlinearModel(
        f=lambda x, u, t: -x,
        h=lambda x, u, t: x,
        G=lambda x, u, t: 0.2 * x,
        Q=1.0,
        R=1.0,
        initial=jkf.Gaussian(10, 0.0),
        solver=jkf.RungeKutta(16),
    )
    keys = jax.random.split(jax.random.key(0), 200_000)
    x = jax.vmap(lambda key: jkf.simulate(model, key, 2, t=[0, 1.0]).x[1, 0])(keys)
    close([x.mean(), x.var()], [3.678794, 0.552314], 0.004)
    close(jkf.forecast(model, None, 2, t=[0, 1.0]).cov[1], 0.541341, 1e-5)


def test_the_extended_filter_takes_the_noise_at_the_mean_and_the_unscented_one_its_average():
    def run(q):
        return jkf.filter(growing(lambda x, u, t: q * x**2, lambda x, u, t: 0.1 * x[0] ** 2 + t), [3.0, NAN])

    mean, P = 2 + 0.5 / 0.9, 0.5 * 0.4 / 0.9
    close([run(0.3).mean[0, 0], run(0.3).cov[1, 0, 0]], [mean, 1.21 * P + 0.3 * mean**2])
    close(jax.grad(lambda q: run(q).cov[1, 0, 0])(0.3), mean**2)
    unscented = jkf.UnscentedKalmanFilter(growing(lambda x, u, t: 0.3 * x**2))
    close(jkf.forecast(unscented, None, 2).cov[1], 1.21 * 0.5 + 0.3 * (4 + 0.5))


def test_a_nonlinear_model_with_correlated_noise_is_the_linear_one():
    M, y, _ = random_problem(0, n=2, varying=False)
    shared = {name: M[name] for name in ("Q", "R", "S", "initial")}
    model = jkf.NonlinearModel(f=lambda x, u, t: M["A"] @ x, h=lambda x, u, t: M["C"] @ x, **shared)
    trees_close(jkf.filter(model, y).estimates, jkf.filter(jkf.LinearModel(A=M["A"], C=M["C"], **shared), y).estimates)


def test_bad_noise_functions_are_not_passed_over():
    with pytest.raises(ValueError, match="what Q returns has shape"):
        jkf.filter(growing(lambda x, u, t: jnp.ones(2)), [1.0])
    with pytest.raises(ValueError, match="Leave S out"):
        growing(lambda x, u, t: x, S=0.1)
    with pytest.warns(jkf.NonFiniteWarning):
        jkf.filter(growing(lambda x, u, t: -0.01 * x), np.ones(3))
