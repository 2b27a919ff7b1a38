"""Draw docs/architecture.png: the layers of jkf, and the way of one fit through them."""

from pathlib import Path

from matplotlib.figure import Figure

from jkf.io.figures import save_figure

LAYERS = {
    "cli": "arguments in, text out",
    "export": "a filter's step as C",
    "io": "tables, saved fits and states",
    "analysis": "scores, diagnostics, responses, plots",
    "identification": "structures that find their own initial guess",
    "recursive": "RLS, RELS, joint EKF, MEKF, ISW-QO, IAKF",
    "fitting": "fit, objectives, constraints, covariance",
    "optimize": "L-BFGS, Levenberg-Marquardt, Hessian",
    "likelihood": "its value and gradient, by one of five paths",
    "filters": "filters, smoother, prediction",
    "models": "models, discretisation, simulation",
    "core": "small matrices, Gaussians, the update",
    "runtime": "checks of data, tracing, compiled code",
}
STOPS = {
    "fitting": "1 fit    2 Space    3 Objective",
    "optimize": "4 Solver    5 lbfgs",
    "likelihood": "6 dispatch    7 accumulate",
    "filters": "8 cycle",
    "models": "9 measure, move",
    "core": "10 condition, propagate",
}


def main() -> None:
    figure = Figure(figsize=(9, 5.2), layout="constrained")
    ax = figure.subplots()
    for row, (name, job) in enumerate(LAYERS.items()):
        ax.barh(row, 6.2, height=0.86, color="#dbe9f6" if name in STOPS else "0.93")
        ax.text(0.1, row, name, va="center", weight="bold")
        ax.text(1.8, row, job, va="center")
        ax.text(6.8, row, STOPS.get(name, ""), va="center", color="C0")
    arrow = {"arrowstyle": "->", "linewidth": 1.5}
    ax.annotate("", (-0.2, 12.4), (-0.2, -0.4), arrowprops=arrow | {"color": "0.4"})
    ax.text(-0.5, 6, "imports", rotation=90, va="center", ha="center", color="0.4")
    ax.annotate("", (6.5, 11.4), (6.5, 5.6), arrowprops=arrow | {"color": "C0"})
    ax.text(6.4, 5.1, "the way of one fit", va="center", color="C0", weight="bold")
    ax.set(xlim=(-0.7, 10), ylim=(12.6, -0.6))
    ax.axis("off")
    save_figure(figure, Path(__file__).parents[1] / "docs/architecture.png")


if __name__ == "__main__":
    main()
