"""The rules for calls and branches."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

from jkf.export.graph.cases import branch
from jkf.export.graph.nodes import Value, is_constant
from jkf.export.translation.rules import Rule

if TYPE_CHECKING:
    from jkf.export.translation.interpreter import Interpreter


def _call(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    (body,) = (equation.params[name] for name in ("jaxpr", "call_jaxpr", "call") if name in equation.params)
    return interpreter.evaluate(body, *operands)


def _expand(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    """A primitive that JAX itself defines by simpler ones."""
    return interpreter.call(functools.partial(equation.primitive.to_lojax, **equation.params), equation, *operands)


def _linear_solve(interpreter: Interpreter, equation: Any, *operands: Value) -> list[Value]:
    lengths = equation.params["const_lengths"]
    first = lengths.matvec + lengths.vecmat
    arguments = *operands[first : first + lengths.solve], *operands[sum(lengths) :]
    return interpreter.evaluate(equation.params["jaxprs"].solve, *arguments)


def _platform_index(interpreter: Interpreter, equation: Any) -> Value:
    """The index of the branch for a CPU, or else of the default branch."""
    platforms = list(equation.params["platforms"])
    for_cpu = [index for index, names in enumerate(platforms) if names is not None and "cpu" in names]
    return interpreter.graph.constants(for_cpu[0] if for_cpu else len(platforms) - 1)


def _cond(interpreter: Interpreter, equation: Any, index: Value, *operands: Value) -> list[Value]:
    graph = interpreter.graph
    branches = equation.params["branches"]
    if is_constant(index):
        return interpreter.evaluate(branches[graph[int(index)].detail], *operands)
    indices = list(reversed(range(len(branches))))  # so that the arm for "true" comes first
    conditions = interpreter.arrays.apply("eq", index, graph.constants(indices[:-1]))
    versions = [interpreter.evaluate(branches[which], *operands) for which in indices]
    return branch(interpreter.arrays, conditions.tolist(), versions)


CALLS = "jit checkpoint remat2 closed_call eval_jaxpr custom_jvp_call custom_vjp_call custom_vmap_call".split()

RULES: dict[str, Rule] = dict.fromkeys(CALLS, _call) | {
    "call_hi_primitive": _expand,
    "custom_linear_solve": _linear_solve,
    "platform_index": _platform_index,
    "cond": _cond,
}
