"""The nodes of the graph, and the numbers by which they are known.

A JAX array becomes a NumPy array of node numbers, one for each entry. So a transpose, a slice or a broadcast only moves
numbers about, and costs nothing in C. Constants have negative numbers. Any other node's is above those of its operands.

A node is a scalar, or a C array. The entries of a C array are scalars with the numbers that follow the array's own.
"""

import bisect
import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

Value = Int[np.ndarray, "..."]
"""The node numbers of a JAX array's entries."""


def is_constant(numbers: Any) -> bool:
    """Whether a node, or each of several, is a constant."""
    return numbers < 0 if isinstance(numbers, int) else bool((np.asarray(numbers) < 0).all())


class Kind(enum.Enum):
    """The type of a node, with its name in C."""

    REAL = "real"
    TIME = "double"  # in float32 code only, where a time keeps its digits until another is subtracted from it
    INTEGER = "long long"
    BOOL = "int"

    @classmethod
    def of(cls, dtype: Any) -> "Kind":
        return {"b": cls.BOOL, "i": cls.INTEGER, "u": cls.INTEGER}.get(getattr(dtype, "kind", ""), cls.REAL)


class Node(NamedTuple):
    """`op` is a key of `operations.OPERATIONS`, or one of these:

    | op | operands | detail |
    |---|---|---|
    | constant | | its value |
    | argument | | the C expression, such as `y` or `state->mean` |
    | entry | an array | the offset |
    | table | constants | |
    | pack | scalars, which are stored in an array | |
    | window | an array, and the offset from which this array views it | |
    | kernel | arrays or scalars | a `Kernel`, which says how a nest of loops fills this array |
    | branch, loop | | a `Branch` or a `Loop` |
    | counter, carried | | the `Loop`, and for a carried variable its slot |
    | result | a branch or a loop | the slot |
    | refused | | the message, should a result depend on it |
    """

    op: str
    kind: Kind
    operands: tuple[int, ...] = ()
    detail: Any = None
    size: int | None = None  # of an array


class Graph:
    """All nodes that were ever asked for. Only those that a result depends on are written."""

    def __init__(self, dtype: type):
        self.dtype = dtype
        self._nodes: dict[int, Node] = {}
        self._numbers: dict[Any, int] = {}
        self._arrays: list[int] = []
        self._constants = 0
        self.next_number = 0

    def __getitem__(self, number: int) -> Node:
        if number not in self._nodes:
            array = self.array_of(number)
            assert array is not None
            self._nodes[number] = Node("entry", self[array].kind, (array,), number - array - 1)
        return self._nodes[number]

    def add(self, node: Node) -> int:
        """The number of this node, or of an equal one that is already there."""
        number = self._numbers.get(node)
        if number is None:
            number = self._numbers[node] = self.next_number
            self._nodes[number] = node
            self.next_number += 1 + (node.size or 0)
            if node.size is not None:
                self._arrays.append(number)
        return number

    def constant(self, value: Any, kind: Kind) -> int:
        typed = self.numpy_type(kind)(value)
        typed = abs(typed) if typed == 0 else typed  # The two zeros are one constant, so that equal terms are found.
        key = kind, "nan" if typed != typed else typed.item()
        if key not in self._numbers:
            self._constants += 1
            self._numbers[key] = -self._constants
            self._nodes[-self._constants] = Node("constant", kind, (), typed)
        return self._numbers[key]

    def constants(self, values: Any) -> Value:
        array = np.asarray(values)
        distinct, places = np.unique(array, return_inverse=True)
        numbers = np.array([self.constant(value, Kind.of(array.dtype)) for value in distinct], int)
        return np.asarray(numbers[places]).reshape(array.shape)

    def constant_values(self, constants: Value) -> np.ndarray:
        """Undo `constants`."""
        return np.array([self[number].detail for number in constants.flat]).reshape(constants.shape)

    def split_conjunction(self, condition: int) -> list[int]:
        """The conditions that must all hold for this one to."""
        parts = []
        waiting = [condition]
        while waiting:
            number = waiting.pop()
            if self[number].op == "and":
                waiting += self[number].operands
            else:
                parts.append(number)
        return sorted(set(parts))

    def numpy_type(self, kind: Kind) -> Any:
        return {Kind.REAL: self.dtype, Kind.TIME: np.float64, Kind.INTEGER: np.int64, Kind.BOOL: np.bool_}[kind]

    def entries(self, array: int, shape: tuple[int, ...]) -> Value:
        return np.arange(array + 1, array + 1 + int(np.prod(shape))).reshape(shape)

    def array_of(self, number: int) -> int | None:
        """The array of which this node is an entry."""
        place = bisect.bisect_left(self._arrays, number) - 1
        if place < 0:
            return None
        array = self._arrays[place]
        return array if number <= array + (self._nodes[array].size or 0) else None

    def kind_of(self, value: Value) -> Kind:
        """That of an array's entries. If only some are times, all count as times."""
        kinds = {self[number].kind for number in np.unique(value).tolist()}
        return Kind.TIME if Kind.TIME in kinds else next(iter(kinds), Kind.REAL)
