"""Measurements, inputs and times: a whole record, and one sample of it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.runtime.data.arrays import (
    Numbers,
    device,
    finite,
    float_type,
    is_pandas_table,
    owned,
    real,
    refuse,
    shape_error,
)
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels, attach, attached, column_order, labels_of
from jkf.runtime.data.layout import Layout
from jkf.runtime.jit.modules import Module, replaced
from jkf.runtime.jit.tracing import is_traced, namespace
from jkf.runtime.warn import warn

_NO_GAPS = "only y may have gaps; interpolate the input, or split the record there"
_EVEN = 1e-9  # of an interval: the most by which intervals may differ and count as equal
_FINE = 1000  # times its rounding: the shortest interval that passes without a warning
_SHORTEST = 128  # of the padded lengths
_LONGEST = 2**17  # that is padded; beyond that, compiling is the smaller part of the wait


class Sample(NamedTuple):
    """What one step sees. `entries` holds that step's values of a model's time-varying matrices."""

    y: Any
    u: Any = None
    t: Any = None
    entries: dict[str, Array] | None = None
    variances: Any = None  # that the readings came with
    x: Any = None  # the true state, for an objective

    def select_outputs(self, columns: slice) -> "Sample":
        y, variances = jax.tree.map(lambda part: part[columns], (self.y, self.variances))
        return self._replace(y=y, variances=variances)

    def shapes(self) -> "Sample":
        return _shapes(self[:3], 0)


def _shapes(parts: tuple[Any, ...], leading: int) -> Sample:
    return Sample(*jax.tree.map(lambda part: jax.ShapeDtypeStruct(part.shape[leading:], float_type()), parts))


class Record(Module):
    """One experiment.

    Args:
        y: the outputs, of shape `(T, p)` or `(T,)`, with NaN for a gap.
        u: the inputs, of shape `(T, m)` or `(T,)`.
        t: the times, of shape `(T,)`. Dates and durations count in seconds.
        x: the true states, of shape `(T, size)`, with NaN for what is unknown. Only the objectives `"state_error"`
            and `"state_likelihood"` of `fit` read them.
        initial: a `Gaussian` that replaces a nonlinear model's `initial` for this record.
    """

    y: Float[Array, "T p"]
    u: Float[Array, "T ..."] | None
    t: Float[Array, " T"] | None
    length: Int[Array, ""] | None  # the number of real samples, where the record was padded
    interval: Float[Array, ""] | None  # between any two samples, where it is known to be always the same
    x: Float[Array, "T size"] | None = None
    initial: Any = None
    variances: Float[Array, "T p"] | None = None  # that the readings of a merged record came with
    layout: Layout | None = eqx.field(static=True, default=None)  # of the sensors in y

    def __init__(self, y: Numbers, u: Numbers = None, t: Numbers = None, *, x: Numbers = None, initial: Any = None):
        _check_indexes({"y": y, "u": u, "t": t, "x": x})
        attach(self, labels_of(y, u, t))
        y = _outputs(y)
        if y.ndim not in (1, 2) or y.size == 0:
            raise shape_error(
                "y", y.shape, "(T,) or (T, p)", "put at least one sample along the first axis; vmap a batch"
            )
        steps = len(y)
        u = None if u is None else finite("u", u, _NO_GAPS)
        t = None if t is None else _seconds(t)
        _check_orientation({"y": y, "u": u, "t": t})
        self.y = device(y.reshape(steps, -1))
        self.u = None if u is None else _inputs(u, steps)
        self.t, self.interval = (None, None) if t is None else _times(t, steps)
        self.length = None
        self.x = None if x is None else _true_states(x, steps)
        self.initial = initial
        self.variances = None
        self.layout = None

    def __len__(self) -> int:
        return len(self.y)

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of a merged record's sensors, in the order of their columns in `y`."""
        return () if self.layout is None else self.layout.names

    def readings(self, name: str) -> tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N width"]]:
        """Return the times and the values of one sensor's readings in a merged record."""
        if self.layout is None or name not in self.sensors:
            raise ValueError(f"the record has no sensor {name!r}. Its sensors are {list(self.sensors)}.")
        values = np.asarray(self.y)[:, self.layout.columns()[name]]
        rows = ~np.isnan(values).all(1)
        return (np.arange(len(self)) if self.t is None else np.asarray(self.t))[rows], values[rows]

    @property
    def steps(self) -> Int[Array, ""] | int:
        """The number of real samples."""
        return len(self) if self.length is None else self.length

    @property
    def labels(self) -> Labels:
        return attached(self) or Labels(timed=self.t is not None)

    @property
    def shown_labels(self) -> Labels:
        """For a result, in which outputs without names are called by their sensors."""
        labels = self.labels
        return labels if self.layout is None or labels.y else labels._replace(y=self.layout.name_channels())

    def samples(self, entries: dict[str, Array] | None = None) -> Sample:
        """All samples, stacked for `lax.scan`."""
        return Sample(self.y, self.u, self.t, entries, self.variances, self.x)

    def shapes(self) -> Sample:
        """The shapes of one sample."""
        return _shapes((self.y, self.u, self.t), 1)

    def map_rows(self, function: Callable[[Any], Any]) -> "Record":
        """A copy with a function applied to each part that has a row for each sample."""
        parts = {"y": self.y, "u": self.u, "t": self.t, "x": self.x, "variances": self.variances}
        return replaced(self, **jax.tree.map(function, parts))

    def active(self) -> Bool[Array, " T"] | None:
        """Which samples are real, or None if all are."""
        return None if self.length is None else jnp.arange(len(self)) < self.length

    def padded(self, steps: int | None = None) -> "Record":
        """The record filled up to so many steps, by default one of a few lengths, which then share compiled code."""
        if steps is None and (is_traced(self) or len(self) > _LONGEST):
            return self
        xp = namespace(self)
        steps = steps or capacity(len(self))

        def extended(leaf: Any, **how: Any) -> Any:
            return device(xp.pad(xp.asarray(leaf), [(0, steps - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **how))

        longer = self.map_rows(lambda leaf: extended(leaf, mode="edge"))
        y, x = jax.tree.map(lambda leaf: extended(leaf, constant_values=np.nan), (self.y, self.x))
        return replaced(longer, y=y, x=x, length=np.int32(len(self)))

    def trimmed(self, rows: Any) -> Any:
        """A pytree with one row for each sample of the padded record, cut back to this one's length."""

        def cut(leaf: Any) -> Any:
            if len(leaf) == len(self):
                return leaf
            return leaf[: len(self)] if is_traced(leaf) else jax.device_put(np.asarray(leaf)[: len(self)])

        return jax.tree.map(cut, rows)


def holds_records(y: Any) -> bool:
    return isinstance(y, list | tuple) and any(isinstance(record, Record) for record in y)


def list_records(y: Any, u: Numbers, t: Numbers) -> list[Any]:
    """The records of arguments that are arrays, a record, or a list of records."""
    records = [y] if isinstance(y, Record) else y
    if not holds_records(records):
        return [Record(y, u, t)]
    if not all(isinstance(record, Record) for record in records):
        raise TypeError("y mixes records with other things: wrap each experiment in jkf.Record(y, u, t).")
    if u is not None or t is not None:
        raise ValueError("u or t is given beside records: put each record's own in jkf.Record(y, u, t).")
    return list(records)


def order_columns(record: Record, earlier: Labels) -> Record:
    """The record with its named columns in the order in which they came earlier."""
    labels = record.labels
    if order := column_order("y", labels.y, earlier.y):
        record = replaced(record, y=device(np.asarray(record.y)[:, order]))
        labels = labels._replace(y=earlier.y)
        attach(record, labels)
    if order := column_order("u", labels.u, earlier.u):
        record = replaced(record, u=device(np.asarray(record.u)[:, order]))
        attach(record, labels._replace(u=earlier.u))
    return record


def spacing(record: Record) -> float | None:
    """The usual time from one sample to the next, if there are times."""
    if record.t is None or is_traced(record) or len(record) < 2:
        return None
    intervals = np.diff(np.asarray(record.t, float))
    usual = np.quantile(intervals, 0.5, method="lower")
    return float(intervals[np.abs(intervals - usual) <= usual / 2].mean()) or None


def elapsed(record: Record) -> Float[np.ndarray, " T"]:
    """The time since the first sample. Without times, samples are one apart."""
    return np.arange(len(record), dtype=float) if record.t is None else np.asarray(record.t, float) - float(record.t[0])


def capacity(steps: int) -> int:
    """The padded length: a power of two for a short record. A long one grows by at most a quarter, to spare memory."""
    grain = max(2 ** ((steps - 1).bit_length() - (0 if steps <= 4096 else 3)), _SHORTEST)
    return -(-steps // grain) * grain


def one_sample(y: Numbers, u: Numbers, t: Numbers) -> Sample:
    """Check the arguments of a single step. They stay in NumPy, which `jit` takes in fastest."""
    y = _outputs(y)
    if y.ndim > 1 or y.size == 0:
        raise shape_error("y", y.shape, "() or (p,)", "step takes one sample; run takes a record")
    if u is not None:
        u = finite("u", u, _NO_GAPS)
        u = owned(u if u.ndim else u[None])
    if t is not None:
        t = owned(_seconds(t))
        if t.ndim:
            raise shape_error("t", t.shape, (), "step takes the time of one sample")
    return Sample(owned(y if y.ndim else y[None]), u, t)


def _check_indexes(parts: dict[str, Any]) -> None:
    """Refuse pandas objects of one length whose rows have different labels."""
    indexes = [(name, part.index) for name, part in parts.items() if is_pandas_table(part)]
    for name, index in indexes[1:]:
        first, expected = indexes[0]
        if len(index) != len(expected) or index.equals(expected):
            continue
        # Times that were numbered anew say nothing against the others' order. The same labels in another order do.
        if name != "t" or index.isin(expected).all():
            raise ValueError(
                f"{first} and {name} have different indexes. Align them, or pass {name}.to_numpy() to pair them "
                "by position."
            )


def _check_orientation(parts: dict[str, Any]) -> None:
    """Refuse parts that differ in their number of rows, and would agree if some were transposed."""
    shapes = {name: part.shape for name, part in parts.items() if part is not None and part.ndim}
    if len({shape[0] for shape in shapes.values()}) == 1:
        return
    steps = max(shapes["y"])
    sideways = [name for name, shape in shapes.items() if shape[0] != steps]
    if all(shapes[name][1:] == (steps,) for name in sideways):
        name = sideways[0]
        transposes = " and ".join("t.ravel()" if part == "t" else f"{part}.T" for part in sideways)
        wanted = (steps,) if name == "t" else shapes[name][::-1]
        raise shape_error(name, shapes[name], wanted, f"each sample is a row, so pass the transpose, {transposes}")


def _outputs(y: Numbers) -> Any:
    y = real("y", y)
    if isinstance(y, np.ndarray):
        refuse("y", np.isinf(y), y, "mark a missing value with NaN")
    return y


def _inputs(u: Any, steps: int) -> Array:
    if u.ndim not in (1, 2, 3) or len(u) != steps:
        raise shape_error("u", u.shape, f"({steps},) or ({steps}, m)", f"give one row for each of the {steps} samples")
    return device(u[:, None] if u.ndim == 1 else u)


def _true_states(x: Numbers, steps: int) -> Array:
    x = real("x", x)
    if x.ndim not in (1, 2) or len(x) != steps or x.size == 0:
        raise shape_error("x", x.shape, f"({steps}, size)", "give a true state for each sample, NaN where unknown")
    if not is_traced(x):
        refuse("x", np.isinf(x), x, "mark what is unknown with NaN")
    return device(x.reshape(steps, -1))


def _seconds(t: Numbers) -> Any:
    return finite("t", as_seconds("t", t), "every sample needs a time; drop the samples that have none")


def warn_if_coarse(t: float, interval: float) -> None:
    if 0 < interval < _FINE * np.spacing(np.float64(t)):
        warn(
            f"t is too large to hold its intervals: it is rounded to {np.spacing(np.float64(t)):.1g}, and dates count "
            "in seconds since 1970. Subtract the first time from all."
        )


def check_resolution(t: float, interval: float) -> None:
    if float_type() is np.float32 and np.finfo(np.float32).eps * t > interval / 10 > 0:
        raise ValueError(
            "t is too large for float32 to hold its intervals. Subtract t[0], or switch on jax_enable_x64."
        )


def _times(t: Any, steps: int) -> tuple[Array, Array | None]:
    """The checked times, and their interval if it is known to be constant."""
    if t.shape != (steps,):
        remedy = "give one time for each sample"
        if t.ndim == 0:
            remedy += f"; for a sampling interval dt, that is dt * np.arange({steps})"
        elif t.ndim == 2 and len(t) == steps and t.shape[1] > 1:
            remedy += "; for several experiments, pass a list of jkf.Record"
        raise shape_error("t", t.shape, (steps,), remedy)
    if is_traced(t) or steps < 2:
        return device(t), None
    intervals = np.diff(t, prepend=t[0])
    refuse("t", intervals < 0, t, "times must not decrease; sort the record by time")
    check_resolution(np.abs(t).max(), np.median(intervals[1:]))
    # Only the rounding of the times themselves may be evened out, and only where it is tiny beside an interval.
    interval = (t[-1] - t[0]) / (steps - 1)
    warn_if_coarse(np.abs(t).max(), interval)
    jitter = min(4 * np.finfo(float).eps * np.abs(t).max(), _EVEN * interval)
    return device(t), device(interval) if np.ptp(intervals[1:]) <= jitter else None
