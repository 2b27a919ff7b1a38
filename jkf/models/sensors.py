"""Sensors: several measurements of one state, each with its own times, noise and gate."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, block_diagonal
from jkf.core.gaussian import Affine
from jkf.runtime.data.arrays import Numbers, covariance, degrees_of_freedom, number, real
from jkf.runtime.data.layout import Layout, check_sensor_name
from jkf.runtime.jit.compiling import UserFunction
from jkf.runtime.jit.modules import Module, replaced
from jkf.runtime.jit.tracing import is_traced


class Sensor(Module):
    """One source of readings, `y = h(x, u, t) + v`, for the `sensors` of a nonlinear model.

    Args:
        h: a function or an equinox module that returns what the sensor should read.
        R: the covariance of `v`: a number, a diagonal, a matrix, or a function of `(x, u, t)` that returns one.
        residual: `residual(y, predicted)` replaces their difference, as `AngleResidual` does.
        gate: a probability, such as 0.999. A reading whose innovation lies beyond that χ² level is left out whole.
        dof: makes `v` Student's t with these degrees of freedom, as for `KalmanFilter`.
        delay: a reading with the time `t` was taken at `t − delay`. The state is extrapolated back by `delay · f`, so
            this suits a delay in which `f` changes little. It needs a continuous-time model.
    """

    _h: UserFunction
    R: Any
    _residual: UserFunction | None
    gate: float | None = eqx.field(static=True)
    dof: Float[Array, "*p"] | None
    delay: Float[Array, ""] | None

    def __init__(
        self,
        h: Callable[[Array, Any, Array], Any],
        R: Numbers,
        *,
        residual: Callable[[Array, Array], Array] | None = None,
        gate: float | None = None,
        dof: Numbers = None,
        delay: Numbers = None,
    ):
        self._h = UserFunction("h(x, u, t)", h)
        self.R = UserFunction("R(x, u, t)", R) if callable(R) else covariance("R", R, None, varying=False)
        self._residual = None if residual is None else UserFunction("residual(y, predicted)", residual)
        self.gate = None if gate is None else _checked_level(gate)
        self.dof = None if dof is None else degrees_of_freedom(dof)
        self.delay = None if delay is None else number("delay", delay)

    @property
    def h(self) -> Callable[[Array, Any, Array], Any]:
        return self._h.function.unpack()

    def _for_state(self, name: str, size: int) -> "Sensor":
        """A copy whose functions know what they are called with, and name the sensor in their errors."""

        def declared(function: Any, *takes: Any, **options: Any) -> Any:
            if not isinstance(function, UserFunction):
                return function
            title = f"{function.name.partition(' of ')[0]} of the sensor {name!r}"
            return UserFunction(title, function.function.unpack(), *takes, **options)

        h = declared(self._h, (size,), "u", "t")
        R = declared(self.R, (size,), "u", "t")
        return replaced(self, _h=h, R=R, _residual=declared(self._residual, "y", "y", y_from=h))


def _checked_level(gate: Numbers) -> float:
    level = real("gate", gate)
    if is_traced(level):
        raise TypeError("gate is being traced, but a sensor's gate cannot be fitted or mapped over. Pass a number.")
    if level.ndim or not 0 < level < 1:
        raise ValueError(
            f"gate is {gate}, but a sensor's gate is the probability that a good reading passes, such as 0.999. "
            "For a gate in standard deviations, pass gate to the filter."
        )
    return float(level)


class Sensors(Module):
    """The sensors of a model, in the order of their columns in `y`."""

    names: tuple[str, ...] = eqx.field(static=True)
    members: tuple[Sensor, ...]
    layout: Layout | None = eqx.field(static=True)  # known once the shape of an input is

    def __init__(self, sensors: Mapping[str, Sensor], size: int):
        if not isinstance(sensors, Mapping) or not sensors:
            raise TypeError(f"sensors must be a dictionary such as {{'gnss': jkf.Sensor(h, R)}}, but is {sensors!r}.")
        for name, sensor in sensors.items():
            check_sensor_name(name)
            if not isinstance(sensor, Sensor):
                raise TypeError(f"sensors[{name!r}] must be a jkf.Sensor(h, R), but is a {type(sensor).__name__}.")
        self.names = tuple(sensors)
        self.members = tuple(sensor._for_state(name, size) for name, sensor in sensors.items())
        self.layout = None


def stack_measurements(measurements: Sequence[Affine]) -> Affine:
    """Measurements with independent noises as one."""
    means, matrices, noises = zip(*measurements, strict=True)
    if all(noise.ndim == 1 for noise in noises):
        noise = jnp.concatenate(noises)
    else:
        noise = jnp.asarray(block_diagonal([as_matrix(noise, len(noise)) for noise in noises]))
    return Affine(jnp.concatenate(means), jnp.concatenate(matrices), noise)
