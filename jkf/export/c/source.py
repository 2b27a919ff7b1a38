"""The source file: the initial state, and the step."""

import itertools
from typing import NamedTuple

import numpy as np

from jkf.export.c import text
from jkf.export.c.interface import Status, declare_functions
from jkf.export.c.statements import Statements
from jkf.export.graph.arrays import LARGE
from jkf.export.graph.nodes import is_constant
from jkf.export.step import LAST_TIME, Step

_FRAME = 512  # bytes, for the registers that a call saves and the terms of one expression

_FINITE_MATH = [
    "#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__",
    '#error "NaN marks a gap here. Compile this file without -ffast-math, -Ofast and -ffinite-math-only."',
    "#endif",
]


class Source(NamedTuple):
    text: str
    stack: int  # the most bytes that a step takes


def write_source(step: Step, prefix: str) -> Source:
    state = _list_state_stores(step)
    estimate = _list_estimate_stores(step)
    body = Statements(step.graph, [step.is_healthy, step.is_in_range, *(node for _, node in state + estimate)])
    declarations = declare_functions(step, prefix)
    lines = [*_write_guards(step, prefix), "", *body.lines, ""]
    for node, status in ((step.is_in_range, Status.PAST_THE_END), (step.is_healthy, Status.BREAKDOWN)):
        if node != step.slots.arrays.scalars.true:
            lines.append(f"if (!{body.name(node)}) return {status.macro(prefix)};")
    lines += text.braced("if (estimate)", body.store(estimate))
    lines += body.store(state)
    if step.is_timed:
        lines.append(f"state->{LAST_TIME} = t;")
    lines.append(f"return {Status.OK.macro(prefix)};")

    functions = [*_write_init(step, prefix, declarations.init), ""]
    if declarations.step_with_variances is None:
        functions += text.braced(declarations.step, lines)
    else:
        functions += [*text.braced(declarations.step_with_variances, lines), ""]
        zeros = f"static const real none[{step.count('y')}] = {{0}};"
        call = f"return {prefix}_step_with_variances(state, y, none, u, t, estimate);"
        functions += text.braced(declarations.step, [zeros, call])
    head = [f"/* Written by jkf. {prefix}.h says what it is. */", "", f'#include "{prefix}.h"', "", "#include <math.h>"]
    head += ["", *_FINITE_MATH, "", f"typedef {prefix}_real real;", ""]
    # A compiler may also keep a copy of each number that it has read, or is about to write.
    copies = 8 * (sum(field.size for field in step.state) + step.count("y") + step.count("u"))
    stack = body.stack + copies + _FRAME
    return Source(text.as_file(head + body.tables + body.operators.define_helpers() + functions), stack)


def _list_state_stores(step: Step) -> list[tuple[str, int]]:
    stores = []
    for field in step.state:
        for index, slot in enumerate(field.slots):
            stores.append((f"state->{field.name}" + ("" if field.is_whole else f"[{index}]"), step.following[slot]))
    return stores


def _list_estimate_stores(step: Step) -> list[tuple[str, int]]:
    stores = []
    for field in step.estimate:
        target = f"estimate->{field.name}"
        if not field.value.ndim:
            stores.append((target, int(field.value)))
        elif field.value.size > LARGE or is_constant(field.value):
            stores.append((target, step.slots.arrays.store(field.value)))
        else:
            stores += [(f"{target}[{index}]", node) for index, node in enumerate(field.value.ravel().tolist())]
    return stores


def _write_guards(step: Step, prefix: str) -> list[str]:
    def refuse(part: str, test: str, status: Status) -> str:
        return f"{text.counting('i', step.count(part))} if ({test}) return {status.macro(prefix)};"

    lines = [] if step.state or step.is_timed else ["(void)state;"]
    if step.is_timed:
        lines.append(f"if (!isfinite(t) || t < state->{LAST_TIME}) return {Status.BAD_TIME.macro(prefix)};")
    else:
        lines.append("(void)t;")
    lines.append(refuse("y", "!y || isinf(y[i])", Status.BAD_READING))
    if step.count("variances"):
        lines.append(refuse("y", "!variances || !isfinite(variances[i]) || variances[i] < 0", Status.BAD_READING))
    lines.append(refuse("u", "!u || !isfinite(u[i])", Status.BAD_INPUT) if step.count("u") else "(void)u;")
    return lines


def _write_init(step: Step, prefix: str, declaration: str) -> list[str]:
    values = [text.initializer(f".{field.name} =", field.initial, ",") for field in step.state]
    if step.is_timed:
        values.append([f".{LAST_TIME} = {text.literal(np.float64(-np.inf))},"])
    lines = list(itertools.chain(*values)) or ["0"]
    initial = text.braced(f"static const {prefix}_state initial =", lines, ";")
    return text.braced(declaration, [*initial, "*state = initial;"])
