"""`jkf fit`."""

import contextlib
import json
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jkf
from jkf.cli import meagre
from jkf.cli.arguments import MODELS
from jkf.cli.data import Data, read
from jkf.identification.data import MeagreRecord
from jkf.io.documents import arrays_by_path
from jkf.io.figures import save_figure
from jkf.runtime.warn import warn

_FIELDS = "params stderr log_likelihood converged aic bic message on_bound unidentified".split()
_IN_SAMPLES = ("level", "trend", "arx", "armax")


def run(options: Any) -> None:
    own = options.model.endswith(".py")
    whole = read(options, evenly=not own and options.model != "process")
    split = len(whole.y) - round((options.holdout or 0) * len(whole.y))
    if options.holdout and not 0 < split < len(whole.y):
        raise ValueError(
            f"--holdout {options.holdout} leaves no row on one side, of the {len(whole.y)}. Choose another."
        )
    data = Data(*(None if part is None else part.iloc[:split] for part in whole))
    count = 2 if options.model in _IN_SAMPLES else 3
    with contextlib.redirect_stdout(sys.stderr):  # A user's file may print.
        fit = jkf.fit(*_own(options), *data, objective=options.objective) if own else _identified(options, data, count)
        if options.save:
            jkf.save_fit(fit, options.save)
        usable = np.isfinite(fit.cost)
        testable = usable and data.y.count().sum() > 10 + 2 * fit.free_parameters and data.y.count().min() > 10
        diagnostics = (
            jkf.diagnose(fit.model, *data[:count]) if testable and (options.plot or not options.json) else None
        )
        score = jkf.score(fit.model, *whole[:count], start=split) if usable and options.holdout else None
        if options.plot and usable:
            figure = _figure(data, jkf.filter(fit.model, *data[:count]), diagnostics, score, whole.axis)
            save_figure(figure, options.plot)
    if options.json:
        print(json.dumps(_plain(_contents(fit, score)), allow_nan=False))
    else:
        held = (
            None
            if score is None
            else f"On the {len(whole.y) - split} held-out samples of {', '.join(data.y)}:\n{score}"
        )
        print("\n\n".join(str(part) for part in (fit, diagnostics, held) if part is not None))
    if options.plot and not usable:
        raise ValueError("there is nothing to plot, because the likelihood is not finite at the start.")


def _identified(options: Any, data: Data, count: int) -> jkf.Fit:
    try:
        return jkf.identify(_structure(options), *data[:count], objective=options.objective)
    except MeagreRecord as doubt:
        if (problem := meagre.problem(options, data)) is None:
            raise
        warn(f"This fit means little, since {doubt}")
        return jkf.fit(*problem, *data[:count], objective=options.objective)


def _structure(options: Any) -> Any:
    if "nk" in MODELS[options.model]:
        orders = {name: getattr(options, name) for name in MODELS[options.model]}
        return jkf.Polynomial(**orders | ({} if options.input else {"nb": 0}))
    if options.model == "ss":
        kind = {None: None, "cubic": jkf.PolynomialBasis(3), "network": jkf.Network()}[options.nonlinearity]
        return jkf.StateSpace(options.order, feedthrough=options.feedthrough, stable=options.stable, nonlinearity=kind)
    if options.model == "process":
        parts = {name: getattr(options, name) for name in ("zero", "delay", "integrator", "before")}
        return jkf.Process(1 if options.order is None else options.order, **parts)
    seasons = None if options.period is None else {options.period: options.harmonics}
    return jkf.Structural(slope=options.model == "trend", seasons=seasons)


def _contents(fit: jkf.Fit, score: Any) -> dict[str, Any]:
    contents = {name: getattr(fit, name) for name in _FIELDS}
    if (candidates := fit.candidates) is not None and len(candidates) > 1:
        contents["candidates"] = candidates.to_dict("records")
    if score is not None:
        parts = {"prediction": score.prediction, "simulation": score.simulation}
        contents["holdout"] = {name: {"rmse": part.rmse, "percent": part.percent} for name, part in parts.items()}
    return contents


def _own(options: Any) -> tuple[Any, Any]:
    path = Path(options.model)
    if not path.is_file():
        raise ValueError(f"--model {path} is not a file. Check the name and the folder.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        raise ValueError(f"{path}{f', line {lines[-1]}' if lines else ''}: {type(error).__name__}: {error}") from error
    if not {"build", "params"} <= names.keys():
        raise ValueError(f"{path} must define params and a function build(params) that returns a model.")
    return names["build"], names["params"]


def _plain(node: Any) -> Any:
    """Lists and numbers, with null for NaN."""
    if eqx.is_array(node):
        return np.where(np.isfinite(node), np.asarray(node, object), np.array(None)).tolist()
    if isinstance(node, dict):
        return {str(key): _plain(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_plain(item) for item in node]
    return node if isinstance(node, str | int | float | None) else _plain(arrays_by_path(node))


def _figure(data: Data, result: jkf.Result, diagnostics: Any, score: Any, axis: Any) -> Any:
    from matplotlib.figure import Figure

    outputs = data.y.shape[1]
    heights = [1, 1.7] * outputs + [1.1 * outputs] * (score is not None)
    figure = Figure(figsize=(10, 3 * sum(heights)), layout="constrained")
    parts: Any = figure.subfigures(len(heights), 1, height_ratios=heights)
    if score is not None:
        jkf.plot_score(score, axis, figure=parts[-1]).suptitle("held out of the fit", x=0.07, ha="left")
    z, V = jax.device_get((result.innovation, result.innovation_cov))
    for j, (name, y) in enumerate(data.y.items()):
        ax, predicted = parts[2 * j].subplots(), np.where(np.isinf(V[:, j, j]), np.nan, y - z[:, j])
        ax.plot(data.axis, y, ".", color="0.4", markersize=3, label="measured")
        jkf.plot_band(predicted, V[:, j, j], data.axis, label="one-step prediction, 95 % band", ax=ax)
        ax.set_ylim(y.min() - 0.2 * (y.max() - y.min()), y.max() + 0.2 * (y.max() - y.min()))
        ax.set_ylabel(name, parse_math=False)
        ax.legend()
        if diagnostics is not None:
            jkf.plot_diagnostics(diagnostics, data.axis, output=j, figure=parts[2 * j + 1])
    return figure
