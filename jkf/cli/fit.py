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
from jkf.cli.data import Data, read
from jkf.io.documents import arrays_by_path
from jkf.io.figures import save_figure
from jkf.recursive.arx import least_squares


def run(options: Any) -> None:
    own = options.model.endswith(".py")
    data = read(options, evenly=not own)
    record = (data.y, data.u, data.t if own else None)
    with contextlib.redirect_stdout(sys.stderr):  # A user's file may print.
        problem = _own if own else _polynomial if options.model in ("arx", "armax") else _structural
        fit = jkf.fit(
            *problem(options, data),
            *record,
        )
        if options.save:
            jkf.save_fit(fit, options.save)
        testable = np.isfinite(fit.cost) and data.y.count().min() > 10 + 2 * fit.free_parameters
        diagnostics = jkf.diagnose(fit.model, *record) if testable and (options.plot or not options.json) else None
        if options.plot and np.isfinite(fit.cost):
            _plot(data, jkf.filter(fit.model, *record), diagnostics, options.plot)
    if options.json:
        fields = (
            "params",
            "stderr",
            "log_likelihood",
            "converged",
            "aic",
            "bic",
            "message",
            "on_bound",
            "unidentified",
        )
        print(json.dumps({name: _plain(getattr(fit, name)) for name in fields}, allow_nan=False))
    else:
        print(fit if diagnostics is None else f"{fit}\n\n{diagnostics}")
    if options.plot and not np.isfinite(fit.cost):
        raise ValueError("there is nothing to plot, because the likelihood is not finite at the start.")


def _structural(options: Any, data: Data) -> tuple[Any, Any]:
    change = float(np.mean(np.diff(data.y.iloc[:, 0].dropna()) ** 2))
    if not change:
        raise ValueError(f"{options.file}: column {options.output[0]!r} is constant. Choose another.")
    shares = {"noise": 0.3, "level": 0.3} | ({"slope": 1e-3} if options.model == "trend" else {})
    shares |= {} if options.period is None else {"seasonal": 1e-2}
    return (
        lambda variances: jkf.structural_model(**variances, period=options.period, harmonics=options.harmonics),
        {name: jkf.Positive(share * change) for name, share in shares.items()},
    )


def _polynomial(options: Any, data: Data) -> tuple[Any, Any]:
    na, inputs = options.na, len(options.input)
    theta, constant, variance = least_squares(jkf.ARX(na, [options.nb] * inputs, options.nk), data.y, data.u)
    params: dict[str, Any] = {"a": theta[:na], "b": theta[na:].reshape(inputs, -1) if inputs > 1 else theta[na:]}
    params["c"] = np.zeros(options.nc if options.model == "armax" else 0)
    params = {name: jkf.Stable(value) if name == "c" else value for name, value in params.items() if value.size}
    return (
        lambda p: jkf.armax_model(**p, nk=options.nk),
        params | {"offset": constant / (1 + theta[:na].sum()), "variance": jkf.Positive(variance)},
    )


def _own(options: Any, data: Data) -> tuple[Any, Any]:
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


def _plot(data: Data, result: jkf.Result, diagnostics: Any, path: Path) -> None:
    from matplotlib.figure import Figure

    outputs = data.y.shape[1]
    figure = Figure(figsize=(10, 8 * outputs), layout="constrained")
    parts: Any = figure.subfigures(2 * outputs, 1, height_ratios=[1, 1.7] * outputs)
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
    save_figure(figure, path)
