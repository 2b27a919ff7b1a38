"""Logs that each have their own times, as one record."""

import sys
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jkf.runtime.data.arrays import Numbers, device, finite, is_pandas_table, real, refuse, shape_error
from jkf.runtime.data.dates import as_numpy, as_seconds
from jkf.runtime.data.labels import Labels, attach, labels_of
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.record import Record
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced, namespace
from jkf.runtime.warn import warn

_SAME_TIME = 1e-6  # of the smallest median sampling interval: times that differ by less are one
_LONGEST_HOLD = 10  # median intervals of the input, beyond which holding it may be a mistake


class _Log(NamedTuple):
    t: Float[np.ndarray, " N"]
    values: Any  # of shape (N, width)
    variances: Any  # of the same shape, or None
    dated: bool


def merge(*, u: Any = None, x: Any = None, initial: Any = None, **sensors: Any) -> Record:
    """Put logs that each have their own times into one record, with a row for every time at which any has an entry.

    A log is a tuple `(t, values)`, or a pandas Series or DataFrame whose index holds the times. Times are numbers,
    durations or dates, on one clock and in order. `values` has a row for each time.

    Args:
        u: the log of the inputs. Each input holds until the next, and the first also holds before its time.
        x: a log of true states, as `Record` takes them.
        initial: as for `Record`.
        **sensors: the log of each sensor, under the name that it has in the model, with NaN for a missing value. In
            `(t, values, variances)`, each reading's variances are added to the diagonal of the sensor's `R`.

    Returns:
        A `Record`. Its `y` has the sensors' columns in the order of the arguments, and NaN where there is no reading.
    """
    if not sensors:
        raise TypeError("merge got no readings. Pass each sensor's under its name, such as gnss=(t, positions).")
    given = {name: log for name, log in {"u": u, "x": x}.items() if log is not None} | sensors
    logs = {name: _read_log(name, log) for name, log in given.items()}
    _check_one_clock(logs)
    t, rows = _unite_times({name: log.t for name, log in logs.items()})

    def in_rows(name: str, values: Any, blank: float) -> Any:
        return _scatter_rows(values, rows[name], len(t), blank)

    xp = namespace(logs)
    y = xp.concatenate([in_rows(name, logs[name].values, np.nan) for name in sensors], 1)
    inputs = None if u is None else _hold(logs["u"], rows["u"], t)
    truth = None if x is None else in_rows("x", logs["x"].values, np.nan)
    record = Record(y, inputs, t, x=truth, initial=initial)

    variances = None
    if any(log.variances is not None for log in logs.values()):
        parts = [in_rows(name, _variances_or_zeros(logs[name]), 0.0) for name in sensors]
        variances = device(xp.concatenate(parts, 1))
    layout = Layout(tuple(sensors), tuple(logs[name].values.shape[1] for name in sensors))
    record = replaced(record, variances=variances, layout=layout)
    attach(record, _labels(given, logs, t))
    return record


def _read_log(name: str, log: Any) -> _Log:
    if is_pandas_table(log):
        log = _split_table(name, log)
    if not isinstance(log, tuple | list) or len(log) not in ((2,) if name in ("u", "x") else (2, 3)):
        raise TypeError(
            f"{name} must be a tuple (t, values), or a pandas object with the times as its index. Only a sensor's "
            "tuple may have variances as a third entry."
        )
    if is_traced(log[0]):
        raise TypeError(f"the times of {name} are being traced, but they set the record's length. Merge outside jit.")
    t = finite(f"the times of {name}", as_seconds(f"the times of {name}", log[0]), "drop the rows that have no time")
    if t.ndim != 1:
        raise shape_error(f"the times of {name}", t.shape, "(N,)", "the tuple has the times first")
    refuse(f"the times of {name}", np.diff(t, prepend=t[:1]) < 0, t, "times must not decrease; sort the log by time")
    values = real(name, log[1])
    if values.ndim not in (1, 2) or len(values) != len(t):
        raise shape_error(name, values.shape, f"({len(t)},) or ({len(t)}, width)", "give one row for each of its times")
    values = values[:, None] if values.ndim == 1 else values
    check_values(name, values)
    variances = None if len(log) == 2 else checked_variances(name, log[2], values)
    return _Log(t, values, variances, as_numpy(name, log[0]).dtype.kind == "M")


def _split_table(name: str, table: Any) -> tuple[Any, Any]:
    index = table.index
    if isinstance(index, sys.modules["pandas"].RangeIndex) and index.name is None:
        raise ValueError(
            f"{name} has an index that only numbers its rows. Make the times its index with set_index, or pass "
            "(t, values)."
        )
    return index, table


def check_values(name: str, values: Any) -> None:
    """Refuse what cannot be an input, a reading or a true state."""
    if is_traced(values):
        return
    if name == "u":
        refuse(name, ~np.isfinite(values), values, "an input cannot be missing; drop that row, and the last one holds")
    refuse(name, np.isinf(values), values, "mark a missing value with NaN")


def checked_variances(name: str, variances: Numbers, values: Any) -> Any:
    """One for each value, and zero for a missing one."""
    title = f"the variances of {name}"
    array = real(title, variances)
    if array.shape == values.shape[:-1]:
        array = array[..., None]
    elif array.shape != values.shape:
        wanted = f"{values.shape} or {values.shape[:-1]}"
        raise shape_error(title, array.shape, wanted, "give one for each value, or one for each reading")
    xp = namespace(array, values)
    array = xp.where(xp.isnan(values), 0, array)
    if not is_traced(array):
        refuse(title, ~np.isfinite(array) | (array < 0), array, "a variance is finite and not negative")
    return array


def _variances_or_zeros(log: _Log) -> Any:
    return np.zeros(log.values.shape) if log.variances is None else log.variances


def _check_one_clock(logs: dict[str, _Log]) -> None:
    dated = [name for name, log in logs.items() if log.dated]
    counted = [name for name, log in logs.items() if not log.dated and len(log.t)]
    if dated and counted:
        raise TypeError(f"the times of {dated[0]} are dates, but those of {counted[0]} are not. Put all on one clock.")
    if not any(len(log.t) for log in logs.values()):
        raise ValueError("every log is empty, so there is nothing to merge. Check how the data were read.")
    if "u" in logs and not len(logs["u"].t):
        raise ValueError("u is empty. Give at least one input, or leave u out.")


def _median_interval(t: Float[np.ndarray, " N"]) -> float:
    intervals = np.diff(t)
    return float(np.median(intervals[intervals > 0])) if intervals.any() else np.inf


def same_time_tolerance(t: float, interval: float) -> float:
    """How far two times of this size may differ and be one. The sampling interval is infinite if it is not known."""
    return max(4 * float(np.spacing(abs(t))), _SAME_TIME * interval if interval < np.inf else 0)


def _unite_times(times: dict[str, np.ndarray]) -> tuple[Float[np.ndarray, " T"], dict[str, Int[np.ndarray, " N"]]]:
    """The record's times, and each log's rows in it. A time has several rows only if one log repeats it."""
    everything = np.sort(np.concatenate(list(times.values())))
    tolerance = same_time_tolerance(np.abs(everything).max(), min(map(_median_interval, times.values())))
    instants = everything[np.diff(everything, prepend=-np.inf) > tolerance]

    places = {name: np.searchsorted(instants, t, "right") - 1 for name, t in times.items()}
    repeats = np.max([np.bincount(place, minlength=len(instants)) for place in places.values()], 0)
    first_rows = np.cumsum(repeats) - repeats

    def rows_of(place: np.ndarray) -> np.ndarray:
        earlier_at_that_instant = np.arange(len(place)) - np.searchsorted(place, place)
        return first_rows[place] + earlier_at_that_instant

    return np.repeat(instants, repeats), {name: rows_of(place) for name, place in places.items()}


def _scatter_rows(values: Any, rows: Int[np.ndarray, " N"], steps: int, blank: float) -> Any:
    """A table of `steps` rows, with the values in `rows` and `blank` in the others."""
    source = np.full(steps, len(rows))
    source[rows] = np.arange(len(rows))
    return namespace(values).concatenate([values, np.full((1, values.shape[1]), blank)])[source]


def _hold(log: _Log, rows: Int[np.ndarray, " N"], t: Float[np.ndarray, " T"]) -> Any:
    """The latest input at each row."""
    _warn_of_long_holds(log.t, t)
    return log.values[(np.searchsorted(rows, np.arange(len(t)), "right") - 1).clip(0)]


def _warn_of_long_holds(inputs: Float[np.ndarray, " N"], t: Float[np.ndarray, " T"]) -> None:
    """An input that is logged only when it changes rightly holds for long. One with a steady rate does not."""
    interval = _median_interval(inputs)
    longest = _LONGEST_HOLD * interval
    intervals = np.diff(inputs)
    is_steady = len(intervals) >= _LONGEST_HOLD and np.mean(np.abs(intervals - interval) < interval / 2) > 0.9
    if inputs[0] - t[0] > longest or (is_steady and t[-1] - inputs[-1] > longest):
        warn(
            f"u covers the times from {inputs[0]:.10g} to {inputs[-1]:.10g}, but other logs run from {t[0]:.10g} to "
            f"{t[-1]:.10g}. Its first and last values stand in for the rest. Check that the logs share one clock, and "
            "cut them to the times that u covers."
        )
    if is_steady and intervals.max() > longest:
        k = intervals.argmax()
        warn(
            f"u has a gap from t = {inputs[k]:.10g} to {inputs[k + 1]:.10g}, where its samples are usually "
            f"{interval:.3g} apart. The last input holds all that time. If that is wrong, split the logs there."
        )


def _labels(given: dict[str, Any], logs: dict[str, _Log], t: Float[np.ndarray, " T"]) -> Labels:
    """If any log came from pandas, the rows of a result's frame are labelled with the times."""
    tables = {name: log if is_pandas_table(log) else log[1] for name, log in given.items()}
    labels = Labels(u=labels_of(None, tables.get("u"), None).u, timed=True)
    if "u" in logs:
        labels = labels._replace(between_inputs=len(t) - len(logs["u"].t))
    if not any(map(is_pandas_table, tables.values())):
        return labels
    pandas = sys.modules["pandas"]
    if not any(log.dated for log in logs.values()):
        return labels._replace(index=pandas.Index(t, name="t"))
    dates = pandas.DatetimeIndex(np.round(t * 1e6).astype("datetime64[us]"), name="t")
    first = next(iter(given.values()))
    zone = getattr(getattr(first.index if is_pandas_table(first) else first[0], "dtype", None), "tz", None)
    return labels._replace(index=dates if zone is None else dates.tz_localize("UTC").tz_convert(zone))
