"""A wrapper that lets functions and strings pass through `jax.jit` and `jax.vmap` beside arrays."""

import contextlib
import dis
import functools
import inspect
from types import CodeType, FunctionType
from typing import Any

import equinox as eqx
import jax


class Packed(eqx.Module):
    """Any pytree, with its arrays as leaves and everything else static."""

    arrays: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    captured: tuple[Any, ...] = eqx.field(
        static=True
    )  # so that a function compiles anew when a name it reads is rebound

    def __init__(self, tree: Any):
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.captured = tuple(value for leaf in leaves if inspect.isfunction(leaf) for value in _captured(leaf, set()))

    def unpack(self) -> Any:
        leaves = [other if array is None else array for array, other in zip(self.arrays, self.others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *arguments: Any) -> Any:
        return self.unpack()(*arguments)


class _Same:
    """Equal to another only if both hold the very same object."""

    def __init__(self, value: Any):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _captured(function: FunctionType, seen: set[FunctionType]) -> list[Any]:
    """What the outer names in a function, and in those of its module that it calls, stand for right now."""
    seen.add(function)
    code = function.__code__
    read, written = _outer_names(code)
    scope = {name: function.__globals__[name] for name in read if name in function.__globals__}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The name is not bound yet.
            scope[name] = cell.cell_contents
    found: list[Any] = []
    for value in (scope[name] for name in sorted(scope.keys() - written)):
        found.append(repr(value) if isinstance(value, int | float | str) else _Same(value))
        if inspect.isfunction(value) and value not in seen and value.__globals__ is function.__globals__:
            found += _captured(value, seen)
    return found


@functools.lru_cache(maxsize=1024)
def _outer_names(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The global names that the code reads, and the outer names that it assigns itself, such as a counter."""
    instructions = list(dis.get_instructions(code))
    read = frozenset(i.argval for i in instructions if i.opname == "LOAD_GLOBAL")
    written = frozenset(i.argval for i in instructions if i.opname in ("STORE_GLOBAL", "STORE_DEREF"))
    inner = [_outer_names(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return read.union(*(names for names, _ in inner)), written.union(*(names for _, names in inner))
