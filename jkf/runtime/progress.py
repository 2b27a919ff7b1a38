"""Progress bars that compiled loops can move."""

import contextlib
import itertools
import sys
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from jkf.runtime.arrays import is_traced

_DELAY = 2.0  # seconds before a bar appears, so that short jobs print nothing
_bars: dict[int, Any] = {}
_tickets = itertools.count()


def _watched() -> bool:
    """Whether a person is likely to see the output: a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(wanted: bool | None, label: str, unit: str, inputs: Any, total: int | None = None) -> Iterator[Any]:
    """Yield a ticket for `report`, or None for no bar. The ticket is an array, so a new bar compiles nothing.

    Work on traced `inputs` runs later, and perhaps many times over, so it gets no bar.
    """
    if is_traced(inputs) or not (_watched() if wanted is None else wanted):
        yield None
        return
    from tqdm import tqdm

    ticket = next(_tickets)
    with tqdm(desc=label, unit=unit, total=total, delay=0 if wanted else _DELAY, leave=bool(wanted)) as _bars[ticket]:
        try:
            yield np.asarray(ticket, np.int32)
            jax.effects_barrier()
        finally:
            del _bars[ticket]


def report(ticket: Int[Array, ""] | None, done: int = 1, **figures: Array) -> None:
    """Move a bar from inside compiled code, and show `figures` beside it."""
    if ticket is not None:
        jax.debug.callback(_move, ticket, done, figures)


def _move(ticket: Any, done: Any, figures: dict[str, Any]) -> None:
    if (bar := _bars.get(int(ticket))) is not None:
        bar.set_postfix({name: f"{float(value):.8g}" for name, value in figures.items()}, refresh=False)
        bar.update(int(done))
