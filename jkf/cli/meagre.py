"""Fits of a record that `identify` refuses. `jkf fit` promises them for four of its models, and warns instead."""

from typing import Any

import numpy as np

import jkf
from jkf.cli.data import Data
from jkf.identification.structural import starting_variances
from jkf.recursive.arx import least_squares


def problem(options: Any, data: Data) -> tuple[Any, Any] | None:
    """`build` and `params`, if the model is one of those, and there are no orders to choose between."""
    if options.model in ("level", "trend"):
        return _structural(options, data)
    if options.model in ("arx", "armax") and not any(isinstance(value, range) for value in vars(options).values()):
        return _polynomial(options, data)
    return None


def _structural(options: Any, data: Data) -> tuple[Any, Any] | None:
    steps = np.diff(data.y.iloc[:, 0].dropna())
    if not steps.any():
        return None
    wanted = {"noise": True, "level": True, "slope": options.model == "trend", "seasonal": options.period}
    params = starting_variances({name: 1.0 for name in wanted if wanted[name]}, np.mean(steps**2))
    return lambda p: jkf.structural_model(**p, period=options.period, harmonics=options.harmonics), params


def _polynomial(options: Any, data: Data) -> tuple[Any, Any]:
    na, inputs = options.na, len(options.input)
    theta, constant, variance = least_squares(jkf.ARX(na, [options.nb] * inputs, options.nk), data.y, data.u)
    a, b = theta[:na], theta[na:].reshape(inputs, -1) if inputs > 1 else theta[na:]
    coefficients = {"a": a, "b": b, "c": np.zeros(options.nc if options.model == "armax" else 0)}
    params = {name: value for name, value in coefficients.items() if value.size}
    rest = {"offset": constant / (1 + a.sum()), "variance": jkf.Positive(variance)}
    return lambda p: jkf.armax_model(**p, nk=options.nk), params | rest
