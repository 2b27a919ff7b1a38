"""The functions of a nonlinear model: their checks, and what discrete and continuous time share."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.gaussian import Affine, Belief, Gaussian
from jkf.models.base import Model
from jkf.models.matrices import output_noise
from jkf.runtime.arrays import Numbers, covariance, positive, shape_error, whole
from jkf.runtime.packed import Packed
from jkf.runtime.record import Sample

Function = Callable[[Array, Any, Array], Any]
"""`f(x, u, t)` or `h(x, u, t)`."""


class AngleResidual(eqx.Module):
    """`y − predicted` the short way round, in all channels or in those listed. For degrees, set `period=360`."""

    period: Float[Array, ""]
    channels: tuple[int, ...] | None = eqx.field(static=True)

    def __init__(self, period: Numbers = 2 * math.pi, channels: Sequence[int] | None = None):
        self.period = positive("period", period)
        self.channels = None if channels is None else tuple(whole("each of channels", i, 0) for i in channels)

    def __call__(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        if self.channels and max(self.channels) >= len(y):
            raise ValueError(f"channels lists {max(self.channels)}, but the outputs are 0 to {len(y) - 1}.")
        angular = True if self.channels is None else np.isin(np.arange(len(y)), self.channels)
        return y - predicted - jnp.where(angular, self.period * jnp.round((y - predicted) / self.period), 0)


def value_and_jacobian(function: Callable[[Array], Array], x: Float[Array, " n"]) -> tuple[Array, Array]:
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 1))(jnp.eye(len(x), dtype=x.dtype))


def _vector(value: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, float))


class FunctionModel(Model):
    """A model given by `f` and `h`, which may be plain functions or equinox modules."""

    linear: ClassVar[bool] = False

    _f: Packed
    _h: Packed
    _residual: Packed | None
    Q: Float[Array, "*T q q"]
    R: Array
    initial: Gaussian

    def _fill(
        self, f: Function, h: Function, Q: Numbers, R: Numbers, initial: Gaussian, residual: Any, q: int | None = None
    ) -> None:
        for name, function in {"f": f, "h": h, "residual": jnp.subtract if residual is None else residual}.items():
            if not callable(function):
                raise TypeError(f"{name} must be a function or a module, but is a {type(function).__name__}.")
        if not isinstance(initial, Gaussian):
            raise TypeError(f"initial is {initial!r}, but a nonlinear model needs a jkf.Gaussian to linearise around.")
        self._f, self._h, self._residual = Packed(f), Packed(h), None if residual is None else Packed(residual)
        self.Q, self.R = covariance("Q", Q, q or len(initial.mean), dense=True), covariance("R", R, None)
        self.initial = initial
        if self.horizon is not None:
            self.check_length(self.horizon)

    @property
    def f(self) -> Function:
        return self._f.unpack()

    @property
    def h(self) -> Function:
        return self._h.unpack()

    @property
    def states(self) -> int:
        return len(self.initial.mean)

    def prior(self) -> Belief:
        return Belief(self.initial.mean, self.initial.cov)

    def varying(self) -> dict[str, Array]:
        fields = {name: getattr(self, name, None) for name in "QRG"}
        return {name: value for name, value in fields.items() if value is not None and value.ndim == 3}

    def dynamics(self, x: Float[Array, " n"], u: Any, t: Array) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
        return value_and_jacobian(lambda x: _vector(self.f(x, u, t)), x)

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        y, H = value_and_jacobian(lambda x: _vector(self.h(x, sample.u, sample.t)), x)
        return Affine(y, H, output_noise(self.at(sample).R, len(y)))

    def difference(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        z = y - predicted if self._residual is None else _vector(self._residual(y, predicted))
        if z.shape != y.shape:
            raise shape_error("what residual returns", z.shape, y.shape, "return one difference for each output")
        return z

    def outputs(self, u: Any, t: Any) -> int:
        def shape(name: str, function: Function) -> tuple[int, ...]:
            try:
                return jax.eval_shape(
                    lambda: _vector(function(self.initial.mean, u, jnp.zeros((), int) if t is None else t))
                ).shape
            except (TypeError, ValueError, IndexError) as error:
                given = "u = None" if u is None else f"u of shape {u.shape}"
                error.add_note(
                    f"This happened in {name}(x, u, t), called with x of shape ({self.states},) and {given}."
                )
                raise

        self.check_time(t)
        if (moved := shape("f", self.f)) != (self.states,):
            raise shape_error("what f returns", moved, (self.states,), "return one entry for each state")
        if len(measured := shape("h", self.h)) != 1:
            raise shape_error("what h returns", measured, "(p,)", "return one entry for each output")
        if self.R.ndim and self.R.shape[-1:] != measured:
            raise shape_error(
                "what h returns", measured, self.R.shape[-1:], f"R has shape {self.R.shape}; make them agree"
            )
        return measured[0]
