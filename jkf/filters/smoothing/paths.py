"""Smoothed paths of a particle filter, by going backwards through the particles that it has stored.

The ancestor of a particle `x` is `j` with a probability in proportion to `wⱼ fⱼ(x)`, its weight times its transition
density (Godsill, Doucet and West, 2004). Each path chooses by these backward weights between its own ancestor and a few
random others. That is an MCMC step which leaves the backward kernel invariant, at a cost of O(N) for N paths (Bunch and
Godsill, 2013). If the transition has no density, a path can only follow its own ancestors.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.filters import driver
from jkf.filters.merging import merge_moments
from jkf.filters.particles.filter import Generation, ParticleFilter
from jkf.filters.particles.resampling import draw_ancestors
from jkf.filters.result import first_bad
from jkf.filters.smoothing.mixtures import MixtureRows
from jkf.filters.state import ParticleState
from jkf.filters.times import in_order
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled

_OTHERS = 15
_SMOOTHING = 2**31 - 1  # folded into the filter's key, where the steps fold in their own numbers


@compiled()
def smooth_particles(filter: ParticleFilter, record: Record) -> MixtureRows:
    paths, distinct, bad = _draw_paths(filter, record, jax.random.fold_in(filter.key, _SMOOTHING), filter.particles)
    weights = jnp.full(filter.particles, 1 / filter.particles)
    mean, cov = jax.lax.map(lambda points: merge_moments(filter.model, weights, points), paths)
    return MixtureRows({"mean": mean, "cov": cov, "paths": paths}, first_bad(bad), distinct)


@compiled()
def draw_particle_path(filter: ParticleFilter, record: Record, key: PRNGKeyArray) -> Float[Array, "T n"]:
    return _draw_paths(filter, record, key, 1)[0][:, 0]


def _draw_paths(filter: ParticleFilter, record: Record, key: PRNGKeyArray, count: int) -> tuple[Array, ...]:
    """The paths `(T, count, n)`, how many distinct particles they use at each sample, and which samples are bad."""
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)

    def forward(state: ParticleState, sample: Sample) -> tuple[ParticleState, tuple[Array, Generation, Array]]:
        state, log_likelihood, generation = ready.cycle(state, sample)
        return state, (state.particles, generation, ~jnp.isfinite(log_likelihood))

    def backward(chosen: Array, row: tuple[Array, Array, Generation]) -> tuple[Array, tuple[Array, Array]]:
        k, particles, (ancestors, kernels) = row
        others_key, choice_key = jax.random.split(jax.random.fold_in(key, k + 1))
        x = particles[chosen]
        others = jax.random.randint(others_key, (_OTHERS, count), 0, filter.particles, chosen.dtype)
        candidates = jnp.concatenate([chosen[None], others])
        has_density = (kernels.least_pivots() > 0).all()
        log_backward_weights = jax.vmap(
            lambda row: kernels.take(row).log_backward_weights(ready.model, x, has_density)
        )(candidates)
        choice = jnp.where(has_density, jax.random.categorical(choice_key, log_backward_weights, 0), 0)
        distinct = jnp.zeros(filter.particles, bool).at[chosen].set(True).sum()
        return ancestors[candidates[choice, jnp.arange(count)]], (x, distinct)

    end, (particles, generations, bad) = driver.scan(forward, state, samples, record.active())
    chosen = draw_ancestors(jax.random.fold_in(key, 0), end.weights, count)
    rows = jnp.arange(len(record)), particles, generations
    _, (paths, distinct) = driver.scan(backward, chosen, rows, record.active(), reverse=True)
    bad |= ~in_order(record)
    return jnp.where(bad.any(), jnp.nan, paths), distinct, bad
