"""The JAX function that becomes C: a filter's step, with the tests behind its statuses."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jkf.core.gaussian import Belief
from jkf.core.tolerances import CERTAIN, smallest_normal
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.counting import steps_taken
from jkf.filters.state import beliefs_in, is_belief
from jkf.runtime.data.record import Sample

# The fields of an estimate that C omits, to save time.
_LEFT_OUT = ("predicted_mean", "predicted_cov", "innovation_cov", "gain")


def exported_fields(estimate: Any) -> dict[str, Any]:
    """The arrays of an estimate that C reports, by name. JAX keeps the order of an `OrderedDict`."""
    fields = OrderedDict((name, value) for name, value in estimate._asdict().items() if name not in _LEFT_OUT)
    arrays: dict[str, Any] = OrderedDict()
    for path, leaf in jax.tree.leaves_with_path(fields):
        if np.size(leaf):
            arrays[jax.tree_util.keystr(path, simple=True, separator="_")] = leaf
    return arrays


def checked_step(filter: Filter, initial: Any) -> Any:
    """A function from a state and a sample to the next state, the estimate's fields, and the two flags of `Step`."""

    def advance(ready: Filter, state: Any, sample: Sample) -> tuple[Any, Any]:
        end, estimate = ready.advance(state, sample)
        is_healthy = ready.is_healthy(end, estimate) & _has_nonnegative_variances(initial, state, end)
        return jax.tree.map(_flush_underflow, end, is_leaf=is_belief), (estimate, is_healthy)

    def step(state: Any, sample: Sample) -> tuple[Any, ...]:
        end, (estimate, is_healthy) = driver.take_sample(advance, filter, sample, state, is_in_order=True)
        lengths = [len(entries) for entries in filter.varying().values()]
        is_in_range = steps_taken(state) < min(lengths) if lengths else True
        arrays = jax.tree.map(jnp.asarray, exported_fields(estimate))
        return end, arrays, is_healthy, jnp.asarray(is_in_range)

    return step


def _variances(belief: Belief) -> Array:
    """Also of a stack of beliefs, such as a window holds."""
    return belief.variances if belief.mean.ndim == 1 else jax.vmap(_variances)(belief)


def _flush_underflow(node: Any) -> Any:
    """A covariance that decays is set to zero in the end, as XLA does. Processors are slow on denormal numbers."""
    if not is_belief(node) or node.spread is None:
        return node
    if node.mean.ndim > 1:  # a window, which holds only copies
        return node

    def flush(spread: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.where(jnp.abs(leaf) < smallest_normal(), 0, leaf), spread)

    has_underflow = (node.variances < smallest_normal()).any()
    return node._replace(spread=jax.lax.cond(has_underflow, flush, lambda spread: spread, node.spread))


def _has_nonnegative_variances(initial: Any, before: Any, after: Any) -> Bool[Array, ""]:
    """Whether no variance is negative by more than the rounding of the earlier ones explains."""
    kept = jnp.ones((), bool)
    for first, old, new in zip(*map(beliefs_in, (initial, before, after)), strict=True):
        rounding = CERTAIN() * (_variances(first) + _variances(old)).sum() + smallest_normal()
        kept &= (_variances(new) >= -rounding).all()
    return kept
