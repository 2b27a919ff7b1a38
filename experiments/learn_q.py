"""Examples 3.1 to 6.2 of Sobolic and Bernstein, "Kalman-Filter-Based Time-Varying Parameter Estimation via
Retrospective Optimization of the Process Noise Covariance"."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jkf
from experiments import drifting
from experiments.common import Study, panels
from experiments.drifting import ARX_Q, FIR_Q, WINDOW, Draw, tracker

Row = list[Any]


def row(example: str, quantity: str, paper: object, values: Array) -> Row:
    summary = jkf.summarize(values)
    low, median, high = summary.quantiles
    return [
        example,
        quantity,
        paper,
        f"{median:.3g}",
        f"{low:.3g} to {high:.3g}",
        f"{summary.diverged} of {len(values)}",
    ]


def costs(draw: Draw, model: jkf.RegressionModel) -> dict[str, Array]:
    return {"error": draw.error(model), "innovations": jkf.innovation_cost(model, draw.y, draw.regressors)}


def best_q(draw: Draw, build: Callable[[Array], Any], start: Any) -> dict[str, Array]:
    """The Q that minimises each cost; NaN where the search failed, as it does once the system drifts unstable."""
    objectives: dict[str, Any] = {"error": lambda model, *_: draw.error(model), "innovations": "innovations"}
    fits = {
        name: jkf.fit(
            build, jkf.Positive(start), draw.y, draw.regressors, objective=objective, stderr=False, max_steps=100
        )
        for name, objective in objectives.items()
    }
    stable = jnp.abs(draw.y).max() < 1e4
    return {name: jnp.where(fit.converged & stable, fit.params, jnp.nan) for name, fit in fits.items()}


def offline(study: Study, key: PRNGKeyArray, runs: int) -> list[Row]:
    shorter = 10 if study.quick else 1
    arx, fir = functools.partial(tracker, R=0.01, n=4), functools.partial(tracker, R=1.0)
    alpha = jkf.monte_carlo(
        lambda key: best_q(drifting.wandering_arx(key, 6000 // shorter), arx, 1e-4), key, runs, chunk=1
    )
    pair = jkf.monte_carlo(
        lambda key: best_q(drifting.wandering_fir(key, 5000 // shorter), fir, np.ones(2)), key, runs, chunk=1
    )

    figure, axes = panels(2, 2)
    line, side = np.geomspace(2e-6, 3e-4, 60), np.linspace(0.05, 1.2, 47)
    stable = jax.random.split(key, runs)[np.isfinite(alpha["error"]).argmax()]
    first, second = drifting.wandering_arx(stable, 6000 // shorter), drifting.wandering_fir(key, 5000 // shorter)
    curves = jax.lax.map(lambda q: costs(first, arx(q)), line)
    surfaces = jax.lax.map(
        lambda q: costs(second, fir(q)), np.dstack(np.meshgrid(side, side, indexing="ij")).reshape(-1, 2)
    )
    for name, top, bottom in zip(curves, *axes, strict=True):
        jkf.plot_cost(line, curves[name], ax=top).axvline(ARX_Q, color="k", linestyle="--", label="truth")
        top.set(xscale="log", xlabel="α", title=f"3.1: cumulative {name}")
        jkf.plot_cost((side, side), surfaces[name].reshape(len(side), -1), ax=bottom).plot(*FIR_Q, "r+", label="truth")
        bottom.set(xlabel="α1", ylabel="α2", title=f"3.2: cumulative {name}")
        top.legend()
        bottom.legend()
    study.save(figure, "costs")

    paper = {"error": ("2.70e-05", 0.225, 0.578), "innovations": ("2.37e-05", 0.25, 0.62)}
    return [row("3.1", f"best α by {name} (truth {ARX_Q})", paper[name][0], alpha[name]) for name in paper] + [
        row("3.2", f"best α{i + 1} by {name} (truth {FIR_Q[i]})", paper[name][i + 1], pair[name][:, i])
        for name in paper
        for i in range(2)
    ]


def long_window(study: Study, key: PRNGKeyArray, runs: int) -> list[Row]:
    steps, window = (300, 100) if study.quick else (6000, 800)

    def trial(key: PRNGKeyArray) -> tuple[Array, Array, jkf.Result, Array]:
        draw = drifting.wandering_fir(key, steps)
        result = jkf.ISWQO(tracker([0.3, 0.81], 1.0), window).run(draw.y, draw.regressors)
        return ((result.predicted_mean - draw.theta) ** 2).sum(), draw.error(tracker(FIR_Q, 1.0)), result, draw.theta

    learned, known, *examples = jkf.monte_carlo(trial, key, runs, chunk=1)
    result, theta = jax.tree.map(lambda leaf: leaf[0], examples)
    figure, (left, right) = panels(1, 2)
    jkf.plot_q(result, FIR_Q, ax=left).set(title="4.1: Q by ISW-QO", xlabel="step")
    jkf.plot_estimates(result, theta, names=["θ1", "θ2"], ax=right).set(title="4.1: coefficients", xlabel="step")
    study.save(figure, "long_window")
    return [
        row("4.1", "error, ISW-QO", "1.1e+04", learned),
        row("4.1", "error, true Q", "7.0e+03", known),
        row("4.1", "their ratio", 1.57, learned / known),
    ]


def tracking(
    study: Study, key: PRNGKeyArray, runs: int, example: str, source: Callable, paper: dict[str, float]
) -> list[Row]:
    start = tracker(0.0, 0.01)
    filters = {
        "ISW-QO": jkf.ISWQO(start, WINDOW),
        "IAKF": jkf.IAKF(start, WINDOW),
        "fixed Q = 1e-4 I": tracker(1e-4, 0.01),
    }
    if not study.quick:
        filters |= {"ISW-QO on the likelihood": jkf.ISWQO(start, WINDOW, "likelihood"), "Q = 0 (RLS)": start}

    def trial(key: PRNGKeyArray) -> tuple[list[jkf.Result], Array]:
        draw = source(key)
        return [jkf.filter(chosen, draw.y, draw.regressors) for chosen in filters.values()], draw.theta

    results, theta = jkf.monte_carlo(trial, key, runs, chunk=1)
    errors = {
        name: ((result.predicted_mean - theta) ** 2).sum(-1) for name, result in zip(filters, results, strict=True)
    }
    figure, (top, bottom) = panels(2, 3, sharex=True)
    for i, name in enumerate(list(filters)[:3]):
        one = jax.tree.map(lambda leaf: leaf[0], results[i])
        jkf.plot_estimates(one, theta[0], names=["θ1", "θ2"], ax=top[i]).set(title=f"{example}: {name}")
        jkf.plot_runs(errors[name].cumsum(1), label=name, ax=bottom[2])
        if i < 2:
            jkf.plot_q(one, eigenvalues=name == "IAKF", ax=bottom[i]).set(title=f"Q by {name}", xlabel="step")
    bottom[2].set(title="cumulative error: mean, 10 to 90 %", xlabel="step", yscale="log")
    study.save(figure, source.__name__)
    return [row(example, f"error, {name}", paper.get(name, "-"), error.sum(1)) for name, error in errors.items()]


def main() -> None:
    study, key = Study("learn_q", __doc__), jax.random.key(0)
    runs, few = (3, 2) if study.quick else (200, 20)
    rows = offline(study, key, runs) + long_window(study, key, few)
    rows += tracking(study, key, runs, "4.2, 6.1", drifting.jump, {"ISW-QO": 19.2, "IAKF": 33.2})
    rows += tracking(study, key, runs, "4.3, 6.2", drifting.ramp, {"ISW-QO": 156.7, "IAKF": 104.8})
    study.table("Learning Q", ["Example", "Quantity", "Paper, one draw", "Median", "10 to 90 %", "Draws lost"], rows)


if __name__ == "__main__":
    main()
