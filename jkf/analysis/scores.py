"""How well a model does on a record."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, Float

from jkf.analysis import initial_state
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.functions import pair_with_records, predicted
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.imm import IMM
from jkf.filters.particles.filter import ParticleFilter
from jkf.filters.protocols import provides
from jkf.identification.data.outliers import remarks_on_bad_samples
from jkf.identification.data.records import check_time_axis
from jkf.models.base import Model, innovation, refuse_observation
from jkf.runtime.data.arrays import Numbers, device, whole
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced
from jkf.runtime.warn import warn


class Accuracy(NamedTuple):
    """`percent` is `100 (1 − rmse / std y)`, for each output: 100 is perfect, and 0 no better than the mean."""

    output: Float[np.ndarray, "steps p"]
    rmse: Float[np.ndarray, " p"]
    percent: Float[np.ndarray, " p"]


class _Figures(NamedTuple):
    prediction: Accuracy
    simulation: Accuracy
    log_likelihood: float
    start: int


class Score(_Figures):
    """For the samples from `start` on. `prediction` looks `horizon` steps ahead; `simulation` sees none of them."""

    horizon: int = 1
    measured: Any = None
    names: Any = None
    axis: Any = None  # what to plot against

    def __repr__(self) -> str:
        def line(name: str, accuracy: Accuracy) -> str:
            pairs = zip(accuracy.rmse, accuracy.percent, strict=True)
            return f"{name:<21}" + ";  ".join(f"RMS error {rmse:.4g}, fit {percent:.1f} %" for rmse, percent in pairs)

        steps = "one" if self.horizon == 1 else self.horizon
        return f"{line(f'{steps}-step prediction', self.prediction)}\n{line('simulation', self.simulation)}"


@runtime_checkable
class _HasPrediction(Protocol):
    @property
    def predicted_cov(self) -> Float[Array, "T n n"]: ...


class _Rows(NamedTuple):
    y: np.ndarray
    predicted: np.ndarray
    innovation: np.ndarray
    simulated: np.ndarray
    simulation_error: np.ndarray
    log_likelihood: np.ndarray


def score(
    model: Model | Filter,
    y: Numbers,
    u: Numbers = None,
    t: Numbers = None,
    *,
    start: int | None = None,
    horizon: int = 1,
) -> Score:
    """Judge a model on the samples from `start` on, such as those held out of its fit.

    Args:
        model: a model, a fit, or a filter that holds a model.
        y: the outputs, with NaN for a gap, or a list of `Record`s, whose scored samples are put end to end.
        u: the inputs.
        t: the times.
        start: the first sample to score. The earlier ones set the state, and the simulation sees none of the later
            ones. By default, an unknown initial state is estimated from the whole record by least squares, and only
            the first few samples go unscored: those needed to determine a diffuse initial state, or that respond to
            inputs from before the record. Samples that a gate has left out do not set the state.
        horizon: how many samples ahead the prediction looks.

    Returns:
        `prediction` and `simulation`, each with `output`, `rmse` and `percent`, and the `log_likelihood` and the
        `start` of the scored samples. Where `y` is missing, `prediction.output` is NaN.
    """
    pairs = pair_with_records(model, y, u, t)
    horizon = whole("horizon", horizon, 1)
    if isinstance(pairs[0][0], IMM | ParticleFilter):
        raise TypeError(f"score cannot take {type(pairs[0][0]).__name__}. Use jkf.predict and jkf.log_likelihood.")
    if driver.model_of(pairs[0][0]) is None:
        raise TypeError(f"{type(pairs[0][0]).__name__} holds no model to simulate. Pass a model.")
    refuse_observation("score", driver.model_of(pairs[0][0]))
    if horizon > 1 and not isinstance(pairs[0][0], GaussianFilter):
        raise TypeError(
            f"horizon is {horizon}, but {type(pairs[0][0]).__name__} is not a Kalman-type filter, and predicts only "
            "one sample ahead. Leave horizon out, or pass the filter's model."
        )
    results = [_run(*pair) for pair in pairs]
    least = max(*map(_count_diffuse_samples, results), *(_count_dead_samples(*pair) for pair in pairs))
    if least:
        least += horizon - 1
    first = _first_scored(start, least, horizon, [record for _, record in pairs])
    set_aside = None if start is None or first < least else first
    parts = [_rows(*pair, result, set_aside, horizon) for pair, result in zip(pairs, results, strict=True)]
    rows = _Rows(*(np.concatenate([column[first:] for column in columns]) for columns in zip(*parts, strict=True)))

    prediction = _accuracy(rows.y, rows.predicted, rows.innovation)
    simulation = _accuracy(rows.y, rows.simulated, rows.simulation_error)
    found = Score(prediction, simulation, float(rows.log_likelihood.sum()), first)
    record = pairs[0][1]
    found.horizon = horizon
    found.measured = rows.y
    found.names = record.shown_labels.y
    found.axis = _axis(record)[first:] if len(pairs) == 1 else first + np.arange(len(rows.y))
    return found


def _run(chosen: Filter, record: Record) -> Any:
    _warn_of_bad_samples(chosen, record)
    try:
        return driver.run(chosen, record)
    except ValueError:  # A model may have many outputs, so only a record that it refuses is taken to lie on its side.
        check_time_axis(record)
        raise


def _first_scored(start: int | None, least: int, horizon: int, records: list[Record]) -> int:
    """`least` samples are needed to determine the initial state."""
    longest = max(map(len, records))
    if start is None and horizon > 1 and least >= longest:
        raise ValueError(f"horizon is {horizon}, which leaves no sample of the record to score. Lower it.")
    start = least if start is None else whole("start", start, 0)
    if all(np.isnan(np.asarray(record.y)[start:]).all() for record in records):
        raise ValueError(f"start is {start}, which leaves none of the {longest} samples to score. Lower it.")
    if start < least:
        warn(
            f"start is {start}, but the diffuse start needs {least} sample(s). They determine the initial state, so "
            f"scoring them is optimistic. Pass start={least} or more."
        )
    return start


def _accuracy(y: np.ndarray, output: np.ndarray, errors: np.ndarray) -> Accuracy:
    rmse = np.sqrt(np.ma.masked_array(errors**2, np.isnan(y)).mean(0))
    percent = 100 * (1 - rmse / np.ma.masked_invalid(y).std(0))
    return Accuracy(output, rmse.filled(np.nan), percent.filled(np.nan))


def _axis(record: Record) -> np.ndarray:
    """The record's dates, or else its times, its index or the numbers of its samples."""
    index = record.labels.index
    if index is not None and (record.t is None or index.dtype.kind == "M"):
        return np.asarray(index)
    return np.arange(len(record)) if record.t is None else np.asarray(record.t)


def _warn_of_bad_samples(chosen: Filter, record: Record) -> None:
    """Unless the filter is one that expects them."""
    if chosen.gating or (isinstance(chosen, GaussianFilter) and chosen.dof is not None):
        return
    if record.u is None or record.u.ndim == 2:
        for remark in remarks_on_bad_samples([record]):
            warn(remark)


def _count_diffuse_samples(result: Any) -> int:
    if not provides(result.estimates, _HasPrediction):
        return 0
    return int(np.isinf(result.estimates.predicted_cov).any((1, 2)).sum())


def _count_dead_samples(chosen: Filter, record: Record) -> int:
    """Those within a dead time, and one more for each state, which the filter has to find after it."""
    model: Any = driver.model_of(chosen)
    count = initial_state.count_samples_in_dead_time(model, record)
    return count + model.states if count else 0


def _rows(chosen: Filter, record: Record, result: Any, start: int | None, horizon: int) -> _Rows:
    """Without a `start`, no samples are set aside for the state."""
    source: Any = driver.model_of(chosen)
    y = np.asarray(record.y)

    def errors(outputs: np.ndarray) -> np.ndarray:
        if type(source).difference is Model.difference:
            return y - outputs
        ready = source.prepared(record.shapes(), None) if source.find_sensors() else source
        wrapped = jax.vmap(lambda *pair: innovation(ready, *pair)[0])(y, outputs)
        return np.where(np.isnan(y - outputs), np.nan, wrapped)

    log_likelihood = np.asarray(result.estimates.log_likelihood)
    gated = np.asarray(chosen.gating and result.estimates.gated)
    unknown = initial_state.unknown_directions(source) if start is None else None
    if unknown is None:
        # A simulation is the filter's prediction once the outputs are hidden from it.
        hidden = np.arange(len(y))[:, None] >= (_count_diffuse_samples(result) if start is None else start)
        shown = replaced(record, y=device(np.where(hidden | gated, np.nan, y)))
        simulated = np.asarray(driver.call_padded(_predicted, as_filter(source), shown))[: len(y)]
    else:
        trusted = replaced(record, y=device(np.where(gated, np.nan, y)))
        simulated = initial_state.simulation(source, trusted, unknown)
        if isinstance(chosen, GaussianFilter):
            chosen = replaced(chosen, model=initial_state.with_known_state(source, trusted, unknown))
            result = driver.call_padded(driver.scan_record, chosen, record, None)[0]
    if horizon == 1:
        z = np.asarray(result.innovation)[: len(y)]
    else:
        z = errors(np.asarray(predicted(chosen, record, horizon).mean))
    return _Rows(y, y - z, z, simulated, errors(simulated), log_likelihood)


def _predicted(filter: Any, record: Record) -> Float[Array, "T p"]:
    """The outputs at the predicted states. It reuses the code that was compiled for the filter's run."""
    return _outputs(filter, record, driver.scan_record(filter, record, None)[0].predicted_mean)


@compiled()
def _outputs(filter: Any, record: Record, x: Float[Array, "T n"]) -> Float[Array, "T p"]:
    ready, _, samples = driver.prepare(filter, None, record.samples(), record)
    timed: Sample = samples._replace(t=np.arange(len(x))) if samples.t is None else samples
    return jax.vmap(ready.model.measure)(x, timed).mean
