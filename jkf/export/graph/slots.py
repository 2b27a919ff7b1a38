"""Which entries of some arrays need a variable: of a state, of a loop's carry, or of the results of a branch.

The arrays have several versions: before and after a step, or one from each branch. An entry that is the same node in
every version needs no variable. Entries that equal each other in every version share one. That is how a covariance
comes to be stored as one triangle, without its structural zeros.
"""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from jkf.export.graph.arrays import LARGE, Arrays
from jkf.export.graph.nodes import Kind, Value, is_constant

Version = Sequence[Value]

_SHORT_WINDOW = 4  # rows


class Slot(NamedTuple):
    leaf: int  # which of the arrays
    entry: int | None  # the first of its flat entries that this slot holds, or None if it holds the whole array
    kind: Kind
    size: int | None  # of a whole array


class Slots:
    """The variables that all these versions fit into.

    Args:
        whole: the leaves that get a C array of their own shape whatever they hold.
    """

    def __init__(self, arrays: Arrays, versions: Sequence[Version], whole: Collection[int] = ()):
        self.arrays = arrays
        self.slots: list[Slot] = []
        self.places: list[Value] = []  # for each entry of each leaf, its slot, or -1 if it never changes
        self.first = versions[0]
        shared: dict[tuple[int, ...], int] = {}
        for leaf, values in enumerate(zip(*versions, strict=True)):
            histories = np.stack(values, -1).reshape(-1, len(versions))
            changes = (histories != histories[:, :1]).any(1)
            kind = arrays.graph.kind_of(histories)
            places = np.full(len(histories), -1)
            if leaf in whole or (len(histories) > LARGE and changes.any()):
                places[:] = len(self.slots)
                self.slots.append(Slot(leaf, None, kind, len(histories)))
            else:
                for entry in np.flatnonzero(changes).tolist():
                    places[entry] = shared.setdefault(tuple(histories[entry].tolist()), len(self.slots))
                    if places[entry] == len(self.slots):
                        self.slots.append(Slot(leaf, entry, kind, None))
            self.places.append(places.reshape(values[0].shape))

    def gather(self, version: Version) -> tuple[int, ...]:
        """The node that this version puts into each slot."""

        def content(slot: Slot) -> int:
            if slot.entry is None:
                return self.arrays.store(version[slot.leaf], slot.kind)
            return self.arrays.scalars.convert(int(version[slot.leaf].flat[slot.entry]), slot.kind)

        return tuple(map(content, self.slots))

    def scatter(self, variables: Sequence[int]) -> list[Value]:
        """The arrays, given a node for each slot."""
        numbers = np.array([*variables, 0], int)
        whole = {
            slot.leaf: variable for slot, variable in zip(self.slots, variables, strict=True) if slot.entry is None
        }
        return [
            self.arrays.graph.entries(whole[leaf], places.shape)
            if leaf in whole
            else np.where(places < 0, self.first[leaf], numbers[places])
            for leaf, places in enumerate(self.places)
        ]


def find_carried_slots(
    arrays: Arrays, initial: Version, step: Callable[[Slots], tuple[Version, Version]], whole: Collection[int] = ()
) -> tuple[Slots, Version]:
    """The fewest slots that a recursion needs, and the version that its step makes from them.

    `step` returns the version that it reads from the slots, and the next one.

    It first assumes that nothing changes. Each step that proves otherwise adds slots, until one adds none. A window
    of past samples would take a step for each of its rows, so it is stored whole as soon as it is recognised.
    """
    versions = [initial]
    slots = Slots(arrays, versions, whole)
    while True:
        before, after = step(slots)
        whole = {*whole, *(leaf for leaf in range(len(after)) if _is_window(before[leaf], after[leaf]))}
        versions.append(after)
        refined = Slots(arrays, versions, whole)
        if refined.slots == slots.slots:
            return slots, versions[-1]
        slots = refined


def _is_window(before: Value, after: Value) -> bool:
    """Whether the rows have all moved by one place, in either direction."""
    if not before.ndim or len(before) <= _SHORT_WINDOW or np.array_equal(before, after):
        return False
    shifts = (before[1:], after[:-1]), (before[:-1], after[1:])
    return any(np.array_equal(old, new) and not is_constant(old) for old, new in shifts)
