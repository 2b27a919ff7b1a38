"""The nonlinear model in discrete time."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jkf.core.gaussian import Affine, Gaussian
from jkf.models.functions import Function, FunctionModel, difference
from jkf.models.varying import at
from jkf.runtime.arrays import Numbers
from jkf.runtime.compiling import UserFunction
from jkf.runtime.record import Sample


class NonlinearModel(FunctionModel):
    """`x[k+1] = f(x[k], u[k], t[k]) + w[k]` and `y[k] = h(x[k], u[k], t[k]) + v[k]`.

    `u` has shape `(m,)`, or is None without inputs, and `t` is `k` where no times are given.
    `residual(y, predicted)` replaces their difference, as `AngleResidual` does. `state_residual` does the same
    for two states, which an `f` that wraps its result needs.
    """

    _state_residual: UserFunction | None

    def __init__(
        self,
        *,
        f: Function,
        h: Function,
        Q: Numbers,
        R: Numbers,
        initial: Gaussian,
        residual: Callable[[Array, Array], Array] | None = None,
        state_residual: Callable[[Array, Array], Array] | None = None,
    ):
        self._state_residual = None
        self._fill(f, h, Q, R, initial, residual)
        if state_residual is not None:
            self._state_residual = UserFunction("state_residual(x, other)", state_residual, *[initial.mean.shape] * 2)

    def state_difference(self, x: Float[Array, " n"], other: Float[Array, " n"]) -> Float[Array, " n"]:
        return difference("state_residual", self._state_residual, x, other)

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        return Affine(*self.dynamics(x, sample.u, sample.t), at(self, sample).Q)
