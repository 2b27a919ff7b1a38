"""The one case in which the state before a record is not left unknown: a step test that begins just before its step.

The transient from an unknown state looks like the response to that step, so the record could not give the gain. Unless
the output is seen to move before the step, the plant is taken to have been in steady state at the input's initial
value.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.core.gaussian import Gaussian
from jkf.models.linear import LinearModel
from jkf.runtime.data.arrays import shape_error
from jkf.runtime.data.record import Record
from jkf.runtime.jit.tracing import namespace

NOTE = (
    "The record begins just before a step, so the plant is taken to have been at rest, in steady state at the "
    "input's initial value. The gain depends on that: if the output was still moving, record for longer before "
    "the step."
)

_EARLY = 0.2  # of the record: a later step leaves enough samples to show the state before it
_CLEAN = 0.05  # of a step's height: the most by which the input otherwise varies
_SIGNIFICANT = 2.5  # standard errors of a trend
_VISIBLE = 0.02  # of an output's range
_LEAD_IN = 100  # samples
_SETTLING = 3  # times the length of a record

Rows = Float[np.ndarray, "T m+p"]


def inputs_before(before: Any, inputs: int) -> Float[np.ndarray, " m"] | None:
    """A structure's argument `before`, with one value for each input."""
    if before is None:
        return None
    values = np.atleast_1d(np.asarray(before, float))
    if values.shape != (inputs,):
        raise shape_error("before", values.shape, (inputs,), "give one value for each input")
    return values


def rows_at_rest(series: list[Rows], inputs: int) -> list[int] | None:
    """How many rows each record has before its step, if all are step tests from rest."""
    steps = [_early_step(part[:, :inputs]) for part in series]
    if not all(steps):
        return None
    if any(_moves(y, step) for part, step in zip(series, steps, strict=True) for y in part[:, inputs:].T):
        return None
    return steps


def _early_step(u: Float[np.ndarray, "T m"]) -> int:
    """The row at which an input makes its only change, if that is early and no input changed before. Else zero."""
    away = np.abs(u - u[0]) > np.ptp(u, axis=0) / 2
    step = int(away.any(1).argmax())
    if not 0 < step <= _EARLY * len(u):
        return 0
    after = u[step:, away[step]]
    height = np.abs(after.mean(0) - u[0, away[step]])
    return step if (after.std(0) < _CLEAN * height).any() else 0


def _moves(y: Float[np.ndarray, " T"], step: int) -> bool:
    """Whether an output has a trend before the step."""
    rows = np.flatnonzero(~np.isnan(y[:step]))
    if len(rows) < 3:
        return False
    slope = np.polyfit(rows, y[rows], 1)[0]
    slope_error = _noise_std(y[~np.isnan(y)]) / np.linalg.norm(rows - rows.mean())
    visible = abs(slope) * np.ptp(rows) > _VISIBLE * (np.nanmax(y) - np.nanmin(y))
    return bool(visible and abs(slope) > _SIGNIFICANT * slope_error)


def _noise_std(y: np.ndarray) -> Any:
    """From second differences, in which a smooth response all but cancels."""
    return np.diff(y, 2, axis=0).std(0) / np.sqrt(6)


def with_lead_in(series: Rows, inputs: int, step: int) -> Rows:
    """The series with synthetic samples at rest in front. They serve only to find an initial guess and an order."""
    lead_in = np.tile(series[:step].mean(0), (min(_LEAD_IN, len(series)), 1))
    noise_std = _noise_std(series[:, inputs:])
    lead_in[:, inputs:] += noise_std * np.random.default_rng(0).normal(size=lead_in[:, inputs:].shape)
    return np.vstack([lead_in, series])


def record_from_rest(u: Float[np.ndarray, " m"], record: Record) -> Record:
    """The record for a model that starts in steady state at the input `u`.

    A record that begins at another input gets rows in front that hold its own first input, with NaN for the outputs.
    The model settles to that input during those rows.
    """
    inputs = np.asarray(record.u)
    if (np.abs(inputs[0] - u) <= _CLEAN * np.ptp(inputs, axis=0)).all():
        return record
    padding = [(_SETTLING * len(record), 0), (0, 0)]
    return Record(np.pad(record.y, padding, constant_values=np.nan), np.pad(inputs, padding, "edge"))


class FromRest(NamedTuple):
    """A `build` whose model starts in its steady state for the input `u`."""

    build: Callable[[Any], LinearModel]
    u: Float[np.ndarray, " m"]

    def __call__(self, params: Any) -> LinearModel:
        model: Any = self.build(params)
        xp = namespace(model)
        drive = xp.asarray(model.B) @ self.u + (0 if model.c is None else xp.asarray(model.c))
        steady_state = xp.linalg.solve(xp.eye(model.states) - xp.asarray(model.A), drive)
        return model.replace(initial=Gaussian(steady_state, 0.0))
