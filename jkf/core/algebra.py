"""Small-matrix algebra that keeps a `lax.scan` in one compiled kernel.

XLA fuses a loop only if it holds no LAPACK call and no matrix product. Everything here is
therefore built from elementwise operations while the matrices are small. Factorisations take
singular matrices and use no square root, so that their derivatives stay finite at a zero variance.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from jkf.core.tolerances import CANCELLED, ROUNDING, Tolerance, smallest_normal
from jkf.runtime.jit.tracing import is_traced, namespace

Carry = TypeVar("Carry")

SMALL = 12
"""The largest side for which broadcasting beats the library's matrix product."""

SYMMETRIC = "symmetric"
"""The name under which a jaxpr shows a matrix that is `symmetric_by_construction`."""

ITERATION = "sweep_iteration"
"""The scope under which a jaxpr shows each iteration of an unrolled `sweep`."""

_UNROLLED = 2  # beyond this, a loop runs as fast and compiles faster


def dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b` for vectors and matrices."""
    if max(*a.shape, *b.shape) > SMALL:
        return jnp.matmul(a, b, precision="highest")
    if b.ndim == 1:
        return (a * b).sum(-1)
    return (a[..., None] * b).sum(-2)


def outer(a: Float[Array, " n"], b: Float[Array, " m"]) -> Float[Array, "n m"]:
    return a[:, None] * b


def diagonal(P: Float[Array, "*batch n n"]) -> Float[Array, "*batch n"]:
    """The diagonal, without the gather whose derivative is a scatter."""
    return jnp.where(jnp.eye(P.shape[-1], dtype=bool), P, 0).sum(-1)


def as_matrix(cov: Float[Array, "..."], size: int) -> Float[Array, "... n n"]:
    """A covariance held as a scalar, a diagonal or a matrix, as a matrix."""
    return cov if cov.ndim >= 2 else jnp.where(jnp.eye(size, dtype=bool), cov, 0)


def block_diagonal(blocks: Sequence[Any]) -> Any:
    xp = namespace(blocks)
    widths = [block.shape[1] for block in blocks]
    rows = [xp.pad(block, [(0, 0), (sum(widths[:i]), sum(widths[i + 1 :]))]) for i, block in enumerate(blocks)]
    return xp.vstack(rows)


def symmetric(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return (P + P.T) / 2


def symmetric_by_construction(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Marks a matrix that only rounding keeps from being symmetric. Exported C computes one triangle of it."""
    return checkpoint_name(P, SYMMETRIC) if is_traced(P) else P


def sandwich(A: Float[Array, "m n"], P: Float[Array, "n n"]) -> Float[Array, "m m"]:
    """`A P Aᵀ`, exactly symmetric."""
    return symmetric(symmetric_by_construction(dot(dot(A, P), A.T)))


def reciprocal(x: Float[Array, "..."], usable: Bool[Array, "..."]) -> Float[Array, "..."]:
    """`1 / x` where `usable` and zero elsewhere, with finite derivatives in both places."""
    return jnp.where(usable, 1 / jnp.where(usable, x, 1), 0)


def root(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """The square root, with the derivative zero instead of infinity at zero."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def sweep(body: Callable[[Carry, Any], tuple[Carry, Any]], carry: Carry, rows: Any) -> tuple[Carry, Any]:
    """`lax.scan` over the rows of small matrices, written out when there are few."""
    count = len(jax.tree.leaves(rows)[0])
    if count > _UNROLLED:
        return jax.lax.scan(body, carry, rows)
    emitted = []
    for i in range(count):
        row = jax.tree.map(lambda leaf, i=i: leaf[i], rows)
        with jax.named_scope(ITERATION):
            carry, output = body(carry, row)
        emitted.append(output)
    return carry, jax.tree.map(lambda *leaves: jnp.stack(leaves), *emitted)


class Factor(NamedTuple):
    """The covariance `L diag(d) Lᵀ`."""

    L: Float[Array, "n m"]
    d: Float[Array, " m"]

    def dense(self) -> Float[Array, "n n"]:
        return symmetric(symmetric_by_construction(dot(self.L * self.d, self.L.T)))

    def root(self) -> Float[Array, "n m"]:
        """A matrix whose product with its own transpose is the covariance, if no `d` is negative."""
        return self.L * root(jnp.where(self.d < 0, 0, self.d))

    def whitening(self) -> Float[Array, "n n"]:
        """The inverse of `root` for an `ldl` factor, with a row of zeros for each `d` that is not positive."""
        return root(reciprocal(self.d, self.d > 0))[:, None] * substitute(self.L, jnp.eye(len(self.d)))


def ldl(P: Float[Array, "n n"]) -> Factor:
    """Factor a positive semidefinite matrix, with `L` unit lower triangular."""
    index = jnp.arange(len(P))

    def eliminate(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Factor]:
        j, variance = row
        column = jnp.where(index == j, rest, 0).sum(-1)
        pivot = jnp.where(index == j, column, 0).sum()
        usable = jnp.abs(pivot) > ROUNDING() * variance + smallest_normal()
        multipliers = jnp.where(index > j, column * reciprocal(pivot, usable), index == j)
        return rest - outer(multipliers, column), Factor(multipliers, zeroed(pivot, ~usable))

    _, (columns, d) = sweep(eliminate, P, (index, diagonal(P)))
    return Factor(columns.T, d)


def semidefinite_ldl(P: Float[Array, "n n"], tolerance: Tolerance = ROUNDING, pivoting: bool = False) -> Factor:
    """`ldl` without negative pivots, for a covariance that rounding or a solver may have left slightly indefinite.

    In `ldl`, a tiny pivot can explain far more than the whole variance of a later entry, and a negative pivot makes
    up for it. Here a partial correlation `r` beyond one counts as `1 / r`, so that each variance stays what it is.

    Args:
        tolerance: the share of a variance below which what is left of it counts as zero.
        pivoting: take the largest variance first, so that the errors of small ones cannot spoil its correlations.
            The rows of `L` are then those of a triangular matrix in another order.
    """
    index = jnp.arange(len(P))
    negligible = tolerance() * jnp.abs(diagonal(P)) + smallest_normal()

    def eliminate(carry: tuple[Array, Array], j: Array) -> tuple[tuple[Array, Array], Factor]:
        rest, waiting = carry
        variances = diagonal(rest)
        usable = waiting & (variances > negligible)
        chosen = largest(jnp.where(waiting, jnp.where(usable, variances, 0), -1)) if pivoting else index == j
        waiting &= ~chosen
        column = jnp.where(chosen, rest, 0).sum(-1)
        pivot = jnp.where(chosen, column, 0).sum()
        pivot = zeroed(pivot, ~(usable & chosen).any())
        multipliers = jnp.where(waiting, column * reciprocal(pivot, pivot > 0), 0)
        explained = multipliers * column
        available = jnp.maximum(variances, 0)
        excessive = explained > available + negligible
        multipliers *= jax.lax.stop_gradient(jnp.where(excessive, available / explained, 1))
        rest -= pivot * outer(multipliers, multipliers)
        return (rest, waiting), Factor(multipliers + chosen, pivot)

    _, (columns, d) = sweep(eliminate, (P, jnp.ones(len(P), bool)), index)
    return Factor(columns.T, d)


def cholesky(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A lower triangular square root of a covariance that may be singular or slightly indefinite."""
    if len(P) <= 2:  # With one off-diagonal entry, pivoting makes no difference.
        return semidefinite_ldl(P).root()
    L, d = compress(semidefinite_ldl(P, pivoting=True), least=ROUNDING())
    return Factor(L, zeroed(d, d <= ROUNDING() * diagonal(P))).root()


def compress(*terms: Factor, least: float | None = None) -> Factor:
    """The sum of factored covariances as one square factor, without forming the sum.

    This is Thornton's modified weighted Gram-Schmidt. A pivot below `least` times its diagonal entry gets zero
    multipliers; by default that is what rounding leaves in a factor.
    """
    least = ROUNDING() ** 2 if least is None else least
    weights = jnp.concatenate([term.d for term in terms])
    W = jnp.concatenate([term.L for term in terms], axis=1)
    index = jnp.arange(len(W))

    def orthogonalise(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Factor]:
        j, variance = row
        chosen = jnp.where((index == j)[:, None], rest, 0).sum(0)
        column = dot(rest, weights * chosen)
        pivot = jnp.where(index == j, column, 0).sum()
        usable = pivot > least * variance + smallest_normal()
        multipliers = jnp.where(index > j, column * reciprocal(pivot, usable), index == j)
        return rest - outer(multipliers, chosen), Factor(multipliers, pivot)

    _, (columns, d) = sweep(orthogonalise, W, (index, dot(W**2, weights)))
    return Factor(columns.T, d)


def substitute(L: Float[Array, "n n"], b: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """`L⁻¹ b` for a unit lower triangular `L`."""
    index = jnp.arange(len(L))

    def eliminate(rest: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        j, column = row
        solved = jnp.where((index == j)[:, None], rest, 0).sum(0)
        return rest - outer(column, solved), solved

    return sweep(eliminate, b, (index, L.T))[1]


def decorrelation(V: Float[Array, "p p"]) -> tuple[Float[Array, "p p"], Float[Array, " p"]]:
    """The unit lower triangular `T` that makes `T V Tᵀ` diagonal, and that diagonal.

    It is quicker than `ldl`, but needs a regular `V`.
    """
    if len(V) > SMALL:
        lower = jax.lax.linalg.cholesky(V, symmetrize_input=False)
        d = jnp.diagonal(lower)
        return (jax.lax.linalg.triangular_solve(lower, jnp.eye(len(V)), lower=True, transpose_a=True) * d).T, d**2
    T = jnp.eye(len(V))
    index = np.arange(len(V))
    pivots = [V[0, 0]]
    for j in index[:-1]:
        multipliers = jnp.where(index > j, V[j] / V[j, j], 0)
        T, V = T - outer(multipliers, T[j]), V - outer(multipliers, V[j])
        pivots.append(V[j + 1, j + 1])
    return T, jnp.stack(pivots)


def invert(factor: Factor) -> Float[Array, "n n"]:
    """The inverse of an `ldl` factor; a generalised inverse if it is singular."""
    L, d = factor
    return Factor(substitute(L, jnp.eye(len(L))).T, reciprocal(d, d != 0)).dense()


def inverse(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A generalised inverse of a positive semidefinite matrix."""
    return invert(ldl(P))


def semidefinite_part(M: Float[Array, "n n"], variances: Float[Array, " n"]) -> Float[Array, "n n"]:
    """A symmetric matrix with its negative eigenvalues set to zero, in the units that make `variances` one.

    Newton and Schulz's iteration for the matrix sign stays fused, and unlike `eigh` it has derivatives where
    eigenvalues coincide.
    """
    units = outer(root(jnp.abs(variances)), root(jnp.abs(variances)))
    M *= reciprocal(units, units > 0)
    size = jax.lax.stop_gradient(jnp.sqrt((M**2).sum()))
    sign = jax.lax.fori_loop(
        0, 40, lambda _, X: symmetric(3 * X - dot(X, dot(X, X))) / 2, M * reciprocal(size, size > 0)
    )
    return units * sandwich((jnp.eye(len(M)) + sign) / 2, dot(sign, M))


def exact_dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b`, in which an entry that cancels down to rounding error is exactly zero, but keeps its derivative.

    Whether a direction is diffuse is a yes-or-no question. Asking it entry by entry, against the
    terms of the sum, keeps the answer independent of the units.
    """
    return cleared(dot(a, b), dot(*jax.lax.stop_gradient((jnp.abs(a), jnp.abs(b)))))


def cleared(total: Float[Array, "..."], terms: Float[Array, "..."]) -> Float[Array, "..."]:
    """A sum, or exactly zero if it has cancelled against the size of its `terms`."""
    return zeroed(total, jnp.abs(total) <= CANCELLED() * terms)


def zeroed(x: Float[Array, "..."], where: Bool[Array, "..."]) -> Float[Array, "..."]:
    """`x` with some entries set to zero, and with its own derivatives everywhere."""
    return x - jax.lax.stop_gradient(jnp.where(where, x, 0))


def largest(x: Float[Array, " n"]) -> Bool[Array, " n"]:
    """Marks one entry that no other exceeds."""
    index = jnp.arange(len(x))
    return index == jnp.where(x == x.max(), index, 0).max()


def all_finite(tree: Any) -> Bool[Array, ""]:
    xp = namespace(tree)
    return xp.stack([xp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)]).all()
