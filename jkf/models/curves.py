"""A linear plant between static curves: Hammerstein's model, Wiener's, or both."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.gaussian import Affine
from jkf.models.fitted_range import warn_if_beyond
from jkf.models.initial import Initial
from jkf.models.wrapping import Wrapper
from jkf.runtime.data.arrays import device
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.tracing import namespace


class Polyline(NamedTuple):
    """Straight between its knots, and straight on beyond the first and the last."""

    knots: Float[Array | np.ndarray, " k"]
    values: Float[Array | np.ndarray, " k"]

    def __call__(self, x: Any) -> Any:
        xp = namespace(self, x)
        knots, values = map(xp.asarray, self)
        slopes = xp.diff(values) / xp.diff(knots)
        bends = xp.diff(slopes) * xp.maximum(xp.asarray(x)[..., None] - knots[1:-1], 0)
        return values[0] + slopes[0] * (x - knots[0]) + bends.sum(-1)


class CurvedModel(Wrapper):
    """The `plant` gets each input through its curve. Each output passes through its own, and then gets the noise.

    A curve maps a number to a number, and None stands for none. `fitted_limits` holds the least and the most of the
    inputs and outputs that the curves were fitted to.
    """

    input_curves: tuple[Any, ...]
    output_curves: tuple[Any, ...]
    fitted_limits: Float[Array, "2 m+p"]

    def __init__(self, plant: Any, input_curves: Any, output_curves: Any, initial: Initial, fitted_limits: Any):
        self.plant = plant
        self.input_curves = tuple(input_curves)
        self.output_curves = tuple(output_curves)
        self.initial = initial
        self.fitted_limits = device(fitted_limits)

    @property
    def linear(self) -> bool:  # type: ignore[override]
        """In the state, which is what a filter asks."""
        return all(curve is None for curve in self.output_curves)

    def _inner(self, sample: Sample) -> Sample:
        return sample._replace(u=_through(self.input_curves, sample.u))

    def scheduled(self, samples: Sample, k: Any, history: Any, length: Any) -> tuple[Sample, Any]:
        inner, history = self.plant.scheduled(jax.vmap(self._inner)(samples), k, history, length)
        return inner._replace(u=samples.u), history

    def move(self, x: Float[Array, " n"], sample: Sample, following: Sample) -> Affine:
        return self.plant.move(x, self._inner(sample), following)

    def measure(self, x: Float[Array, " n"], sample: Sample) -> Affine:
        mean, matrix, noise = self.plant.measure(x, self._inner(sample))
        if self.linear:
            return Affine(mean, matrix, noise)
        mean, derivatives = jax.jvp(lambda w: _through(self.output_curves, w), (mean,), (jnp.ones_like(mean),))
        return Affine(mean, derivatives[:, None] * matrix, noise)

    @property
    def has_run_check(self) -> bool:
        return True

    def check_run(self, record: Record, x: Array, P: Array | None = None) -> None:
        curved = [curve is not None for curve in self.input_curves + self.output_curves]
        signals = np.where(curved, np.hstack([record.u, record.y]), np.nan)  # type: ignore[list-item]
        warn_if_beyond(signals, np.asarray(self.fitted_limits), len(self.input_curves))


def _through(curves: tuple[Any, ...], x: Float[Array, " c"]) -> Float[Array, " c"]:
    return jnp.stack([x[j] if curve is None else curve(x[j]) for j, curve in enumerate(curves)])
