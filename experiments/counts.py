"""The error of the Laplace approximation on a Poisson local level, against a fine grid."""

import jax
import numpy as np
from scipy.optimize import minimize_scalar

import jkf
from experiments.common import markdown
from experiments.grids import poisson_level

CASES = {0.5: 0.02, 50: 0.005}  # the mean count, and the variance of a step of its log
_RECORDS = 10
_LEAST_Q = 3e-4  # that the grid resolves
_HEAD = [
    "Mean count",
    "Log-likelihood",
    "Smoothed mean, in its standard deviations",
    "Fitted Q, in its standard errors",
]


def draw_counts(mean: float, q: float, steps: int = 200, seed: int = 0) -> np.ndarray:
    """One sample in twenty is missing."""
    rng = np.random.default_rng(seed)
    rates = np.exp(np.cumsum(rng.normal(0, q**0.5, steps)))
    y = rng.poisson(mean * rates / rates.mean()).astype(float)
    y[7::20] = np.nan
    return y


def errors(mean: float, q: float, seed: int) -> tuple[float, float, float]:
    """Those of the log-likelihood, of the worst smoothed mean and of the fitted variance, in the table's units."""
    y = draw_counts(mean, q, seed=seed)

    def build(q: float) -> jkf.LinearModel:
        return jkf.LinearModel(A=1, C=1, Q=q, initial=jkf.Gaussian(np.log(mean), 1), observation=jkf.Poisson())

    def exact_cost(log_q: float) -> float:
        return -poisson_level(y, np.exp(log_q), np.log(mean), 1.0).log_likelihood

    exact = poisson_level(y, q, np.log(mean), 1.0)
    least_cost = minimize_scalar(exact_cost, bounds=(np.log(_LEAST_Q), -1), options={"xatol": 1e-3}).fun
    fit = jkf.fit(build, jkf.Bounded(0.1, _LEAST_Q, np.inf), y)
    loss = max(exact_cost(np.log(fit.params)) - least_cost, 0)  # which is a half at one standard error
    return (
        float(abs(jkf.log_likelihood(build(q), y) - exact.log_likelihood)),
        float((np.abs(jkf.smooth(build(q), y).mean[:, 0] - exact.smoothed) / exact.smoothed_std).max()),
        float(np.sqrt(2 * loss)),
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    largest = {mean: np.max([errors(mean, q, seed) for seed in range(_RECORDS)], 0) for mean, q in CASES.items()}
    print(markdown(_HEAD, [[f"{mean:g}", *(f"{error:.2g}" for error in row)] for mean, row in largest.items()]))
