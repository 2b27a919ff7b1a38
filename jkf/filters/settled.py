"""A shortcut through long records: once the covariance of a time-invariant model has settled, only the mean moves.

The record goes by in blocks. A block takes the shortcut if it has no gap and the filter has forgotten its start
and its last gap to rounding error. Forgetting is judged by the closed loop, not by a covariance that stands still,
because the closed loop also governs how fast the covariance's derivatives settle.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import diagonal, dot, rounding
from jkf.filters.steady import Gains, gains_at
from jkf.models.linear import LinearModel
from jkf.models.matrices import input_term
from jkf.runtime.record import Sample

BLOCK = 256

Term = Callable[[Sample, Any], Float[Array, ""]]
"""One step's share of an objective, from its sample and its estimate."""

Block = Callable[[Any, Sample, Bool[Array, " block"]], tuple[Any, Float[Array, ""]]]


class Settling(NamedTuple):
    state: Any
    memory: Float[Array, "n n"]  # how much of the state at the last disturbance is left in the prediction


class _Scored(NamedTuple):
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]


def with_shortcut(model: LinearModel, state: Any, full_block: Block, term: Term) -> tuple[Settling, Block]:
    """A carry and a block function that give what `full_block` gives from `state`."""
    fresh = jnp.eye(model.states)

    def block(carry: Settling, samples: Sample, active: Array) -> tuple[Settling, Array]:
        state = carry.state
        gains = gains_at(model, state.belief.P)
        complete = active.all() & ~jnp.isnan(samples.y).any() & ~state.belief.is_diffuse

        def coast() -> tuple[Settling, Array]:
            moved, total = _coast(model, gains, state, samples, term)
            return Settling(moved, carry.memory), total

        def filter_in_full() -> tuple[Settling, Array]:
            moved, total = full_block(state, samples, active)
            memory = dot(_power(model.A - dot(gains.predictor_gain, model.C)), carry.memory)
            return Settling(moved, jnp.where(complete & jnp.isfinite(memory).all(), memory, fresh)), total

        forgotten = jnp.abs(carry.memory).max() < rounding() ** 0.6
        return jax.lax.cond(complete & forgotten & _at_rest(model, gains), coast, filter_in_full)

    return Settling(state, fresh), block


def _power(F: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return jax.lax.fori_loop(0, BLOCK.bit_length() - 1, lambda _, F: dot(F, F), jax.lax.stop_gradient(F))


def _at_rest(model: LinearModel, gains: Gains) -> Bool[Array, ""]:
    V = gains.innovation_cov
    change = (dot(model.C, gains.next_cov - gains.predicted_cov) * model.C).sum(1)
    regular = (gains.precision * V).sum() > len(V) - 0.5
    return regular & (jnp.abs(change) <= 10 * rounding() * diagonal(V)).all()


def _coast(model: LinearModel, gains: Gains, state: Any, samples: Sample, term: Term) -> tuple[Any, Array]:
    def body(carry: tuple[Array, Array], sample: Sample) -> tuple[tuple[Array, Array], None]:
        x, total = carry
        z = sample.y - model.measure(x, sample).mean
        log_likelihood = gains.peak - dot(z, dot(gains.precision, z)) / 2
        x = dot(model.A, x) + input_term(model.B, sample.u, model.c) + dot(gains.predictor_gain, z)
        return (x, total + term(sample, _Scored(z, gains.innovation_cov, log_likelihood))), None

    (x, total), _ = jax.lax.scan(body, (state.mean, jnp.zeros(())), samples)
    return state._replace(belief=state.belief._replace(mean=x), k=state.k + BLOCK), total
