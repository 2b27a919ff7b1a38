"""The rules for primitives that only move entries about. With constant indices, they cost nothing in C."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.lax import GatherScatterMode

from jkf.export.graph.nodes import Kind, Value, is_constant
from jkf.export.translation.arithmetic import operation_for
from jkf.export.translation.rules import Rule, Unsupported

if TYPE_CHECKING:
    from jkf.export.translation.interpreter import Interpreter


def _shape(equation: Any) -> tuple[int, ...]:
    return equation.outvars[0].aval.shape


def _moving(move: Callable[..., Any]) -> Rule:
    return lambda interpreter, equation, *operands: move(*operands, **equation.params)


def _unchanged(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    return list(operands)


def _reshape(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    order = equation.params.get("dimensions") if equation.primitive.name == "reshape" else None
    return (x if order is None else x.transpose(order)).reshape(_shape(equation))


def _broadcast(x: Value, shape: tuple[int, ...], broadcast_dimensions: tuple[int, ...], **_: Any) -> Value:
    added = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(x, added), shape)


def _slice(x: Value, start_indices: Any, limit_indices: Any, strides: Any) -> Value:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _pad(interpreter: Interpreter, equation: Any, x: Value, filling: Value) -> Value:
    padded = np.full(_shape(equation), filling)
    sources = []
    targets = []
    for (before, _, between), side, length in zip(
        equation.params["padding_config"], x.shape, padded.shape, strict=True
    ):
        places = before + np.arange(side) * (between + 1)
        inside = (places >= 0) & (places < length)  # A negative padding cuts entries off.
        sources.append(np.flatnonzero(inside))
        targets.append(places[inside])
    padded[np.ix_(*targets)] = x[np.ix_(*sources)]
    return padded


def _iota(interpreter: Interpreter, equation: Any) -> Value:
    indices = np.indices(_shape(equation), equation.params["dtype"])
    return interpreter.graph.constants(indices[equation.params["dimension"]])


# Blocks that start at computed indices.


class _Block:
    """A part of an array, moved as JAX does so that it lies inside.

    Attributes:
        positions: where its entries are in the flat array, if `shift` is zero.
        shift: the node of what must be added to those, if the indices are not all constant.
        inside: the node of whether the block did not have to be moved.
    """

    def __init__(self, interpreter: Interpreter, shape: Sequence[int], starts: Sequence[int], sizes: Sequence[int]):
        graph = interpreter.graph
        apply = interpreter.arrays.scalars.apply
        numbered = np.arange(int(np.prod(shape))).reshape(shape)
        self.positions = numbered[tuple(map(slice, sizes))]
        self.shift = zero = graph.constant(0, Kind.INTEGER)
        self.inside = graph.constant(True, Kind.BOOL)
        for axis, start in enumerate(starts):
            last = graph.constant(shape[axis] - sizes[axis], Kind.INTEGER)
            clamped = zero if last == zero else apply("max", zero, apply("min", start, last))
            stride = graph.constant(np.prod(shape[axis + 1 :]), Kind.INTEGER)
            self.shift = apply("add", self.shift, apply("mul", clamped, stride))
            self.inside = apply("and", self.inside, apply("and", apply("le", zero, start), apply("le", start, last)))
        self.known_shift = int(graph[self.shift].detail) if is_constant(self.shift) else None
        self._arrays = interpreter.arrays

    def read(self, x: Value) -> Value:
        if self.known_shift is not None:
            return np.asarray(x.ravel()[self.positions + self.known_shift])
        if (x == x.flat[0]).all() or not self.positions.size:
            return np.asarray(x.ravel()[self.positions])
        return np.asarray(self._arrays.window(x, self.shift, self.positions.max() + 1)[self.positions])

    def write(self, x: Value, block: Value) -> Value:
        if self.known_shift is not None:
            written = x.flatten()
            written[self.positions + self.known_shift] = block
            return written.reshape(x.shape)
        # Each entry asks which position of the block, if any, falls on it.
        arrays = self._arrays
        constants = arrays.graph.constants
        relative = arrays.apply("sub", constants(np.arange(x.size).reshape(x.shape)), np.array(self.shift))
        for position, entry in zip(self.positions.flat, block.flat, strict=True):
            x = arrays.apply("select", arrays.apply("eq", relative, constants(position)), np.array(entry), x)
        return x


def _dynamic_slice(interpreter: Interpreter, equation: Any, x: Value, *starts: Value) -> Value:
    return _Block(interpreter, x.shape, list(map(int, starts)), _shape(equation)).read(x)


def _dynamic_update(interpreter: Interpreter, equation: Any, x: Value, block: Value, *starts: Value) -> Value:
    arrays = interpreter.arrays
    along = [axis for axis in range(x.ndim) if block.shape[axis] < x.shape[axis]]
    if len(along) != 1 or block.shape[along[0]] != 1 or is_constant(starts[along[0]]):
        return _Block(interpreter, x.shape, list(map(int, starts)), block.shape).write(x, block)
    # One whole row, as in a ring buffer, takes one choice for each entry.
    (axis,) = along
    row = _Block(interpreter, x.shape[axis : axis + 1], [int(starts[axis])], [1]).shift
    rows = interpreter.graph.constants(np.indices(x.shape, sparse=True)[axis])
    return arrays.apply("select", arrays.apply("eq", rows, np.array(row)), block, x)


def _list_blocks(
    interpreter: Interpreter, shape: Any, indices: Value, sizes: Any, indexed: Any, batched: Any, batched_indices: Any
) -> list[tuple[tuple[int, ...], _Block]]:
    """For a gather or a scatter, the block that each row of indices points to."""
    blocks = []
    for row in np.ndindex(indices.shape[:-1]):
        starts = interpreter.graph.constants(np.zeros(len(shape), int))
        starts[list(indexed)] = indices[row]
        starts[list(batched)] = interpreter.graph.constants(np.array([row[axis] for axis in batched_indices], int))
        blocks.append((row, _Block(interpreter, shape, starts.tolist(), sizes)))
    return blocks


def _gather(interpreter: Interpreter, equation: Any, x: Value, indices: Value) -> Value:
    params = equation.params
    numbers = params["dimension_numbers"]
    layout = numbers.start_index_map, numbers.operand_batching_dims, numbers.start_indices_batching_dims
    gathered = np.empty(_shape(equation), int)
    by_row = np.moveaxis(gathered, numbers.offset_dims, range(indices.ndim - 1, gathered.ndim))
    for row, block in _list_blocks(interpreter, x.shape, indices, params["slice_sizes"], *layout):
        entries = block.read(x)
        if params["mode"] is GatherScatterMode.FILL_OR_DROP:
            filling = interpreter.graph.constants(np.asarray(params["fill_value"], equation.outvars[0].aval.dtype))
            entries = interpreter.arrays.apply("select", np.array(block.inside), entries, filling)
        by_row[row] = entries.reshape(by_row.shape[len(row) :])
    return gathered


def _scatter(op: str | None) -> Rule:
    def rule(interpreter: Interpreter, equation: Any, x: Value, indices: Value, updates: Value) -> Value:
        if op is None and equation.params["update_jaxpr"] is not None:
            raise Unsupported("with a function to apply")
        arrays = interpreter.arrays
        numbers = equation.params["dimension_numbers"]
        by_row = np.moveaxis(updates, numbers.update_window_dims, range(indices.ndim - 1, updates.ndim))
        sides = iter(by_row.shape[indices.ndim - 1 :])
        single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
        sizes = [1 if axis in single else next(sides) for axis in range(x.ndim)]
        batches = numbers.operand_batching_dims, numbers.scatter_indices_batching_dims
        for row, block in _list_blocks(
            interpreter, x.shape, indices, sizes, numbers.scatter_dims_to_operand_dims, *batches
        ):
            old = block.read(x)
            new = np.reshape(by_row[row], sizes)
            if op is not None:
                new = arrays.apply(operation_for(op, equation), old, new)
            if equation.params["mode"] is not GatherScatterMode.CLIP:
                new = arrays.apply("select", np.array(block.inside), new, old)
            x = block.write(x, new)
        return x

    return rule


_UNCHANGED = (
    "copy copy_p stop_gradient device_put optimization_barrier sharding_constraint pvary real conj stage".split()
)

RULES: dict[str, Rule] = dict.fromkeys(_UNCHANGED, _unchanged) | {
    "reshape": _reshape,
    "squeeze": _reshape,
    "broadcast_in_dim": _moving(_broadcast),
    "transpose": _moving(lambda x, permutation: x.transpose(permutation)),
    "rev": _moving(lambda x, dimensions: np.flip(x, dimensions)),
    "slice": _moving(_slice),
    "concatenate": _moving(lambda *parts, dimension: np.concatenate(parts, dimension)),
    "stack": _moving(lambda *parts, axis: np.stack(parts, axis)),
    "unstack": _moving(lambda x, axis: list(np.moveaxis(x, axis, 0))),
    "split": _moving(lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis)),
    "tile": _moving(lambda x, reps: np.tile(x, reps)),
    "pad": _pad,
    "iota": _iota,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": _scatter(None),
    "scatter-add": _scatter("add"),
    "scatter-sub": _scatter("sub"),
    "scatter-mul": _scatter("mul"),
    "scatter-min": _scatter("min"),
    "scatter-max": _scatter("max"),
}
