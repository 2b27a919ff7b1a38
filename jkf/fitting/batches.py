"""Records stacked by length, so that a fit compiles a few filters however many records it has."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jkf.runtime.arrays import Numbers, device
from jkf.runtime.control import namespace
from jkf.runtime.labels import Labels, attach, order_of
from jkf.runtime.mapping import map_items
from jkf.runtime.packed import Module, replaced
from jkf.runtime.record import Record, Sample, capacity


def as_records(y: Any, u: Numbers, t: Numbers, earlier: Labels) -> list[Record]:
    """Named columns come in the order of the `earlier` labels, or else of the first record's."""
    first, *others = _listed(y, u, t)
    first = _like(first, earlier)
    return [first, *(_like(record, first.labels) for record in others)]


def _listed(y: Any, u: Numbers, t: Numbers) -> Any:
    records = [y] if isinstance(y, Record) else y
    if not isinstance(records, list | tuple) or not any(isinstance(record, Record) for record in records):
        return [Record(y, u, t)]
    if not all(isinstance(record, Record) for record in records):
        raise TypeError("y mixes records with other things: wrap each experiment in jkf.Record(y, u, t).")
    if u is not None or t is not None:
        raise ValueError("u or t is given beside records: put each record's own in jkf.Record(y, u, t).")
    return records


def _like(record: Record, earlier: Labels) -> Record:
    orders = {name: order_of(name, getattr(record.labels, name), getattr(earlier, name)) for name in "yu"}
    changes = {name: device(np.asarray(getattr(record, name))[:, order]) for name, order in orders.items() if order}
    if changes:
        labels = record.labels._replace(**{name: getattr(earlier, name) for name in changes})
        attach(record := replaced(record, **changes), labels)
    return record


def _layout(record: Record) -> Any:
    return jax.tree.structure(record), record.shapes()


class Batches(Module):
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

        def stacked(group: list[Record]) -> Record:
            members = [record.padded(capacity(len(group[0]))) for record in group] if pad else group
            return jax.tree.map(lambda *leaves: jax.device_put(namespace(leaves).stack(leaves)), *members)

        self.singles = [group[0].padded() if pad else group[0] for group in groups if len(group) == 1]
        self.stacks = [stacked(group) for group in groups if len(group) > 1]

    def shapes(self) -> list[Sample]:
        """Those of one sample, for each batch."""
        firsts = (
            jax.eval_shape(lambda stacks: jax.tree.map(lambda leaf: leaf[0], stacks), self.stacks)
            if self.stacks
            else []
        )
        return [record.shapes() for record in self.singles + firsts]

    def map(self, function_for: Callable[[int], Callable[[Record], Any]]) -> list[Any]:
        """For each batch, what its function gives for its records."""
        parts = [function_for(i)(record) for i, record in enumerate(self.singles)]
        return parts + [map_items(function_for(i), stack) for i, stack in enumerate(self.stacks, len(parts))]

    def longest(self) -> int:
        return max(record.y.shape[-2] for record in self.singles + self.stacks)

    def observed(self) -> Int[Array, ""]:
        """The number of values that are not missing."""
        xp = namespace(self)
        return xp.asarray(sum((~xp.isnan(record.y)).sum() for record in self.singles + self.stacks))
