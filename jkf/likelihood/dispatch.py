"""The one place that chooses how a log-likelihood, or a sum of squared innovations, and its gradient are computed.

All paths give the same numbers, up to rounding. There are two choices:

- `choose_sum_path` picks `Plain`, `SteadyState` or `BlockAdjoint` for each record. JAX can transform these at will.
- `choose_gradient_path` picks `Adjoint`, `Replay` or neither for a fit. These give the log-likelihood of all its
  records with the gradient, and only when not under `jit` or `vmap`. Otherwise JAX differentiates the sums.

With `fast_path=False` both choose the plain path. The kernels see only arrays, so they depend on shapes alone.
"""

import abc
import contextlib
import contextvars
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import SMALL
from jkf.core.tolerances import ROUNDING
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.times import in_order
from jkf.filters.unscented import UnscentedKalmanFilter
from jkf.likelihood import adjoint, block_adjoint
from jkf.likelihood.batches import Batches
from jkf.likelihood.plain import (
    LONG_RECORD,
    SQUARED,
    Term,
    accumulate,
    accumulate_blocks,
    log_likelihood_term,
    squared_innovation,
)
from jkf.likelihood.replay import replay_gradient
from jkf.likelihood.steady_state import accumulate_steady
from jkf.likelihood.truth import count_known_errors, squared_state_error, state_log_density
from jkf.models.functions import FunctionModel
from jkf.models.initial import Diffuse
from jkf.models.linear import LinearModel
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.blocks import MOST_KEPT
from jkf.runtime.jit.modules import Packed
from jkf.runtime.jit.programs import frozen, jit_unoptimised

_SUM_ROUNDING = 1e-3  # the most that the adjoint's running sums may lose, which allows some 500 samples in float32
_LITTLE = 2048  # values times states squared, up to which unoptimised code runs in the time that calling it takes


def choose_sum_path(filter: Any, state: Any, steps: int, term: Term, gaps: bool, fast_path: bool) -> "SumPath":
    """The path for a prepared filter that runs from `state`. `gaps=False` spares compiling the block adjoint."""
    if not fast_path or steps <= LONG_RECORD or not _has_steady_state(filter):
        return Plain()
    if gaps and term is log_likelihood_term and _has_adjoint(filter) and state.belief.diffuse is None:
        return BlockAdjoint()
    return SteadyState()


def choose_gradient_path(filter: Any, batches: Batches, kind: str, fast_path: bool) -> "GradientPath | None":
    """For a fit of filters like this one. Both paths store a whole record's estimates, so those must fit in memory."""
    if not fast_path or kind != "likelihood":
        return None
    steps = batches.longest()
    if _has_adjoint(filter):
        p, n = filter.model.C.shape
        means = 1 + (len(filter.model.initial.states) if isinstance(filter.model.initial, Diffuse) else 0)
        if steps * ROUNDING() <= _SUM_ROUNDING and steps * (n + p) * (n + p + 3 * means) <= MOST_KEPT:
            values = sum(record.y.size for record in batches.singles + batches.stacks)
            return Adjoint(unoptimised=values * n**2 <= _LITTLE)
    elif _can_replay(filter) and not batches.stacks:
        stored = [2 * len(record) * (filter.model.states + record.y.shape[1]) ** 2 for record in batches.singles]
        if max(stored) <= MOST_KEPT:
            return Replay()
    return None


def _has_steady_state(filter: Any) -> bool:
    """The linear fast paths repeat the equations of these two classes, so they must not stand in for a subclass."""
    if type(filter) is not KalmanFilter or type(filter.model) is not LinearModel or filter.model.varying():
        return False
    if filter.gate is not None or filter.dof is not None or filter.square_root or filter.model.observation is not None:
        return False
    return len(filter.model.C) <= 4 * filter.model.states  # Beyond that, the full matrix V⁻¹ does not pay.


def _has_adjoint(filter: Any) -> bool:
    """The work of the adjoint's step grows with the cube of the outputs."""
    return _has_steady_state(filter) and len(filter.model.C) <= max(filter.model.states, SMALL)


def _can_replay(filter: Any) -> bool:
    """Whether the estimates of a run hold all of each state."""
    if not isinstance(filter, ExtendedKalmanFilter | UnscentedKalmanFilter):
        return False
    return isinstance(filter.model, FunctionModel) and not filter.square_root and not filter.varying()


fast_path_allowed = contextvars.ContextVar("fast_path_allowed", default=True)


@contextlib.contextmanager
def allow_fast_path(allowed: bool) -> Iterator[None]:
    """Unless `allowed`, `log_likelihood`, `innovation_cost` and `fit` take the plain path inside the block."""
    with contextlib.ExitStack() as stack:
        if not allowed:
            stack.callback(fast_path_allowed.reset, fast_path_allowed.set(False))
            stack.enter_context(_jit_cache_key()("plain"))
        yield


@functools.cache
def _jit_cache_key() -> Any:
    """A context that is part of `jax.jit`'s cache key, so that a user's jitted function is traced for the plain path.

    Creating it makes JAX trace every jitted function again, so it is created only on first use.
    """
    return jax.make_user_context()


class Sum(NamedTuple):
    value: Float[Array, ""]
    terms: Float[Array, " steps"] | None
    ran: dict[str, Bool[Array, ""]]  # by the name of each fast path that was compiled in, whether it took part


class SumPath(abc.ABC):
    """A way to add up the terms of one record."""

    name: ClassVar[str]

    @abc.abstractmethod
    def sum(self, filter: Filter, term: Term, state: Any, samples: Sample, record: Record) -> Sum: ...


class Plain(SumPath):
    """The filter's own steps. A long record goes by in blocks, to save memory."""

    name = "plain"

    def sum(self, filter: Filter, term: Term, state: Any, samples: Sample, record: Record) -> Sum:
        if len(record) <= LONG_RECORD:
            _, value, terms = accumulate(filter, term, state, samples, record.active())
        else:
            block = functools.partial(accumulate, filter, term)
            _, value, terms = accumulate_blocks(block, state, samples, record.steps)
        return Sum(value, terms, {})


class SteadyState(SumPath):
    """A constant gain in the blocks where the covariance has converged, and the plain path in the others."""

    name = "steady state"

    def sum(self, filter: Filter, term: Term, state: Any, samples: Sample, record: Record) -> Sum:
        value, terms, was_steady = accumulate_steady(filter, term, state, samples, record.steps)
        return Sum(value, terms, {self.name: was_steady})


class BlockAdjoint(SumPath):
    """The adjoint, a block at a time, if the gaps are many. Otherwise it hands over to the steady state."""

    name = "block adjoint"

    def sum(self, filter: Filter, term: Term, state: Any, samples: Sample, record: Record) -> Sum:
        value, outcome = block_adjoint.log_likelihood(self._hand_over, filter, state, samples, record.steps)
        return Sum(value, None, {self.name: outcome.by_adjoint, SteadyState.name: outcome.by_steady_state})

    @staticmethod
    def _hand_over(filter: Filter, state: Any, samples: Sample, length: Any) -> tuple[Array, block_adjoint.Outcome]:
        value, _, was_steady = accumulate_steady(filter, log_likelihood_term, state, samples, length)
        return value, block_adjoint.Outcome(by_adjoint=jnp.array(False), by_steady_state=was_steady)


def sum_record(filter: Filter, record: Record, term: Term, fast_path: bool, gaps: bool = True) -> Sum:
    """The sum of `term` over the record, in constant memory. The terms of a log-likelihood are not kept."""
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)
    path = choose_sum_path(ready, state, len(record), term, gaps, fast_path)
    value, terms, ran = path.sum(ready, term, state, samples, record)
    if record.t is not None:
        value = jnp.where(in_order(record).all(), value, jnp.nan)
    return Sum(value, None if term is log_likelihood_term else terms, ran)


def record_cost(filter: Filter, record: Record, kind: str, fast_path: bool) -> Sum:
    """A record's negative log-likelihood or sum of squares. Only the squared innovations keep their terms."""
    if kind in SQUARED:
        return sum_record(filter, record, squared_innovation, fast_path)
    if kind == "state_error":
        return sum_record(filter, record, functools.partial(squared_state_error, filter), False)._replace(terms=None)
    if kind == "state_likelihood":
        value, _, ran = sum_record(filter, record, functools.partial(state_log_density, filter), False)
    else:
        value, _, ran = sum_record(filter, record, log_likelihood_term, fast_path)
    return Sum(-value, None, ran)


def sum_costs(filters: list[Any], batches: Batches, kind: str, per_record: bool, fast_path: bool) -> Sum:
    """The sum of `record_cost` over all records. For the state's error, it is the mean over the errors."""
    parts = batches.map(functools.partial(record_cost, kind=kind, fast_path=fast_path), filters, per_record)
    total = jnp.stack([part.value.sum() for part in parts]).sum()
    if kind == "state_error":
        total /= sum(counts.sum() for counts in batches.map(count_known_errors, filters, per_record))
    ran: dict[str, Array] = {}
    for part in parts:
        ran |= {name: flags.any() | ran.get(name, False) for name, flags in part.ran.items()}
    if kind in SQUARED:
        return Sum(total, jnp.concatenate([part.terms.ravel() for part in parts]), ran)
    return Sum(total, None, ran)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def cost(filters: Packed, batches: Batches, kind: str, per_record: bool, fast_path: bool) -> Sum:
    return sum_costs(filters.unpack(), batches, kind, per_record, fast_path)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def cost_and_gradient(
    filters: Packed, batches: Batches, kind: str, per_record: bool, fast_path: bool
) -> tuple[Sum, list[Array]]:
    def value(filters: Packed) -> tuple[Array, Sum]:
        total = sum_costs(filters.unpack(), batches, kind, per_record, fast_path)
        return total.value, total

    gradient, total = eqx.filter_grad(value, has_aux=True)(filters)
    return total, jax.tree.leaves(gradient)


class Gradient(NamedTuple):
    log_likelihood: Float[Array, ""]
    leaves: list[Array]  # one for each of the filters' arrays of floats
    trusted: Bool[Array, ""] | bool  # If not, `cost_and_gradient` must take over at this point.


class GradientPath(abc.ABC):
    """A way to the log-likelihood of all records and its gradient, without differentiating a loop."""

    name: ClassVar[str]
    may_hand_over: ClassVar[bool]

    @abc.abstractmethod
    def evaluate(self, filters: Packed, batches: Batches, per_record: bool) -> Gradient: ...

    @abc.abstractmethod
    def lower(self, filters: Packed, batches: Batches, per_record: bool) -> Iterator[Lowered]:
        """The kernels of `evaluate` for filters with these shapes, traced and ready to compile."""


@dataclasses.dataclass(frozen=True)
class Adjoint(GradientPath):
    """The smoother's backward pass, for a time-invariant linear model."""

    unoptimised: bool
    name = "adjoint"
    may_hand_over = True

    def evaluate(self, filters: Packed, batches: Batches, per_record: bool) -> Gradient:
        return _adjoint_kernel(self.unoptimised)(filters, batches, per_record)

    def lower(self, filters: Packed, batches: Batches, per_record: bool) -> Iterator[Lowered]:
        yield _adjoint_kernel(self.unoptimised).lower(filters, batches, per_record)


def _adjoint_gradient(filters: Packed, batches: Batches, per_record: bool) -> Gradient:
    models = [filter.model for filter in filters.unpack()]
    values, parts, trusted = zip(*batches.map(adjoint.value_and_gradient, models, per_record), strict=True)
    gradient = jax.tree.map(lambda one, many: many.reshape(-1, *one.shape).sum(0), models, list(parts))
    return Gradient(jnp.hstack(values).sum(), jax.tree.leaves(gradient), jnp.hstack(trusted).all())


_adjoint_kernel = jit_unoptimised(_adjoint_gradient, 2)


@dataclasses.dataclass(frozen=True)
class Replay(GradientPath):
    """The filter's own run, and then each of its steps again, differentiated, for a nonlinear model."""

    name = "replay"
    may_hand_over = False

    def evaluate(self, filters: Packed, batches: Batches, per_record: bool) -> Gradient:
        values = []
        gradient = []
        for filter, record in zip(filters.unpack(), batches.singles, strict=True):
            estimates, totals, *_ = driver.scan_record.jitted(frozen(filter), record, None)
            values.append(totals["log_likelihood"])
            gradient += replay_gradient(filter, record, estimates)
        return Gradient(np.sum(list(map(np.asarray, values))), gradient, True)

    def lower(self, filters: Packed, batches: Batches, per_record: bool) -> Iterator[Lowered]:
        for filter, record in zip(filters.unpack(), batches.singles, strict=True):
            run = driver.scan_record.jitted.trace(frozen(filter), record, None)
            yield run.lower()
            yield replay_gradient.lower(filter, record, run.out_info[0])
