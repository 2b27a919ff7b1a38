"""The extended Kalman filter and its variants."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, diagonal, dot, symmetric
from jkf.core.gaussian import Affine, Belief
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.state import FilterState
from jkf.models.base import Model, innovation
from jkf.runtime.data.arrays import Numbers, vector, whole
from jkf.runtime.data.record import Sample


class ExtendedKalmanFilter(GaussianFilter):
    """Linearises `h` at the predicted mean and `f` at the filtered one. At most one option may change that.

    Args:
        model: any model.
        square_root, gate, dof: as for `KalmanFilter`.
        one_phase: linearise `f` at the predicted mean too.
        iterations: linearise `h` this many times, each time at the mean that the last update gave.
        second_order: add the mean and variance that the Hessians of `f` and `h` give a Gaussian.
        nominal: linearise both around this state, or this trajectory of shape `(T, n)`.

    References:
        Jazwinski (1970), chapters 8 and 9.
    """

    one_phase: bool = eqx.field(static=True)
    iterations: int = eqx.field(static=True)
    second_order: bool = eqx.field(static=True)
    nominal: Float[Array, "*T n"] | None

    def __init__(
        self,
        model: Model,
        square_root: bool = False,
        *,
        one_phase: bool = False,
        iterations: int = 1,
        second_order: bool = False,
        nominal: Numbers = None,
        gate: Numbers = None,
        dof: Numbers = None,
    ):
        super().__init__(model, square_root, gate=gate, dof=dof)
        self.one_phase = bool(one_phase)
        self.second_order = bool(second_order)
        self.iterations = whole("iterations", iterations, 1)
        self.nominal = None if nominal is None else vector("nominal", nominal, self.model.states, "state", varying=True)
        if [self.one_phase, self.second_order, self.iterations > 1, nominal is not None].count(True) > 1:
            raise ValueError("one_phase, iterations, second_order and nominal each say how to linearise: choose one.")

    def varying(self) -> dict[str, Array]:
        trajectory = {"nominal": self.nominal} if self.nominal is not None and self.nominal.ndim == 2 else {}
        return trajectory | super().varying()

    def anchor(self, predicted: Belief) -> Array | None:
        return predicted.mean if self.one_phase else None

    def measurement(self, state: FilterState, sample: Sample) -> Affine:
        def around(x: Array) -> Affine:
            return self.model.measure_with_gaps(x, sample)

        def refine(iteration: int, x: Array) -> Array:
            measurement = around(x).shifted(self.model.state_difference(state.belief.mean, x))
            update, _ = self.weighted_update(
                state.belief, measurement, *innovation(self.model, sample.y, measurement.mean)
            )
            return update.belief.mean

        if self.iterations > 1:
            return self._linearised(around, state, jax.lax.fori_loop(1, self.iterations, refine, state.belief.mean))
        return self._linearised(around, state, self._nominal(state.k))

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        # In continuous time the move starts from the sample before this one.
        point = state.anchor if self.one_phase else self._nominal(jnp.maximum(state.k - self.model.continuous, 0))
        return self._linearised(lambda x: self.model.move(x, sample, following), state, point)

    def _nominal(self, k: Array) -> Array | None:
        if self.nominal is None or self.nominal.ndim == 1:
            return self.nominal
        return jnp.take(self.nominal, k, axis=0, mode="fill")

    def _linearised(self, around: Callable[[Array], Affine], state: FilterState, point: Array | None) -> Affine:
        """The map around the mean, from its expansion at `point`, which by default is the mean.

        To second order, with the Hessians Hᵢ, entry i of the mean gains tr(Hᵢ P) / 2, and entry (i, j) of the noise
        gains tr(Hᵢ P Hⱼ P) / 2.
        """
        if point is not None:
            return around(point).shifted(self.model.state_difference(state.belief.mean, point))
        mean, matrix, noise = around(state.belief.mean)
        if not self.second_order or self.model.linear:
            return Affine(mean, matrix, noise)
        hessians = jax.jacfwd(lambda x: around(x).matrix)(state.belief.mean)
        HP = jax.vmap(dot, (0, None))(hessians, state.belief.P)
        traces = dot(HP.reshape(len(mean), -1), HP.swapaxes(1, 2).reshape(len(mean), -1).T)
        return Affine(mean + diagonal(HP).sum(1) / 2, matrix, as_matrix(noise, len(mean)) + symmetric(traces) / 2)
