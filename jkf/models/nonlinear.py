"""The nonlinear model in discrete time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix
from jkf.core.gaussian import Affine, Gaussian
from jkf.models.base import space_of
from jkf.models.functions import Function, FunctionModel, difference
from jkf.models.manifolds.base import Manifold
from jkf.models.matrices import joint_noise
from jkf.models.observations import Observation, checked_observation
from jkf.models.sensors import Sensor
from jkf.models.varying import at
from jkf.runtime.data.arrays import Numbers, check_semidefinite, covariance, matrix, shape_error
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.compiling import UserFunction
from jkf.runtime.jit.tracing import is_traced


class NonlinearModel(FunctionModel):
    """A nonlinear model in discrete time, with additive noise.

        x[k+1] = f(x[k], u[k], t[k]) + w[k]
        y[k]   = h(x[k], u[k], t[k]) + v[k]

    Args:
        f, h: functions or equinox modules. `u` has shape `(m,)`, or is None without inputs. `t` is `k` where no times
            are given.
        Q, R: the covariances of `w` and of `v`, or functions of `(x, u, t)` that return them.
        initial: the `Gaussian` of `x[0]`.
        residual: `residual(y, predicted)` replaces their difference, as `AngleResidual` does.
        state_residual: does the same for two states, which an `f` that wraps its result needs.
        S: the covariance between `w` and `v`, if neither `Q` nor `R` is a function.
        manifold: the space of the states, such as `SO3()`. `f` still returns the next state. `w`, `Q` and the
            covariance of `initial` are over the manifold's errors.
        input_noise: the covariance of noise on `u`, or a function that returns it. What it does to the next state is
            added to `Q`, which may then be left out.
        sensors: in place of `h`, `R` and `residual`, a dictionary of `Sensor`s.
        observation: in place of `R`, the distribution of `y` given `h`, such as `Poisson()`.
    """

    _state_residual: UserFunction | None
    S: Float[Array, "*T n p"] | None

    def __init__(
        self,
        *,
        f: Function,
        h: Function | None = None,
        Q: Numbers = None,
        R: Numbers = None,
        initial: Gaussian,
        residual: Callable[[Array, Array], Array] | None = None,
        state_residual: Callable[[Array, Array], Array] | None = None,
        S: Numbers = None,
        manifold: Manifold | None = None,
        input_noise: Numbers = None,
        sensors: Mapping[str, Sensor] | None = None,
        observation: Observation | None = None,
    ):
        if manifold is not None and state_residual is not None:
            raise TypeError("state_residual is given beside manifold, whose minus does the same. Leave it out.")
        if S is not None and (manifold is not None or sensors is not None):
            raise TypeError("S is given, which a model with a manifold or sensors cannot use. Leave it out.")
        if observation is not None:
            checked_observation(observation, S=S)
        self._set_state(initial, manifold)
        dim = len(self.initial.cov)
        self.S = None if S is None else matrix("S", S, dim, None, "states by outputs")
        self._set_dynamics(f, Q, input_noise, dim)
        self._set_outputs(h, R, residual, sensors, observation)
        for name, sensor in self.sensors.items():
            if sensor.delay is not None:
                raise ValueError(f"the sensor {name!r} has a delay, which needs a ContinuousNonlinearModel. Use one.")
        if self.S is not None:
            if self.state_noise_varies:
                raise ValueError("S is given, but Q or R is a function, which S could contradict. Leave S out.")
            covariance("R", R, self.S.shape[-1])
            if not is_traced((self.Q, self.R, self.S)):
                check_semidefinite("[[Q, S], [Sᵀ, R]]", joint_noise(self.Q, self.R, self.S))
        self._state_residual = None
        if state_residual is not None:
            shape = initial.mean.shape
            self._state_residual = UserFunction("state_residual(x, other)", state_residual, shape, shape)

    def state_difference(self, x: Float[Array, " n"], other: Float[Array, " n"]) -> Float[Array, " dim"]:
        if self._state_residual is None:
            return super().state_difference(x, other)
        return difference("state_residual", self._state_residual, x, other)

    def find_state_residual(self) -> Callable[[Array, Array], Array] | None:
        if type(self).state_difference is not NonlinearModel.state_difference:
            return self.state_difference
        return None if self._state_residual is None else self._state_residual.function.unpack()

    def _noise_fields(self) -> dict[str, Any]:
        return super()._noise_fields() | {"S": self.S}

    def list_covariances(self) -> list[Array]:
        joint = [] if self.S is None else [joint_noise(self.Q, self.R, self.S)]
        return super().list_covariances() + joint

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        space = space_of(self, x)
        mean, jacobian = self.dynamics(x, sample.u, sample.t)
        Q = as_matrix(self.noise("Q", x, sample, space.dim), space.dim)
        if self.input_noise is not None:
            Q += self.noise_from_inputs(x, sample, lambda B: space.error_jacobian(mean, B))
        transition = Affine(space.normalised(mean), space.error_jacobian(mean, jacobian), Q)
        return self.decorrelated(transition, x, sample) if self.correlated else transition

    @property
    def correlated(self) -> bool:
        return self.S is not None

    def cross_noise(self, sample: Sample) -> Float[Array, "n p"] | None:
        return at(self, sample).S

    def blank_sample(self) -> Float[Array, " p"] | None:
        return None if self.S is None else jnp.full(self.S.shape[-1], jnp.nan, float)

    def outputs(self, u: Any, t: Any) -> int:
        p = super().outputs(u, t)
        if self.S is not None and self.S.shape[-1] != p:
            raise shape_error("S", self.S.shape, (self.states, p), f"h returns {p} output(s)")
        return p
