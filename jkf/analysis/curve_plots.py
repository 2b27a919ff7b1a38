"""The figure of the static curves of a Hammerstein-Wiener model."""

from typing import Any

import numpy as np

from jkf.analysis.plots import draw_curve, figure_or_new
from jkf.analysis.responses import attached_labels
from jkf.core.gaussian import normal_quantile
from jkf.fitting.result import Fit
from jkf.identification.blocks.form import SIDES, BlockForm, evaluate
from jkf.runtime.data.labels import Labels

_POINTS = 300
_MARGIN = 0.15  # of the range of the data, by which a curve is drawn beyond it


def plot_curves(fit: Fit, *, level: float = 0.95, figure: Any = None) -> Any:
    """Draw each static curve of a `HammersteinWiener` fit, with its confidence band and the range of the data.

    The curve is dashed beyond that range. The ticks along the bottom are quantiles of the data, so they are dense where
    most samples lay.

    Args:
        fit: the result of `identify`.
        level: the probability that a band holds.
        figure: a matplotlib figure; by default a new one.

    Returns:
        The figure.
    """
    form = fit._form if isinstance(fit, Fit) else None
    if not isinstance(form, BlockForm):
        raise TypeError("fit has no static curves. Pass a fit of jkf.HammersteinWiener.")
    panels = [(side, j) for side in SIDES for j, kind in enumerate(form.kinds[side]) if kind]
    figure = figure_or_new(figure, 0.6 + 4 * len(panels), 3.6)
    for ax, (side, j) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        _draw_panel(ax, fit, form, side, j, level)
        _label_panel(ax, attached_labels(fit), side, j)
    figure.axes[0].legend(fontsize="small")
    return figure


def _draw_panel(ax: Any, fit: Fit, form: BlockForm, side: str, j: int, level: float) -> None:
    seen = form.quantiles[side][:, j]
    low, high = form.fitted_limits[:, j] if side == "input" else seen[[0, -1]]
    x = np.linspace(low - _MARGIN * (high - low), high + _MARGIN * (high - low), _POINTS)
    inside = (x >= low) & (x <= high)
    value, stderr = map(np.asarray, fit.derive(lambda params: evaluate(form.curves(params, side)[j], x)))
    half_width = (normal_quantile(level) * stderr).clip(0, np.ptp(value) / 2)
    band = np.array([value - half_width, value + half_width])

    ax.axvspan(low, high, color="0.86", zorder=0, label="range of the data")
    draw_curve(ax, x[inside], value[inside], band[:, inside], "fitted")
    ax.plot(x, np.where(inside, np.nan, value), "--", color=ax.lines[-1].get_color(), linewidth=1)
    ax.plot(seen, 0 * seen, "|", color="0.4", markersize=10, markeredgewidth=0.5, transform=ax.get_xaxis_transform())
    ax.grid(alpha=0.3)


def _label_panel(ax: Any, labels: Labels, side: str, j: int) -> None:
    names, letter = (labels.u, "u") if side == "input" else (labels.y, "y")
    outer = str(names[j]) if names else f"{letter}{j}"
    inner = f"{side} of the linear block"
    ax.set_xlabel(outer if side == "input" else inner, parse_math=False)
    ax.set_ylabel(inner if side == "input" else outer, parse_math=False)
    ax.set_title(f"{side} curve", fontsize="medium")
