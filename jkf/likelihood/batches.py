"""Records stacked by length, so that a fit compiles a few filters however many records it has."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Int

from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.labels import Labels
from jkf.runtime.data.record import Record, Sample, capacity, list_records, order_columns
from jkf.runtime.jit.mapping import map_items
from jkf.runtime.jit.modules import Packed, Plain
from jkf.runtime.jit.tracing import namespace


def as_records(y: Any, u: Numbers, t: Numbers, earlier: Labels) -> list[Record]:
    """Named columns come in the order of the `earlier` labels, or else of the first record's."""
    first, *others = list_records(y, u, t)
    first = order_columns(first, earlier)
    return [first, *(order_columns(record, first.labels) for record in others)]


class Batches(Plain):
    """With `pad`, a record joins a stack that is up to twice as long, and its own `length` stops its filter."""

    singles: list[Record]
    stacks: list[Record]
    members: list[Any]  # for each batch, the index of its record or those of its records

    def __init__(self, records: list[Record], pad: bool):
        indexes = _group_by_length(records, 2 if pad else 1)
        groups = [[records[i] for i in group] for group in indexes]

        def stack(group: list[Record]) -> Record:
            members = [record.padded(capacity(len(group[0]))) for record in group] if pad else group
            return jax.tree.map(lambda *leaves: jax.device_put(namespace(leaves).stack(leaves)), *members)

        self.members = [np.array(group if len(group) > 1 else group[0], np.int32) for group in indexes]
        self.singles = [group[0].padded() if pad else group[0] for group in groups if len(group) == 1]
        self.stacks = [stack(group) for group in groups if len(group) > 1]

    def shapes(self) -> list[Sample]:
        """Those of one sample, for each batch."""
        records = self.singles
        if self.stacks:
            records = records + jax.eval_shape(lambda stacks: jax.tree.map(lambda leaf: leaf[0], stacks), self.stacks)
        return [record.shapes() for record in records]

    def map(self, function: Callable[[Any, Record], Any], owners: list[Any], per_record: bool) -> list[Any]:
        """For each batch, a function of its owner, such as a filter, and of each of its records.

        With `per_record`, the owner of a stack is a stack too.
        """
        parts = [function(owner, record) for owner, record in zip(owners, self.singles, strict=False)]
        for owner, stack in zip(owners[len(parts) :], self.stacks, strict=True):
            if per_record:
                parts.append(map_items(lambda pair: function(pair[0].unpack(), pair[1]), (Packed(owner), stack)))
            else:
                parts.append(map_items(Partial(function, owner), stack))
        return parts

    def longest(self) -> int:
        return max(record.y.shape[-2] for record in self.singles + self.stacks)

    def observed(self, truth: bool = False) -> Int[Array, ""]:
        """The number of values that are not missing, in `y` or else in the true states."""
        xp = namespace(self)
        tables = [record.x if truth else record.y for record in self.singles + self.stacks]
        return xp.asarray(sum((~xp.isnan(table)).sum() for table in tables))


def _group_by_length(records: list[Record], ratio: int) -> list[list[int]]:
    """The indexes of records of one layout, whose longest is first and at most `ratio` times as long as any other."""
    layouts = [(jax.tree.structure(record), record.shapes()) for record in records]
    groups: list[list[int]] = []
    for i in sorted(range(len(records)), key=lambda i: -len(records[i])):
        for group in groups:
            if len(records[group[0]]) <= ratio * len(records[i]) and layouts[group[0]] == layouts[i]:
                group.append(i)
                break
        else:
            groups.append([i])
    return sorted(groups, key=lambda group: len(group) > 1)
