"""What the smoothers of an `IMM` and of a `ParticleFilter` share: from a kernel's rows to a checked result."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Int

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.estimates import manifold_of
from jkf.filters.result import warn_if_bad
from jkf.filters.smoothing.smoother import Smoothed
from jkf.models.residuals import state_residual_of
from jkf.runtime.data.frames import with_labels
from jkf.runtime.data.record import Record
from jkf.runtime.jit.tracing import is_traced
from jkf.runtime.warn import warn

_DEGENERATE = 10  # distinct particles


class MixtureRows(NamedTuple):
    fields: dict[str, Array]  # those of a `Smoothed` that have a row for each sample
    first_bad_step: Int[Array, ""]
    distinct: Int[Array, " T"] | None = None  # how many different particles the paths pass through


def smooth_mixture(kernel: Callable[..., MixtureRows], filter: Filter, record: Record) -> Smoothed:
    fields, first_bad_step, distinct = driver.call_padded(kernel, filter, record)
    fields, distinct = record.trimmed((fields, distinct))
    if not is_traced(fields):
        if first_bad_step >= 0:
            warn_if_bad(int(first_bad_step))
        elif driver.may_warn(filter):
            driver.run(filter, record)  # for its warnings
        if distinct is not None and first_bad_step < 0:
            _warn_of_degenerate_paths(np.asarray(distinct), fields["paths"].shape[1])
    model = filter.find_model()
    smoothed = Smoothed(
        **fields, first_bad_step=first_bad_step, _state_residual=state_residual_of(model), _manifold=manifold_of(model)
    )
    return with_labels(smoothed, record.shown_labels, filter.is_regression())


def _warn_of_degenerate_paths(distinct: Int[np.ndarray, " T"], paths: int) -> None:
    steps = np.flatnonzero(distinct < min(_DEGENERATE, paths / 10))
    if steps.size:
        warn(
            f"The smoothed paths have degenerated: at {len(steps)} sample(s), from {steps[0]} to {steps[-1]}, they "
            f"pass through as few as {distinct.min()} particle(s), so cov is far too small there. Use more particles. "
            "If Q is singular, give every state some process noise."
        )
