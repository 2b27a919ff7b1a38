"""The unscented Kalman filter (Julier and Uhlmann, 2004), as a linear regression through its sigma points.

In that form it shares the update, the square-root factors and the smoother with every other filter.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import Factor, as_matrix, dot, ldl, outer, reciprocal, root, substitute
from jkf.core.gaussian import Affine, Belief
from jkf.filters.gaussian import FilterState, GaussianFilter
from jkf.models.base import Model
from jkf.runtime.arrays import Numbers, is_traced, number, positive
from jkf.runtime.record import Sample


class UnscentedKalmanFilter(GaussianFilter):
    """Passes `2n + 1` points through `f` and `h`, at `alpha √(n + kappa)` standard deviations from the mean.

    `beta = 2` suits a Gaussian. `square_root` and `gate` are those of `KalmanFilter`.
    """

    alpha: Float[Array, ""]
    beta: Float[Array, ""]
    kappa: Float[Array, ""]

    def __init__(
        self,
        model: Model,
        square_root: bool = False,
        *,
        alpha: Numbers = 1.0,
        beta: Numbers = 2.0,
        kappa: Numbers = 0.0,
        gate: Numbers = None,
    ):
        super().__init__(model, square_root, gate=gate)
        self.alpha, self.beta, self.kappa = positive("alpha", alpha), number("beta", beta), number("kappa", kappa)
        if not is_traced(kappa) and model.states and kappa <= -model.states:
            raise ValueError(f"kappa is {kappa}, which leaves the points no spread: keep it above -{model.states}.")

    def measurement(self, state: FilterState, sample: Sample) -> Affine:
        return self._regression(lambda x: self.model.measure(x, sample), state.belief, self.model.difference)

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        return self._regression(lambda x: self.model.move(x, sample, following), state.belief, jnp.subtract)

    def _regression(self, around: Callable[[Array], Affine], belief: Belief, minus: Callable[..., Array]) -> Affine:
        centre, n = around(belief.mean), len(belief.mean)
        if self.model.linear:
            return centre
        L, d = belief.spread if isinstance(belief.spread, Factor) else ldl(belief.spread)
        radius = self.alpha**2 * (n + self.kappa)  # squared
        reach = root(radius * jnp.maximum(d, 0))
        points = belief.mean + jnp.concatenate([(L * reach).T, -(L * reach).T])
        plus, less = jnp.split(jax.vmap(lambda x: minus(around(x).mean, centre.mean))(points), 2)
        # Along a direction without variance, the secant is the tangent.
        slopes = jnp.where(reach > 0, (plus - less).T / 2 * reciprocal(reach, reach > 0), dot(centre.matrix, L))
        bends = (plus + less).T / 2
        shift = bends.sum(1) / radius
        scatter = Factor(bends, jnp.ones(n) / radius).dense() + (self.beta - self.alpha**2) * outer(shift, shift)
        matrix = dot(slopes, substitute(L, jnp.eye(n)))
        return Affine(centre.mean + shift, matrix, as_matrix(centre.noise, len(shift)) + scatter)
