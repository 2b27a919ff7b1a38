"""`jax.jit` for computations that hold code of the user's, which may have changed since the last call."""

import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered

from jkf.runtime.jit.fingerprints import transformation_depth
from jkf.runtime.jit.modules import Module, Packed
from jkf.runtime.jit.programs import Program, call

_KERNEL_DEPTH = 3
"""The highest derivative that jkf takes of a model's function: a filter's second, and then a fit's gradient."""

_lowered: contextvars.ContextVar[list[Lowered] | None] = contextvars.ContextVar("lowered", default=None)


class UserFunction(Module):
    """A function or a module, and what it is called with: a shape of floats, or "y", "u", "t" or the step "k".

    With `y_from`, "y" has the shape of what that function returns, and not that of the whole sample.
    """

    function: Packed
    name: str = eqx.field(static=True)
    takes: tuple[tuple[int, ...] | str, ...] = eqx.field(static=True)
    y_from: "UserFunction | None"

    def __init__(self, name: str, function: Any, *takes: tuple[int, ...] | str, y_from: "UserFunction | None" = None):
        if not callable(function):
            raise TypeError(f"{name} must be a function or a module, but is a {type(function).__name__}.")
        self.function = Packed(function)
        self.name = name
        self.takes = takes
        self.y_from = y_from

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self.function(*arguments)
        except (TypeError, ValueError, IndexError) as error:
            shapes = ", ".join("None" if given is None else f"shape {jnp.shape(given)}" for given in arguments)
            error.add_note(f"This happened in {self.name}, called with {shapes}.")
            raise


def _is_code(node: Any) -> bool:
    is_users_module = isinstance(node, eqx.Module) and not type(node).__module__.startswith("jkf.")
    return is_users_module or isinstance(node, UserFunction)


def user_code(tree: Any) -> list[Any]:
    """The user's functions in a pytree, and the instances of the user's own classes."""
    return [node for node in jax.tree.leaves(tree, _is_code) if _is_code(node)]


def stage_user_code(tree: Any, sample: Any, depth: float | None = None) -> Any:
    """A pytree with each `UserFunction` made a `Program`, for samples with the `y`, `u` and `t` of this one.

    What is left of `user_code` afterwards brings methods of a user's class, whose arguments nobody has declared.
    `depth` counts the user's transformations around the work, if they are not those around this call.
    """
    depth = transformation_depth() if depth is None else depth
    k = jax.ShapeDtypeStruct((), jnp.result_type(int))
    given = {"y": sample.y, "u": sample.u, "t": k if sample.t is None else sample.t, "k": k}
    floats = functools.partial(jax.ShapeDtypeStruct, dtype=jnp.result_type(float))

    def examples(node: UserFunction) -> list[Any]:
        known = given
        if (source := node.y_from) is not None:
            y = jax.eval_shape(lambda *arguments: jnp.asarray(source(*arguments)), *examples(source))
            known = given | {"y": floats(y.shape or (1,))}
        return [known[what] if isinstance(what, str) else floats(what) for what in node.takes]

    def stage(node: Any) -> Any:
        if not isinstance(node, UserFunction):
            return node
        unstaged = []

        def function(*arguments: Any) -> Any:
            result = stage_user_code(node(*arguments), sample, depth)  # It may return a model.
            unstaged.extend(user_code(result))
            return None if unstaged else result

        program = Program(function, *examples(node), depth=depth + _KERNEL_DEPTH)
        return node if unstaged else program

    return jax.tree.map(stage, tree, is_leaf=_is_code)


@dataclasses.dataclass(frozen=True)
class _Compiled:
    kernel: Callable[..., Any]
    jitted: Any

    def __call__(self, owner: Any, data: Any, *others: Any, **static: Any) -> Any:
        if user_code(owner):
            owner = stage_user_code(owner, data.shapes())
            if user_code(owner):  # A method of the user's cannot be traced alone, so the whole kernel is.
                program = Program(functools.partial(self.kernel, owner, **static), data, *others)
                return _run(call, program, data, *others)
        return _run(self.jitted, owner, data, *others, **static)


def _run(jitted: Any, *arguments: Any, **static: Any) -> Any:
    if (kernels := _lowered.get()) is None:
        return jitted(*arguments, **static)
    traced = jitted.trace(*arguments, **static)
    kernels.append(traced.lower())
    return jax.tree.map(_placeholder, traced.out_info)


def _placeholder(like: jax.ShapeDtypeStruct) -> jax.Array:
    return jax.device_put(np.full(like.shape, np.nan if jnp.issubdtype(like.dtype, np.inexact) else 0, like.dtype))


@contextlib.contextmanager
def dry_run() -> Iterator[list[Lowered]]:
    """Collect the `compiled` functions that the block calls, ready to compile. They do not run, and return NaN."""
    kernels: list[Lowered] = []
    token = _lowered.set(kernels)
    try:
        yield kernels
    finally:
        _lowered.reset(token)


def compiled(*static: str) -> Callable[[Callable[..., Any]], _Compiled]:
    """Compile a function of a model or a filter, then a record or a sample, then arrays, then `static` keywords."""
    return lambda kernel: _Compiled(kernel, jax.jit(kernel, static_argnames=static))
