"""What a Gaussian filter carries from sample to sample, and what it reports of each."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jkf.core.gaussian import Affine, Belief, surprise
from jkf.core.update import Update
from jkf.runtime.record import Sample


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
        return self.belief.marginal.mean

    @property
    def cov(self) -> Float[Array, "n n"]:
        return self.belief.moments()[1]

    def timed(self, sample: Sample) -> Sample:
        return sample._replace(t=self.k) if sample.t is None else sample

    def before(self, sample: Sample) -> Sample:
        """In continuous time, the sample at which the interval up to this one starts.

        The first interval is empty. One that goes back, which under a trace nobody could refuse, is NaN.
        """
        begun = jnp.where(jnp.isnan(self.last.t), sample.t, self.last.t)
        u = None if sample.u is None else self.last.u[: len(sample.u)]
        return self.last._replace(u=u, t=jnp.where(begun > sample.t, jnp.nan, begun))

    def kept(self, sample: Sample) -> Any:
        """This sample in the form of `last`: its input and time, or where the noises are correlated its output."""
        if not isinstance(self.last, Sample):
            return None if self.last is None else sample.y
        room = self.last.u
        u = room if sample.u is None else jnp.concatenate([sample.u, room[len(sample.u) :]])
        return Sample(None, u, sample.t, None if self.last.entries is None else sample.entries)

    def with_room_for(self, first: Sample) -> "FilterState":
        """The state with a place for inputs of this shape, which `init` may not have known."""
        if not isinstance(self.last, Sample) or first.u is None:
            return self
        room = self.last.u
        fits = room is not None and room.shape[1:] == first.u.shape[1:] and len(room) >= len(first.u)
        return self if fits else self._replace(last=self.last._replace(u=first.u))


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
    gated: Bool[Array, " p"]  # observed, but left out of the update


class Correction(NamedTuple):
    """One measurement, with all that the estimate and the smoother draw from it."""

    prior: Belief
    measurement: Affine
    innovation: Float[Array, " p"]  # around the prior's `mean`, which leaves out what is known of a diffuse start
    observed: Bool[Array, " p"]
    update: Update
    gated: Bool[Array, " p"]

    def estimate(self) -> Estimate:
        update, (z, V) = self.update, surprise(self.prior, self.measurement, self.innovation)
        z = jnp.where(self.observed, z, jnp.nan)
        return Estimate(
            *update.belief.moments(), *self.prior.moments(), z, V, update.gain, update.log_likelihood, self.gated
        )
