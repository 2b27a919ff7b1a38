import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jkf
from tests.support import NAN, close, slopes

# The range has no derivative at the first sample, where the state is at the origin and the range is missing.
Y = np.array([[0.4, NAN], [1.1, 1.5], [NAN, NAN], [2.0, 3.1]])


def tracker(p, h=lambda x: jnp.array([x[0], jnp.sqrt(x @ x)])):
    return jkf.NonlinearModel(
        f=lambda x, u, t: p[0] * x + 1,
        h=lambda x, u, t: p[1] * h(x),
        Q=0.1,
        R=0.2,
        initial=jkf.Gaussian([0.0, 0.0], p[2]),
    )


def logarithmic(p):
    """Neither the value nor the derivative is finite there, at the mean and at some of the sigma points."""
    return tracker(p, lambda x: jnp.array([x[0], jnp.log(x[1])]))


@pytest.mark.ci
@pytest.mark.parametrize(
    "build",
    [
        tracker,
        lambda p: jkf.ExtendedKalmanFilter(tracker(p), gate=5.0),
        lambda p: jkf.UnscentedKalmanFilter(logarithmic(p)),
    ],
)
def test_a_missing_channel_without_a_derivative_leaves_the_gradient_finite(build):
    value = jax.jit(lambda p: jkf.log_likelihood(build(p), Y))
    p = np.array([0.9, 1.1, 0.2])
    gradient = jax.grad(value)(p)
    assert np.isfinite(gradient).all()
    close(gradient, slopes(value, p), 1e-6)


def test_with_many_parameters_a_wholly_missing_sample_does_so():
    def value(weights):
        model = tracker([0.9, 1.0, 0.2], lambda x: weights.mean() * jnp.sqrt(x @ x))
        return jkf.log_likelihood(model, Y[:, 1])

    value = jax.jit(value)
    close(jax.grad(value)(np.ones(40)), slopes(value, np.ones(40)), 1e-6)


def test_what_is_reported_of_such_a_channel_is_nan():
    ahead = jkf.predict(tracker([0.9, 1.0, 0.2]), Y)
    assert np.isnan(ahead.cov[0, 1, 1])
    assert np.isfinite(ahead.cov[1:]).all()


@pytest.mark.slow
def test_the_unscented_filter_and_the_simulator_need_no_derivative():
    def outside(x):
        return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x, vmap_method="expand_dims")

    opaque, plain = (
        jkf.NonlinearModel(f=lambda x, u, t, f=f: f(x), h=lambda x, u, t: x, Q=0.1, R=0.2, initial=jkf.Gaussian(1, 0))
        for f in (outside, jnp.sin)
    )
    y = jkf.simulate(opaque, jax.random.key(0), 10).y
    close(y, jkf.simulate(plain, jax.random.key(0), 10).y)
    close(jkf.smooth(jkf.UnscentedKalmanFilter(opaque), y).mean, jkf.smooth(jkf.UnscentedKalmanFilter(plain), y).mean)
    with pytest.raises(TypeError, match=r"f has no forward derivative.*UnscentedKalmanFilter"):
        jkf.filter(opaque, y)
