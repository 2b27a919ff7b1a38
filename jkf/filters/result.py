"""What a run returns."""

from typing import Any, Generic

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jkf.filters.estimates import StateEstimates
from jkf.filters.protocols import EstimateT, StateT
from jkf.filters.readings import Schedule
from jkf.models.residuals import StateResidual
from jkf.runtime.warn import NonFiniteWarning, warn


class Result(StateEstimates, Generic[StateT, EstimateT]):
    """What a filter found in a record. Each entry of `totals` and each other field of `estimates` is an attribute.

    Attributes:
        estimates: those of every step, stacked along time, such as `mean` and `cov`.
        totals: the sums over the run, such as `log_likelihood`. Their terms are in `estimates`.
        state: the final state, from which `step`, `run` or `forecast` go on.
        first_bad_step: the first sample at which the run turned non-finite, or -1 if it never did.
        sensors: for a model with sensors, the `Readings` of each by its name.
    """

    estimates: EstimateT
    totals: dict[str, Array]
    state: StateT
    first_bad_step: Int[Array, ""]
    _state_residual: StateResidual | None = eqx.field(default=None, repr=False)
    _schedule: Schedule | None = eqx.field(default=None, repr=False)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and "totals" in vars(self):
            if name in self.totals:
                return self.totals[name]
            if name in self.estimates._fields:
                return getattr(self.estimates, name)
            if name == "sensors" and self._schedule is not None:
                return self._schedule.split(self.estimates, self.first_bad_step)
        raise AttributeError(f"the result has no field {name!r}")

    def _series(self) -> dict[str, Any]:
        return self.estimates._asdict()

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.totals, *self.estimates._fields, *(["sensors"] if self._schedule else [])]


def first_bad(bad: Bool[Array, " T"]) -> Int[Array, ""]:
    return jnp.where(bad.any(), jnp.argmax(bad), -1)


def warn_if_bad(step: int) -> None:
    if step >= 0:
        warn(
            f"The run turned non-finite at step {step}. Look there for a function that returns NaN, a state that "
            "overflows, a time that goes back, or data that a model without noise cannot have produced. If the "
            "problem is only ill-conditioned, use float64 or square_root=True.",
            NonFiniteWarning,
        )
