"""What a filter and its example record call their parts."""

from typing import Any, NamedTuple

import numpy as np

from jkf.export.step import Step
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.runtime.data.labels import Labels, attached
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.record import Record


class Description(NamedTuple):
    """The names are the user's, and so are no safe C text."""

    title: str
    outputs: list[Any]
    inputs: list[Any]
    states: list[Any]  # the entries of the estimate's mean
    error_states: list[Any]  # the rows of its covariance, if those are other than the states
    layout: Layout | None
    predicts_ahead: bool  # whether the state holds the prediction for the next sample
    is_diffuse: bool  # whether the first readings determine the initial state
    interval: float | None  # between the samples of a discrete model, if it is known


def describe(filter: Filter, record: Record, step: Step) -> Description:
    model = filter.find_model()
    labels = record.shown_labels
    earlier = driver.earlier_labels(filter, None)
    sizes = {field.source: field.value.size for field in step.estimate}
    manifold = None if model is None else model.find_manifold()
    inputs = _named(labels.u or earlier.u, "input", step.count("u"))
    states = _named(inputs if filter.is_regression() else None, "state", sizes.get("mean", 0))
    return Description(
        title=type(filter).__name__ + ("" if model is None else f" of a {type(model).__name__}"),
        outputs=_named(labels.y or earlier.y, "output", step.count("y")),
        inputs=inputs,
        states=states if manifold is None else manifold.name_stored("x"),
        error_states=[] if manifold is None else manifold.name_errors("x"),
        layout=record.layout,
        predicts_ahead=model is not None and not model.continuous,
        is_diffuse=any("diffuse" in field.name for field in step.state),
        interval=(attached(model) or Labels()).interval if filter.assumes_even_times() else None,
    )


def _named(names: Any, word: str, count: int) -> list[Any]:
    if names is not None and len(names) == count:
        return list(names)
    return [f"{word} {index}" for index in np.arange(count)]
