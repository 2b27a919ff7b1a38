"""The base class of every filter and estimator."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self

import jax
from jaxtyping import Array, Bool

from jkf.core.algebra import all_finite
from jkf.filters import driver
from jkf.filters.driver import model_of
from jkf.filters.protocols import EstimateT, HasMean, StateT, provides
from jkf.filters.result import Result
from jkf.filters.state import beliefs_in, check_sized
from jkf.models.base import Model, checked_outputs
from jkf.models.functions import FunctionModel
from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import Module, check_field_names, replaced
from jkf.runtime.jit.promotion import standard_promotion

RunCheck = Callable[[Result, Record], None]
"""Warns of what makes the result of a run on this record doubtful."""


class _LightMethod:
    """A method that binds as a `Partial`. Equinox's own binding costs more than a whole step of a small filter."""

    def __init__(self, function: Callable[..., Any]):
        self.function = function

    def __get__(self, instance: Any, owner: type) -> Callable[..., Any]:
        if instance is None:
            return self.function
        bound = jax.tree_util.Partial(self.function, instance)
        bound.__doc__ = self.function.__doc__
        return bound


class Filter(Module, Generic[StateT, EstimateT]):
    """A recursion over samples, as an equinox module. A subclass writes `init` and `advance`.

    It then has `step` and `run`, and `filter`, `log_likelihood` and `fit` take it. If it keeps a `Model` in a field
    called `model`, the data are checked against that. For a type checker, subclass `Filter[MyState, MyEstimate]`.
    """

    __slots__ = ("_skips_checks",)  # a cache of `driver.step`; a slot is no part of the pytree

    summed: ClassVar[tuple[str, ...]] = ("log_likelihood",)
    """The fields of an estimate that a result adds up over time."""

    def __check_init__(self) -> None:
        check_field_names(self, Filter)

    @abc.abstractmethod
    def init(self) -> StateT:
        """Return the state before any sample: a named tuple of arrays."""

    @abc.abstractmethod
    def advance(self, state: StateT, sample: Sample) -> tuple[StateT, EstimateT]:
        """Do one step of the recursion, as a pure function that JAX can trace.

        Args:
            state: from `init`, or from the step before.
            sample: has `y` of shape `(p,)`, with NaN for a missing value, and `u` and `t`, which may be None.

        Returns:
            The new state, and the estimate: a named tuple with this sample's `log_likelihood`. The innovation cost
            and the diagnostics also need its `innovation` and `innovation_cov`.
        """

    @_LightMethod
    @standard_promotion
    def step(self, state: StateT, y: Numbers, u: Numbers = None, t: Numbers = None) -> tuple[StateT, EstimateT]:
        """Take one sample.

        Args:
            state: from `init`, an earlier `step`, or the result of `run`.
            y, u, t: the sample's outputs, with NaN for a missing value, its inputs and its time.

        Returns:
            The new state, and the estimate at this sample.
        """
        return driver.step(self, state, y, u, t)

    def run(
        self, y: Numbers, u: Numbers = None, t: Numbers = None, state: StateT | None = None
    ) -> Result[StateT, EstimateT]:
        """Scan `step` over a record.

        Args:
            y, u, t: the outputs `(T, p)`, with NaN for a missing value, the inputs `(T, m)` and the times `(T,)`.
            state: from which to resume, such as that of an earlier result. The default is `init()`.

        Returns:
            The estimates stacked along time, and the final `state`.
        """
        return driver.run(self, driver.record_for(self, state, y, u, t), state)

    # What follows serves jkf's own filters, and is not part of the public interface.

    def outputs(self, u: Any, t: Any) -> int | None:
        """The number of outputs, if known, given the shapes of one input and one time. Raises if those do not fit."""
        model = model_of(self)
        return None if model is None else checked_outputs(model, u, t)

    def varying(self) -> dict[str, Array]:
        """The matrices and settings that have one entry for each step."""
        model = model_of(self)
        return {} if model is None else model.varying()

    def list_models(self) -> list[Model]:
        """The models that the filter runs."""
        model = model_of(self)
        return [] if model is None else [model]

    def prepared(self, state: StateT | None, first: Sample, record: Record | None) -> tuple[Self, StateT]:
        """The filter and its initial state, once the shapes of the data are known. `record` is None in `step`."""
        state = self.init() if state is None else state
        if record is not None:
            check_sized(state)
        return self, state

    def starting_from(self, prior: Any) -> Self:
        """A copy whose model has the prior of one record."""
        model = vars(self).get("model")
        if not isinstance(model, FunctionModel):
            raise TypeError(f"the record has an initial, which {type(self).__name__} cannot use. Give it to the model.")
        return replaced(self, model=model.starting_from("the record's initial", prior))

    def find_model(self) -> Model | None:
        """The model of the states that the filter estimates, if it has one."""
        return model_of(self)

    def is_regression(self) -> bool:
        """Whether `u` holds the regressors, one for each coefficient."""
        model = model_of(self)
        return model is not None and model.is_regression()

    def assumes_even_times(self) -> bool:
        """Whether the transition ignores the sampling interval."""
        model = self.find_model()
        return model is not None and model.assumes_even_times()

    def is_healthy(self, state: StateT, estimate: Any) -> Bool[Array, ""]:
        """Whether a step stayed finite. Other parts of a state or an estimate may hold NaN for a gap."""
        mean = estimate.mean if provides(estimate, HasMean) else None
        return all_finite((beliefs_in(state), estimate.log_likelihood, mean))

    def check_digits(self, estimates: EstimateT, record: Record, state: StateT | None) -> None:
        """Warn if rounding error has swamped the covariance in a run from `state`."""

    @property
    def gating(self) -> bool:
        """Whether the filter may leave out an outlier, which the estimate's `gated` then shows."""
        return False

    @property
    def is_random(self) -> bool:
        """Whether its results depend on a random key."""
        return False

    def with_key_folded(self, number: Any) -> Self:
        """A copy whose random numbers are independent of those for any other `number`."""
        return self

    def find_run_check(self) -> RunCheck | None:
        """The check to make after a run, if this filter needs one."""
        return None
