"""A state of named parts, each on its own manifold."""

import collections
import functools
import keyword
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import block_diagonal
from jkf.models.manifolds.base import Manifold, Reals, checked_manifold
from jkf.runtime.data.arrays import Numbers, real, shape_error, whole
from jkf.runtime.jit.tracing import is_traced


class Product(Manifold):
    """A state whose parts lie one after the other in one flat array, as do their errors.

    Args:
        **parts: by name, a manifold, or a number for so many real numbers.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    parts: tuple[Manifold, ...]

    def __init__(self, /, **parts: Manifold | int):
        if not parts:
            raise ValueError("Product has no parts. Name them, as in jkf.Product(position=3, attitude=jkf.SO3()).")
        for name in parts:
            if not name.isidentifier() or name.startswith("_") or keyword.iskeyword(name):
                raise ValueError(f"the part {name!r} cannot be an attribute. Give it a name that starts with a letter.")
        self.names = tuple(parts)
        self.parts = tuple(_as_manifold(name, part) for name, part in parts.items())

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    def split(self, x: Numbers) -> Any:
        """Return the parts of states of shape `(..., size)`, as a named tuple."""
        return _named_parts(self.names)(*self._stored("x", x))

    def split_errors(self, errors: Numbers) -> Any:
        """Return the parts of errors, rates or standard deviations of shape `(..., dim)`, as a named tuple."""
        return _named_parts(self.names)(*self._errors("errors", errors))

    def join(self, /, **parts: Numbers) -> Float[Array, "... size"]:
        """Return the state that has these parts. A part without leading axes is repeated along those of the others."""
        hint = "for errors, rates or variances, use join_errors"
        return self._join(parts, [part.size for part in self.parts], f"join takes a state's stored numbers; {hint}")

    def join_errors(self, /, **parts: Numbers) -> Float[Array, "... dim"]:
        """Return the errors, rates or variances that have these parts. One number stands for all entries of a part."""
        dims = dict(zip(self.names, (part.dim for part in self.parts), strict=True))
        filled = {name: _filled(name, value, dims.get(name, 1)) for name, value in parts.items()}
        return self._join(filled, list(dims.values()), "give one entry for each error of this part, or one number")

    def plus(self, x: Numbers, delta: Numbers) -> Float[Array, "... size"]:
        """Return the state with each part moved by its share of `delta`."""
        return self._chain(lambda part: part.plus, self._stored("x", x), self._errors("delta", delta))

    def minus(self, x: Numbers, other: Numbers) -> Float[Array, "... dim"]:
        """Return the error of each part of `x` from that of `other`."""
        return self._chain(lambda part: part.minus, self._stored("x", x), self._stored("other", other))

    def to_stored(self, x: Array, delta: Array) -> Array:
        return self._chain(lambda part: part.to_stored, self._stored("x", x), self._errors("delta", delta))

    def to_error(self, x: Array, change: Array) -> Array:
        return self._chain(lambda part: part.to_error, self._stored("x", x), self._stored("change", change))

    def normalised(self, x: Array) -> Array:
        return self._chain(lambda part: part.normalised, self._stored("x", x))

    def reset_jacobian(self, x: Array, delta: Array) -> Array:
        pieces = self._stored("x", x), self._errors("delta", delta)
        return jnp.asarray(block_diagonal(self._each(lambda part: part.reset_jacobian, *pieces)))

    def error_drift(self, x: Array, rate: Array) -> Array:
        pieces = self._stored("x", x), self._errors("rate", rate)
        return jnp.asarray(block_diagonal(self._each(lambda part: part.error_drift, *pieces)))

    def check_states(self, name: str, x: np.ndarray) -> None:
        for part_name, part, values in zip(self.names, self.parts, self._stored(name, x), strict=True):
            part.check_states(f"the {part_name} in {name}", values)

    def name_stored(self, name: str) -> list[str]:
        return [entry for part, inner in self._paths(name) for entry in part.name_stored(inner)]

    def name_errors(self, name: str) -> list[str]:
        return [entry for part, inner in self._paths(name) for entry in part.name_errors(inner)]

    def _paths(self, name: str) -> list[tuple[Manifold, str]]:
        """Each part with its full name. The state as a whole is called x, which the names of its parts leave out."""
        prefix = "" if name == "x" else f"{name}."
        return [(part, prefix + inner) for part, inner in zip(self.parts, self.names, strict=True)]

    def _stored(self, name: str, x: Numbers) -> list[Any]:
        remedy = "give states; for errors or standard deviations, use split_errors"
        return _cut(name, x, [part.size for part in self.parts], remedy)

    def _errors(self, name: str, errors: Numbers) -> list[Any]:
        return _cut(name, errors, [part.dim for part in self.parts], "give one entry for each error")

    def _each(self, method: Callable[[Manifold], Any], *pieces: list[Any]) -> list[Any]:
        return [method(part)(*arguments) for part, *arguments in zip(self.parts, *pieces, strict=True)]

    def _chain(self, method: Callable[[Manifold], Any], *pieces: list[Any]) -> Array:
        """A method of each part, with the results end to end. A user's part need not know of leading axes."""
        if all(arguments[0].ndim == 1 for arguments in pieces):
            return jnp.concatenate(self._each(method, *pieces))
        signature = ",".join(f"(n{i})" for i in range(len(pieces))) + "->(m)"
        return jnp.concatenate(self._each(lambda part: jnp.vectorize(method(part), signature=signature), *pieces), -1)

    def _join(self, parts: dict[str, Numbers], sizes: list[int], remedy: str) -> Array:
        if parts.keys() != set(self.names):
            raise ValueError(f"the parts are {', '.join(self.names)}, but {', '.join(parts)} were given. Give each.")
        arrays = []
        for name, size in zip(self.names, sizes, strict=True):
            given = real(name, parts[name])
            array = given.reshape(1) if given.ndim == 0 else given
            if array.shape[-1] != size:
                raise shape_error(name, given.shape, f"(..., {size})", remedy)
            arrays.append(array)
        leading = {array.shape[:-1] for array in arrays} - {()}
        if len(leading) > 1:
            raise ValueError(f"the parts have the leading axes {sorted(leading)}. Give each the same, or none.")
        axes = leading.pop() if leading else ()
        xp: Any = jnp if is_traced(arrays) else np
        return jnp.asarray(xp.concatenate([xp.broadcast_to(array, (*axes, array.shape[-1])) for array in arrays], -1))


def _as_manifold(name: str, part: Any) -> Manifold:
    return Reals(whole(name, part, 1)) if isinstance(part, numbers.Number) else checked_manifold(name, part)


def _filled(name: str, value: Numbers, size: int) -> Any:
    array = real(name, value)
    return array.repeat(size) if array.ndim == 0 else array


def _cut(name: str, values: Numbers, sizes: Sequence[int], remedy: str) -> list[Any]:
    array = values if eqx.is_array(values) else real(name, values)
    if array.shape[-1:] != (sum(sizes),):
        raise shape_error(name, array.shape, f"(..., {sum(sizes)})", remedy)
    return [array[..., end - size : end] for size, end in zip(sizes, np.cumsum(sizes).tolist(), strict=True)]


@functools.cache
def _named_parts(names: tuple[str, ...]) -> Any:
    return collections.namedtuple("Parts", names)
