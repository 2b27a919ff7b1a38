"""Branches and loops in the graph, and what a result depends on through them."""

import dataclasses
from collections.abc import Iterable

from jkf.export.graph.nodes import Graph, Value
from jkf.export.graph.operations import OPERATIONS


@dataclasses.dataclass(eq=False)
class Branch:
    """The first arm whose condition holds gives the results. The last arm has no condition."""

    conditions: tuple[int, ...]
    arms: list[tuple[int, ...]]  # a node for each slot


@dataclasses.dataclass(eq=False)
class Loop:
    """A loop of at most `length` iterations. Its results are the carried slots, and after them the stacked rows."""

    length: int
    reverse: bool
    counter: int = 0
    carried: tuple[int, ...] = ()  # the variable of each slot
    initial: tuple[int, ...] = ()
    following: tuple[int, ...] = ()
    rows: tuple[int, ...] = ()  # arrays, of which each iteration gives one
    condition: int | None = None  # a carried flag or a constant, without which no further iteration is taken


def find_live(graph: Graph, results: Iterable[int], since: int = 0) -> set[int]:
    """The nodes that the results depend on, down to the number `since`."""
    live: set[int] = set()
    waiting = list(results)
    while waiting:
        number = waiting.pop()
        if number >= since and number not in live:
            live.add(number)
            waiting += _list_needs(graph, number)
    return live


def flatten(values: Iterable[Value]) -> list[int]:
    return [number for value in values for number in value.ravel().tolist()]


def count_nodes(graph: Graph, results: Iterable[Value], since: int) -> int:
    """How many operations, from the number `since` on, the results depend on."""
    return sum(graph[number].op in OPERATIONS for number in find_live(graph, flatten(results), since))


def _list_needs(graph: Graph, number: int) -> list[int]:
    node = graph[number]
    if node.op == "branch":
        return list(node.detail.conditions)
    if node.op == "loop":
        return [] if node.detail.condition is None else [node.detail.condition]
    if node.op == "carried":
        loop, slot = node.detail
        # A loop's own nodes are incomplete while its body is being translated.
        return [loop.initial[slot], loop.following[slot]] if loop.following else []
    if node.op != "result":
        return list(node.operands)
    control = graph[node.operands[0]].detail
    if isinstance(control, Branch):
        return [*node.operands, *(arm[node.detail] for arm in control.arms)]
    return [*node.operands, (*control.carried, *control.rows)[node.detail]]
