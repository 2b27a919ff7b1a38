"""Run time, compile time and peak memory of several ways to do one piece of work."""

import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

HEAD = ["Work", "Library", "Run", "Compile", "Memory", "Run, over jkf's"]
Rows = Iterator[list[str]]

SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}

_BUDGET = 1.0  # seconds of repeats for each contender
_MOST_MEMORY = 12e9


class Contender(NamedTuple):
    """`memory` is XLA's own account of a compiled function's buffers; otherwise tracemalloc measures it."""

    call: Callable[[], Any]
    compile: float | None = None
    memory: float | None = None


def compiled(function: Callable[..., Any], *arguments: Any) -> Contender:
    """The data are arguments, so that nothing is computed while compiling."""
    arguments = jax.device_put(arguments)
    jax.clear_caches()
    seconds, executable = timed(lambda: jax.jit(function).lower(*arguments).compile())
    buffers = executable.memory_analysis()
    return Contender(lambda: executable(*arguments), seconds, buffers.temp_size_in_bytes + buffers.output_size_in_bytes)


def timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def race(work: str, contenders: dict[str, Contender], tolerance: float = 1e-6, per: int = 1) -> Rows:
    """The first contender is the one to agree with. The best of interleaved repeats counts, divided by `per`."""
    left_out = {name: entry for name, entry in contenders.items() if (entry.memory or 0) > _MOST_MEMORY}
    contenders = {name: entry for name, entry in contenders.items() if name not in left_out}
    times, expected = {}, None
    for name, entry in contenders.items():
        seconds, result = timed(entry.call)
        result = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)])
        times[name], expected = [seconds], result if expected is None else expected
        np.testing.assert_allclose(
            result, expected, atol=tolerance * np.abs(expected).max(), equal_nan=False, err_msg=name
        )
    for turn in range(1, 6):
        for name, entry in contenders.items():
            while sum(times[name]) < _BUDGET * turn / 5 or (len(times[name]) < 3 and sum(times[name]) < 10):
                times[name].append(timed(entry.call)[0])
    best = {name: min(seconds) / per for name, seconds in times.items()}
    for name, entry in contenders.items():
        memory = _traced(entry.call) if entry.memory is None and min(times[name]) < 3 else entry.memory
        yield row(work, name, best[name], entry.compile, memory, best[name] / next(iter(best.values())))
    for name, entry in left_out.items():
        yield row(work, name, None, entry.compile, entry.memory)


def _traced(call: Callable[[], Any]) -> float:
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def row(
    work: str,
    library: str,
    run: float | None,
    compile: float | None = None,
    memory: float | None = None,
    ratio: float | None = None,
) -> list[str]:
    sizes = {"GB": 1e9, "MB": 1e6, "kB": 1e3}
    return [
        work,
        library,
        _shown(run, SECONDS),
        _shown(compile, SECONDS),
        _shown(memory, sizes),
        _shown(ratio, {"": 1}),
    ]


def _shown(value: float | None, units: dict[str, float]) -> str:
    if value is None:
        return "-"
    unit = next((unit for unit, size in units.items() if value >= size), list(units)[-1])
    return f"{float(f'{value / units[unit]:.3g}'):g} {unit}".strip()
