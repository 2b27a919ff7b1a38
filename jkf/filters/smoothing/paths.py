"""Smoothed paths of a particle filter, by going backwards through the particles that it has stored.

A particle `x` may have come from any forerunner `j`, with odds `wⱼ fⱼ(x)` for its weight and its transition's density
(Godsill, Doucet and West, 2004). Each path chooses by those odds between its own forerunner and a few random others.
That leaves the same distribution as a choice among all, at a cost in proportion to the particles (Bunch and Godsill,
2013). Without a density, a path can only follow its own forerunner.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jkf.filters import driver
from jkf.filters.merging import merge_moments
from jkf.filters.particles.filter import Generation, ParticleFilter
from jkf.filters.particles.resampling import draw_ancestors
from jkf.filters.result import first_bad
from jkf.filters.state import ParticleState
from jkf.filters.times import in_order
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled

_OTHERS = 15
_SMOOTHING = 2**31 - 1  # folded into the filter's key, where the steps fold in their own numbers


@compiled()
def smooth_particles(filter: ParticleFilter, record: Record) -> tuple[dict[str, Array], Int[Array, ""]]:
    """The fields of a `Smoothed` that have a row for each sample, and the first bad step."""
    paths, bad = _draw_paths(filter, record, jax.random.fold_in(filter.key, _SMOOTHING), filter.particles)
    weights = jnp.full(filter.particles, 1 / filter.particles)
    mean, cov = jax.lax.map(lambda points: merge_moments(filter.model, weights, points), paths)
    return {"mean": mean, "cov": cov, "paths": paths}, first_bad(bad)


@compiled()
def draw_particle_path(filter: ParticleFilter, record: Record, key: PRNGKeyArray) -> Float[Array, "T n"]:
    return _draw_paths(filter, record, key, 1)[0][:, 0]


def _draw_paths(filter: ParticleFilter, record: Record, key: PRNGKeyArray, count: int) -> tuple[Array, Array]:
    """So many paths, as an array `(T, count, n)`, and at which samples the filter was not finite."""
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)

    def forward(state: ParticleState, sample: Sample) -> tuple[ParticleState, tuple[Array, Generation, Array]]:
        state, log_likelihood, generation = ready.cycle(state, sample)
        return state, (state.particles, generation, ~jnp.isfinite(log_likelihood))

    def backward(chosen: Array, row: tuple[Array, Array, Generation]) -> tuple[Array, Array]:
        k, particles, (ancestors, forerunners) = row
        others_key, choice_key = jax.random.split(jax.random.fold_in(key, k + 1))
        x = particles[chosen]
        others = jax.random.randint(others_key, (_OTHERS, count), 0, filter.particles, chosen.dtype)
        candidates = jnp.concatenate([chosen[None], others])
        has_density = (forerunners.least_pivots() > 0).all()
        log_odds = jax.vmap(lambda row: forerunners.take(row).log_odds(ready.model, x, has_density))(candidates)
        choice = jnp.where(has_density, jax.random.categorical(choice_key, log_odds, 0), 0)
        return ancestors[candidates[choice, jnp.arange(count)]], x

    end, (particles, generations, bad) = driver.scan(forward, state, samples, record.active())
    chosen = draw_ancestors(jax.random.fold_in(key, 0), end.weights, count)
    rows = jnp.arange(len(record)), particles, generations
    _, paths = driver.scan(backward, chosen, rows, record.active(), reverse=True)
    bad |= ~in_order(record)
    return jnp.where(bad.any(), jnp.nan, paths), bad
