"""`jkf export`: a saved fit as C."""

import contextlib
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import jkf
from jkf.cli.data import read
from jkf.cli.fit import load_users_model
from jkf.export.files import list_destinations
from jkf.fitting.space import Space
from jkf.runtime.data.labels import Labels, attached


def run(options: Namespace) -> None:
    list_destinations(options.to)
    with contextlib.redirect_stdout(sys.stderr):  # A user's file may print.
        fit = _load(options)
        model = fit.model
        _name_columns(options, attached(fit) or Labels())
        if isinstance(model, jkf.Model):
            _check_flags(options, model)
        ignores_times = options.model is None and not model.continuous
        data = read(options, evenly=ignores_times)
        t = None if ignores_times else data.t
        chosen = jkf.SteadyStateFilter(model) if options.steady_state else fit
        paths = jkf.export_c(chosen, options.to, data.y, data.u, t, dtype=options.dtype)
    print("\n".join(map(str, paths)))


def _check_flags(options: Namespace, model: jkf.Model) -> None:
    if options.steady_state and not isinstance(model, jkf.LinearModel):
        raise ValueError(
            "--steady-state needs a linear model in discrete time, such as that of --model ss. Leave it out."
        )
    if options.time is None and model.needs_times():
        raise ValueError(f"the model of {options.fit} is in continuous time. Name the column of times with --time.")


def _load(options: Namespace) -> Any:
    if options.model is not None:
        build, params = load_users_model(Path(options.model))
        return jkf.load_fit(options.fit, build, like=_template(params))
    fit = jkf.load_fit(options.fit)
    if fit._build is None:
        raise ValueError(f"{options.fit} holds parameters, but no model. Pass --model, the .py file with its build.")
    return fit


def _template(params: Any) -> Any:
    """The initial guess without its constraints, from which a module among the parameters gets its class back."""
    space = Space(params)
    return space.tree(space.leaves(space.origin()))


def _name_columns(options: Namespace, labels: Labels) -> None:
    """Unless they are given, the columns are those that the fit was made from."""
    options.output = options.output or list(labels.y or ())
    options.input = options.input or list(labels.u or ())
    if not options.output:
        raise ValueError(f"{options.fit} does not name its columns. Pass --output, and --input if it has inputs.")
