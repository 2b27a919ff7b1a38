"""`jax.jit` for computations that hold code of the user's, which may have changed since the last call."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jkf.runtime.packed import Module, Packed
from jkf.runtime.programs import Program, call


class UserFunction(Module):
    """A function or a module, and what it is called with: a shape of floats, or "y", "u", "t" or the step "k"."""

    function: Packed
    name: str = eqx.field(static=True)
    takes: tuple[tuple[int, ...] | str, ...] = eqx.field(static=True)

    def __init__(self, name: str, function: Any, *takes: tuple[int, ...] | str):
        if not callable(function):
            raise TypeError(f"{name} must be a function or a module, but is a {type(function).__name__}.")
        self.function, self.name, self.takes = Packed(function), name, takes

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except (TypeError, ValueError, IndexError) as error:
            shapes = ", ".join("None" if given is None else f"shape {jnp.shape(given)}" for given in arguments)
            error.add_note(f"This happened in {self.name}, called with {shapes}.")
            raise


def _is_users(node: Any) -> bool:
    return isinstance(node, eqx.Module) and not type(node).__module__.startswith("jkf.")


def _is_code(node: Any) -> bool:
    return isinstance(node, UserFunction) or _is_users(node)


def user_code(tree: Any) -> list[Any]:
    """The user's functions in a pytree, and the instances of the user's own classes."""
    return [node for node in jax.tree.leaves(tree, _is_code) if _is_code(node)]


def staged(tree: Any, sample: Any) -> Any:
    """A pytree with each `UserFunction` made a `Program`, for samples with the `y`, `u` and `t` of this one.

    What is left of `user_code` afterwards brings methods of a user's class, whose arguments nobody has declared.
    """
    k = jax.ShapeDtypeStruct((), jnp.result_type(int))
    given = {"y": sample.y, "u": sample.u, "t": k if sample.t is None else sample.t, "k": k}
    floats = functools.partial(jax.ShapeDtypeStruct, dtype=jnp.result_type(float))

    def stage(node: Any) -> Any:
        if not isinstance(node, UserFunction):
            return node
        left = []

        def function(*arguments: Any) -> Any:
            left.extend(user_code(result := staged(node(*arguments), sample)))  # It may return a model.
            return None if left else result

        program = Program(function, *(given[what] if isinstance(what, str) else floats(what) for what in node.takes))
        return node if left else program

    return jax.tree.map(stage, tree, is_leaf=_is_code)


@dataclasses.dataclass(frozen=True)
class _Compiled:
    kernel: Callable[..., Any]
    jitted: Any

    def __call__(self, owner: Any, data: Any, *others: Any, **static: Any) -> Any:
        if not user_code(owner) or not user_code(owner := staged(owner, data.shapes())):
            return self.jitted(owner, data, *others, **static)
        return call(Program(functools.partial(self.kernel, owner, **static), data, *others), data, *others)


def compiled(*static: str) -> Callable[[Callable[..., Any]], _Compiled]:
    """Compile a function of a model or a filter, then a record or a sample, then arrays, then `static` keywords."""
    return lambda kernel: _Compiled(kernel, jax.jit(kernel, static_argnames=static))
