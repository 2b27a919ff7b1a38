"""The nonlinear model in discrete time."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jkf.core.gaussian import Affine, Gaussian
from jkf.models.functions import Function, FunctionModel
from jkf.runtime.arrays import Numbers
from jkf.runtime.record import Sample


class NonlinearModel(FunctionModel):
    """`x[k+1] = f(x[k], u[k], t[k]) + w[k]` and `y[k] = h(x[k], u[k], t[k]) + v[k]`.

    `u` has shape `(m,)`, or is None without inputs, and `t` is `k` where no times are given.
    `residual(y, predicted)` replaces their difference, as `AngleResidual` does.
    """

    def __init__(
        self,
        *,
        f: Function,
        h: Function,
        Q: Numbers,
        R: Numbers,
        initial: Gaussian,
        residual: Callable[[Array, Array], Array] | None = None,
    ):
        self._fill(f, h, Q, R, initial, residual)

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        return Affine(*self.dynamics(x, sample.u, sample.t), self.at(sample).Q)
