"""Measurements, inputs and times: a whole record, and one sample of it."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jkf.runtime.arrays import Numbers, device, finite, float_type, is_pandas, is_traced, real, refuse, shape_error

_NO_GAPS = "only y may have gaps; interpolate the input, or split the record there"


class Sample(NamedTuple):
    """What one step sees. `entries` holds that step's values of a model's time-varying matrices."""

    y: Any
    u: Any = None
    t: Any = None
    entries: dict[str, Array] | None = None


class Record(eqx.Module):
    """One experiment: outputs `y`, with NaN for a gap, and optionally inputs `u` and times `t`.

    `y` is `(T, p)` or `(T,)`, `u` is `(T, m)` or `(T,)`, and `t` is `(T,)`. Dates and durations count in seconds.
    """

    y: Float[Array, "T p"]
    u: Float[Array, "T ..."] | None
    t: Float[Array, " T"] | None
    length: Array | None  # the number of real samples, where the record was padded to join a stack
    even: bool = eqx.field(static=True)

    def __init__(self, y: Numbers, u: Numbers = None, t: Numbers = None):
        if is_pandas(y) and is_pandas(u) and len(y) == len(u) and not y.index.equals(u.index):
            raise ValueError(
                "y and u have different indexes. Align them, or pass u.to_numpy() to pair them by position."
            )
        y = _outputs(y)
        if y.ndim not in (1, 2) or y.size == 0:
            raise shape_error(
                "y", y.shape, "(T,) or (T, p)", "put at least one sample along the first axis; vmap a batch"
            )
        steps = len(y)
        self.y = device(y.reshape(steps, -1))
        self.u = self.length = None
        if u is not None:
            u = finite("u", u, _NO_GAPS)
            if u.ndim not in (1, 2, 3) or len(u) != steps:
                raise shape_error(
                    "u", u.shape, f"({steps},) or ({steps}, m)", f"give one row for each of the {steps} samples"
                )
            self.u = device(u[:, None] if u.ndim == 1 else u)
        self.t, self.even = (None, False) if t is None else _times(t, steps)

    def __len__(self) -> int:
        return len(self.y)

    def samples(self, entries: dict[str, Array] | None = None) -> Sample:
        """All samples, stacked for `lax.scan`."""
        return Sample(self.y, self.u, self.t, entries)


def one_sample(y: Numbers, u: Numbers, t: Numbers) -> Sample:
    """Check the arguments of a single step. They stay in NumPy, which `jit` takes in fastest."""
    y = _outputs(y)
    if y.ndim > 1 or y.size == 0:
        raise shape_error("y", y.shape, "() or (p,)", "step takes one sample; run takes a record")
    if u is not None:
        u = finite("u", u, _NO_GAPS)
        u = u if u.ndim else u[None]
    if t is not None:
        t = _seconds(t)
        if t.ndim:
            raise shape_error("t", t.shape, (), "step takes the time of one sample")
    return Sample(y if y.ndim else y[None], u, t)


def _outputs(y: Numbers) -> Any:
    y = real("y", y)
    if isinstance(y, np.ndarray):
        refuse("y", np.isinf(y), y, "mark a missing value with NaN")
    return y


def _seconds(t: Numbers) -> Any:
    if not is_traced(t):
        if is_pandas(t) and getattr(t, "dtype", np.dtype(float)).kind == "M":
            t = t.to_numpy("datetime64[ns]")
        stamps = np.asarray(t)
        if stamps.dtype == object and stamps.size and hasattr(stamps.flat[0], "isoformat"):
            stamps = stamps.astype("datetime64[us]")
        if stamps.dtype.kind == "M":
            stamps = stamps.astype("datetime64[us]") - np.datetime64(0, "us")
        if stamps.dtype.kind == "m":
            t = stamps / np.timedelta64(1, "s")
    return finite("t", t, "every sample needs a time; drop the samples that have none")


def _times(t: Numbers, steps: int) -> tuple[Array, bool]:
    """The checked times, and whether they are known to be evenly spaced."""
    t = _seconds(t)
    if t.shape != (steps,):
        raise shape_error("t", t.shape, (steps,), "give one time for each sample")
    if is_traced(t) or steps < 2:
        return device(t), False
    intervals = np.diff(t, prepend=t[0])
    refuse("t", intervals < 0, t, "times must not decrease; sort the record by time")
    resolution = np.finfo(float_type()).eps * np.abs(t).max()
    if float_type() is np.float32 and resolution > np.median(intervals[1:]) / 10 > 0:
        raise ValueError(
            "t is too large for float32 to hold its intervals. Subtract t[0], or switch on jax_enable_x64."
        )
    return device(t), bool(np.ptp(intervals[1:]) <= 4 * resolution)
