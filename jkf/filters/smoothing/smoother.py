"""The fixed-interval smoother, for every Gaussian filter.

There are two classic backward passes from the filtered moments `m` and `P` to the smoothed ones. Bryson and Frazier's
carries the score `λ` and the information `Λ` of the later samples. Rauch, Tung and Striebel's carries the next state:

    Bryson-Frazier:   mˢ = m + P λ,            Pˢ = P − P Λ P
                      λ ← Aᵀ (Cᵀ V⁻¹ z + (I − K C)ᵀ λ),   Λ ← Aᵀ (Cᵀ V⁻¹ C + (I − K C)ᵀ Λ (I − K C)) A
    RTS:              mˢ = m + J (mˢ⁺ − m⁺),   Pˢ = P − J P⁺ Jᵀ + J Pˢ⁺ Jᵀ,   J = P Aᵀ (P⁺)⁻¹

Here ⁺ marks the next sample, before its update. The first pass inverts nothing, so it is exact where the process
noise is singular, but it subtracts, and so loses all digits after a vague prior. The second does the reverse. Each
step takes the first, unless its subtraction cancels.

On a manifold, the backward pass works on the errors around the filter's predictions, which are vectors.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import Factor, as_matrix, diagonal, dot, exact_dot, ldl, outer, reciprocal, sandwich
from jkf.core.channels import masked
from jkf.core.diffuse import with_reach
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.core.tolerances import AFFORDABLE, CERTAIN, ROUNDING
from jkf.core.update import condition
from jkf.filters import driver
from jkf.filters.estimates import StateEstimates, manifold_of
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.result import first_bad, warn_if_bad
from jkf.filters.smoothing.deviations import Deviations, on_manifold
from jkf.filters.smoothing.outputs import joined, observed_moments, smoothed_outputs
from jkf.filters.state import Correction, FilterState
from jkf.filters.times import in_order
from jkf.models.base import Model
from jkf.models.manifolds.base import Manifold
from jkf.models.residuals import StateResidual, state_residual_of
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.frames import with_labels
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.tracing import is_traced, namespace
from jkf.runtime.warn import warn

_TYPICAL = 1 / 30  # the usual rounding error, as a share of the worst case; measured on vague priors in both precisions
_DOUBTFUL = 1e-2  # of a variance: the estimated rounding error above which the smoother warns


class Smoothed(StateEstimates):
    """The state at each sample, given the whole record. `output_cov` includes the measurement noise.

    `lag_cov[k]` is the covariance of `x[k+1]` with `x[k]`. An `IMM` adds `mode_probability`, and a `ParticleFilter`
    the equally likely `paths`.
    """

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    first_bad_step: Int[Array, ""]
    output_mean: Float[Array, "T p"] | None = None
    output_cov: Float[Array, "T p p"] | None = None
    lag_cov: Float[Array, "T-1 n n"] | None = None
    _state_residual: StateResidual | None = eqx.field(default=None, repr=False)
    mode_probability: Float[Array, "T modes"] | None = None
    paths: Float[Array, "T particles n"] | None = None

    def _series(self) -> dict[str, Any]:
        series = {"mean": self.mean, "cov": self.cov, "output_mean": self.output_mean, "output_cov": self.output_cov}
        series["mode_probability"] = self.mode_probability
        return {name: value for name, value in series.items() if value is not None}


class _Adjoint(NamedTuple):
    """The gradient `λ` and the negative Hessian `Λ` of the log-likelihood of some samples, in the state's mean."""

    score: Float[Array, " n"]
    information: Float[Array, "n n"]

    def through(self, A: Float[Array, "n n"]) -> "_Adjoint":
        return _Adjoint(dot(self.score, A), sandwich(A.T, self.information))


class ForwardStep(NamedTuple):
    """What the forward pass stores of one sample. The fields from `origin` on serve the outputs and the draws."""

    filtered: Belief
    adjoint: _Adjoint  # of this sample alone
    closed_loop: Float[Array, "n n"]  # I − K C
    transition: Affine  # to the next sample
    predicted_variances: Float[Array, " n"]
    relative_error: Float[Array, " n"]  # that rounding may leave, as a share of the predicted variances
    exact: Bool[Array, ""]  # whether the sample could fix a state exactly, so that a variance may rightly vanish
    bad: Bool[Array, ""]
    origin: Any = None  # the state around which the measurement is given
    measurement: Any = None
    innovation: Any = None  # NaN for a channel that was not used
    cross_noise: Any = None
    predicted: Any = None  # on a manifold, the state around which all the other fields give errors


class _SmoothedState(NamedTuple):
    belief: Belief
    error: Float[Array, "n n"]  # that rounding may have left in its covariance


class BackwardPass(NamedTuple):
    """The last three fields are there after a `full` forward pass."""

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    doubtful: Bool[Array, " T"]
    output_mean: Any = None
    output_cov: Any = None
    lag_cov: Any = None


def smooth_record(filter: GaussianFilter, record: Record, full: bool) -> Smoothed:
    rows, first_bad_step = driver.call_padded(smooth_from, filter, record, None, full=full)
    rows = record.trimmed(rows)
    if not is_traced(rows):
        _warn_after_smoothing(filter, record, rows.doubtful, int(first_bad_step))
    lag_cov = on_device(namespace(rows.lag_cov).asarray(rows.lag_cov)[:-1]) if full else None
    residual = state_residual_of(filter.model)
    found = rows.mean, rows.cov, first_bad_step, rows.output_mean, rows.output_cov, lag_cov
    smoothed = Smoothed(*found, residual, _manifold=manifold_of(filter.model))
    return with_labels(smoothed, record.shown_labels, filter.is_regression())


def _warn_after_smoothing(filter: GaussianFilter, record: Record, doubtful: Array, first_bad_step: int) -> None:
    if first_bad_step >= 0:
        warn_if_bad(first_bad_step)
        return
    steps = jax.device_get(doubtful).nonzero()[0]
    if steps.size:
        warn(
            f"The smoother has lost its digits at {len(steps)} step(s), from {steps[0]} to {steps[-1]}. Use "
            "float64, a filter with square_root=True, or a diffuse prior in place of a huge variance. After a gap "
            "over which the state grows, start a new record."
        )
    if driver.may_warn(filter):
        driver.run(filter, record)


@compiled("full")
def smooth_from(
    filter: GaussianFilter, record: Record, state: FilterState | None, *, full: bool
) -> tuple[BackwardPass, Int[Array, ""]]:
    """The smoothed rows of a record that follows `state`, and its first bad step."""
    ready, state, samples = prepare_smoothing(filter, record, state)
    end, steps = forward(ready, state, samples, record, full)
    has_counts = full and not ready.predicts_gaussians
    if has_counts:  # The equivalent noise is no part of the outputs.
        steps = steps._replace(measurement=steps.measurement._replace(noise=jnp.zeros_like(steps.innovation)))
    rows = backward(ready.model, end, steps, record)
    if has_counts:
        output_mean, output_cov = observed_moments(ready.model, samples, rows.output_mean, rows.output_cov)
        rows = rows._replace(output_mean=output_mean, output_cov=output_cov)
    if (manifold := ready.model.find_manifold()) is not None:
        mean, cov, lag_cov = on_manifold(manifold, steps.predicted, rows.mean, rows.cov, rows.lag_cov)
        rows = rows._replace(mean=mean, cov=cov, lag_cov=lag_cov)
    bad = steps.bad | ~in_order(record)
    return rows, first_bad(jnp.where(bad.any(), bad, ~jnp.isfinite(rows.mean).all(1)))


def prepare_smoothing(
    filter: GaussianFilter, record: Record, state: FilterState | None = None
) -> tuple[GaussianFilter, FilterState, Sample]:
    ready, state, samples = driver.prepare(filter, state, record.samples(), record)
    if ready.is_regression():  # The backward pass loses digits even to regressors that grow gradually.
        state = state._replace(belief=with_reach(state.belief, jnp.abs(samples.u).max(range(samples.u.ndim - 1))))
    return ready, state, samples


def forward(
    filter: GaussianFilter, state: FilterState, samples: Sample, record: Record, full: bool
) -> tuple[FilterState, ForwardStep]:
    """Run the filter. Returns its final state, and what it stores of each sample."""
    manifold = filter.model.find_manifold()

    def body(state: FilterState, sample: Sample) -> tuple[FilterState, ForwardStep]:
        state, correction, transition = filter.cycle(state, sample)
        used = correction.observed & ~correction.gated
        parts = correction.parts or (correction,)
        step = ForwardStep(
            correction.update.belief if manifold is None else correction.errors,  # type: ignore[arg-type]
            *functools.reduce(_chain_adjoints, map(_sample_adjoint, parts)),
            transition,
            predicted_variances=diagonal(correction.prior.P),
            relative_error=_relative_error(correction.prior),
            exact=filter.model.correlated | jnp.stack([_is_exact(part, correction) for part in parts]).any(),
            bad=~filter.is_healthy(state, correction.update),
            predicted=None if manifold is None else correction.prior.mean,
        )
        if not full:
            return state, step
        return state, step._replace(
            origin=correction.prior.mean if manifold is None else jnp.zeros(manifold.dim),
            measurement=correction.linearisation(),
            innovation=jnp.where(used, correction.innovation, jnp.nan),
            cross_noise=filter.model.cross_noise(sample),
        )

    state, steps = driver.scan(body, state, samples, record.active())
    if filter.model.continuous:  # Each step has made the transition to its sample, and not from it.
        steps = steps._replace(transition=jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), steps.transition))
    if manifold is None:
        return state, steps
    return state._replace(belief=state.belief.errors), _between_predictions(manifold, steps, record)


def _between_predictions(manifold: Manifold, steps: ForwardStep, record: Record) -> ForwardStep:
    """The steps with transitions from the error around one prediction to that around the next: `A` becomes `A G`."""
    is_real = jnp.arange(len(record)) < record.steps
    predicted = jnp.where(is_real[:, None], steps.predicted, steps.predicted[0])  # Zeros may be no state.
    _, A, Q = steps.transition
    G = jax.vmap(manifold.reset_jacobian)(predicted, steps.filtered.mean)
    transition = Affine(jnp.zeros_like(steps.filtered.mean), jax.vmap(dot)(A, G), Q)
    return steps._replace(transition=transition, predicted=predicted)


def _is_exact(part: Correction, whole: Correction) -> Bool[Array, ""]:
    """A sensor without a reading has reported zeros, which mean nothing."""
    R = part.linearisation().noise
    return ((R if R.ndim == 1 else ldl(R).d) == 0).any() & (part.observed.any() if whole.parts else True)


def _chain_adjoints(first: tuple[_Adjoint, Array], second: tuple[_Adjoint, Array]) -> tuple[_Adjoint, Array]:
    """The results of `_sample_adjoint` for two updates, one after the other, as for one."""
    adjoint, closed_loop = first
    return jax.tree.map(jnp.add, adjoint, second[0].through(closed_loop)), dot(second[1], closed_loop)


def _sample_adjoint(correction: Correction) -> tuple[_Adjoint, Float[Array, "n n"]]:
    """`Cᵀ V⁻¹ z` and `Cᵀ V⁻¹ C`, and `I − K C`."""
    C = masked(correction.linearisation(), correction.observed & ~correction.gated).matrix
    weighted = dot(C.T, correction.update.precision)
    score = dot(weighted, correction.innovation)
    if correction.weights is not None:  # Doubt about an outlier takes back a part of what the sample says.
        C -= dot(correction.weights.doubt.dense(), weighted.T)
    return _Adjoint(score, dot(weighted, C)), jnp.eye(C.shape[1]) - dot(correction.update.gain, C)


def _relative_error(prior: Belief) -> Float[Array, " n"]:
    """The share of a state's variance that rounding takes, if an update has to subtract it from another state's."""
    P = jax.lax.stop_gradient(prior.P)
    variances = diagonal(P)
    order = 2 if isinstance(prior.spread, Factor) else 1
    correlated = (outer(variances, variances) < 4 * P**2).sum(1) > 1
    # For an uncorrelated state too, the update subtracts numbers of the size of its prior standard deviation.
    return jnp.maximum(correlated * (ROUNDING() / 16) ** order * _TYPICAL, _DOUBTFUL * CERTAIN() ** 2)


def backward(model: Model, end: FilterState, steps: ForwardStep, record: Record) -> BackwardPass:
    zero = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), steps.adjoint)
    is_final = jnp.arange(len(record)) == record.steps - 1
    after_record = _SmoothedState(_dense(end.belief), zero.information), zero
    step_back = functools.partial(_step_back, model if model.find_manifold() is None else Deviations())
    _, (mean, cov, error, joint) = driver.scan(
        step_back, after_record, (steps, is_final), record.active(), reverse=True
    )
    # A variance that noise-free data fix rightly vanishes. Its error then counts against the predicted one.
    size = jnp.abs(diagonal(cov)) + jnp.where(steps.exact.any(), steps.predicted_variances, 0)
    error += steps.relative_error * steps.predicted_variances
    return BackwardPass(mean, cov, ((error > _DOUBTFUL * size) & (size > 0)).any(1), *joint)


def _step_back(model: Model, carry: tuple[_SmoothedState, _Adjoint], row: tuple[ForwardStep, Array]) -> tuple[Any, Any]:
    later, later_adjoint = carry
    step, is_final = row
    adjoint = later_adjoint.through(step.transition.matrix)
    filtered = _dense(step.filtered)
    P = filtered.P
    smoothed = Belief(filtered.mean + dot(P, adjoint.score), P - sandwich(P, adjoint.information), filtered.diffuse)

    def bryson_step() -> tuple[_SmoothedState, Array]:
        cross = dot(step.transition.matrix, P)
        predicted = propagate(Belief(filtered.mean, P), step.transition).P
        lag_cov = cross - dot(predicted, dot(later_adjoint.information, cross))
        return _SmoothedState(smoothed, jnp.zeros_like(P)), lag_cov

    subtracted = jax.lax.stop_gradient(dot(jnp.abs(P), jnp.sqrt(jnp.abs(diagonal(adjoint.information)))) ** 2)
    accurate = (subtracted * AFFORDABLE() <= diagonal(smoothed.P)).all() & ~step.filtered.is_diffuse
    now, lag_cov = jax.lax.cond(accurate | is_final, bryson_step, lambda: _rts_step(model, step, later))
    joint: tuple[Array, ...] = ()
    if step.origin is not None:
        both = joined(now.belief, later.belief, lag_cov)
        joint = *smoothed_outputs(model, step, both, is_final), both.moments()[1][len(P) :, : len(P)]
    adjoint = jax.tree.map(jnp.add, step.adjoint, adjoint.through(step.closed_loop))
    return (now, adjoint), (*now.belief.moments(), diagonal(now.error), joint)


def _rts_step(model: Model, step: ForwardStep, later: _SmoothedState) -> tuple[_SmoothedState, Array]:
    """Condition on the next state as if it were measured, then average over what is known of it.

    Also returns the covariance of the next state with this one.
    """
    P = later.belief.P
    difference = model.state_difference(later.belief.mean, step.transition.mean)
    order = _noisiest_first(step)
    mean, A, Q = step.transition
    reordered = Affine(dot(order, mean), dot(order, A), dot(order, Q) if Q.ndim == 1 else sandwich(order, Q))
    update = condition(step.filtered, reordered, dot(order, difference), jnp.ones(len(P), bool))
    given = _dense(update.belief)
    J = dot(update.gain, order)
    diffuse = None
    if given.diffuse is not None and later.belief.diffuse is not None:
        diffuse = given.diffuse + exact_dot(J, later.belief.diffuse)
    new_error = ROUNDING() * dot(J**2, diagonal(P))
    error = sandwich(J, later.error) + as_matrix(new_error, len(J))
    smoothed = Belief(given.mean, given.P + sandwich(J, P), diffuse)
    return _SmoothedState(smoothed, jax.lax.stop_gradient(error)), dot(P, J.T)


def _noisiest_first(step: ForwardStep) -> Float[Array, "n n"]:
    """The permutation that sorts the next states by the share of their variance that is process noise.

    The update decorrelates each state's noise from that of the states before it. If a position came before its
    velocity, it would be subtracted with a huge factor, and the velocity would be lost in rounding.
    """
    _, A, Q = jax.lax.stop_gradient(step.transition)
    noise = Q if Q.ndim == 1 else diagonal(Q)
    total = noise + dot(A**2, step.filtered.variances)
    shares = noise * reciprocal(total, total > 0)
    index = jnp.arange(len(shares))
    ahead = jnp.where(index < index[:, None], shares >= shares[:, None], shares > shares[:, None])
    return jnp.asarray(index[:, None] == ahead.sum(1), float)


def _dense(belief: Belief) -> Belief:
    """The marginal belief, with a matrix for its covariance."""
    return belief._replace(spread=belief.P).marginal
