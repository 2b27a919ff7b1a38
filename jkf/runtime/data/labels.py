"""What a record's pandas objects call its rows and columns, remembered beside the states and models made from it.

Labels stay out of every pytree, because compiled code must not depend on them. So they do not pass through `jit`.
"""

import math
import numbers
import sys
from typing import Any, NamedTuple

import jax
import numpy as np

from jkf.runtime.data.arrays import is_pandas, is_pandas_table
from jkf.runtime.data.calendars import continue_index
from jkf.runtime.jit.modules import Module
from jkf.runtime.jit.tracing import is_traced

_KEPT = 1024  # rows, in which a forecast looks for the rule of their labels
NO_RULE = "no rule"  # the index of a forecast whose record's labels cannot be continued


class Labels(NamedTuple):
    """What is known of a record beside its numbers. Saved files hold the fields by position, up to `identified`."""

    y: tuple[Any, ...] | None = None  # the names of the outputs
    u: tuple[Any, ...] | None = None  # and of the inputs
    timed: bool = False  # whether the samples came with times
    index: Any = None  # type: ignore[assignment]
    gated: tuple[int, ...] | None = None  # for each output, how many samples in a row the gate has just left out
    interval: float | None = None  # the usual one of a fit's record, or the sample time of a discrete model
    identified: bool = False  # whether a fit or its model came from `identify`
    last: tuple[Any] | None = None  # the last labels of the rows, which a forecast continues
    between_inputs: int = 0  # the rows of a merged record in which no new input comes

    @property
    def counts_samples(self) -> bool:
        """Whether a model was identified without times, so that its unit of time is one sample."""
        return self.identified and not self.timed and self.interval is None


def labels_of(y: Any, u: Any, t: Any) -> Labels:
    """The labels of a record. Its index is that of the first pandas object among its parts."""
    source = next((part for part in (y, u, t) if is_pandas(part)), None)
    if source is None:
        return Labels(timed=t is not None)
    pandas = sys.modules["pandas"]
    index = source.index if is_pandas_table(source) else source
    dated_by_t = is_pandas(t) and t.ndim == 1 and t.dtype.kind == "M" and index.dtype.kind != "M"
    rows = pandas.Index(t) if dated_by_t else index
    is_default = isinstance(rows, pandas.RangeIndex) and rows.start == 0 and rows.step == 1
    return Labels(_columns(y), _columns(u), t is not None, index, last=None if is_default else (rows[-_KEPT:],))


def continue_labels(labels: Labels, steps: int) -> Any:
    """The labels of so many further rows: None if the record had none, and `NO_RULE` if they follow no rule."""
    if labels.last is None:
        return None
    later = continue_index(labels.last[0], steps)
    return NO_RULE if later is None else later


def _columns(data: Any) -> tuple[Any, ...] | None:
    if not is_pandas(data):
        return None
    if data.ndim == 2:
        return tuple(data.columns)
    return None if data.name is None else (data.name,)


def labels_of_sample(y: Any, u: Any, t: Any) -> Labels:
    """The labels of one sample, which may be a row of a DataFrame."""
    outputs, inputs = (tuple(part.index) if is_pandas_table(part) else None for part in (y, u))
    return Labels(outputs, inputs, t is not None)


def attach(owner: Any, note: Any) -> None:
    """Keep a note on one of jkf's modules or on a concrete JAX array. Any other owner, such as a tracer, takes none.

    A state is a tuple, which can hold no attribute, so its note goes on one of its arrays. `copy` and `pickle` keep
    the note of a module, and drop that of an array.
    """
    if note is not None and (isinstance(owner, Module) or (isinstance(owner, jax.Array) and not is_traced(owner))):
        object.__setattr__(owner, "_jkf_note", note)


def attached(owner: Any) -> Any:
    """The note that `attach` left on this very object, or None."""
    try:
        return object.__getattribute__(owner, "_jkf_note")
    except AttributeError:
        return None


def plain_name(name: Any) -> Any:
    """A column's name in the types that a file holds: text, numbers and tuples. Any other becomes its text."""
    if name is None or type(name) in (str, int, bool):
        return name
    if isinstance(name, tuple):
        return tuple(plain_name(part) for part in name)
    if isinstance(name, str):
        return str.__str__(name)  # Of an enumeration that is the value, which it equals.
    if isinstance(name, np.bool_):
        return bool(name)
    if isinstance(name, np.timedelta64) or not isinstance(name, numbers.Real) or math.isnan(name):
        return str(name)
    return int(name) if isinstance(name, numbers.Integral) else float(name)


def column_order(name: str, now: tuple[Any, ...] | None, earlier: tuple[Any, ...] | None) -> list[int] | None:
    """The positions that put named columns in the order in which they came earlier, if they are in another.

    Columns with other names count by position, unless that would put a known name in another's place.
    """
    if not now or not earlier:
        return None
    now = tuple(map(plain_name, now))
    earlier = tuple(map(plain_name, earlier))
    if all(label not in earlier or earlier[i : i + 1] == (label,) for i, label in enumerate(now)):
        return None
    if len(set(now)) == len(now) == len(earlier) and set(now) == set(earlier):
        return [now.index(label) for label in earlier]
    raise ValueError(
        f"{name} has the columns {list(now)}, but had {list(earlier)} before. Pass the same columns, or "
        f"{name}.to_numpy() to take them by position."
    )


def match_columns(name: str, data: Any, earlier: tuple[Any, ...] | None, row: bool = False) -> Any:
    """A DataFrame, or one `row` of it, with its columns in the order in which they came earlier."""
    if not is_pandas_table(data) or data.ndim != (1 if row else 2):
        return data
    order = column_order(name, tuple(data.axes[-1]), earlier)
    return data if order is None else data.take(order, axis=data.ndim - 1)
