"""The Kalman recursion. The filters built on it differ only in how they linearise.

With the measurement `y ≈ ŷ + C (x − m) + v` and the transition `x⁺ ≈ f + A (x − m) + w` around the mean `m`:

    update:    V = C P Cᵀ + R,   K = P Cᵀ V⁻¹,   m ← m + K (y − ŷ),   P ← P − K V Kᵀ
    predict:   m ← f,   P ← A P Aᵀ + Q

The arithmetic of the two is `core.update.condition` and `core.gaussian.propagate`. On a manifold, the update
finds the error around `m`. The reset then moves `m` by that error, and `P` to the errors around the new mean.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import ldl
from jkf.core.diffuse import hold_unknown_states
from jkf.core.gaussian import Affine, Belief, Gaussian, as_belief, over_errors, propagate
from jkf.core.laplace import Equivalent, equivalent_measurement
from jkf.core.student import Weights, integrate_weights
from jkf.core.update import Update, condition
from jkf.filters import driver
from jkf.filters.base import RunCheck
from jkf.filters.counting import steps_taken
from jkf.filters.driver import on_one_sample
from jkf.filters.fusion import fuse
from jkf.filters.gate import outliers
from jkf.filters.predictive import Components, Outlook, PredictingFilter
from jkf.filters.rounding import sees_several_states, span_too_much, variances_of, warn_of_lost_digits
from jkf.filters.state import Correction, Estimate, FilterState
from jkf.models.base import Model, checked_outputs, innovation
from jkf.models.fitted import model_in
from jkf.models.functions import checked_prior
from jkf.models.observations import checked_observation
from jkf.models.sensors import Sensor
from jkf.models.varying import observation_at
from jkf.runtime.data.arrays import Numbers, degrees_of_freedom, positive, shape_error
from jkf.runtime.data.record import Record, Sample, one_sample
from jkf.runtime.jit.modules import in_precision, replaced


class GaussianFilter(PredictingFilter[FilterState, Estimate]):
    """A filter that keeps a Gaussian belief about the state of a model."""

    model: Model
    square_root: bool = eqx.field(static=True)
    gate: Float[Array, ""] | None
    dof: Float[Array, "*p"] | None

    def __init__(self, model: Model, square_root: bool = False, *, gate: Numbers = None, dof: Numbers = None):
        model = model_in(model)
        if not isinstance(model, Model):
            raise TypeError(f"model must be a jkf model, such as a LinearModel, but is a {type(model).__name__}.")
        if model.find_observation() is not None:
            checked_observation(model.find_observation(), gate=gate, dof=dof)
        self.model = model
        self.square_root = bool(square_root)
        self.gate = None if gate is None else positive("gate", gate)
        self.dof = None if dof is None else _checked_dof(dof, model)

    def measurement(self, state: FilterState, sample: Sample) -> Affine:
        """The measurement as an affine map around the belief's mean."""
        return self.model.measure_with_gaps(state.belief.mean, sample)

    def transition(self, state: FilterState, sample: Sample, following: Sample) -> Affine:
        """The transition as an affine map around the belief's mean."""
        return self.model.move(state.belief.mean, sample, following)

    def as_gaussian(self, prior: Belief, measurement: Affine, sample: Sample) -> Equivalent:
        """The measurement with its innovation. For an observation such as a count, they are those of its equivalent."""
        observation = observation_at(self.model, sample)
        if observation is None:
            return Equivalent(measurement, innovation(self.model, sample.y, measurement.mean)[0], 0.0)
        return equivalent_measurement(observation.log_density, prior, measurement, sample.y)

    def condition(self, prior: Belief, measurement: Affine, innovation: Array, observed: Array) -> Update:
        return condition(prior, measurement, innovation, observed)

    def find_outliers(
        self, prior: Belief, measurement: Affine, innovation: Array, observed: Array
    ) -> tuple[Array, Any]:
        return outliers(prior, measurement, innovation, observed, self.gate)

    def weighted_update(
        self, prior: Belief, measurement: Affine, innovation: Array, observed: Array
    ) -> tuple[Update, Weights | None]:
        """The update, and under Student's t the weights that it gave the channels."""
        if self.dof is None:
            return self.condition(prior, measurement, innovation, observed), None
        if self.dof.shape not in ((), innovation.shape):
            raise shape_error("dof", self.dof.shape, innovation.shape, "give one number, or one for each output")
        weights = integrate_weights(prior, measurement, innovation, observed, self.dof)
        update = self.condition(prior, measurement._replace(noise=weights.noise), innovation, observed)
        return weights.applied(update), weights

    def anchor(self, predicted: Belief) -> Array | None:
        """A point to keep beside a prediction, for a filter that linearises there after the update."""
        return None

    def init(self, start: Gaussian | None = None) -> FilterState:
        """Return the state before any sample.

        Args:
            start: the prior of `x[0]`. The default is the model's `initial`.
        """
        if not isinstance(start, Gaussian | None):
            raise TypeError(f"start must be a jkf.Gaussian(mean, cov), but is a {type(start).__name__}.")
        if start is not None and self.model.states not in (None, len(start.mean)):
            raise shape_error("start's mean", start.mean.shape, (self.model.states,), "give one entry for each state")
        if start is not None:
            manifold = self.model.find_manifold()
            start = over_errors("start", start) if manifold is None else checked_prior("start", start, manifold)
        prior = start or self.model.prior()
        k = jnp.zeros((), int)
        if prior is None:
            return FilterState(None, k, self.model.blank_sample())
        belief = in_precision(as_belief(prior))
        belief = belief._replace(spread=ldl(belief.P)) if self.square_root else belief
        return FilterState(belief, k, self.model.blank_sample(), self.anchor(belief), self.model.blank_history())

    def update(
        self, state: FilterState, y: Numbers, u: Numbers = None, t: Numbers = None
    ) -> tuple[FilterState, Estimate]:
        """Do the measurement half of `step`: condition the state on `y`.

        Args:
            state, y, u, t: as for `step`.

        Returns:
            The filtered state, and the estimate at this sample.
        """
        return _update(self, state, y, u, t)

    def predict(self, state: FilterState, u: Numbers = None, t: Numbers = None) -> FilterState:
        """Do the other half of `step`. It follows `update` in discrete time, and comes first in continuous time.

        Args:
            state: the filtered state.
            u, t: the same as for `update`. In continuous time the state moves up to `t`, where the input is `u`.

        Returns:
            The predicted state.
        """
        shapes = one_sample(0.0, u, t).shapes()
        outputs = checked_outputs(self.model, shapes.u, shapes.t)
        return _predict(self, state, np.full(outputs, np.nan), u, t)[0]

    def advance(self, state: FilterState, sample: Sample) -> tuple[FilterState, Estimate]:
        state, correction, _ = self.cycle(state, sample)
        return state, correction.estimate()

    def anticipate(self, state: FilterState, sample: Sample) -> tuple[FilterState, Outlook]:
        if self.model.find_observation() is None:
            later, correction, _ = self.cycle(state, sample)
            return later, Outlook(*correction.prior.moments(), *correction.expected())
        predicted = self.time_update(state, sample)[0] if self.model.continuous else state
        return self.cycle(state, sample)[0], self.outlook(predicted, sample)

    def outlook(self, predicted: FilterState, sample: Sample) -> Outlook:
        """What a state that has moved up to the sample expects of it."""
        unseen = sample._replace(y=jnp.full_like(sample.y, jnp.nan))
        mean, cov = self.measurement_update(predicted, unseen)[1].expected()
        observation = observation_at(self.model, sample)
        moments = (mean, cov) if observation is None else observation.predict_moments(mean, cov)
        mixture = (Components.of_gaussian(mean, cov, observation),)
        return Outlook(predicted.mean, predicted.cov, *moments, mixture)

    @property
    def predicts_gaussians(self) -> bool:
        return self.model.find_observation() is None

    def cycle(self, state: FilterState, sample: Sample) -> tuple[FilterState, Correction, Affine]:
        """One step, and the transition that it made: to this sample in continuous time, from it in discrete time."""
        if self.model.continuous:
            state, transition = self.time_update(state, sample)
            state, correction = self.measurement_update(state, sample)
        else:
            state, correction = self.measurement_update(state, sample)
            state, transition = self.time_update(state, sample)
        return state, correction, transition

    def measurement_update(self, state: FilterState, sample: Sample) -> tuple[FilterState, Correction]:
        """The measurement update."""
        sample = state.timed(sample)
        correction = self._correct(state, sample) if self.model.find_sensors() is None else fuse(self, state, sample)
        last = state.kept(sample._replace(y=jnp.where(correction.gated, jnp.nan, sample.y)))
        state = state._replace(belief=correction.update.belief, k=state.k + self.model.continuous, last=last)
        return state, correction

    def _correct(self, state: FilterState, sample: Sample) -> Correction:
        prior = state.belief
        manifold = self.model.find_manifold()
        measurement, z, non_gaussian_term = self.as_gaussian(prior, self.measurement(state, sample), sample)
        observed = ~jnp.isnan(sample.y)
        gated, gated_log_likelihood = self.find_outliers(prior, measurement, z, observed)
        update, weights = self.weighted_update(prior.errors if manifold else prior, measurement, z, observed & ~gated)
        update = update._replace(log_likelihood=update.log_likelihood + (gated_log_likelihood + non_gaussian_term))
        if manifold is None:
            return Correction(prior, measurement, z, observed, update, gated, weights)
        errors = update.belief
        update = update._replace(belief=manifold.reset(prior.mean, errors))
        return Correction(prior, measurement, z, observed, update, gated, weights, errors)

    def time_update(self, state: FilterState, sample: Sample) -> tuple[FilterState, Affine]:
        """The time update. It increases `k` in discrete time. In continuous time the measurement update does."""
        sample = state.timed(sample)
        if self.model.continuous:
            transition = self.transition(state, state.before(sample), sample)
            k = state.k
            last = state.kept(sample)
        else:
            sample = sample._replace(y=state.last) if self.model.correlated else sample
            transition = self.transition(state, sample, sample)
            k = state.k + 1
            last = self.model.blank_sample()
        belief = propagate(state.belief, hold_unknown_states(state.belief, transition))
        return FilterState(belief, k, last, self.anchor(belief), state.history), transition

    def prepared(self, state: FilterState | None, first: Sample, record: Record | None) -> tuple[Self, FilterState]:
        # A resumed run starts with an interval that its record does not show.
        ready = replaced(self, model=self.model.prepared(first, record if state is None else None))
        state = ready.init() if state is None or state.belief is None else state
        return ready, state.with_room_for(first)

    def check_digits(self, estimates: Estimate, record: Record, state: FilterState | None) -> None:
        def is_exact(step: int) -> bool:
            ready, _, samples = driver.prepare(self, state, record.samples(), record)
            sample = jax.tree.map(lambda leaf: leaf[step], samples)
            sample = sample._replace(t=steps_taken(state) + jnp.asarray(step)) if sample.t is None else sample
            noise = ready.model.measure(estimates.predicted_mean[step], sample).noise_factor()
            return bool((noise.d == 0).any())

        if not isinstance(estimates, Estimate):  # A subclass may report something else.
            return
        if not self.predicts_gaussians:  # The equivalent noise of a count rightly spans many orders of magnitude.
            return
        variances = variances_of(estimates.innovation_cov, ~np.isnan(record.y))
        if span_too_much(variances):
            has_first_order_error = False if self.square_root else sees_several_states(estimates)
            warn_of_lost_digits(record, variances, has_first_order_error, is_exact)

    @property
    def gating(self) -> bool:
        return self.gate is not None or any(sensor.gate is not None for sensor in self._list_sensors())

    @property
    def heavy_tailed(self) -> bool:
        """Whether any measurement noise is Student's t."""
        return self.dof is not None or any(sensor.dof is not None for sensor in self._list_sensors())

    def _list_sensors(self) -> tuple[Sensor, ...]:
        sensors = self.model.find_sensors()
        return () if sensors is None else sensors.members

    def find_run_check(self) -> RunCheck | None:
        if not self.model.has_run_check:
            return None
        return lambda result, record: self.model.check_run(record, result.mean, result.cov)


def _checked_dof(dof: Numbers, model: Model) -> Array:
    if model.correlated:
        raise ValueError("dof is given, but S makes the measurement noise drive the state. Use a model without S.")
    return degrees_of_freedom(dof)


@on_one_sample
def _update(filter: GaussianFilter, state: FilterState, sample: Sample) -> tuple[FilterState, Estimate]:
    if filter.model.continuous:
        return filter.advance(state, sample)  # After `predict` to the same time, the interval is empty.
    state, correction = filter.measurement_update(state, sample)
    return state, correction.estimate()


@on_one_sample
def _predict(filter: GaussianFilter, state: FilterState, sample: Sample) -> tuple[FilterState, None]:
    return filter.time_update(state, sample)[0], None
