"""The particle filter's recursion: resample if the weights have become uneven, move, and weigh."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jkf.core.algebra import as_matrix, diagonal
from jkf.core.gaussian import Belief, Gaussian, propagate
from jkf.core.mixture import as_log_likelihood, merge, normalise
from jkf.filters.base import RunCheck
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.merging import merge_moments
from jkf.filters.particles.proposal import Kernels, draw_from_prior, propose
from jkf.filters.particles.resampling import draw_ancestors, effective_size, resample_if_low
from jkf.filters.predictive import Components, Outlook, PredictingFilter
from jkf.filters.result import Result
from jkf.filters.state import FilterState, ParticleState
from jkf.models.base import Model, open_sample
from jkf.models.fitted import model_in
from jkf.models.varying import entries, observation_at
from jkf.runtime.data.arrays import random_key, whole
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.mapping import is_constant
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.jit.tracing import select
from jkf.runtime.warn import warn

_COLLAPSED = 5  # effective particles
_MOST_COMPONENTS = 1000  # that a prediction keeps of each sample, for its intervals


class ParticleEstimate(NamedTuple):
    """The weighted moments of the particles after `y[k]`, and their effective sample size."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    effective_size: Float[Array, ""]
    log_likelihood: Float[Array, ""]


class Generation(NamedTuple):
    """Where the particles of one sample come from."""

    ancestors: Int[Array, " N"]  # of each kernel, among the particles of the sample before
    kernels: Kernels


class _Keys(NamedTuple):
    resampling: PRNGKeyArray
    substeps: PRNGKeyArray
    noise: PRNGKeyArray
    others: PRNGKeyArray


class ParticleFilter(PredictingFilter[ParticleState, ParticleEstimate]):
    """Represents the state by weighted random samples, and so needs neither a Gaussian belief nor a linearisation.

    The exponential of its log-likelihood is an unbiased estimate, and the gradient tends to the exact one as the
    particles become many.

    Args:
        model: any model whose initial state is not diffuse.
        particles: their number. The random error falls as `1 / √particles`.
        key: a JAX random key. The same key gives the same results.

    References:
        Gordon, Salmond and Smith (1993).
    """

    model: Model
    particles: int = eqx.field(static=True)
    key: PRNGKeyArray

    def __init__(self, model: Model, particles: int = 1000, *, key: PRNGKeyArray = None):  # type: ignore[assignment]
        model = model_in(model)
        if not isinstance(model, Model):
            raise TypeError(f"model must be a jkf model, such as a LinearModel, but is a {type(model).__name__}.")
        if key is None:
            raise TypeError("key is missing: a particle filter draws random numbers. Pass key=jax.random.key(0).")
        if GaussianFilter(model).gating:
            raise ValueError("model has a sensor with a gate, which particles cannot use. Give it dof instead.")
        self.model = model
        self.particles = whole("particles", particles, 1)
        self.key = random_key(key)

    def init(self, start: Gaussian | None = None) -> ParticleState:
        """Return the state before any sample, whose particles are drawn from the prior.

        Args:
            start: the prior of `x[0]`. The default is the model's `initial`.
        """
        plain = GaussianFilter(self.model).init(start)
        if plain.belief is None or plain.belief.diffuse is not None:
            raise ValueError(
                "initial is diffuse, and no particles can be drawn from that. Give the model a prior: "
                "model.replace(initial=jkf.Gaussian(mean, cov))."
            )
        N = self.particles
        log_weights = jnp.full(N, -np.log(N), float)
        prior = Kernels(jnp.tile(plain.mean, (N, 1)), plain.cov, log_weights)
        particles = draw_from_prior(self.model, prior, _normal(self._keys(plain.k).noise, (N, plain.belief.dim)))
        last = plain.last if self.model.continuous else open_sample()._replace(y=plain.last)
        return ParticleState(particles, log_weights, plain.k, last, plain.belief, plain.history)

    def advance(self, state: ParticleState, sample: Sample) -> tuple[ParticleState, ParticleEstimate]:
        state, log_likelihood, _ = self.cycle(state, sample)
        weights = state.weights
        mean, cov = merge_moments(self.model, weights, state.particles)
        return state, ParticleEstimate(mean, cov, effective_size(weights), log_likelihood)

    def cycle(self, state: ParticleState, sample: Sample) -> tuple[ParticleState, Float[Array, ""], Generation]:
        """One step, its log-likelihood, and the origin of its particles."""
        keys = self._keys(state.k)
        timed = state.clock.timed(sample)
        ancestors, log_weights = resample_if_low(keys.resampling, state.log_weights)
        kernels = Kernels(*self._move(state, state.particles[ancestors], timed, keys.substeps), log_weights)
        normal = _normal(keys.noise, (self.particles, state.prior.dim))
        particles, log_weights = propose(self.model, kernels, timed, normal, keys.others)
        log_weights, log_sum = normalise(log_weights)
        later = state._replace(particles=particles, log_weights=log_weights, k=state.k + 1, last=_keep(state, sample))
        return later, as_log_likelihood(log_sum), Generation(ancestors, kernels)

    def _keys(self, k: Int[Array, ""]) -> _Keys:
        """They depend on the step alone, so that a run gives the same results however it is cut up."""
        return _Keys(*jax.random.split(jax.random.fold_in(self.key, k), len(_Keys._fields)))

    def _move(self, state: ParticleState, particles: Array, sample: Sample, key: PRNGKeyArray) -> tuple[Array, Array]:
        """The means and the noise of the moves to this sample. At the first sample they are those of the prior."""
        model = self.model
        prior = state.prior
        is_first = state.k == 0
        previous = self._sample_before(state, sample)
        if model.continuous:  # Its first move takes no time, but may add the response to earlier inputs.
            particles = jnp.where(is_first, prior.mean, particles)

        def move(x: Array, normal: Array) -> tuple[Array, Array]:
            mean, _, noise = model.last_substep(x, previous, sample if model.continuous else previous, normal)
            return mean, as_matrix(noise, prior.dim)

        normal = _normal(key, (len(particles), model.substeps - 1, prior.dim))
        is_shared = is_constant(lambda *own: move(*own)[1], particles[0], normal[0])
        means, noise = jax.vmap(move, out_axes=(0, None if is_shared else 0))(particles, normal)
        if not model.continuous:
            means = jnp.where(is_first, prior.mean, means)
        return means, jnp.where(is_first, prior.P, noise)

    def _sample_before(self, state: ParticleState, sample: Sample) -> Sample:
        if self.model.continuous:
            return state.clock.before(sample)
        last = state.last
        k = jnp.maximum(state.k - 1, 0)
        u = None if sample.u is None else select(state.k == 0, sample.u, last.u[: len(sample.u)])
        has_times = jnp.issubdtype(sample.t.dtype, jnp.floating)
        t = jnp.where(jnp.isnan(last.t), sample.t, last.t) if has_times else k
        return Sample(last.y, u, t, entries(self.model, k))

    def anticipate(self, state: ParticleState, sample: Sample) -> tuple[ParticleState, Outlook]:
        later, _, (_, kernels) = self.cycle(state, sample)
        keys = self._keys(state.k)
        sample = state.clock.timed(sample)
        weights = jnp.exp(kernels.log_weights)
        particles = draw_from_prior(self.model, kernels, _normal(keys.noise, (self.particles, state.prior.dim)))
        observation = observation_at(self.model, sample)

        def expect(x: Array, key: PRNGKeyArray) -> tuple[Array, Array, Array, Array]:
            output, _, noise = self.model.measure(x, sample)
            mean, cov = (output, noise) if observation is None else observation.moments_given(output, key)
            return output, diagonal(as_matrix(noise, len(output))), mean, as_matrix(cov, len(output))

        outputs, variances, means, covs = jax.vmap(expect)(particles, jax.random.split(keys.others, self.particles))
        count = min(self.particles, _MOST_COMPONENTS)
        chosen = draw_ancestors(keys.others, weights, count)
        components = Components(jnp.full(count, 1 / count), outputs[chosen], variances[chosen], Packed(observation))
        states = merge_moments(self.model, weights, particles)
        return later, Outlook(*states, *merge(weights, means, covs), (components,))

    def pick(self, state: ParticleState, key: PRNGKeyArray, following: Sample) -> FilterState:
        """One particle, drawn by its weight, as a Kalman filter's state from which a simulation can go on."""
        x = state.particles[jax.random.categorical(key, state.log_weights)]
        belief = Belief(x, jnp.zeros_like(state.prior.P))
        if not self.model.continuous:
            previous = self._sample_before(state, state.clock.timed(following))
            belief = propagate(belief, self.model.allow_differences().move(x, previous, previous))
        return state.clock._replace(belief=select(state.k == 0, state.prior, belief))

    # What the driver asks of a filter.

    @property
    def predicts_gaussians(self) -> bool:
        return False

    @property
    def is_random(self) -> bool:
        return True

    def with_key_folded(self, number: Any) -> Self:
        return replaced(self, key=jax.random.fold_in(self.key, number))

    def prepared(self, state: ParticleState | None, first: Sample, record: Record | None) -> tuple[Self, ParticleState]:
        # A resumed run starts with an interval that its record does not show.
        model = self.model.allow_differences().prepared(first, record if state is None else None)
        ready = replaced(self, model=model)
        state = ready.init() if state is None else state
        return ready, state._replace(last=state.clock.with_room_for(first).last)

    def find_run_check(self) -> RunCheck:
        def check(result: Result, record: Record) -> None:
            self.model.check_run(record, result.mean, result.cov)
            _warn_of_collapse(np.asarray(result.effective_size), self.particles)

        return check


def _normal(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
    """Drawing takes most of a step's time. In single precision, and as one vector, it takes less than half as long."""
    return jax.random.normal(key, (math.prod(shape),), jnp.float32).astype(float).reshape(shape)


def _keep(state: ParticleState, sample: Sample) -> Sample:
    """What the next move needs of this sample. Its time is NaN if it has none."""
    last = state.clock.kept(sample._replace(t=jnp.full((), jnp.nan) if sample.t is None else sample.t))
    return last._replace(y=None if state.last.y is None else sample.y)


def _warn_of_collapse(sizes: Float[np.ndarray, " T"], particles: int) -> None:
    collapsed = np.flatnonzero(sizes < min(_COLLAPSED, 1 + particles / 20))
    if collapsed.size:
        warn(
            f"The particles' weights have collapsed at {len(collapsed)} sample(s), first at {collapsed[0]}: the "
            f"effective size fell to {np.nanmin(sizes):.1f} of {particles}. The estimates and the likelihood may be "
            "far off from there on. Use more particles or a narrower prior, or look for an outlier, or for a Q or an R "
            "that is too small."
        )
