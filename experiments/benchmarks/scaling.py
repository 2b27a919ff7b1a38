"""How jkf's own time and memory grow. Each memory figure from a new process is its peak resident size."""

import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jkf
from experiments.benchmarks.harness import Rows, compiled, race, row, timed
from experiments.benchmarks.linear import FIT_START, fit_problem, ours, own_dynamics
from experiments.benchmarks.problem import problem


def _measured(job: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result = job(*arguments)
    if (status := Path("/proc/self/status")).exists():  # On Linux, getrusage also counts the parent's peak.
        return result, 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def in_new_process(job: Callable[..., Any], *arguments: Any, devices: int = 1) -> tuple[Any, float]:
    os.environ["JAX_NUM_CPU_DEVICES"] = str(devices)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measured, job, *arguments).result()


def waits(against: Path | None = None) -> Rows:
    """The best of two new processes without a disk cache. `against` is another checkout of jkf."""

    def once(job: str, root: Path) -> dict[str, float]:
        environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
        command = [sys.executable, "-P", Path(__file__).with_name("waits.py"), job]
        return json.loads(subprocess.check_output(command, env=environment | {"PYTHONPATH": str(root)}))

    here = Path(__file__).parents[2]
    rivals = {"linear": {"statsmodels": "statsmodels"}, "process": {"jkf, TransferFunction": "transfer_function"}}
    for job in ["linear", "armax", "nile", "pendulum", "tanks", "process", "lengths"] + ["compiled"] * (
        against is not None
    ):
        contenders = {"jkf": (job, here)} | {name: (other, here) for name, other in rivals.get(job, {}).items()}
        contenders |= {} if against is None else {"the other checkout": (job, against)}
        runs = [{name: once(*how) for name, how in contenders.items()} for _ in range(1 if job == "compiled" else 2)]
        for work in runs[0]["jkf"]:
            best = {name: min(run[name][work] for run in runs) for name in contenders if work in runs[0][name]}
            yield from (row(work, name, seconds, ratio=seconds / best["jkf"]) for name, seconds in best.items())


def length() -> Rows:
    for steps in (10**5, 10**6):
        yield from race(
            f"likelihood with gaps, n = 4, {steps:,} steps", {"jkf": compiled(ours, problem(4, steps, 0.1))}
        )


def outputs() -> Rows:
    for p in (10, 100, 1000):
        yield from race(
            f"likelihood, n = 4, 1,000 steps, {p:,} outputs", {"jkf": compiled(ours, problem(4, 1000, p=p))}
        )


def _long_fit(path: Path) -> float:
    build, y = fit_problem(1)[1], np.load(path)
    seconds, converged = timed(lambda: jkf.fit(build, FIT_START, y).converged)
    assert converged
    return seconds


def _study(runs: int, repeats: int = 1) -> float:
    m = problem(4, 1000)

    def trial(key: Any) -> Any:
        own = own_dynamics(m, key)
        return ours(own._replace(y=jkf.simulate(own.model(), key, 1000).y))

    return min(timed(lambda: jkf.monte_carlo(trial, jax.random.key(0), runs))[0] for _ in range(repeats))


def _many_records() -> float:
    m, build = fit_problem(64_000)
    records = [jkf.Record(y) for y in np.split(m.y, 64)]
    return min(timed(lambda: jkf.fit(build, FIT_START, records).cost)[0] for _ in range(4))


def memory() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder) / "y.npy", fit_problem(10**7)[0].y)
        seconds, peak = in_new_process(_long_fit, path)
    yield row("fit of 10,000,000 samples, new process", "jkf", seconds, memory=peak)
    for runs in (10**3, 10**5):
        seconds, peak = in_new_process(_study, runs)
        yield row(f"study of {runs:,} runs, new process", "jkf", seconds, memory=peak)


def devices() -> Rows:
    for count in (1, 2):
        yield row("study of 4,096 runs", f"jkf, {count} device(s)", in_new_process(_study, 4096, 4, devices=count)[0])
        yield row("fit of 64 records", f"jkf, {count} device(s)", in_new_process(_many_records, devices=count)[0])


def _read(path: Path) -> float:
    import pandas  # noqa: F401  (so that its import is not timed)

    read = jkf.read_table
    return timed(lambda: read(path).shape)[0]


def tables() -> Rows:
    with tempfile.TemporaryDirectory() as folder:
        for rows in (10, 10**5, 10**6):
            values = np.random.default_rng(0).normal(size=(rows, 4))
            np.savetxt(path := Path(folder) / "table.csv", values, "%.6f", ",", header="t,u,y,z", comments="")
            seconds, peak = in_new_process(_read, path)
            yield row(f"read {rows:,} rows of 4 columns, new process", "jkf", seconds, memory=peak)
