"""Records stacked by length, so that a fit compiles a few filters however many records it has."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jkf.models.base import replaced
from jkf.runtime.arrays import Numbers, is_traced
from jkf.runtime.mapping import map_items
from jkf.runtime.record import Record


def as_records(y: Any, u: Numbers, t: Numbers) -> list[Record]:
    records = [y] if isinstance(y, Record) else y
    if not isinstance(records, list | tuple) or not any(isinstance(record, Record) for record in records):
        return [Record(y, u, t)]
    if not all(isinstance(record, Record) for record in records):
        raise TypeError("y mixes records with other things: wrap each experiment in jkf.Record(y, u, t).")
    if u is not None or t is not None:
        raise ValueError("u or t is given beside records: put each record's own in jkf.Record(y, u, t).")
    return list(records)


def _layout(record: Record) -> Any:
    return jax.tree.structure(record), [leaf.shape[1:] for leaf in jax.tree.leaves(record)]


def _stacked(group: list[Record]) -> Record:
    xp: Any = jnp if is_traced(group) else np
    longest = len(group[0])

    def padded(record: Record) -> Record:
        def extend(leaf: Array, **how: Any) -> Any:
            return xp.pad(leaf, [(0, longest - len(leaf))] + [(0, 0)] * (leaf.ndim - 1), **how)

        u, t = jax.tree.map(lambda leaf: extend(leaf, mode="edge"), (record.u, record.t))
        return replaced(record, y=extend(record.y, constant_values=np.nan), u=u, t=t, length=np.int32(len(record)))

    members = group if len(group[-1]) == longest else [padded(record) for record in group]
    return jax.tree.map(lambda *leaves: jnp.asarray(xp.stack(leaves)), *members)


class Batches(eqx.Module):
    """With `pad`, a record joins a stack that is up to twice as long, and its own `length` stops its filter."""

    singles: list[Record]
    stacks: list[Record]

    def __init__(self, records: list[Record], pad: bool):
        groups: list[list[Record]] = []
        for record in sorted(records, key=len, reverse=True):
            reach = 2 * len(record) if pad else len(record)
            fitting = (group for group in groups if len(group[0]) <= reach and _layout(group[0]) == _layout(record))
            if (group := next(fitting, None)) is None:
                groups.append([record])
            else:
                group.append(record)
        self.singles = [group[0] for group in groups if len(group) == 1]
        self.stacks = [_stacked(group) for group in groups if len(group) > 1]

    def sum(self, function: Callable[[Record], Array]) -> Array:
        parts = [function(record) for record in self.singles]
        parts += [map_items(function, stack).sum(0) for stack in self.stacks]
        return sum(parts[1:], parts[0])

    def observed(self) -> Int[Array, ""]:
        """The number of values that are not missing."""
        return jnp.asarray(sum((~jnp.isnan(record.y)).sum() for record in self.singles + self.stacks))
