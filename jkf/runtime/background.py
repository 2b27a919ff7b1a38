"""Compiling in a second thread what the first will ask for later. XLA compiles without holding Python's lock."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax


class _Rehearsal(threading.Thread):
    def __init__(self, job: Callable[[], Any]):
        super().__init__(name="jkf compiles")
        self.job, self.settings = job, jax.config.values

    def run(self) -> None:
        # A context such as `jax.enable_x64` holds in its own thread alone, so this one would compile other code.
        if jax.config.values == self.settings:
            with contextlib.suppress(Exception):  # The real call raises it again, in its place.
                self.job()


def rehearsing() -> bool:
    """Whether this thread's work is only for what it compiles, and should warn of nothing."""
    return isinstance(threading.current_thread(), _Rehearsal)


@contextlib.contextmanager
def rehearsed(*jobs: Callable[[], Any]) -> Iterator[None]:
    """Run each job beside the block, and drop its result. JAX's caches then hold its code, or wait for it.

    A job must not call a user's Python function, which need not be safe in a thread. An error or Ctrl-C in the block
    does not wait for the jobs.
    """
    threads = [_Rehearsal(job) for job in jobs]
    for thread in threads:
        thread.start()
    yield
    for thread in threads:
        thread.join()
