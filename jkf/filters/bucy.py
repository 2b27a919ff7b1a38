"""The Kalman-Bucy filter, linear and extended.

    m' = f(m) + P Cᵀ R⁻¹ (y − h(m)),   P' = A P + P Aᵀ + G Q Gᵀ − P Cᵀ R⁻¹ C P

These equations are stiff while `P` is large. So each interval integrates them from `P = 0`, along with the Jacobian
`F` of the mean in the interval's initial state, and the score `s` and the information `J` about that state:

    F' = (A − P Cᵀ R⁻¹ C) F,   s' = Fᵀ Cᵀ R⁻¹ (y − h(m)),   J' = Fᵀ Cᵀ R⁻¹ C F

The ordinary update and prediction then bring in the real covariance. For a linear model that is the same solution,
and it holds for a vague or a diffuse prior too.
"""

import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jkf.core.algebra import as_matrix, dot, ldl, reciprocal, substitute, symmetric
from jkf.core.channels import weighted_matrix
from jkf.core.diffuse import hold_unknown_states
from jkf.core.gaussian import Affine, Gaussian, propagate
from jkf.core.update import condition
from jkf.filters.base import Filter, RunCheck
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.result import Result
from jkf.filters.state import Correction, Estimate, FilterState
from jkf.filters.steady_gain import steady_state
from jkf.models.base import OPEN_ROOM, Model, innovation, refuse_manifold_or_sensors, refuse_observation
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.differential import ContinuousNonlinearModel, between, pad_run
from jkf.models.fitted import model_in
from jkf.models.flow import covariance_derivative, identity_transition
from jkf.models.solvers import RungeKutta, Solver, checked_solver, predict_with_halved_steps, warn_if_coarse
from jkf.models.varying import entries
from jkf.runtime.data.arrays import check_definite
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import namespace


class BucyState(NamedTuple):
    inner: FilterState
    y: Float[Array, " p"]  # the last sample, padded while the number of outputs is unknown

    @property
    def k(self) -> Int[Array, ""]:
        return self.inner.k


class _Interval(NamedTuple):
    """The final state as a map of the initial one, and what the signal over the interval says about the initial one."""

    transition: Affine
    score: Float[Array, " n"]
    information: Float[Array, "n n"]


class KalmanBucyFilter(Filter[BucyState, Estimate]):
    """Filters a continuous signal, of which `y` holds dense samples. The model's `R` is a spectral density here.

    The signal runs straight from sample to sample, and a missing one takes half of each adjoining interval with it.
    `gain` is `P Cᵀ R⁻¹`. The innovations and the log-likelihood are those of samples of variance `R / dt`.

    Args:
        model: a continuous-time model with a constant, positive definite `R`.
        steady: start a linear model from its steady covariance, which makes the gain constant.
        solver: the rule for each half of an interval; by default the model's own, or `RungeKutta(2)`.

    References:
        Kalman and Bucy (1961).
    """

    ekf: ExtendedKalmanFilter
    solver: Solver

    def __init__(self, model: Model, *, steady: bool = False, solver: Solver | None = None):
        model = model_in(model)
        if not isinstance(model, ContinuousLinearModel | ContinuousNonlinearModel):
            raise TypeError(f"model must be a continuous-time model, but is a {type(model).__name__}.")
        refuse_manifold_or_sensors("KalmanBucyFilter", model)
        refuse_observation("KalmanBucyFilter", model)
        if callable(model.R):
            raise TypeError(
                "R is a function, but the Kalman-Bucy filter needs a constant density. Use a sampled filter."
            )
        check_definite("R", model.R, "the gain holds its inverse")
        if steady:
            model = replaced(model, initial=Gaussian(model.prior().mean, steady_state(model).cov))
        self.ekf = ExtendedKalmanFilter(model)
        default = model.solver if isinstance(model, ContinuousNonlinearModel) else RungeKutta(2)
        self.solver = checked_solver(solver, default)

    @property
    def model(self) -> Any:
        return self.ekf.model

    def sampled(self, record: Record) -> Model:
        """The model whose samples at these times stand for the signal."""
        model = self.model
        xp = namespace(model, record)
        R = xp.asarray(as_matrix(model.R, record.y.shape[1])) / xp.gradient(xp.asarray(record.t))[:, None, None]
        return replaced(model, **{"_R" if model.linear else "R": R})

    def init(self) -> BucyState:
        R = self.model.R
        return BucyState(self.ekf.init(), jnp.full(R.shape[-1] if R.ndim else OPEN_ROOM, jnp.nan, float))

    def prepared(self, state: BucyState | None, first: Sample, record: Record | None) -> tuple[Self, BucyState]:
        if first.variances is not None:
            raise ValueError("the readings have variances, but this filter's R is a density. Leave them out.")
        state = self.init() if state is None else state
        ekf, inner = self.ekf.prepared(state.inner, first, record)
        padding = max(len(first.y) - len(state.y), 0)
        return replaced(self, ekf=ekf), BucyState(inner, jnp.pad(state.y, (0, padding), constant_values=jnp.nan))

    def advance(self, state: BucyState, sample: Sample) -> tuple[BucyState, Estimate]:
        belief = state.inner.belief
        p = len(sample.y)
        last = state.inner.before(sample)._replace(y=state.y[:p])
        transition, score, information = self._integrate(self.solver, belief.mean, last, sample)

        # With J = L diag(d) Lᵀ, the signal is worth a measurement of Lᵀ x with the variances 1 / d.
        L, d = ldl(information)
        variances = reciprocal(d, d > 0)
        z = variances * substitute(L, score[:, None])[:, 0]
        initial = condition(belief, Affine(dot(belief.mean, L), L.T, variances), z, d > 0).belief
        end = propagate(initial, hold_unknown_states(initial, transition.shifted(initial.mean - belief.mean)))

        inner = FilterState(end, state.k + 1, state.inner.kept(sample))
        mean, cov = end.moments()
        gain = dot(end.marginal.P, weighted_matrix(self.model.measure_with_gaps(mean, sample), ~jnp.isnan(sample.y)))
        estimate = self._sampled_estimate(state.inner, sample, sample.t - last.t)._replace(
            mean=mean, cov=cov, gain=gain
        )
        return BucyState(inner, jnp.concatenate([sample.y, state.y[p:]])), estimate

    def _integrate(self, solver: Solver, x: Float[Array, " n"], last: Sample, sample: Sample) -> _Interval:
        """Integrate the equations from `last` to `sample`, in two halves, since either sample may be missing."""
        model = self.model
        half_length = (sample.t - last.t) / 2
        y_first = jnp.where(jnp.isnan(last.y), sample.y, last.y)
        y_second = jnp.where(jnp.isnan(sample.y), last.y, sample.y)
        rise = jnp.nan_to_num(model.difference(*jnp.nan_to_num(jnp.stack([y_second, y_first]))))

        def integrate_half(interval: _Interval, row: tuple[Array, Array]) -> tuple[_Interval, None]:
            offset, observed = row

            def derivatives(s: Array, so_far: _Interval) -> _Interval:
                mean, F, P = so_far.transition
                fraction = offset + s / 2
                now = between(last, sample, fraction, model.hold)
                y = jnp.where(observed, y_first + fraction * rise, jnp.nan)
                drift = model.drift(mean, now)
                measurement = model.measure_with_gaps(mean, now._replace(y=y))
                z, _ = innovation(model, y, measurement.mean)
                weighted = weighted_matrix(measurement, observed)  # Cᵀ R⁻¹
                score = dot(weighted, z)
                information = dot(weighted, measurement.matrix)
                closed_loop = drift.matrix - dot(P, information)
                d_P = covariance_derivative(drift, P) - symmetric(dot(dot(P, information), P))
                d_transition = Affine(drift.mean + dot(P, score), dot(closed_loop, F), d_P)
                rates = _Interval(d_transition, dot(score, F), dot(dot(F.T, information), F))
                return jax.tree.map(lambda leaf: half_length * leaf, rates)

            return solver(derivatives, interval), None

        empty = _Interval(identity_transition(x, len(x)), jnp.zeros(len(x)), jnp.zeros((len(x), len(x))))
        halves = jnp.array([0.0, 0.5]), ~jnp.isnan(jnp.stack([last.y, sample.y]))
        return jax.lax.scan(integrate_half, empty, halves)[0]

    def _sampled_estimate(self, state: FilterState, sample: Sample, dt: Array) -> Estimate:
        """The estimate from one sample of variance `R / dt`, which is infinite after an empty interval."""
        prior = self.ekf.time_update(state, sample)[0].belief
        measurement = self.model.measure_with_gaps(prior.mean, sample)
        undefined = jnp.isnan(measurement.noise)
        noise = jnp.where(undefined, 0, measurement.noise) * reciprocal(dt, dt > 0)
        measurement = measurement._replace(noise=jnp.where(undefined, jnp.nan, noise))
        z, observed = innovation(self.model, sample.y, measurement.mean)
        update = condition(prior, measurement, z, observed & (dt > 0))
        estimate = Correction(prior, measurement, z, observed, update, jnp.zeros_like(observed)).estimate()
        infinite = as_matrix(jnp.where(dt > 0, 0, jnp.inf), len(z))
        return estimate._replace(innovation_cov=estimate.innovation_cov + infinite)

    def find_run_check(self) -> RunCheck:
        def check_step_size(result: Result, record: Record) -> None:
            along = pad_run(self.model, record, result.mean, result.cov)
            warn_if_coarse(self.solver, functools.partial(_halved, self), *along)

        return check_step_size


@compiled()
def _halved(filter: KalmanBucyFilter, record: Record, x: Array, P: Array) -> Array:
    """How much each interval's result changes if the solver's steps are halved."""
    samples = record.samples(entries(filter.model, jnp.arange(len(x))))
    return predict_with_halved_steps(
        filter.solver, lambda *interval: filter._integrate(*interval).transition, x, P, samples
    )
