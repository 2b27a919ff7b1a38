"""The functions of a nonlinear model: their checks, and what discrete and continuous time share."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, diagonal, dot, sandwich
from jkf.core.gaussian import Affine, Belief, Gaussian, over_errors
from jkf.models.base import Model, space_of
from jkf.models.manifolds.base import Manifold, check_operations, checked_manifold
from jkf.models.matrices import output_noise
from jkf.models.observations import Observation, check_shapes, checked_observation
from jkf.models.sensors import Sensor, Sensors, stack_measurements
from jkf.models.varying import at, check_length, varying_in
from jkf.runtime.data.arrays import Numbers, covariance, shape_error
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import UserFunction, user_code
from jkf.runtime.jit.modules import in_precision, replaced
from jkf.runtime.jit.tracing import is_traced

Function = Callable[[Array, Any, Array], Any]
"""`f(x, u, t)` or `h(x, u, t)`."""


def value_and_jacobian(
    function: Callable[[Array], Array], x: Float[Array, " n"], directions: Float[Array, "n dim"] | None = None
) -> tuple[Array, Array]:
    """The Jacobian has a column for each direction. By default those are the axes."""
    tangents = jnp.eye(len(x), dtype=x.dtype) if directions is None else directions.T
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, 1))(tangents)


def _central_differences(function: Callable[[Array], Array], x: Float[Array, " n"]) -> Float[Array, "p n"]:
    steps = np.finfo(x.dtype).eps ** (1 / 3) * jnp.maximum(jnp.abs(x), 1)
    changes = jax.vmap(lambda step: function(x + step) - function(x - step))(as_matrix(steps, len(x)))
    return changes.T / (2 * steps)


def _vector(value: Any) -> Array:
    return jnp.atleast_1d(jnp.asarray(value, float))


def difference(name: str, residual: UserFunction | None, a: Float[Array, " n"], b: Float[Array, " n"]) -> Array:
    z = a - b if residual is None else _vector(residual(a, b))
    if z.shape != a.shape:
        raise shape_error(f"what {name} returns", z.shape, a.shape, "return one difference for each entry")
    return z


def checked_prior(name: str, prior: Any, manifold: Manifold | None) -> Gaussian:
    """The Gaussian of a nonlinear model's initial state."""
    if not isinstance(prior, Gaussian):
        raise TypeError(f"{name} is {prior!r}, but a nonlinear model needs a jkf.Gaussian to linearise around.")
    if manifold is None:
        return in_precision(over_errors(name, prior))
    if len(prior.mean) != manifold.size:
        raise shape_error(f"{name}'s mean", prior.mean.shape, (manifold.size,), "give a state of the manifold")
    if not is_traced(prior.mean):
        manifold.check_states(f"{name}'s mean", np.asarray(prior.mean))
    return in_precision(over_errors(name, prior, manifold.dim))


class FunctionModel(Model):
    """A model given by `f`, and by `h` or by sensors. The functions may be plain ones or equinox modules."""

    _f: UserFunction
    _h: Any  # a UserFunction; it is None, like the next and like R, if there are sensors
    _residual: UserFunction | None
    Q: Any  # of shape (*T, q, q), or a function
    R: Any
    initial: Gaussian
    input_noise: Any = eqx.field(default=None, kw_only=True)
    manifold: Manifold | None = eqx.field(default=None, kw_only=True)
    observation: Observation | None = eqx.field(default=None, kw_only=True)
    _sensors: Sensors | None = eqx.field(default=None, kw_only=True)
    _delay: Float[Array, ""] | None = eqx.field(default=None, repr=False, kw_only=True)  # See `for_sensor`.
    _differences: bool = eqx.field(static=True, default=False, repr=False, kw_only=True)  # See `allow_differences`.

    # A constructor calls these three in their order.

    def _set_state(self, initial: Gaussian, manifold: Manifold | None) -> None:
        self.manifold = None if manifold is None else checked_manifold("manifold", manifold)
        self.initial = checked_prior("initial", initial, self.manifold)
        if manifold is not None and user_code(manifold):
            check_operations(manifold, self.initial.mean)

    def _set_dynamics(self, f: Function, Q: Numbers, input_noise: Numbers, q: int | None) -> None:
        """`q` is the number of noises, or None if only a function knows it."""
        if Q is None and input_noise is None:
            raise TypeError("Q is missing. Give the process noise as Q or as input_noise. For none at all, pass Q=0.")
        self._f = self._user_function("f", f)
        self.Q = self._checked_noise("Q", 0.0 if Q is None else Q, q)
        self.input_noise = None if input_noise is None else self._checked_noise("input_noise", input_noise, None)

    def _set_outputs(
        self,
        h: Function | None,
        R: Numbers,
        residual: Any,
        sensors: Mapping[str, Sensor] | None,
        observation: Observation | None,
    ) -> None:
        self.observation = None
        if observation is not None:
            self.observation = checked_observation(observation, R=R, residual=residual, sensors=sensors)
            R = 0.0
        if sensors is None and (h is None or R is None):
            raise TypeError(f"{'h' if h is None else 'R'} is missing. Give h and R, or sensors in their place.")
        if sensors is not None and (h is not None or R is not None or residual is not None):
            raise TypeError("sensors is given beside h, R or residual. Make that measurement one more jkf.Sensor.")
        self._sensors = None if sensors is None else Sensors(sensors, self.states)
        self._h = None if h is None else self._user_function("h", h)
        self._residual = None if residual is None else UserFunction("residual(y, predicted)", residual, "y", "y")
        self.R = None if R is None else self._checked_noise("R", R, None)
        check_length(self)

    def _user_function(self, name: str, function: Any) -> UserFunction:
        return UserFunction(f"{name}(x, u, t)", function, self.initial.mean.shape, "u", "t")

    def _checked_noise(self, name: str, cov: Numbers, size: int | None) -> Any:
        return self._user_function(name, cov) if callable(cov) else covariance(name, cov, size, dense=size is not None)

    @property
    def f(self) -> Function:
        return self._f.function.unpack()

    @property
    def h(self) -> Function | None:
        return None if self._h is None else self._h.function.unpack()

    @property
    def sensors(self) -> dict[str, Sensor]:
        """The sensors by name, in the order of their columns in `y`."""
        return {} if self._sensors is None else dict(zip(self._sensors.names, self._sensors.members, strict=True))

    @property
    def states(self) -> int:
        return len(self.initial.mean)

    def prior(self) -> Belief:
        return Belief(self.initial.mean, self.initial.cov)

    def find_manifold(self) -> Manifold | None:
        return self.manifold

    def find_sensors(self) -> Sensors | None:
        return self._sensors

    def find_observation(self) -> Observation | None:
        return self.observation

    def starting_from(self, name: str, prior: Gaussian) -> "FunctionModel":
        """A copy with another prior."""
        prior = checked_prior(name, prior, self.manifold)
        if len(prior.mean) != self.states:
            raise shape_error(f"{name}'s mean", prior.mean.shape, (self.states,), "give one entry for each state")
        return replaced(self, initial=prior)

    def state_difference(self, x: Float[Array, " n"], other: Float[Array, " n"]) -> Float[Array, " dim"]:
        return space_of(self, x).minus(x, other)

    def find_state_residual(self) -> Callable[[Array, Array], Array] | None:
        return None if type(self).state_difference is FunctionModel.state_difference else self.state_difference

    # Noise.

    def varying(self) -> dict[str, Array]:
        own = {name: value for name, value in self._noise_fields().items() if eqx.is_array(value) and value.ndim == 3}
        return own | varying_in(self.observation)

    def _noise_fields(self) -> dict[str, Any]:
        """By name, each an array, a function or None."""
        return {"Q": self.Q, "R": self.R, "input_noise": self.input_noise}

    def list_covariances(self) -> list[Array]:
        of_sensors = [sensor.R for sensor in self.sensors.values()]
        return list(filter(eqx.is_array, [self.Q, self.R, self.input_noise, self.initial.cov, *of_sensors]))

    @property
    def state_noise_varies(self) -> bool:
        return any(map(callable, self._noise_fields().values()))

    def noise(self, name: Literal["Q", "R", "input_noise"], x: Float[Array, " n"], sample: Sample, size: int) -> Array:
        """A covariance at a state: a number, a diagonal or a matrix. A function's negative variance becomes NaN."""
        cov = at(self, sample)._noise_fields()[name]
        if not callable(cov):
            if cov.shape[-1:] not in ((), (size,)) and name != "R":
                cause = f"G returns {size} column(s)" if name == "Q" else f"u has {size} input(s)"
                raise shape_error(name, cov.shape, (size, size), cause)
            return cov
        cov = jnp.asarray(cov(x, sample.u, sample.t), float)
        if cov.shape not in ((), (size,), (size, size)):
            raise shape_error(f"what {name} returns", cov.shape, (size, size), "return that, its diagonal or a number")
        return jnp.where(((diagonal(cov) if cov.ndim == 2 else cov) < 0).any(), jnp.nan, cov)

    def noise_from_inputs(
        self, x: Float[Array, " n"], sample: Sample, error_jacobian: Callable[[Array], Array]
    ) -> Array:
        """`B Σ Bᵀ`, for the `input_noise` Σ. `error_jacobian` makes `B` from the Jacobian of `f` in `u`."""
        u = sample.u.ravel()
        _, jacobian = self._linearise("f", lambda u: _vector(self._f(x, u.reshape(sample.u.shape), sample.t)), u)
        B = error_jacobian(jacobian)
        cov = self.noise("input_noise", x, sample, len(u))
        return sandwich(B, cov) if cov.ndim == 2 else dot(B * cov, B.T)

    # Derivatives.

    def allow_differences(self) -> "FunctionModel":
        return replaced(self, _differences=True)

    def _linearise(
        self, name: str, function: Callable[[Array], Array], x: Float[Array, " n"], directions: Array | None = None
    ) -> tuple[Array, Array]:
        try:
            return value_and_jacobian(function, x, directions)
        except (TypeError, ValueError, NotImplementedError) as error:
            cause = error
        value = function(x)  # If the fault is not in the derivative, this raises it again.
        if not self._differences:
            raise TypeError(
                f"{name} has no forward derivative, which this filter needs. Use UnscentedKalmanFilter, or give "
                f"{name} one with jax.custom_jvp."
            ) from cause
        jacobian = _central_differences(function, x)
        return value, jacobian if directions is None else dot(jacobian, directions)

    def _linearise_in_errors(self, name: str, function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
        return self._linearise(name, function, x, None if self.manifold is None else self.manifold.stored_jacobian(x))

    def dynamics(self, x: Float[Array, " n"], u: Any, t: Array) -> tuple[Array, Array]:
        """`f`, and its Jacobian in the errors of `x`."""
        return self._linearise_in_errors("f", lambda x: _vector(self._f(x, u, t)), x)

    # Outputs.

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        if self._sensors is not None:
            columns = self.find_layout(sample.u, sample.t).columns().values()
            members = zip(self._sensors.members, columns, strict=True)
            return stack_measurements(
                [self.for_sensor(one).measure(x, sample.select_outputs(part)) for one, part in members]
            )
        y, H = self._linearise_in_errors("h", lambda x: self._output(x, sample.u, sample.t), x)
        R = output_noise(self.noise("R", x, sample, len(y)), len(y))
        if sample.variances is not None:
            R += sample.variances if R.ndim == 1 else as_matrix(sample.variances, len(y))
        return Affine(y, H, R)

    def _output(self, x: Float[Array, " n"], u: Any, t: Array) -> Float[Array, " p"]:
        if self._delay is None:
            return _vector(self._h(x, u, t))
        earlier = space_of(self, x).plus(x, -self._delay * _vector(self._f(x, u, t)))
        return _vector(self._h(earlier, u, t - self._delay))

    def difference(self, y: Float[Array, " p"], predicted: Float[Array, " p"]) -> Float[Array, " p"]:
        if self._sensors is None or not any(sensor._residual for sensor in self._sensors.members):
            return difference("residual", self._residual, y, predicted)
        if self._sensors.layout is None:
            raise ValueError("a model with sensors learns their columns in a run. Call the sensor's residual instead.")
        members = zip(self._sensors.members, self._sensors.layout.columns().values(), strict=True)
        return jnp.concatenate([self.for_sensor(one).difference(y[part], predicted[part]) for one, part in members])

    def wraps_outputs(self) -> bool:
        residuals = [self._residual, *(sensor._residual for sensor in self.sensors.values())]
        return type(self).difference is not FunctionModel.difference or any(map(bool, residuals))

    def for_sensor(self, sensor: Sensor) -> "FunctionModel":
        """The model whose only outputs are those of one of its sensors."""
        return replaced(self, _sensors=None, _h=sensor._h, R=sensor.R, _residual=sensor._residual, _delay=sensor.delay)

    def find_layout(self, u: Any, t: Any) -> Layout:
        """The columns of each sensor, given the shapes of one input and one time."""
        assert self._sensors is not None
        if self._sensors.layout is not None:
            return self._sensors.layout
        widths = [self.for_sensor(one)._count_outputs(f"h of {name!r}", u, t) for name, one in self.sensors.items()]
        return Layout(self._sensors.names, tuple(widths))

    def prepared(self, first: Sample, record: Record | None) -> "FunctionModel":
        if self._sensors is None:
            return self
        return replaced(self, _sensors=replaced(self._sensors, layout=self.find_layout(first.u, first.t)))

    def outputs(self, u: Any, t: Any) -> int:
        if u is None and self.input_noise is not None:
            raise ValueError("u is missing, but the model has input_noise. Pass the inputs.")
        moved = self._shape_of(self._f, u, t)
        wanted = self.states
        remedy = "return one entry for each state"
        if self.manifold is not None and self.continuous:
            wanted = self.manifold.dim
            remedy = "return the rate of each error, as Product.join_errors puts them together"
        if moved != (wanted,):
            raise shape_error("what f returns", moved, (wanted,), remedy)
        return self._count_outputs("h", u, t) if self._sensors is None else self.find_layout(u, t).width

    def _count_outputs(self, name: str, u: Any, t: Any) -> int:
        measured = self._shape_of(self._h, u, t)
        if len(measured) != 1:
            raise shape_error(f"what {name} returns", measured, "(p,)", "return one entry for each output")
        if not callable(self.R) and self.R.ndim and self.R.shape[-1:] != measured:
            remedy = f"R has shape {self.R.shape}; make them agree"
            raise shape_error(f"what {name} returns", measured, self.R.shape[-1:], remedy)
        if self.observation is not None:
            check_shapes(self.observation, measured[0])
        return measured[0]

    def _shape_of(self, function: Function, u: Any, t: Any) -> tuple[int, ...]:
        time = jnp.zeros((), int) if t is None else t
        return jax.eval_shape(lambda *given: _vector(function(*given)), self.initial.mean, u, time).shape
