"""Sums over a record that store no history: the log-likelihood and the innovation cost."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import SMALL, diagonal, select
from jkf.filters.base import Filter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.settled import BLOCK, Block, Term, with_shortcut
from jkf.models.linear import LinearModel
from jkf.runtime.record import Record, Sample

_LONG = 16 * BLOCK  # from here on, going by blocks saves more time and memory than its compilation costs


def scored(sample: Sample, estimate: Any) -> Bool[Array, " p"]:
    """The channels whose innovation means something: observed, and not predicted from a diffuse state."""
    return ~jnp.isnan(sample.y) & ~jnp.isinf(diagonal(estimate.innovation_cov))


def squared_innovation(sample: Sample, estimate: Any) -> Float[Array, ""]:
    return (jnp.where(scored(sample, estimate), estimate.innovation, 0) ** 2).sum()


def log_likelihood_term(sample: Sample, estimate: Any) -> Float[Array, ""]:
    return estimate.log_likelihood


@functools.partial(jax.jit, static_argnames="term")
def total(filter: Filter, record: Record, term: Term) -> Float[Array, ""]:
    """The sum of `term` over the record, in constant memory."""
    ready, state, samples = filter.start(None, record.samples(), record)
    steps = len(record)
    if steps < _LONG:
        return accumulate(ready, term, state, samples, _real(record))[1]

    def in_full(state: Any, samples: Sample, active: Array) -> tuple[Any, Array]:
        return accumulate(ready, term, state, samples, active)[:2]

    block: Block = in_full
    if isinstance(model := ready.source(), LinearModel) and _can_settle(ready, model):
        state, block = with_shortcut(model, state, in_full, term)

    # A gradient keeps one state for each block, and runs the block again when it gets there.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def body(carry: tuple[Any, Array, Array], _: None) -> tuple[tuple[Any, Array, Array], None]:
        state, so_far, due = carry
        first = jnp.minimum(
            due, steps - BLOCK
        )  # The last block overlaps the one before, as padding would copy the record.
        index = first + jnp.arange(BLOCK)
        active = (index >= due) & (index < (steps if record.length is None else record.length))
        part = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, first, BLOCK), samples)
        state, value = block(state, part, active)
        return (state, so_far + value, due + BLOCK), None

    return jax.lax.scan(body, (state, jnp.zeros(()), jnp.zeros((), int)), length=-(-steps // BLOCK))[0][1]


def terms(filter: Filter, record: Record, term: Term) -> Float[Array, " T"]:
    ready, state, samples = filter.start(None, record.samples(), record)
    return accumulate(ready, term, state, samples, _real(record))[2]


def _real(record: Record) -> Bool[Array, " T"] | None:
    return None if record.length is None else jnp.arange(len(record)) < record.length


def _can_settle(filter: Filter, model: LinearModel) -> bool:
    plain = isinstance(filter, KalmanFilter) and filter.gate is None and not filter.square_root
    # The shortcut weighs the innovations by a full matrix, which pays only while the outputs are few.
    return plain and not model.varying() and len(model.C) <= 4 * model.states


def accumulate(
    filter: Filter, term: Term, state: Any, samples: Sample, active: Array | None = None
) -> tuple[Any, Array, Array]:
    """Run over the `active` samples. Returns the last state, the sum of the terms, and the terms."""

    def body(carry: tuple[Any, Array], step: tuple[Sample, Array | None]) -> tuple[tuple[Any, Array], Array]:
        sample, active = step
        state, estimate = filter.advance(carry[0], sample)
        value = term(sample, estimate)
        if active is not None:
            state, value = select(active, (state, value), (carry[0], jnp.zeros(())))
        return (state, carry[1] + value), value

    # Computing a step again in the backward pass is faster than storing its intermediates, unless they stay in cache.
    in_cache = len(samples.y) <= BLOCK and max(leaf.size for leaf in jax.tree.leaves(state)) <= SMALL**2
    (state, so_far), values = jax.lax.scan(
        body if in_cache else jax.checkpoint(body, prevent_cse=False), (state, jnp.zeros(())), (samples, active)
    )
    return state, so_far, values
