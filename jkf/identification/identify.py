"""`identify`: from a record and a structure to a fit."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxtyping import Array

from jkf.fitting.batches import as_records
from jkf.fitting.fit import checked
from jkf.fitting.goal import Goal
from jkf.fitting.procedure import Options
from jkf.fitting.result import Fit
from jkf.identification.data import Data
from jkf.identification.structure import Structure
from jkf.runtime.arrays import Numbers, is_traced
from jkf.runtime.control import tracing
from jkf.runtime.labels import Labels
from jkf.runtime.record import Record

_SEARCH = ("optimizer", "starts", "anneal", "max_steps", "stderr", "progress")


def identify(
    structure: Structure,
    y: Numbers | Sequence[Record],
    u: Numbers = None,
    t: Numbers = None,
    *,
    objective: str | Callable[..., Array] = "likelihood",
    **options: Any,
) -> Fit:
    """Fit a `StateSpace`, `Polynomial`, `Process` or `Structural` model, from a start that it finds in the data.

    `y` may be a list of `Record`s. The `options` are those of `fit`. The result's `model` is in the units of the
    data, offsets included, and its `candidates` are the orders that were tried.
    """
    if not isinstance(structure, Structure):
        given = f"the class {structure.__name__}" if isinstance(structure, type) else f"a {type(structure).__name__}"
        raise TypeError(f"structure must be one such as jkf.StateSpace(), but is {given}. For a build, use jkf.fit.")
    if unknown := options.keys() - {"horizon", "prior", *_SEARCH}:
        raise TypeError(f"identify has no option {min(unknown)!r}. It takes horizon, prior, {', '.join(_SEARCH)}.")
    records = as_records(y, u, t, Labels())
    if is_traced(records) or tracing():
        raise TypeError("identify looks at the data, so it cannot run under jit, vmap or grad. Use jkf.fit there.")
    goal = Goal.of(objective, options.pop("horizon", 1), options.pop("prior", None))
    return structure.fit(Data(records), goal, checked(Options(**options), goal))
