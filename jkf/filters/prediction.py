"""Forecasts after a record, and predictions several samples ahead within one.

A forecast is the filter run over samples that are all missing. A prediction `horizon` samples ahead comes from a
stack of `horizon` states, of which entry j has missed the last j samples.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.gaussian import normal_quantile
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.estimates import StateEstimates
from jkf.filters.predictive import Mixture, PredictingFilter, quantiles
from jkf.filters.protocols import State, StateT
from jkf.models.base import Model
from jkf.runtime.data.arrays import check_level
from jkf.runtime.data.frames import Tabular
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced


class _Outputs:
    """What a forecast and a prediction share: the distribution of the outputs."""

    _mixture: Mixture | None
    _series: Callable[[], dict[str, Any]]

    def interval(self, level: float = 0.95) -> tuple[Float[np.ndarray, "T p"], Float[np.ndarray, "T p"]]:
        """Return the lower and the upper limit between which each output falls with the probability `level`.

        For counts they are whole numbers, and hold at least that probability, the limits included.
        """
        series = self._series()
        if is_traced(series) or series["output_mean"].ndim != 2:
            raise TypeError("interval takes the result of one run, when not under jit, vmap or grad. Call it there.")
        if self._mixture is not None:
            tail = (1 - check_level(level)) / 2
            return quantiles(self._mixture, tail), quantiles(self._mixture, 1 - tail)
        mean = np.asarray(series["output_mean"])
        std = np.sqrt(np.diagonal(series["output_cov"], axis1=1, axis2=2).clip(0))
        half_width = normal_quantile(level) * std
        return mean - half_width, mean + half_width


class Forecast(StateEstimates, _Outputs):
    """The future states and outputs. `output_cov` includes the measurement noise. An `IMM` adds `mode_probability`."""

    mean: Float[Array, "steps n"]
    cov: Float[Array, "steps n n"]
    output_mean: Float[Array, "steps p"]
    output_cov: Float[Array, "steps p p"]
    _mixture: Mixture | None = eqx.field(default=None, repr=False)
    mode_probability: Float[Array, "steps modes"] | None = None

    def _series(self) -> dict[str, Any]:
        series = {"mean": self.mean, "cov": self.cov, "output_mean": self.output_mean, "output_cov": self.output_cov}
        return series if self.mode_probability is None else series | {"mode_probability": self.mode_probability}


@compiled()
def forecast_record(filter: PredictingFilter, future: Record, state: State | None) -> Forecast:
    ready, state, samples = driver.prepare(filter, state, future.samples(), future)

    def step(state: State, sample: Sample) -> tuple[State, Forecast]:
        state, outlook = ready.anticipate(state, sample)
        return state, Forecast(*outlook)

    return driver.scan(step, state, samples, future.active())[1]


class Prediction(Tabular, _Outputs):
    """The outputs' mean and covariance, which includes the measurement noise."""

    mean: Float[Array, "T p"]
    cov: Float[Array, "T p p"]
    _mixture: Mixture | None = eqx.field(default=None, repr=False)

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
def predict_record(filter: PredictingFilter, record: Record, *, horizon: int) -> Prediction:
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)

    def step(state: State, sample: Sample) -> tuple[State, Prediction]:
        state, outlook = ready.anticipate(state, sample)
        return state, Prediction(outlook.output_mean, outlook.output_cov, outlook.mixture)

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

    def list_models(self) -> list[Model]:
        return self.inner.list_models()

    def starting_from(self, prior: Any) -> Self:
        return replaced(self, inner=self.inner.starting_from(prior))

    def is_healthy(self, state: _Stack, estimate: Any) -> Bool[Array, ""]:
        return self.inner.is_healthy(state.states, estimate)

    def varying(self) -> dict[str, Array]:
        return self.inner.varying()

    def prepared(self, state: _Stack | None, first: Sample, record: Record | None) -> tuple[Self, _Stack]:
        inner, initial = self.inner.prepared(None, first, record)
        return replaced(self, inner=inner), _stacked(initial, self.horizon)
