"""Forecasts of states and outputs: the filter run over samples that are all missing."""

from typing import Any

import jax
from jaxtyping import Array, Float

from jkf.filters.gaussian import FilterState, GaussianFilter
from jkf.runtime.frames import Tabular
from jkf.runtime.record import Record, Sample


class Forecast(Tabular):
    """`output_cov` includes the measurement noise."""

    mean: Float[Array, "steps n"]
    cov: Float[Array, "steps n n"]
    output_mean: Float[Array, "steps p"]
    output_cov: Float[Array, "steps p p"]

    def _series(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("mean", "cov", "output_mean", "output_cov")}


@jax.jit
def forecast_record(filter: GaussianFilter, state: FilterState | None, future: Record) -> Forecast:
    ready, start, samples = filter.start(state, future.samples()._replace(y=future.y[:, :0]), future)

    def body(state: FilterState, sample: Sample) -> tuple[FilterState, Forecast]:
        state, correction, _ = ready.cycle(state, sample)
        estimate = correction.estimate()
        return state, Forecast(estimate.mean, estimate.cov, correction.measurement.mean, estimate.innovation_cov)

    return jax.lax.scan(body, start, samples)[1]
