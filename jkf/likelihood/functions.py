"""`log_likelihood` and `innovation_cost`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.stages import Lowered
from jaxtyping import Array, Bool, Float

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.functions import pair_with_records
from jkf.filters.rounding import update_peak_variance
from jkf.filters.times import in_order
from jkf.likelihood.dispatch import fast_path_allowed, sum_record
from jkf.likelihood.plain import LONG_RECORD, Term, has_innovations, log_likelihood_term, squared_innovation
from jkf.models.base import Model, refuse_observation
from jkf.runtime.data.arrays import Numbers, on_device
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled, dry_run
from jkf.runtime.jit.promotion import standard_promotion
from jkf.runtime.jit.tracing import is_traced, namespace, tracing


@standard_promotion
def log_likelihood(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Float[Array, ""]:
    """The log-density of the observed values, without storing the filter's estimates.

    Args:
        model: a model or a filter.
        y: the outputs, with NaN where they are missing, or a list of `Record`s.
        u: the inputs.
        t: the times of the samples.

    Returns:
        The sum over all records. With `m` diffuse states of variance `κ`, it is the limit of `log L + (m/2) log κ`.
    """
    return _sum_records(log_likelihood_term, pair_with_records(model, y, u, t))


@standard_promotion
def innovation_cost(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Float[Array, ""]:
    """The sum of the squared innovations, which are the errors of predicting one sample ahead.

    Args:
        model, y, u, t: as for `log_likelihood`.

    Returns:
        The sum over all records, without the innovations whose variance a diffuse initial state makes infinite.
    """
    pairs = pair_with_records(model, y, u, t)
    for filter, _ in pairs:
        refuse_observation("innovation_cost", filter.find_model())
    return _sum_records(squared_innovation, pairs)


def lower_log_likelihood(model: Model, record: Record) -> list[Lowered]:
    """The kernel that `log_likelihood` calls for a short record, for a caller to compile while it does other work."""
    if len(record) > LONG_RECORD:
        return []
    with dry_run() as kernels:
        driver.call_padded(_sum_and_check_rounding, as_filter(model), record, term=log_likelihood_term)
    return kernels


def _sum_records(term: Term, pairs: list[tuple[Filter, Record]]) -> Float[Array, ""]:
    values = []
    for filter, record in pairs:
        driver.check_data(filter, None, record.y, record.t)
        long = len(record) > LONG_RECORD
        traced = is_traced((filter, record)) or tracing()
        if filter.is_random and term is log_likelihood_term and not traced:
            values.append(driver.run(filter, record).log_likelihood)  # Its warnings would take a second run.
            continue
        if long or traced:
            gaps = long and term is log_likelihood_term and (is_traced(record.y) or bool(np.isnan(record.y).any()))
            value = driver.call_padded(_sum, filter, record, term=term, gaps=gaps, fast_path=fast_path_allowed.get())
            doubtful = False
        else:
            value, doubtful = driver.call_padded(_sum_and_check_rounding, filter, record, term=term)
        values.append(value)
        if not is_traced(value) and (doubtful or driver.may_warn(filter) or not np.isfinite(value)):
            driver.run(filter, record)  # to warn of what a sum cannot show
    return values[0] if len(values) == 1 else on_device(namespace(values).stack(values).sum())


@compiled("term", "gaps", "fast_path")
def _sum(filter: Filter, record: Record, *, term: Term, gaps: bool, fast_path: bool) -> Float[Array, ""]:
    return sum_record(filter, record, term, fast_path, gaps).value


@compiled("term")
def _sum_and_check_rounding(filter: Filter, record: Record, *, term: Term) -> tuple[Array, Bool[Array, ""]]:
    """The plain sum where no gradient is needed, and whether rounding error may have swamped a variance."""
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)

    def step(carry: tuple[Any, Array, Array], sample: Sample) -> tuple[tuple[Any, Array, Array], None]:
        state, value, peak = carry
        state, estimate = ready.advance(state, sample)
        is_checked = has_innovations(estimate) and not driver.observations_of(ready)
        if is_checked and jnp.shape(estimate.innovation_cov) == (len(peak), len(peak)):
            peak = update_peak_variance(peak, sample, estimate)
        return (state, value + term(sample, estimate), peak), None

    first = state, jnp.zeros(()), jnp.zeros(samples.y.shape[1])
    (_, value, peak), _ = driver.scan(step, first, samples, record.active())
    return jnp.where(in_order(record).all(), value, jnp.nan), jnp.isinf(peak).any()
