"""The test program, which replays the sample record against JAX's results."""

from typing import Any

import numpy as np

from jkf.export.c import text
from jkf.export.step import Step
from jkf.runtime.data.record import Record

_MOST_COMPARED = 200  # samples, evenly spaced, so that a long record does not make a huge file
_TOLERANCES: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-3}

_COMPARE = """\
static double worst = 0;
static int failures = 0;

static void compare(const char *name, int sample, int entry, double found, double wanted, double scale) {
    const int same = found == wanted || (isnan(found) && isnan(wanted));
    const double error = same ? 0 : fabs(found - wanted) / scale;
    if (error > worst) worst = error;
    if (!(error <= TOLERANCE) && failures++ < 10)
        printf("sample %d: %s[%d] is %.17g, but JAX has %.17g\\n", sample, name, entry, found, wanted);
}"""


def write_replay(step: Step, prefix: str, record: Record, expected: dict[str, Any]) -> str:
    """`expected` has the estimates of a run in float64."""
    compared = np.unique(np.linspace(0, len(record) - 1, _MOST_COMPARED).round().astype(int))
    dtype = step.graph.dtype
    lines = text.comment(
        [
            "Written by jkf. This program replays the sample record, and fails if the estimates differ from those of "
            "JAX in float64. An error counts against the largest entry of its field.",
            "",
            f"    cc -O2 {prefix}_test.c {prefix}.c -lm -o {prefix}_test && ./{prefix}_test",
        ]
    )
    lines += ["", f'#include "{prefix}.h"', "", "#include <math.h>", "#include <stdio.h>", ""]
    lines += ["#ifndef TOLERANCE", f"#define TOLERANCE {_TOLERANCES[dtype]}", "#endif", "", _COMPARE, ""]
    arguments = {"y": "", "variances": "", "u": "NULL", "t": "0"}
    for name in arguments:
        if (values := getattr(record, name)) is not None:
            rows: np.ndarray = np.asarray(values, np.float64 if name == "t" else dtype).reshape(len(record), -1)
            lines += [*text.table(f"{'double' if name == 't' else f'{prefix}_real'} given_{name}[]", rows.flat), ""]
            arguments[name] = "given_t[k]" if name == "t" else f"&given_{name}[{rows.shape[1]} * k]"
    lines += [*text.table("int compared[]", compared), ""]

    checks = []
    for field in step.estimate:
        values = np.asarray(expected[field.source], np.float64).reshape(len(record), -1)
        lines += [*text.table(f"double wanted_{field.name}[]", values[compared].flat), ""]
        scales = _find_scales(field.source, values, expected)
        lines += [*text.table(f"double scale_{field.name}[]", scales[compared]), ""]
        found = f"(double)estimate.{field.name}{'[i]' if field.value.ndim else ''}"
        wanted = f"wanted_{field.name}[{field.value.size} * row + i], scale_{field.name}[row]"
        checks += text.braced(
            text.counting("i", field.value.size), [f'compare("{field.name}", k, i, {found}, {wanted});']
        )

    function = "step_with_variances" if step.count("variances") else "step"
    call = f"{prefix}_{function}(&state, {', '.join(filter(None, arguments.values()))}, &estimate)"
    refused = text.braced("if (status)", ['printf("sample %d: refused with status %d\\n", k, status);', "return 1;"])
    each = [f"const int status = {call};", *refused, "if (k != compared[row]) continue;", *checks, "row++;"]
    main = [f"static {prefix}_state state;", f"static {prefix}_estimate estimate;", "int row = 0;"]
    main += [f"{prefix}_init(&state);", *text.braced(text.counting("k", len(record)), each)]
    main += ['printf("%s: the largest relative error is %.2g\\n", failures ? "FAILED" : "passed", worst);']
    return text.as_file(lines + text.braced("int main(void)", [*main, "return failures != 0;"]))


def _find_scales(name: str, values: np.ndarray, expected: dict[str, Any]) -> np.ndarray:
    """At each sample, the field's largest entry, or the largest so far where rounding errors stay as it shrinks."""
    sizes = np.abs(np.where(np.isfinite(values), values, 0)).max(1)
    if name.endswith("cov"):
        return np.maximum(sizes, sizes[sizes > 0].min(initial=1.0))
    if name == "innovation":  # It is a difference, which has the rounding error of the state.
        sizes = np.maximum(sizes, np.abs(np.asarray(expected.get("mean", 0.0))).max())
    return np.full(len(sizes), max(sizes.max(), 1.0 if name == "log_likelihood" else 0.0) or 1.0)
