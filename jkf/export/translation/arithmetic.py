"""The rules for elementwise primitives, reductions and matrix products."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from jkf.core.algebra import SYMMETRIC
from jkf.export.graph.nodes import Kind, Value
from jkf.export.graph.operations import FUNCTIONS
from jkf.export.translation.rules import Rule, Unsupported

if TYPE_CHECKING:
    from jkf.export.translation.interpreter import Interpreter

# The largest real that converts safely to an integer.
_LARGEST_INTEGER: dict[type, float] = {np.float32: 2.0**31 - 128, np.float64: 2.0**63 - 1024}
_ON_FLAGS = {"add": "or", "max": "or", "mul": "and", "min": "and"}


def _kind(equation: Any) -> Kind:
    """That of the first operand."""
    return Kind.of(equation.invars[0].aval.dtype)


def _refuse_bits(equation: Any) -> None:
    if _kind(equation) is not Kind.BOOL:
        raise Unsupported("on the bits of an integer")


def _refuse_wrapping(dtype: np.dtype) -> None:
    """Every integer is a `long long` in C, which would not wrap around where one of 8 or 16 bits does."""
    if dtype.kind in "iu" and dtype.itemsize < 4:
        raise Unsupported(f"for the type {dtype}")


def operation_for(op: str, equation: Any) -> str:
    """The operation that does the job for the type of the equation's first operand."""
    if op in ("and", "or", "not"):
        _refuse_bits(equation)
    if op in ("add", "sub", "mul", "neg"):
        _refuse_wrapping(equation.invars[0].aval.dtype)
    return _ON_FLAGS.get(op, op) if _kind(equation) is Kind.BOOL else op


def _elementwise(op: str) -> Rule:
    return lambda interpreter, equation, *operands: interpreter.arrays.apply(operation_for(op, equation), *operands)


def _swapped(op: str) -> Rule:
    return lambda interpreter, equation, a, b: interpreter.arrays.apply(op, b, a)


def _not_equal(interpreter: Interpreter, equation: Any, a: Value, b: Value) -> Value:
    apply = interpreter.arrays.apply
    return apply("is_nan", a) if np.array_equal(a, b) else apply("not", apply("eq", a, b))


def _exclusive_or(interpreter: Interpreter, equation: Any, a: Value, b: Value) -> Value:
    _refuse_bits(equation)
    return _not_equal(interpreter, equation, a, b)


def _division(of_reals: str, of_integers: str) -> Rule:
    def rule(interpreter: Interpreter, equation: Any, a: Value, b: Value) -> Value:
        arrays = interpreter.arrays
        if _kind(equation) is Kind.REAL:
            return arrays.apply(of_reals, a, b)
        # C may stop at a division by zero. JAX gives −1 for the quotient, and the dividend for the remainder.
        by_zero = arrays.apply("eq", b, arrays.full(0, b))
        result = arrays.apply(of_integers, a, arrays.apply("select", by_zero, arrays.full(1, b), b))
        return arrays.apply("select", by_zero, arrays.full(-1, b) if of_integers == "div" else a, result)

    return rule


def _abs(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    apply = interpreter.arrays.apply
    return apply("abs", x) if _kind(equation) is Kind.REAL else apply("max", x, apply("neg", x))


def _round(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    to_even = equation.params["rounding_method"].name == "TO_NEAREST_EVEN"
    return interpreter.arrays.apply("round_to_even" if to_even else "round_away", x)


def _power(interpreter: Interpreter, equation: Any, x: Value, exponent: Value) -> Value:
    if Kind.of(equation.invars[1].aval.dtype) is not Kind.REAL:
        exponent = interpreter.arrays.apply("to_real", exponent)
    return interpreter.arrays.apply("pow", x, exponent)


def _integer_power(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    """By repeated squaring."""
    arrays = interpreter.arrays
    one = np.broadcast_to(arrays.full(1, x), x.shape)
    result = one
    for bit in f"{abs(equation.params['y']):b}":
        result = arrays.apply("mul", result, result)
        if bit == "1":
            result = arrays.apply("mul", result, x)
    return arrays.apply("div", one, result) if equation.params["y"] < 0 else result


def _convert(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    """All reals are of one type in C, and so are all integers."""
    arrays = interpreter.arrays
    graph = interpreter.graph
    source = _kind(equation)
    target = Kind.of(equation.outvars[0].aval.dtype)
    if not np.issubdtype(equation.invars[0].aval.dtype, np.number) and source is not Kind.BOOL:
        raise Unsupported("on what is no number")
    if source is not Kind.BOOL and not np.can_cast(equation.invars[0].aval.dtype, equation.outvars[0].aval.dtype):
        _refuse_wrapping(equation.outvars[0].aval.dtype)
    if source is target:
        return x
    if source is Kind.BOOL:
        return arrays.apply("select", x, np.array(graph.constant(1, target)), np.array(graph.constant(0, target)))
    if target is Kind.BOOL:
        return arrays.apply("not", arrays.apply("eq", x, arrays.full(0, x)))
    if target is Kind.REAL:
        return arrays.apply("to_real", x)
    # C leaves it undefined what becomes of a NaN, or of a number that is too large.
    limit = _LARGEST_INTEGER[graph.dtype]
    x = arrays.apply("select", arrays.apply("is_nan", x), arrays.full(0, x), x)
    x = arrays.apply("max", arrays.apply("min", x, arrays.full(limit, x)), arrays.full(-limit, x))
    return arrays.apply("to_short_integer" if graph.dtype is np.float32 else "to_integer", x)


def _reduce_precision(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    """`jax.checkpoint` uses this with all the bits, as a barrier."""
    if equation.params["mantissa_bits"] < np.finfo(equation.invars[0].aval.dtype).nmant:
        raise Unsupported("to drop digits")
    return x


def _select(interpreter: Interpreter, equation: Any, which: Value, *cases: Value) -> Value:
    arrays = interpreter.arrays
    if _kind(equation) is Kind.BOOL:
        return arrays.apply("select", which, cases[-1], cases[0])
    chosen = cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = arrays.apply("select", arrays.apply("eq", which, arrays.full(number, which)), case, chosen)
    return chosen


def _mirror_if_marked(interpreter: Interpreter, equation: Any, x: Value) -> Value:
    """For the mark of `symmetric_by_construction`. Under `vmap`, it is not known which two axes are the matrix's."""
    return interpreter.arrays.mirror(x) if equation.params["name"] == SYMMETRIC and x.ndim == 2 else x


def _merged_last(value: Value, kept: list[int], merged: list[int]) -> Value:
    """With the `merged` axes as one, at the end."""
    length = int(np.prod([value.shape[axis] for axis in merged]))
    return value.transpose(*kept, *merged).reshape(*(value.shape[axis] for axis in kept), length)


def _reduction(op: str) -> Rule:
    def rule(interpreter: Interpreter, equation: Any, x: Value) -> Value:
        axes = list(equation.params["axes"])
        terms = _merged_last(x, [axis for axis in range(x.ndim) if axis not in axes], axes)
        return interpreter.arrays.reduce(operation_for(op, equation), terms, _kind(equation))

    return rule


def _dot(interpreter: Interpreter, equation: Any, a: Value, b: Value) -> Value:
    kinds = {Kind.of(atom.aval.dtype) for atom in (*equation.invars, *equation.outvars)}
    if len(kinds) > 1 or Kind.BOOL in kinds:
        raise Unsupported("on flags, or on mixed types")
    summed, batched = equation.params["dimension_numbers"]

    def arranged(value: Value, side: int) -> Value:
        """The batch axes, then the free ones as one, then the summed ones as one."""
        free = [axis for axis in range(value.ndim) if axis not in (*summed[side], *batched[side])]
        merged = _merged_last(value, [*batched[side], *free], list(summed[side]))
        rows = int(np.prod([value.shape[axis] for axis in free]))
        return merged.reshape(*merged.shape[: len(batched[side])], rows, merged.shape[-1])

    products = interpreter.arrays.contract(arranged(a, 0)[..., None, :], arranged(b, 1)[..., None, :, :], kinds.pop())
    return products.reshape(equation.outvars[0].aval.shape)


_SAME_NAME = (*FUNCTIONS, "add", "sub", "mul", "neg", "max", "min", "lt", "le", "eq", "and", "or", "not", "is_finite")

RULES: dict[str, Rule] = {name: _elementwise(name) for name in _SAME_NAME} | {
    "add_any": _elementwise("add"),
    "gt": _swapped("lt"),
    "ge": _swapped("le"),
    "ne": _not_equal,
    "xor": _exclusive_or,
    "div": _division("div", "div"),
    "rem": _division("rem", "mod"),
    "abs": _abs,
    "round": _round,
    "pow": _power,
    "integer_pow": _integer_power,
    "convert_element_type": _convert,
    "reduce_precision": _reduce_precision,
    "select_n": _select,
    "name": _mirror_if_marked,
    "reduce_sum": _reduction("add"),
    "reduce_prod": _reduction("mul"),
    "reduce_max": _reduction("max"),
    "reduce_min": _reduction("min"),
    "reduce_and": _reduction("and"),
    "reduce_or": _reduction("or"),
    "dot_general": _dot,
}
