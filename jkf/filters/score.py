"""The log-likelihood of a time-invariant linear model with its whole gradient, by one pass forward and one back.

It is a fit's fast path: it compiles in a fifth of the time that differentiating the filter takes. The gradient comes
from the smoother's `r` and `N` (Koopman and Shephard, 1992), in the predictor's form `x⁺ = A x + L z`. Covariances
do not depend on the data, so they have loops of their own, which stop where they have settled.

A diffuse start adds columns to the mean (de Jong, 1991), and is solved for once, from the whole record.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import SMALL, as_matrix, diagonal, dot, ldl, reciprocal, sandwich, substitute, symmetric
from jkf.core.tolerances import HALF_THE_DIGITS
from jkf.filters.settled import FORGOTTEN, can_settle
from jkf.filters.steady import gains_at
from jkf.models.initial import Diffuse
from jkf.models.linear import LinearModel
from jkf.runtime.record import Record

_MOST_NUMBERS = 2**23  # that are kept for the pass back; a longer record goes by blocks through the filter itself


def has_score(filter: Any, steps: int) -> bool:
    if not can_settle(filter):
        return False
    (p, n), initial = filter.model.C.shape, filter.model.initial
    columns = 1 + (len(initial.states) if isinstance(initial, Diffuse) else 0)
    return p <= max(n, SMALL) and steps * (n + p) * (n + p + 3 * columns) <= _MOST_NUMBERS


class _System(NamedTuple):
    """A model's share in the likelihood. `B` and `D` act on `[u, 1]`, and the noises are those of the states."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m+1"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m+1"]
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    S: Float[Array, "n p"]
    mean: Float[Array, " n"]
    P: Float[Array, "n n"]

    @classmethod
    def of(cls, model: LinearModel) -> "_System":
        (p, n), prior = model.C.shape, model.prior()

        def joined(gain: Array | None, offset: Array | None, rows: int) -> Array:
            gain = jnp.zeros((rows, model.inputs)) if gain is None else gain
            return jnp.concatenate([gain, jnp.zeros((rows, 1)) if offset is None else offset[:, None]], 1)

        S = jnp.zeros((n, p)) if model.S is None else model.S if model.G is None else dot(model.G, model.S)
        B, D = joined(model.B, model.c, n), joined(model.D, model.d, p)
        return cls(model.A, B, model.C, D, model.state_noise(), model.R, S, prior.mean, prior.P)


class _Step(NamedTuple):
    P: Float[Array, "n n"]
    L: Float[Array, "n p"]
    precision: Float[Array, "p p"]
    peak: Float[Array, ""]


def score(model: LinearModel, record: Record) -> tuple[Float[Array, ""], LinearModel, Bool[Array, ""]]:
    """The log-likelihood, its slopes in the model's arrays, and whether this path can be trusted with them."""
    system, pullback = jax.vjp(_System.of, model)
    A, B, C, D, *_ = system
    length = len(record) if record.length is None else record.length
    observed, ones = ~jnp.isnan(record.y), jnp.ones((len(record), 1))
    u = ones if record.u is None else jnp.concatenate([record.u, ones], 1)

    X = model.prior().diffuse
    P = system.P if X is None else system.P + _harmless_spread(system, X)
    steps, last, regular = _covariances(model, P, observed, length)
    start = system.mean[:, None] if X is None else jnp.concatenate([system.mean[:, None], X], 1)
    data = jnp.arange(start.shape[1]) == 0  # Only the first column sees the data.

    def gains(k: Array) -> _Step:
        return _row(steps, jnp.minimum(k, last))

    def forward(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (x, states, squares), now, (y, seen, inputs) = carry, gains(k), _row((record.y, observed, u), k)
        z = jnp.where(seen[:, None], jnp.where(data, (y - dot(D, inputs))[:, None], 0) - dot(C, x), 0)
        moved = dot(A, x) + jnp.where(data, dot(B, inputs)[:, None], 0) + dot(now.L, z)
        return moved, _with_row(states, (x, z), k), squares + dot(z.T, dot(now.precision, z))

    blank = _blank((start, dot(C, start)), len(record))
    _, states, squares = jax.lax.fori_loop(0, length, forward, (start, blank, jnp.zeros((len(data), len(data)))))
    mixing, log_det, solvable = (None, 0.0, True) if X is None else _solved(squares)

    def backward(i: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        (r, value, sums), k = carry, length - 1 - i
        now, ((x, z), inputs) = gains(k), _row((states, u), k)
        x, z = (x, z) if mixing is None else (dot(x, mixing), dot(z, mixing))
        w = dot(now.precision, z)
        e = w - dot(now.L.T, r)
        earlier = dot(A.T, r) + dot(C.T, e)
        # The slopes in all matrices are blocks of one product: of [r, e] with [x̂, u, r, e].
        left = jnp.concatenate([r, e])
        right = jnp.concatenate([x + dot(now.P, earlier), jnp.where(data, inputs[:, None], 0), left])
        return earlier, value + now.peak - dot(z[:, 0], w[:, 0]) / 2, sums + (left[:, None] * right).sum(-1)

    (p, n), m = C.shape, u.shape[1]
    carry = (jnp.zeros_like(start), jnp.zeros(()), jnp.zeros((n + p, 2 * n + p + m)))
    r, value, sums = jax.lax.fori_loop(0, length, backward, carry)
    N, on_states, on_noises = _curvatures(A, C, steps, last, length)

    slopes, noises = sums[:, :n] - on_states, (sums[:, n + m :] - on_noises) / 2
    inputs, initial = sums[:, n : n + m], (dot(r, r.T) - N) / 2
    gradient = _System(
        slopes[:n],
        inputs[:n],
        slopes[n:],
        inputs[n:],
        noises[:n, :n],
        noises[n:, n:],
        2 * noises[:n, n:],
        r[:, 0],
        initial,
    )
    # Behind a gap the filter lets diffuse states rest, which this path does not.
    trusted = regular & solvable & (X is None or observed[0].all())
    return value - log_det / 2, pullback(gradient)[0], trusted | jnp.isnan(gains(last).peak)


def _harmless_spread(system: _System, X: Float[Array, "n m"]) -> Float[Array, "n n"]:
    """A variance for the diffuse states that is about the noise's. It changes nothing, but keeps the filter stable."""
    A, C = system.A, system.C
    variances = (dot(C, system.Q) * C).sum(1) + diagonal(system.R)

    def later(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return dot(carry[0], A), carry[1] + dot(1 / variances, carry[0] ** 2)

    information = jax.lax.fori_loop(0, len(A), later, (C, jnp.zeros(len(A))))[1]
    return as_matrix(X.sum(1) * reciprocal(information, information > 0), len(A))


def _covariances(model: LinearModel, P: Array, observed: Array, length: Any) -> tuple[_Step, Array, Any]:
    """Each step's gains up to the one that holds from there on, its number, and whether all were regular."""
    index = jnp.arange(len(observed))
    last_gap = jnp.where(~observed.all(1) & (index < length), index, -1).max()

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        k, P, steps, (_, memory), regular = carry
        seen = _row(observed, k)
        gains = gains_at(model, P, seen)
        later = jnp.where(k > last_gap, dot(model.A - dot(gains.predictor_gain, model.C), memory), memory)
        steps = _with_row(steps, _Step(P, gains.predictor_gain, gains.precision, gains.peak), k)
        return (
            k + 1,
            gains.next_cov,
            steps,
            (memory, later),
            regular & ((gains.precision * gains.innovation_cov).sum() > seen.sum() - 0.5),
        )

    def going(carry: tuple[Any, ...]) -> Bool[Array, ""]:
        return (carry[0] < length) & ~(jnp.abs(carry[3][0]).max() < FORGOTTEN())

    p, n = model.C.shape
    blank = _blank(_Step(P, jnp.zeros((n, p)), jnp.zeros((p, p)), jnp.zeros(())), len(observed))
    count, _, steps, _, regular = jax.lax.while_loop(
        going, step, (jnp.zeros((), int), P, blank, (jnp.eye(n),) * 2, True)
    )
    return steps, count - 1, regular


def _curvatures(A: Array, C: Array, steps: _Step, last: Array, length: Any) -> tuple[Array, Array, Array]:
    """`N` at the start, and the sums of the covariances of `[r, e]` with the state and with itself."""
    p, n = C.shape

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, N, memory, on_states, on_noises = carry
        P, L, precision, _ = _row(steps, jnp.minimum(k, last))
        lift, F = jnp.concatenate([jnp.eye(n), -L.T]), A - dot(L, C)
        noises = sandwich(lift, N) + jnp.pad(precision, (n, 0))
        seen = dot(noises, jnp.concatenate([A, C]))
        # Once N has settled too, one step stands for all down to the first that has the steady gain.
        count = jnp.where((jnp.abs(memory).max() < FORGOTTEN()) & (k > last), k - last + 1, 1)
        N = symmetric(dot(jnp.concatenate([A, C]).T, seen))
        return k - count, N, dot(memory, F), on_states + count * dot(seen, P), on_noises + count * noises

    start: tuple[Array, ...] = (
        jnp.asarray(length - 1, int),
        jnp.zeros((n, n)),
        jnp.eye(n),
        jnp.zeros((n + p, n)),
        jnp.zeros((n + p, n + p)),
    )
    _, N, _, on_states, on_noises = jax.lax.while_loop(lambda carry: carry[0] >= 0, step, start)
    return N, on_states, on_noises


def _solved(squares: Float[Array, "m+1 m+1"]) -> tuple[Array, Float[Array, ""], Bool[Array, ""]]:
    """The mixing after which the first column holds δ's estimate and the others its errors, and the log-determinant."""
    information = squares[1:, 1:]
    L, d = ldl(information)
    root = substitute(L, jnp.eye(len(d))).T * jax.lax.rsqrt(d)
    lower = jnp.concatenate([-dot(root, dot(squares[0, 1:], root))[:, None], root], 1)
    mixing = jnp.concatenate([jnp.eye(1, len(squares)), lower])
    return mixing, jnp.log(d).sum(), (d > HALF_THE_DIGITS() * diagonal(information)).all()


def _blank(row: Any, steps: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((steps, *leaf.shape)), row)


def _row(rows: Any, k: Array) -> Any:
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(leaf, k, keepdims=False, allow_negative_indices=False), rows
    )


def _with_row(rows: Any, row: Any, k: Array) -> Any:
    return jax.tree.map(
        lambda all, one: jax.lax.dynamic_update_index_in_dim(all, one, k, 0, allow_negative_indices=False), rows, row
    )
