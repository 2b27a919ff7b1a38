"""Constraints on parameters, each a smooth map from unconstrained coordinates of order one."""

import abc
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import Factor, dot, ldl
from jkf.core.polynomials import polynomial, reflections
from jkf.runtime.data.arrays import (
    Numbers,
    check_definite,
    covariance,
    device,
    finite,
    is_traced,
    probabilities,
    real,
    refuse,
    shape_error,
)
from jkf.runtime.jit.modules import Plain, replaced
from jkf.runtime.jit.tracing import namespace

_FAR = 1e3  # times the initial guess: the distance from which a bound would cost the value three digits


def _unit(guess: Array, scaled: bool = True) -> Array:
    xp = namespace(guess)
    guess = xp.asarray(guess)
    return xp.where((guess != 0) & scaled, xp.abs(guess), 1)


class Constraint(Plain):
    """An initial guess, and the set in which a fit may move it."""

    value: Array

    @abc.abstractmethod
    def at(self, theta: Float[Array, " size"]) -> Array:
        """The parameter at these coordinates."""

    def origin(self) -> Float[Array, " size"]:
        """The coordinates of the initial guess."""
        return np.zeros(len(self.logarithmic()), self.value.dtype)  # type: ignore[return-value]

    def logarithmic(self) -> np.ndarray:
        """For each coordinate, whether it nears a bound exponentially."""
        return np.ones(self.value.size, bool)

    def restarted(self, value: Numbers) -> Self:
        """The same constraint from another initial guess."""
        return type(self)(value)


class Free(Constraint):
    """A plain number or array. With `scaled`, each entry is measured in units of its initial guess."""

    scaled: bool = eqx.field(static=True)

    def __init__(self, value: Numbers, scaled: bool = True, name: str = "a parameter"):
        self.value = device(finite(name, value, "start from a finite value"))
        self.scaled = scaled

    def at(self, theta: Float[Array, " size"]) -> Array:
        return _unit(self.value, self.scaled) * theta.reshape(self.value.shape)

    def origin(self) -> Float[Array, " size"]:
        return (namespace(self).asarray(self.value) / _unit(self.value, self.scaled)).ravel()

    def logarithmic(self) -> np.ndarray:
        return np.zeros(self.value.size, bool)

    def restarted(self, value: Numbers) -> Self:
        return type(self)(value, self.scaled)


class Positive(Constraint):
    """A number or array that stays above zero: `value · exp(θ)`.

    Args:
        value: the initial guess.
    """

    def __init__(self, value: Numbers):
        value = finite("Positive's value", value)
        if not is_traced(value):
            refuse("Positive's value", value <= 0, value, "start above zero, or hold it with jkf.Fixed")
        self.value = device(value)

    def at(self, theta: Float[Array, " size"]) -> Array:
        return self.value * jnp.exp(theta.reshape(self.value.shape))


class Bounded(Constraint):
    """A number or array that stays between two bounds.

    Args:
        value: the initial guess, strictly between them.
        low, high: one bound for all entries, or one for each. One of the two may be infinite.
    """

    low: Array
    high: Array

    def __init__(self, value: Numbers, low: Numbers, high: Numbers):
        value = finite("Bounded's value", value)
        low, high = real("low", low), real("high", high)
        for name, bound in {"low": low, "high": high}.items():
            if bound.shape not in ((), value.shape):
                raise shape_error(name, bound.shape, value.shape, "give one bound, or one for each entry")
        if not is_traced((value, low, high)):
            inside = (low < value) & (value < high)
            refuse("Bounded's value", ~inside, value, f"start strictly between low ({low}) and high ({high})")
            if (np.isinf(low) & np.isinf(high)).any():
                raise ValueError("low and high are both infinite. Pass a plain number for a free parameter.")
        self.value, self.low, self.high = device(value), device(low), device(high)

    def at(self, theta: Float[Array, " size"]) -> Array:
        theta = theta.reshape(self.value.shape)
        no_low, no_high = jnp.isinf(self.low), jnp.isinf(self.high)
        low = jnp.where(no_low, self.value - 1, self.low)
        high = jnp.where(no_high, self.value + 1, self.high)
        below, above = self.value - low, high - self.value
        logit = theta + jnp.log(below / above)
        # Measured from the nearer bound, so that the distance to it keeps its digits.
        between = jnp.where(
            logit < 0, low + (high - low) * jax.nn.sigmoid(logit), high - (high - low) * jax.nn.sigmoid(-logit)
        )
        near = jnp.where(
            no_high, low + below * jnp.exp(theta), jnp.where(no_low, high - above * jnp.exp(-theta), between)
        )
        # Far bounds say nothing of the scale. The value then moves in units of the guess until it nears them.
        unit = _unit(self.value)
        down, up = jnp.where(no_low, 0, 1 / below), jnp.where(no_high, 0, 1 / above)
        far = unit * jnp.maximum(down, up) < 1 / _FAR
        growth = jnp.exp(jnp.where(far, theta, 0))
        return jnp.where(far, self.value + (growth - 1 / growth) / (2 / unit + up * growth + down / growth), near)

    def restarted(self, value: Numbers) -> Self:
        return type(self)(value, self.low, self.high)


class Covariance(Constraint):
    """A matrix that stays symmetric and positive definite.

    Args:
        value: the initial guess. A vector stands for a diagonal matrix.
    """

    def __init__(self, value: Numbers):
        self.value = covariance("Covariance's value", value, None, varying=False, dense=True)
        check_definite("Covariance's value", self.value, "a fit cannot leave a singular start")

    def at(self, theta: Float[Array, " size"]) -> Array:
        n = len(self.value)
        L, d = ldl(self.value)
        mixing = jnp.eye(n).at[np.tril_indices(n, -1)].set(theta[n:])
        return Factor(dot(L * jnp.sqrt(d), mixing), jnp.exp(theta[:n])).dense()

    def logarithmic(self) -> np.ndarray:
        n = len(self.value)
        return np.arange(n * (n + 1) // 2) < n


class Stable(Constraint):
    """The coefficients of `1 + c[0] q⁻¹ + …`, whose roots stay inside the unit circle.

    The coordinates are those of the reflection coefficients, each between −1 and 1.

    Args:
        coefficients: the initial guess of `c`, without the leading 1.

    References:
        Monahan (1984).
    """

    def __init__(self, coefficients: Numbers):
        value = finite("Stable's coefficients", coefficients)
        if value.ndim > 1:
            raise shape_error(
                "Stable's coefficients", value.shape, "(n,)", "list one polynomial's, without its leading 1"
            )
        if not is_traced(value) and not (np.abs(reflections(value.ravel())) < 1).all():
            worst = max(np.roots(np.append(1, value)), key=abs)
            raise ValueError(
                f"Stable's coefficients give the root {np.real_if_close(worst):.4g}. Start with every root "
                "inside the unit circle, for example from zeros."
            )
        self.value = device(value)

    def at(self, theta: Float[Array, " size"]) -> Array:
        x = 2 * (theta + jnp.arctanh(reflections(jnp.ravel(self.value))))
        # This is tanh, measured from the nearer bound, where its derivative must not round to zero.
        reflection = jnp.where(x < 0, 2 * jax.nn.sigmoid(x) - 1, 1 - 2 * jax.nn.sigmoid(-x))
        return polynomial(reflection).reshape(self.value.shape)


class Probabilities(Constraint):
    """A vector, or each row of a matrix, that stays positive and sums to 1, such as the `transition` of an `IMM`.

    Args:
        value: the initial guess. An entry that is zero stays zero.
    """

    free: Array  # the flat indexes of the entries that are scaled by exp(θ) before each row is divided by its sum

    def __init__(self, value: Numbers):
        value = finite("Probabilities' value", value)
        if value.ndim not in (1, 2):
            raise shape_error("Probabilities' value", value.shape, "(n,) or (rows, n)", "each row sums to 1")
        value = probabilities("Probabilities' value", value)
        known = np.ones(value.shape) if is_traced(value) else value
        is_largest = np.arange(value.shape[-1]) == known.argmax(-1)[..., None]
        self.free = jax.device_put(np.flatnonzero((known > 0) & ~is_largest))
        self.value = device(value)

    def at(self, theta: Float[Array, " size"]) -> Array:
        exponents = jnp.zeros(self.value.size, theta.dtype).at[self.free].set(theta).reshape(self.value.shape)
        scaled = self.value * jnp.exp(exponents - exponents.max(-1, keepdims=True))
        return scaled / scaled.sum(-1, keepdims=True)

    def logarithmic(self) -> np.ndarray:
        return np.ones(self.free.shape[-1], bool)

    def restarted(self, value: Numbers) -> Self:
        other = type(self)(value)
        if other.value.shape == self.value.shape and other.free.shape != self.free.shape:
            raise ValueError("Probabilities in starts has other zeros than in params. Put them in the same places.")
        return other


class Fixed(Constraint):
    """A value that the fit passes on untouched. The optimiser never sees it.

    Args:
        value: a number or an array. Integers and booleans keep their type.
    """

    def __init__(self, value: Any):
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        self.value = jax.device_put(array.copy()) if array.dtype.kind in "biu" else device(real("Fixed's value", value))

    def at(self, theta: Float[Array, " size"]) -> Array:
        return self.value

    def logarithmic(self) -> np.ndarray:
        return np.zeros(0, bool)


class Pinned(Constraint):
    """An array of which only the entries at the flat indexes `free` move, each in its own `unit`."""

    free: Array
    unit: Array

    def __init__(self, value: Numbers, free: Numbers, unit: Numbers):
        self.value = device(finite("a parameter", value))
        self.free = jax.device_put(free)
        self.unit = device(unit)

    def at(self, theta: Float[Array, " size"]) -> Array:
        return jnp.ravel(self.value).at[self.free].add(self.unit * theta).reshape(self.value.shape)

    def logarithmic(self) -> np.ndarray:
        return np.zeros(len(self.free), bool)

    def restarted(self, value: Numbers) -> Self:
        return type(self)(value, self.free, self.unit)


class Partly(Constraint):
    """An array whose entries at the flat indexes `free` are those of the constraint `inner`. The others are held."""

    inner: Constraint
    free: Array

    def __init__(self, inner: Constraint, value: Numbers, free: Numbers):
        self.inner = inner
        self.value = device(finite("a parameter", value))
        self.free = jax.device_put(free)

    def at(self, theta: Float[Array, " size"]) -> Array:
        return jnp.ravel(self.value).at[self.free].set(self.inner.at(theta)).reshape(self.value.shape)

    def logarithmic(self) -> np.ndarray:
        return self.inner.logarithmic()

    def restarted(self, value: Numbers) -> Self:
        value = finite("a parameter", value)
        if value.shape != self.value.shape:
            raise shape_error("a parameter in starts", value.shape, self.value.shape, "match params")
        return type(self)(self.inner.restarted(value.ravel()[np.asarray(self.free)]), value, self.free)


class Increasing(Constraint):
    """An increasing vector whose ends are held. Each interval stays within a factor of about 7 of its initial size."""

    def __init__(self, value: Numbers):
        self.value = device(finite("a parameter", value))

    def at(self, theta: Float[Array, " size"]) -> Array:
        intervals = jnp.diff(self.value) * jnp.exp(2 * jnp.tanh(jnp.diff(theta, prepend=0, append=0) / 2))
        shares = jnp.append(0, jnp.cumsum(intervals)) / intervals.sum()
        return self.value[0] + shares * (self.value[-1] - self.value[0])

    def logarithmic(self) -> np.ndarray:
        return np.zeros(len(self.value) - 2, bool)


class PerRecord(Constraint):
    """A parameter of which each record has its own. `build` sees one record's value.

    Args:
        leaf: the initial guess for one record, or a constraint around it. `Fixed(values)` hands each record its known
            entry of `values`.
    """

    inner: Constraint

    def __init__(self, leaf: Any):
        if isinstance(leaf, PerRecord):
            raise TypeError("leaf is a PerRecord already. Wrap a number, an array or another constraint.")
        self.inner = leaf if isinstance(leaf, Constraint) else Free(leaf, name="PerRecord's leaf")
        self.value = self.inner.value

    def for_records(self, records: int, name: str) -> Self:
        """With a leading axis of records on every array, which the other methods need."""
        if not isinstance(self.inner, Fixed):
            return self._of([self.inner] * records)
        if self.value.shape[:1] != (records,):
            wanted = f"({records}, ...)"
            raise shape_error(name, self.value.shape, wanted, "PerRecord(Fixed(values)) takes a value for each record")
        return self

    def _of(self, members: list[Constraint]) -> Self:
        inner = jax.tree.map(lambda *leaves: jax.device_put(namespace(leaves).stack(leaves)), *members)
        return replaced(self, inner=inner, value=inner.value)

    def _members(self, count: int | None = None) -> list[Constraint]:
        inner = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf), self.inner)
        return [jax.tree.map(lambda leaf, i=i: leaf[i], inner) for i in range(count or len(self.value))]

    def at(self, theta: Float[Array, " size"]) -> Array:
        rows = theta.reshape(len(self.value), len(theta) // len(self.value))
        return jax.vmap(lambda member, row: member.at(row))(self.inner, rows)

    def origin(self) -> Float[Array, " size"]:
        return self.inner.origin() if isinstance(self.inner, Free) else super().origin()

    def logarithmic(self) -> np.ndarray:
        return np.tile(self._members(1)[0].logarithmic(), len(self.value))

    def restarted(self, value: Numbers) -> Self:
        members = self._members()
        value = real("a start", value)
        rows = value if value.shape == self.value.shape else [value] * len(members)
        return self._of([member.restarted(row) for member, row in zip(members, rows, strict=True)])


def is_fixed(constraint: Constraint) -> bool:
    return isinstance(constraint.inner if isinstance(constraint, PerRecord) else constraint, Fixed)
