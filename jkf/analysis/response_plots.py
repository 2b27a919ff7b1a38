"""Figures of a model's responses, and of its simulation beside a record."""

from typing import Any

import numpy as np

from jkf.analysis.comparison import records_of, response_of
from jkf.analysis.plots import draw_curve, figure_or_new
from jkf.analysis.responses import attached_labels, frequency_response, step_response, system_of
from jkf.analysis.scores import Score
from jkf.filters.times import unlike_spacing
from jkf.identification.data.grid import on_even_grid
from jkf.identification.data.records import Data
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.frequency.spectra import estimate_response
from jkf.likelihood.batches import as_records
from jkf.models.fitted import model_in
from jkf.models.transfer import Transfer
from jkf.runtime.data.arrays import Numbers, shape_error
from jkf.runtime.data.labels import Labels
from jkf.runtime.data.record import Record, spacing
from jkf.runtime.warn import warn

_POINTS = 400
_LINE_WIDTH = 1.4


def plot_bode(
    model_or_fit: Any,
    frequencies: Numbers = None,
    *,
    record: Any = None,
    level: float = 0.95,
    label: str | None = None,
    figure: Any = None,
) -> Any:
    """Draw the magnitude and the phase from each input to each output, with a fit's confidence bands.

    Args:
        model_or_fit, frequencies: as for `frequency_response`. By default the frequencies cover the model's poles,
            or a measured response. `FrequencyData` in the place of a model is drawn alone.
        record: what to add as dots: `FrequencyData` with its error bars, the spectral estimate of a `Record` or a
            list of them, or with `True` that of the fit's own. Under feedback that estimate is biased, where the fit
            is not. A fit to a frequency response gets that response, unless this is `False`.
        level: the probability that a band holds.
        label: for a legend.
        figure: a matplotlib figure; by default a new one. That of an earlier call gets this model laid over it.

    Returns:
        The figure.
    """
    if isinstance(model_or_fit, FrequencyData):
        if frequencies is not None or record is not None:
            raise ValueError(
                "frequencies and record go with a model. To draw one over this response, pass it as record."
            )
        labels = model_or_fit._source.labels
        return _draw_bode(None, model_or_fit, labels, labels.timed, "u", level, label, figure)
    system, interval = system_of(model_or_fit)
    labels = attached_labels(model_or_fit)
    timed = _has_time_unit(system, labels)
    measured = _spectrum_to_draw(model_or_fit, record, timed, interval)
    if measured is not None and measured.value.shape[1:] != system.D.shape:
        raise shape_error("record's response", measured.value.shape[1:], system.D.shape, "give the model's signals")
    if frequencies is None and measured is not None and (measured is record or measured is response_of(model_or_fit)):
        known = measured.frequencies[measured.frequencies > 0]
        frequencies = np.union1d(known, np.geomspace(known[0], known[-1], _POINTS))
    elif frequencies is None:
        frequencies = _default_frequencies(system, interval, measured)
    if measured is not None and system.continuous:
        measured = _without_hold(measured)
    response = frequency_response(model_or_fit, frequencies)
    return _draw_bode(response, measured, labels, timed, _cause(model_or_fit), level, label, figure)


def _draw_bode(
    response: Any, measured: Any, labels: Labels, timed: bool, cause: str, level: float, label: str | None, figure: Any
) -> Any:
    """Of a model's response, of a measured one, or of both."""
    _, outputs, inputs = (response or measured).value.shape
    figure, axes = _grid(figure, 2 * outputs, inputs, 2.4 if outputs == 1 else 1.7)
    for i, j in np.ndindex(outputs, inputs):
        top, bottom = axes[2 * i : 2 * i + 2, j]
        if measured is not None:
            _draw_measured(top, bottom, measured, (i, j), response, level)
        if response is not None:
            _draw_response(top, bottom, response, (i, j), level, label or "model")
        top.set(xscale="log", yscale="log", ylabel="magnitude" if j == 0 else "")
        bottom.set(ylabel="phase (degrees)" if j == 0 else "")
        _set_title(top, labels, cause, i, j)
        axes[-1, j].set_xlabel(f"frequency (cycles per {'unit of t' if timed else 'sample'})")
    if response is not None and (label or measured is not None):
        axes[0, 0].legend(fontsize="small")
    return figure


def _draw_response(top: Any, bottom: Any, response: Any, ij: tuple[int, int], level: float, label: str) -> None:
    channel = (..., *ij)
    f = np.asarray(response.frequencies)
    magnitude, phase = response.magnitude[channel], np.degrees(response.phase[channel])
    magnitude_band = phase_band = None
    if response.stderr is not None:  # A band that is far wider than the curve would flatten it.
        magnitude_band = np.array(response.magnitude_band(level))[channel].clip(
            magnitude.min() / 10, magnitude.max() * 10
        )
        phase_band = np.degrees(response.phase_band(level))[channel].clip(phase.min() - 90, phase.max() + 90)
    draw_curve(top, f, magnitude, magnitude_band, label, _LINE_WIDTH)
    draw_curve(bottom, f, phase, phase_band, label, _LINE_WIDTH)


def _spectrum_to_draw(model_or_fit: Any, record: Any, timed: bool, interval: float) -> FrequencyData | None:
    fitted = response_of(model_or_fit)
    if record is False or isinstance(record, FrequencyData):
        return record or None
    if record is None or (record is True and fitted is not None):
        return fitted
    if record is True:
        record = records_of(model_or_fit)
        if not record:
            raise ValueError("record is True, but only a fit made in this process knows its data. Pass a jkf.Record.")
    records = as_records(record, None, None, attached_labels(model_or_fit))
    if any(record.u is None for record in records):
        raise ValueError("record has no u, and so no response to estimate. Leave record out.")
    try:
        return _estimate_to_draw(records, timed, interval)
    except ValueError as error:  # The model is still worth its picture.
        warn(f"The plot has no spectral estimate, since {error}")
        return None


def _estimate_to_draw(records: list[Record], timed: bool, interval: float) -> FrequencyData:
    """Without error bars, which would not hold for resampled records or under feedback."""
    data = Data(records)
    recorded = spacing(records[0])
    even = all(record.t is None or record.interval is not None for record in records) and not unlike_spacing(records)
    series = data.filled if even else on_even_grid(data, recorded or 1.0, None, lead_in=False)
    estimate = estimate_response(data, series, (recorded if timed else None) or interval)
    return FrequencyData(estimate.frequencies, estimate.value, coherence=estimate.coherence, interval=estimate.interval)


def _draw_measured(
    top: Any, bottom: Any, measured: FrequencyData, ij: tuple[int, int], model: Any, level: float
) -> None:
    """Draw dots and error bars. Beside a model they stay within its frequencies, and on the turn of its phase."""
    at = measured.frequencies
    channel = (slice(None), *ij)
    magnitude, phase = measured.magnitude[channel], np.degrees(measured.phase[channel])
    shown = at > 0
    moved = np.zeros(len(at))
    if model is not None:
        f, model_phase = np.asarray(model.frequencies), np.degrees(model.phase[channel])
        shown &= (at >= f.min() * (1 - 1e-6)) & (at <= f.max() * (1 + 1e-6))
        moved = 360 * np.round((np.interp(at, f, model_phase) - phase) / 360)
    label = "measured" if measured.coherence is None else "spectral estimate"
    style = {"color": "0.55", "zorder": 1.5}
    top.plot(at[shown], magnitude[shown], ".", markersize=3, label=label, **style)
    bottom.plot(at[shown], (phase + moved)[shown], ".", markersize=3, label=label, **style)
    if measured.stderr is None:
        return
    low, high = (limit[channel] for limit in measured.magnitude_band(level))
    low = low.clip(magnitude / 4)  # A bar down to zero has no end on this scale.
    lowest, highest = (np.degrees(limit[channel]) + moved for limit in measured.phase_band(level))
    top.vlines(at[shown], low[shown], high[shown], linewidth=0.6, alpha=0.5, **style)
    bottom.vlines(at[shown], lowest[shown], highest[shown], linewidth=0.6, alpha=0.5, **style)


def _without_hold(measured: FrequencyData) -> FrequencyData:
    """A sampled response divided by that of holding the input, so that it can be laid beside a continuous one."""
    if measured.interval is None:
        return measured
    cycles = measured.frequencies[:, None, None] * measured.interval
    hold = np.sinc(cycles) * np.exp(-1j * np.pi * cycles)
    stderr = None if measured.stderr is None else measured.stderr / np.abs(hold)
    return FrequencyData(measured.frequencies, measured.value / hold, stderr, coherence=measured.coherence)


def _default_frequencies(system: Transfer, interval: float, spectrum: FrequencyData | None) -> np.ndarray:
    """Two to six decades, up to the Nyquist frequency or to well beyond the fastest pole."""
    corners = np.abs(_continuous_poles(system, interval)) / (2 * np.pi)
    high = 30 * corners.max() if system.continuous else 0.5 / interval
    if system.continuous and _longest_delay(system):
        high = min(high, 1 / _longest_delay(system))
    low = corners.min() / 10 if spectrum is None else spectrum.frequencies[spectrum.frequencies > 0][0]
    return np.geomspace(np.clip(low, high / 1e6, high / 100), high, _POINTS)


def _longest_delay(system: Transfer) -> float:
    return float(np.max(np.asarray(system.delay)))


def plot_step(
    model_or_fit: Any,
    steps_or_times: Numbers = None,
    *,
    level: float = 0.95,
    label: str | None = None,
    figure: Any = None,
) -> Any:
    """Draw the step response from each input to each output, with a fit's confidence bands.

    Args:
        model_or_fit, steps_or_times: as for `step_response`. By default the times cover the dead time and five of
            the longest time constants.
        level, label, figure: as for `plot_bode`.

    Returns:
        The figure.
    """
    system, interval = system_of(model_or_fit)
    timed = _has_time_unit(system, attached_labels(model_or_fit))
    if steps_or_times is None:
        poles = _continuous_poles(system, interval)
        span = 5 / np.maximum(np.abs(poles.real), np.abs(poles) / 100).min() + _longest_delay(system)
        samples = int(np.clip(span / interval + len(system.A), 10, 5000))
        steps_or_times = np.linspace(0, span, _POINTS) if system.continuous else samples
    response = step_response(model_or_fit, steps_or_times)
    times, value = np.asarray(response.times), np.asarray(response.value)
    bands = None if response.stderr is None else np.array(response.band(level))
    _, outputs, inputs = value.shape
    figure, axes = _grid(figure, outputs, inputs, 3.5 if outputs == 1 else 2.3)
    for (i, j), ax in np.ndenumerate(axes):
        band = None if bands is None else bands[..., i, j]
        draw_curve(ax, times, value[:, i, j], band, label, _LINE_WIDTH, stairs=not system.continuous)
        _set_title(ax, attached_labels(model_or_fit), _cause(model_or_fit), i, j)
        axes[-1, j].set_xlabel("time since the step" if timed else "samples since the step")
    if label:
        axes[0, 0].legend(fontsize="small")
    return figure


def plot_score(score: Score, t: Any = None, *, names: Any = None, figure: Any = None) -> Any:
    """Draw the measured outputs of a score beside the simulated ones.

    Args:
        score: a result of `score`.
        t: the times of the whole record, or of its scored samples.
        names: one for each output; by default the record's.
        figure: a matplotlib figure; by default a new one.

    Returns:
        The figure.
    """
    if not isinstance(score, Score) or score.measured is None:
        raise TypeError(f"score must be a result of jkf.score, but is a {type(score).__name__}.")
    steps, outputs = score.measured.shape
    names = list(names or score.names or [f"y{j}" for j in range(outputs)])
    if len(names) != outputs:
        raise ValueError(f"names has {len(names)} entries, but the score has {outputs} output(s). Name each.")
    t = score.axis if t is None else np.asarray(t)
    if len(t) not in (steps, steps + score.start):
        raise shape_error("t", t.shape, (steps + score.start,), "give one time for each sample of the record")
    t = t[-steps:]
    figure = figure_or_new(figure, 10, 0.6 + 2.7 * outputs)
    for j, ax in enumerate(figure.subplots(outputs, 1, sharex=True, squeeze=False)[:, 0]):
        style = ".-" if np.isnan(score.measured[:, j]).any() else "-"
        ax.plot(t, score.measured[:, j], style, color="0.55", linewidth=1, markersize=3, label="measured")
        simulated = f"simulated, fit {score.simulation.percent[j]:.1f} %"
        ax.plot(t, score.simulation.output[:, j], linewidth=1.1, label=simulated)
        if score.horizon > 1:
            predicted = f"{score.horizon} samples ahead, fit {score.prediction.percent[j]:.1f} %"
            ax.plot(t, score.prediction.output[:, j], linewidth=0.9, label=predicted)
        ax.set_ylabel(names[j], parse_math=False)
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False, fontsize="small", borderaxespad=0)
    return figure


def _grid(figure: Any, rows: int, columns: int, height: float) -> tuple[Any, np.ndarray]:
    """Axes that an earlier call has made are used again, so that models can be laid over each other."""
    figure = figure_or_new(figure, 2.5 + 4 * columns, 0.8 + height * rows)
    if len(figure.axes) == rows * columns:
        axes = np.reshape(figure.axes, (rows, columns))
    else:
        axes = figure.subplots(rows, columns, sharex=True, squeeze=False)
    for ax in axes.flat:
        ax.grid(alpha=0.3)
    return figure, axes


def _cause(model_or_fit: Any) -> str:
    """What a title calls the inputs that have no names, ahead of their number."""
    return "u" if model_in(model_or_fit).inputs else "noise "


def _set_title(ax: Any, labels: Labels, unnamed: str, i: int, j: int) -> None:
    cause = dict(enumerate(labels.u or ())).get(j, f"{unnamed}{j}")
    effect = dict(enumerate(labels.y or ())).get(i, f"y{i}")
    ax.set_title(f"{cause} → {effect}", parse_math=False, fontsize="medium")


def _has_time_unit(system: Transfer, labels: Labels) -> bool:
    """Whether the model's responses are in a unit of time. Otherwise they count samples."""
    return labels.interval is not None or (system.continuous and not labels.counts_samples)


def _continuous_poles(system: Transfer, interval: float) -> np.ndarray:
    """Without those of integrators and of pure delays. If none is left, the dead time or sample time stands in."""
    poles = np.linalg.eigvals(np.asarray(system.A)).astype(complex)
    if not system.continuous:
        poles = np.log(poles[np.abs(poles) > 1e-9]) / interval
    poles = poles[np.abs(poles) > (0 if system.continuous else 1e-7 / interval)]
    return poles if len(poles) else np.array([-1 / (_longest_delay(system) or interval)])
