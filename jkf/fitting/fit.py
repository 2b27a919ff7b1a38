"""`fit`: check the arguments, search from each start, and assemble the result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import optax
from jaxtyping import Array

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.verbs import as_filter
from jkf.fitting.assembly import best_fit
from jkf.fitting.batches import Batches, as_records
from jkf.fitting.constraints import Constraint
from jkf.fitting.objectives import Objective, kind_of
from jkf.fitting.result import Fit
from jkf.fitting.review import reviewed
from jkf.fitting.solve import Settings
from jkf.fitting.space import Space
from jkf.models.base import Model
from jkf.models.varying import check_length
from jkf.runtime.arrays import Numbers, float_type, is_traced, on_device, whole
from jkf.runtime.control import namespace, tracing
from jkf.runtime.labels import Labels, attached
from jkf.runtime.mapping import uncommitted
from jkf.runtime.packed import Packed, replaced
from jkf.runtime.progress import progress_bar
from jkf.runtime.record import Record
from jkf.runtime.warn import warn

_LARGEST_HESSIAN = 100


def fit(
    build: Callable[[Any], Model | Filter],
    params: Any,
    y: Numbers | Sequence[Record],
    u: Numbers = None,
    t: Numbers = None,
    *,
    objective: str | Callable[..., Array] = "likelihood",
    optimizer: optax.GradientTransformation | None = None,
    prior: Callable[[Any], Array] | None = None,
    starts: int | Sequence[Any] = 1,
    max_steps: int = 3000,
    stderr: bool | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the `params` for which `build(params)`, a model or a filter, explains the data best.

    Args:
        params: a pytree of starting values. Plain numbers are free; `Positive`, `Bounded`, `Covariance`, `Stable`
            and `Fixed` constrain them. Or an earlier `Fit`, to go on from it with its constraints.
        y: the outputs, or a list of `Record`s.
        objective: `"likelihood"`, `"innovations"`, or a function `(model, y, u, t)` to a cost for one record.
        optimizer: any optax transformation, instead of L-BFGS.
        prior: a function from `params` to their log-density, which is added once.
        starts: how many starts to scatter around `params`, or a list of further ones shaped like it.
        max_steps: the most evaluations of the objective from each start.
        stderr: whether to give standard errors. By default, up to 100 parameters.
        progress: whether to show a bar. By default one appears after two seconds on a terminal or in a notebook.
    """
    if not callable(build):
        raise TypeError(f"build must be a function from params to a model, but is a {type(build).__name__}.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax transformation, such as optax.adam(0.05), but is {optimizer!r}.")
    if float_type() is np.float32:
        _warn_of_float32()
    earlier = attached(params) if isinstance(params, Fit) else None
    kind, records = kind_of(objective, prior), as_records(y, u, t, earlier or Labels())
    space, origin = _space_of(params)
    first = _checked_start(build(space.start()), records)
    batches = Batches(records, pad=kind != "custom" and not first.varying() and not is_traced((first, records)))
    spaces, points = _starts(space, origin, starts)
    objectives = uncommitted([Objective(kind, build, space, batches, objective, prior) for space in spaces])

    wanted = space.size <= _LARGEST_HESSIAN if stderr is None else bool(stderr)
    # Beyond that size, the verdict measures only the coordinates that may lie on a plateau.
    bounded = np.flatnonzero(space.logarithmic)[:_LARGEST_HESSIAN]
    measured = np.arange(space.size) if wanted or space.size <= _LARGEST_HESSIAN else np.union1d(bounded, [0])
    traced = is_traced((objectives, points)) or tracing()
    with progress_bar(False if traced else progress, "fit", " evaluations") as bar:
        settings = Settings(space.logarithmic, measured, optimizer, whole("max_steps", max_steps, 1), bar)
        result = best_fit(objectives, spaces, points, settings, wanted, traced)

    if kind != "likelihood" or prior is not None:
        space, theta = _space_of(result)
        cost = Objective("likelihood", build, space, batches, None, None)(theta)
        result = replaced(result, log_likelihood=on_device(-namespace(cost).asarray(cost)))
    result = replaced(result, _build=Packed(build), _diffuse=sum(_diffuse_states(first, record) for record in records))
    return result if is_traced(result) else reviewed(result, first, records)


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "This fit runs in float32, which is often too coarse for a likelihood. For float64, first run:\n"
        '    jax.config.update("jax_enable_x64", True)'
    )


def _space_of(params: Any) -> tuple[Space, Array]:
    """The space to search, and the coordinates of the start."""
    if isinstance(params, Fit):
        if params._space is None or params._theta is None:
            raise ValueError("params is a fit that was saved without its constraints. Wrap its params in them again.")
        if params.cost.ndim:
            raise ValueError("params holds several fits. Pick one, or vmap over them.")
        return params._space, params._theta
    if any(attached(leaf) for leaf in jax.tree.leaves(params, lambda node: isinstance(node, Constraint))):
        warn(
            "params holds the plain estimates of an earlier fit, so all are now free. "
            "To keep its constraints, pass the fit."
        )
    space = Space(params)
    return space, space.origin()


def _checked_start(built: Any, records: list[Record]) -> Filter:
    """Raise here, while the starting values are concrete, what would be a NaN inside the search."""
    if not isinstance(built, Model | Filter):
        raise TypeError(f"build must return a model or a filter, but returned a {type(built).__name__}.")
    chosen = as_filter(built)
    for record in records:
        if (model := driver.model_of(chosen)) is not None:
            check_length(model, len(record))
        driver.check_resume(chosen, None, record.t, len(record))
    if not is_traced(records) and all(np.isnan(record.y).all() for record in records):
        raise ValueError("y holds only NaN, so there is nothing to fit. Check how the data were read.")
    return chosen


def _starts(space: Space, origin: Array, starts: int | Sequence[Any]) -> tuple[list[Space], Array]:
    """The spaces to search, one for all starts or one for each, and the coordinates of the starts."""
    if isinstance(starts, list | tuple):
        others = [space.restarted(start.params if isinstance(start, Fit) else start) for start in starts]
        points = [origin, *(other.origin() for other in others)]
        return [space, *others], namespace(points).stack(points)
    offsets = np.random.default_rng(0).normal(size=(whole("starts", starts, 1), space.size))
    offsets[0] = 0
    offsets *= np.where(space.logarithmic, 2, 1)
    return [space], namespace(origin).asarray(origin) + offsets.astype(origin.dtype)


def _diffuse_states(filter: Filter, record: Record) -> int:
    initial = getattr(driver.model_of(filter), "initial", ())
    if initial is None and record.u is not None:  # A regression learns their number from its regressors.
        return record.u.shape[-1]
    return len(getattr(initial, "states", ()))
