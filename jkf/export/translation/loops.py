"""The rules for `scan` and `while`. Every loop in C has a fixed number of iterations that it cannot exceed."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jkf.export.graph.arrays import Arrays
from jkf.export.graph.cases import split_on_mask
from jkf.export.graph.control import Loop, count_nodes, find_live, flatten
from jkf.export.graph.nodes import Graph, Kind, Node, Value, is_constant
from jkf.export.graph.slots import Slots, Version, find_carried_slots
from jkf.export.translation.rules import Rule, Unsupported

if TYPE_CHECKING:
    from jkf.export.translation.interpreter import Interpreter

ALWAYS_UNROLLED = 600
"""A scan of up to so many nodes is unrolled, so that each iteration can drop its own products with zero."""

NEVER_UNROLLED = 4000
"""A scan of more nodes stays a loop."""

_LEAST_SAVING = 1.6
"""Between the two, unrolling must cut the work by this factor. Otherwise a loop is faster, since its code is short."""


def _carry(
    arrays: Arrays, loop: Loop, initial: list[Value], iterate: Callable[[list[Value]], list[Value]]
) -> tuple[Slots, list[Value]]:
    """Give the loop its variables. Returns their slots, and the carry after an iteration."""

    def step(slots: Slots) -> tuple[Version, Version]:
        variables = [Node("carried", slot.kind, (), (loop, at), slot.size) for at, slot in enumerate(slots.slots)]
        loop.carried = tuple(map(arrays.graph.add, variables))
        carry = slots.scatter(loop.carried)
        return carry, iterate(carry)

    slots, following = find_carried_slots(arrays, initial, step)
    loop.initial = slots.gather(initial)
    loop.following = slots.gather(following)
    return slots, list(following)


def _finish(graph: Graph, loop: Loop) -> list[int]:
    """Add the loop to the graph. Returns the nodes of its last carry, and then those of its stacked rows."""
    number = graph.add(Node("loop", Kind.BOOL, (), loop))
    sizes = [graph[variable].size for variable in loop.carried]
    sizes += [loop.length * (graph[row].size or 0) for row in loop.rows]
    sources = zip((*loop.carried, *loop.rows), sizes, strict=True)
    return [graph.add(Node("result", graph[like].kind, (number,), at, size)) for at, (like, size) in enumerate(sources)]


class _Scan:
    def __init__(self, interpreter: Interpreter, equation: Any, operands: tuple[Value, ...]):
        params = equation.params
        self.interpreter = interpreter
        self.graph = interpreter.graph
        self.arrays = interpreter.arrays
        self.body = params["jaxpr"]
        self.length = params["length"]
        self.reverse = params["reverse"]
        closed, carried = _count_scan_operands(params)
        self.closure = operands[:closed]
        self.initial = list(operands[closed : closed + carried])
        self.inputs = operands[closed + carried :]
        self.stacked_shapes = [variable.aval.shape for variable in equation.outvars[carried:]]

    def unrolled(self) -> list[Value] | None:
        """None if that is too long."""
        since = self.graph.next_number
        carry = self.initial
        stacked = [np.empty(shape, int) for shape in self.stacked_shapes]
        made: list[int] = []
        for index in range(self.length)[:: -1 if self.reverse else 1]:
            iterate = functools.partial(self.interpreter.evaluate, self.body, *self.closure, *carry)
            inputs = [np.asarray(leaf[index]) for leaf in self.inputs]
            results = split_on_mask(self.arrays, iterate, inputs)
            carry, rows = results[: len(carry)], results[len(carry) :]
            for leaf, row in zip(stacked, rows, strict=True):
                leaf[index] = row
            made += flatten(rows)
            if self.length > 1 and self._is_too_long([*made, *flatten(carry)], since):
                return None
        return [*carry, *stacked]

    def _is_too_long(self, results: list[int], since: int) -> bool:
        live = [self.graph[number] for number in find_live(self.graph, results, since)]
        has_loop = any(node.op in ("kernel", "loop") for node in live)
        return has_loop or len(live) > NEVER_UNROLLED

    def as_loop(self) -> list[Value]:
        graph = self.graph
        loop = Loop(self.length, self.reverse)
        loop.counter = graph.add(Node("counter", Kind.INTEGER, (), loop))
        rows_in = [self._row(leaf, loop.counter) for leaf in self.inputs]
        rows_out: list[Value] = []  # from the last translation of the body

        def iterate(carry: list[Value]) -> list[Value]:
            results = self.interpreter.evaluate(self.body, *self.closure, *carry, *rows_in)
            rows_out[:] = results[len(carry) :]
            return results[: len(carry)]

        slots, _ = _carry(self.arrays, loop, self.initial, iterate)
        loop.rows = tuple(self.arrays.store(row) for row in rows_out if row.size)
        results = _finish(graph, loop)
        arrays = iter(results[len(loop.carried) :])
        stacked = [
            graph.entries(next(arrays) if row.size else 0, shape)
            for row, shape in zip(rows_out, self.stacked_shapes, strict=True)
        ]
        return [*slots.scatter(results[: len(loop.carried)]), *stacked]

    def _row(self, leaf: Value, counter: int) -> Value:
        """An entry that is the same in every row stays what it is, such as a zero."""
        first = np.asarray(leaf[0])
        same = (leaf == first).all(0)
        if same.all():
            return first
        offset = self.arrays.scalars.apply("mul", counter, self.graph.constant(first.size, Kind.INTEGER))
        return np.where(same, first, self.arrays.window(leaf, offset, first.size).reshape(first.shape))


def _count_scan_operands(params: dict[str, Any]) -> tuple[int, int]:
    """How many a scan closes over, and how many it carries."""
    if "num_consts" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    closure, carry, _ = params["ft_in"].unpack()
    return len(closure), len(carry)


def _scan(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    graph = interpreter.graph
    scan = _Scan(interpreter, equation, operands)
    since = graph.next_number
    unrolled = None if scan.body in interpreter.long_scans else scan.unrolled()
    if unrolled is None:
        interpreter.long_scans.add(scan.body)
        return scan.as_loop()
    work = count_nodes(graph, unrolled, since)
    if work <= ALWAYS_UNROLLED or scan.length == 1:
        return unrolled
    since = graph.next_number
    looped = scan.as_loop()
    return unrolled if _LEAST_SAVING * work < scan.length * count_nodes(graph, looped, since) else looped


def _while(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    """The loop carries its condition too, ahead of the other arrays."""
    params = equation.params
    tested = params["cond_nconsts"]
    closed = tested + params["body_nconsts"]

    def with_condition(carry: list[Value]) -> list[Value]:
        return [*interpreter.evaluate(params["cond_jaxpr"], *operands[:tested], *carry), *carry]

    def iterate(carry: list[Value]) -> list[Value]:
        return with_condition(interpreter.evaluate(params["body_jaxpr"], *operands[tested:closed], *carry[1:]))

    initial = with_condition(list(operands[closed:]))
    if initial[0].ndim:
        raise Unsupported("under vmap")
    loop = Loop(0, reverse=False)
    loop.counter = interpreter.graph.add(Node("counter", Kind.INTEGER, (), loop))
    slots, following = _carry(interpreter.arrays, loop, initial, iterate)
    conditions = interpreter.graph.split_conjunction(int(following[0]))
    limits = [limit for part in conditions if (limit := _find_limit(interpreter.graph, loop, part))]
    if not limits:
        raise Unsupported("(a loop) without a limit in its condition, such as `& (count < 20)` on a count from zero")
    loop.length = min(limits)
    loop.condition = int(slots.scatter(loop.carried)[0])
    return slots.scatter(_finish(interpreter.graph, loop))[1:]


def _find_limit(graph: Graph, loop: Loop, condition: int) -> int | None:
    """The most iterations that the condition allows, if it compares a rising count with a constant."""
    test = graph[condition]
    if test.op not in ("lt", "le") or test.operands[0] not in loop.following:
        return None
    count, end = test.operands
    if graph[count].op != "add" or graph[count].kind is not Kind.INTEGER:
        return None
    slot = loop.following.index(count)
    first = loop.initial[slot]
    rise, before = graph[count].operands
    if before != loop.carried[slot] or not is_constant([first, rise, end]):
        return None
    if graph[rise].detail <= 0:
        return None
    return max(1, len(range(graph[first].detail, graph[end].detail + (test.op == "le"), graph[rise].detail)))


RULES: dict[str, Rule] = {"scan": _scan, "while": _while}
