"""The scalar operations: what each does to constants, and how it is written in C."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# How tightly a C expression binds.
ATOM = 0
PREFIX = 1
PRODUCT = 2
SUM = 3
COMPARISON = 4
LOGIC = 5  # && and || count alike, so that each gets parentheses inside the other
CHOICE = 6


class Operation(NamedTuple):
    fold: Callable[..., Any]
    template: str  # {f} is the suffix of math.h's float functions, and {kind} that of the file's own helpers
    binding: int = ATOM


def _divide(a: Any, b: Any) -> Any:
    """Integers round towards zero, in JAX as in C."""
    return (a - np.fmod(a, b)) // b if isinstance(a, np.integer) else a / b


def _log_gamma(x: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(x)


def _math(name: str, fold: Callable[..., Any], arguments: str = "{0}") -> Operation:
    return Operation(fold, f"{name}{{f}}({arguments})")


OPERATIONS = {
    "add": Operation(np.add, "{0} + {1}", SUM),
    "sub": Operation(np.subtract, "{0} - {1}", SUM),
    "mul": Operation(np.multiply, "{0} * {1}", PRODUCT),
    "div": Operation(_divide, "{0} / {1}", PRODUCT),
    "mod": Operation(np.fmod, "{0} % {1}", PRODUCT),
    "neg": Operation(np.negative, "-{0}", PREFIX),
    "lt": Operation(np.less, "{0} < {1}", COMPARISON),
    "le": Operation(np.less_equal, "{0} <= {1}", COMPARISON),
    "eq": Operation(np.equal, "{0} == {1}", COMPARISON),
    "and": Operation(np.logical_and, "{0} && {1}", LOGIC),
    "or": Operation(np.logical_or, "{0} || {1}", LOGIC),
    "not": Operation(np.logical_not, "!{0}", PREFIX),
    "select": Operation(lambda condition, a, b: a if condition else b, "{0} ? {1} : {2}", CHOICE),
    "copy": Operation(lambda x: x, "{0}"),
    "to_real": Operation(lambda x: x, "(real){0}", PREFIX),
    "to_time": Operation(lambda x: x, "(double){0}", PREFIX),
    "to_integer": Operation(np.trunc, "(long long){0}", PREFIX),
    # A small processor converts a float to 64 bits by way of a double.
    "to_short_integer": Operation(np.trunc, "(long){0}", PREFIX),
    "is_nan": Operation(np.isnan, "isnan({0}) != 0", COMPARISON),
    "is_finite": Operation(np.isfinite, "isfinite({0}) != 0", COMPARISON),
    "max": Operation(np.maximum, "max{kind}({0}, {1})"),  # Unlike fmax, these pass a NaN on.
    "min": Operation(np.minimum, "min{kind}({0}, {1})"),
    "abs": _math("fabs", np.abs),
    "rem": _math("fmod", np.fmod, "{0}, {1}"),
    "pow": _math("pow", np.power, "{0}, {1}"),
    "atan2": _math("atan2", np.arctan2, "{0}, {1}"),
    "nextafter": _math("nextafter", np.nextafter, "{0}, {1}"),
    "round_to_even": _math("rint", np.rint),
    "round_away": _math("round", lambda x: np.copysign(np.floor(np.abs(x) + 0.5), x)),
    "lgamma": _math("lgamma", _log_gamma),
    "erf": _math("erf", math.erf),
    "erfc": _math("erfc", math.erfc),
}
_SAME_NAME = "sqrt cbrt exp exp2 expm1 log log1p sin cos tan sinh cosh tanh floor ceil".split()
_INVERSES = "asin acos atan asinh acosh atanh".split()
OPERATIONS |= {name: _math(name, getattr(np, name)) for name in _SAME_NAME}
OPERATIONS |= {name: _math(name, getattr(np, f"arc{name[1:]}")) for name in _INVERSES}

FUNCTIONS = (*_SAME_NAME, *_INVERSES, "erf", "erfc", "lgamma", "atan2", "nextafter")
"""Those that are JAX's primitives of the same name."""

COMMUTATIVE = frozenset(("add", "mul", "eq", "and", "or", "max", "min"))
TESTS = frozenset(("lt", "le", "eq", "is_nan", "is_finite"))
