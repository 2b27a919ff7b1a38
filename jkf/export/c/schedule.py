"""Where in the C function each node is computed.

A node goes into the innermost block that holds all its uses, so what only one arm of a branch needs is computed there.
It stays outside a loop on which it does not depend.
"""

from __future__ import annotations

import collections
import dataclasses
import itertools
from collections.abc import Iterable, Sequence

from jkf.export.graph.arrays import Kernel, whole_view
from jkf.export.graph.control import Branch, Loop, find_live
from jkf.export.graph.nodes import Graph, is_constant


@dataclasses.dataclass(eq=False)
class Block:
    parent: Block | None = None
    loop: Loop | None = None  # of which this is the body
    nodes: list[int] = dataclasses.field(default_factory=list)  # in the order in which they are computed

    def outwards(self) -> list[Block]:
        """Itself, and the blocks around it."""
        return [self] if self.parent is None else [self, *self.parent.outwards()]


class Schedule:
    """The blocks that compute these results.

    Attributes:
        uses: for each node, the nodes that read it, once for each reading. None stands for a result of a block.
        results: for each branch and loop, the node of each slot that is read.
        triangular: the square kernels of which only the upper triangle is read.
    """

    def __init__(self, graph: Graph, results: Sequence[int]):
        self.graph = graph
        self.live = find_live(graph, results)
        self.top = Block()
        self.block_of: dict[int, Block] = {}
        self.inner_blocks: dict[int, list[Block]] = {}
        self.uses: dict[int, list[int | None]] = collections.defaultdict(list)
        self.results: dict[int, dict[int, int]] = collections.defaultdict(dict)
        self.triangular: set[int] = set()
        order = sorted(self.live)
        for number in order:
            if graph[number].op == "refused":
                raise NotImplementedError(graph[number].detail[0])
            if graph[number].op == "result":
                self.results[graph[number].operands[0]][graph[number].detail] = number
        self._loops = self._find_loops(order)
        self._use(results, None, self.top)
        for number in reversed(order):
            self._place(number)
        for number in order:
            self.block_of[number].nodes.append(number)

    def carried_slots(self, loop: Loop) -> list[int]:
        return [slot for slot, variable in enumerate(loop.carried) if variable in self.live]

    def row_slots(self, number: int) -> list[tuple[int, int]]:
        """For a loop, the array that each iteration gives, and the one in which those are stacked."""
        loop = self.graph[number].detail
        first = len(loop.carried)
        return [(loop.rows[slot - first], result) for slot, result in self.results[number].items() if slot >= first]

    def find_sole_user(self, number: int) -> int | None:
        """The node that reads it, if it is read only once, and in its own block."""
        user, *others = self.uses[number]
        if others or user is None or self.block_of[user] is not self.block_of[number]:
            return None
        return user

    def _list_inputs(self, number: int) -> tuple[list[int], list[list[int]]]:
        """What a node reads in its own block, and what each of its inner blocks must give."""
        node = self.graph[number]
        if isinstance(node.detail, Branch):
            arms = [[arm[slot] for slot in self.results[number]] for arm in node.detail.arms]
            return list(node.detail.conditions), arms
        if node.op == "loop":
            slots = self.carried_slots(node.detail)
            ends = [node.detail.following[slot] for slot in slots] + [row for row, _ in self.row_slots(number)]
            return [node.detail.initial[slot] for slot in slots], [ends]
        return list(node.operands), []

    def _find_loops(self, order: Iterable[int]) -> dict[int, frozenset[Loop]]:
        """The loops on whose iteration each node depends."""
        loops: dict[int, frozenset[Loop]] = {}
        for number in order:
            node = self.graph[number]
            outer, inner = self._list_inputs(number)
            reads = itertools.chain(outer, *inner)
            found = frozenset().union(*(loops[read] for read in reads if not is_constant(read)))
            if node.op == "counter":
                found = frozenset([node.detail])
            elif node.op == "carried":
                found = frozenset([node.detail[0]])
            elif node.op == "loop":
                found -= {node.detail}
            loops[number] = found
        return loops

    def _use(self, numbers: Iterable[int], user: int | None, block: Block) -> None:
        for number in numbers:
            self.uses[number].append(user)
            known = self.block_of.setdefault(number, block)
            if known is not block:
                around = known.outwards()
                self.block_of[number] = next(outer for outer in block.outwards() if outer in around)

    def _place(self, number: int) -> None:
        """All its uses are known by now, since they have higher numbers."""
        node = self.graph[number]
        block = self.block_of.setdefault(number, self.top)
        for around in block.outwards():
            if around.loop in self._loops[number]:
                break
            if around.loop is not None and around.parent is not None:
                block = around.parent
        self.block_of[number] = block
        if isinstance(node.detail, Kernel) and self._is_triangular(number, node.detail):
            self.triangular.add(number)
        outer, inner = self._list_inputs(number)
        self._use(outer, number, block)
        self.inner_blocks[number] = [Block(block, node.detail if node.op == "loop" else None) for _ in inner]
        for results, inner_block in zip(inner, self.inner_blocks[number], strict=True):
            self._use(results, None, inner_block)

    def _is_triangular(self, number: int, kernel: Kernel) -> bool:
        shape = kernel.shape if kernel.reduction is None else kernel.shape[:-1]
        if len(shape) != 2 or shape[0] != shape[1]:
            return False

        def reads_upper(user: int | None) -> bool:
            if user is None:
                return False
            node = self.graph[user]
            if node.op == "entry":
                return node.detail // shape[0] <= node.detail % shape[0]
            return user in self.triangular and self.reads_in_order(user, number, shape)

        return kernel.mirrored or all(map(reads_upper, self.uses[number]))

    def reads_in_order(self, user: int, array: int, shape: tuple[int, ...]) -> bool:
        """Whether a kernel runs over this shape, and at each index reads the array's entry of that index."""
        node = self.graph[user]
        if not isinstance(node.detail, Kernel) or node.detail.shape != shape:
            return False
        views = [view for operand, view in zip(node.operands, node.detail.views, strict=True) if operand == array]
        return set(views) == {whole_view(shape)}
