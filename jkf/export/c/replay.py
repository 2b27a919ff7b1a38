"""The test program, which replays the example record against JAX's results."""

from typing import Any

import numpy as np

from jkf.export.c import text
from jkf.export.checked_step import exported_fields
from jkf.export.step import Step
from jkf.runtime.data.record import Record

_MOST_COMPARED = 200  # samples, evenly spaced, so that a long record does not make a huge file
_TOLERANCES: dict[type, float] = {np.float64: 1e-9, np.float32: 1e-3}
_ROUNDINGS = 30  # the error, in units of the last digit, that the largest numbers may pass on to the others

_COMPARE = """\
static double worst = 0;
static int failures = 0, last_failure = 0;

static void compare(const char *name, int sample, int entry, double found, double wanted, double scale) {
    const int same = found == wanted || (isnan(found) && isnan(wanted));
    const double error = same ? 0 : fabs(found - wanted) / scale;
    if (error > worst) worst = error;
    if (error <= TOLERANCE) return;
    last_failure = sample;
    if (failures++ < 10) printf("sample %d: %s[%d] is %.17g, but JAX has %.17g\\n", sample, name, entry, found, wanted);
}"""


def write_replay(step: Step, prefix: str, record: Record, estimates: Any) -> str:
    """`estimates` are those of a run in float64."""
    compared = np.unique(np.linspace(0, len(record) - 1, _MOST_COMPARED).round().astype(int))
    lines = text.comment(
        [
            "Written by jkf. This program replays the example record, and fails if the estimates differ from those of "
            "JAX in float64. Each difference is divided by the usual size of that entry, from the tables scale_*.",
            "",
            f"    cc -O2 {prefix}_test.c {prefix}.c -lm -o {prefix}_test && ./{prefix}_test",
        ]
    )
    lines += ["", f'#include "{prefix}.h"', "", "#include <math.h>", "#include <stdio.h>", ""]
    lines += ["#ifndef TOLERANCE", f"#define TOLERANCE {_TOLERANCES[step.graph.dtype]}", "#endif", "", _COMPARE, ""]
    lines += _write_record(step, prefix, record)
    lines += _write_expected(step, estimates, compared)
    return text.as_file(lines + _write_main(step, prefix, len(record)))


def _write_record(step: Step, prefix: str, record: Record) -> list[str]:
    lines = []
    for name in ("y", "variances", "u"):
        if step.count(name):
            values: np.ndarray = np.asarray(getattr(record, name), step.graph.dtype)
            lines += [*text.table(f"{prefix}_real given_{name}[]", values.flat), ""]
    if step.is_timed:
        lines += [*text.table("double given_t[]", np.asarray(record.t, np.float64)), ""]
    return lines


def _write_expected(step: Step, estimates: Any, compared: np.ndarray) -> list[str]:
    lines = [*text.table("int compared[]", compared), ""]
    expected = exported_fields(estimates)
    for field in step.estimate:
        values = np.asarray(expected[field.source], np.float64)
        scales = _find_scales(field.source, values, estimates, step.graph.dtype)
        lines += [*text.table(f"double wanted_{field.name}[]", values[compared].flat), ""]
        lines += [*text.table(f"double scale_{field.name}[]", _rounded(scales[compared]).flat), ""]
    return lines


def _write_main(step: Step, prefix: str, samples: int) -> list[str]:
    def row_of(name: str) -> str:
        return f"&given_{name}[{step.count(name)} * k]" if step.count(name) else "NULL"

    function = f"{prefix}_step"
    readings = row_of("y")
    if step.count("variances"):
        function += "_with_variances"
        readings += f", {row_of('variances')}"
    time = "given_t[k]" if step.is_timed else "0"
    each = [f"const int status = {function}(&state, {readings}, {row_of('u')}, {time}, &estimate);"]
    each += text.braced("if (status)", ['printf("sample %d: refused with status %d\\n", k, status);', "return 1;"])
    each.append("if (k != compared[row]) continue;")
    for field in step.estimate:
        found = f"(double)estimate.{field.name}{'[i]' if field.value.ndim else ''}"
        place = f"{field.name}[{field.value.size} * row + i]"
        check = f'compare("{field.name}", k, i, {found}, wanted_{place}, scale_{place});'
        each += text.braced(text.counting("i", field.value.size), [check])

    main = [f"static {prefix}_state state;", f"static {prefix}_estimate estimate;", "int row = 0;"]
    main += [f"{prefix}_init(&state);", *text.braced(text.counting("k", samples), [*each, "row++;"])]
    main.append(
        f'if (failures) printf("%d entries differ, the last at sample %d of {samples}\\n", failures, last_failure);'
    )
    main.append('printf("%s: the largest relative error is %.2g\\n", failures ? "FAILED" : "passed", worst);')
    return text.braced("int main(void)", [*main, "return failures != 0;"])


def _find_scales(name: str, values: np.ndarray, estimates: Any, dtype: type) -> np.ndarray:
    """For each entry at each sample, the size that its error is measured against.

    That is its largest size over the record, and for a covariance the product of the two standard deviations. But the
    test must allow for the rounding of the largest numbers that went into the entry.
    """
    eps = np.finfo(dtype).eps
    share = _ROUNDINGS * eps / _TOLERANCES[dtype]
    sizes = _finite_sizes(values)
    if name.endswith("cov") and values.ndim == 3:
        deviations = np.sqrt(np.diagonal(sizes, axis1=1, axis2=2))
        own = deviations[:, :, None] * deviations[:, None, :]
        sources = _finite_sizes(estimates._asdict().get(f"predicted_{name}", values)).max((1, 2), keepdims=True)
        least = np.maximum(share * sources, eps * np.maximum.accumulate(sources))  # It may decay to nothing.
    else:
        own = np.broadcast_to(sizes.max(0), sizes.shape)
        least = share * sizes.max()
        if name == "innovation":
            least = max(least, share * _finite_sizes(estimates._asdict().get("mean", 0.0)).max())
        if name == "log_likelihood":
            least = 1.0
    scales = np.maximum(own, least)
    return np.where(scales > 0, scales, 1.0)


def _finite_sizes(values: Any) -> np.ndarray:
    return np.abs(np.where(np.isfinite(values), values, 0))


def _rounded(scales: np.ndarray) -> np.ndarray:
    """To two digits, which keeps the file short."""
    return np.char.mod("%.1e", scales).astype(float)
