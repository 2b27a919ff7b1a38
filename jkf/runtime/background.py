"""Compiling in a second thread what the first will ask for later. XLA compiles without holding Python's lock."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jkf.runtime.warn import withheld

Job = Callable[[], Any]


class _Rehearsal(threading.Thread):
    def __init__(self, job: Job):
        super().__init__(name="jkf compiles")
        self.job, self.settings = job, jax.config.values

    def run(self) -> None:
        # A context such as `jax.enable_x64` holds in its own thread alone, so this one would compile other code.
        if jax.config.values == self.settings:
            with contextlib.suppress(Exception), withheld():  # The real call gives both again, in their place.
                self.job()


@contextlib.contextmanager
def rehearsed(jobs: Iterable[Job]) -> Iterator[None]:
    """Run each job beside the block, and drop its result. JAX's caches then hold its code, or wait for it.

    Each starts as soon as `jobs` yields it. Tracing holds Python's lock, so it is best done there, one job at a time.
    A job must not call a user's Python function, which need not be safe in a thread. An error or Ctrl-C in the block
    does not wait for the jobs.
    """
    threads = []
    for job in jobs:
        threads.append(_Rehearsal(job))
        threads[-1].start()
    yield
    for thread in threads:
        thread.join()
