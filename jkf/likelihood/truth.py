"""The terms of the objectives that compare a filter's estimates with the true states."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import diagonal
from jkf.core.update import density_terms, log_density
from jkf.filters.base import Filter
from jkf.filters.protocols import HasMean, provides
from jkf.runtime.data.arrays import shape_error
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.tracing import anywhere, is_traced, when

AGAINST_TRUTH = ("state_error", "state_likelihood")


def squared_state_error(filter: Filter, sample: Sample, estimate: Any) -> Float[Array, ""]:
    return (_state_error(filter, sample.x, estimate)[0] ** 2).sum()


def state_log_density(filter: Filter, sample: Sample, estimate: Any) -> Float[Array, ""]:
    """The log-density of the known errors, with the others integrated out."""

    def density(_: None) -> tuple[None, Array]:
        error, known = _state_error(filter, sample.x, estimate)
        return None, log_density(*density_terms(error, estimate.cov, known & ~jnp.isinf(diagonal(estimate.cov))))

    return when(anywhere(~jnp.isnan(sample.x).all()), density, None)[1]


def count_known_errors(filter: Filter, record: Record) -> Int[Array, ""]:
    return jax.vmap(lambda x: _known_errors(filter, x))(record.x).sum()


def _subtract(filter: Filter, x: Float[Array, " size"], other: Float[Array, " size"]) -> Float[Array, " dim"]:
    model = filter.find_model()
    return x - other if model is None else model.state_difference(x, other)


def _known_errors(filter: Filter, x: Float[Array, " size"]) -> Bool[Array, " dim"]:
    """Those that no NaN in the true state reaches. One in a quaternion takes all three of its errors."""
    return ~jnp.isnan(_subtract(filter, x, x))


def _state_error(filter: Filter, x: Float[Array, " size"], estimate: Any) -> tuple[Float[Array, " dim"], Array]:
    """The error, with zeros for its unknown entries, and the mask of the known ones."""
    if not provides(estimate, HasMean):
        raise TypeError("the filter's estimate has no field mean, which this objective compares with x. Add one.")
    if x.shape != estimate.mean.shape:
        raise shape_error("each true state x", x.shape, estimate.mean.shape, "give whole states, NaN where unknown")
    known = _known_errors(filter, x)
    filled = jnp.where(jnp.isnan(x), estimate.mean, x)  # A NaN that is masked later would still spoil the gradient.
    return jnp.where(known, _subtract(filter, filled, estimate.mean), 0), known


def check_truth(name: str, objective: str, filter: Filter, records: list[Record]) -> None:
    """Refuse records without true states, or with ones that the model cannot have."""
    model = filter.find_model()
    manifold = None if model is None else model.find_manifold()
    for i, record in enumerate(records):
        place = f"{name}[{i}]" if len(records) > 1 else name
        if record.x is None:
            raise ValueError(
                f"objective is {objective!r}, but {place} has no true states. Pass jkf.Record(y, u, t, x=truth), or "
                "give merge x=(t, truth)."
            )
        if model is not None and model.states not in (None, record.x.shape[1]):
            wanted = (len(record), model.states)
            raise shape_error(f"x of {place}", record.x.shape, wanted, "give whole states, with NaN where unknown")
        if manifold is not None and not is_traced(record.x):
            manifold.check_states(f"x of {place}", np.asarray(record.x))
    if not is_traced(records) and all(np.isnan(record.x).all() for record in records):  # type: ignore[arg-type]
        raise ValueError(f"x of {name} holds only NaN, so there is nothing to compare with. Check how it was read.")
