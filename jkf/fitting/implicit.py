"""A minimum that can be differentiated in whatever its cost depends on, by the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot, inverse, symmetric
from jkf.fitting.lbfgs import lbfgs
from jkf.fitting.loop import Tolerance, minimise

_LONGEST_STEP = 50


def argmin(
    cost: Callable[[Array], Array], start: Float[Array, " size"], tolerance: Tolerance, max_steps: int
) -> Float[Array, " size"]:
    """Search by L-BFGS in coordinates of order one. The derivatives are those of the exact minimum."""
    evaluate = jax.jit(jax.value_and_grad(cost))

    def search(_: Callable[[Array], Array], start: Array) -> Array:
        method = lbfgs(tolerance, lambda step: jnp.abs(step).max() / _LONGEST_STEP, memory_size=min(3 * len(start), 10))
        return minimise(evaluate, start, method, max_steps)[0].x

    def solve(hessian_times: Callable[[Array], Array], right: Array) -> Array:
        return dot(inverse(symmetric(jax.lax.map(hessian_times, jnp.eye(len(right))))), right)

    return jax.lax.custom_root(lambda x: evaluate(x)[1], start, search, solve)
