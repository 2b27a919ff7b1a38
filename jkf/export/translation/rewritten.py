"""The rules for primitives that are written here in JAX, in terms of simpler ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jkf.core.algebra import diagonal, dot, ldl, outer, sandwich, substitute
from jkf.export.translation.rules import Rule, Unsupported

_SWEEPS = 12  # of Jacobi's method, which converges quadratically


def _rewritten(function: Callable[..., Any]) -> Rule:
    def rule(interpreter: Any, equation: Any, *operands: Any) -> Any:
        return interpreter.call(functools.partial(function, **equation.params), equation, *operands)

    return rule


def _cumulative(combine: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def add_row(total: Array, row: Array) -> tuple[Array, Array]:
        total = combine(total, row)
        return total, total

    def accumulate(x: Array, axis: int, reverse: bool) -> Array:
        rows = jnp.moveaxis(x, axis, 0)
        rows = rows[::-1] if reverse else rows
        _, later = jax.lax.scan(add_row, rows[0], rows[1:])
        totals = jnp.concatenate([rows[:1], later])
        return jnp.moveaxis(totals[::-1] if reverse else totals, 0, axis)

    return accumulate


def _polynomial(x: Array, *coefficients: Array, **_: Any) -> Array:
    """By Horner's rule. The constant term comes first."""
    value = jnp.zeros_like(x)
    for coefficient in reversed(coefficients):
        value = value * x + coefficient
    return value


def _first_extreme(extreme: Callable[..., Array]) -> Callable[..., Array]:
    def find(x: Array, axes: tuple[int], index_dtype: Any) -> Array:
        (axis,) = axes
        found = (x == extreme(x, axis, keepdims=True)) | (x != x)
        return jnp.where(found, jax.lax.broadcasted_iota(index_dtype, x.shape, axis), x.shape[axis]).min(axis)

    return find


def _sorts_before(a: Array, b: Array) -> Array:
    """NaN comes last."""
    return (a < b) | ((a == a) & (b != b))


def _sort(*operands: Array, dimension: int, num_keys: int, **_: Any) -> list[Array]:
    """An entry's place is the number of entries that come before it."""
    if num_keys > 1:
        raise Unsupported("with several keys")
    rows = [jnp.moveaxis(operand, dimension, -1) for operand in operands]
    key = rows[0][..., None]
    others = rows[0][..., None, :]
    index = np.arange(rows[0].shape[-1])
    wins_ties = index < index[:, None]  # Equal keys keep their order.
    places = jnp.where(wins_ties, ~_sorts_before(key, others), _sorts_before(others, key)).sum(-1)
    goes_to = places[..., None, :] == index[:, None]
    return [jnp.moveaxis(jnp.where(goes_to, row[..., None, :], 0).sum(-1), -1, dimension) for row in rows]


# Linear algebra, for one matrix. `_batched` adds the leading axes.


def _batched(signature: str, function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands, **params: jnp.vectorize(functools.partial(function, **params), signature=signature)(
        *operands
    )


def _cholesky(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    L, d = ldl(jnp.tril(P) + jnp.tril(P, -1).T)
    return jnp.where((d > 0).all(), L * jnp.sqrt(d), jnp.nan)


def _triangular_solve(
    a: Array, b: Array, left_side: bool, lower: bool, transpose_a: bool, unit_diagonal: bool, **_: Any
) -> Array:
    """Each case is turned into that of a lower triangular matrix on the left."""
    if transpose_a == left_side:
        a, lower = a.T, not lower
    b = b if left_side else b.T
    if not lower:
        a, b = a[::-1, ::-1], b[::-1]
    pivots = jnp.ones(len(a), a.dtype) if unit_diagonal else diagonal(a)
    x = substitute(jnp.tril(a, -1) / pivots, b) / pivots[:, None]
    x = x if lower else x[::-1]
    return x if left_side else x.T


def _swap_rows(x: Array, i: Array, j: Array) -> Array:
    index = jnp.arange(len(x))[:, None]
    return jnp.where(index == i, _row(x, j), jnp.where(index == j, _row(x, i), x))


def _row(x: Array, i: Array) -> Array:
    return jnp.where(jnp.arange(len(x))[:, None] == i, x, 0).sum(0, dtype=x.dtype)


def _lu(a: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Int[Array, " k"], Int[Array, " m"]]:
    """Gaussian elimination with partial pivoting."""
    rows, columns = map(jnp.arange, a.shape)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        lu, order = carry
        pivot = jnp.argmax(jnp.where(rows >= k, jnp.abs(_row(lu.T, k)), -1))
        lu, order = _swap_rows(lu, k, pivot), _swap_rows(order, k, pivot)
        row = _row(lu, k)
        multipliers = jnp.where(rows > k, _row(lu.T, k) / dot(row, columns == k), 0)
        lu -= outer(multipliers, jnp.where(columns > k, row, 0))
        return (jnp.where((rows[:, None] > k) & (columns == k), multipliers[:, None], lu), order), pivot

    (lu, order), pivots = jax.lax.scan(eliminate, (a, rows[:, None]), jnp.arange(min(a.shape)))
    return lu, pivots, order[:, 0]


def _pivots_to_permutation(pivots: Int[Array, " k"], permutation_size: int) -> Int[Array, " m"]:
    order = jnp.arange(permutation_size)[:, None]
    for k, pivot in enumerate(pivots):
        order = _swap_rows(order, jnp.asarray(k), pivot)
    return order[:, 0]


def _eigh(a: Float[Array, "n n"], lower: bool, subset_by_index: Any = None, **_: Any) -> tuple[Array, Array]:
    """Jacobi's method: each rotation zeroes one entry. The signs of the vectors may differ from LAPACK's."""
    if subset_by_index not in (None, (0, len(a))):
        raise Unsupported("for some of the eigenvalues")
    triangle = jnp.tril(a if lower else a.T)
    identity = jnp.eye(len(a), dtype=a.dtype)

    def rotate(carry: tuple[Array, Array], axes: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        M, vectors = carry
        p, q = axes
        off = dot(p, dot(M, q))
        gap = dot(q, dot(M, q)) - dot(p, dot(M, p))
        angle = jnp.where(off == 0, 0, jnp.arctan(2 * off / gap) / 2)
        rotation = identity + (jnp.cos(angle) - 1) * (outer(p, p) + outer(q, q))
        rotation += jnp.sin(angle) * (outer(p, q) - outer(q, p))
        return (sandwich(rotation.T, M), dot(vectors, rotation)), None

    def sweep(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return jax.lax.scan(rotate, carry, tuple(identity[axis] for axis in np.triu_indices(len(a), 1)))[0]

    M, vectors = jax.lax.fori_loop(0, _SWEEPS, sweep, (triangle + jnp.tril(triangle, -1).T, identity))
    order = jnp.argsort(diagonal(M))
    return vectors[:, order], diagonal(M)[order]


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "log2": lambda x, **_: jnp.log(x) / np.log(2),
    "square": lambda x: x * x,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": _polynomial,
    "fma": lambda a, b, c, **_: a * b + c,
    "fmuladd": lambda a, b, c, **_: a * b + c,
    "rsqrt": lambda x, **_: 1 / jnp.sqrt(x),
    "logistic": lambda x, **_: 1 / (1 + jnp.exp(-x)),
    "sign": lambda x: jnp.where(x > 0, 1, jnp.where(x < 0, -1, x)),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(low, x), high),
    "lt_to": _sorts_before,
    "le_to": lambda a, b: ~_sorts_before(b, a),
    "cumsum": _cumulative(jnp.add),
    "cumprod": _cumulative(jnp.multiply),
    "cummax": _cumulative(jnp.maximum),
    "cummin": _cumulative(jnp.minimum),
    "argmax": _first_extreme(jnp.max),
    "argmin": _first_extreme(jnp.min),
    "sort": _sort,
    "cholesky": _batched("(n,n)->(n,n)", _cholesky),
    "triangular_solve": _batched("(n,n),(i,j)->(i,j)", _triangular_solve),
    "eigh": _batched("(n,n)->(n,n),(n)", _eigh),
    "lu": _batched("(m,n)->(m,n),(k),(m)", _lu),
    "lu_pivots_to_permutation": _batched("(k)->(m)", _pivots_to_permutation),
}

RULES: dict[str, Rule] = {name: _rewritten(function) for name, function in _FUNCTIONS.items()}
