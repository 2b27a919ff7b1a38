"""The header, which is also the exported filter's manual."""

from typing import Any

import numpy as np

from jkf import __version__
from jkf.export.c import text
from jkf.export.c.interface import MEANINGS, Member, declare_functions, list_estimate_members, list_state_members
from jkf.export.description import Description
from jkf.export.graph.nodes import Kind
from jkf.export.step import LAST_TIME, Step

_ESTIMATES = {
    "mean": "the state, given the samples up to this one",
    "cov": "its covariance, by rows; infinite while a state is still unknown",
    "mode_probability": "of each mode, given the samples up to this one",
    "theta": "the parameters",
    "theta_cov": "their covariance, by rows",
    "innovation": "y minus its prediction; NaN for a gap",
    "log_likelihood": "of this sample alone",
    "gated": "1 for what was left out as an outlier",
}


def write_header(step: Step, description: Description, prefix: str, stack: int) -> str:
    upper = prefix.upper()
    functions = declare_functions(step, prefix)
    real = "float" if step.graph.dtype is np.float32 else "double"
    lines = [*text.comment(_introduce(step, description, prefix)), ""]
    lines += [f"#ifndef {upper}_H", f"#define {upper}_H", "", "#ifdef __cplusplus", 'extern "C" {', "#endif", ""]
    lines += [f"typedef {real} {prefix}_real;", ""]
    lines += [f"#define {upper}_{name} {value} /* {meaning} */" for name, value, meaning in _list_sizes(step, stack)]
    lines += [*_define_sensors(description, upper), "", "/* What a step returns. */"]
    lines += [f"#define {status.macro(prefix)} {status.value} /* {meaning} */" for status, meaning in MEANINGS.items()]
    lines += ["", "/* All that the filter remembers. Copy it to keep a checkpoint. */"]
    lines += _define_struct(prefix, "state", list_state_members(step), _explain_state(step, description))
    lines += ["", *_define_struct(prefix, "estimate", list_estimate_members(step), _ESTIMATES)]
    lines += ["", "/* Set the state to that before any sample. */", f"{functions.init};", ""]
    lines += text.comment(
        [
            f"Take one sample. Unless it returns {upper}_OK, the step was refused: state and estimate are as they "
            "were, and the next sample may follow. estimate may be NULL."
        ]
    )
    lines += [f"{functions.step};", ""]
    if functions.step_with_variances is not None:
        lines += ["/* The same, with a variance for each entry of y, which is added to the sensor's own. */"]
        lines += [f"{functions.step_with_variances};", ""]
    return text.as_file([*lines, "#ifdef __cplusplus", "}", "#endif", "", "#endif"])


def _introduce(step: Step, description: Description, prefix: str) -> list[str]:
    dtype = np.dtype(step.graph.dtype).name
    paragraphs = [
        f"Written by jkf {__version__}: {text.plain(description.title)}, in {dtype}.",
        "",
        f"Compile {prefix}.c as C99, and link with -lm. It uses no heap and has no global state. To change the "
        "filter, export it again.",
        "",
        f"    {prefix}_state state;",
        f"    {prefix}_estimate estimate;",
        f"    {prefix}_init(&state);",
        f"    int status = {prefix}_step(&state, y, u, t, &estimate);",
        *_list_names("The outputs, with NAN for one that has no reading:", "y[{}]", description.outputs),
    ]
    paragraphs += _list_names("The inputs:", "u[{}]", description.inputs) or ["", "There are no inputs: u may be NULL."]
    paragraphs += ["", "t is the sample's time, and must not go back." if step.is_timed else "t is not used."]
    if description.interval:
        paragraphs.append(f"The model was made for samples {description.interval:.6g} apart, and takes all as such.")
    paragraphs += _list_names("The states:", "mean[{}]", description.states)
    return paragraphs + _list_names(
        "The errors of the state, which are the rows of cov:", "row {}", description.error_states
    )


def _list_names(title: str, place: str, names: list[Any]) -> list[str]:
    rows = [f"    {place.format(index):<10}{text.plain(name)}" for index, name in enumerate(names)]
    return ["", title, *rows] if rows else []


def _list_sizes(step: Step, stack: int) -> list[tuple[str, int, str]]:
    sides = {field.source: len(field.value) for field in step.estimate if field.value.ndim}
    sizes = [("OUTPUTS", step.count("y"), "entries of y"), ("INPUTS", step.count("u"), "entries of u")]
    if "mean" in sides:
        sizes.append(("STATES", sides["mean"], "entries of mean"))
    if "theta" in sides:
        sizes.append(("PARAMETERS", sides["theta"], "entries of theta"))
    if main := next((name for name in ("cov", "theta_cov", "mean", "theta") if name in sides), None):
        sizes.append(("DIM", sides[main], f"rows of {main}"))
    return [*sizes, ("STACK_BYTES", stack, "the most that a step takes, apart from math.h's functions")]


def _define_sensors(description: Description, upper: str) -> list[str]:
    if description.layout is None:
        return []
    lines = ["", "/* Where each sensor's reading begins in y. */"]
    taken: list[str] = []
    for name, columns in description.layout.columns().items():
        taken.append(text.identifier(name.upper(), taken).upper())
        lines.append(f"#define {upper}_Y_{taken[-1]} {columns.start}")
    return lines


def _explain_state(step: Step, description: Description) -> dict[str, str]:
    notes = {
        field.name: "packed, in a layout that may differ in the next export" for field in step.state if field.size > 1
    }
    notes |= {field.name: "" for field in step.state if field.size == step.slots.first[field.leaf].size}
    when = "predicted for the next sample" if description.predicts_ahead else "at the last sample"
    notes["mean"] = when if description.is_diffuse else f"{when}; set it after init to start elsewhere"
    return notes | {"k": "the number of samples so far", LAST_TIME: "of the last sample"}


def _define_struct(prefix: str, name: str, members: list[Member], notes: dict[str, str]) -> list[str]:
    lines = []
    for member in members:
        kind = f"{prefix}_real" if member.kind is Kind.REAL else member.kind.value
        length = f"[{' * '.join(map(str, member.shape))}]" if member.shape else ""
        note = f" /* {notes[member.name]} */" if notes.get(member.name) else ""
        lines.append(f"{kind} {member.name}{length};{note}")
    return text.braced(f"typedef struct {prefix}_{name}", lines, f" {prefix}_{name};")
