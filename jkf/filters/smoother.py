"""The fixed-interval smoother, for every Gaussian filter.

The two classic backward passes fail in opposite places. Bryson and Frazier's inverts nothing, so it is exact
where the process noise is singular, but it subtracts, and so loses all digits after a vague prior. Rauch, Tung
and Striebel's does the reverse. Each step takes the first, unless its subtraction cancels.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jkf.core.algebra import diagonal, dot, rounding, sandwich
from jkf.core.gaussian import Affine, Belief, exact_dot
from jkf.core.update import condition, masked
from jkf.filters.gaussian import Correction, FilterState, GaussianFilter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.result import first_bad
from jkf.models.base import replaced
from jkf.runtime.frames import Tabular
from jkf.runtime.record import Record, Sample


class Smoothed(Tabular):
    """The state at each sample, given the whole record."""

    mean: Float[Array, "T n"]
    cov: Float[Array, "T n n"]
    first_bad_step: Int[Array, ""]

    def _series(self) -> dict[str, Any]:
        return {"mean": self.mean, "cov": self.cov}


class _Adjoint(NamedTuple):
    """The slope and the negative curvature of the log-likelihood of later samples, in the mean."""

    score: Float[Array, " n"]
    information: Float[Array, "n n"]

    def through(self, A: Float[Array, "n n"]) -> "_Adjoint":
        return _Adjoint(dot(self.score, A), sandwich(A.T, self.information))


class _Stored(NamedTuple):
    filtered: Belief
    own: _Adjoint  # of this step's sample alone
    kept: Float[Array, "n n"]  # I − K C


def _stored(correction: Correction) -> _Stored:
    update, C = correction.update, masked(correction.measurement, correction.observed & ~correction.gated).matrix
    weighted = dot(C.T, update.precision)
    own = _Adjoint(dot(weighted, correction.innovation), dot(weighted, C))
    return _Stored(update.belief, own, jnp.eye(C.shape[1]) - dot(update.gain, C))


def _rauch_step(filtered: Belief, transition: Affine, later: Belief) -> Belief:
    """Condition on the next state as if it were measured, then average over what is known of it."""
    update = condition(filtered, transition, later.mean - transition.mean, jnp.ones(len(later.mean), bool))
    given, J = update.belief, update.gain
    diffuse = None if given.diffuse is None or later.diffuse is None else given.diffuse + exact_dot(J, later.diffuse)
    return Belief(given.mean, given.P + sandwich(J, later.P), diffuse)


def _backward(carry: tuple[Belief, _Adjoint], step: tuple[_Stored, Affine, Array]) -> tuple[Any, Any]:
    (later, adjoint), ((filtered, own, kept), transition, final) = carry, step
    adjoint, P = adjoint.through(transition.matrix), filtered.P
    smoothed = Belief(filtered.mean + dot(P, adjoint.score), P - sandwich(P, adjoint.information), filtered.diffuse)

    subtracted = dot(jnp.abs(P), jnp.sqrt(jnp.abs(diagonal(adjoint.information)))) ** 2
    accurate = (subtracted * rounding() ** 0.3 <= diagonal(smoothed.P)).all() & ~filtered.is_diffuse
    smoothed = jax.lax.cond(accurate | final, lambda: smoothed, lambda: _rauch_step(filtered, transition, later))
    return (smoothed, jax.tree.map(jnp.add, own, adjoint.through(kept))), (smoothed.mean, smoothed.cov)


@jax.jit
def smooth_record(filter: GaussianFilter, record: Record) -> Smoothed:
    # Several diffuse states that the first samples barely separate leave huge variances; factors keep their digits.
    prior = filter.init().belief
    if isinstance(filter, KalmanFilter) and (
        prior is None or (prior.diffuse is not None and prior.diffuse.shape[1] > 2)
    ):
        filter = replaced(filter, square_root=True)
    ready, state, samples = filter.start(None, record.samples(), record)

    def forward(state: FilterState, sample: Sample) -> tuple[FilterState, Any]:
        state, correction, transition = ready.cycle(state, sample)
        return state, (_stored(correction), transition, ready.healthy(state, correction.update))

    state, (stored, transitions, healthy) = jax.lax.scan(forward, state, samples)
    if ready.model.continuous:
        transitions = jax.tree.map(lambda leaf: jnp.roll(leaf, -1, axis=0), transitions)
    nothing_later = jax.tree.map(lambda leaf: jnp.zeros_like(leaf[0]), stored.own)
    final = jnp.arange(len(record)) == len(record) - 1
    start = (state.belief._replace(spread=state.belief.P), nothing_later)
    _, (mean, cov) = jax.lax.scan(_backward, start, (stored, transitions, final), reverse=True)
    return Smoothed(mean, cov, first_bad(healthy))
