"""Forecasts of states and outputs: the filter run over samples that are all missing."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.record import Record, Sample
from jkf.filters.gaussian import FilterState, GaussianFilter


class Forecast(NamedTuple):
    """`output_cov` includes the measurement noise."""

    mean: Float[Array, "steps n"]
    cov: Float[Array, "steps n n"]
    output_mean: Float[Array, "steps p"]
    output_cov: Float[Array, "steps p p"]


@jax.jit
def forecast_record(filter: GaussianFilter, state: FilterState | None, future: Record) -> Forecast:
    p = filter.outputs(*jax.tree.map(lambda leaf: leaf[0], (future.u, future.t)))
    ready, start, samples = filter.start(
        state, future.samples()._replace(y=jnp.full((len(future), p), jnp.nan)), future
    )

    def body(state: FilterState, sample: Sample) -> tuple[FilterState, Forecast]:
        state, correction, _ = ready.cycle(state, sample)
        estimate = correction.estimate()
        return state, Forecast(estimate.mean, estimate.cov, correction.measurement.mean, estimate.innovation_cov)

    return jax.lax.scan(body, start, samples)[1]
