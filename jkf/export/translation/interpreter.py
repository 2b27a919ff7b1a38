"""Takes a jaxpr through its equations, and builds the graph of what it computes."""

import itertools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

import jkf
from jkf.core.algebra import ITERATION
from jkf.export.graph.arrays import Arrays
from jkf.export.graph.cases import split_on_mask
from jkf.export.graph.nodes import Graph, Kind, Node, Value, is_constant
from jkf.export.translation import arithmetic, control_flow, indexing, loops, rewritten
from jkf.export.translation.rules import Rule, Unsupported

_RULES: dict[str, Rule] = arithmetic.RULES | indexing.RULES | control_flow.RULES | loops.RULES | rewritten.RULES
_LIBRARIES = tuple(Path(str(package.__file__)).parent for package in (jax, eqx))
_JKF = Path(jkf.__file__).parent


class Interpreter:
    def __init__(self, graph: Graph):
        self.graph = graph
        self.arrays = Arrays(graph)
        self.long_scans: set[Any] = set()  # the bodies that have proved too long to write out
        self._calls: list[core.JaxprEqn] = []  # the equations that are being translated, outermost first

    def evaluate(self, jaxpr: Any, *arguments: Value) -> list[Value]:
        """The results of a jaxpr, open or closed."""
        constants = [self.constants(constant) for constant in getattr(jaxpr, "consts", ())]
        jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        done = 0
        for is_iteration, group in itertools.groupby(jaxpr.eqns, _is_in_iteration):
            equations = list(group)
            done += len(equations)
            if is_iteration:
                results = [atom for atom in jaxpr.outvars if _is_variable(atom)]
                self._run_iteration(equations, values, {*_list_variables_read(jaxpr.eqns[done:]), *results})
            else:
                self._run(equations, values)
        return [self._read(atom, values) for atom in jaxpr.outvars]

    def constants(self, array: Any) -> Value:
        if not _is_plain(array.dtype):
            return self._refused(f"it holds a number of the type {array.dtype}", array)
        return self.graph.constants(array)

    def call(self, function: Callable[..., Any], equation: core.JaxprEqn, *operands: Value) -> list[Value]:
        """Translate a JAX function of the equation's operands in its place."""
        shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]  # type: ignore[attr-defined]
        return self.evaluate(jax.make_jaxpr(function)(*shapes), *operands)

    def _read(self, atom: Any, values: dict[Any, Value]) -> Value:
        return values[atom] if _is_variable(atom) else self.constants(np.asarray(atom.val, atom.aval.dtype))

    def _run(self, equations: list[core.JaxprEqn], values: dict[Any, Value]) -> None:
        """Add the values of the variables that these equations define."""
        for equation in equations:
            self._calls.append(equation)
            results = self._translate(equation, [self._read(atom, values) for atom in equation.invars])
            self._calls.pop()
            values.update(zip(equation.outvars, map(np.asarray, results), strict=True))

    def _run_iteration(self, equations: list[core.JaxprEqn], values: dict[Any, Value], needed: set[Any]) -> None:
        """The same for one iteration of an unrolled `sweep`. Like that of a scan, it may become a branch."""
        inputs = [variable for variable in _list_variables_read(equations) if variable in values]
        outputs = [variable for equation in equations for variable in equation.outvars if variable in needed]

        def iterate(*arguments: Value) -> list[Value]:
            own = dict(zip(inputs, arguments, strict=True))
            self._run(equations, own)
            return [own[variable] for variable in outputs]

        results = split_on_mask(self.arrays, iterate, [values[variable] for variable in inputs])
        values.update(zip(outputs, results, strict=True))

    def _translate(self, equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        shapes: list[Any] = [variable.aval for variable in equation.outvars]
        odd_types = [shape.dtype for shape in shapes if not _is_plain(shape.dtype)]
        try:
            if odd_types and name not in control_flow.CALLS:  # Inside a call, the refusal can name the true cause.
                raise Unsupported(f"for the type {odd_types[0]}")
            if name not in _RULES:
                raise Unsupported
            results = _RULES[name](self, equation, *operands)
        except Unsupported as detail:
            if not odd_types and _can_fold(equation, operands):
                return self._fold(equation, operands)
            return [self._refused(f"it uses the primitive {name} {detail}".strip(), shape) for shape in shapes]
        return results if isinstance(results, list) else [results]

    def _fold(self, equation: core.JaxprEqn, operands: list[Value]) -> list[Value]:
        """JAX works out now what depends on constants alone."""
        types = [atom.aval.dtype for atom in equation.invars]  # type: ignore[attr-defined]
        values = [
            self.graph.constant_values(operand).astype(dtype) for operand, dtype in zip(operands, types, strict=True)
        ]
        results = equation.primitive.bind(*values, **equation.params)
        return [self.constants(result) for result in jax.tree.leaves(results)]

    def _refused(self, cause: str, shape: Any) -> Value:
        """Nodes that raise only if they come to be written, since much of a jaxpr is never needed."""
        message = (
            f"filter cannot be written as C: {cause}{self._find_users_line()}. Write that part with arithmetic, "
            "functions such as exp and sin, jnp.where, indexing, and loops of a fixed length."
        )
        kind = Kind.of(shape.dtype)
        sources = (self.graph.next_number,)  # so that no two are taken for one
        size = int(np.prod(shape.shape))
        array = self.graph.add(Node("refused", kind, (), (message, sources), size))
        return self.graph.entries(array, shape.shape)

    def _find_users_line(self) -> str:
        """JAX keeps a library function's jaxpr from its first call, so the lines within one may be another caller's."""
        place = ""
        for equation in self._calls:
            traceback: Any = equation.source_info.traceback
            frames = [frame for frame in (traceback.frames if traceback else []) if not _in_library(frame.file_name)]
            if frames and _JKF not in Path(frames[0].file_name).parents:
                place = f", at line {frames[0].line_num} of {frames[0].file_name}"
            inner = getattr(equation.params.get("jaxpr"), "jaxpr", None)
            if place and equation.primitive.name == "jit" and _in_library(inner.debug_info.func_filename or ""):  # type: ignore[union-attr]
                break
        return place


def _is_variable(atom: Any) -> bool:
    return not isinstance(atom, core.Literal)


def _is_in_iteration(equation: core.JaxprEqn) -> bool:
    return ITERATION in str(equation.source_info.name_stack)


def _list_variables_read(equations: Sequence[core.JaxprEqn]) -> list[Any]:
    atoms = (atom for equation in equations for atom in equation.invars)
    return list(dict.fromkeys(atom for atom in atoms if _is_variable(atom)))


def _in_library(file: str) -> bool:
    return file.startswith("<frozen") or any(library in Path(file).parents for library in _LIBRARIES)


def _is_plain(dtype: Any) -> bool:
    """Whether it is a real number, an integer or a flag, and so neither complex nor a random key."""
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _can_fold(equation: core.JaxprEqn, operands: list[Value]) -> bool:
    is_pure = not equation.effects and "callback" not in equation.primitive.name
    return is_pure and all(map(is_constant, operands))
