"""The C structs as NumPy records, and the conversion between the C state and the filter's own."""

from typing import Any

import jax
import numpy as np

from jkf.export.c.interface import Member, list_state_members
from jkf.export.graph.nodes import Kind
from jkf.export.step import LAST_TIME, Step
from jkf.filters.times import time_reached
from jkf.runtime.data.arrays import float_type, on_device

_ROUNDED = 1e-6  # of an array's largest entry: a change that float32 explains


def struct_dtype(step: Step, members: list[Member]) -> np.dtype:
    types = {Kind.REAL: step.graph.dtype, Kind.TIME: np.double, Kind.INTEGER: np.longlong, Kind.BOOL: np.intc}
    return np.dtype([(name, types[kind], shape) for name, kind, shape in members], align=True)


class StateLayout:
    """Where each entry of a filter's state is in the C struct. It keeps no graph."""

    def __init__(self, step: Step):
        self.dtype = struct_dtype(step, list_state_members(step))
        self._structure = step.structure
        self._fields = step.state
        self._slot_count = len(step.slots.slots)
        self._places = step.slots.places
        self._initial = [step.graph.constant_values(value) for value in step.slots.first]

    def unpack(self, struct: bytes) -> Any:
        record = np.frombuffer(struct, self.dtype)[0]
        values = np.zeros(self._slot_count + 1)
        whole = {}
        for field in self._fields:
            if field.is_whole:
                whole[field.leaf] = record[field.name]
            else:
                values[field.slots] = record[field.name]
        leaves = []
        for leaf, (places, initial) in enumerate(zip(self._places, self._initial, strict=True)):
            entries = whole.get(leaf, np.where(places < 0, initial, values[places])).reshape(places.shape)
            leaves.append(entries.astype(np.float64 if initial.dtype.kind == "f" else initial.dtype))
        state = jax.tree.unflatten(self._structure, leaves)
        return on_device(state) if float_type() is np.float64 else state  # In float32, JAX would round the time.

    def pack(self, state: Any) -> bytes:
        leaves = list(map(np.asarray, jax.tree.leaves(state)))
        if [leaf.shape for leaf in leaves] != [initial.shape for initial in self._initial]:
            raise ValueError("state comes from another kind of filter or model. Pass one from this filter's run.")
        record = np.zeros((), self.dtype)
        for field in self._fields:
            record[field.name] = leaves[field.leaf].ravel()[field.entries]
        if LAST_TIME in (self.dtype.names or ()):
            reached = time_reached(state)
            has_begun = reached is not None and not np.isnan(reached).all()
            record[LAST_TIME] = np.nanmax(np.asarray(reached)) if has_begun else -np.inf
        for given, kept in zip(leaves, jax.tree.leaves(self.unpack(record.tobytes())), strict=True):
            size = np.abs(given[np.isfinite(given)].astype(float)).max(initial=0)
            if not np.allclose(given, kept, rtol=0, atol=_ROUNDED * size, equal_nan=True):
                raise ValueError(
                    "state has an entry that this filter never changes, and that is a constant in its C code: a "
                    "correlation between independent states, for example. Put that covariance in the model's "
                    "initial, and compile again."
                )
        return record.tobytes()
