"""Plots. Each takes matplotlib axes, or makes new ones, and returns them."""

from statistics import NormalDist
from typing import Any

import numpy as np

from jkf.core.arrays import Numbers, real, shape_error

Axes = Any


def _axes(ax: Axes) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
    return level


def plot_band(
    mean: Numbers, variance: Numbers, t: Any = None, *, level: float = 0.95, label: str | None = None, ax: Axes = None
) -> Axes:
    """One series of shape `(T,)` with its Gaussian band, which is left out where the variance is infinite."""
    mean, variance = real("mean", mean), real("variance", variance)
    if mean.ndim != 1 or variance.shape != mean.shape:
        raise shape_error("variance", variance.shape, f"(T,), like mean {mean.shape}", "pick one state of each")
    ax, t = _axes(ax), np.arange(len(mean)) if t is None else t
    width = NormalDist().inv_cdf((1 + check_level(level)) / 2) * np.sqrt(
        np.where(np.isinf(variance), np.nan, variance.clip(0))
    )
    (line,) = ax.plot(t, mean, label=label, linewidth=1.3)
    ax.fill_between(t, mean - width, mean + width, color=line.get_color(), alpha=0.25, linewidth=0)
    return ax
