"""The C statements that compute a schedule's results."""

import itertools
from collections.abc import Sequence

import numpy as np

from jkf.export.c import text
from jkf.export.c.expressions import Expression, Operators, constant, offset_of
from jkf.export.c.schedule import Block, Schedule
from jkf.export.graph.arrays import Kernel, whole_view
from jkf.export.graph.nodes import Graph, is_constant
from jkf.export.graph.operations import OPERATIONS

_LONGEST_INLINE = 60  # characters of an expression that is used once, beyond which it gets a variable
_SHORTEST_RUN = 8  # of entries that a loop copies
_LONGEST_SUM = 16  # terms of a reduction that are written out, so that the processor can overlap the sums
_INT_BYTES = 4
_WORD_BYTES = 8  # of a pointer or a double
_ALIGNMENT = 16  # bytes that a compiler may leave before an array
_INDICES = "ijklmnop"
_CHANGING = ("argument", "carried", "window")  # arrays that may be overwritten while results are being stored


def _assign(target: str, source: str, size: int | None, offset: str = "") -> list[str]:
    if size is None:
        return [f"{target} = {source};"]
    return [f"{text.counting('i', size)} {target}[{offset}i] = {source}[i];"]


class Statements:
    """The body of a function.

    Attributes:
        lines: the statements. After them, `name(node)` is the expression of a result.
        stack: the bytes that all its variables take, if no two share a place.
    """

    def __init__(self, graph: Graph, results: Sequence[int]):
        self.graph = graph
        self.schedule = Schedule(graph, results)
        self.operators = Operators(graph)
        self.tables: list[str] = []
        self.stack = 0
        self._expressions: dict[int, Expression] = {}
        self._fused: set[int] = set()
        self._serial = itertools.count()
        self.lines = self._write_block(self.schedule.top)

    def name(self, number: int) -> str:
        return self._expression(number).text

    def assign(self, target: str, number: int, offset: str = "") -> list[str]:
        """Store a scalar or an array."""
        return _assign(target, self.name(number), self.graph[number].size, offset)

    def _expression(self, number: int) -> Expression:
        node = self.graph[number]
        return constant(node.detail) if node.op == "constant" else self._expressions[number]

    def _declare(self, number: int) -> str:
        """Give the node a variable. Returns its declaration."""
        name, declaration = self._declare_like(number)
        self._expressions[number] = Expression(name)
        return declaration

    def _declare_like(self, number: int) -> tuple[str, str]:
        """The name and the declaration of a new variable of the node's type and size."""
        node = self.graph[number]
        width = max(np.dtype(self.graph.numpy_type(node.kind)).itemsize, _INT_BYTES)
        if node.size is None:
            name = f"v{next(self._serial)}"
            self.stack += width
            return name, f"{node.kind.value} {name}"
        name = f"a{next(self._serial)}"
        self.stack += width * node.size + _ALIGNMENT
        return name, f"{node.kind.value} {name}[{node.size}]"

    def _write_block(self, block: Block) -> list[str]:
        lines: list[str] = []
        for number in block.nodes:
            op = self.graph[number].op
            write = self._write_operation if op in OPERATIONS else getattr(self, f"_write_{op}", None)
            if write is not None:  # A branch or a loop declares its own counter, carried variables and results.
                lines += write(number)
        return lines

    # Scalars.

    def _write_argument(self, number: int) -> list[str]:
        self._expressions[number] = Expression(self.graph[number].detail)
        return []

    def _write_entry(self, number: int) -> list[str]:
        node = self.graph[number]
        (array,) = node.operands
        entry = Expression(f"{self.name(array)}[{node.detail}]")
        if None in self.schedule.uses[number] and self.graph[array].op in _CHANGING:
            return self._define(number, entry)
        self._expressions[number] = entry
        return []

    def _write_operation(self, number: int) -> list[str]:
        node = self.graph[number]
        expression = self.operators.write(node.op, node.kind, [self._expression(one) for one in node.operands])
        user = self.schedule.find_sole_user(number)
        if user is None or self.graph[user].op in ("kernel", "pack") or len(expression.text) > _LONGEST_INLINE:
            return self._define(number, expression)
        self._expressions[number] = expression
        return []

    def _define(self, number: int, expression: Expression) -> list[str]:
        return [f"const {self._declare(number)} = {expression.text};"]

    # Arrays.

    def _write_table(self, number: int) -> list[str]:
        node = self.graph[number]
        name = f"table{next(self._serial)}"
        self._expressions[number] = Expression(name)
        values = [self.graph[entry].detail for entry in node.operands]
        self.tables += [*text.table(f"{node.kind.value} {name}[{node.size}]", values), ""]
        return []

    def _write_window(self, number: int) -> list[str]:
        node = self.graph[number]
        array, offset = node.operands
        name = f"a{next(self._serial)}"
        self._expressions[number] = Expression(name)
        self.stack += _WORD_BYTES
        return [f"const {node.kind.value} *const {name} = &{self.name(array)}[{self.name(offset)}];"]

    def _write_pack(self, number: int) -> list[str]:
        lines = [f"{self._declare(number)};"]
        name = self.name(number)
        entries = self.graph[number].operands
        first = 0
        while first < len(entries):
            length, source = self._find_run(entries, first)
            if length < _SHORTEST_RUN:
                length = 1
                lines.append(f"{name}[{first}] = {self.name(entries[first])};")
            else:
                lines.append(f"{text.counting('i', length)} {name}[{first} + i] = {source};")
            first += length
        return lines

    def _find_run(self, entries: Sequence[int], first: int) -> tuple[int, str]:
        """How many entries from here on are one node, or lie evenly spaced in one array. And the `i`-th of them."""
        node = self.graph[entries[first]]
        stride = entries[min(first + 1, len(entries) - 1)] - entries[first]
        array = node.operands[0] if node.op == "entry" else None
        end = first + 1
        while end < len(entries) and entries[end] - entries[end - 1] == stride:
            if stride and (array is None or self.graph.array_of(entries[end]) != array):
                break
            end += 1
        if array is None or not stride:
            return end - first, self.name(entries[first])
        return end - first, f"{self.name(array)}[{node.detail} + {stride} * i]"

    def _write_kernel(self, number: int) -> list[str]:
        kernel: Kernel = self.graph[number].detail
        user = self.schedule.find_sole_user(number)
        is_elementwise = kernel.reduction is None and not kernel.mirrored
        if is_elementwise and user is not None and self.schedule.reads_in_order(user, number, kernel.shape):
            self._fused.add(number)  # Its user computes each entry where it needs it.
            return []
        declaration = f"{self._declare(number)};"
        shape = kernel.shape if kernel.reduction is None else kernel.shape[:-1]
        indices: list[str | int] = [_INDICES[axis] if side > 1 else 0 for axis, side in enumerate(shape)]
        lines, value = self._write_kernel_element(number, indices)
        entry = f"{self.name(number)}[{offset_of(whole_view(shape), indices)}]"
        lines.append(f"{entry} = {value};")
        if kernel.mirrored:
            lines.append(f"{self.name(number)}[{offset_of(whole_view(shape), indices[::-1])}] = {entry};")
        for axis, index in reversed(list(enumerate(indices))):
            if isinstance(index, str):
                first = "i" if axis == 1 and number in self.schedule.triangular else 0
                lines = text.braced(text.counting(index, shape[axis], first), lines)
        return [declaration, *(lines if any(indices) else text.braced("", lines))]

    def _write_kernel_element(self, number: int, indices: list[str | int]) -> tuple[list[str], str]:
        """The statements that one entry of a kernel needs, and then its value."""
        node = self.graph[number]
        kernel: Kernel = node.detail
        if kernel.reduction is None:
            return [], self._term(number, indices).text

        def accumulated(index: str | int) -> str:
            operands = [Expression("total"), self._term(number, [*indices, index])]
            return f"total = {self.operators.write(str(kernel.reduction), node.kind, operands).text};"

        self.stack += _WORD_BYTES
        length = kernel.shape[-1]
        lines = [f"{node.kind.value} total = {self._term(number, [*indices, 0]).text};"]
        if length <= _LONGEST_SUM:
            return lines + [accumulated(index) for index in range(1, length)], "total"
        index = _INDICES[len(indices)]
        return [*lines, f"{text.counting(index, length, 1)} {accumulated(index)}"], "total"

    def _term(self, number: int, indices: list[str | int]) -> Expression:
        """What a kernel's `op` gives at these indices."""
        node = self.graph[number]
        operands = []
        for operand, view in zip(node.operands, node.detail.views, strict=True):
            if operand in self._fused:
                operands.append(self._term(operand, indices))
            elif view.strides is None:
                operands.append(self._expression(operand))
            else:
                operands.append(Expression(f"{self.name(operand)}[{offset_of(view, indices)}]"))
        self.stack += _INT_BYTES * len(indices)
        return self.operators.write(node.detail.op, node.kind, operands)

    # Branches and loops.

    def _write_branch(self, number: int) -> list[str]:
        branch = self.graph[number].detail
        results = self.schedule.results[number]
        presets = {slot: self._find_preset(number, slot) for slot in results}
        lines = []
        for slot, result in results.items():
            preset = presets[slot]
            lines.append(self._declare(result) + (";" if preset is None else f" = {self.name(preset)};"))
        conditions = [f"if ({self.name(condition)}) " for condition in branch.conditions]
        arms = zip([*conditions, ""], branch.arms, self.schedule.inner_blocks[number], strict=True)
        for position, (condition, arm, block) in enumerate(arms):
            body = self._write_block(block)
            for slot, result in results.items():
                if arm[slot] != presets[slot]:
                    body += self.assign(self.name(result), arm[slot])
            lines += [f"{'} else ' if position else ''}{condition}{{", *text.indented(body)]
        return [*lines, "}"]

    def _find_preset(self, number: int, slot: int) -> int | None:
        """A scalar that an arm of the branch only passes on. It can be the result's initial value."""
        candidates = [arm[slot] for arm in self.graph[number].detail.arms if self.graph[arm[slot]].size is None]
        arms = self.schedule.inner_blocks[number]
        return next(
            (given for given in candidates if is_constant(given) or self.schedule.block_of[given] not in arms), None
        )

    def _write_loop(self, number: int) -> list[str]:
        loop = self.graph[number].detail
        slots = self.schedule.carried_slots(loop)
        lines = []
        for slot in slots:
            lines.append(f"{self._declare(loop.carried[slot])};")
            lines += self.assign(self.name(loop.carried[slot]), loop.initial[slot])
            if slot in self.schedule.results[number]:
                self._expressions[self.schedule.results[number][slot]] = self._expression(loop.carried[slot])
        rows = self.schedule.row_slots(number)
        lines += [f"{self._declare(stacked)};" for _, stacked in rows]
        counter = f"n{next(self._serial)}"
        self._expressions[loop.counter] = Expression(counter)
        body = self._write_block(self.schedule.inner_blocks[number][0])
        for row, stacked in rows:
            body += self.assign(self.name(stacked), row, f"{self.graph[row].size} * {counter} + ")
        body += self.store([(self.name(loop.carried[slot]), loop.following[slot]) for slot in slots])
        forwards = text.counting(counter, loop.length)
        if loop.condition is not None:
            body.insert(0, f"if (!{self.name(loop.condition)}) break;")
        backwards = f"for (int {counter} = {loop.length - 1}; {counter} >= 0; {counter}--)"
        return lines + text.braced(backwards if loop.reverse else forwards, body)

    def store(self, assignments: Sequence[tuple[str, int]]) -> list[str]:
        """Assign nodes to variables all at once: a node that is itself such a variable is copied first."""
        copies = []
        stores = []
        for target, number in assignments:
            node = self.graph[number]
            if node.op not in _CHANGING:
                stores += self.assign(target, number)
            elif self.name(number) != target:
                copy, declaration = self._declare_like(number)
                copies += [f"{declaration};", *self.assign(copy, number)]
                stores += _assign(target, copy, node.size)
        return copies + stores
