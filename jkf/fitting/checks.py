"""The checks after a fit: warnings of a search that failed, and of what the fitted model shows to be wrong."""

import contextlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from jax.stages import Lowered

from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.driver import may_warn, model_of, run
from jkf.likelihood.plain import LONG_RECORD, has_innovations
from jkf.models.initial import Diffuse
from jkf.models.linear import LinearModel
from jkf.optimize.loop import Stop, has_converged
from jkf.runtime.data.arrays import SLACK
from jkf.runtime.data.record import Record
from jkf.runtime.jit.compiling import dry_run, stage_user_code, user_code
from jkf.runtime.jit.tracing import is_traced, tracing
from jkf.runtime.warn import NonFiniteWarning, warn, withhold_warnings

if TYPE_CHECKING:
    from jkf.fitting.result import Fit

_LONG_GAP = 3  # missing samples in the diffuse phase, from which the bias may reach a few parts in the record's length
_OUTSIDE = 1 + 1e-3  # a root this near the unit circle is as good as its mirror image
_LAGS = 10
_EXACT = 1e-5  # of an output's standard deviation: smaller innovations are numerical errors, which need not be white
_LARGE_CORRELATION = 0.3  # one that matters however long the record is
_BY_CHANCE = 4.5  # standard deviations, which one of some dozen correlations exceeds once in 10,000 fits
_FINITE_RUN = (
    "The filter itself stays finite there. Look at the prior or objective, if you gave one, and for a function whose "
    "derivative is not finite, such as sqrt or log at zero. That counts even at a sample whose y is missing."
)


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped short of a minimum."""


def check_fit(fit: "Fit", model: Any, initial: Filter, records: list[Record]) -> tuple[str, ...]:
    """Warn of all that is doubtful in a fit, and return the remarks to print with it.

    `model` is the fitted one, or None if each record has its own. `initial` is the filter at the initial guess.
    """

    def filter_for(i: int) -> Filter:
        return as_filter(fit._model_for(i) if model is None else model)

    if not has_converged(np.asarray(fit._stop)) and int(fit._stop) != Stop.UNTESTED:
        cause = _explain_bad_guess(filter_for, records) if int(fit._stop) == Stop.BAD_GUESS else ""
        warn(f"The fit has {fit.message}. {cause}".strip(), ConvergenceWarning)
    if int(fit._stop) in (Stop.INVALID, Stop.BAD_GUESS):
        return fit._remarks
    filter = filter_for(index_of_longest(records))
    remarks = fit._remarks + _check_linear_model(model_of(filter), model_of(initial), records)
    for remark in remarks:
        warn(f"In this fit, {remark}")
    if may_warn(filter):
        for category, message in _collect_warnings(filter_for, records).items():
            warn(message, category)
    return remarks


def lower_checks(initial: Filter, records: list[Record]) -> Iterator[Lowered]:
    """The kernels of the run that `check_fit` will make, if it will make one."""
    if not may_warn(initial) or is_traced((initial, records)) or tracing():
        return
    longest = max(records, key=len)
    ready = stage_user_code(initial, longest.shapes())
    if user_code(ready):
        return
    with (
        dry_run() as kernels,
        withhold_warnings(),
        contextlib.suppress(Exception),
    ):  # The real run gives warnings and errors.
        run(ready, longest)
    yield from kernels


def index_of_longest(records: list[Record]) -> int:
    return max(range(len(records)), key=lambda i: len(records[i]))


def _collect_warnings(filter_for: Callable[[int], Filter], records: list[Record]) -> dict[type[Warning], str]:
    """Run every record, and keep the first warning of each kind."""
    firsts: dict[type[Warning], str] = {}
    for i, record in enumerate(records):
        with withhold_warnings() as caught:
            run(filter_for(i), record)
        where = f" This is in record {i}." if len(records) > 1 else ""
        for warning in caught:
            firsts.setdefault(type(warning), f"{warning}{where}")
    return firsts


def _explain_bad_guess(filter_for: Callable[[int], Filter], records: list[Record]) -> str:
    """What a run at the initial guess shows. Other warnings, such as of a coarse solver, are given as they are."""
    found = _collect_warnings(filter_for, records)
    cause = found.pop(NonFiniteWarning, _FINITE_RUN)
    for category, message in found.items():
        warn(message, category)
    return cause


def _check_linear_model(model: Any, initial: Any, records: list[Record]) -> tuple[str, ...]:
    if not isinstance(model, LinearModel) or not isinstance(initial, LinearModel) or model.varying():
        return ()
    noise_remarks = _check_invertible(model, initial) if model.observation is None else ()
    return noise_remarks + _check_early_gap(model, initial, records)


def _check_invertible(model: LinearModel, initial: LinearModel) -> tuple[str, ...]:
    roots = _inverse_poles(model)
    worst = np.real_if_close(roots[np.abs(roots).argmax()])
    if abs(worst) <= _OUTSIDE or np.isclose(np.abs(_inverse_poles(initial)).max(), abs(worst)):
        return ()
    return (
        f"the noise model is not invertible: it has the root {worst:.4g}, outside the unit circle. Its twin, with the "
        f"root {1 / worst:.4g} and {abs(worst) ** 2:.4g} times the variance, explains the data as well, and is the one "
        "whose noise is the innovation. Wrap the polynomial's coefficients in jkf.Stable.",
    )


def _inverse_poles(model: LinearModel) -> np.ndarray:
    """The poles of the filter that gets the noise back from the outputs, if they show all of it."""
    A, C, Q, R = (np.asarray(M, float) for M in (model.A, model.C, model.Q, model._R))
    G = np.eye(len(A)) if model.G is None else np.asarray(model.G)
    R = R * np.eye(len(C)) if R.ndim < 2 else R
    noise = G @ Q @ G.T
    if model.S is not None:
        J = np.asarray(model.S) @ np.linalg.pinv(R)
        if np.abs(Q - J @ np.asarray(model.S).T).max() <= SLACK * np.abs(Q).max():
            return np.linalg.eigvals(A - G @ J @ C)
    elif not R.any() and np.linalg.matrix_rank(noise, hermitian=True) <= len(C):
        return np.linalg.eigvals(A - noise @ C.T @ np.linalg.pinv(C @ noise @ C.T) @ C @ A)
    return np.zeros(1)


def _check_early_gap(model: LinearModel, initial: LinearModel, records: list[Record]) -> tuple[str, ...]:
    """Across a gap `A` scales the directions that are still diffuse, and the likelihood rewards their shrinking."""
    if not isinstance(model.initial, Diffuse) or np.array_equal(model.A, initial.A):
        return ()
    for record in records:
        seen = np.cumsum((~np.isnan(np.asarray(record.y))).sum(1))
        while_diffuse = seen[(seen > 0) & (seen < len(model.initial.states))]
        missing = len(while_diffuse) - len(set(while_diffuse))
        if missing >= _LONG_GAP:
            return (
                f"{missing} samples are missing before the diffuse start is over, which biases A towards zero. "
                "Mark the few samples ahead of that gap as NaN too, or use initial='stationary'.",
            )
    return ()


def check_whiteness(model: Any, record: Record, identified: bool) -> tuple[str, ...]:
    """A quick look for a pattern in the innovations of a record's first samples. `diagnose` has the proper tests."""
    filter = as_filter(model)
    if len(record) > LONG_RECORD and not filter.varying():
        record = record.map_rows(lambda part: np.asarray(part)[:LONG_RECORD])
    with withhold_warnings():  # The fit has said all that already.
        estimates = run(filter, record).estimates
    if not has_innovations(estimates):
        return ()
    V = np.diagonal(estimates.innovation_cov, axis1=1, axis2=2)
    standardised = np.asarray(estimates.innovation) / np.sqrt(np.where(np.isinf(V) | (V <= 0), np.nan, V))
    exact = map(_is_exact, np.asarray(estimates.innovation).T, np.asarray(record.y).T)
    found = [
        (0.0, 0) if is_exact else _significant_correlation(z[np.isfinite(z)])
        for z, is_exact in zip(standardised.T, exact, strict=True)
    ]
    output = max(range(len(found)), key=lambda j: abs(found[j][0]))
    correlation, lag = found[output]
    if not correlation:
        return ()
    place = f"at lag {lag} of output {output}" if len(found) > 1 else f"at lag {lag}"
    if identified:
        remedy = "The model misses something, such as a disturbance or a nonlinearity."
    else:
        remedy = "The model misses something, or this is a poor local minimum, which anneal=True may escape."
    return (f"the innovations are far from white: their correlation is {correlation:.2f} {place}. {remedy}",)


def _is_exact(innovations: np.ndarray, y: np.ndarray) -> bool:
    observed = np.isfinite(innovations) & np.isfinite(y)
    return bool(observed.any() and np.median(np.abs(innovations[observed])) < _EXACT * y[observed].std())


def _significant_correlation(z: np.ndarray) -> tuple[float, int]:
    """The largest autocorrelation and its lag, or zeros if it is small or could be chance."""
    if len(z) <= 2 * _LAGS or (z == z.mean()).all():
        return 0.0, 0
    z = z - z.mean()
    correlations = np.array([z[lag:] @ z[:-lag] for lag in range(1, _LAGS + 1)]) / (z @ z)
    worst = int(np.abs(correlations).argmax())
    if abs(correlations[worst]) > max(_LARGE_CORRELATION, _BY_CHANCE / len(z) ** 0.5):
        return correlations[worst], worst + 1
    return 0.0, 0
