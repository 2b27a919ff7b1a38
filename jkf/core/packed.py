"""A wrapper that lets functions and strings pass through `jax.jit` and `jax.vmap` beside arrays."""

from typing import Any

import equinox as eqx
import jax


class Packed(eqx.Module):
    """Any pytree, with its arrays as leaves and everything else static."""

    arrays: list[Any]
    others: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, tree: Any):
        leaves, self.structure = jax.tree.flatten(tree)
        self.arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        self.others = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)

    def unpack(self) -> Any:
        leaves = [other if array is None else array for array, other in zip(self.arrays, self.others, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)

    def __call__(self, *arguments: Any) -> Any:
        return self.unpack()(*arguments)
