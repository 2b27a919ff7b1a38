"""The densities by which particles are weighed. Each function is for one particle.

Under `vmap`, what does not depend on the particle, such as the factors of a constant covariance, is worked out once.
"""

from typing import Any

import jax.numpy as jnp
from jax.scipy.stats import t as student
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import dot, ldl, reciprocal, substitute
from jkf.core.channels import masked
from jkf.core.gaussian import Affine
from jkf.core.update import log_density
from jkf.models.base import Model, innovation
from jkf.models.varying import observation_at
from jkf.runtime.data.record import Sample


def measure(model: Model, x: Float[Array, " n"], sample: Sample) -> Affine:
    """`measure_with_gaps`, without making a constant noise seem to depend on the particle."""
    measurement = model.measure_with_gaps(x, sample)
    return measurement if model.state_noise_varies else measurement._replace(noise=model.measure(x, sample).noise)


def output_log_density(model: Model, x: Float[Array, " n"], sample: Sample) -> Float[Array, ""]:
    """`log p(y | x)`, over the channels that were observed."""
    if model.find_sensors() is None:
        return _reading_log_density(model, x, sample, None)
    fused: Any = model
    parts = [
        _reading_log_density(fused.for_sensor(sensor), x, sample.select_outputs(columns), sensor.dof)
        for sensor, columns in zip(
            fused.sensors.values(), fused.find_layout(sample.u, sample.t).columns().values(), strict=True
        )
    ]
    return jnp.stack(parts).sum()


def _reading_log_density(model: Model, x: Float[Array, " n"], sample: Sample, dof: Array | None) -> Float[Array, ""]:
    measurement = measure(model, x, sample)
    z, observed = innovation(model, sample.y, measurement.mean)
    observation = observation_at(model, sample)
    if observation is None:
        return noise_log_density(z, masked(measurement, observed).noise, observed, dof)
    densities = observation.log_density(jnp.where(observed, sample.y, 1), jnp.where(observed, measurement.mean, 0))
    return jnp.where(observed, densities, 0).sum()


def noise_log_density(
    z: Float[Array, " p"], cov: Float[Array, "p *p"], counted: Bool[Array, " p"], dof: Array | None = None
) -> Float[Array, ""]:
    """Gaussian, or with `dof` Student's t in each decorrelated channel. It is NaN if a counted one has no variance.

    `cov` is a matrix or its diagonal. It is zero, like `z`, in a channel that is not counted.
    """
    variances = cov
    if cov.ndim == 2:
        L, variances = ldl(cov)
        z = dot(substitute(L, jnp.eye(len(z))), z)
    is_positive = variances > 0
    weights = reciprocal(variances, is_positive)
    log_variances = jnp.where(is_positive, jnp.log(jnp.where(is_positive, variances, 1)), jnp.nan)
    log_det = jnp.where(counted, log_variances, 0).sum()
    if dof is None:
        return log_density(dot(z**2, weights), log_det, counted.sum())
    standardised = z * jnp.sqrt(jnp.where(is_positive, weights, 1))
    return jnp.where(counted, student.logpdf(standardised, dof), 0).sum() - log_det / 2
