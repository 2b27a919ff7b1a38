"""What a fit is asked to minimise."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.filters.band import BandErrors, Weighting
from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.driver import model_of
from jkf.filters.prediction import Ahead
from jkf.filters.simulator import Simulator
from jkf.likelihood.functions import innovation_cost, log_likelihood
from jkf.likelihood.plain import SQUARED
from jkf.likelihood.truth import AGAINST_TRUTH
from jkf.models.base import refuse_observation
from jkf.runtime.data.arrays import choice, shape_error
from jkf.runtime.data.limits import HORIZON
from jkf.runtime.data.record import Record
from jkf.runtime.jit.tracing import namespace

_LONGEST_WINDOW = 128


class SquaresPrior(NamedTuple):
    """The log-prior `other − ½ Σ residuals²`. Gauss-Newton linearises the residuals, as it does the errors."""

    residuals: Callable[[Any], Float[Array, " k"]]
    other: Any  # a further log-prior, or None

    def __call__(self, params: Any, residuals: Array | None = None) -> Float[Array, ""]:
        residuals = self.residuals(params) if residuals is None else residuals
        return (0 if self.other is None else self.other(params)) - (residuals**2).sum() / 2


class Criterion(NamedTuple):
    kind: str = "likelihood"  # or one of SQUARED or AGAINST_TRUTH, or "custom"
    horizon: int = 1
    custom: Callable[..., Array] | None = None
    prior: Callable[[Any], Array] | SquaresPrior | None = None
    weights: Any = None  # of each output's error in a squared cost
    band: Weighting | None = None  # the filter through which a simulation's errors pass

    @classmethod
    def of(cls, objective: Any, horizon: int = 1, prior: Any = None) -> "Criterion":
        """From the arguments of `fit`, which it checks."""
        if objective is log_likelihood:
            objective = "likelihood"
        elif objective is innovation_cost:
            objective = "innovations"
        named = "objective, unless it is a function,"
        kind = "custom" if callable(objective) else choice(named, objective, "likelihood", *SQUARED, *AGAINST_TRUTH)
        if prior is not None and (kind in SQUARED or not callable(prior)):
            raise ValueError(
                "prior must be a function from params to a log-density, added to a likelihood. "
                "To regularise a squared cost, pass a function as objective."
            )
        if HORIZON.whole("horizon", horizon, 1) > 1 and kind != "innovations":
            raise ValueError(f"horizon is {horizon}, which only objective='innovations' can use. Pass that too.")
        return cls(kind, horizon, objective if kind == "custom" else None, prior)

    def filter(self, built: Any) -> Filter:
        """The filter whose terms add up to the cost."""
        filter = as_filter(built)
        if self.kind in SQUARED:
            refuse_observation(f"objective={self.kind!r}", filter.find_model())
        if self.kind == "simulation":
            model = model_of(filter)
            if model is None:
                raise TypeError(f"{type(built).__name__} holds no model to simulate. Let build return a model.")
            simulator = Simulator(model, self.weights)
            return simulator if self.band is None else BandErrors(simulator, self.band)
        if self.kind == "innovations" and (self.horizon > 1 or self.weights is not None):
            return Ahead(filter, self.horizon, self.weights)
        return filter

    def custom_cost(self, built: Any, record: Record) -> Float[Array, ""]:
        """The user's objective gets the whole record as `y` if that holds more than `y`, `u` and `t`."""
        assert self.custom is not None
        is_plain = record.x is None and record.variances is None and record.initial is None
        data = (record.y, record.u, record.t) if is_plain else (record, None, None)
        return as_scalar("objective", self.custom(built, *data))

    def window(self, steps: int) -> int:
        """Over how many samples the terms of a squared cost may be correlated."""
        if self.kind != "simulation" and self.horizon == 1:
            return 1
        return max(min(int(1.5 * steps**0.5), _LONGEST_WINDOW), 2 * self.horizon)


def as_scalar(name: str, value: Any) -> Float[Array, ""]:
    if jnp.shape(value):
        raise shape_error(f"what {name} returns", jnp.shape(value), (), "return one number, such as a sum")
    return jnp.asarray(value, float)


def unit_of(kind: str, value: Float[Array, ""], observations: Array | int) -> Float[Array, ""]:
    """The change in an objective that weighs as much as one unit of log-likelihood."""
    xp = namespace(value, observations)
    if kind in ("likelihood", "state_likelihood"):
        return xp.ones_like(value)
    return 2 * xp.abs(value) / xp.maximum(observations, 1)
