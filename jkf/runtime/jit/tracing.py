"""Loops and conditions that run in Python on concrete values, and as JAX's own on traced ones."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jkf.runtime.interrupts import interruptible, raise_if_interrupted

Carry = TypeVar("Carry")


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer of `jit`, `vmap` or `grad`, and so has no value to look at."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def namespace(*trees: Any) -> Any:
    """`numpy`, which compiles nothing, unless a value is traced."""
    return jnp if is_traced(trees) else np


def tracing() -> bool:
    """Whether `jit` or a loop is recording, so that even work on concrete values gives traced ones."""
    return is_traced(jax.device_put(np.zeros(())))


def stacked(traced: bool, function: Callable[[Any], Any], rows: Any) -> Any:
    """`lax.map` if `traced`, and else a Python loop that Ctrl-C can stop."""
    if traced:
        return jax.lax.map(function, rows)
    results = []
    with interruptible():
        for row in rows:
            raise_if_interrupted()
            results.append(function(row))
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *results)


def repeat(traced: bool, going: Callable[[Carry], Any], body: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`lax.while_loop` if `traced`, and else a Python loop. The results of the body get the types of `carry`."""
    if traced:
        initial = jax.tree.map(jnp.asarray, carry)

        def typed_body(now: Carry) -> Carry:
            return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), body(now), initial)

        return jax.lax.while_loop(going, typed_body, initial)
    with interruptible():
        while going(carry):
            raise_if_interrupted()
            carry = body(carry)
    return carry


def unfused(x: Array) -> Array:
    """`x`, by way of a sort, which keeps XLA from compiling the loops around it into one kernel."""
    return jnp.sort(jnp.stack([x, x]), axis=0)[0] if is_traced(x) else x


def stack(trees: Sequence[Any]) -> Any:
    """Pytrees of one structure as one, whose arrays have a further first axis."""
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def select(condition: Any, if_true: Carry, if_false: Carry) -> Carry:
    """`where` over two pytrees."""
    if isinstance(condition, bool | np.bool_ | np.ndarray):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


@jax.custom_batching.custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set in any member of a batch. A `cond` on this stays a `cond` under `vmap`."""
    return flag


anywhere.def_vmap(lambda size, batched, flags: (anywhere(flags.any()), False))


def when(active: Bool[Array, ""] | None, body: Callable[..., tuple[Carry, Any]], carry: Carry, *arguments: Any) -> Any:
    """A scan's step if it is `active`, and else the same carry and zeros.

    Masking the results instead would let a step that does not count put NaN into a gradient.
    """
    if active is None:
        return body(carry, *arguments)
    once = jax.jit(body)  # traced once for both the shapes and the branch
    outputs = once.eval_shape(carry, *arguments)[1]
    return jax.lax.cond(
        active, once, lambda carry, *_: (carry, jax.tree.map(jnp.zeros_like, outputs)), carry, *arguments
    )
