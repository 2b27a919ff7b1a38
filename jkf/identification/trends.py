"""The offsets and the drift of a fit: their form, their parameters, and what the printed fit says of them."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jkf.filters import driver
from jkf.filters.default import as_filter
from jkf.fitting.constraints import Constraint, Fixed, Positive
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.fitting.space import Space
from jkf.fitting.summary import Table, parameter_table
from jkf.identification.amendments import amended
from jkf.identification.data.records import Data
from jkf.likelihood.plain import SQUARED
from jkf.models.disturbed import DisturbedModel, with_trend
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.record import elapsed
from jkf.runtime.warn import withhold_warnings

_WANDER = 1e-2  # of an output's variance: what the initial guess of its random walk adds over all records
_MOST_LISTED = 8  # records


class TrendForm(NamedTuple):
    """The model of the `inner` form, with the arguments `levels` and `slopes` of `with_trend`."""

    inner: Any
    levels: tuple[bool, ...]
    slopes: tuple[bool, ...]

    def __call__(self, params: dict[str, Any]) -> DisturbedModel:
        plant = self.inner({name: value for name, value in params.items() if name != "wander"})
        return with_trend(plant, np.array(self.levels), np.array(self.slopes), params.get("wander", 0.0))

    def is_overparametrised(self) -> bool:
        return self.inner.is_overparametrised()

    def described(self, fit: Any) -> tuple[str, list[Table] | None]:
        title, tables = self.inner.described(fit)
        if tables is None or "wander" not in fit.params:
            return title, tables
        return title, [*tables, parameter_table(fit, lambda name: name == "wander")]


def value_of(parameter: Any) -> np.ndarray:
    """The initial guess in a constraint, or the plain number."""
    return np.asarray(parameter.value if isinstance(parameter, Constraint) else parameter, float)


def trend_params(
    data: Data, form: TrendForm, params: dict[str, Any], criterion: Criterion, options: Options
) -> tuple[dict[str, Any], Options]:
    """The parameters of a fit with trends, and its options.

    `offset` and `balance` are held, because the trends take their place. A drift adds `wander`. A squared cost does not
    determine that, so the options then leave it to the second fit.
    """
    params = dict(params)
    if "offset" in params:
        params["offset"] = Fixed(np.zeros_like(value_of(params["offset"])))
    if "balance" in params:
        params["balance"] = Fixed(value_of(params["balance"]))
    if data.nuisance.drift:
        timed = form(Space(params).start()).continuous
        duration = sum(elapsed(record)[-1] if timed else len(record) for record in data.records)
        wander = Positive(np.squeeze(_WANDER * data.scales[data.inputs :] ** 2 / duration))
        params["wander"] = Fixed(wander.value) if criterion.kind in SQUARED else wander
        if criterion.kind in SQUARED:
            options = options._replace(second_fit=(options.second_fit or {}) | {"wander": wander})
    return params, options


def without_idle_wander(fit: Fit, data: Data) -> Fit:
    """A drift that is a straight line puts `wander` on its bound of zero, which calls for no warning."""
    uncertainty: Any = jax.device_get(fit._uncertainty)
    is_wander = np.array([name.startswith("wander") for name in fit.names])
    idle = is_wander & (uncertainty.on_bound | uncertainty.unidentified)
    cleared = uncertainty._replace(on_bound=uncertainty.on_bound & ~idle, unidentified=uncertainty.unidentified & ~idle)
    return amended(fit, data, _uncertainty=on_device(cleared), _fixed=tuple((idle | fit._fixed).tolist()))


def notes_on_trends(fit: Fit, data: Data) -> list[str]:
    """The offsets and slopes, which are states of the model, as the filter knows them at the end of each record."""
    form: Any = fit._form
    model = fit.model
    with withhold_warnings():
        ends = [np.asarray(driver.run(as_filter(model), record).mean)[-1] for record in data.records[:_MOST_LISTED]]
    levels, slopes = np.split(np.array(ends)[:, -data.outputs - sum(form.slopes) :].T, [data.outputs])
    unit = "unit of t" if model.needs_times() else "sample"
    more = ", …" if len(data.records) > _MOST_LISTED else ""

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.4g}" for value in values) + more

    notes = []
    for i, values in zip(np.flatnonzero(form.slopes), slopes, strict=True):
        if not form.levels[i]:  # The slope of an integrating output is mostly that of its record's balance.
            continue
        where = " in the records" if len(ends) > 1 else ""
        notes.append(f"The drift of {data.name(data.inputs + i)} per {unit} is {listed(values)}{where}.")
    for i in np.flatnonzero(~np.array(form.slopes)) if len(ends) > 1 else ():
        name = data.name(data.inputs + i)
        notes.append(
            f"The offsets of {name} in the records, from that of the first, are {listed(levels[i] - levels[i, 0])}."
        )
    return notes
