"""The `init`, `step` and `run` that every filter and estimator has, and the one scan behind them."""

import abc
import weakref
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jkf.core.algebra import all_finite
from jkf.filters.result import Result, first_bad, warn_if_bad
from jkf.models.base import Model, length_error
from jkf.models.regression import RegressionModel
from jkf.runtime.arrays import Numbers, is_traced, shape_error
from jkf.runtime.frames import T, labelled
from jkf.runtime.record import Record, Sample, one_sample

State = Any
"""A named tuple of arrays, with the number of samples seen so far in `k`."""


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


_unlimited: weakref.WeakValueDictionary[int, "Filter"] = weakref.WeakValueDictionary()
"""By their id, the filters that were found to have nothing that runs out, so that `step` need not ask again."""


class Filter(eqx.Module):
    """A recursion over samples. A subclass writes `init` and `advance`; checks, streaming and scans are here."""

    summed: ClassVar[tuple[str, ...]] = ("log_likelihood",)
    """The fields of an estimate that a result adds up over time."""

    @abc.abstractmethod
    def init(self) -> State:
        """The state before any sample."""

    @abc.abstractmethod
    def advance(self, state: State, sample: Sample) -> tuple[State, Any]:
        """The new state and the estimate, from a sample that has been checked."""

    @abc.abstractmethod
    def outputs(self, u: Any, t: Any) -> int:
        """The number of outputs, given the shapes of one input and one time. Raises if they do not fit."""

    @_LightMethod
    def step(self, state: State, y: Numbers, u: Numbers = None, t: Numbers = None) -> tuple[State, Any]:
        """Take one sample and return the new state and its estimate. NaN in `y` is a missing value."""
        sample = one_sample(y, u, t)
        if sample.t is not None or id(self) not in _unlimited:
            self.check_resume(state, sample.t, 1)
            if not self.limited():
                _unlimited[id(self)] = self
        return _step(self, state, sample)

    def run(self, y: Numbers, u: Numbers = None, t: Numbers = None, state: State = None) -> Result:
        """Scan `step` over a record, from the start or from the `state` of an earlier result."""
        return self.labelled(self.run_record(Record(y, u, t), state), y, u, t)

    def labelled(self, result: T, y: Numbers, u: Numbers, t: Numbers) -> T:
        return labelled(result, y, u, t, self.regression)

    @property
    def regression(self) -> bool:
        """Whether each column of `u` belongs to one of the estimates."""
        return isinstance(self.source(), RegressionModel)

    def run_record(self, record: Record, state: State = None) -> Result:
        self.check_resume(state, record.t, len(record))
        result = _run(self, state, record)
        self.review(result.estimates, result.first_bad_step, record if state is None else None)
        return result

    def review(self, estimates: Any, first_bad_step: Array, record: Record | None) -> None:
        """Outside a trace, warn of a run that failed, and audit one that took a whole record from its start."""
        if not is_traced(first_bad_step):
            if record is not None:
                self.audit(estimates, record)
            warn_if_bad(int(first_bad_step))

    def audit(self, estimates: Any, record: Record) -> None:
        """Warn of anything that makes a finished run doubtful."""

    def source(self) -> Model | None:
        """The model that supplies time-varying matrices, if there is one."""
        return None

    def sampled(self, record: Record) -> Model | None:
        """The model from which to simulate such a record."""
        return self.source()

    @property
    def integrates(self) -> bool:
        """Whether a numerical rule is at work, which a fit has to audit by one more run."""
        return getattr(self.source(), "integrates", False)

    def prepared(self, state: State, first: Sample, record: Record | None) -> tuple[Self, State]:
        """The filter and its starting state, once the shapes of the data are known."""
        return self, self.init() if state is None else state

    def healthy(self, state: State, estimate: Any) -> Bool[Array, ""]:
        return all_finite((state, estimate.log_likelihood))

    def check_resume(self, state: State, t: Any, steps: int) -> None:
        """Refuse to go past the end of the time-varying matrices and settings."""
        for name, entries in self.limited().items():
            done = 0 if state is None or is_traced(state.k) else int(state.k)
            if done + steps > len(entries):
                raise length_error(name, entries, done + steps)

    def limited(self) -> dict[str, Array]:
        model = self.source()
        return self.scheduled() | ({} if model is None else model.varying())

    def scheduled(self) -> dict[str, Array]:
        """The filter's own settings that have one entry for each step."""
        return {}

    def start(self, state: State, samples: Sample, record: Record | None) -> tuple[Self, State, Sample]:
        """Check stacked samples against the filter, and add their matrices. An empty `y` is all missing."""
        steps, p = len(samples.y), self.outputs(*jax.tree.map(lambda leaf: leaf[0], (samples.u, samples.t)))
        if not samples.y.size:
            samples = samples._replace(y=jnp.full((steps, p), jnp.nan, float))
        first = jax.tree.map(lambda leaf: leaf[0], samples)
        if first.y.shape != (p,):
            found, wanted = (first.y.shape, (p,)) if record is None else (samples.y.shape, (steps, p))
            raise shape_error("y", found, wanted, f"the model has {p} output(s), and time is the first axis")
        resumed = state is not None
        ready, state = self._resumed(state, first, record) if resumed else self.prepared(None, first, record)
        model = ready.source()

        entries = {} if model is None else model.varying()
        if model is not None and (resumed or model.horizon != steps):
            entries = model.entries(state.k + jnp.arange(steps))
        return ready, state, samples._replace(entries=entries)

    def _resumed(self, state: State, first: Sample, record: Record | None) -> tuple[Self, State]:
        fresh = jax.eval_shape(lambda: self.prepared(None, first, record)[1])
        if type(state) is type(fresh):
            ready, state = self.prepared(state, first, record)
            if jax.tree.map(jnp.shape, state) == jax.tree.map(lambda leaf: leaf.shape, fresh):
                return ready, state
        raise ValueError(
            "state comes from another kind of filter or model. Pass one from this filter's init, step or run."
        )


def on_one_sample(method: Callable[[Any, State, Sample], Any]) -> Callable[[Any, State, Sample], Any]:
    """Compile a method that takes a single sample, with the checks of a record around it."""

    @jax.jit
    def call(self: Filter, state: State, sample: Sample) -> Any:
        ready, state, samples = self.start(state, jax.tree.map(lambda leaf: leaf[None], sample), None)
        return method(ready, state, jax.tree.map(lambda leaf: leaf[0], samples))

    return call


_step = on_one_sample(lambda self, state, sample: self.advance(state, sample))


@jax.jit
def _run(self: Filter, state: State, record: Record) -> Result:
    ready, state, samples = self.start(state, record.samples(), record)

    def body(state: State, sample: Sample) -> tuple[State, Any]:
        state, estimate = ready.advance(state, sample)
        return state, (estimate, ready.healthy(state, estimate))

    state, (estimates, healthy) = jax.lax.scan(body, state, samples)
    totals = {name: getattr(estimates, name).sum(0) for name in self.summed}
    return Result(estimates, totals, state, first_bad(healthy))
