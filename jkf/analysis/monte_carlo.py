"""Repeat a random trial."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jkf.runtime.arrays import random_key, whole
from jkf.runtime.mapping import map_items
from jkf.runtime.packed import Packed
from jkf.runtime.progress import progress_bar


def monte_carlo(
    trial: Callable[[PRNGKeyArray], Any], key: PRNGKeyArray, runs: int, *, chunk: int = 8, progress: bool | None = None
) -> Any:
    """`vmap(trial)(jax.random.split(key, runs))`, in chunks, and spread over all devices.

    Memory is needed for one chunk and for what the trials return. `chunk` changes the speed, and the results only
    by rounding; 1 suits trials that fit or that take very different times. By default a bar appears after two
    seconds on a terminal or in a notebook.
    """
    if not callable(trial):
        raise TypeError(f"trial must be a function of a random key, but is a {type(trial).__name__}.")
    runs, chunk, packed = whole("runs", runs, 1), whole("chunk", chunk, 1), Packed(trial)
    with progress_bar(progress, "monte_carlo", " runs", (random_key(key), packed), runs) as ticket:
        results = _study(packed, key, ticket, runs, chunk)
        return results if ticket is None else jax.block_until_ready(results)


@functools.partial(jax.jit, static_argnames=("runs", "chunk"))
def _study(trial: Packed, key: PRNGKeyArray, ticket: Any, runs: int, chunk: int) -> Any:
    return map_items(trial, jax.random.split(key, runs), chunk, ticket)
