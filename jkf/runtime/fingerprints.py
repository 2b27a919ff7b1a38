"""Keys that are equal when two traced computations do the same, whichever Python objects they came from."""

import weakref
from collections.abc import Hashable
from typing import Any

import jax
import numpy as np
from jax.extend import core


class Fingerprint:
    """Stands for a long description. Equal descriptions share one of these, so comparing them costs nothing."""

    @classmethod
    def of(cls, description: Hashable) -> "Fingerprint":
        return _known.setdefault(description, cls())


_known: weakref.WeakValueDictionary[Hashable, Fingerprint] = weakref.WeakValueDictionary()
_of_inner: weakref.WeakKeyDictionary[Any, Fingerprint] = weakref.WeakKeyDictionary()
"""JAX hands out the same jaxpr for each call of a jitted function, so each is walked once."""


def fingerprint(jaxpr: core.Jaxpr, rules: bool = True) -> Fingerprint:
    """The operations, shapes and literal values of a jaxpr and, with `rules`, its custom derivatives."""
    numbers: dict[core.Var, int] = {}

    def atom(variable: Any) -> Hashable:
        if isinstance(variable, core.Literal):
            return variable.aval, _value(np.asarray(variable.val), rules)
        return numbers.setdefault(variable, len(numbers)), variable.aval

    def equation(eqn: core.JaxprEqn) -> Hashable:
        custom = eqn.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        settings = tuple(
            (name, _value(value, rules))
            for name, value in sorted(eqn.params.items())
            if not (custom and (callable(value) or hasattr(value, "call_wrapped")))
        )
        rule = _derivative(eqn) if custom and rules else None
        return eqn.primitive, settings, rule, tuple(map(atom, [*eqn.invars, *eqn.outvars]))

    inputs = tuple(map(atom, [*jaxpr.constvars, *jaxpr.invars]))
    return Fingerprint.of((inputs, tuple(map(equation, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))))


def _value(value: Any, rules: bool) -> Hashable:
    if isinstance(value, core.ClosedJaxpr | core.Jaxpr):
        if (known := _of_inner.get(value)) is None:
            consts = tuple(_value(_on_host(const), rules) for const in getattr(value, "consts", ()))
            known = Fingerprint.of((fingerprint(opened(value), rules), consts))
            if rules:
                _of_inner[value] = known
        return known
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(_value(item, rules) for item in value)
    try:
        hash(value)
    except TypeError:  # What cannot be compared is taken to be new, which costs time but is never wrong.
        return object()
    return type(value).__name__, value


def _on_host(const: Any) -> Any:
    if isinstance(const, jax.core.Tracer):
        return {}
    is_key = isinstance(const, jax.Array) and jax.dtypes.issubdtype(const.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(const) if is_key else const)


def _derivative(eqn: core.JaxprEqn) -> Hashable:
    """A custom rule is a new Python closure at each trace, so it is known by what it computes too."""
    inputs: list[Any] = [core.Var(variable.aval) for variable in eqn.invars]
    outputs = [core.Var(variable.aval) for variable in eqn.outvars]
    alone = with_equations(
        opened(eqn.params["call_jaxpr"]), inputs, [eqn.replace(invars=inputs, outvars=outputs)], outputs
    )
    fixed = eqn.params["num_consts"]

    def pulled(*arguments: Any) -> Any:
        results, pullback = jax.vjp(
            lambda *free: jax.core.eval_jaxpr(alone, [], *arguments[:fixed], *free), *arguments[fixed:]
        )
        return pullback([x if jax.dtypes.issubdtype(x.dtype, np.inexact) else _no_slope(x) for x in results])

    try:
        return _value(jax.make_jaxpr(pulled)(*(variable.aval for variable in inputs)), rules=False)
    except Exception:  # A rule may raise on purpose. It then does so again when it is needed.
        return None


def _no_slope(x: Any) -> np.ndarray:
    return np.zeros(x.shape, jax.dtypes.float0)


def opened(jaxpr: Any) -> Any:
    """Before JAX 0.12, a jaxpr with constants is a wrapper around one without."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def with_equations(jaxpr: core.Jaxpr, inputs: list[Any], equations: list[Any], outputs: list[Any]) -> core.Jaxpr:
    """A jaxpr without constants, which keeps the effects and the origin of another."""
    return core.Jaxpr([], inputs, outputs, equations, jaxpr.effects, jaxpr.debug_info.with_unknown_names())
