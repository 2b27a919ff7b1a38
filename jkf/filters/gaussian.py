"""The cycle of update and prediction. The filters built on it differ only in how they linearise."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import all_finite, diagonal, ldl, reciprocal
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.core.update import Update, condition, log_density
from jkf.filters.base import Filter, on_one_sample
from jkf.models.base import Model, replaced
from jkf.runtime.arrays import Numbers, is_traced, positive, refuse
from jkf.runtime.record import Record, Sample, one_sample


class FilterState(NamedTuple):
    """All that a filter carries from one sample to the next.

    After a step, `mean` and `cov` are the prediction for the next sample in discrete time. In continuous time
    they are the estimate at the last sample, because the time of the next is not yet known.
    """

    belief: Any
    k: Int[Array, ""]
    last: Any = None  # what the next prediction needs of the last sample
    anchor: Any = None

    @property
    def mean(self) -> Float[Array, " n"]:
        return self.belief.mean

    @property
    def cov(self) -> Float[Array, "n n"]:
        return self.belief.cov

    def before(self, sample: Sample) -> Sample:
        """In continuous time, the sample at which the interval up to this one starts. The first interval is empty."""
        return self.last._replace(t=jnp.where(jnp.isnan(self.last.t), sample.t, self.last.t))


class Estimate(NamedTuple):
    """The state after `y[k]` and before it. A missing channel has a NaN innovation and a zero gain."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    predicted_mean: Float[Array, " n"]
    predicted_cov: Float[Array, "n n"]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    gain: Float[Array, "n p"]
    log_likelihood: Float[Array, ""]


class Correction(NamedTuple):
    """One measurement, with all that the estimate and the smoother draw from it."""

    prior: Belief
    measurement: Affine
    innovation: Float[Array, " p"]
    observed: Bool[Array, " p"]
    update: Update
    gated: Bool[Array, " p"]  # observed, but left out of the update

    def estimate(self) -> Estimate:
        prior, posterior = self.prior, self.update.belief
        V = propagate(prior._replace(spread=prior.P), self.measurement).cov
        innovation = jnp.where(self.observed, self.innovation, jnp.nan)
        return Estimate(
            posterior.mean,
            posterior.cov,
            prior.mean,
            prior.cov,
            innovation,
            V,
            self.update.gain,
            self.update.log_likelihood,
        )


class GaussianFilter(Filter):
    """A filter that keeps a Gaussian belief about the state of a model."""

    model: Model
    square_root: bool = eqx.field(static=True)
    gate: Float[Array, ""] | None

    def __init__(self, model: Model, square_root: bool = False, *, gate: Numbers = None):
        if not isinstance(model, Model):
            raise TypeError(f"model must be a jkf model, such as a LinearModel, but is a {type(model).__name__}.")
        self.model = model
        self.square_root = bool(square_root)
        self.gate = None if gate is None else positive("gate", gate)

    def measurement(self, state: FilterState, sample: Sample) -> Affine:
        """The measurement as an affine map around the state's mean."""
        return self.model.measure(state.mean, sample)

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        """The transition as an affine map around the state's mean."""
        return self.model.move(state.mean, sample, following)

    def condition(self, prior: Belief, measurement: Affine, innovation: Array, observed: Array) -> Update:
        return condition(prior, measurement, innovation, observed)

    def anchor(self, predicted: Belief) -> Array | None:
        """A point to keep beside a prediction, for a filter that linearises there after the update."""
        return None

    def init(self) -> FilterState:
        belief = self.model.prior()
        if belief is not None and self.square_root:
            belief = belief._replace(spread=ldl(belief.P))
        anchor = None if belief is None else self.anchor(belief)
        return FilterState(belief, jnp.zeros((), int), self.model.blank_sample(), anchor)

    def update(
        self, state: FilterState, y: Numbers, u: Numbers = None, t: Numbers = None
    ) -> tuple[FilterState, Estimate]:
        """The measurement half of `step`: condition the state on `y`."""
        sample = one_sample(y, u, t)
        self.check_resume(state, sample.t, 1)
        return _update(self, state, sample)

    def predict(self, state: FilterState, u: Numbers = None, t: Numbers = None) -> FilterState:
        """The other half of `step`.

        In discrete time it follows `update` and takes the same `u` and `t`. In continuous time it comes first,
        and moves the state up to the time `t`, at which the input is `u`.
        """
        sample = one_sample(0.0, u, t)
        self.check_resume(state, sample.t, 1)
        return _predict(self, state, sample._replace(y=sample.y[:0]))

    def advance(self, state: FilterState, sample: Sample) -> tuple[FilterState, Estimate]:
        state, correction, _ = self.cycle(state, sample)
        return state, correction.estimate()

    def cycle(self, state: FilterState, sample: Sample) -> tuple[FilterState, Correction, Affine]:
        """One step, and the transition that it made: to this sample in continuous time, from it in discrete time."""
        if self.model.continuous:
            state, transition = self.moved(state, sample)
            state, correction = self.corrected(state, sample)
        else:
            state, correction = self.corrected(state, sample)
            state, transition = self.moved(state, sample)
        return state, correction, transition

    def corrected(self, state: FilterState, sample: Sample) -> tuple[FilterState, Correction]:
        prior, sample = state.belief, _timed(state, sample)
        measurement = self.measurement(state, sample)
        innovation, observed = self.model.innovation(sample.y, measurement.mean)
        gated, charge = outliers(prior, measurement, innovation, self.gate)
        update = self.condition(prior, measurement, innovation, observed & ~gated)
        update = update._replace(log_likelihood=update.log_likelihood + charge)
        last = self.model.kept(sample._replace(y=jnp.where(gated, jnp.nan, sample.y)))
        state = state._replace(belief=update.belief, k=state.k + self.model.continuous, last=last)
        return state, Correction(prior, measurement, innovation, observed, update, gated)

    def moved(self, state: FilterState, sample: Sample) -> tuple[FilterState, Affine]:
        sample = _timed(state, sample)
        if self.model.continuous:
            transition, k, last = self.transition(state, state.before(sample), sample), state.k, self.model.kept(sample)
        else:
            sample = sample._replace(y=state.last) if self.model.correlated else sample
            transition, k, last = self.transition(state, sample, sample), state.k + 1, self.model.blank_sample()
        belief = propagate(state.belief, transition)
        return FilterState(belief, k, last, self.anchor(belief)), transition

    def source(self) -> Model:
        return self.model

    def outputs(self, u: Any, t: Any) -> int:
        return self.model.outputs(u, t)

    def prepared(self, state: Any, first: Sample, record: Record | None) -> tuple[Self, FilterState]:
        # A resumed run starts with an interval that its record does not show.
        ready = replaced(self, model=self.model.prepared(first, record if state is None else None))
        state = ready.init() if state is None or state.belief is None else state
        if self.model.continuous and isinstance(state.last, Sample) and first.u is not None:
            u = self.model.kept(first).u  # whose size `init` may not have known
            state = (
                state
                if getattr(state.last.u, "shape", None) == u.shape
                else state._replace(last=state.last._replace(u=u))
            )
        return ready, state

    def audit(self, estimates: Any, record: Record) -> None:
        self.model.audit(estimates.mean, record)

    def healthy(self, state: FilterState, estimate: Any) -> Bool[Array, ""]:
        return all_finite((state.belief, estimate.log_likelihood))

    def check_resume(self, state: Any, t: Any, steps: int) -> None:
        super().check_resume(state, t, steps)
        if not self.model.continuous or t is None or state is None or state.last is None:
            return
        if not is_traced((t, state.last.t)):
            first, reached = np.asarray(t, state.last.t.dtype).flat[0], np.asarray(state.last.t)
            refuse("t", first < reached, first, f"times must not decrease, and the state is already at t = {reached}")


def outliers(prior: Belief, measurement: Affine, innovation: Array, gate: Array | None) -> tuple[Array, Array | float]:
    """The channels more than `gate` standard deviations off, and the log-density at the gate's edge for them.

    Without that charge a fit would gain by shrinking the variances until every sample is an outlier.
    """
    if gate is None:
        return jnp.zeros(len(innovation), bool), 0.0
    variance = diagonal(propagate(prior, measurement).cov)
    bounded = jnp.isfinite(variance) & (variance > 0)
    outlier = innovation**2 * reciprocal(variance, bounded) > gate**2
    return outlier, jnp.where(outlier, log_density(gate**2, jnp.log(jnp.where(outlier, variance, 1)), 1), 0).sum()


def _timed(state: FilterState, sample: Sample) -> Sample:
    return sample._replace(t=state.k) if sample.t is None else sample


@on_one_sample
def _update(self: GaussianFilter, state: FilterState, sample: Sample) -> tuple[FilterState, Estimate]:
    if self.model.continuous:
        return self.advance(state, sample)  # After `predict` to the same time, the interval is empty.
    state, correction = self.corrected(state, sample)
    return state, correction.estimate()


@on_one_sample
def _predict(self: GaussianFilter, state: FilterState, sample: Sample) -> FilterState:
    return self.moved(state, sample)[0]
