"""One function over many items: in chunks that stay fused, and across the devices that there are."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, PartitionSpec

from jkf.runtime.jit.modules import Packed
from jkf.runtime.jit.tracing import is_traced

_AXIS = "items"


def map_items(function: Callable[[Any], Any], items: Any, chunk: int = 1) -> Any:
    """What `vmap(function)(items)` gives, with only `chunk` items at work on each device at a time.

    Bind differentiated values with `jax.tree_util.Partial`: JAX 0.10 fails on second derivatives with respect to
    what a sharded function merely closes over.
    """
    count = len(jax.tree.leaves(items)[0])
    # Inside another map the devices are taken already.
    devices = 1 if count == 1 or not jax.sharding.get_abstract_mesh().empty else jax.device_count()
    chunk = min(chunk, -(-count // devices))
    rounds = -(-count // (chunk * devices))
    index = jnp.arange(devices * rounds * chunk).reshape(devices * rounds, chunk)

    def one_chunk(function: Packed, part: Any) -> Any:
        if chunk > 1:
            return jax.vmap(function)(part)
        results = function(jax.tree.map(lambda leaf: leaf[0], part))  # vmap would run both branches of each condition
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], results)

    def on_one_device(function: Packed, chunks: Any) -> Any:
        return jax.lax.map(lambda chunk: one_chunk(function, chunk), chunks)

    def in_chunks(leaf: Any) -> Any:
        # Copies of the last item fill the last chunks, so that the function is compiled for one shape only.
        if index.size > count:
            return leaf[jnp.minimum(index, count - 1)]
        return leaf.reshape(*index.shape, *leaf.shape[1:])

    mapped = on_one_device
    if devices > 1:
        mesh = jax.make_mesh((devices,), (_AXIS,), (AxisType.Auto,))
        split = PartitionSpec(_AXIS)
        mapped = jax.shard_map(
            on_one_device, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
    results = mapped(Packed(function), jax.tree.map(in_chunks, items))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


def is_constant(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function's code shows that its result does not depend on its arguments. Only their shapes count."""
    batch = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct((2, *leaf.shape), leaf.dtype), arguments)
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), *batch)
    except ValueError:  # An error of the function's own comes again when it is used.
        return False
    return True


def uncommitted(tree: Any) -> Any:
    """The arrays of a pytree, free to go to any device. One that is committed to a device would refuse the others."""

    def free(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array) or is_traced(leaf) or not leaf.committed or jax.device_count() == 1:
            return leaf
        if jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return jax.random.wrap_key_data(free(jax.random.key_data(leaf)), impl=jax.random.key_impl(leaf))
        return jax.device_put(jax.device_get(leaf)) if leaf.is_fully_addressable else leaf

    return jax.tree.map(free, tree)
