"""Exported C beside a dense C filter, its size on a Cortex-M4, and its step from Python."""

import ctypes
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import expm

import jkf
from experiments.benchmarks import peers
from experiments.benchmarks.harness import Contender, Rows, race, row, timed
from experiments.benchmarks.problem import Problem, problem
from experiments.navigation import drive
from jkf.export.build import FLAGS

CORTEX_M4 = "arm-none-eabi-gcc -std=c99 -O2 -mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16".split()

_DENSE_HEADER = """
typedef struct { double mean[N], cov[N][N]; } filter_state;
typedef struct { double mean[N], cov[N][N], log_likelihood; } filter_estimate;
void filter_init(filter_state *);
int filter_step(filter_state *, const double *, const double *, double, filter_estimate *);
"""

_RUN = """
#include "filter.h"

double run(const double *y, long steps) {
    filter_state state;
    filter_estimate estimate;
    double total = 0;
    filter_init(&state);
    for (long k = 0; k < steps; k++) {
        filter_step(&state, y + M * k, 0, 0, &estimate);
        total += estimate.log_likelihood;
    }
    return total;
}
"""


def _tracking(axes: int, order: int, coupled: bool) -> Problem:
    """A position and its derivatives on each axis. An output is one position, or else a mixture of them all."""
    rng = np.random.default_rng(axes)
    A = np.kron(expm(0.1 * np.eye(order, k=1) - 0.01 * np.eye(order)), np.eye(axes))
    C = np.kron(np.eye(1, order), rng.normal(size=(axes, axes)) if coupled else np.eye(axes))
    return Problem(A, rng.uniform(0.1, 0.5, axes * order), rng.uniform(0.5, 1, axes), C, None).drawn(2000)


def _build(m: Problem, exported: bool) -> Contender:
    """Either filter is called from the same loop, and built with the flags of `compile_c`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "run.c").write_text(_RUN)
        if exported:
            jkf.export_c(m.model(), folder / "filter", m.y[:10])
        else:
            (folder / "filter.h").write_text(_DENSE_HEADER)
            (folder / "filter.c").write_text(Path(__file__).with_name("dense.c").read_text())
        command = ["cc", *FLAGS, f"-DN={len(m.q)}", f"-DM={len(m.r)}", "run.c", "filter.c", "-lm", "-o", "filter.so"]
        seconds, _ = timed(lambda: subprocess.check_call(command, cwd=folder))
        library = ctypes.CDLL(str(folder / "filter.so"))
    if not exported:
        for symbol in ("A", "C", "Q", "R", "P0"):
            matrix = getattr(m, symbol)
            (ctypes.c_double * matrix.size).in_dll(library, symbol)[:] = matrix.ravel()
    library.run.argtypes = [np.ctypeslib.ndpointer(float, flags="C"), ctypes.c_long]
    library.run.restype = ctypes.c_double
    return Contender(lambda: library.run(m.y, len(m.y)), seconds)


def _steps_in_c() -> Rows:
    sizes = (2, 2), (4, 2), (5, 3)
    problems = [("independent axes", _tracking(*size, coupled=False)) for size in sizes]
    problems += [("coupled axes", _tracking(*size, coupled=True)) for size in sizes]
    problems += [("no zero in A or C", problem(n, 2000, p=p)) for n, p in ((4, 2), (8, 4), (15, 5))]
    for kind, m in problems:
        contenders = {"jkf": _build(m, exported=True), "dense C": _build(m, exported=False)}
        yield from race(f"one step in C, {kind}, n = {len(m.q)}, p = {len(m.r)}", contenders, 1e-9, per=len(m.y))


def _navigator_for_a_cortex_m4() -> Rows:
    path = drive(5.0, 100)
    record = jkf.merge(u=(path.t, path.imu), gnss=(path.t[::25], path.position[::25]))
    model = jkf.inertial_model(record, {"gnss": jkf.position_aid(0.25)}, yaw=0.7)

    def export_and_build() -> None:
        jkf.export_c(model, Path(folder) / "ins", record, dtype="float32")
        subprocess.check_call([*CORTEX_M4, "-c", "ins.c"], cwd=folder)

    with tempfile.TemporaryDirectory() as folder:
        seconds, _ = timed(export_and_build)
        sizes = subprocess.check_output(["arm-none-eabi-size", "ins.o"], cwd=folder, text=True)
    code = int(sizes.splitlines()[1].split()[0])
    yield row("inertial_model for a Cortex-M4: export and build, and the code's size", "jkf", None, seconds, code)


def _step_from_python() -> Rows:
    m = problem(4, 1000)
    fast = jkf.compile_c(m.model(), m.y)

    def run() -> Any:
        fast.reset()
        for y in m.y:
            estimate = fast.step(y)
        return estimate.mean

    contenders = {"jkf": Contender(run), "filterpy": Contender(lambda: peers.filterpy_stepped(m))}
    return race("one step of compile_c from Python, n = 4", contenders, per=len(m.y))


def export() -> Rows:
    yield from _steps_in_c()
    yield from _navigator_for_a_cortex_m4()
    yield from _step_from_python()
