"""The gradient and the Gauss-Newton matrix of one record, by carrying the filter's sensitivities along.

For a likelihood the matrix is Fisher's information (Harvey, 1989, section 3.4.5), and for a squared cost `2 Σ ∂zᵀ ∂z`:

    Iᵢⱼ = Σ ∂ᵢzᵀ V⁻¹ ∂ⱼz + tr(V⁻¹ ∂ᵢV V⁻¹ ∂ⱼV) / 2

It is the plain path, differentiated in forward mode. The record goes by in blocks, whose rows are squared and dropped,
so the memory does not grow with its length.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import ldl
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.predictive import PredictingFilter
from jkf.filters.times import in_order
from jkf.likelihood.plain import has_innovations, scored_channels
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.blocks import BLOCK, block_at
from jkf.runtime.jit.modules import Packed
from jkf.runtime.jit.tracing import namespace


class Sums(NamedTuple):
    value: Float[Array, ""]
    grad: Float[Array, " k"]
    information: Float[Array, "k k"]
    scatter: tuple[Float[Array, "k k"], ...]  # of a squared cost, as `scatters` gives them


def floats(tree: Any) -> Any:
    """What has a tangent."""
    return eqx.filter(tree, eqx.is_inexact_array)


def push_forward(function: Callable[..., Any], tangents: Any, *primals: Any) -> tuple[Any, Any]:
    """A function of pytrees, and the derivatives of its floats along a stack of tangents."""
    moving, fixed = eqx.partition(primals, eqx.is_inexact_array)

    def flat(*moving: Any) -> tuple[Any, Packed]:
        results, others = eqx.partition(function(*eqx.combine(moving, fixed)), eqx.is_inexact_array)
        return results, Packed(others)

    along = jax.vmap(lambda tangent: jax.jvp(flat, moving, tangent, has_aux=True), out_axes=(None, 0, None))
    results, derivatives, others = along(tangents)
    return eqx.combine(results, others.unpack()), derivatives


def sum_information(filter: Filter, tangents: Any, record: Record, window: int | None) -> Sums:
    """Of the negative log-likelihood, or of the squared innovations if their `scatters` have a `window`."""
    size = min(BLOCK, len(record))
    k = len(jax.tree.leaves(tangents)[0])

    def prepare(filter: Filter) -> tuple[Any, ...]:
        ready, state, samples = driver.prepare(filter, None, record.samples(), record)
        return ready, state, samples._replace(y=None, u=None)

    (ready, state, rest), (d_ready, d_state, d_rest) = push_forward(prepare, (tangents,), filter)

    def block(carry: tuple[Any, Any, Sums], first: Array) -> tuple[tuple[Any, Any, Sums], None]:
        def run(ready: Filter, state: Any, entries: Any) -> tuple[Any, Any]:
            samples = rest._replace(y=record.y, u=record.u, entries=entries)
            part, active = block_at(samples, first, size, record.steps)
            return driver.scan(functools.partial(_step, ready, squared=window is not None), state, part, active)

        state, d_state, total = carry
        directions = d_ready, d_state, d_rest.entries
        (state, rows), (d_state, d_rows) = push_forward(run, directions, ready, state, rest.entries)
        return (state, d_state, jax.tree.map(jnp.add, total, _sum_block(rows, d_rows, window))), None

    zero = Sums(jnp.zeros(()), jnp.zeros(k), jnp.zeros((k, k)), (jnp.zeros((k, k)),) * count_scatters(window))
    firsts = jnp.arange(0, len(record), size)
    active = None if record.length is None else firsts < record.length
    (_, _, total), _ = driver.scan(block, (state, d_state, zero), firsts, active)
    return total._replace(value=jnp.where(in_order(record).all(), total.value, jnp.nan))


class _Row(NamedTuple):
    term: Float[Array, ""]
    z: Float[Array, " p"] | None = None
    V: Float[Array, "p p"] | None = None


def _step(filter: Filter, state: Any, sample: Sample, squared: bool) -> tuple[Any, _Row]:
    state, estimate = filter.advance(state, sample)
    is_student = isinstance(filter, GaussianFilter) and filter.heavy_tailed
    is_mixture = isinstance(filter, PredictingFilter) and not filter.predicts_gaussians
    if not squared and (is_student or is_mixture or not has_innovations(estimate)):
        return state, _Row(-estimate.log_likelihood)
    counted = scored_channels(sample, estimate)
    if not squared and filter.gating:
        counted &= ~estimate.gated
    z = jnp.where(counted, estimate.innovation, 0)
    if squared:
        return state, _Row((z**2).sum(), z)
    return state, _Row(-estimate.log_likelihood, z, jnp.where(counted[:, None] & counted, estimate.innovation_cov, 0))


def _sum_block(rows: _Row, d_rows: _Row, window: int | None) -> Sums:
    def gram(jacobian: Any) -> Array:
        flat = jacobian.reshape(len(jacobian), -1)
        return jnp.matmul(flat, flat.T, precision="highest")

    if window is not None:
        information = 2 * gram(d_rows.z)
    elif rows.V is None:  # Innovations that are not Gaussian leave only the squares of the scores.
        information = gram(d_rows.term)
    else:
        W = jax.vmap(lambda V: ldl(V).whitening())(rows.V)
        dV = jnp.einsum("tab,ktbc,tdc->ktad", W, d_rows.V, W)
        information = gram(jnp.einsum("tab,ktb->kta", W, d_rows.z)) + gram(dV) / 2
    scatter = () if window is None else scatters(d_rows.term.T, window)
    return Sums(rows.term.sum(), d_rows.term.sum(1), information, scatter)


def count_scatters(window: int | None) -> int:
    return 0 if window is None else min(window, 2)


def scatters(scores: Float[Array, "T k"], window: int) -> tuple[Float[Array, "k k"], ...]:
    """The covariance of a sum of terms if they are independent, and with a window if they are not (Newey and West)."""
    if window == 1:
        return (scores.T @ scores,)
    xp = namespace(scores)
    running = xp.cumsum(xp.pad(scores, [(window, window - 1), (0, 0)]), 0)
    moving = running[window:] - running[:-window]
    return scores.T @ scores, moving.T @ moving / window
