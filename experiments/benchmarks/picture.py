"""Time against the number of states, from the rows of the table."""

import re

from matplotlib.figure import Figure

from experiments.benchmarks.harness import SECONDS
from experiments.benchmarks.problem import SIZES
from experiments.common import panels

_WORKS = ("likelihood", "likelihood with gaps", "gradient")
_COLOURS = {"jkf": "C3", "statsmodels": "C0", "ssfortran": "C2", "C": "0.5", "dynamax": "C4"}


def plot(rows: list[list[str]]) -> Figure | None:
    curves: dict[tuple[str, str], list[tuple[int, float]]] = {}
    for work, library, run, *_ in rows:
        if (
            (found := re.fullmatch(r"(.*), n = (\d+)", work))
            and found[1] in _WORKS
            and library in _COLOURS
            and run != "-"
        ):
            value, unit = run.split()
            curves.setdefault((found[1], library), []).append((int(found[2]), 1e3 * float(value) * SECONDS[unit]))
    if not curves:
        return None
    figure, axes = panels(1, len(_WORKS), sharey=True)
    for (work, library), points in curves.items():
        style = {"color": _COLOURS[library], "linewidth": 2.5 if library == "jkf" else 1.2, "markersize": 4}
        axes[_WORKS.index(work)].loglog(*zip(*points, strict=True), "o-", label=library, **style)
    for work, ax in zip(_WORKS, axes, strict=True):
        ax.set(title=work, xlabel="states", xticks=list(SIZES), xticklabels=list(SIZES))
        ax.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        ax.grid(alpha=0.3)
    lines = {line.get_label(): line for ax in axes for line in ax.lines}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=len(lines), frameon=False)
    axes[0].set_ylabel("ms for 10,000 steps")
    return figure
