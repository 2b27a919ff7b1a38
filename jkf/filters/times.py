"""Checks of the sample times, against the model and against the samples before."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.filters.protocols import State
from jkf.filters.state import find_clock
from jkf.models.base import Model
from jkf.runtime.data.arrays import refuse
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels, attached
from jkf.runtime.data.record import Record, Sample, spacing, warn_if_coarse
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced
from jkf.runtime.warn import warn

if TYPE_CHECKING:
    from jkf.filters.base import Filter

_JITTER = 0.25  # of a step; months and a logger's clock stay within it
_SAME_RATE = 1.05  # the largest ratio between the mean intervals of two records that count as one rate


def in_order(record: Record) -> Bool[Array, " T"]:
    """Which times are finite and do not go back. Under jit, vmap or grad the others cannot be refused."""
    if record.t is None:
        return jnp.ones(len(record), bool)
    return jnp.diff(record.t, prepend=record.t[:1]) >= 0


def time_reached(state: State | None) -> Float[Array, "..."] | None:
    """The time of a state's last sample, which is NaN before the first. None if the state keeps no time."""
    inner = find_clock(state)
    return inner.last.t if inner is not None and isinstance(inner.last, Sample) else None


def out_of_order(t: Float[Array, " T"], reached: Float[Array, "..."]) -> Bool[Array, " T"]:
    """Which times are not finite, or are less than an earlier one or than the time `reached`."""
    times = jnp.append(reached.max(), t)
    latest = jax.lax.cummax(jnp.where(jnp.isfinite(times), times, -jnp.inf))
    return ~jnp.isfinite(t) | (t < latest[:-1])


def move_to_padding(record: Record, skipped: Bool[Array, " T"]) -> tuple[Record, Int[Array, " T"]]:
    """The record with the `skipped` samples moved to its end as padding, and each sample's new row."""
    order = jnp.argsort(skipped, stable=True)
    length = (~skipped).sum(dtype=jnp.int32)
    rows = order[jnp.minimum(jnp.arange(len(skipped)), jnp.maximum(length - 1, 0))]
    moved: Any = record.map_rows(lambda part: part[rows])
    return replaced(moved, t=jnp.nan_to_num(moved.t), length=length), jnp.argsort(order)


def with_nan_where(skipped: Bool[Array, "*T"], estimate: Any) -> Any:
    """An estimate, or a stack of them, that is NaN for a skipped sample."""

    def blanked(leaf: Array) -> Array:
        blank = jnp.nan if jnp.issubdtype(leaf.dtype, jnp.floating) else jnp.zeros_like(leaf)
        return jnp.where(jnp.expand_dims(skipped, range(skipped.ndim, leaf.ndim)), blank, leaf)

    return jax.tree.map(lambda leaf: blanked(jnp.asarray(leaf)), estimate)


def check_times(filter: Filter, state: State | None, t: Any, earlier: Labels | None) -> None:
    """Refuse times that go back or have gone missing, and warn of uneven ones that the model would ignore."""
    if t is None:
        model = filter.find_model() if earlier is not None and earlier.timed else None
        if model is not None and not model.linear:
            raise ValueError(
                "t is missing, but the samples before had times, which the model may use. Pass t here too."
            )
    elif not is_traced(t):
        last = time_reached(state)
        if last is not None and not is_traced(last):
            first = np.asarray(t, last.dtype).flat[0]
            reached = np.asarray(last).max()
            refuse("t", first < reached, first, f"times must not decrease, and the state is already at t = {reached}")
            warn_if_coarse(abs(first), first - reached)
        if np.size(t) > 1:
            if filter.assumes_even_times():
                _check_even_times(filter, np.asarray(t))
            else:
                _check_unit_of_time(filter.find_model(), np.asarray(t))


def _check_even_times(filter: Filter, t: Float[np.ndarray, " T"]) -> None:
    """Warn if the times are uneven, or have another interval than the model was identified or discretised for."""
    if description := describe_uneven_step("t", t):
        warn(
            f"t is uneven: {description}, but a discrete linear model takes every step alike. Add rows of NaN for "
            "absent samples, use a continuous-time model, or leave t out."
        )
    interval = (attached(filter.find_model()) or Labels()).interval
    if interval:
        _check_interval(
            t,
            interval,
            f"this discrete model was made for samples {interval:.6g} apart. Resample the record, or convert the model "
            "with jkf.to_continuous. If only the unit differs, leave t out.",
        )


def _check_unit_of_time(model: Model | None, t: Float[np.ndarray, " T"]) -> None:
    """Warn if a model in continuous time was identified without times, and these do not count samples."""
    if model is not None and model.continuous and (attached(model) or Labels()).counts_samples:
        _check_interval(
            t,
            1.0,
            "this model was identified without t, so its unit of time is one sample. Leave t out, or identify the "
            "model with t.",
        )


def _check_interval(t: Float[np.ndarray, " T"], expected: float, explanation: str) -> None:
    usual = np.median(np.diff(t))
    if abs(usual - expected) > _JITTER * expected:
        warn(f"t advances by {usual:.6g}, but {explanation}")


def describe_uneven_step(name: str, times: Any, unit: str = "") -> str | None:
    """The first step of these times that is far from the usual one, in words. None if there is no such step."""
    intervals = np.diff(np.asarray(times))
    if not len(intervals):
        return None
    usual = np.median(intervals)
    uneven = np.abs(intervals - usual) > _JITTER * usual
    if not uneven.any():
        return None
    k = int(uneven.argmax())
    return f"{name}[{k + 1}] − {name}[{k}] is {intervals[k]:.6g}{unit} where most steps are {usual:.6g}{unit}"


def warn_if_index_is_uneven(record: Record) -> None:
    """Without `t` the rows count as evenly spaced, which misreads a pandas index from which rows are absent."""
    index = record.labels.index
    if record.t is not None or index is None:
        return
    is_numeric = index.dtype.kind in "iuf"
    is_dated = index.dtype.kind in "mM" or index.inferred_type in ("period", "date", "datetime")
    if not (is_numeric or is_dated) or index.hasnans or not index.is_monotonic_increasing:
        return
    if description := describe_uneven_step("index", as_seconds("the index", index), " s" if is_dated else ""):
        warn(
            f"The record's index is uneven: {description}. But t is not given, so the rows are taken as evenly spaced. "
            "If samples are absent, add rows of NaN or resample; a structure in continuous time can take the index "
            "as t. If the index does not hold the times, call reset_index(drop=True)."
        )


def unlike_spacing(records: list[Record]) -> str | None:
    """A message if the records were not sampled at one rate."""
    steps = {i: step for i, record in enumerate(records) if (step := spacing(record))}
    if not steps or max(steps.values()) <= _SAME_RATE * min(steps.values()):
        return None
    fast = min(steps, key=lambda i: steps[i])
    slow = max(steps, key=lambda i: steps[i])
    return (
        f"t advances by {steps[fast]:.6g} in record {fast} and by {steps[slow]:.6g} in record {slow}, but a discrete "
        "model takes every step alike. Resample them to one rate, or use a continuous-time model."
    )


def check_spacing(filter: Filter, records: list[Record]) -> None:
    problem = unlike_spacing(records) if len(records) > 1 and filter.assumes_even_times() else None
    if problem:
        warn(problem)
