"""A filter for live use, which takes each sensor's readings as they come.

The stream keeps the rows that `merge` would make of the last `lag` of time, and the state after each. A reading goes
into its row, and the states from there on are worked out again when one is next needed.
"""

import bisect
import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.driver import observations_of
from jkf.filters.functions import require_gaussian
from jkf.filters.gate import count_gated
from jkf.filters.smoothing.smoother import smooth_from
from jkf.filters.state import FilterState
from jkf.filters.stepping import JaxStepper, Stepper
from jkf.filters.times import time_reached
from jkf.models.base import Model, checked_outputs, refuse_observation
from jkf.models.functions import FunctionModel
from jkf.runtime.data.arrays import Numbers, finite, float_type, on_device, real, shape_error
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.merging import check_values, checked_variances, same_time_tolerance
from jkf.runtime.data.record import Record, Sample, check_resolution
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.promotion import standard_promotion
from jkf.runtime.jit.tracing import is_traced
from jkf.runtime.warn import NonFiniteWarning, warn

_MOST_WAITING = 10_000  # rows, while a model that needs inputs has had none


class Moments(NamedTuple):
    """An estimate of the state at the time `t`."""

    mean: Float[Array, " size"]
    cov: Float[Array, "dim dim"]
    t: float


class _Entry(NamedTuple):
    values: np.ndarray
    variances: np.ndarray | None


@dataclasses.dataclass
class _Row:
    """All that came for one time, by name. The last three fields are valid while the row counts as filtered."""

    t: float
    entries: dict[str, _Entry] = dataclasses.field(default_factory=dict)
    sample: Any = None
    state: Any = None
    outcome: Any = None


class Stream:
    """Filters readings as they come, and puts a late one in its place. Its memory does not grow with time.

    Its estimates are those that `filter` and `smooth` give for the `merge` of all that it has taken. It reads the
    model's functions once, when it first needs them.

    Args:
        filter: a model, a fit or a Kalman-type filter, or what `compile_c` made of one.
        lag: how long before the newest time a reading may have been taken, in the unit of `t`.
        state: a filter's state to go on from, such as another stream's.
    """

    def __init__(self, filter: Model | Filter | Stepper, lag: float = 0.0, *, state: FilterState | None = None):
        self._stepper = filter if isinstance(filter, Stepper) else JaxStepper(as_filter(filter))
        self.filter = require_gaussian("Stream", self._stepper.filter)
        span = finite("lag", as_seconds("lag", lag))
        if span.ndim or span < 0:
            raise ValueError(f"lag is {lag}, but must be one number that is not negative, in the unit of t.")
        if self.filter.varying():
            raise ValueError("the model has an entry for each step, but a stream has no end. Use a function of t.")
        if not isinstance(state, FilterState | None):
            raise TypeError(f"state must be a Kalman filter's, such as result.state, but is a {type(state).__name__}.")
        self.lag = float(span)
        self._rows: list[_Row] = []
        self._filtered = 0  # how many of them have been filtered
        self._given_state: Any = state
        self._state_before_rows = self._stepper.pack_state(state)  # like those of the rows, in the stepper's form
        self._last_times: dict[str, float] = {}  # by name
        self._intervals: dict[str, float] = {}  # by name, between its last two times
        reached = time_reached(state)
        self._given_time = np.nan if reached is None else float(reached)
        self._held: np.ndarray | None = None  # the last input before the first row
        self._steps = 0 if state is None else int(state.k)  # before the first row
        self._gated: tuple[int, ...] | None = None
        self._warned: set[str] = set()
        self._inputs: int | None = None
        self._layout: Layout | None = None  # unknown until the first input, if the model needs inputs
        self._smooth = jax.jit(functools.partial(_smooth, self.filter))
        self._failure: Exception | None = None  # of the model without inputs
        try:
            self._layout = self._find_layout(None)
        except (TypeError, ValueError, IndexError, AttributeError) as error:
            self._failure = error

    @standard_promotion
    def push(self, name: str, t: Numbers, values: Numbers, variances: Numbers = None) -> None:
        """Take one input or one reading. If it is refused, the stream is as it was.

        Args:
            name: `"u"` for the inputs, or the name of a sensor. For a model without sensors, the readings are `"y"`.
            t: the time at which it was taken.
            values: a number or a vector, with NaN for a missing value of a reading.
            variances: of the reading, which are added to the diagonal of the sensor's `R`.
        """
        time = self._checked_time(name, t)
        entry = self._checked_entry(name, values, variances)
        if name == "u" and self._inputs is None:
            self._take_first_input(entry.values)
        if interval := abs(time - self._last_times.get(name, time)):
            self._intervals[name] = interval if interval > self._tolerance(time) else self._intervals.get(name, np.inf)
        self._last_times[name] = time
        index = self._place(name, time)
        self._rows[index].entries[name] = entry
        if self._held is None and name == "u" and not any("u" in row.entries for row in self._rows[:index]):
            index = 0  # The first input also holds before its time.
        self._filtered = min(self._filtered, index)
        self._forget_old_rows()

    @property
    @standard_promotion
    def estimate(self) -> Moments:
        """The `mean` and `cov` of the state at `t`, the newest time that was pushed."""
        row = self._newest()
        return Moments(row.outcome.mean, row.outcome.cov, row.t)

    @property
    @standard_promotion
    def smoothed(self) -> Moments:
        """The fixed-lag smoothed estimate, at the last time that is at least `lag` old, or else at the first."""
        self._newest()
        wanted = self._lag_ago() + self._tolerance(self._rows[-1].t)
        index = max(bisect.bisect_right(self._rows, wanted, key=_time_of) - 1, 0)
        samples = jax.tree.map(lambda *parts: np.stack(parts), *(row.sample for row in self._rows))
        record = replaced(
            Record(samples.y, samples.u, samples.t), variances=on_device(samples.variances), interval=None
        )
        means, covs = self._smooth(record.padded(), self._stepper.unpack_state(self._state_before_rows))
        mean, cov = jax.device_put((np.asarray(means)[index], np.asarray(covs)[index]))
        return Moments(mean, cov, self._rows[index].t)

    @property
    @standard_promotion
    def state(self) -> FilterState:
        """The filter's state after the newest time, for `forecast`, `save_state` or another stream."""
        return self._stepper.unpack_state(self._newest().state)

    # Checks.

    def _checked_time(self, name: str, t: Numbers) -> float:
        if is_traced(t):
            raise TypeError("t is being traced, but a Stream keeps state. Under jit, use the filter's step.")
        given = finite("t", as_seconds("t", t), "every reading needs a time")
        if given.ndim:
            raise shape_error("t", given.shape, (), "push takes one reading at a time")
        time = float(given)
        if name in self._last_times:
            check_resolution(abs(time), abs(time - self._last_times[name]))
        if self._rows and time < self._oldest_allowed():
            late = self._rows[-1].t - time
            raise ValueError(
                f"{name!r} at t = {time:.10g} is {late:.6g} late, but lag is {self.lag:.6g}. It was left out, and the "
                "stream goes on. To take such readings, raise lag."
            )
        if float_type()(time) < self._given_time:
            raise ValueError(f"{name!r} at t = {time:.10g} is before the given state's {self._given_time:.10g}.")
        return time

    def _checked_entry(self, name: str, values: Numbers, variances: Numbers) -> _Entry:
        array = np.array(real(name, values), ndmin=1)  # a copy, since the caller may fill its buffer again
        if array.ndim != 1:
            raise shape_error(name, array.shape, "(width,)", "push takes one reading at a time")
        check_values(name, array)
        if name == "u" and self._inputs not in (None, len(array)):
            raise shape_error("u", array.shape, (self._inputs,), "the earlier inputs had that shape")
        if name != "u":
            self._check_reading(self._layout, name, len(array))
            for observation in observations_of(self.filter):
                observation.check_values(array[None], 0)
        if variances is None:
            return _Entry(array, None)
        refuse_observation("a reading with variances", self.filter.model)
        if name == "u":
            raise TypeError("variances is given, but only the readings of a nonlinear model take them. Leave it out.")
        self._stepper.check_variances()
        return _Entry(array, checked_variances(name, variances, array))

    def _check_reading(self, layout: Layout | None, name: str, width: int) -> None:
        if layout is None:  # Only the name can be checked so far.
            names = self._names()
            layout = Layout(names, (width,) * len(names))
            if len(self._rows) >= _MOST_WAITING:
                raise ValueError(f"{len(self._rows)} readings wait for the model's first input. Push 'u'.")
        layout.check_reading(name, width)

    def _names(self) -> tuple[str, ...]:
        sensors = self.filter.model.find_sensors()
        return ("y",) if sensors is None else sensors.names

    def _find_layout(self, u: np.ndarray | None) -> Layout:
        model: Any = self.filter.model
        shapes = Sample(np.zeros(1), u, np.zeros(())).shapes()
        outputs = checked_outputs(model, shapes.u, shapes.t)
        return Layout(("y",), (outputs,)) if model.find_sensors() is None else model.find_layout(shapes.u, shapes.t)

    def _take_first_input(self, u: np.ndarray) -> None:
        """Its shape tells those of the readings, so the ones that have waited for it can now be checked."""
        layout = self._find_layout(u)
        for row in list(self._rows):
            for name, entry in list(row.entries.items()):
                try:
                    layout.check_reading(name, len(entry.values))
                except ValueError as error:
                    warn(f"A reading that came before the first input is left out: {error}")
                    del row.entries[name]
        self._rows = [row for row in self._rows if row.entries]
        self._layout = layout
        self._inputs = len(u)
        if not np.isnan(self._given_time):  # The input of a given state holds until this one.
            self._held = np.asarray(self._given_state.last.u)[: len(u)]
        self._filtered = 0

    # The rows.

    def _tolerance(self, time: float) -> float:
        return same_time_tolerance(max(abs(time), self.lag), min(self._intervals.values(), default=np.inf))

    def _lag_ago(self) -> float:
        return self._rows[-1].t - self.lag

    def _oldest_allowed(self) -> float:
        return self._lag_ago() - self._tolerance(self._rows[-1].t)

    def _place(self, name: str, time: float) -> int:
        """The index of the first row at this time that has nothing of this name. If there is none, one is added."""
        first = bisect.bisect_left(self._rows, time - self._tolerance(time), key=_time_of)
        end = bisect.bisect_right(self._rows, time + self._tolerance(time), key=_time_of)
        for index in range(first, end):
            if name not in self._rows[index].entries:
                return index
        self._rows.insert(end, _Row(self._rows[first].t if first < end else time))
        return end

    def _forget_old_rows(self) -> None:
        """Keep the rows that a late reading could still change, and one before them for `smoothed`."""
        old = bisect.bisect_left(self._rows, self._oldest_allowed(), key=_time_of) - 1
        if old <= 0 or self._layout is None:
            return
        self._filter_rows(old)
        for row in self._rows[:old]:
            self._warn_of(row)
            self._steps += 1
        self._state_before_rows = self._rows[old - 1].state
        self._held = self._rows[old - 1].sample.u
        del self._rows[:old]
        self._filtered -= old

    def _newest(self) -> _Row:
        if not self._rows:
            raise ValueError("the stream has no estimate yet. Push an input or a reading first.")
        if self._layout is None:
            raise ValueError(
                f"the model does not run without inputs ({self._failure}). If it needs them, push 'u' first."
            ) from self._failure
        self._filter_rows(len(self._rows))
        return self._rows[-1]

    def _filter_rows(self, count: int) -> None:
        for index in range(self._filtered, count):
            row = self._rows[index]
            row.sample = self._sample(index)
            state = self._rows[index - 1].state if index else self._state_before_rows
            row.state, row.outcome = self._stepper.advance(state, row.sample)
            self._filtered = index + 1
            if row.outcome.refusal is not None:
                self._warn_once(
                    "refused",
                    f"The step at t = {row.t:.10g} was refused: {row.outcome.refusal}. Its estimate is NaN, and the "
                    "stream goes on from the state before it.",
                    NonFiniteWarning,
                )

    def _sample(self, index: int) -> Sample:
        assert self._layout is not None
        row = self._rows[index]
        y: np.ndarray = np.full(self._layout.width, np.nan)
        variances = np.zeros_like(y)
        for name, columns in self._layout.columns().items():
            if entry := row.entries.get(name):
                y[columns] = entry.values
                variances[columns] = 0 if entry.variances is None else entry.variances
        takes_variances = isinstance(self.filter.model, FunctionModel)
        return Sample(y, self._input(index), np.asarray(row.t, y.dtype), None, variances if takes_variances else None)

    def _input(self, index: int) -> np.ndarray | None:
        """The row's own, or else the last before it, or else the first of all."""
        if entry := self._rows[index].entries.get("u"):
            return entry.values.astype(float)
        held = self._rows[index - 1].sample.u if index else self._held
        if held is not None or self._inputs is None:
            return held
        return next(row.entries["u"].values.astype(float) for row in self._rows if "u" in row.entries)

    def _warn_of(self, row: _Row) -> None:
        """Once no late reading can change a row, warn as `run` would."""
        if not self.filter.model.continuous and self._inputs is not None and "u" not in row.entries:
            self._warn_once(
                "added step",
                f"A reading at t = {row.t:.10g} lies between the times of u, and a discrete model takes a whole step "
                "at each. Use a continuous-time model, or give readings the times of u.",
            )
        if not np.asarray(row.outcome.healthy):
            self._warn_once(
                "non-finite",
                f"The stream turned non-finite at t = {row.t:.10g}. Look there for a function that returns NaN or a "
                "state that overflows, and start a new stream.",
                NonFiniteWarning,
            )
        if self.filter.gating and not np.isnan(row.sample.y).all():
            self._gated = count_gated(row.outcome.gated, row.sample.y[None], self._gated, self._steps, self._layout)

    def _warn_once(self, kind: str, message: str, category: type[Warning] = UserWarning) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warn(message, category)


def _smooth(filter: Filter, record: Record, state: FilterState | None) -> tuple[Array, Array]:
    rows, _ = smooth_from.kernel(filter, record, state, full=False)
    return rows.mean, rows.cov


def _time_of(row: _Row) -> float:
    return row.t
