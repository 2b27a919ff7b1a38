"""How well a model does on a record."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.verbs import as_filter, paired
from jkf.models.base import Model, innovation
from jkf.runtime.arrays import Numbers, device, whole
from jkf.runtime.compiling import compiled
from jkf.runtime.packed import replaced
from jkf.runtime.record import Record, Sample
from jkf.runtime.warn import warn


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
    `y` is missing, `prediction.output` is NaN. The simulation starts from the model's default filter, run on the
    earlier samples that no gate has left out.
    """
    chosen, record = paired(model, y, u, t)
    if (source := driver.model_of(chosen)) is None:
        raise TypeError(f"{type(chosen).__name__} holds no model to simulate. Pass a model.")
    result, y = driver.run(chosen, record), np.asarray(record.y)
    least = int(np.isinf(getattr(result, "predicted_cov", np.zeros((1, 1, 1)))).any((1, 2)).sum())
    start = least if start is None else start
    if np.isnan(y[whole("start", start, 0) :]).all():
        raise ValueError(f"start is {start}, which leaves none of the {len(y)} samples to score. Lower it.")
    if start < least:
        warn(f"start is {start}, but the diffuse start needs {least} sample(s), so a mere guess is scored. Raise it.")
    # A simulation is the filter's prediction once the outputs are hidden from it.
    hidden = (np.arange(len(y))[:, None] >= start) | np.asarray(getattr(result.estimates, "gated", False))
    blind = replaced(record, y=device(np.where(hidden, np.nan, y)))
    simulated = np.asarray(driver.padded(_predicted, as_filter(source), blind))[start : len(y)]
    missed = y[start:] - simulated
    if type(source).difference is not Model.difference:  # whose outputs may wrap around
        differences = jax.vmap(lambda *pair: innovation(source, *pair)[0])(y[start:], simulated)
        missed = np.where(np.isnan(missed), np.nan, differences)

    def accuracy(output: Any, errors: np.ndarray) -> Accuracy:
        rmse = np.sqrt(np.ma.masked_array(errors**2, np.isnan(y[start:])).mean(0))
        percent = 100 * (1 - rmse / np.ma.masked_invalid(y[start:]).std(0))
        return Accuracy(np.asarray(output), rmse.filled(np.nan), percent.filled(np.nan))

    z, terms = np.asarray(result.innovation)[start:], np.asarray(result.estimates.log_likelihood)[start:]
    return Score(accuracy(y[start:] - z, z), accuracy(simulated, missed), float(terms.sum()), start)


def _predicted(filter: Any, record: Record) -> Float[Array, "T p"]:
    """The outputs at the predicted states. It reuses the code that was compiled for the filter's run."""
    return _outputs(filter, record, driver.scanned(filter, record, None)[0].predicted_mean)


@compiled()
def _outputs(filter: Any, record: Record, x: Float[Array, "T n"]) -> Float[Array, "T p"]:
    ready, _, samples = driver.start(filter, None, record.samples(), record)
    timed: Sample = samples._replace(t=np.arange(len(x))) if samples.t is None else samples
    return jax.vmap(ready.model.measure)(x, timed).mean
