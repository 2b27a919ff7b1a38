"""Plots of estimates, costs and diagnostics. matplotlib loads only when one is drawn."""

from statistics import NormalDist
from typing import Any, Protocol, runtime_checkable

import numpy as np

from jkf.analysis.diagnostics import Diagnostics, sampling_interval
from jkf.analysis.summaries import summarize
from jkf.core.gaussian import normal_quantile
from jkf.filters.estimates import StateEstimates
from jkf.filters.result import Result
from jkf.runtime.data.arrays import Numbers, check_level, real, shape_error, whole

Axes = Any


@runtime_checkable
class HasParameters(Protocol):
    """The estimate of a recursive estimator."""

    theta: Any
    theta_cov: Any


def plot_band(
    mean: Numbers, variance: Numbers, t: Any = None, *, level: float = 0.95, label: str | None = None, ax: Axes = None
) -> Axes:
    """Draw one series with its Gaussian band, which is left out where the variance is infinite.

    Args:
        mean, variance: of shape `(T,)`.
        t: what to plot against; by default the number of the step.
        level: the probability that the band holds.
        label: for a legend.
        ax: matplotlib axes; by default new ones.

    Returns:
        The axes.
    """
    mean = real("mean", mean)
    variance = real("variance", variance)
    if mean.ndim != 1 or variance.shape != mean.shape:
        raise shape_error("variance", variance.shape, f"(T,), like mean {mean.shape}", "pick one state of each")
    half_width = normal_quantile(level) * np.sqrt(np.where(np.isinf(variance), np.nan, variance.clip(0)))
    ax = _axes_or_new(ax)
    draw_curve(ax, _times_or_steps(t, len(mean)), mean, (mean - half_width, mean + half_width), label)
    return ax


def plot_estimates(
    result: Any, truth: Numbers = None, t: Any = None, *, names: Any = None, level: float = 0.95, ax: Axes = None
) -> Axes:
    """Draw every state of a filter's or smoother's result, or every parameter of an estimator's, with its band.

    Args:
        result: with `theta` and `theta_cov`, or else with `mean` and `cov`. For an `IMM`, the background is shaded
            where the first mode is not the most probable.
        truth: drawn dashed; constant, or with a row for each step.
        names: one for each line.
        t, level, ax: as for `plot_band`.

    Returns:
        The axes.
    """
    has_parameters = isinstance(result.estimates if isinstance(result, Result) else result, HasParameters)
    mean = np.asarray(result.theta if has_parameters else result.mean)
    cov = np.asarray(result.theta_cov if has_parameters else result.cov)
    symbol = "θ" if has_parameters else "x"
    has_states = isinstance(result, StateEstimates) and not has_parameters
    names = result._name_states() if names is None and has_states else names
    names = [f"{symbol}[{i}]" for i in range(mean.shape[-1])] if names is None else list(names)
    if mean.ndim != 2 or len(names) != mean.shape[1]:
        raise shape_error("the result's mean", mean.shape, f"(T, {len(names)})", "plot one run, with one name a state")
    variances = np.diagonal(result._stored_cov(mean, cov) if has_states else cov, axis1=1, axis2=2)
    ax = _axes_or_new(ax)
    for i, name in enumerate(names):
        plot_band(mean[:, i], variances[:, i], t, level=level, label=name, ax=ax)
    _shade_modes(ax, result, _times_or_steps(t, len(mean)))
    _draw_truth_and_legend(ax, t, truth, mean.shape)

    # The limits follow the median band, since that of a vague prior would flatten everything after it.
    margin = 3 * np.nanmedian(np.sqrt(np.abs(variances)), axis=0)
    lines = [np.asarray(line.get_ydata(), float) for line in ax.lines]
    shown = np.concatenate([*lines, *(mean - margin), *(mean + margin)])
    shown = shown[np.isfinite(shown)]
    if np.ptp(shown) > 0:
        ax.set_ylim(shown.min() - 0.1 * np.ptp(shown), shown.max() + 0.1 * np.ptp(shown))
    return ax


def plot_modes(result: Any, truth: Numbers = None, t: Any = None, *, names: Any = None, ax: Axes = None) -> Axes:
    """Draw the probabilities of the modes over time, stacked.

    Args:
        result: that of an `IMM`, from `filter`, `smooth` or `forecast`.
        truth: the true mode at each step, such as a simulation's `mode`. It is drawn as a strip on top.
        names: one for each mode.
        t, ax: as for `plot_band`.

    Returns:
        The axes.
    """
    probability = _find_mode_probability(result)
    if probability is None:
        raise TypeError("result has no mode_probability. Pass the result of an IMM.")
    modes = probability.shape[-1]
    names = [f"mode {mode}" for mode in range(modes)] if names is None else list(names)
    if probability.ndim != 2 or len(names) != modes:
        raise shape_error(
            "mode_probability", probability.shape, f"(T, {len(names)})", "plot one run, and name each mode"
        )
    t = _times_or_steps(t, len(probability))
    ax = _axes_or_new(ax)
    ax.stackplot(t, probability.T, labels=names, colors=list(map(_colour_of, range(modes))), alpha=0.6, linewidth=0)
    ax.set(ylabel="probability", ylim=(0, 1))
    if truth is not None:
        truth = real("truth", truth)
        if truth.shape != (len(probability),):
            raise shape_error("truth", truth.shape, (len(probability),), "give the number of the mode at each step")
        for mode in range(modes):
            ax.fill_between(t, 1.03, 1.03 + 0.07 * (truth == mode), step="mid", color=_colour_of(mode), linewidth=0)
        ax.set(ylim=(0, 1.1), yticks=[0, 0.5, 1.065], yticklabels=["0", "0.5", "truth"])
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return ax


def _find_mode_probability(result: Any) -> np.ndarray | None:
    probability = getattr(result, "mode_probability", None)
    return None if probability is None else np.asarray(probability)


def _colour_of(mode: int) -> str:
    """Grey for the first, and otherwise colours that the first lines of a plot do not have."""
    return f"C{(mode - 1) % 4 + 3}" if mode else "0.75"


def _where_most_probable(result: Any) -> dict[int, np.ndarray]:
    """For each mode but the first, the steps at which it is the most probable. Empty for a result without modes."""
    probability = _find_mode_probability(result)
    if probability is None:
        return {}
    return {mode: probability.argmax(1) == mode for mode in range(1, probability.shape[1])}


def _shade_modes(ax: Axes, result: Any, t: Any) -> None:
    for mode, steps in _where_most_probable(result).items():
        style = {"color": _colour_of(mode), "alpha": 0.15, "linewidth": 0, "label": f"mode {mode}"}
        ax.fill_between(t, 0, steps, step="mid", transform=ax.get_xaxis_transform(), **style)


def plot_track(
    result: Any,
    states: tuple[int, int] = (0, 1),
    *,
    ellipses: int = 40,
    level: float = 0.95,
    label: str | None = None,
    ax: Axes = None,
) -> Axes:
    """Draw one state against another, such as north against east, with ellipses of their uncertainty.

    Args:
        result: that of a filter, a smoother or a forecast. For an `IMM`, dots mark where the first mode is not the
            most probable.
        states: the two entries of `result.mean`.
        ellipses: how many to draw, evenly from after the first row up to the last.
        level, label, ax: as for `plot_band`.

    Returns:
        The axes.
    """
    from matplotlib.patches import Ellipse

    mean = np.asarray(result.mean)
    if mean.ndim != 2 or len(states) != 2 or not all(0 <= i < mean.shape[1] for i in states):
        raise ValueError(f"states is {states}, but the result's mean has shape {mean.shape}. Name two of one run's.")
    rows = np.linspace(0, len(mean) - 1, whole("ellipses", ellipses, 0) + 1)[1:].round().astype(int)
    covs = np.asarray(result.cov)[rows]
    if isinstance(result, StateEstimates):
        covs = result._stored_cov(mean[rows], covs)
    pair = list(states)
    radius = np.sqrt(-2 * np.log1p(-check_level(level)))  # in standard deviations

    ax = _axes_or_new(ax)
    (line,) = ax.plot(*mean[:, pair].T, linewidth=1, label=label)
    for centre, cov in zip(mean[rows][:, pair], covs[:, pair][:, :, pair], strict=True):
        if np.isfinite(cov).all():
            variances, axes = np.linalg.eigh(cov)
            width, height = 2 * radius * np.sqrt(variances.clip(0))
            angle = np.degrees(np.arctan2(axes[1, 0], axes[0, 0]))
            ax.add_patch(Ellipse(centre, width, height, angle=angle, color=line.get_color(), alpha=0.25))
    for mode, steps in _where_most_probable(result).items():
        ax.plot(*mean[steps][:, pair].T, ".", color=_colour_of(mode), markersize=4, label=f"mode {mode}")
    ax.axis("equal")
    if ax.get_legend_handles_labels()[0] and (label is not None or _where_most_probable(result)):
        ax.legend()
    return ax


def plot_q(result: Any, truth: Numbers = None, t: Any = None, *, eigenvalues: bool = False, ax: Axes = None) -> Axes:
    """Draw the diagonal of the `Q` that was learned, over time.

    Args:
        result: that of `ISWQO` or `IAKF`.
        eigenvalues: draw those instead, the largest first.
        truth, t, ax: as for `plot_estimates`.

    Returns:
        The axes.
    """
    Q = np.asarray(result.Q)
    if Q.ndim != 3:
        raise shape_error("the result's Q", Q.shape, "(T, n, n)", "plot one run")
    values = np.linalg.eigvalsh(Q)[:, ::-1] if eigenvalues else np.diagonal(Q, axis1=1, axis2=2)
    ax = _axes_or_new(ax)
    for i, series in enumerate(values.T):
        label = f"eigenvalue {i + 1}" if eigenvalues else f"Q[{i}, {i}]"
        draw_curve(ax, _times_or_steps(t, len(Q)), series, None, label)
    _draw_truth_and_legend(ax, t, truth, values.shape)
    return ax


def plot_cost(grid: Any, costs: Numbers, *, label: str | None = None, ax: Axes = None) -> Axes:
    """Draw a cost over one or two parameters, and mark its minimum.

    Args:
        grid: the values of one parameter, or a pair of such arrays.
        costs: a curve `costs[i]`, or a surface `costs[i, j]`.
        label, ax: as for `plot_band`.

    Returns:
        The axes.
    """
    from matplotlib import colormaps

    costs = real("costs", costs)
    grids = [real("grid", axis) for axis in (grid if costs.ndim == 2 else [grid])]
    if costs.ndim > 2 or [axis.shape for axis in grids] != [(size,) for size in costs.shape]:
        raise shape_error("costs", costs.shape, tuple(axis.size for axis in grids), "give one for each point of grid")
    least = np.unravel_index(np.nanargmin(costs), costs.shape)
    ax = _axes_or_new(ax)
    if costs.ndim == 1:
        ax.plot(grids[0], costs, label=label, marker="o", markevery=[least[0]])
        return ax
    # Levels at squared quantiles show the shape of the valley, however steep its walls.
    levels = np.unique(np.nanquantile(costs, np.linspace(0, 1, 13) ** 2))
    colours = colormaps["viridis"](np.linspace(0, 1, len(levels)))
    ax.figure.colorbar(ax.contourf(*grids, costs.T, levels=levels, colors=colours), ax=ax, label=label)
    ax.plot(grids[0][least[0]], grids[1][least[1]], "wo", markeredgecolor="k", label="minimum")
    return ax


def plot_runs(
    values: Numbers,
    truth: Numbers = None,
    t: Any = None,
    *,
    level: float = 0.8,
    label: str | None = None,
    ax: Axes = None,
) -> Axes:
    """Draw the mean over the runs of a Monte Carlo study, in a band between two quantiles.

    Args:
        values: of shape `(runs, T)` or `(runs, T, n)`.
        level: the share of the runs that the band holds.
        truth, t, label, ax: as for `plot_estimates` and `plot_band`.

    Returns:
        The axes.
    """
    values = real("values", values)
    if values.ndim not in (2, 3):
        raise shape_error("values", values.shape, "(runs, T) or (runs, T, n)", "put the runs first, then time")
    tail = (1 - check_level(level)) / 2
    summary = summarize(np.atleast_3d(values), quantiles=(tail, 1 - tail))
    steps, lines = summary.mean.shape
    diverged = f" ({summary.diverged} of {len(values)} diverged)" if summary.diverged else ""
    ax = _axes_or_new(ax)
    for i in range(lines):
        name = (label or "mean") + (f"[{i}]" if lines > 1 else "") + diverged
        draw_curve(ax, _times_or_steps(t, steps), summary.mean[:, i], summary.quantiles[:, :, i], name)
    _draw_truth_and_legend(ax, t, truth, summary.mean.shape)
    return ax


def plot_diagnostics(diagnostics: Diagnostics, t: Any = None, *, output: int = 0, figure: Any = None) -> Any:
    """Draw one output's standardised innovations, their normal quantiles and their correlations.

    Args:
        diagnostics: a result of `diagnose`.
        t: what to plot against; by default the number of the step.
        output: the index of the output.
        figure: a matplotlib figure; by default a new one.

    Returns:
        The figure.
    """
    z = diagnostics.innovations[:, output]
    present = ~np.isnan(z)
    n = present.sum()
    cross = diagnostics.cross_correlation
    figure = figure_or_new(figure, 10, 5.5)
    axes = figure.subplot_mosaic("zz;qa" if cross is None else "zzz;qac")

    # A line does not show a sample between two gaps, and a slow sensor has no others.
    padded = np.pad(present, 1)
    alone = present & ~padded[:-2] & ~padded[2:]
    axes["z"].plot(_times_or_steps(t, len(z)), z, ".-", markevery=alone, markersize=4, linewidth=0.7)
    axes["z"].axhspan(-1.96, 1.96, color="0.9", zorder=0)
    axes["z"].set(title="standardised innovations; grey holds 95 % for a true model")

    axes["q"].plot([NormalDist().inv_cdf((i + 0.5) / n) for i in range(n)], np.sort(z[present]), ".")
    axes["q"].axline((0, 0), slope=1, color="k", linewidth=0.8)
    axes["q"].set(title=f"quantiles (p = {diagnostics.normality.p_value[output]:.2f})", xlabel="normal")

    def draw_correlations(ax: Axes, values: np.ndarray, title: str, test: Any, rows: int) -> None:
        ax.plot(np.arange(1, values.shape[1] + 1), values[output], "o-", markersize=3, linewidth=0.6)
        ax.axhspan(-1.96 / n**0.5, 1.96 / n**0.5, color="0.9", zorder=0)
        ax.set_title(f"{title} (p = {test.p_value[output]:.2f})")
        ax.set_xlabel("lag" if rows == 1 else f"lag, in steps of {rows} rows")

    rows = sampling_interval(z)
    draw_correlations(axes["a"], diagnostics.autocorrelation, "autocorrelation", diagnostics.whiteness, rows)
    if cross is not None:
        draw_correlations(axes["c"], cross, "with past inputs", diagnostics.input_independence, 1)
    return figure


def figure_or_new(figure: Any, width: float, height: float) -> Any:
    if figure is not None:
        return figure
    import matplotlib.pyplot as plt

    return plt.figure(figsize=(width, height), layout="constrained")


def _axes_or_new(ax: Axes) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def _times_or_steps(t: Any, steps: int) -> Any:
    return np.arange(steps) if t is None else t


def draw_curve(
    ax: Axes, x: Any, centre: Any, band: Any, label: str | None, width: float = 1.3, stairs: bool = False
) -> None:
    """Draw a line, and in its colour the `band`, which is None or a pair of lower and upper limits."""
    (line,) = ax.plot(x, centre, label=label, linewidth=width, drawstyle="steps-post" if stairs else "default")
    if band is not None:
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.25, linewidth=0, step="post" if stairs else None)


def _draw_truth_and_legend(ax: Axes, t: Any, truth: Numbers, shape: tuple[int, ...]) -> None:
    if truth is not None:
        truth = real("truth", truth)
        if (*truth.shape, 1) == shape:
            truth = truth[:, None]
        if truth.shape not in ((), shape[1:], shape):
            raise shape_error("truth", truth.shape, f"{shape} or {shape[1:]}", "give one value for each line")
        lines = ax.plot(_times_or_steps(t, shape[0]), np.broadcast_to(truth, shape), "k--", linewidth=0.9)
        if "truth" not in ax.get_legend_handles_labels()[1]:
            lines[0].set_label("truth")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
