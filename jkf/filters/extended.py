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
from jkf.models.base import Model, space_of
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

        if self.iterations > 1:
            return self._iterated(around, state, sample)
        measurement, shift = self._linearised(around, self.model.difference, state, self._nominal(state.k))
        return measurement if shift is None else measurement._replace(mean=measurement.mean + shift)

    def _iterated(self, around: Callable[[Array], Affine], state: FilterState, sample: Sample) -> Affine:
        """Gauss-Newton steps towards the most probable state."""
        prior = state.belief
        manifold = self.model.find_manifold()

        def expanded_at(x: Array) -> Affine:
            measurement, shift = self._recentred(around(x), prior.mean, x)
            return measurement._replace(mean=measurement.mean + shift)

        def refine(iteration: int, x: Array) -> Array:
            measurement, z, _ = self.as_gaussian(prior, expanded_at(x), sample)
            observed = ~jnp.isnan(sample.y)
            if manifold is None:
                return self.weighted_update(prior, measurement, z, observed)[0].belief.mean
            update, _ = self.weighted_update(prior.errors, measurement, z, observed)
            return manifold.plus(prior.mean, update.belief.mean)

        return expanded_at(jax.lax.fori_loop(1, self.iterations, refine, prior.mean))

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        # In continuous time the move starts from the sample before this one.
        point = state.anchor if self.one_phase else self._nominal(jnp.maximum(state.k - self.model.continuous, 0))
        transition, shift = self._linearised(
            lambda x: self.model.move(x, sample, following), self.model.state_difference, state, point
        )
        return transition if shift is None else space_of(self.model, transition.mean).shift_mean(transition, shift)

    def _nominal(self, k: Array) -> Array | None:
        if self.nominal is None or self.nominal.ndim == 1:
            return self.nominal
        return jnp.take(self.nominal, k, axis=0, mode="fill")

    def _linearised(
        self, around: Callable[[Array], Affine], subtract: Callable[..., Array], state: FilterState, point: Array | None
    ) -> tuple[Affine, Array | None]:
        """The map around the mean, from its expansion at `point`, and the error that is still to be added to its mean.

        To second order, with the Hessians Hᵢ, entry i of the mean gains tr(Hᵢ P) / 2, and entry (i, j) of the noise
        gains tr(Hᵢ P Hⱼ P) / 2.
        """
        x = state.belief.mean
        if point is not None:
            return self._recentred(around(point), x, point)
        mean, matrix, noise = around(x)
        if not self.second_order or self.model.linear:
            return Affine(mean, matrix, noise), None
        if (manifold := self.model.find_manifold()) is None:
            hessians = jax.jacfwd(lambda x: around(x).matrix)(x)
        else:
            jacobian = jax.jacfwd(lambda error: subtract(around(manifold.plus(x, error)).mean, mean))
            hessians = jax.jacfwd(jacobian)(jnp.zeros(manifold.dim))
        rows = len(matrix)
        HP = jax.vmap(dot, (0, None))(hessians, state.belief.P)
        traces = dot(HP.reshape(rows, -1), HP.swapaxes(1, 2).reshape(rows, -1).T)
        return Affine(mean, matrix, as_matrix(noise, rows) + symmetric(traces) / 2), diagonal(HP).sum(1) / 2

    def _recentred(self, expansion: Affine, mean: Array, point: Array) -> tuple[Affine, Array]:
        """An expansion at `point` as a map of the error around `mean`, and what it adds for the way there."""
        shift = dot(expansion.matrix, self.model.state_difference(mean, point))
        if (manifold := self.model.find_manifold()) is not None:
            G = manifold.reset_jacobian(mean, manifold.minus(point, mean))
            expansion = expansion._replace(matrix=dot(expansion.matrix, G))
        return expansion, shift
