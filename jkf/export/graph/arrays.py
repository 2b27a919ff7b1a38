"""Operations on whole arrays: entry by entry while that is short, and otherwise as loops over C arrays.

Unrolled code drops products with zero, and shares repeated terms. A loop cannot do that, but its size is fixed.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jkf.export.graph.nodes import Graph, Kind, Node, Value, is_constant
from jkf.export.graph.scalars import Scalars, is_interval, operand_kinds, result_kind

LARGE = 600
"""The number of operations, or of entries, above which an array is left to loops."""

_SPARSE = 3  # A larger operation is still unrolled if zeros make it this many times cheaper than a loop.
_MOST_SPARSE = 4000  # Beyond so many terms, not even that is unrolled.

NEUTRAL = {"add": 0, "mul": 1, "and": True, "or": False}


class View(NamedTuple):
    """The entries `offset + strides · index` of an array. A scalar has no strides."""

    offset: int = 0
    strides: tuple[int, ...] | None = None


class Kernel(NamedTuple):
    """A nest of loops that applies `op` to a view of each operand, at every index within `shape`."""

    op: str
    shape: tuple[int, ...]
    views: tuple[View, ...]
    reduction: str | None = None  # the operation that combines the results along the last axis
    mirrored: bool = False  # whether it reads the upper triangle alone, and fills both


def whole_view(shape: tuple[int, ...]) -> View:
    """Of an array's entries in their own order."""
    strides = np.cumprod([1, *shape[:0:-1]])[::-1].tolist()
    return View(0, tuple(stride if side > 1 else 0 for stride, side in zip(strides, shape, strict=False)))


def _needs_loop(work: int, dense_work: int) -> bool:
    return work > LARGE and (work * _SPARSE > dense_work or work > _MOST_SPARSE)


class Arrays:
    def __init__(self, graph: Graph):
        self.graph = graph
        self.scalars = Scalars(graph)

    def full(self, value: float, like: Value) -> Value:
        """A constant of the kind of `like`. For a time it is a real, since `t − constant` must stay a double."""
        kind = self.graph.kind_of(like)
        return np.array(self.graph.constant(value, Kind.REAL if kind is Kind.TIME else kind))

    def apply(self, op: str, *operands: Value) -> Value:
        """Entry by entry, with broadcasting."""
        operands = np.broadcast_arrays(*operands)
        shape = operands[0].shape
        rows = np.stack(operands, -1).reshape(-1, len(operands))
        if len(rows) <= LARGE:
            return np.array([self.scalars.apply(op, *row) for row in rows.tolist()], int).reshape(shape)
        distinct, places = np.unique(rows, axis=0, return_inverse=True)
        if _needs_loop(self._count_work(op, distinct), len(rows)):
            return self._loop(op, operands)
        return np.array([self.scalars.apply(op, *row) for row in distinct.tolist()])[places].reshape(shape)

    def reduce(self, op: str, value: Value, kind: Kind) -> Value:
        """Combine the entries along the last axis."""
        if not value.shape[-1]:
            return np.full(value.shape[:-1], self.graph.constant(NEUTRAL[op], kind))
        if value.size > LARGE and self._find_view(value) is not None:
            return self._loop("copy", [value], reduction=op)
        return functools.reduce(functools.partial(self.apply, op), np.moveaxis(value, -1, 0))

    def contract(self, a: Value, b: Value, kind: Kind) -> Value:
        """The sum of products along the last axis, with broadcasting."""
        a, b = np.broadcast_arrays(a, b)
        work = self._count_work("mul", np.stack([a.ravel(), b.ravel()], -1))
        if _needs_loop(work, a.size):
            return self._loop("mul", [a, b], reduction="add")
        terms = [self.apply("mul", a[..., k], b[..., k]) for k in range(a.shape[-1])]
        return self.reduce("add", np.stack(terms, -1) if terms else a, kind)

    def mirror(self, matrix: Value) -> Value:
        """The symmetric matrix with this upper triangle. What only the lower one needs is then never computed."""
        if matrix.size > LARGE:
            return self._loop("copy", [matrix], mirrored=True)
        return np.where(np.tri(len(matrix), dtype=bool), matrix.T, matrix)

    def store(self, value: Value, kind: Kind | None = None) -> int:
        """An array that holds the entries in their order."""
        value = self.convert(value, kind or self.graph.kind_of(value))
        found = self._find_view(value)
        if found is None:
            return self._pack(value)
        array, view = found
        if view == whole_view(value.shape) and self.graph[array].size == value.size:
            return array
        return self.copy(value)

    def copy(self, value: Value) -> int:
        """A new array that holds the entries in their order."""
        return int(self._loop("copy", [value]).flat[0]) - 1

    def window(self, value: Value, offset: int, size: int) -> Value:
        """So many entries of the flattened value, from an offset that is known only when the code runs."""
        array = self.store(value)
        window = self.graph.add(Node("window", self.graph[array].kind, (array, offset), size=size))
        return self.graph.entries(window, (size,))

    def convert(self, value: Value, kind: Kind) -> Value:
        """Between reals and times."""
        if Kind.TIME not in (kind, self.graph.kind_of(value)):
            return value
        converted = [self.scalars.convert(number, kind) for number in value.ravel().tolist()]
        return np.array(converted, int).reshape(value.shape)

    def _count_work(self, op: str, rows: Value) -> int:
        """How many of these lists of operands will not simplify away."""
        zero = self.graph.constant(0, Kind.REAL)
        free = (rows < 0).all(1)
        if op in ("add", "sub", "mul"):
            free |= (rows == zero).any(1)
        if op == "mul":
            free |= (rows == self.graph.constant(1, Kind.REAL)).any(1)
        if op == "select":
            free |= (rows[:, 0] < 0) | (rows[:, 1] == rows[:, 2])
        return int((~free).sum())

    # Loops.

    def _loop(self, op: str, operands: Sequence[Value], reduction: str | None = None, mirrored: bool = False) -> Value:
        given = [self.graph.kind_of(_compact(operand)) for operand in operands]
        kinds = operand_kinds(op, given)
        sources, views = zip(*map(self._view, operands, kinds), strict=True)
        shape = operands[0].shape
        kernel = Kernel(op, shape, views, reduction, mirrored)
        result_shape = shape if reduction is None else shape[:-1]
        array = self.graph.add(Node("kernel", result_kind(op, kinds), sources, kernel, int(np.prod(result_shape))))
        result = self.graph.entries(array, result_shape)
        if not self.scalars.may_be_nan.isdisjoint(np.unique(operands).tolist()) and op != "select":
            self.scalars.may_be_nan.update(result.ravel().tolist())
        return self._loop("to_real", [result]) if is_interval(op, given) else result

    def _view(self, value: Value, kind: Kind) -> tuple[int, View]:
        """A scalar or an array that holds the entries, and where."""
        compact = self.convert(_compact(value), kind)
        if compact.size == 1:
            return int(compact.flat[0]), View()
        return self._find_view(compact) or (self._pack(compact), whole_view(compact.shape))

    def _find_view(self, value: Value) -> tuple[int, View] | None:
        """None unless the entries lie in one array, at even strides."""
        first = int(value.flat[0])
        array = self.graph.array_of(first)
        if array is None or value.min() <= array or value.max() > array + (self.graph[array].size or 0):
            return None
        strides = [int(value.take(min(side - 1, 1), axis).flat[0]) - first for axis, side in enumerate(value.shape)]
        if (value != first + np.tensordot(strides, np.indices(value.shape), 1)).any():
            return None
        return array, View(first - array - 1, tuple(strides))

    def _pack(self, value: Value) -> int:
        op = "table" if is_constant(value) else "pack"
        return self.graph.add(Node(op, self.graph.kind_of(value), tuple(value.ravel().tolist()), size=value.size))


def _compact(value: Value) -> Value:
    """With a length of one along each axis on which it does not vary."""
    for axis in range(value.ndim):
        first = value.take([0], axis)
        if (value == first).all():
            value = first
    return value
