"""The smoother of an `IMM`, by expectation correction (Barber, 2006).

For each mode `i` now and `j` next, a Rauch-Tung-Striebel step goes from the smoothed state of mode `j` back to the
filtered state of mode `i`, through the transition of mode `j`. The pair has the probability

    P(j next | all samples) · P(i now | j next, all samples),   of which the second is ∝ μᵢ Πᵢⱼ N(m̂ⱼ; m⁺ᵢⱼ, P⁺ᵢⱼ).

Here `μ` is the filtered probability, `m̂ⱼ` the smoothed mean of the next state, and ⁺ marks its prediction from mode
`i`. The pairs are then merged into one Gaussian for each `i`. If no state carries over from one sample to the next, the
density is the same for all `i`, and this is the exact smoother of a hidden Markov model.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import Factor, dot, sandwich, semidefinite_ldl
from jkf.core.gaussian import Belief
from jkf.core.mixture import normalise
from jkf.core.update import condition
from jkf.filters import driver
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.imm import IMM
from jkf.filters.merging import merge_moments, transport
from jkf.filters.result import first_bad
from jkf.filters.smoothing.mixtures import MixtureRows
from jkf.filters.state import FilterState, IMMState
from jkf.filters.times import in_order
from jkf.models.base import space_of
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.blocks import row_at
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.tracing import stack

_MOST_GROWTH = 3.0  # of a mode's filtered covariance by smoothing. A mixture's may rightly grow a little.


class _Filtered(NamedTuple):
    modes: tuple[FilterState, ...]
    samples: tuple[Sample, ...]
    log_probability: Float[Array, " modes"]


class _Smoothed(NamedTuple):
    means: Float[Array, "modes size"]
    covs: Float[Array, "modes dim dim"]
    log_probability: Float[Array, " modes"]


@compiled()
def smooth_modes(imm: IMM, record: Record) -> MixtureRows:
    ready, state, samples = driver.prepare(imm, None, record.samples(), record)

    def forward(state: IMMState, sample: Sample) -> tuple[IMMState, tuple[_Filtered, Array]]:
        state, cycle = ready.cycle(state, sample)
        return state, (_Filtered(cycle.filtered, cycle.samples, cycle.log_probability), ~ready.is_healthy(state, cycle))

    _, (steps, bad) = driver.scan(forward, state, samples, record.active())
    last = row_at(steps, jnp.asarray(record.steps - 1))
    means, covs = stack([mode.belief.moments() for mode in last.modes])
    final = _Smoothed(means, covs, last.log_probability)
    if ready.find_model().continuous:  # A move reads the sample that it reaches.
        steps = steps._replace(samples=jax.tree.map(lambda leaf: jnp.roll(leaf, -1, 0), steps.samples))

    def summarise(smoothed: _Smoothed) -> dict[str, Array]:
        probability = jnp.exp(smoothed.log_probability)
        mean, cov = merge_moments(ready.find_model(), probability, smoothed.means, smoothed.covs)
        return {"mean": mean, "cov": cov, "mode_probability": probability}

    def backward(later: _Smoothed, step: _Filtered) -> tuple[_Smoothed, dict[str, Array]]:
        now = _step_back(ready, step, later)
        return now, summarise(now)

    has_next = jnp.arange(len(record)) < record.steps - 1
    _, rows = driver.scan(backward, final, steps, has_next, reverse=True)
    rows = jax.tree.map(lambda rows, row: rows.at[record.steps - 1].set(row), rows, summarise(final))
    bad |= ~in_order(record)
    return MixtureRows(rows, first_bad(jnp.where(bad.any(), bad, ~jnp.isfinite(rows["mean"]).all(1))))


def _step_back(imm: IMM, step: _Filtered, later: _Smoothed) -> _Smoothed:
    def from_mode(own: FilterState) -> tuple[Array, Array, Array]:
        starts = [mode._replace(belief=own.belief) for mode in step.modes]
        return stack(
            [_smooth_pair(member, starts[j], step.samples[j], later, j) for j, member in enumerate(imm.filters)]
        )

    means, covs, log_densities = stack([from_mode(own) for own in step.modes])  # each indexed [i, j]
    # Without process noise, the merged next state may be impossible for every `i`, and then says nothing about it.
    log_densities = jnp.where(jnp.isfinite(log_densities).any(0), log_densities, 0)
    log_now_given_next, _ = normalise(imm.chain.reverse(step.log_probability)[0] + log_densities)
    log_next_given_now, log_probability = normalise((log_now_given_next + later.log_probability).T)

    def merge(log_weights: Array, means: Array, covs: Array) -> tuple[Array, Array]:
        return merge_moments(imm.find_model(), jnp.exp(log_weights), means, covs)

    return _Smoothed(*jax.vmap(merge)(log_next_given_now.T, means, covs), log_probability)


def _smooth_pair(
    member: GaussianFilter, filtered: FilterState, sample: Sample, later: _Smoothed, j: int
) -> tuple[Float[Array, " size"], Float[Array, "dim dim"], Float[Array, ""]]:
    """The state's moments, given the mode `j` next, whose filter is `member`. Also the next state's log-density."""
    model = member.model
    belief = filtered.belief
    space = space_of(model, belief.mean)
    _, transition = member.time_update(filtered, sample)
    difference = model.state_difference(later.means[j], transition.mean)
    as_measured = transition._replace(mean=jnp.zeros(space.dim))
    update = condition(belief.errors, as_measured, difference, jnp.ones(space.dim, bool))
    error, cov = update.belief.moments()
    later_cov = sandwich(transport(model, later.means[j], transition.mean), later.covs[j])
    cov = _at_most(cov + sandwich(update.gain, later_cov), _MOST_GROWTH * belief.moments()[1])
    mean, cov = space.reset(belief.mean, Belief(error, cov)).moments()
    return mean, cov, update.log_likelihood


def _at_most(smoothed: Float[Array, "dim dim"], limit: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """The smoothed covariance, cut back in any direction in which it exceeds the limit.

    The next state's covariance includes the spread between all modes now. Handed back to each single mode, that would
    grow from step to step where there is little process noise.
    """
    P, limit = jax.lax.stop_gradient((smoothed, limit))
    factor = semidefinite_ldl(jnp.where(jnp.isfinite(limit).all(), limit, 0))  # A diffuse state sets no limit.
    ratios, axes = jnp.linalg.eigh(sandwich(factor.whitening(), P))
    return smoothed - Factor(dot(factor.root(), axes), ratios - ratios.clip(0, 1)).dense()
