"""The warning that sigma points lie on both sides of a jump in `f` or `h`, which makes their mean nonsense.

Between two points, a smooth function changes about as its Jacobians there say. The pair that departs most from that
is bisected: a curve then straightens out, and a jump stays.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, diagonal, dot, reciprocal, root, sandwich
from jkf.core.gaussian import Affine, Belief
from jkf.models.base import space_of
from jkf.models.varying import entries
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.warn import warn

if TYPE_CHECKING:
    from jkf.filters.unscented import UnscentedKalmanFilter

Moments = tuple[Array, Array]  # means and covariances

_SUSPECTS = 8  # how many steps are bisected
_BISECTIONS = 16
_HARMFUL = 3.0  # a jump of so many standard deviations of the prediction; dry friction makes smaller ones


def warn_of_jumps(
    filter: UnscentedKalmanFilter, record: Record, first: Any, predicted: Moments, filtered: Moments
) -> None:
    """Check `h` around the predicted states and `f` around the filtered ones. The record begins at step `first`."""
    if len(record) > 1 and not filter.varying():
        record = record.padded()
        predicted, filtered = jax.tree.map(lambda rows: _pad(np.asarray(rows), len(record)), (predicted, filtered))
    sizes, steps = jax.device_get(_jumps(filter, record, np.int32(first), predicted, filtered))
    for name, argument, size, step in zip("hf", ("residual", "state_residual"), sizes, steps, strict=False):
        if size > _HARMFUL:
            warn(
                f"At step {step} the unscented filter's points straddle a jump in {name}, so their mean is wrong. If "
                f"{name} wraps an angle, give the model {argument}=jkf.AngleResidual(); else use ExtendedKalmanFilter."
            )


def _pad(rows: np.ndarray, steps: int) -> np.ndarray:
    """Repeat the last mean with the covariance zero, so that the points coincide and straddle nothing."""
    return np.pad(rows, [(0, steps - len(rows))] + [(0, 0)] * (rows.ndim - 1), "edge" if rows.ndim == 2 else "constant")


@compiled()
def _jumps(
    filter: UnscentedKalmanFilter, record: Record, first: Array, predicted: Moments, filtered: Moments
) -> tuple[Array, Array]:
    """The sizes and the steps of the largest jump in `h`, and in discrete time of the largest in `f`."""
    model = filter.model.allow_differences()
    k = first + jnp.arange(len(record))
    samples = record.samples(entries(model, k))._replace(t=k if record.t is None else record.t)
    if model.find_sensors() is not None:
        model = model.prepared(jax.tree.map(lambda leaf: leaf[0], samples), record)
    if model.blank_history() is not None:  # A model with a dead time reads the inputs that have arrived.
        samples = model.scheduled(samples, first, None, 0)[0]

    def measure(x: Array, sample: Sample) -> Affine:
        return jax.tree.map(lambda part: jnp.where(jnp.isnan(sample.y).all(), 0, part), model.measure(x, sample))

    def move(x: Array, sample: Sample) -> Affine:
        return model.move(x, sample, sample)

    found = [_largest_jump(filter, measure, model.difference, predicted, samples)]
    if not model.continuous:  # The flow of a differential equation has no jumps.
        found.append(_largest_jump(filter, move, model.state_difference, filtered, samples))
    return jnp.stack([size for size, _ in found]), k[jnp.stack([step for _, step in found])]


def _largest_jump(
    filter: UnscentedKalmanFilter,
    around: Callable[[Array, Sample], Affine],
    subtract: Callable[..., Array],
    moments: Moments,
    samples: Sample,
) -> tuple[Array, Array]:
    """Its size in standard deviations, and its step."""
    means, covs = moments
    space = space_of(filter.model, means[0])

    def departure(sample: Sample, a: Array, b: Array, weights: Array) -> Float[Array, ""]:
        """The part of the change from `a` to `b` that the trapezoidal rule does not explain."""
        left, right = around(a, sample), around(b, sample)
        unexplained = subtract(right.mean, left.mean) - dot(left.matrix + right.matrix, space.minus(b, a)) / 2
        return jnp.nan_to_num(jnp.abs(unexplained * weights).max())

    def find_worst_point(row: tuple[Array, Array, Sample]) -> tuple[Array, Array, Array]:
        x, P, sample = row
        points, _, _ = filter._sigma_points(Belief(x, P))
        _, A, noise = around(x, sample)
        std = root(diagonal(sandwich(A, P) + as_matrix(noise, len(A))))
        weights = reciprocal(std, std > 0)
        sizes = jax.vmap(lambda point: departure(sample, x, point, weights))(points)
        return sizes.max(), points[sizes.argmax()], weights

    sizes, points, weights = jax.lax.map(find_worst_point, (means, covs, samples))

    def bisect(step: Array) -> Array:
        sample = jax.tree.map(lambda leaf: leaf[step], samples)

        def halve(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            a, b, _size = carry
            ends = jnp.stack([a, space.plus(a, space.minus(b, a) / 2), b])
            sizes = jax.vmap(lambda a, b: departure(sample, a, b, weights[step]))(ends[:2], ends[1:])
            return ends[sizes.argmax()], ends[sizes.argmax() + 1], sizes.max()

        return jax.lax.fori_loop(0, _BISECTIONS, halve, (means[step], points[step], sizes[step]))[2]

    _, steps = jax.lax.top_k(sizes, min(_SUSPECTS, len(sizes)))
    jumps = jax.vmap(bisect)(steps)
    return jumps.max(), steps[jumps.argmax()]
