"""The fit of the curves and the linear block together."""

from typing import Any

import jax
import numpy as np

from jkf.filters.simulator import Simulator
from jkf.fitting.constraints import Constraint, Covariance, Fixed, Increasing, Pinned, Positive
from jkf.fitting.criterion import Criterion, SquaresPrior
from jkf.fitting.fit import Options, run_fit
from jkf.fitting.result import Fit
from jkf.fitting.space import Space
from jkf.identification.amendments import amended, as_fit_of
from jkf.identification.blocks.form import SIDES, BlockForm
from jkf.identification.blocks.linear_block import Run
from jkf.identification.blocks.scale import scale_prior
from jkf.identification.data.records import Data, without_first
from jkf.models.curves import Polyline
from jkf.models.delayed import DelayedModel
from jkf.models.wrapping import innermost

_MIN_IMPROVEMENT = 2e-4  # of log-likelihood in each observation, which ten steps must gain
_IMPROVEMENT = 0.1  # of the squared errors of the linear block: what the fit with curves is assumed to leave


def linear_block_params(linear: Fit) -> dict[str, Any]:
    """The linear fit's estimates, with their constraints. A variance is free even if that fit has held it."""
    space: Any = linear._space
    params = space.tree(space.restarted(linear.params).constraints)
    if "variance" in params:
        params["variance"] = Positive(linear.params["variance"])
    if "R" in params:
        params["R"] = Covariance(linear.params["R"])
    return params


def curve_params(curves: dict[str, list[Any]], form: BlockForm, data: Data) -> dict[str, Any]:
    def constraints(curve: Any, distinct_values: int) -> Any:
        if not isinstance(curve, Polyline):
            return None if curve is None else curve.module
        count = len(curve.knots)
        values = Pinned(curve.values, np.arange(count), np.full(count, np.std(curve.values)))
        return {"knots": (Increasing if distinct_values > count else Fixed)(curve.knots), "values": values}

    distinct_values = [len(np.unique(column)) for column in np.concatenate(data.raw).T[: data.inputs]]
    params = {}
    for side, counts in zip(SIDES, (distinct_values, [data.samples] * data.outputs), strict=True):
        if any(form.kinds[side]):
            found = list(map(constraints, curves[side], counts))
            params[side] = found if len(found) > 1 else found[0]
    return params


def fit_together(
    form: BlockForm, params: dict[str, Any], runs: list[Run], data: Data, criterion: Criterion, options: Options
) -> Fit:
    guess = jax.tree.map(lambda node: node.value if _is_constraint(node) else node, params, is_leaf=_is_constraint)
    errors = np.concatenate(data.raw)[:, data.inputs :] - np.concatenate([run.outputs for run in runs])
    linear_variance = np.nanmean((errors / data.scales[data.inputs :]) ** 2)
    expected_variance = np.clip(_IMPROVEMENT * linear_variance, 1e-8, 1)
    residuals, constraint_count = scale_prior(form, guess, data.observations / expected_variance)
    penalty = SquaresPrior(residuals, criterion.prior)
    options = options.by_scoring(criterion, _MIN_IMPROVEMENT * data.observations)
    if not form.output_error:
        fit = run_fit(form, params, data.records, Criterion(prior=penalty), options)
    else:
        plant = innermost(form(guess))
        unknown_input = plant.unknown_input if isinstance(plant, DelayedModel) else None
        dropped_time = 0.0 if unknown_input is None else float(unknown_input.duration.max())
        records = [without_first(record, dropped_time) for record in data.records]
        fit = run_fit(lambda params: Simulator(form(params)), Space(params), records, Criterion(prior=penalty), options)
        fit = as_fit_of(form, fit, data)
    return amended(fit, data, free_parameters=fit.free_parameters - constraint_count)


def _is_constraint(node: Any) -> bool:
    return isinstance(node, Constraint)
