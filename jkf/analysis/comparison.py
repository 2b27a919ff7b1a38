"""How fits to the same data rank against each other."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jkf.filters import driver
from jkf.filters.default import as_filter
from jkf.fitting.result import Fit
from jkf.runtime.data.record import Record
from jkf.runtime.warn import warn

_NEGLIGIBLE = 1e-6  # of log-likelihood


def compare(fits: Mapping[str, Fit]) -> Any:
    """Rank fits to the same data by AIC.

    The samples that determine a diffuse initial state have no density, and what stands in for it depends on the units.
    Where the fits differ in that, all are scored on the samples that none of them needed for its initial state.

    Args:
        fits: a dictionary from names to fits.

    Returns:
        A DataFrame with a row for each fit, the best first. `weight` is Akaike's: exp(−delta_aic / 2), normalised.
    """
    import pandas as pd

    if not isinstance(fits, Mapping) or not fits or not all(isinstance(fit, Fit) for fit in fits.values()):
        raise TypeError("fits must be a dictionary from names to results of jkf.fit.")
    counts = {name: int(fit.observations) for name, fit in fits.items()}
    if len(set(counts.values())) > 1:
        raise ValueError(f"fits have different numbers of observations, {counts}. Fit each to the same data.")
    fields = ("free_parameters", "log_likelihood", "aic", "bic", "converged")
    table = pd.DataFrame(
        {field: {name: np.asarray(getattr(fit, field)).item() for name, fit in fits.items()} for field in fields}
    )
    correction = _diffuse_correction(list(fits.values()))
    if np.ptp(correction) > _NEGLIGIBLE:
        table["log_likelihood"] += correction
        table["aic"] -= 2 * correction
        table["bic"] -= 2 * correction
    table["delta_aic"] = table.aic - table.aic.min()
    table["delta_bic"] = table.bic - table.bic.min()
    odds = np.exp(-table.delta_aic / 2)
    table["weight"] = odds / odds.sum()
    return table.sort_values("aic")


def records_of(fit: Any) -> list[Record]:
    """The data of a fit that was made in this process, and not under `jit`, `vmap` or `grad`. Any other has none."""
    context = fit._remembered if isinstance(fit, Fit) else None
    return [] if context is None else context.records


def response_of(fit: Any) -> Any:
    """The `FrequencyData` of a fit to one that was made in this process. Any other has None."""
    context = fit._remembered if isinstance(fit, Fit) else None
    return None if context is None else context.response


def _diffuse_correction(fits: list[Fit]) -> np.ndarray:
    """What to add to each log-likelihood, to leave out the samples that are diffuse for any of the fits."""
    if not any(fit._diffuse for fit in fits):
        return np.zeros(len(fits))
    lengths = {tuple(map(len, records_of(fit))) for fit in fits}
    if () in lengths or len(lengths) > 1 or not all(np.isfinite(fit.log_likelihood) for fit in fits):
        return _correction_without_records(fits)
    terms, diffuse = zip(*map(_terms_of_likelihood, fits), strict=True)
    left_out = np.any(diffuse, 0)
    return np.array([-row[left_out].sum() for row in terms])


def _terms_of_likelihood(fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The log-likelihood of each sample of all records, and whether the sample's prediction was diffuse."""
    terms, diffuse = [], []
    for model, record in zip(fit.models, records_of(fit), strict=False):
        estimates = driver.run(as_filter(model), record).estimates
        variances = np.diagonal(estimates.innovation_cov, axis1=1, axis2=2)
        terms.append(estimates.log_likelihood)
        diffuse.append((np.isinf(variances) & ~np.isnan(estimates.innovation)).any(1))
    return np.concatenate(terms), np.concatenate(diffuse)


def _correction_without_records(fits: list[Fit]) -> np.ndarray:
    """Give each diffuse sample the mean log-likelihood of the others. That ranking too is free of the units of y."""
    counts = [fit._diffuse for fit in fits]
    if None in counts or len(set(counts)) == 1:
        return np.zeros(len(fits))
    warn(
        "The fits have different numbers of diffuse states, and not all of them know their data, as after load_fit or "
        "jit. They are ranked by their likelihood per observation, which is less sharp than on the same samples."
    )
    diffuse = np.array(counts)
    return np.array([fit.log_likelihood for fit in fits]) * diffuse / (int(fits[0].observations) - diffuse)
