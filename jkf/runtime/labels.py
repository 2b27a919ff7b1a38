"""What a record's pandas objects call its rows and columns, remembered beside the states and models made from it.

Labels stay out of every pytree, because compiled code must not depend on them. So they do not pass through `jit`.
"""

import sys
import weakref
from typing import Any, NamedTuple

import jax

from jkf.runtime.arrays import is_pandas

_RECENT, _MOSTLY = 32, 0.75  # rows, and the share of their steps that must be alike


class Labels(NamedTuple):
    """`timed` says that the samples came with times, and `gated` how many in a row a gate has just left out.

    A fit and its model also know the usual `interval` of their record, and whether they were `identified`.
    """

    y: tuple[Any, ...] | None = None
    u: tuple[Any, ...] | None = None
    timed: bool = False
    index: Any = None  # type: ignore[assignment]
    gated: tuple[int, ...] | None = None
    interval: float | None = None
    identified: bool = False
    last: tuple[Any] | None = None  # the last labels of the rows, which a forecast continues


def labels_of(y: Any, u: Any, t: Any) -> Labels:
    """The labels of a record."""
    source = next((part for part in (y, u, t) if is_pandas(part)), None)
    rows = index = getattr(source, "index", source)
    if is_pandas(t) and t.ndim == 1 and t.dtype.kind == "M" and index.dtype.kind != "M":  # type: ignore[union-attr]
        rows = sys.modules["pandas"].DatetimeIndex(t)
    counted = rows is None or (getattr(rows, "start", None), getattr(rows, "step", None)) == (0, 1)
    return Labels(_columns(y), _columns(u), t is not None, index, last=None if counted else (rows[-_RECENT:],))  # type: ignore[index]


def continued(labels: Labels, steps: int) -> Any:
    """The labels of so many further rows, or None if the last ones follow no rule."""
    if labels.last is None:
        return None
    pandas, (rows,) = sys.modules["pandas"], labels.last
    if rows.dtype.kind == "M" and (rule := rows.freq or pandas.DatetimeIndex(rows, freq="infer").freq):
        return pandas.date_range(rows[-1], periods=steps + 1, freq=rule, name=rows.name)[1:]
    if isinstance(rows, pandas.PeriodIndex):
        step = _usual_step(pandas.Index(rows.asi8)) if len(rows) > 1 else rows.freq.n
        step = step and pandas.tseries.frequencies.to_offset(rows.freq.base) * int(step)
    elif rows.dtype.kind == "M" and len(rows) > 2 and rows.day.nunique() == 1 and rows.month.nunique() > 1:
        step = (months := _usual_step(12 * rows.year + rows.month)) and pandas.DateOffset(months=int(months))
    else:
        step = _usual_step(rows) if rows.dtype.kind in "iufmM" and len(rows) > 1 else None
    return pandas.Index([rows[-1] + step * (k + 1) for k in range(steps)], name=rows.name) if step else None


def _usual_step(rows: Any) -> Any:
    intervals = rows[1:] - rows[:-1]
    usual = intervals.sort_values()[(len(intervals) - 1) // 2]
    return usual if usual > 0 * usual and (abs(intervals / usual - 1) < 1e-6).mean() >= _MOSTLY else None


def _columns(data: Any) -> tuple[Any, ...] | None:
    if not is_pandas(data):
        return None
    return tuple(data.columns) if data.ndim == 2 else None if data.name is None else (data.name,)


def labels_of_sample(y: Any, u: Any, t: Any) -> Labels:
    """The labels of one sample, which may be a row of a DataFrame."""
    outputs, inputs = (tuple(part.index) if is_pandas(part) and hasattr(part, "index") else None for part in (y, u))
    return Labels(outputs, inputs, t is not None)


_attached: dict[int, tuple[Any, Any]] = {}


def attach(owner: Any, note: Any) -> None:
    """Keep a note for as long as `owner` lives."""
    if note is not None and type(owner).__weakrefoffset__ and not isinstance(owner, jax.core.Tracer):
        key = id(owner)
        _attached[key] = weakref.ref(owner, lambda _, notes=_attached: notes.pop(key, None)), note  # type: ignore[misc]


def attached(owner: Any) -> Any:
    return _attached.get(id(owner), (None, None))[1]


def order_of(name: str, now: tuple[Any, ...] | None, earlier: tuple[Any, ...] | None) -> list[int] | None:
    """The positions that put named columns in the order in which they came earlier, if they are in another.

    Columns with other names count by position, unless that would put a known name in another's place.
    """
    if (
        not now
        or not earlier
        or all(label not in earlier or earlier[i : i + 1] == (label,) for i, label in enumerate(now))
    ):
        return None
    if len(set(now)) == len(now) == len(earlier) and set(now) == set(earlier):
        return [now.index(label) for label in earlier]
    raise ValueError(
        f"{name} has the columns {list(now)}, but had {list(earlier)} before. Pass the same columns, or "
        f"{name}.to_numpy() to take them by position."
    )


def matched(name: str, data: Any, earlier: tuple[Any, ...] | None, row: bool = False) -> Any:
    """A DataFrame, or one `row` of it, with its columns in the order in which they came earlier."""
    if not is_pandas(data) or data.ndim != 2 - row or not hasattr(data, "axes"):
        return data
    order = order_of(name, tuple(data.axes[-1]), earlier)
    return data if order is None else data.take(order, axis=data.ndim - 1)
