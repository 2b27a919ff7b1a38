"""What the filters carry from sample to sample, and what a Gaussian one reports of each."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import Factor, ldl
from jkf.core.gaussian import Affine, Belief, Evidence, innovation_moments, propagate
from jkf.core.student import Weights
from jkf.core.update import Update
from jkf.filters.protocols import State
from jkf.runtime.data.arrays import Numbers, covariance, on_device, vector
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.promotion import standard_promotion
from jkf.runtime.jit.tracing import namespace


class FilterState(NamedTuple):
    """All that a Kalman filter carries from one sample to the next.

    After a step, `mean` and `cov` are the prediction for the next sample in discrete time. In continuous time
    they are the estimate at the last sample, because the time of the next is not yet known.
    """

    belief: Any  # a Belief, or None until the first regressors tell the number of states
    k: Int[Array, ""]
    last: Any = None  # for the next prediction: the last Sample in continuous time, the last y if the model has S
    anchor: Any = None  # the predicted mean, for a filter that linearises the transition there
    history: Any = None  # of the inputs, for a model with a dead time

    @property
    @standard_promotion
    def mean(self) -> Float[Array, " n"]:
        return self.belief.marginal.mean

    @property
    @standard_promotion
    def cov(self) -> Float[Array, "n n"]:
        return self.belief.moments()[1]

    @standard_promotion
    def replace(self, *, mean: Numbers = None, cov: Numbers = None) -> "FilterState":
        """Set the mean or the covariance, as for a constraint or a reset.

        Args:
            mean: the new mean, of shape `(n,)`.
            cov: the new covariance: a scalar, a diagonal or a matrix. After it, no state is diffuse.

        Returns:
            A changed copy of the state.
        """
        belief = self.belief
        if belief is None:
            raise ValueError(
                "state has no size yet, since the regressors tell that. Start from init(jkf.Gaussian(...))."
            )
        n = len(belief.mean)
        xp = namespace(self, mean, cov)
        if cov is not None:
            P = covariance("cov", cov, belief.dim, varying=False, dense=True)
            diffuse = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), belief.diffuse)
            evidence = None if belief.evidence is None else Evidence.none(*diffuse.shape)
            belief = Belief(self.mean, ldl(P) if isinstance(belief.spread, Factor) else P, diffuse, evidence)
        if mean is None:
            return self._replace(belief=on_device(belief))
        mean = vector("mean", mean, n, "state")
        known = 0 if belief.evidence is None else xp.asarray(belief.diffuse) @ xp.asarray(belief.evidence.estimate)
        belief = on_device(belief._replace(mean=xp.asarray(mean) - known))
        return self._replace(belief=belief, anchor=None if self.anchor is None else mean)

    def timed(self, sample: Sample) -> Sample:
        """The sample, with the step as its time if it has none."""
        return sample._replace(t=self.k) if sample.t is None else sample

    def before(self, sample: Sample) -> Sample:
        """In continuous time, the sample at which the interval up to this one begins.

        The first interval is empty. An interval that goes back, which cannot be refused under jit, begins at NaN.
        """
        t = jnp.where(jnp.isnan(self.last.t), sample.t, self.last.t)
        u = None if sample.u is None else self.last.u[: len(sample.u)]
        return self.last._replace(u=u, t=jnp.where(t > sample.t, jnp.nan, t))

    def kept(self, sample: Sample) -> Any:
        """What `last` holds after this sample."""
        if not isinstance(self.last, Sample):
            return None if self.last is None else sample.y
        buffer = self.last.u
        u = buffer if sample.u is None else jnp.concatenate([sample.u, buffer[len(sample.u) :]])
        return Sample(None, u, sample.t, None if self.last.entries is None else sample.entries)

    def with_room_for(self, first: Sample) -> "FilterState":
        """The state with a buffer for inputs of this shape, which `init` may not have known."""
        if not isinstance(self.last, Sample) or first.u is None:
            return self
        buffer = self.last.u
        fits = buffer is not None and buffer.shape[1:] == first.u.shape[1:] and len(buffer) >= len(first.u)
        return self if fits else self._replace(last=self.last._replace(u=first.u))


class IMMState(NamedTuple):
    """The state of each mode's filter, and the log of each mode's probability at the next sample."""

    modes: tuple[FilterState, ...]
    log_probability: Float[Array, " modes"]

    @property
    def mode_probability(self) -> Float[Array, " modes"]:
        return jnp.exp(self.log_probability)

    @property
    def k(self) -> Int[Array, ""]:
        return self.modes[0].k


class ParticleState(NamedTuple):
    """The `particles` and their `weights` describe the state at the last sample, in discrete time too."""

    particles: Float[Array, "N n"]
    log_weights: Float[Array, " N"]
    k: Int[Array, ""]
    last: Sample  # from which the next move starts
    prior: Belief  # of the state at the first sample
    history: Any = None  # of the inputs, for a model with a dead time

    @property
    def weights(self) -> Float[Array, " N"]:
        return jnp.exp(self.log_weights)

    @property
    def clock(self) -> FilterState:
        """A Kalman filter's state without a belief, at the same place in the record."""
        return FilterState(None, self.k, self.last, None, self.history)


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
    """One measurement update, with all that the estimate and the smoother need of it."""

    prior: Belief
    measurement: Affine | Callable[[], Affine]  # With sensors it is worked out only if something asks for it.
    innovation: Float[Array, " p"]  # around the prior's `mean`, which leaves out what is known of a diffuse state
    observed: Bool[Array, " p"]
    update: Update
    gated: Bool[Array, " p"]
    weights: Weights | None = None  # under Student's t
    errors: Belief | None = None  # around the prior's mean, before the reset to the updated one
    parts: tuple["Correction", ...] = ()  # one for each sensor, in the order in which they were made
    innovation_cov: Float[Array, "p p"] | None = None  # with sensors, and NaN for those without a reading

    def linearisation(self) -> Affine:
        """The measurement, of all outputs."""
        return self.measurement if isinstance(self.measurement, Affine) else self.measurement()

    def expected(self) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
        """The output's mean and covariance before the sample."""
        return propagate(self.prior._replace(spread=self.prior.P), self.linearisation()).moments()

    def estimate(self) -> Estimate:
        update = self.update
        z, V = self.innovation, self.innovation_cov
        if V is None:
            z, V = innovation_moments(self.prior, self.linearisation(), z)
        z = jnp.where(self.observed, z, jnp.nan)
        return Estimate(
            *update.belief.moments(), *self.prior.moments(), z, V, update.gain, update.log_likelihood, self.gated
        )


def kalman_state(state: object) -> FilterState | None:
    """The state itself if it is a Kalman filter's, or else the first such among its fields."""
    parts = [state, *state] if isinstance(state, tuple) else []
    return next((part for part in parts if isinstance(part, FilterState)), None)


def find_clock(state: object) -> FilterState | None:
    """A Kalman filter's state that tells how far in the record this state is."""
    if isinstance(state, IMMState):
        return state.modes[0]
    return state.clock if isinstance(state, ParticleState) else kalman_state(state)


def is_belief(node: object) -> bool:
    return isinstance(node, Belief)


def beliefs_in(state: State) -> list[Belief]:
    return [node for node in jax.tree.leaves(state, is_belief) if is_belief(node)]


def check_sized(state: State) -> None:
    """Refuse a compound state that would change its shape at the first sample, which a scan does not allow."""
    nodes = jax.tree.leaves(state, lambda node: isinstance(node, FilterState))
    if any(isinstance(node, FilterState) and node.belief is None for node in nodes):
        raise ValueError(
            "a member of this filter has no size yet, since the regressors tell that. Give its RegressionModel a Q "
            "with one entry for each coefficient."
        )
