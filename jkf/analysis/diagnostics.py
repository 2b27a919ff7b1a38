"""Whether a model's innovations are what it says: white, normal, and unrelated to the inputs."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.analysis.consistency import whiten
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.functions import pair_with_records, predicted
from jkf.filters.predictive import PredictingFilter, quantile_residuals
from jkf.filters.result import Result
from jkf.likelihood.plain import require_innovations
from jkf.models.base import Model
from jkf.runtime.data.arrays import Numbers, whole
from jkf.runtime.data.record import Record
from jkf.runtime.jit.tracing import namespace


@runtime_checkable
class HasGate(Protocol):
    """An estimate that tells which channels, or with one flag whether all, were left out of the update."""

    gated: Bool[Array, "..."]


class ChiSquare(NamedTuple):
    """A test of each output. A small `p_value` speaks against the model."""

    statistic: Float[np.ndarray, " p"]
    dof: Float[np.ndarray, " p"]

    @property
    def p_value(self) -> Float[np.ndarray, " p"]:
        from scipy.stats import chi2

        return chi2.sf(self.statistic, self.dof)


class Diagnostics(NamedTuple):
    """`whiteness` is Ljung and Box's test, and `normality` Jarque and Bera's. The correlations start at lag 1."""

    innovations: Float[np.ndarray, "T p"]
    variance: Float[np.ndarray, " p"]
    skewness: Float[np.ndarray, " p"]
    kurtosis: Float[np.ndarray, " p"]
    autocorrelation: Float[np.ndarray, "p lags"]
    cross_correlation: Float[np.ndarray, "p lags m"] | None
    whiteness: ChiSquare
    normality: ChiSquare
    input_independence: ChiSquare | None

    def __repr__(self) -> str:
        tests = {"white (Ljung-Box)": self.whiteness, "normal (Jarque-Bera)": self.normality}
        if self.input_independence is not None:
            tests["unrelated to past inputs"] = self.input_independence
        lines = []
        for j, variance in enumerate(self.variance):
            output = f" of output {j}" if len(self.variance) > 1 else ""
            lines.append(
                f"Standardised innovations{output}: "
                f"variance {variance:.2f}, skewness {self.skewness[j]:.2f}, kurtosis {self.kurtosis[j]:.2f}"
            )
            for hypothesis, test in tests.items():
                outcome = "rejected" if test.p_value[j] < 0.05 else "plausible" if test.dof[j] else "not testable"
                figures = f"chi2({test.dof[j]:.0f}) = {test.statistic[j]:.2f}"
                lines.append(f"  {hypothesis:<26}{figures:<22}p = {test.p_value[j]:.3f}  {outcome}")
        return "\n".join(lines)


def standardized_innovations(result: Any) -> Float[Array, "T p"]:
    """Make the innovations independent with variance one: L⁻¹ z, where L Lᵀ is their covariance.

    Args:
        result: that of a filter's run, or the estimate of one step.

    Returns:
        An array like `result.innovation`, with NaN where a channel is missing, gated or diffuse.
    """
    xp = namespace(result)
    z = result.innovation
    estimates = result.estimates if isinstance(result, Result) else result
    gated = xp.asarray(estimates.gated if isinstance(estimates, HasGate) else False)
    present = ~xp.isnan(z) & ~(gated if gated.ndim == z.ndim else gated[..., None])
    white, counted = whiten(z, result.innovation_cov, present)
    return jax.device_put(xp.where(counted, white, xp.nan))


def diagnose(
    model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None, *, lags: int | None = None, fitted: int = 0
) -> Diagnostics:
    """Filter a record, and test the standardised innovations of each output.

    For n innovations with the autocorrelation rₖ, from nₖ pairs at lag k, the statistics are

        Ljung-Box      n (n + 2) Σₖ rₖ² / nₖ                       χ² with lags − fitted degrees of freedom
        Jarque-Bera    n (skewness² / 6 + (kurtosis − 3)² / 24)    χ² with 2

    For counts, an `IMM` and a `ParticleFilter`, quantile residuals take the place of the innovations: the standard
    normal values that have the same rank as `y` has in its predicted distribution.

    Args:
        model: a model or a filter.
        y, u, t: the outputs, inputs and times. `y` may be a list of `Record`s.
        lags: how far back to look; by default the square root of the number of innovations, and at most 40.
        fitted: the number of parameters of the noise model that were fitted to this record.

    Returns:
        The moments, the correlations, and the tests `whiteness`, `normality` and `input_independence`.
    """
    pairs = pair_with_records(model, y, u, t)
    records = [record for _, record in pairs]
    generator = np.random.default_rng(0)
    z = np.concatenate([_innovations(chosen, record, generator) for chosen, record in pairs])
    n = (~np.isnan(z)).sum(0)
    lags = int(np.clip(n.min() ** 0.5, 1, 40)) if lags is None else whole("lags", lags, 1)
    if not whole("fitted", fitted, 0) < lags < n.min():
        raise ValueError(f"lags is {lags}, but must lie between fitted ({fitted}) and the {n.min()} innovations.")

    centred = np.nan_to_num(z - np.nanmean(z, 0))
    variance = np.nanvar(z, 0)
    skewness = (centred**3).sum(0) / n / variance**1.5
    kurtosis = (centred**4).sum(0) / n / variance**2
    normality = ChiSquare(n * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24), np.full(len(n), 2))

    boundaries = np.cumsum([len(record) for record in records])[:-1]
    products, counts = np.stack([_lagged_sums(column, lags, boundaries) for column in z.T], axis=-1)
    autocorrelation = products / (n * variance)
    statistic = n * (n + 2) * (autocorrelation**2 / counts.clip(1)).sum(0)
    whiteness = ChiSquare(statistic, ((counts > 0).sum(0) - fitted).clip(0))

    cross, independence = (None, None) if records[-1].u is None else _test_against_inputs(z, records, lags)
    return Diagnostics(z, variance, skewness, kurtosis, autocorrelation.T, cross, whiteness, normality, independence)


def _innovations(filter: Filter, record: Record, generator: np.random.Generator) -> Float[np.ndarray, "T p"]:
    result = driver.run(filter, record)
    if int(result.first_bad_step) >= 0:
        raise ValueError(f"model turns non-finite at step {result.first_bad_step}, so there is nothing to test.")
    if isinstance(filter, PredictingFilter) and not filter.predicts_gaussians:
        mixtures: Any = predicted(filter, record, 1)._mixture
        y = np.where(filter.gating and result.estimates.gated, np.nan, np.asarray(record.y, float))
        return quantile_residuals(mixtures, y, generator)
    require_innovations(result.estimates)
    return np.asarray(standardized_innovations(result), float)


def sampling_interval(z: Float[np.ndarray, " T"]) -> int:
    """The median number of rows from one sample of a channel to its next."""
    return int(np.quantile(np.diff(np.flatnonzero(~np.isnan(z))), 0.5, method="lower"))


def _lagged_sums(z: Float[np.ndarray, " T"], lags: int, boundaries: np.ndarray) -> Float[np.ndarray, "2 lags"]:
    """The sum of centred products at each lag, and their number. A lag is one sampling interval of this channel."""
    rows = np.flatnonzero(~np.isnan(z))
    # A lost sample keeps its place, since closing the gap would smear a season over several lags.
    ticks = np.r_[0, np.rint(np.diff(rows) / sampling_interval(z)).clip(1).cumsum()].astype(int)
    ticks += lags * np.searchsorted(boundaries, rows, "right")  # No product joins two records.
    series = np.zeros((2, ticks[-1] + 1))
    series[0, ticks] = z[rows] - z[rows].mean()
    series[1, ticks] = 1
    return np.stack([(series[:, lag:] * series[:, :-lag]).sum(1) for lag in range(1, lags + 1)], axis=1)


def _test_against_inputs(
    z: Float[np.ndarray, "T p"], records: list[Record], lags: int
) -> tuple[Float[np.ndarray, "p lags m"], ChiSquare]:
    """The correlations with past inputs, and the sum of squares that a regression on them explains.

    Unlike a sum of squared correlations, that stays chi-square for a coloured input.
    """
    u = np.concatenate([np.asarray(record.u, float).reshape(len(record), -1) for record in records])
    has_all_lags = np.concatenate([np.arange(len(record)) >= lags for record in records])
    correlations, statistics, dofs = [], [], []
    for column in z.T:
        rows = np.flatnonzero(has_all_lags & ~np.isnan(column))
        target = (column[rows] - column[rows].mean()) / column[rows].std()
        past = np.hstack([u[rows - lag] for lag in range(1, lags + 1)])
        past = (past - past.mean(0)) / np.where(np.ptp(past, axis=0) > 0, past.std(0), np.inf)
        weights, _, rank, _ = np.linalg.lstsq(past, target)
        correlations.append((target @ past / len(rows)).reshape(lags, -1))
        statistics.append(target @ past @ weights)
        # With as many regressors as samples, any innovations are explained in full.
        dofs.append(int(rank) if rank < len(rows) - 1 else 0)
    return np.array(correlations), ChiSquare(np.array(statistics), np.array(dofs))
