"""The last fit of a linear structure, with the offsets, the drift and the band that `identify` was asked for."""

from typing import Any

import numpy as np

from jkf.fitting.constraints import Fixed
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.fitting.result import Fit, Form
from jkf.identification.amendments import amended, fit_through
from jkf.identification.data import rest
from jkf.identification.data.records import Data
from jkf.identification.trends import TrendForm, notes_on_trends, trend_params, value_of, without_idle_wander
from jkf.runtime.data.record import Record

_OFFSET_PARAMETERS = ("offset", "balance")  # the parameters whose place a trend takes
_MIN_IMPROVEMENT = 1e-4  # of log-likelihood, which ten steps must gain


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
        params, options = trend_params(data, form, params, criterion, options)
        options = options.by_scoring(criterion, _MIN_IMPROVEMENT)
    elif nuisance.band and nuisance.band[0] > 0:
        # Such a band removes constants from the errors, so the offsets are left to the second fit.
        levels = {
            name: params[name] for name in _OFFSET_PARAMETERS if name in params and not isinstance(params[name], Fixed)
        }
        params = params | {name: Fixed(value_of(level)) for name, level in levels.items()}
        options = options._replace(second_fit=(options.second_fit or {}) | levels)

    if build is None:
        fit = run_fit(form, params, data.records, criterion, options)
    else:
        fit = fit_through(build, records or data.records, data, form, params, criterion, options)
    if nuisance.has_trends and np.isfinite(fit.cost):
        fit = without_idle_wander(fit, data)
        fit = amended(fit, data, _notes=(*fit._notes, *notes_on_trends(fit, data)))
    if nuisance.band:
        low, high = nuisance.band
        unit = "sample" if data.records[0].t is None else "unit of t"
        note = (
            f"Only the errors between {low:.4g} and {high:.4g} cycles per {unit} were fitted. Outside that band the "
            "model may be far off."
        )
        fit = amended(fit, data, _notes=(*fit._notes, note))
    return fit
