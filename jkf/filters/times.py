"""Times held against the model and against the samples before."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jkf.models.base import Model
from jkf.runtime.arrays import is_traced, refuse
from jkf.runtime.labels import Labels
from jkf.runtime.record import Record, Sample, spacing, warn_if_coarse
from jkf.runtime.warn import warn

_JITTER = 0.25  # of a step; months and a logger's clock stay within it
_SAME_RATE = 1.05  # and so does their average


def in_order(record: Record) -> Bool[Array, " T"]:
    """Which times are finite and do not go back. Traced times could not be refused."""
    if record.t is None:
        return jnp.ones(len(record), bool)
    return jnp.diff(record.t, prepend=record.t[:1]) >= 0


def check_times(filter: Any, state: Any, t: Any, earlier: Labels | None) -> None:
    if t is None:
        if earlier is not None and earlier.timed and not getattr(_model(filter), "linear", True):
            raise ValueError(
                "t is missing, but the samples before had times, which the model may use. Pass t here too."
            )
    elif not is_traced(t):
        last = getattr(getattr(state, "inner", state), "last", None)
        if isinstance(last, Sample) and not is_traced(last.t):
            first, reached = np.asarray(t, last.t.dtype).flat[0], np.asarray(last.t)
            refuse("t", first < reached, first, f"times must not decrease, and the state is already at t = {reached}")
            warn_if_coarse(abs(first), first - reached)
        if np.ndim(t) and _is_timeless(filter):
            _warn_if_uneven(np.diff(np.asarray(t)))


def _model(filter: Any) -> Any:
    """That of a joint filter is the one at its prior's mean."""
    return filter.augmented.nominal if hasattr(filter, "augmented") else getattr(filter, "model", None)


def _is_timeless(filter: Any) -> bool:
    """Whether every step is the same, however long it took."""
    if not isinstance(model := _model(filter), Model):
        return hasattr(filter, "arx")
    still = getattr(model, "regression", False) and not is_traced(Q := vars(model)["Q"]) and not np.asarray(Q).any()
    return model.linear and not model.continuous and not model.varying().keys() & {"A", "Q", "G"} and not still


def _warn_if_uneven(intervals: np.ndarray) -> None:
    if len(intervals) and (odd := np.abs(intervals - (usual := np.median(intervals))) > _JITTER * usual).any():
        k = int(odd.argmax())
        warn(
            f"t is uneven: t[{k + 1}] − t[{k}] is {intervals[k]:.6g} where most steps are {usual:.6g}, but a discrete "
            "linear model takes every step alike. Add rows of NaN for absent samples, use a continuous-time model, "
            "or leave t out."
        )


def unlike_spacing(records: list[Record]) -> str | None:
    """What is wrong with records that were not sampled at one rate."""
    steps = {i: step for i, record in enumerate(records) if (step := spacing(record))}
    if not steps or max(steps.values()) <= _SAME_RATE * min(steps.values()):
        return None
    fast, slow = (pick(steps, key=steps.__getitem__) for pick in (min, max))
    return (
        f"t advances by {steps[fast]:.6g} in record {fast} and by {steps[slow]:.6g} in record {slow}, but a discrete "
        "model takes every step alike. Resample them to one rate, or use a continuous-time model."
    )


def check_spacing(filter: Any, records: list[Record]) -> None:
    if len(records) > 1 and _is_timeless(filter) and (problem := unlike_spacing(records)):
        warn(problem)
