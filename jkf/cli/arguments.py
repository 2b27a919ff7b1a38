"""The commands and their options."""

import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction, Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from jkf import __version__

# The options that each --model and each --method takes.
MODELS = {
    "level": ("period", "harmonics"),
    "trend": ("period", "harmonics"),
    "arx": ("na", "nb", "nk"),
    "armax": ("na", "nb", "nc", "nk"),
    "oe": ("nb", "nf", "nk"),
    "bj": ("nb", "nc", "nd", "nf", "nk"),
    "ss": ("order", "feedthrough", "stable", "nonlinearity", "input_delay"),
    "tf": ("order", "zeros", "noise", "delay", "integrator", "before"),
    "process": ("order", "zero", "delay", "integrator", "before"),
}
_PLANTS = ("arx", "armax", "oe", "bj", "ss", "tf", "process")
_PLANT_OPTIONS = ("offsets", "drift", "band", "input_curve", "output_curve", "spectrum")
# An abbreviation that was unique without these flags still means what it did.
_LATER_FLAGS = "--band --drift --input-curve --input-delay --noise --offsets --output-curve --spectrum --zeros".split()
_METHODS = {
    "rls": ("forgetting",),
    "rels": ("forgetting", "nc"),
    "kalman": ("q", "r"),
    "iswqo": ("q", "r", "window"),
    "iakf": ("q", "r", "window"),
}
_DEFAULTS: dict[str, Any] = dict.fromkeys(("na", "nb", "nc", "nd", "nf", "nk", "harmonics"), 1)
_DEFAULTS |= {"forgetting": 0.99, "window": 100}
_DEFAULTS |= {"stable": True, "zero": False, "delay": True, "integrator": False}
_DEFAULTS |= {"zeros": 0, "noise": 0, "input_delay": 0, "offsets": "shared", "drift": False}
_ORDERS = {
    "na": "past outputs",
    "nb": "terms of each input",
    "nc": "past noises",
    "nd": "poles of the noise",
    "nf": "poles of each input",
    "nk": "delay",
}


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jkf: error: {message}. See {self.prog} --help.\n")


def parse(arguments: Sequence[str] | None) -> Namespace:
    parser = _Parser(prog="jkf", description="Fit and track state-space models on a file of measurements.")
    parser.add_argument("--version", action="version", version=f"jkf {__version__}")
    parser.set_defaults(file=None, more=[], model=None, save=None, plot=None)
    commands = parser.add_subparsers(dest="command", required=True)
    fit = _add_fit(commands)
    track = _add_track(commands)
    _add_export(commands)
    demo = _add_command(commands, "demo", "fit the Nile and CO2 series")
    demo.add_argument("--plot", type=_parse_picture, default="demo.png", metavar="PNG", help="default: demo.png")

    arguments = sys.argv[1:] if arguments is None else arguments
    if list(arguments[:1]) == ["fit"]:
        arguments = [_spelled_out(fit, argument) for argument in arguments]
    options = parser.parse_args(arguments)
    if options.command == "fit":
        _check_model(fit, options)
        _check_options(fit, options, options.model, MODELS)
    elif options.command == "track":
        _check_options(track, options, options.method, _METHODS)
    # The defaults come last, so that the checks see which options were given.
    for name, value in _DEFAULTS.items():
        if vars(options).get(name) is None:
            setattr(options, name, value)
    return options


def _spelled_out(command: ArgumentParser, argument: str) -> str:
    flag, equals, value = argument.partition("=")
    earlier = set(re.findall(r"--[a-z-]+", command.format_usage())) - set(_LATER_FLAGS)
    matches = [known for known in earlier if known.startswith(flag)] if len(flag) > 2 else []
    return matches[0] + equals + value if len(matches) == 1 else argument


def _add_command(commands: Any, name: str, summary: str) -> ArgumentParser:
    command = commands.add_parser(name, help=summary, description=summary[0].upper() + summary[1:] + ".")
    command.add_argument("--traceback", action="store_true", help="show where an error arose")
    return command


def _add_fit(commands: Any) -> ArgumentParser:
    fit = _add_command(commands, "fit", "fit a model by maximum likelihood, and test its innovations")
    _add_data(fit)
    _add_plot(fit)
    fit.add_argument("more", type=Path, nargs="*", metavar="FILE", help="further records; the last one is diagnosed")
    orders = fit.add_argument_group(
        "orders of A y = (B / F) u + (C / D) e, each 1 by default; a range such as 1-4 is searched"
    )
    for name, meaning in _ORDERS.items():
        orders.add_argument(f"--{name}", type=_parse_orders, metavar="N", help=meaning)
    add = fit.add_argument
    add("--model", required=True, help=f"{', '.join(MODELS)}, or a .py file with build and params")
    add("--period", type=float, help="add seasons of so many samples to level or trend")
    add("--harmonics", type=int, help="of the seasons (default: 1)")
    add("--order", type=_parse_orders, metavar="N", help="states of ss (1-10), poles of tf (2), lags of process (1)")
    add("--zeros", type=_parse_orders, metavar="N", help="of tf (default: 0)")
    add("--noise", type=int, metavar="N", help="the order of the ARMA noise of tf (default: 0)")
    add("--input-delay", type=_parse_orders, metavar="N", help="of ss, in samples (default: 0)")
    add("--nonlinearity", choices=("cubic", "network"), help="of ss")
    add("--feedthrough", action=BooleanOptionalAction, help="whether ss fits D (default: unless there is feedback)")
    add("--stable", action=BooleanOptionalAction, help="whether ss keeps its poles stable (default: yes)")
    add("--delay", action=BooleanOptionalAction, help="whether tf or process has a dead time (default: yes)")
    add("--zero", action="store_const", const=True, help="give process a zero")
    add("--integrator", action="store_const", const=True, help="give tf or process an integrator")
    add("--before", type=float, metavar="U", help="the steady input ahead of a record that begins at its step")
    add("--input-curve", type=int, metavar="KNOTS", help="fit a piecewise-linear curve ahead of each input")
    add("--output-curve", type=int, metavar="KNOTS", help="and one behind each output")
    add("--offsets", choices=("shared", "per_record"), help="whether the files differ in them (default: shared)")
    add("--drift", action="store_const", const=True, help="let the outputs drift")
    add(
        "--band",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="the frequencies to fit, in cycles per unit of time",
    )
    add("--spectrum", action="store_const", const=True, help="fit tf or ss to the record's spectral estimate")
    add("--objective", choices=("likelihood", "innovations", "simulation"), default="likelihood")
    add("--holdout", type=_parse_share, metavar="FRACTION", help="keep the record's end out of the fit, and score it")
    add("--json", action="store_true", help="print one JSON object instead of the tables")
    add("--save", type=Path, metavar="FILE", help="save the fit, for jkf.load_fit")
    return fit


def _add_track(commands: Any) -> ArgumentParser:
    summary = "write the drifting coefficients of an ARX or ARMAX model over time, as CSV"
    track = _add_command(commands, "track", summary)
    _add_data(track)
    _add_plot(track)
    orders = track.add_argument_group("orders of A y = B u + C e, each 1 by default")
    for name in MODELS["armax"]:
        orders.add_argument(f"--{name}", type=int, metavar="N", help=_ORDERS[name])
    add = track.add_argument
    add("--method", choices=_METHODS, default="rls", help="default: rls")
    add("--forgetting", type=float, help="of rls and rels (default: 0.99)")
    add("--window", type=int, help="of iswqo and iakf, in samples (default: 100)")
    add("--q", type=float, help="a coefficient's drift variance (default: fitted for kalman, else 0)")
    add("--r", type=float, help="the measurement's variance (default: fitted)")
    add("--save", type=Path, metavar="CSV", help="write the table here instead of printing it")
    return track


def _add_export(commands: Any) -> None:
    export = _add_command(commands, "export", "write the filter of a saved fit as C, with a test that replays a record")
    add = export.add_argument
    add("fit", type=Path, metavar="FIT", help="from jkf fit --save, or from jkf.save_fit")
    _add_data(export, columns_are_known=True)
    add("--to", required=True, metavar="PATH", help="such as build/ins, for ins.h, ins.c and ins_test.c in build")
    add("--model", metavar="PY", help="the file with build and params, for a fit of your own model")
    add("--dtype", choices=("float64", "float32"), default="float64", help="default: float64")
    add("--steady-state", action="store_true", help="use the steady-state gain, and carry no covariance")


def _add_data(command: ArgumentParser, columns_are_known: bool = False) -> None:
    add = command.add_argument
    add("file", type=Path, metavar="FILE", help="CSV, TSV, text, xlsx or .mat")
    add("--output", required=not columns_are_known, action="append", metavar="COL", help="the measured column")
    add("--input", action="append", default=[], metavar="COL", help="repeat for several inputs")
    add("--time", metavar="COL", help="numbers or dates")
    add = command.add_argument_group("reading the file, where it is ambiguous").add_argument
    add("--header", type=int, metavar="ROW", help="the row of the column names")
    add("--delimiter", metavar="CHAR", help="a space stands for any run of blanks")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--serial-dates", action=BooleanOptionalAction, help="whether a --time of 45292.5 is noon on 1 January 2024")
    add("--encoding", help="such as cp1251")
    add("--sheet", help="of a workbook")


def _add_plot(command: ArgumentParser) -> None:
    command.add_argument("--plot", type=_parse_picture, metavar="PNG", help="save a figure")


def _parse_picture(name: str) -> Path:
    if Path(name).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ArgumentTypeError(f"{name} must end in .png, .pdf or .svg")
    return Path(name)


def _parse_orders(text: str) -> int | range:
    found = re.fullmatch(r"(\d+)(?:(?:-|:|\.\.)(\d+))?", text.strip())
    if found and found[2] is None:
        return int(found[1])
    if found and int(found[1]) <= int(found[2]):
        return range(int(found[1]), int(found[2]) + 1)
    raise ArgumentTypeError(f"{text!r} must be a whole number, or a range such as 1-4 with both its ends")


def _parse_share(text: str) -> float:
    if not re.fullmatch(r"0?\.\d*[1-9]\d*", text.strip()):
        raise ArgumentTypeError(f"{text!r} must lie between 0 and 1, such as 0.3")
    return float(text)


def _check_model(fit: ArgumentParser, options: Namespace) -> None:
    if options.model not in MODELS and not options.model.endswith(".py"):
        fit.error(f"--model is {options.model!r}, but must be one of {', '.join(MODELS)}, or a .py file")
    if options.model in ("level", "trend") and options.input:
        fit.error(f"--model {options.model} takes no --input; use arx, armax or ss")
    if options.model in ("oe", "bj", "tf", "process") and not options.input:
        fit.error(f"--model {options.model} needs an --input")
    for name in _PLANT_OPTIONS:
        if vars(options)[name] is not None and options.model not in (("tf", "ss") if name == "spectrum" else _PLANTS):
            fit.error(f"--{name.replace('_', '-')} does not apply to {options.model}")
    if options.harmonics is not None and options.period is None:
        fit.error("--harmonics needs --period")


def _check_options(command: ArgumentParser, options: Namespace, chosen: str, takes: dict[str, Any]) -> None:
    """Refuse an option that would have no effect on the `chosen` model or method."""
    for name in sorted(set().union(*takes.values()) - set(takes.get(chosen, ()))):
        if vars(options)[name] is not None:
            command.error(f"--{name.replace('_', '-')} does not apply to {chosen}")
    if not options.input and (options.nb or options.nk is not None):
        command.error("--nb and --nk need an --input")
    if options.serial_dates is not None and options.time is None:
        command.error("--serial-dates and --no-serial-dates need a --time")
    if options.input and options.nb == 0:
        command.error("--nb 0 would ignore the --input; leave that out instead")
    if chosen in ("ss", "tf"):
        for name in options.output:
            if (options.output + options.input).count(name) > 1:
                command.error(f"column {name!r} is named twice")
    elif chosen in takes and len(options.output) > 1:
        command.error(f"{chosen} takes one --output")
