"""What takes a `Stream` from one row to the next: JAX, or the C of `compile_c`."""

import functools
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.state import FilterState
from jkf.models.functions import FunctionModel
from jkf.runtime.data.arrays import float_type
from jkf.runtime.data.record import Sample


class Outcome(NamedTuple):
    mean: Any
    cov: Any
    gated: Any
    healthy: Any
    refusal: str | None = None  # why the step was not taken


@runtime_checkable
class Stepper(Protocol):
    """Runs one step of a filter for a `Stream`. Its states may have any form, and must be immutable."""

    filter: Any

    def pack_state(self, state: FilterState | None) -> Any:
        """The given state, or else the initial one, in the stepper's form."""

    def advance(self, state: Any, sample: Sample) -> tuple[Any, Outcome]:
        """One step. The sample is in float64."""

    def unpack_state(self, state: Any) -> FilterState:
        """Undo `pack_state`."""

    def check_variances(self) -> None:
        """Raise if readings may not come with variances."""


class JaxStepper:
    def __init__(self, filter: Any):
        self.filter = filter
        self._step = jax.jit(functools.partial(_step, filter))

    def pack_state(self, state: FilterState | None) -> FilterState:
        return self.filter.init() if state is None else state

    def advance(self, state: FilterState, sample: Sample) -> tuple[FilterState, Outcome]:
        return self._step(state, jax.tree.map(lambda part: part.astype(float_type()), sample))

    def unpack_state(self, state: FilterState) -> FilterState:
        return state

    def check_variances(self) -> None:
        if not isinstance(self.filter.model, FunctionModel):
            raise TypeError("variances is given, but only the readings of a nonlinear model take them. Leave it out.")


def _step(filter: Filter, state: FilterState, sample: Sample) -> tuple[Any, Outcome]:
    def advance(ready: Filter, state: FilterState, sample: Sample) -> tuple[FilterState, Outcome]:
        state, estimate = ready.advance(state, sample)
        return state, Outcome(estimate.mean, estimate.cov, estimate.gated, ready.is_healthy(state, estimate))

    return driver.take_sample(advance, filter, sample, state)
