"""A record matched to a model: its sensors' columns, its variances and its own prior."""

from typing import Any

import numpy as np

from jkf.models.base import Model, checked_outputs, refuse_observation
from jkf.models.functions import FunctionModel
from jkf.runtime.data.arrays import device
from jkf.runtime.data.labels import attach
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.record import Record
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import namespace
from jkf.runtime.warn import warn


def match_record(model: Model | None, record: Record) -> Record:
    """The record with the columns of the model's sensors. A sensor that it does not know has no readings."""
    if model is not None and not model.continuous and record.layout is not None:
        _warn_of_added_steps(record)
    if record.variances is not None:
        refuse_observation("a record whose readings have variances", model)
    if not isinstance(model, FunctionModel):
        _refuse_what_needs_functions(record)
        return record
    fields: dict[str, Any] = {}
    if record.initial is not None:
        fields["initial"] = model.starting_from("the record's initial", record.initial).initial
    if model.sensors:
        shapes = record.shapes()
        checked_outputs(model, shapes.u, shapes.t)
        fields |= _in_layout(record, model.find_layout(shapes.u, shapes.t))
    if not fields:
        return record
    matched = replaced(record, **fields)
    attach(matched, record.labels._replace(between_inputs=0))
    return matched


def _refuse_what_needs_functions(record: Record) -> None:
    if record.variances is not None:
        raise TypeError(
            "the record's readings have variances, which only a NonlinearModel or a ContinuousNonlinearModel can use. "
            "Give this model an R for each step instead."
        )
    if record.initial is not None:
        raise TypeError(
            "the record has an initial, which only a NonlinearModel or a ContinuousNonlinearModel can use. "
            "Give it to the model instead; in a fit, through jkf.PerRecord."
        )


def _warn_of_added_steps(record: Record) -> None:
    if record.labels.between_inputs:
        warn(
            f"{record.labels.between_inputs} row(s) of the merged record lie between the times of u, and a discrete "
            "model takes a whole step at each. Use a continuous-time model, or move the readings to the times of u."
        )


def _in_layout(record: Record, wanted: Layout) -> dict[str, Any]:
    """The fields that change. Columns that came without names count by position."""
    given = record.layout
    if given is None or given == wanted:
        return {"layout": wanted} if record.y.shape[1] == wanted.width else {}
    for name, width in zip(given.names, given.widths, strict=True):
        wanted.check_reading(name, width)
    source = np.full(wanted.width, given.width)
    for name, columns in given.columns().items():
        source[wanted.columns()[name]] = np.arange(given.width)[columns]

    def rearranged(table: Any, blank: float) -> Any:
        xp = namespace(table)
        return device(xp.pad(xp.asarray(table), [(0, 0), (0, 1)], constant_values=blank)[:, source])

    variances = None if record.variances is None else rearranged(record.variances, 0.0)
    return {"y": rearranged(record.y, np.nan), "variances": variances, "layout": wanted}
