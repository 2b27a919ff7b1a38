"""Recursive least squares with a forgetting factor `λ`, for `y = φ θ + e`.

    θ ← θ + P φᵀ R⁻¹ (y − φ θ)

where `P` has first been updated in one of three forms:

    covariance     P   ← (P − P φᵀ (λ R + φ P φᵀ)⁻¹ φ P) / λ
    information    P⁻¹ ← λ P⁻¹ + φᵀ R⁻¹ φ
    normalized     M   ← M + γ (φᵀ R⁻¹ φ − M),     1/γ ← λ/γ + 1,     P = γ M⁻¹

The first is the Kalman update of the prior `N(θ, P / λ)`, and is computed as that.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import all_finite, as_matrix, diagonal, dot, inverse, reciprocal
from jkf.core.channels import weighted_matrix
from jkf.core.gaussian import Affine, Belief, Gaussian, over_errors, propagate
from jkf.core.tolerances import ROUNDING, Tolerance
from jkf.core.update import condition
from jkf.filters.base import Filter
from jkf.filters.result import Result
from jkf.filters.rounding import check_estimator
from jkf.models.matrices import output_noise
from jkf.models.regression import regression_outputs
from jkf.recursive.schedule import Schedule
from jkf.runtime.data.arrays import Numbers, check_definite, choice, covariance
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import in_precision

# A variance has wound up if it exceeds both of these limits.
_ABOVE_THE_PRIOR = 1e3  # times its prior variance
_WOUND_UP = Tolerance(0.4)  # One informative sample would cut it to this share, which still costs few digits.


class RLSState(NamedTuple):
    theta: Float[Array, " n"]
    matrix: Float[Array, "n n"]  # P, P⁻¹ or M, as the form has it
    memory: Float[Array, ""]  # 1/γ, the discounted number of steps
    squares: Float[Array, ""]  # the least value of the criterion
    seen: Float[Array, ""]  # the discounted number of observed values
    peak: Float[Array, " n"]  # the most information that one sample has held about each coefficient
    k: Int[Array, ""]


class RLSEstimate(NamedTuple):
    """`theta_cov` and `innovation_cov` hold if the noise has the covariance `R`.

    `noise_variance` estimates the factor that `R` is off by, so with `R = 1` it is the variance itself.
    """

    theta: Float[Array, " n"]
    theta_cov: Float[Array, "n n"]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    noise_variance: Float[Array, ""]
    log_likelihood: Float[Array, ""]


class RLS(Filter):
    """Minimises the sum of `(y − φ θ)ᵀ R⁻¹ (y − φ θ)`, discounted by `forgetting` at each step.

    Args:
        initial: the prior over the coefficients θ.
        forgetting: a factor in (0, 1], an array of one for each step, or a function of the step.
        R: the weight matrix, as a covariance of the outputs.
        form: `"covariance"`, `"information"` or `"normalized"`. They agree up to rounding.
        limit_windup: stop a variance that the data no longer inform from growing without end. It acts only far
            above both the prior variance and the variance that a single sample has left.

    References:
        Ljung (1999), section 11.2.
    """

    initial: Gaussian
    forgetting: Schedule
    R: Array
    form: str = eqx.field(static=True)
    limit_windup: bool = eqx.field(static=True)

    def __init__(
        self,
        initial: Gaussian,
        forgetting: Any = 1.0,
        *,
        R: Numbers = 1.0,
        form: str = "covariance",
        limit_windup: bool = True,
    ):
        if not isinstance(initial, Gaussian):
            raise TypeError(f"initial must be a jkf.Gaussian over the coefficients, but is {initial!r}.")
        self.initial = in_precision(over_errors("initial", initial))
        self.limit_windup = bool(limit_windup)
        self.forgetting = Schedule.of_forgetting(forgetting)
        self.R = covariance("R", R, None, varying=False)
        check_definite("R", self.R, "it weights the outputs")
        self.form = choice("form", form, "covariance", "information", "normalized")
        if form != "covariance":
            check_definite("initial's cov", initial.cov, f"the {form} form starts from its inverse")

    def init(self) -> RLSState:
        mean, cov = self.initial.mean, self.initial.cov
        zero = jnp.zeros(())
        matrix = cov if self.form == "covariance" else inverse(cov)
        return RLSState(mean, matrix, jnp.ones(()), zero, zero, jnp.zeros(len(mean)), jnp.zeros((), int))

    def run(
        self,
        y: Numbers,
        u: Numbers = None,
        t: Numbers = None,
        state: RLSState | None = None,
        *,
        regressors: Numbers = None,
    ) -> Result:
        """Run over a record, as `Filter.run` does.

        Args:
            u: the regressors φ, of shape `(T, n)`, or `(T, p, n)` for several outputs.
            regressors: another name for `u`.

        Returns:
            A result with `theta`, `theta_cov`, `innovation`, `innovation_cov` and `noise_variance` at each step.
        """
        if u is not None and regressors is not None:
            raise ValueError("u and regressors are two names for one argument: pass one of them.")
        return super().run(y, regressors if u is None else u, t, state)

    def outputs(self, u: Any, t: Any) -> int:
        return regression_outputs(u, len(self.initial.mean))

    def is_regression(self) -> bool:
        return True

    def check_digits(self, estimates: Any, record: Record, state: Any) -> None:
        if self.form == "covariance":
            check_estimator(estimates, record, len(self.initial.mean))

    def is_healthy(self, state: RLSState, estimate: Any) -> Bool[Array, ""]:
        return all_finite((estimate.theta, estimate.theta_cov, estimate.log_likelihood))

    def varying(self) -> dict[str, Array]:
        return self.forgetting.varying()

    def advance(self, state: RLSState, sample: Sample) -> tuple[RLSState, RLSEstimate]:
        forgetting = self.forgetting(state.k)
        phi = jnp.atleast_2d(sample.u)
        observed = ~jnp.isnan(sample.y)
        measurement = Affine(dot(phi, state.theta), phi, output_noise(self.R, len(phi)))
        z = jnp.where(observed, sample.y - measurement.mean, 0)
        weighted = weighted_matrix(measurement, observed)  # φᵀ R⁻¹

        scale = state.memory if self.form == "normalized" else 1
        P = state.matrix if self.form == "covariance" else inverse(scale * state.matrix)
        prior = Belief(state.theta, P / forgetting)
        update = condition(prior, measurement, z, observed)
        memory = forgetting * state.memory + 1
        peak = jnp.maximum(state.peak, (weighted * phi.T).sum(1))
        anti_windup = self._anti_windup(P, peak, forgetting)
        if self.form == "covariance":
            theta = update.belief.mean
            matrix = P = self._add_information(update.belief, anti_windup)
        else:
            information = dot(weighted, phi) + as_matrix(anti_windup, len(P))
            if self.form == "information":
                matrix = forgetting * state.matrix + information
                P = inverse(matrix)
            else:
                matrix = state.matrix + (information - state.matrix) / memory
                P = inverse(matrix) / memory
            theta = state.theta + dot(P, dot(weighted, z))

        squares = forgetting * state.squares + dot(z, dot(update.precision, z))
        seen = forgetting * state.seen + observed.sum()
        variance = squares * reciprocal(seen, seen > ROUNDING())
        V = propagate(prior, measurement).P
        estimate = RLSEstimate(theta, P, jnp.where(observed, z, jnp.nan), V, variance, update.log_likelihood)
        return RLSState(theta, matrix, memory, squares, seen, peak, state.k + 1), estimate

    def _anti_windup(self, P: Array, peak: Array, forgetting: Array) -> Float[Array, " n"]:
        """The information `(1 − λ) / limit` that holds each wound-up variance at its limit, and zero for the others.

        Adding it, instead of ceasing to forget, leaves the directions that are still excited free to track.
        """
        limit = jnp.maximum(_ABOVE_THE_PRIOR * diagonal(self.initial.cov), reciprocal(peak, peak > 0) / _WOUND_UP())
        return (1 - forgetting) * reciprocal(limit, (diagonal(P) > limit) & self.limit_windup)

    def _add_information(self, belief: Belief, information: Float[Array, " n"]) -> Float[Array, "n n"]:
        """`(P⁻¹ + diag(information))⁻¹`, as an update with measurements of the coefficients themselves."""
        if not self.limit_windup:
            return belief.P
        active = information > 0
        measurement = Affine(belief.mean, jnp.eye(len(active)), reciprocal(information, active))
        return jax.lax.cond(
            active.any(), lambda: condition(belief, measurement, 0 * information, active).belief.P, lambda: belief.P
        )
