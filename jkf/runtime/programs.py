"""A user's function as a value: what it computes now, apart from the numbers that it reads.

`jax.jit` knows a function by its identity. It then runs stale code after the user changes a dictionary that the
function reads, and compiles again for a new lambda that does the same. A `Program` is traced afresh, which takes
about a millisecond, and compiled code is looked up by what the trace holds.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jkf.runtime.fingerprints import fingerprint, opened, with_equations
from jkf.runtime.packed import Module, Packed


class _Code:
    """A jaxpr from constants, variables and arguments to results, equal to any other that does the same."""

    def __init__(self, jaxpr: Any, results: Any):
        self.jaxpr, self.results = jaxpr, results
        self.key = fingerprint(jaxpr), results
        self.hash = hash(self.key)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.key == other.key


class Program(Module):
    """`function` for arguments shaped like the `examples`, as a pytree whose leaves are all that it closes over."""

    constants: list[Any]
    variables: list[Any]  # that an outer trace follows, so that derivatives in them are wanted
    code: _Code = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any):
        structure = []

        def flat(*arguments: Any) -> list[Any]:
            leaves, results = jax.tree.flatten(Packed(function(*arguments)))
            structure.append(results)
            return leaves

        traced: Any = jax.make_jaxpr(flat)(*examples)
        jaxpr = opened(traced)
        equations, outputs, constants = _without_literals(jaxpr)
        variables = {}
        for variable, value in zip(jaxpr.constvars, traced.consts, strict=True):
            if isinstance(value, jax.core.Tracer):
                variables[variable] = value
            else:  # A copy, since the user may write to their array while the work is still under way.
                constants[variable] = value if isinstance(value, jax.Array) else np.array(value, variable.aval.dtype)
        self.constants, self.variables = list(constants.values()), list(variables.values())
        inputs = [*constants, *variables, *jaxpr.invars]
        self.code = _Code(with_equations(jaxpr, inputs, equations, outputs), structure[0])

    def shapes(self) -> Any:
        """What it returns, with a shape in the place of each array."""
        avals = [atom.aval for atom in self.code.jaxpr.outvars]
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type) for aval in avals]
        return jax.tree.unflatten(self.code.results, shapes).unpack()

    def __call__(self, *arguments: Any) -> Any:
        jaxpr, given = self.code.jaxpr, jax.tree.leaves(arguments)
        wanted = [variable.aval for variable in jaxpr.invars[len(jaxpr.invars) - len(given) :]]
        given = [
            x if x.dtype == aval.dtype else jnp.asarray(x, aval.dtype) for x, aval in zip(given, wanted, strict=True)
        ]
        leaves = jax.core.eval_jaxpr(jaxpr, [], *jax.lax.stop_gradient(self.constants), *self.variables, *given)
        return jax.tree.unflatten(self.code.results, [jnp.asarray(leaf) for leaf in leaves]).unpack()


def _without_literals(jaxpr: core.Jaxpr) -> tuple[list[Any], list[Any], dict[Any, Any]]:
    """The equations and outputs with a new variable for each float, so that another value compiles nothing."""
    values: dict[Any, Any] = {}

    def lifted(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or not jax.dtypes.issubdtype(aval.dtype, np.floating):
            return atom
        values[variable := core.Var(aval)] = np.array(atom.val, aval.dtype)
        return variable

    # A known exponent lets the compiler replace a power by products or a root.
    equations = [e if e.primitive.name == "pow" else e.replace(invars=list(map(lifted, e.invars))) for e in jaxpr.eqns]
    return equations, list(map(lifted, jaxpr.outvars)), values


@jax.jit
def call(program: Program, *arguments: Any) -> Any:
    """Run a program as compiled code."""
    return program(*arguments)


def hastily(function: Callable[..., Any]) -> Callable[[bool], Callable[..., Any]]:
    """`jax.jit` for work so small that optimising its code would take longer than all its runs.

    The result is asked whether it is to be hasty, since JAX takes compiler options only outside every trace.
    """
    plain = jax.jit(function)
    hasty = jax.jit(function, compiler_options={"xla_backend_optimization_level": 0})
    return lambda outside: hasty if outside else plain


brief = hastily(call.__wrapped__)  # type: ignore[attr-defined]
"""`call` for a program that does little."""
