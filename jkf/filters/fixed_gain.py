"""The Kalman filter after its gain has settled. With the innovation `z = y − ŷ` around the predicted mean `m`:

    estimate:   m + K z
    predict:    m ← A m + B u + c + L z

`K` and `L` are the `gain` and the `predictor_gain` of `steady_state`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jkf.core.algebra import dot
from jkf.core.gaussian import as_belief
from jkf.core.update import density_terms, log_density
from jkf.filters.base import Filter
from jkf.filters.steady_gain import SteadyState, steady_state
from jkf.models.base import innovation
from jkf.models.fitted import model_in
from jkf.models.initial import Diffuse
from jkf.models.linear import LinearModel
from jkf.runtime.data.record import Sample
from jkf.runtime.warn import warn


class FixedGainState(NamedTuple):
    mean: Float[Array, " n"]  # predicted for the next sample
    k: Int[Array, ""]


class FixedGainEstimate(NamedTuple):
    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]


class SteadyStateFilter(Filter[FixedGainState, FixedGainEstimate]):
    """The Kalman filter with its steady-state gain. It carries no covariance, so it exports as a few lines of C.

    A missing output corrects nothing, and the others keep their gains. `cov` is always that of the steady state, so
    it is too small at the start and after a gap.

    Args:
        model: a `LinearModel` with constant matrices. Of its `initial`, only the mean counts.
    """

    model: LinearModel
    steady: SteadyState

    def __init__(self, model: LinearModel):
        self.model = model_in(model)
        if not isinstance(self.model, LinearModel):
            kind = type(self.model).__name__
            raise TypeError(
                f"model must be a LinearModel, but is a {kind}. Discretise a continuous one with jkf.discretize."
            )
        self.steady = steady_state(self.model)
        if isinstance(self.model.initial, Diffuse):
            warn(
                "The model's initial state is diffuse, which a constant gain cannot resolve. So the filter starts at "
                "zero, and may take long to reach the data. Give the model a Gaussian as initial, or in exported C "
                "set state.mean after init."
            )

    def init(self) -> FixedGainState:
        return FixedGainState(jnp.asarray(as_belief(self.model.prior()).mean, float), jnp.zeros((), int))

    def advance(self, state: FixedGainState, sample: Sample) -> tuple[FixedGainState, FixedGainEstimate]:
        steady = self.steady
        z, observed = innovation(self.model, sample.y, self.model.measure(state.mean, sample).mean)
        # `predictor_gain` already allows for correlated noise, so the model must not see `y` and do the same.
        without_outputs = sample._replace(y=jnp.full_like(sample.y, jnp.nan))
        moved = self.model.move(state.mean, without_outputs, without_outputs).mean
        estimate = FixedGainEstimate(
            mean=state.mean + dot(steady.gain, z),
            cov=steady.cov,
            innovation=jnp.where(observed, z, jnp.nan),
            innovation_cov=steady.innovation_cov,
            log_likelihood=log_density(*density_terms(z, steady.innovation_cov, observed)),
        )
        return FixedGainState(moved + dot(steady.predictor_gain, z), state.k + 1), estimate
