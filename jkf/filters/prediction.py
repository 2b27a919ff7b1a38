"""Forecasts after a record, and predictions several samples ahead within one.

A forecast is the filter run over samples that are all missing. A prediction `horizon` samples ahead comes from a
stack of `horizon` states, of which entry j has missed the last j samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.estimates import StateEstimates
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.protocols import State, StateT
from jkf.filters.state import FilterState
from jkf.models.base import Model
from jkf.runtime.data.frames import Tabular
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced


class Forecast(StateEstimates):
    """The future states and outputs. `output_cov` includes the measurement noise."""

    mean: Float[Array, "steps n"]
    cov: Float[Array, "steps n n"]
    output_mean: Float[Array, "steps p"]
    output_cov: Float[Array, "steps p p"]

    def _series(self) -> dict[str, Any]:
        return {"mean": self.mean, "cov": self.cov, "output_mean": self.output_mean, "output_cov": self.output_cov}


@compiled()
def forecast_record(filter: GaussianFilter, future: Record, state: FilterState | None) -> Forecast:
    ready, state, samples = driver.prepare(filter, state, future.samples(), future)

    def step(state: FilterState, sample: Sample) -> tuple[FilterState, Forecast]:
        state, correction, _ = ready.cycle(state, sample)
        return state, Forecast(*correction.prior.moments(), *correction.expected())

    return driver.scan(step, state, samples, future.active())[1]


class Prediction(Tabular):
    """The outputs' mean and covariance, which includes the measurement noise."""

    mean: Float[Array, "T p"]
    cov: Float[Array, "T p p"]

    def _series(self) -> dict[str, Any]:
        return {"output_mean": self.mean, "output_cov": self.cov}


class _Stack(NamedTuple):
    states: State  # stacked along a first axis


def _stacked(state: State, horizon: int) -> _Stack:
    return _Stack(jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (horizon, *jnp.shape(leaf))), state))


def _step_stack(
    step: Callable[[StateT, Sample], tuple[StateT, Any]], stack: _Stack, sample: Sample
) -> tuple[_Stack, Any]:
    """The stack after a sample, and what the step reports of that sample from the state that has missed the most."""
    horizon = len(jax.tree.leaves(stack)[0])
    if horizon == 1:
        state, report = step(jax.tree.map(lambda leaf: leaf[0], stack.states), sample)
        return _stacked(state, 1), report
    # A copy of the first state goes on top. It sees the sample, and so does the last, which reports and drops out.
    states = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), stack.states)
    sees_sample = jnp.arange(horizon + 1) % horizon == 0
    outputs = jnp.where(sees_sample[:, None], sample.y, jnp.nan)
    states, reports = jax.vmap(lambda state, y: step(state, sample._replace(y=y)))(states, outputs)
    return _Stack(jax.tree.map(lambda leaf: leaf[:-1], states)), jax.tree.map(lambda leaf: leaf[-1], reports)


@compiled("horizon")
def predict_record(filter: GaussianFilter, record: Record, *, horizon: int) -> Prediction:
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)

    def step(state: FilterState, sample: Sample) -> tuple[FilterState, Prediction]:
        state, correction, _ = ready.cycle(state, sample)
        return state, Prediction(*correction.expected())

    stack = _stacked(state, horizon)
    return driver.scan(lambda stack, sample: _step_stack(step, stack, sample), stack, samples, record.active())[1]


class Ahead(Filter[_Stack, Any]):
    """A filter whose innovations are the errors of another's predictions `horizon` samples ahead, times `weights`."""

    inner: Filter
    horizon: int = eqx.field(static=True)
    weights: Float[Array, " p"] | None = None

    @property
    def model(self) -> Model | None:
        return driver.model_of(self.inner)

    def init(self) -> _Stack:
        return _stacked(self.inner.init(), self.horizon)

    def advance(self, state: _Stack, sample: Sample) -> tuple[_Stack, Any]:
        state, estimate = _step_stack(self.inner.advance, state, sample)
        if self.weights is not None:
            estimate = estimate._replace(innovation=self.weights * estimate.innovation)
        return state, estimate

    def outputs(self, u: Any, t: Any) -> int | None:
        return self.inner.outputs(u, t)

    def starting_from(self, prior: Any) -> Self:
        return replaced(self, inner=self.inner.starting_from(prior))

    def is_healthy(self, state: _Stack, estimate: Any) -> Bool[Array, ""]:
        return self.inner.is_healthy(state.states, estimate)

    def varying(self) -> dict[str, Array]:
        return self.inner.varying()

    def prepared(self, state: _Stack | None, first: Sample, record: Record | None) -> tuple[Self, _Stack]:
        inner, initial = self.inner.prepared(None, first, record)
        return replaced(self, inner=inner), _stacked(initial, self.horizon)
