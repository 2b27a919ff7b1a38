"""The unscented Kalman filter, as a linear regression through its sigma points.

In that form it shares the update, the square-root factors and the smoother with every other filter. With
`P = L diag(d) Lᵀ` and `c = α² (n + κ)`, the points are `m ± rᵢ Lᵢ`, at the distances `rᵢ = √(c dᵢ)`. For a map `g`, let
`gᵢ± = g(m ± rᵢ Lᵢ) − g(m)` and `bᵢ = (gᵢ⁺ + gᵢ⁻) / 2`. The regression has

    the mean     g(m) + s,   with s = Σ bᵢ / c
    the matrix   [(gᵢ⁺ − gᵢ⁻) / 2 rᵢ] L⁻¹
    the noise    that of g + Σ bᵢ bᵢᵀ / c + (β − α²) s sᵀ

On a manifold, its `plus` and `minus` take the place of the sums and differences of states.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import Factor, as_matrix, dot, outer, reciprocal, root, semidefinite_ldl, substitute
from jkf.core.gaussian import Affine, Belief
from jkf.filters.base import RunCheck
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.jumps import Moments, warn_of_jumps
from jkf.filters.result import Result
from jkf.filters.state import Estimate, FilterState
from jkf.models.base import Model, space_of
from jkf.models.gaps import measure_safely, with_nan_variances
from jkf.models.manifolds.base import Manifold, Reals
from jkf.runtime.data.arrays import Numbers, number, positive
from jkf.runtime.data.record import Record, Sample, one_sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced


class UnscentedKalmanFilter(GaussianFilter):
    """Passes `2n + 1` sigma points through `f` and `h`, which need no derivatives.

    Args:
        model: any model.
        alpha, kappa: the points lie `alpha √(n + kappa)` standard deviations from the mean.
        beta: extra weight of the central point in the covariance. 2 suits a Gaussian.
        square_root, gate, dof: as for `KalmanFilter`.

    References:
        Julier and Uhlmann (2004).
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
        dof: Numbers = None,
    ):
        super().__init__(model, square_root, gate=gate, dof=dof)
        self.alpha = positive("alpha", alpha)
        self.beta = number("beta", beta)
        self.kappa = number("kappa", kappa)
        manifold = self.model.find_manifold()
        n = self.model.states if manifold is None else manifold.dim
        if not is_traced(kappa) and n and kappa <= -n:
            raise ValueError(f"kappa is {kappa}, which leaves no sigma-point distance: keep it above -{n}.")

    def measurement(self, state: FilterState, sample: Sample) -> Affine:
        if self.model.linear:
            return super().measurement(state, sample)
        outputs = Reals(len(sample.y))
        return self._regression(
            lambda x: self.model.measure(x, sample), state.belief, self.model.difference, outputs, jnp.isnan(sample.y)
        )

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        states = space_of(self.model, state.belief.mean)
        return self._regression(
            lambda x: self.model.move(x, sample, following), state.belief, self.model.state_difference, states
        )

    def prepared(self, state: FilterState | None, first: Sample, record: Record | None) -> tuple[Self, FilterState]:
        ready, state = super().prepared(state, first, record)
        return replaced(ready, model=ready.model.allow_differences()), state

    def _scaling(self, n: int) -> Float[Array, ""]:
        """`c`, the squared sigma-point distance in standard deviations."""
        return self.alpha**2 * (n + self.kappa)

    def _sigma_points(self, belief: Belief) -> tuple[Float[Array, "2*n n"], Float[Array, "n n"], Float[Array, " n"]]:
        """The points other than the mean, their directions `L` and their distances `r`."""
        L, d = belief.spread if isinstance(belief.spread, Factor) else semidefinite_ldl(belief.spread)
        r = root(self._scaling(belief.dim) * jnp.maximum(d, 0))
        errors = jnp.concatenate([(L * r).T, -(L * r).T])
        return jax.vmap(space_of(self.model, belief.mean).plus, (None, 0))(belief.mean, errors), L, r

    def _regression(
        self,
        around: Callable[[Array], Affine],
        belief: Belief,
        subtract: Callable[..., Array],
        codomain: Manifold,
        missing: Array | None = None,
    ) -> Affine:
        def image(x: Array) -> Affine:
            """Without the Jacobian, whose derivative would be the larger part of a gradient's work."""
            mean, _, noise = around(x)
            nothing = jnp.zeros(len(noise))
            return Affine(mean, nothing[:, None], noise if self.model.state_noise_varies else nothing)

        def evaluate(function: Callable[[Array], Affine], x: Array) -> Affine:
            return function(x) if missing is None else measure_safely(function, x, missing)

        centre = evaluate(around, belief.mean)
        if self.model.linear:
            return centre
        n = belief.dim
        c = self._scaling(n)
        points, L, r = self._sigma_points(belief)
        images = jax.vmap(lambda x: evaluate(image, x))(points)
        # An entry that is not finite at some point is NaN at the end. Until then it would spoil the others' gradient.
        undefined = ~(jnp.isfinite(images.mean).all(0) & jnp.isfinite(centre.mean))
        means = jnp.where(undefined, 0, images.mean), jnp.where(undefined, 0, centre.mean)
        plus, minus = jnp.split(jax.vmap(subtract, (0, None))(*means), 2)
        noise = centre.noise
        if self.model.state_noise_varies:
            noise += (images.noise - noise).sum(0) / (2 * c)
        # Along a direction without variance, the secant is the tangent, if there is one.
        tangents = dot(jnp.where(jnp.isfinite(centre.matrix), centre.matrix, 0), L)
        secants = jnp.where(r > 0, (plus - minus).T / 2 * reciprocal(r, r > 0), tangents)
        b = (plus + minus).T / 2
        shift = b.sum(1) / c
        scatter = Factor(b, jnp.ones(n) / c).dense() + (self.beta - self.alpha**2) * outer(shift, shift)
        matrix = dot(secants, substitute(L, jnp.eye(n)))
        mean, matrix, noise = codomain.shift_mean(
            Affine(centre.mean, matrix, as_matrix(noise, len(shift)) + scatter), shift
        )
        if codomain.size == codomain.dim:  # Otherwise no variance belongs to an entry of the mean.
            noise = with_nan_variances(noise, undefined)
        return Affine(jnp.where(undefined, jnp.nan, mean), matrix, noise)

    # When not under jit, vmap or grad, `run`, `step` and `predict` warn if the points straddle a jump.

    def find_run_check(self) -> RunCheck | None:
        check_model = super().find_run_check()
        if self.model.linear:
            return check_model

        def check(result: Result, record: Record) -> None:
            if check_model:
                check_model(result, record)
            predicted = result.predicted_mean, result.predicted_cov
            filtered = result.mean, result.cov
            warn_of_jumps(self, record, np.asarray(result.state.k) - len(record), predicted, filtered)

        return check

    def step(
        self, state: FilterState, y: Numbers, u: Numbers = None, t: Numbers = None
    ) -> tuple[FilterState, Estimate]:
        """Take one sample, with the arguments and the results of `Filter.step`."""
        later, estimate = super().step(state, y, u, t)
        predicted = estimate.predicted_mean, estimate.predicted_cov
        self._check_sample(state, one_sample(y, u, t), predicted, (estimate.mean, estimate.cov))
        return later, estimate

    def predict(self, state: FilterState, u: Numbers = None, t: Numbers = None) -> FilterState:
        """Do the prediction half of `step`, with the arguments and the result of `KalmanFilter.predict`."""
        later = super().predict(state, u, t)
        if not is_traced(later) and not self.model.linear:
            sample = one_sample(0.0, u, t)
            shapes = sample.shapes()
            missing = np.full(self.model.outputs(shapes.u, shapes.t), np.nan)
            moments = state.mean, state.cov
            self._check_sample(state, sample._replace(y=missing), moments, moments)
        return later

    def _check_sample(self, state: FilterState, sample: Sample, predicted: Moments, filtered: Moments) -> None:
        if not self.model.linear and not is_traced((predicted, filtered)):
            one_row = (sample.y, sample.u, sample.t), predicted, filtered
            data, predicted, filtered = jax.tree.map(lambda leaf: np.asarray(leaf)[None], one_row)
            warn_of_jumps(self, Record(*data), state.k, predicted, filtered)
