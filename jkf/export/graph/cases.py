"""Turns work on masked values into a branch on the mask.

JAX takes a missing output through the update as zeros, since it cannot skip it. In C a branch is cheaper: for a gap
nearly all of the work then folds away, and for a reading all the choices do.
"""

import collections
from collections.abc import Callable, Sequence

import numpy as np

from jkf.export.graph.arrays import Arrays
from jkf.export.graph.control import Branch, count_nodes, find_live, flatten
from jkf.export.graph.nodes import Graph, Kind, Node, Value
from jkf.export.graph.operations import OPERATIONS
from jkf.export.graph.slots import Slots, Version


def branch(arrays: Arrays, conditions: Sequence[int], versions: Sequence[Version]) -> list[Value]:
    """The first version whose condition holds, or else the last."""
    graph = arrays.graph
    slots = Slots(arrays, versions)
    number = graph.add(Node("branch", Kind.BOOL, (), Branch(tuple(conditions), list(map(slots.gather, versions)))))
    results = [Node("result", slot.kind, (number,), place, slot.size) for place, slot in enumerate(slots.slots)]
    return slots.scatter([graph.add(result) for result in results])


def split_on_mask(arrays: Arrays, work: Callable[..., list[Value]], values: list[Value]) -> list[Value]:
    """`work(*values)`, as a branch if some values are masked and that takes fewer nodes."""
    graph = arrays.graph
    mask = _find_mask(graph, values)
    since = graph.next_number
    plain = work(*values)
    if mask is None:
        return plain
    versions = [work(*_assuming(arrays, values, mask, holds)) for holds in (True, False)]
    if count_nodes(graph, [*versions[0], *versions[1]], since) >= count_nodes(graph, plain, since):
        return plain
    return branch(arrays, [mask], versions)


def _find_mask(graph: Graph, values: Sequence[Value]) -> int | None:
    """The condition that most often chooses between a zero and something else."""
    zero = graph.constant(0, Kind.REAL)
    nodes = [graph[number] for number in flatten(values)]
    counts = collections.Counter(node.operands[0] for node in nodes if node.op == "select" and zero in node.operands)
    return max(counts, key=counts.__getitem__, default=None)


def _assuming(arrays: Arrays, values: Sequence[Value], condition: int, holds: bool) -> list[Value]:
    """The values, simplified for the case that the condition is known."""
    graph = arrays.graph
    known = {condition: graph.constant(holds, Kind.BOOL)}
    for number in sorted(find_live(graph, flatten(values), since=condition + 1)):
        node = graph[number]
        if node.op in OPERATIONS and not known.keys().isdisjoint(node.operands):
            known[number] = arrays.scalars.apply(node.op, *(known.get(one, one) for one in node.operands))
    substitute = np.vectorize(lambda number: known.get(number, number), otypes=[int])
    return [substitute(value) for value in values]
