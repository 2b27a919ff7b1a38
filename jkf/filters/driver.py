"""How any filter is taken through a record (`run`) or through one sample (`step`).

Both check the data in Python, call one compiled kernel around the filter's `advance`, and then give their warnings.
Under jit, vmap or grad the values are unknown, so a kernel reports by NaN what could not be refused.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jkf.filters import times
from jkf.filters.counting import label_holder, state_labels, steps_taken, with_count, without_count
from jkf.filters.estimates import manifold_of
from jkf.filters.gate import count_gated
from jkf.filters.matching import match_record
from jkf.filters.protocols import EstimateT, HasModel, State, StateT, provides
from jkf.filters.readings import Schedule
from jkf.filters.result import Result, first_bad, warn_if_bad
from jkf.filters.state import FilterState, ParticleState, is_belief
from jkf.models.base import Model
from jkf.models.observations import Observation
from jkf.models.residuals import state_residual_of
from jkf.models.varying import check_reach
from jkf.runtime.data.arrays import Numbers, shape_error
from jkf.runtime.data.frames import with_labels
from jkf.runtime.data.labels import Labels, attach, attached, labels_of_sample, match_columns
from jkf.runtime.data.layout import Layout
from jkf.runtime.data.record import Record, Sample, holds_records, list_records, one_sample, order_columns
from jkf.runtime.jit.compiling import compiled, user_code
from jkf.runtime.jit.modules import in_precision
from jkf.runtime.jit.tracing import is_traced, select, when

if TYPE_CHECKING:
    from jkf.filters.base import Filter

FilterT = TypeVar("FilterT", bound="Filter")


def model_of(filter: Filter) -> Model | None:
    """The `Model` that a filter keeps in its field `model`."""
    model = filter.model if provides(filter, HasModel) else None
    return model if isinstance(model, Model) else None


def observations_of(filter: Filter) -> list[Observation]:
    """Those of its models, if their outputs are not Gaussian."""
    return [observation for model in filter.list_models() if (observation := model.find_observation()) is not None]


def may_warn(filter: Filter) -> bool:
    """Whether `run` may warn of something that a log-likelihood or a smoother does not show."""
    return filter.gating or filter.find_run_check() is not None


# A whole record


def run(filter: Filter[StateT, EstimateT], record: Record, state: StateT | None = None) -> Result[StateT, EstimateT]:
    check_data(filter, state, record.y, record.t)
    traced_times = record.t is not None and is_traced((record.t, times.time_reached(state)))
    kernel = _scan_in_order if traced_times else scan_record
    estimates, totals, end, first_bad_step = call_padded(kernel, filter, record, state)
    model = filter.find_model()
    result: Result = Result(
        estimates=record.trimmed(estimates),
        totals=totals,
        state=end,
        first_bad_step=first_bad_step,
        _state_residual=state_residual_of(model),
        _schedule=Schedule.of(record),
        _manifold=manifold_of(model),
    )
    _pass_labels_on(filter, state, end, record.labels, result.estimates, record.y, record.layout)
    if not is_traced(result):
        # The check reads time-varying matrices from their first entry, which is wrong for a resumed run.
        check = filter.find_run_check() if state is None or not filter.varying() else None
        if check is not None:
            check(result, record)
        filter.check_digits(result.estimates, record, state)
        warn_if_bad(int(first_bad_step))
    return with_labels(result, record.shown_labels, filter.is_regression())


def check_data(filter: Filter, state: State | None, y: Float[Array, "T p"], t: Any) -> None:
    """Refuse to go back in time or past the end of what varies in time, and values of `y` that cannot occur."""
    first = 0
    if varying := filter.varying():
        k = steps_taken(state)
        first = 0 if is_traced(k) else int(k)
        check_reach(varying, first + len(y))
    times.check_times(filter, state, t, state_labels(state))
    for observation in observations_of(filter):
        if not is_traced((y, state)):
            observation.check_values(np.asarray(y), first)


def call_padded(kernel: Callable[..., Any], filter: Filter, record: Record, *others: Any, **static: Any) -> Any:
    """Call a kernel with the record padded to a length for which it may have been compiled already."""
    if not filter.varying() and not is_traced((filter, others)):
        with contextlib.suppress(ValueError):  # It is raised again below, with the shapes that the user knows.
            return kernel(filter, record.padded(), *others, **static)
    return kernel(filter, record, *others, **static)


class _Run(NamedTuple):
    estimates: Any
    totals: dict[str, Array]
    state: Any
    first_bad_step: Int[Array, ""]


@compiled()
def scan_record(filter: Filter, record: Record, state: State | None) -> _Run:
    taken = steps_taken(state)
    ready, state, samples = prepare(filter, state, record.samples(), record)

    def body(state: State, sample: Sample) -> tuple[State, Any]:
        state, estimate = ready.advance(state, sample)
        return state, (estimate, ~ready.is_healthy(state, estimate))

    end, (estimates, bad) = scan(body, state, samples, record.active())
    in_order = times.in_order(record)
    totals = {name: getattr(estimates, name).sum(0) for name in filter.summed}
    totals["log_likelihood"] = jnp.where(in_order.all(), totals["log_likelihood"], jnp.nan)
    return _Run(estimates, totals, _counted(filter, end, taken + record.steps), first_bad(bad | ~in_order))


@compiled()
def _scan_in_order(filter: Filter, record: Record, state: State | None) -> _Run:
    """`scan_record` for traced times. A sample that is out of order is flagged, and leaves the state alone."""
    _, initial, _ = prepare(filter, state, record.samples(), record)
    reached = times.time_reached(initial)
    if reached is None or record.t is None:
        return scan_record.kernel(filter, record, state)
    skipped = times.out_of_order(record.t, reached)
    kept, rows = times.move_to_padding(record, skipped)
    estimates, totals, end, first_bad_step = scan_record.kernel(filter, kept, state)
    estimates = times.with_nan_where(skipped, jax.tree.map(lambda leaf: leaf[rows], estimates))
    totals["log_likelihood"] = jnp.where(skipped.any(), jnp.nan, totals["log_likelihood"])
    return _Run(estimates, totals, end, first_bad(skipped | (rows == first_bad_step)))


def scan(body: Callable[..., Any], carry: Any, rows: Any, active: Array | None, reverse: bool = False) -> Any:
    """`lax.scan` over the `active` rows."""
    return jax.lax.scan(lambda carry, row: when(row[1], body, carry, row[0]), carry, (rows, active), reverse=reverse)


# One sample

_StepMethod = Callable[[Any, Any, Sample], tuple[State, Any]]


def on_one_sample(method: _StepMethod) -> Callable[..., Any]:
    """Turn `method(filter, state, sample)` into a checked and compiled function of `(filter, state, y, u, t)`."""

    @compiled()
    def kernel(filter: Filter, sample: Sample, state: State) -> tuple[State, Any]:
        return take_sample(method, filter, sample, state)

    def call(filter: Filter, state: State, y: Numbers, u: Numbers, t: Numbers) -> tuple[State, Any]:
        bare_data = t is None and _is_unlabelled(y) and _is_unlabelled(u) and state_labels(state) is None
        if bare_data and _skips_checks(filter):
            return kernel.jitted(filter, one_sample(y, u, t), state)
        earlier = earlier_labels(filter, state)
        y = match_columns("y", y, earlier.y, row=True)
        u = match_columns("u", u, earlier.u, row=True)
        sample = one_sample(y, u, t)
        check_data(filter, state, sample.y[None], sample.t)
        end, estimate = kernel(filter, sample, state)
        _pass_labels_on(filter, state, end, labels_of_sample(y, u, t), estimate, sample.y)
        return end, estimate

    return call


step = on_one_sample(lambda filter, state, sample: filter.advance(state, sample))


def take_sample(
    method: _StepMethod, filter: Filter, sample: Sample, state: State, *, is_in_order: bool = False
) -> tuple[State, Any]:
    """A sample that is out of order leaves the state as it was, and has NaN for its estimate.

    With `is_in_order`, the caller has ruled that out.
    """
    taken = steps_taken(state)
    reached = times.time_reached(state)
    skipped = None
    if sample.t is not None and reached is not None and not is_in_order:
        skipped = ~jnp.isfinite(sample.t) | (sample.t < reached.max())
        sample = sample._replace(t=jnp.where(skipped, jnp.nan_to_num(reached.max()), sample.t))
    stacked = jax.tree.map(lambda leaf: leaf[None], sample)
    ready, state, samples = prepare(filter, state, stacked, None, skip=0 if skipped is None else skipped)
    end, estimate = method(ready, state, jax.tree.map(lambda leaf: leaf[0], samples))
    if skipped is None:
        return _counted(filter, end, taken + 1), estimate
    return _counted(filter, select(skipped, state, end), taken + ~skipped), times.with_nan_where(skipped, estimate)


def _is_unlabelled(data: Any) -> bool:
    return data is None or isinstance(data, np.ndarray | float | list | jax.Array)


def _skips_checks(filter: Filter) -> bool:
    """Whether a step has no time-varying matrices, gate, counts, user's code or column names to look after.

    Finding that out walks the whole pytree, so the filter, which cannot change, keeps the answer.
    """
    try:
        return object.__getattribute__(filter, "_skips_checks")  # Equinox's own look-up is slower.
    except AttributeError:
        labels = earlier_labels(filter, None)
        has_rules = filter.varying() or filter.gating or observations_of(filter)
        answer = not (has_rules or user_code(filter) or labels.y or labels.u)
        object.__setattr__(filter, "_skips_checks", answer)
        return answer


# What every kernel does first and last


def prepare(
    filter: FilterT, state: State | None, samples: Sample, record: Record | None, skip: Any = 0
) -> tuple[FilterT, Any, Sample]:
    """Check stacked samples against the filter, and get all three ready for a scan of `advance`.

    Args:
        state: from which to resume, or None for the filter's initial state.
        record: from which the samples come, or None in a single step.
        skip: how many of the last samples to leave out of the input history of a model with a dead time.

    Returns:
        The prepared filter, its state, and the samples with their entries of the time-varying matrices.
    """
    filter, state, samples, record = in_precision((filter, state, samples, record))
    first = jax.tree.map(lambda leaf: leaf[0], samples)
    steps = len(samples.y)
    check_shapes(filter, samples, record)
    if state is None:
        if record is not None and record.initial is not None:
            filter = filter.starting_from(record.initial)
        ready, initial = filter.prepared(None, first, record)
    else:
        ready, initial = _resume(filter, without_count(state), first, record)
    initial = jax.tree.map(jnp.asarray, initial)

    model = model_of(ready)
    if model is None:
        return ready, initial, samples._replace(entries={})
    history = initial.history if isinstance(initial, FilterState | ParticleState) else None
    length = steps if record is None else record.steps
    samples, later = model.scheduled(samples, steps_taken(state), history, length - skip)
    return ready, initial if history is None else initial._replace(history=later), samples


def check_shapes(filter: Filter, samples: Sample, record: Record | None) -> None:
    """Refuse stacked samples that do not fit the filter."""
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), samples)
    p = filter.outputs(first.u, first.t)
    if p is not None and first.y.shape != (p,):
        remedy = f"the model has {p} output(s), and time is the first axis"
        if record is None:
            raise shape_error("y", first.y.shape, (p,), remedy)
        raise shape_error("y", samples.y.shape, (len(samples.y), p), remedy)


def initial_state(filter: Filter, first: Sample) -> State:
    """The state before any sample, in the shape that a `step` with such a sample leaves it."""
    return jax.tree.map(jnp.asarray, _counted(filter, filter.prepared(None, first, None)[1], 0))


def _resume(filter: FilterT, state: State, first: Sample, record: Record | None) -> tuple[FilterT, State]:
    """`filter.prepared`, for a state that may come from a file or from another filter."""
    fresh = jax.eval_shape(lambda: filter.prepared(None, first, record)[1])
    if type(state).__name__ == type(fresh).__name__:
        if type(state) is not type(fresh) and _paths(state) == _paths(fresh):  # A file keeps only a class's names.
            state = jax.tree.unflatten(jax.tree.structure(fresh), jax.tree.leaves(state))
        ready, state = filter.prepared(state, first, record)
        if _shapes(state) == _shapes(fresh):
            return ready, state
    raise ValueError("state comes from another kind of filter or model. Pass one from this filter's init, step or run.")


def _paths(state: State) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(state)]


def _shapes(state: State) -> Any:
    """The shapes of a state's arrays, apart from a belief's diffuse part: a filter can resume with one or without."""

    def proper(node: Any) -> Any:
        return node._replace(diffuse=None, evidence=None) if is_belief(node) else node

    return jax.tree.map(lambda leaf: leaf.shape, jax.tree.map(proper, state, is_leaf=is_belief))


def _counted(filter: Filter, state: State, steps: Any) -> State:
    model = model_of(filter)
    return with_count(state, steps) if model is not None and model.varying() else state


# Column names, which travel beside a state and not in it


def earlier_labels(filter: Filter, state: State | None) -> Labels:
    """The labels of the samples that led to this state, or else of the record to which the model was fitted."""
    return state_labels(state) or attached(filter) or attached(model_of(filter)) or Labels()


def record_for(filter: Filter, state: State | None, y: Numbers, u: Numbers, t: Numbers) -> Record:
    """A record whose named columns are in the order that the filter has seen before."""
    earlier = earlier_labels(filter, state)
    if holds_records(y):
        raise TypeError("y is a list of records, but run takes one. For all of them, use jkf.filter(filter, records).")
    if isinstance(y, Record):
        record = order_columns(list_records(y, u, t)[0], earlier)
    else:
        record = Record(match_columns("y", y, earlier.y), match_columns("u", u, earlier.u), t)
    return match_record(filter.find_model(), record)


def _pass_labels_on(
    filter: Filter, state: State | None, end: State, now: Labels, estimates: Any, y: Any, layout: Layout | None = None
) -> None:
    """Attach to `end` what later calls should know of the samples that led to it from `state`."""
    earlier = earlier_labels(filter, state)
    gated = earlier.gated
    if filter.gating and estimates is not None and not is_traced(end):
        gated = count_gated(estimates.gated, np.atleast_2d(y), gated, int(steps_taken(state)), layout)
    labels = Labels(now.y or earlier.y, now.u or earlier.u, now.timed, gated=gated, last=now.last)
    if any(labels):
        attach(label_holder(end), labels)
