"""How well a model does on a record, and how fits rank against each other."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jkf.filters.base import Filter
from jkf.filters.verbs import as_filter, forecast
from jkf.fitting.result import Fit
from jkf.models.base import Model
from jkf.runtime.arrays import Numbers, whole
from jkf.runtime.record import Record


class Accuracy(NamedTuple):
    """`percent` is `100 (1 − rmse / std y)`, for each output: 100 is perfect, and 0 no better than the mean."""

    output: Float[np.ndarray, "steps p"]
    rmse: Float[np.ndarray, " p"]
    percent: Float[np.ndarray, " p"]


class Score(NamedTuple):
    """For the samples from `start` on. `prediction` looks one step ahead; `simulation` sees none of their outputs."""

    prediction: Accuracy
    simulation: Accuracy
    log_likelihood: float
    start: int

    def __repr__(self) -> str:
        def line(name: str, accuracy: Accuracy) -> str:
            pairs = zip(accuracy.rmse, accuracy.percent, strict=True)
            return f"{name:<21}" + ";  ".join(f"RMS error {rmse:.4g}, fit {percent:.1f} %" for rmse, percent in pairs)

        return f"{line('one-step prediction', self.prediction)}\n{line('simulation', self.simulation)}"


def score(
    model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None, *, start: int | None = None
) -> Score:
    """Judge a model on the samples from `start` on, such as those held out of its fit.

    Earlier samples only set the state. By default they are the fewest that a diffuse start needs, or none. Where
    `y` is missing, `prediction.output` is NaN.
    """
    record = Record(y, u, t)
    chosen, y = as_filter(model, record), np.asarray(record.y)
    if (source := chosen.source()) is None:
        raise TypeError(f"{type(chosen).__name__} holds no model to simulate. Pass a model.")
    result = chosen.run_record(record)
    if start is None:
        start = int(np.isinf(result.predicted_cov).any((1, 2)).sum())
    if np.isnan(y[whole("start", start, 0) :]).all():
        raise ValueError(f"start is {start}, which leaves none of the {len(y)} samples to score. Lower it.")
    head, tail = (
        jax.tree.map(lambda leaf, cut=cut: leaf[cut], record.samples()[:3])
        for cut in (slice(start), slice(start, None))
    )
    state = as_filter(source).run(*head).state if start else None
    simulated = forecast(source, state, len(y) - start, *tail[1:]).output_mean
    missed = np.where(np.isnan(y[start:]), np.nan, jax.vmap(source.innovation)(tail[0], simulated)[0])

    def accuracy(output: Any, errors: np.ndarray) -> Accuracy:
        rmse = np.sqrt(np.ma.masked_array(errors**2, np.isnan(y[start:])).mean(0))
        percent = 100 * (1 - rmse / np.ma.masked_invalid(y[start:]).std(0))
        return Accuracy(np.asarray(output), rmse.filled(np.nan), percent.filled(np.nan))

    z, terms = np.asarray(result.innovation)[start:], np.asarray(result.estimates.log_likelihood)[start:]
    return Score(accuracy(y[start:] - z, z), accuracy(simulated, missed), float(terms.sum()), start)


def compare(fits: Mapping[str, Fit]) -> Any:
    """A DataFrame of named fits to the same data, best AIC first. `weight` is Akaike's.

    Likelihoods from a diffuse start are comparable only between models with the same diffuse states.
    """
    import pandas as pd

    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("fits must be a dictionary from names to results of jkf.fit.")
    if len(set((counts := {name: int(fit.observations) for name, fit in fits.items()}).values())) > 1:
        raise ValueError(f"fits have different numbers of observations, {counts}. Fit each to the same data.")
    fields = ("free_parameters", "log_likelihood", "aic", "bic", "converged")
    table = pd.DataFrame(
        {field: {name: np.asarray(getattr(fit, field)).item() for name, fit in fits.items()} for field in fields}
    )
    table = table.assign(delta_aic=table.aic - table.aic.min(), delta_bic=table.bic - table.bic.min())
    return table.assign(weight=np.exp(-table.delta_aic / 2) / np.exp(-table.delta_aic / 2).sum()).sort_values("aic")
