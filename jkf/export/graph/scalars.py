"""One scalar operation, simplified as far as its operands allow.

No rule reorders a sum or a product, so the rounding stays that of the formula. With a constant zero, `0 * x` and
`0 / x` are zero, unless `x` is a reading or plain arithmetic on one: the NaN of a gap must reach the test for it.
"""

import numpy as np

from jkf.export.graph.nodes import Graph, Kind, Node
from jkf.export.graph.operations import COMMUTATIVE, OPERATIONS, TESTS

_CONVERSIONS = {"to_real": Kind.REAL, "to_time": Kind.TIME, "to_integer": Kind.INTEGER}
_CONVERSIONS["to_short_integer"] = Kind.INTEGER
_KEEP_TIMES = TESTS | {"add", "sub", "max", "min", "select", "copy", "to_real", "to_time"}


def result_kind(op: str, kinds: list[Kind]) -> Kind:
    """The type of a result, given the operands' types from `operand_kinds`."""
    return Kind.BOOL if op in TESTS else _CONVERSIONS.get(op, kinds[-1])


def operand_kinds(op: str, kinds: list[Kind]) -> list[Kind]:
    """A time is shifted, compared and chosen as a double. Any other operation gets it as a float."""
    if Kind.TIME not in kinds:
        return kinds
    wanted = Kind.TIME if op in _KEEP_TIMES else Kind.REAL
    return [wanted if kind in (Kind.REAL, Kind.TIME) else kind for kind in kinds]


def is_interval(op: str, kinds: list[Kind]) -> bool:
    """Whether this is the difference of two times, which a float can hold."""
    return op == "sub" and kinds == [Kind.TIME, Kind.TIME]


class Scalars:
    def __init__(self, graph: Graph):
        self.graph = graph
        self.may_be_nan: set[int] = set()  # the nodes that a gap in y can reach
        self.true = graph.constant(True, Kind.BOOL)
        self.false = graph.constant(False, Kind.BOOL)

    def apply(self, op: str, *operands: int) -> int:
        given = [self.graph[operand].kind for operand in operands]
        kinds = operand_kinds(op, given)
        if kinds != given:
            operands = tuple(map(self.convert, operands, kinds))
        result = self._simplified(op, operands, result_kind(op, kinds))
        return self.convert(result, Kind.REAL) if is_interval(op, given) else result

    def convert(self, number: int, kind: Kind) -> int:
        """Between a real and a time."""
        if self.graph[number].kind is kind:
            return number
        return self._simplified("to_time" if kind is Kind.TIME else "to_real", (number,), kind)

    def _simplified(self, op: str, operands: tuple[int, ...], kind: Kind) -> int:
        if max(operands) < 0:
            with np.errstate(all="ignore"):
                value = OPERATIONS[op].fold(*(self.graph[operand].detail for operand in operands))
            return self.graph.constant(value, kind)
        if op in COMMUTATIVE:
            operands = tuple(sorted(operands))  # A constant comes first.
        rule = getattr(self, f"_{op}", None)
        simpler = None if rule is None else rule(*operands)
        if simpler is None:
            simpler = self._into_choice(op, operands)
        if simpler is not None:
            return simpler
        number = self.graph.add(Node(op, kind, operands))
        if kind is not Kind.BOOL and op != "select" and not self.may_be_nan.isdisjoint(operands):
            self.may_be_nan.add(number)
        return number

    def _into_choice(self, op: str, operands: tuple[int, ...]) -> int | None:
        """For constants `a`, `b` and `k`, turn `op(c ? a : b, k)` into `c ? op(a, k) : op(b, k)`."""
        varying = [self.graph[operand] for operand in operands if operand >= 0]
        if op == "select" or any(node.op != "select" or max(node.operands[1:]) >= 0 for node in varying):
            return None
        conditions = {node.operands[0] for node in varying}
        if len(conditions) > 1:
            return None

        def chosen(side: int) -> int:
            return self.apply(op, *(one if one < 0 else self.graph[one].operands[side] for one in operands))

        return self.apply("select", conditions.pop(), chosen(1), chosen(2))

    def _equals(self, number: int, value: float) -> bool:
        return number < 0 and bool(self.graph[number].detail == value)

    def _operand_of(self, op: str, number: int) -> int | None:
        node = self.graph[number]
        return node.operands[0] if node.op == op else None

    # Each rule returns a simpler node, or None.

    def _copy(self, x: int) -> int:
        return x

    def _add(self, a: int, b: int) -> int | None:
        if self._equals(a, 0):
            return b
        for kept, other in ((a, b), (b, a)):
            if (negated := self._operand_of("neg", other)) is not None:
                return self._simplified("sub", (kept, negated), self.graph[kept].kind)
        return None

    def _sub(self, a: int, b: int) -> int | None:
        if self._equals(b, 0):
            return a
        negated = self._operand_of("neg", b)
        return None if negated is None else self.apply("add", a, negated)

    def _neg(self, x: int) -> int | None:
        return self._operand_of("neg", x)

    def _mul(self, a: int, b: int) -> int | None:
        if self._equals(a, 0) and b not in self.may_be_nan:
            return a
        if self._equals(a, 1):
            return b
        if self._equals(a, -1):
            return self.apply("neg", b)
        doubled = self.graph[b]
        if self._equals(a, 0.5) and doubled.op == "add" and doubled.operands[0] == doubled.operands[1]:
            return doubled.operands[0]
        for kept, other in ((a, b), (b, a)):
            if (negated := self._operand_of("neg", other)) is not None:
                return self.apply("neg", self.apply("mul", kept, negated))
        return None

    def _div(self, a: int, b: int) -> int | None:
        if self._equals(a, 0) and b not in self.may_be_nan:
            return a
        divisor = self.graph[b]
        if b < 0 and divisor.kind is Kind.REAL and abs(np.frexp(divisor.detail)[0]) == 0.5:  # a power of two
            return self.apply("mul", a, self.graph.constant(1 / divisor.detail, Kind.REAL))
        return a if self._equals(b, 1) else None

    def _abs(self, x: int) -> int | None:
        negated = self._operand_of("neg", x)
        return None if negated is None else self.apply("abs", negated)

    def _eq(self, a: int, b: int) -> int | None:
        if a != b:
            return None
        return self.apply("not", self.apply("is_nan", a))

    def _lt(self, a: int, b: int) -> int | None:
        return self.false if a == b else None

    def _le(self, a: int, b: int) -> int | None:
        return self._eq(a, b)

    def _is_nan(self, x: int) -> int | None:
        return self.false if self.graph[x].kind in (Kind.INTEGER, Kind.BOOL) else None

    def _max(self, a: int, b: int) -> int | None:
        return a if a == b else None

    _min = _max

    def _not(self, x: int) -> int | None:
        return self._operand_of("not", x)

    def _and(self, a: int, b: int) -> int | None:
        return self._logic(a, b, deciding=self.false)

    def _or(self, a: int, b: int) -> int | None:
        return self._logic(a, b, deciding=self.true)

    def _logic(self, a: int, b: int, deciding: int) -> int | None:
        if a == deciding or self._operand_of("not", b) == a:
            return deciding
        return b if a < 0 or a == b else None

    def _select(self, condition: int, a: int, b: int) -> int | None:
        if condition == self.true or a == b:
            return a
        if condition == self.false:
            return b
        if (opposite := self._operand_of("not", condition)) is not None:
            return self.apply("select", opposite, b, a)
        if self.graph[a].kind is Kind.BOOL:
            otherwise = self.apply("and", self.apply("not", condition), b)
            return self.apply("or", self.apply("and", condition, a), otherwise)
        if self._operand_of("select", a) == condition:
            return self.apply("select", condition, self.graph[a].operands[1], b)
        if self._operand_of("select", b) == condition:
            return self.apply("select", condition, a, self.graph[b].operands[2])
        return None
