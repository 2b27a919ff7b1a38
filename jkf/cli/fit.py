"""`jkf fit`: fit a ready-made model or the user's own, check it, and report."""

import contextlib
import json
import runpy
import sys
import traceback
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

import jkf
from jkf.cli.arguments import MODELS
from jkf.cli.data import Data, read
from jkf.identification.data.records import MeagreRecord
from jkf.identification.structural import initial_variances
from jkf.io.documents import arrays_by_path
from jkf.io.figures import save_figure
from jkf.recursive.arx import least_squares
from jkf.runtime.warn import warn

_JSON_FIELDS = "params stderr log_likelihood converged aic bic message on_bound unidentified".split()
_WITHOUT_TIMES = ("level", "trend", "arx", "armax")  # These models count in samples.

_BuildAndParams = tuple[Callable[[Any], Any], Any]


def run(options: Namespace) -> None:
    is_continuous_or_users = options.model in ("tf", "process") or options.model not in MODELS
    files = [options.file, *options.more]
    *earlier, whole = (read(Namespace(**vars(options) | {"file": file}), not is_continuous_or_users) for file in files)
    split = len(whole.y) - round((options.holdout or 0) * len(whole.y))
    if options.holdout and not 0 < split < len(whole.y):
        raise ValueError(
            f"--holdout {options.holdout} leaves no row on one side, of the {len(whole.y)}. Choose another."
        )
    axis = whole.axis
    if options.model in _WITHOUT_TIMES and not options.band:
        *earlier, whole = (part._replace(t=None) for part in (*earlier, whole))
    data = Data(*(None if part is None else part.iloc[:split] for part in whole))

    diagnostics = score = None
    with contextlib.redirect_stdout(sys.stderr):  # A user's file may print.
        fit = _fit(options, [*earlier, data])
        if options.save:
            jkf.save_fit(fit, options.save)
        if np.isfinite(fit.cost):
            if _can_diagnose(fit, data) and (options.plot or not options.json):
                diagnostics = jkf.diagnose(fit.models[-1], *data)
            if options.holdout:
                score = jkf.score(fit.models[-1], *whole, start=split)
            if options.plot:
                save_figure(_draw(fit, data, diagnostics, score, axis), options.plot)

    if options.json:
        print(json.dumps(_as_json(_report(fit, score)), allow_nan=False))
    else:
        print(fit)
        if diagnostics is not None:
            print(f"\n{diagnostics}")
        if score is not None:
            print(f"\nOn the {len(whole.y) - split} held-out samples of {', '.join(data.y)}:\n{score}")
    if options.plot and not np.isfinite(fit.cost):
        raise ValueError("there is nothing to plot, because the likelihood is not finite at the initial guess.")


def _fit(options: Namespace, parts: list[Data]) -> jkf.Fit:
    """Four of the models are fitted even to a record that `identify` refuses, with a warning."""
    records = [jkf.Record(*part) for part in parts]
    if options.model not in MODELS:
        return jkf.fit(*load_users_model(Path(options.model)), records, objective=options.objective)
    settings = {name: vars(options)[name] for name in ("objective", "offsets", "drift", "band")}
    try:
        measured = jkf.spectral_estimate(records) if options.spectrum else records
        return jkf.identify(_with_curves(_structure(options), options), measured, **settings)
    except MeagreRecord as reason:
        if options.more or options.drift or options.band or options.input_curve or options.output_curve:
            raise
        (data,) = parts
        searches_orders = any(isinstance(value, range) for value in vars(options).values())
        if options.model in ("level", "trend") and data.y.iloc[:, 0].nunique() > 1:
            build, params = _plain_structural_model(options, data)
        elif options.model in ("arx", "armax") and not searches_orders:
            build, params = _plain_armax_model(options, data)
        else:
            raise
        warn(f"This fit means little, since {reason}")
        return jkf.fit(build, params, *data, objective=options.objective)


def _with_curves(linear: Any, options: Namespace) -> Any:
    knots = {"input": options.input_curve, "output": options.output_curve}
    curves = {side: jkf.PiecewiseLinear(count) for side, count in knots.items() if count is not None}
    return jkf.HammersteinWiener(linear, **curves) if curves else linear


def _structure(options: Namespace) -> Any:
    if options.model in ("level", "trend"):
        seasons = None if options.period is None else {options.period: options.harmonics}
        return jkf.Structural(slope=options.model == "trend", seasons=seasons)
    if options.model == "ss":
        kind = {None: None, "cubic": jkf.PolynomialBasis(3), "network": jkf.Network()}[options.nonlinearity]
        flags = {"feedthrough": options.feedthrough, "stable": options.stable}
        return jkf.StateSpace(options.order, delay=options.input_delay, nonlinearity=kind, **flags)
    settings = {name: vars(options)[name] for name in MODELS[options.model]}
    if options.model == "tf":
        poles = settings.pop("order")
        return jkf.TransferFunction(2 if poles is None else poles, **settings)
    if options.model == "process":
        poles = settings.pop("order")
        return jkf.Process(1 if poles is None else poles, **settings)
    if not options.input:
        settings["nb"] = 0
    return jkf.Polynomial(**settings)


def _plain_structural_model(options: Namespace, data: Data) -> _BuildAndParams:
    changes = np.diff(data.y.iloc[:, 0].dropna())
    wanted = {"noise": True, "level": True, "slope": options.model == "trend", "seasonal": options.period}
    params = initial_variances({name: 1.0 for name in wanted if wanted[name]}, np.mean(changes**2))
    return lambda p: jkf.structural_model(**p, period=options.period, harmonics=options.harmonics), params


def _plain_armax_model(options: Namespace, data: Data) -> _BuildAndParams:
    inputs = len(options.input)
    theta, constant, variance = least_squares(jkf.ARX(options.na, [options.nb] * inputs, options.nk), data.y, data.u)
    a, b = np.split(theta, [options.na])
    if inputs > 1:
        b = b.reshape(inputs, -1)
    c = np.zeros(options.nc if options.model == "armax" else 0)
    params: dict[str, Any] = {name: value for name, value in {"a": a, "b": b, "c": c}.items() if value.size}
    params |= {"offset": constant / (1 + a.sum()), "variance": jkf.Positive(variance)}
    return lambda p: jkf.armax_model(**p, nk=options.nk), params


def load_users_model(path: Path) -> _BuildAndParams:
    if not path.is_file():
        raise ValueError(f"--model {path} is not a file. Check the name and the folder.")
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        place = f"{path}, line {lines[-1]}" if lines else path
        raise ValueError(f"{place}: {type(error).__name__}: {error}") from error
    if not {"build", "params"} <= names.keys():
        raise ValueError(f"{path} must define params and a function build(params) that returns a model.")
    return names["build"], names["params"]


def _can_diagnose(fit: jkf.Fit, data: Data) -> bool:
    samples = data.y.count()
    return samples.min() > 10 and samples.sum() > 10 + 2 * fit.free_parameters


def _report(fit: jkf.Fit, score: Any) -> dict[str, Any]:
    report = {name: getattr(fit, name) for name in _JSON_FIELDS}
    candidates = fit.candidates
    if candidates is not None and len(candidates) > 1:
        report["candidates"] = candidates.to_dict("records")
    if score is not None:
        parts = {"prediction": score.prediction, "simulation": score.simulation}
        report["holdout"] = {name: {"rmse": part.rmse, "percent": part.percent} for name, part in parts.items()}
    return report


def _as_json(node: Any) -> Any:
    """Dictionaries, lists and numbers, with None for NaN."""
    if eqx.is_array(node):
        return np.where(np.isfinite(node), np.asarray(node, object), np.array(None)).tolist()
    if isinstance(node, dict):
        return {str(key): _as_json(value) for key, value in node.items()}
    if isinstance(node, list | tuple):
        return [_as_json(item) for item in node]
    return node if isinstance(node, str | int | float | None) else _as_json(arrays_by_path(node))


def _draw(fit: jkf.Fit, data: Data, diagnostics: Any, score: Any, axis: Any) -> Any:
    """For each output its one-step prediction and its diagnostics, and below them the score."""
    from matplotlib.figure import Figure

    outputs = data.y.shape[1]
    heights = [1, 1.7] * outputs
    if score is not None:
        heights.append(1.1 * outputs)
    figure = Figure(figsize=(10, 3 * sum(heights)), layout="constrained")
    panels: Any = figure.subfigures(len(heights), 1, height_ratios=heights)
    if score is not None:
        jkf.plot_score(score, axis, figure=panels[-1]).suptitle("held out of the fit", x=0.07, ha="left")
    t = axis[: len(data.y)]
    result = jkf.filter(fit.models[-1], *data)
    z, V = jax.device_get((result.innovation, result.innovation_cov))
    for j, (name, y) in enumerate(data.y.items()):
        predicted = np.where(np.isinf(V[:, j, j]), np.nan, y - z[:, j])
        margin = 0.2 * (y.max() - y.min())
        ax = panels[2 * j].subplots()
        ax.plot(t, y, ".", color="0.4", markersize=3, label="measured")
        jkf.plot_band(predicted, V[:, j, j], t, label="one-step prediction, 95 % band", ax=ax)
        ax.set_ylim(y.min() - margin, y.max() + margin)
        ax.set_ylabel(name, parse_math=False)
        ax.legend()
        if diagnostics is not None:
            jkf.plot_diagnostics(diagnostics, t, output=j, figure=panels[2 * j + 1])
    return figure
