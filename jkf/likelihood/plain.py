"""The plain path: the filter's own steps, with a sum in place of their history. JAX differentiates it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import diagonal
from jkf.core.update import KEPT
from jkf.filters.base import Filter
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.blocks import BLOCK, block_at, by_blocks
from jkf.runtime.jit.tracing import when

SQUARED = ("innovations", "simulation")
"""The objectives that are sums of squares."""

LONG_RECORD = 16 * BLOCK
"""Beyond this length, going by blocks saves more time and memory than its compilation costs."""

Term = Callable[[Sample, Any], Float[Array, ""]]
"""One step's share of an objective, from its sample and its estimate."""

Block = Callable[[Any, Sample, Bool[Array, " block"]], tuple[Any, Float[Array, ""], Float[Array, " block"]]]
"""From a carry, a block of samples and which of them count, to what `accumulate` returns."""


def has_innovations(estimate: Any) -> bool:
    """Whether a filter reports `innovation` and `innovation_cov`. One of the user's own need not."""
    return "innovation_cov" in estimate._fields


def require_innovations(estimate: Any) -> None:
    if not has_innovations(estimate) or "innovation" not in estimate._fields:
        raise TypeError(
            f"the filter's estimate has the fields {', '.join(estimate._fields)}, but this needs its prediction "
            "errors. Add the fields innovation and innovation_cov to the estimate that advance returns."
        )


def scored_channels(sample: Sample, estimate: Any) -> Bool[Array, " p"]:
    """The channels whose innovation means something: observed, and not predicted from a diffuse state."""
    require_innovations(estimate)
    return ~jnp.isnan(sample.y) & ~jnp.isinf(diagonal(estimate.innovation_cov))


def squared_innovation(sample: Sample, estimate: Any) -> Float[Array, ""]:
    return (jnp.where(scored_channels(sample, estimate), estimate.innovation, 0) ** 2).sum()


def log_likelihood_term(sample: Sample, estimate: Any) -> Float[Array, ""]:
    return estimate.log_likelihood


def accumulate(
    filter: Filter, term: Term, state: Any, samples: Sample, active: Array | None = None
) -> tuple[Any, Array, Array]:
    """Run over the `active` samples. Returns the last state, the sum of the terms, and the terms."""

    # A gradient keeps each update's result, and works out the rest again, which is quicker than to store it. The
    # checkpoint lies inside the branch, since all that passes from one branch to another is copied.
    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
    def advance(state: Any, sample: Sample) -> tuple[Any, Array]:
        state, estimate = filter.advance(state, sample)
        return state, term(sample, estimate)

    def step(carry: tuple[Any, Array], row: tuple[Sample, Array | None]) -> tuple[tuple[Any, Array], Array]:
        state, total = carry
        sample, counts = row
        state, value = when(counts, advance, state, sample)
        return (state, total + value), value

    (state, total), terms = jax.lax.scan(step, (state, jnp.zeros(())), (samples, active))
    return state, total, terms


def accumulate_blocks(block: Block, carry: Any, samples: Sample, length: Any) -> tuple[Any, Array, Array]:
    """`accumulate` for the first `length` samples of a long record."""

    # A gradient keeps one carry for each block, and runs the block again when it gets there.
    @functools.partial(jax.checkpoint, prevent_cse=False)
    def step(both: tuple[Any, Array], first: Array, _: None) -> tuple[tuple[Any, Array], Array]:
        carry, total = both
        carry, value, terms = block(carry, *block_at(samples, first, BLOCK, length))
        return (carry, total + value), terms

    (carry, total), terms = by_blocks(step, (carry, jnp.zeros(())), len(samples.y))
    return carry, total, terms.ravel()
