"""What `IAKF` and `ISWQO` share: a Kalman filter that learns its process noise `Q` from a sliding window."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import all_finite, inverse, sandwich
from jkf.filters.base import Filter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.rounding import check_estimator
from jkf.filters.state import Estimate
from jkf.models.base import refuse_observation
from jkf.models.fitted import model_in
from jkf.models.linear import LinearModel
from jkf.models.regression import RegressionModel
from jkf.models.varying import at
from jkf.runtime.data.arrays import check_definite
from jkf.runtime.data.limits import WINDOW
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.modules import replaced
from jkf.runtime.warn import warn


class AdaptiveEstimate(NamedTuple):
    """A filter's estimate, with the `Q` that carries `x[k]` to `x[k+1]` and whether this step chose it anew."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    predicted_mean: Float[Array, " n"]
    predicted_cov: Float[Array, "n n"]
    innovation: Float[Array, " p"]
    innovation_cov: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]
    Q: Float[Array, "q q"]
    adapted: Bool[Array, ""]

    @classmethod
    def of(cls, estimate: Estimate, Q: Array, adapted: Array) -> Self:
        return cls(**{name: getattr(estimate, name) for name in cls._fields[:-2]}, Q=Q, adapted=adapted)


class AdaptiveFilter(Filter):
    """Its state holds that of the Kalman filter in `inner`."""

    model: Any
    window: int = eqx.field(static=True)

    def __init__(self, model: LinearModel | RegressionModel, window: int):
        model = model_in(model)
        if not isinstance(model, LinearModel | RegressionModel):
            raise TypeError(f"model must be a LinearModel or a RegressionModel, but is a {type(model).__name__}.")
        refuse_observation(type(self).__name__, model)
        if "Q" in model.varying():
            raise ValueError("Q varies in time, but here it is only the starting value. Give one Q.")
        check_definite("R", model.R, "Q is learned relative to it")
        self.model = model
        self.window = WINDOW.whole("window", window, 2)

    def kalman(self, Q: Array) -> KalmanFilter:
        return KalmanFilter(replaced(self.model, Q=Q))

    def least_noise(self, sample: Sample) -> Array | float:
        """`S R⁻¹ Sᵀ`, the part of `Q` that a correlation with the measurement noise implies."""
        now = at(self.model, sample)
        return sandwich(now.S, inverse(now.R)) if now.correlated else 0.0

    def noise_gain(self, sample: Sample) -> Float[Array, "n q"] | None:
        return at(self.model, sample).G if isinstance(self.model, LinearModel) else None

    def check_digits(self, estimates: Any, record: Record, state: Any) -> None:
        check_estimator(estimates, record, estimates.mean.shape[1])

    def is_healthy(self, state: Any, estimate: AdaptiveEstimate) -> Bool[Array, ""]:
        return super().is_healthy(state, estimate) & all_finite(estimate.Q)

    def prepared(self, state: Any, first: Sample, record: Record | None) -> tuple[Self, Any]:
        ready = self if self.model.states else replaced(self, model=self.model.prepared(first, record))
        return ready, ready.init() if state is None or state.inner.belief is None else state

    def find_run_check(self) -> Callable[[Any, Record], None]:
        def warn_if_short(result: Any, record: Record) -> None:
            if int(result.state.k) == len(record) < self.window:
                warn(
                    f"The record has {len(record)} samples, fewer than the window of {self.window}, so the filter "
                    "runs on the starting Q throughout. Shorten the window to learn Q."
                )

        return warn_if_short
