"""Paths from the joint posterior of the states.

The smoothed mean of a linear model is a draw from its posterior if the prior's mean, each transition and each
measurement are first moved by a draw of their own noise. That needs no inverse, so singular noise is no special case.
"""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.core.algebra import diagonal, dot
from jkf.core.gaussian import Affine
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.smoother import backward, begun, forward
from jkf.filters.state import FilterState
from jkf.models.base import Model
from jkf.runtime.compiling import compiled
from jkf.runtime.record import Record, Sample


class _Departures(Model):
    """From a filter's predicted means, under the maps that it has used. Each sample brings its own."""

    linear: ClassVar[bool] = True

    def prior(self) -> None:
        return None

    def move(self, x: Float[Array, " n"], sample: Any, following: Sample) -> Affine:
        return sample.entries["move"].shifted(x)

    def measure(self, x: Float[Array, " n"], sample: Any) -> Affine:
        return sample.entries["measure"].shifted(x)


@compiled()
def draw_path(filter: GaussianFilter, record: Record, key: PRNGKeyArray) -> Float[Array, "T n"]:
    ready, state, samples = begun(filter, record)
    model, belief, (start_key, key) = ready.model, state.belief, jax.random.split(key)
    _, steps = forward(ready, state, samples, record, full=True)
    n, origins = len(belief.mean), steps.origin

    def disturbed(k: Array, step: Any, following: Array) -> Sample:
        normal = jax.random.normal(jax.random.fold_in(key, k), (n + len(step.innovation),))
        onward = step.transition._replace(mean=model.state_difference(step.transition.mean, following))
        onward = onward.shifted(model.state_difference(step.origin, step.stored.filtered.mean))
        seen = Affine(jnp.zeros_like(step.innovation), step.measurement.matrix, step.weighed)
        maps = {
            "move": onward._replace(mean=onward.draw(normal[:n])),
            "measure": seen._replace(mean=seen.draw(normal[n:])),
        }
        return Sample(step.innovation, entries=maps)  # type: ignore[arg-type]

    shaken = jax.vmap(disturbed)(jnp.arange(len(record)), steps, jnp.roll(origins, -1, 0))
    moved = dot(Affine(belief.mean, jnp.eye(n), belief.P).noise_factor().root(), jax.random.normal(start_key, (n,)))
    linear, first = KalmanFilter(_Departures(), ready.square_root), FilterState(belief._replace(mean=moved), state.k)
    rows = backward(linear.model, *forward(linear, first, shaken, record, full=False), record)
    return jnp.where(jnp.isinf(diagonal(rows.cov)), jnp.nan, origins + rows.mean)
