"""The last fit of a linear structure, with the offsets, the drift and the band that `identify` was asked for."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jkf.filters import driver
from jkf.filters.functions import as_filter
from jkf.fitting.constraints import Fixed, Positive
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.fitting.result import Fit, Form
from jkf.fitting.summary import Table, parameter_table
from jkf.identification.amendments import amended, fit_through
from jkf.identification.data import rest
from jkf.identification.data.records import Data
from jkf.likelihood.plain import SQUARED
from jkf.models.disturbed import DisturbedModel, with_trend
from jkf.optimize.minimize import GAUSS_NEWTON
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.record import Record, elapsed
from jkf.runtime.warn import withhold_warnings

_LEVELS = ("offset", "balance")  # the parameters whose place a trend takes
_WANDER = 1e-2  # of an output's variance: what the initial guess of its random walk adds over all records
_MIN_IMPROVEMENT = 1e-4  # of log-likelihood, which ten steps must gain
_MOST_LISTED = 8  # records


class TrendForm(NamedTuple):
    """The model of the `inner` form, with the arguments `levels` and `slopes` of `with_trend`."""

    inner: Any
    levels: tuple[bool, ...]
    slopes: tuple[bool, ...]

    def __call__(self, params: dict[str, Any]) -> DisturbedModel:
        plant = self.inner({name: value for name, value in params.items() if name != "wander"})
        return with_trend(plant, np.array(self.levels), np.array(self.slopes), params.get("wander", 0.0))

    def spare_directions(self) -> bool:
        return self.inner.spare_directions()

    def described(self, fit: Any) -> tuple[str, list[Table] | None]:
        title, tables = self.inner.described(fit)
        if tables is None or "wander" not in fit.params:
            return title, tables
        return title, [*tables, parameter_table(fit, lambda name: name == "wander")]


def fit_linear(data: Data, form: Form, params: Any, criterion: Criterion, options: Options) -> Fit:
    """Fit a discrete linear model. A step test is fitted from rest, but its `model` has an unknown initial state."""
    if data.rows_at_rest is None:
        return fit_plant(data, form, params, criterion, options)
    records = [rest.record_from_rest(data.initial_input, record) for record in data.records]
    fit = fit_plant(data, form, params, criterion, options, rest.FromRest(form, data.initial_input), records)
    return amended(fit, data, _notes=(*fit._notes, rest.NOTE))


def fit_plant(
    data: Data,
    form: Form,
    params: dict[str, Any],
    criterion: Criterion,
    options: Options,
    build: Any = None,
    records: list[Record] | None = None,
    integrating: Any = False,
) -> Fit:
    """Fit the model that `form` makes, with the data's trends added to it.

    Args:
        build, records: what to fit in the place of `form` and of the data's records, if anything.
        integrating: for each output, whether it integrates. Its level is then a state of the plant already.
    """
    nuisance = data.nuisance
    if nuisance.has_trends:
        integrating = np.broadcast_to(integrating, data.outputs)
        form = TrendForm(form, tuple((~integrating).tolist()), tuple((integrating | nuisance.drift).tolist()))
        build = None if build is None else form._replace(inner=build)
        params, options = _with_trends(data, form, params, criterion, options)
    elif nuisance.band and nuisance.band[0] > 0:  # The band cannot see the levels, so they are fitted with the noise.
        levels = {name: params[name] for name in _LEVELS if name in params and not isinstance(params[name], Fixed)}
        params = params | {name: Fixed(_value(level)) for name, level in levels.items()}
        options = options._replace(noise=(options.noise or {}) | levels)

    if build is None:
        fit = run_fit(form, params, data.records, criterion, options)
    else:
        fit = fit_through(build, records or data.records, data, form, params, criterion, options)
    if nuisance.has_trends and np.isfinite(fit.cost):
        fit = _without_idle_wander(fit, data)
        fit = amended(fit, data, _notes=(*fit._notes, *_notes_on_trends(fit, data)))
    if nuisance.band:
        note = f"The errors of the simulation count from {nuisance.band[0]:.4g} to {nuisance.band[1]:.4g} cycles."
        fit = amended(fit, data, _notes=(*fit._notes, f"{note} Outside that band the model may be far off."))
    return fit


def _value(parameter: Any) -> np.ndarray:
    return np.asarray(getattr(parameter, "value", parameter), float)  # A plain number is a free parameter.


def _with_trends(
    data: Data, form: TrendForm, params: dict[str, Any], criterion: Criterion, options: Options
) -> tuple[dict[str, Any], Options]:
    """The parameters with their levels held, and with `wander` if there is a drift."""
    params = dict(params)
    if "offset" in params:
        params["offset"] = Fixed(0 * _value(params["offset"]))
    if "balance" in params:
        params["balance"] = Fixed(_value(params["balance"]))
    if data.nuisance.drift:
        timed = form(jax.tree.map(_value, params, is_leaf=lambda node: hasattr(node, "value"))).continuous
        duration = sum(elapsed(record)[-1] if timed else len(record) for record in data.records)
        wander = Positive(np.squeeze(_WANDER * data.scales[data.inputs :] ** 2 / duration))
        params["wander"] = Fixed(wander.value) if criterion.kind in SQUARED else wander
        if criterion.kind in SQUARED:
            options = options._replace(noise=(options.noise or {}) | {"wander": wander})
    if options.optimizer is None and criterion.kind != "custom":
        options = options._replace(optimizer=GAUSS_NEWTON, by_information=True, min_improvement=_MIN_IMPROVEMENT)
    return params, options


def _without_idle_wander(fit: Fit, data: Data) -> Fit:
    """A drift that is a straight line puts `wander` on its bound of zero, which calls for no warning."""
    uncertainty: Any = jax.device_get(fit._uncertainty)
    idle = np.array([name.startswith("wander") for name in fit.names]) & (
        uncertainty.on_bound | uncertainty.unidentified
    )
    cleared = uncertainty._replace(on_bound=uncertainty.on_bound & ~idle, unidentified=uncertainty.unidentified & ~idle)
    return amended(fit, data, _uncertainty=on_device(cleared), _fixed=tuple((idle | fit._fixed).tolist()))


def _notes_on_trends(fit: Fit, data: Data) -> list[str]:
    """The offsets and slopes, which are states of the model, as the filter knows them at the end of each record."""
    form: Any = fit._form
    model = fit.model
    with withhold_warnings():
        ends = [np.asarray(driver.run(as_filter(model), record).mean)[-1] for record in data.records[:_MOST_LISTED]]
    levels, slopes = np.split(np.array(ends)[:, model.plant.states :].T, [data.outputs])
    unit = "unit of t" if model.needs_times() else "sample"
    more = ", …" if len(data.records) > _MOST_LISTED else ""

    def listed(values: np.ndarray) -> str:
        return ", ".join(f"{value:.4g}" for value in values) + more

    notes = []
    for i, values in zip(np.flatnonzero(form.slopes), slopes, strict=True):
        where = " in the records" if len(ends) > 1 else ""
        notes.append(f"The drift of {data.name(data.inputs + i)} per {unit} is {listed(values)}{where}.")
    for i in np.flatnonzero(~np.array(form.slopes)) if len(ends) > 1 else ():
        name = data.name(data.inputs + i)
        notes.append(
            f"The offsets of {name} in the records, from that of the first, are {listed(levels[i] - levels[i, 0])}."
        )
    return notes
