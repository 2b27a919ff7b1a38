"""A maximum-likelihood fit of a filter whose likelihood is a random estimate, such as a particle filter."""

from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jkf.filters.base import Filter
from jkf.fitting.covariance import Uncertainty
from jkf.fitting.criterion import Criterion
from jkf.fitting.optimizers import on_coordinates
from jkf.fitting.result import Fit, fit_at
from jkf.fitting.space import Space
from jkf.fitting.training import Costs, refuse_search_options
from jkf.likelihood.dispatch import Plain
from jkf.optimize.loop import Recorder, Stop
from jkf.optimize.noisy import NoisySolution, minimize_noisy
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.record import Record
from jkf.runtime.interrupts import raise_if_interrupted
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.jit.tracing import is_traced, tracing
from jkf.runtime.progress import progress_bar

if TYPE_CHECKING:
    from jkf.fitting.fit import Options

_FINAL_RUNS = 20
_INVOLVED = 0.1  # the share of a parameter's variance in flat directions, above which it is not identified
_UNRELIABLE = 2.0  # the standard deviation of one run's log-likelihood, from which its gradient is notably biased


def run_stochastic(
    build: Any,
    space: Space,
    origin: Array,
    initial: Filter,
    records: list[Record],
    criterion: Criterion,
    options: "Options",
) -> Fit:
    """Each evaluation uses new random numbers, so the estimate does not depend on the luck of one key."""
    if is_traced((initial, origin, records)) or tracing():
        raise TypeError("a ParticleFilter cannot be fitted under jit, vmap or grad. Call fit from plain Python.")
    refuse_search_options(options._replace(stderr=None), "a fit of a ParticleFilter")
    costs = Costs(criterion, build, space, initial, records, options.fast_path)
    everything = np.arange(len(records))
    history = options.history or Recorder()

    def evaluate(theta: np.ndarray) -> tuple[float, np.ndarray]:
        raise_if_interrupted()
        value, gradient = costs.value_and_grad(theta.astype(origin.dtype), everything, len(records))
        history.record(value, np.nan)
        return float(value), gradient.astype(float)

    optimizer = None if options.optimizer is None else on_coordinates(options.optimizer, space)
    with progress_bar(options.progress, "fit", " evaluations") as history.bar:
        solution = minimize_noisy(evaluate, np.asarray(origin, float), space.logarithmic, optimizer, options.max_steps)

    theta: Any = solution.theta.astype(origin.dtype)
    log_likelihoods = -np.array(
        [costs.value(theta, everything, draw=solution.evaluations + 1 + run) for run in range(_FINAL_RUNS)]
    )
    # The likelihoods are averaged, since it is they that are unbiased and not their logarithms.
    log_likelihood = np.logaddexp.reduce(log_likelihoods) - np.log(_FINAL_RUNS)
    cost = np.asarray(costs.prior(theta) - log_likelihood, theta.dtype)
    result = fit_at(space, space.leaves(theta), theta, cost, np.int32(solution.evaluations), np.int32(solution.stop))
    result = replaced(result, log_likelihood=np.asarray(log_likelihood, theta.dtype), path=Plain.name)
    if solution.stop != Stop.BAD_GUESS:
        result = _with_errors(result, space, solution, options.stderr is not False)
        result = replaced(result, **_describe_noise(log_likelihoods))
    return on_device(result)


def _with_errors(result: Fit, space: Space, solution: NoisySolution, stderr: bool) -> Fit:
    if solution.errors is None:
        return result
    theta: Any = result._theta
    J = np.asarray(jax.jacfwd(space.entries)(theta), float)
    cov, monte_carlo_cov, flat = solution.errors
    unidentified = ((J @ flat) ** 2).sum(1) > _INVOLVED * np.diag(J @ cov @ J.T)
    shown_cov = (J @ cov @ J.T).astype(theta.dtype) if stderr else None
    uncertainty = Uncertainty(shown_cov, np.zeros_like(unidentified), unidentified)
    errors = uncertainty.standard_errors(np.array(space.fixed()), theta.dtype)
    monte_carlo_errors = np.sqrt(np.diag(J @ monte_carlo_cov @ J.T)).astype(theta.dtype)
    return replaced(
        result,
        _uncertainty=uncertainty,
        _stderr=Packed(space.tree(space.split(errors))),
        _monte_carlo_errors=monte_carlo_errors,
    )


def _describe_noise(log_likelihoods: Float[np.ndarray, " runs"]) -> dict[str, tuple[str, ...]]:
    with np.errstate(invalid="ignore"):
        scatter = np.std(log_likelihoods, ddof=1)
    ratios = np.exp(log_likelihoods - log_likelihoods.max())
    error = np.std(ratios, ddof=1) / np.mean(ratios) / len(ratios) ** 0.5
    note = (
        f"The log-likelihood is from {len(ratios)} runs, and has a Monte Carlo error of {error:.2g}. That of one "
        f"run is {scatter:.2g}."
    )
    remark = (
        f"the log-likelihood varies by {scatter:.2g} from key to key. With so few particles the estimates may be "
        "biased, which their Monte Carlo errors do not show. Use more particles."
    )
    return {"_notes": (note,), "_remarks": () if scatter < _UNRELIABLE else (remark,)}
