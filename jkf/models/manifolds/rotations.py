"""Rotations in space, as unit quaternions, and in the plane, as angles."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.models.manifolds.base import Manifold, Reals
from jkf.runtime.data.arrays import Numbers, real, refuse, shape_error
from jkf.runtime.jit.promotion import standard_promotion
from jkf.runtime.jit.tracing import is_traced

_UNIT = 0.01  # how far the length of a quaternion may be from one; a log with three decimals stays within it
_NEAR_ZERO = 2.5e-3  # a squared half angle, below which the six terms of each series are exact to rounding
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(6)]  # cos a, in powers of a²
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(6)]  # sin a / a
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(6)]  # atan a / a
_CONJUGATE = np.array([1, -1, -1, -1], np.int8)


def _series(coefficients: Sequence[float], square: Array) -> Array:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * square + coefficient
    return total


def _squared_length(v: Float[Array, "... k"]) -> Float[Array, "... 1"]:
    return (v * v).sum(-1, keepdims=True)


def _cross(a: Float[Array, "... 3"], b: Float[Array, "... 3"]) -> Float[Array, "... 3"]:
    return (_skew(a) * b[..., None, :]).sum(-1)


_LEVI_CIVITA = np.cross(np.eye(3)[:, None], np.eye(3)).astype(np.int8)


def _skew(v: Float[Array, "... 3"]) -> Float[Array, "... 3 3"]:
    """The matrix of the cross product with `v`."""
    return -(_LEVI_CIVITA * v[..., None, None, :]).sum(-1)


def _hamilton_table() -> Float[np.ndarray, "4 4 4"]:
    """Entry `[i, j, k]` is the coefficient of `q[j] p[k]` in `(p ⊗ q)[i]`."""
    table = np.zeros((4, 4, 4), np.int8)
    table[0] = np.diag(_CONJUGATE)
    table[1:, 0, 1:] = np.eye(3)
    table[1:, 1:, 0] = np.eye(3)
    table[1:, 1:, 1:] = -_LEVI_CIVITA
    return table


_HAMILTON = _hamilton_table()


def _multiply(p: Float[Array, "... 4"], q: Float[Array, "... 4"]) -> Float[Array, "... 4"]:
    left = (_HAMILTON * p[..., None, None, :]).sum(-1)
    return (left * q[..., None, :]).sum(-1)


def _exp(v: Float[Array, "... 3"]) -> Float[Array, "... 4"]:
    square = _squared_length(v) / 4
    small = square < _NEAR_ZERO
    half_angle = jnp.sqrt(jnp.where(small, 1, square))
    near = jnp.where(small, square, 0)
    cosine = jnp.where(small, _series(_COSINE, near), jnp.cos(half_angle))
    sinc = jnp.where(small, _series(_SINE, near), jnp.sin(half_angle) / half_angle)
    return jnp.concatenate([cosine, sinc * v / 2], -1)


def _log(q: Float[Array, "... 4"]) -> Float[Array, "... 3"]:
    q = jnp.where(q[..., :1] < 0, -q, q)  # the same rotation, the short way round
    w = q[..., :1]
    square = _squared_length(q[..., 1:])
    small = square < _NEAR_ZERO * w**2
    sine = jnp.sqrt(jnp.where(small, 1, square))
    cosine = jnp.where(small, w, 1)
    near = _series(_ARCTANGENT, square / cosine**2) / cosine
    return 2 * jnp.where(small, near, jnp.arctan2(sine, w) / sine) * q[..., 1:]


def _check_length(name: str, q: Float[np.ndarray, "... 4"]) -> None:
    length = np.linalg.norm(q, axis=-1)
    remedy = "a rotation is a unit quaternion (w, x, y, z). Check its columns, or divide it by its length"
    refuse(f"the length of {name}", np.abs(length - 1) > _UNIT, length.round(4), remedy)


def _vectors(name: str, value: Numbers, size: int, meaning: str) -> Array:
    array = real(name, value)
    if array.shape[-1:] != (size,):
        raise shape_error(name, array.shape, f"(..., {size})", f"it is {meaning}")
    return jnp.asarray(array)


def _quaternions(name: str, value: Numbers) -> Array:
    return _vectors(name, value, 4, "a quaternion (w, x, y, z)")


def _rotations(name: str, value: Numbers) -> Array:
    q = _quaternions(name, value)
    if not is_traced(value):
        _check_length(name, real(name, value))
    return q


def _function(function: Callable[..., Array]) -> Any:
    return staticmethod(standard_promotion(function))


class SO3(Manifold):
    """Rotations in space. A state is a unit quaternion `(w, x, y, z)` that turns body axes into world axes.

    An error is a rotation vector in body axes, in radians: `plus(q, delta) = q ⊗ exp(delta)`. All methods work over
    any leading axes.
    """

    size: ClassVar[int] = 4
    dim: ClassVar[int] = 3

    @_function
    def exp(v: Numbers) -> Float[Array, "... 4"]:
        """Return the quaternion of a rotation vector, which is the axis times the angle in radians."""
        return _exp(_vectors("v", v, 3, "a rotation vector"))

    @_function
    def log(q: Numbers) -> Float[Array, "... 3"]:
        """Return the rotation vector of a quaternion. Its angle is at most half a turn."""
        return _log(_rotations("q", q))

    @_function
    def multiply(p: Numbers, q: Numbers) -> Float[Array, "... 4"]:
        """Return Hamilton's product `p ⊗ q`, which rotates a vector by `q` and then by `p`."""
        return _multiply(_quaternions("p", p), _quaternions("q", q))

    @_function
    def inverse(q: Numbers) -> Float[Array, "... 4"]:
        """Return the opposite rotation, from world axes to body axes."""
        return _rotations("q", q) * _CONJUGATE

    @_function
    def rotate(q: Numbers, v: Numbers) -> Float[Array, "... 3"]:
        """Return in world axes a vector `v` that is given in body axes."""
        q = _rotations("q", q)
        v = _vectors("v", v, 3, "a vector in space")
        twice = 2 * _cross(q[..., 1:], v)
        return v + q[..., :1] * twice + _cross(q[..., 1:], twice)

    def plus(self, x: Numbers, delta: Numbers) -> Float[Array, "... 4"]:
        """Return `x ⊗ exp(delta)`, with the length one."""
        turn = _exp(_vectors("delta", delta, 3, "a rotation vector"))
        return self.normalised(_multiply(_rotations("x", x), turn))

    def minus(self, x: Numbers, other: Numbers) -> Float[Array, "... 3"]:
        """Return `log(other⁻¹ ⊗ x)`."""
        return _log(_multiply(_rotations("other", other) * _CONJUGATE, _rotations("x", x)))

    def normalised(self, x: Array) -> Array:
        return x / jnp.sqrt(_squared_length(x))

    def to_stored(self, x: Array, delta: Array) -> Array:
        return 0.5 * _multiply(x, jnp.pad(delta, (1, 0)))

    def to_error(self, x: Array, change: Array) -> Array:
        return 2 * _multiply(x * _CONJUGATE, change)[1:] / _squared_length(x)

    def error_drift(self, x: Array, rate: Array) -> Array:
        return -_skew(rate)

    def check_states(self, name: str, x: np.ndarray) -> None:
        _check_length(name, x)

    def name_stored(self, name: str) -> list[str]:
        return [f"{name}.{letter}" for letter in "wxyz"]


class Circle(Reals):
    """One angle in radians, kept between −π and π. Its error goes the short way round."""

    def __init__(self) -> None:
        self.entries = 1

    def plus(self, x: Numbers, delta: Numbers) -> Float[Array, "... 1"]:
        """Return `x + delta`, wrapped."""
        return self.normalised(jnp.asarray(real("x", x) + real("delta", delta)))

    def minus(self, x: Numbers, other: Numbers) -> Float[Array, "... 1"]:
        """Return `x − other`, wrapped."""
        return self.normalised(jnp.asarray(real("x", x) - real("other", other)))

    def normalised(self, x: Array) -> Array:
        return x - 2 * math.pi * jnp.round(x / (2 * math.pi))
