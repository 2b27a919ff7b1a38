"""The exact filter and smoother of a model with one state, on a fine grid."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import stats


class Exact(NamedTuple):
    log_likelihood: float
    filtered: np.ndarray
    smoothed: np.ndarray
    smoothed_std: np.ndarray


def on_grid(
    x: np.ndarray, prior: np.ndarray, move: Callable[[np.ndarray], np.ndarray], q: float, likelihoods: np.ndarray
) -> Exact:
    """`prior` and each row of `likelihoods` are densities at the points `x`. The next state is `N(move(x), q)`."""
    step = x[1] - x[0]
    kernel = step * stats.norm.pdf(x, move(x)[:, None], q**0.5)
    predicted, log_likelihood, filtered = step * prior, 0.0, []
    for likelihood in likelihoods:
        joint = predicted * np.where(np.isnan(likelihood), 1, likelihood)
        log_likelihood += np.log(joint.sum())
        filtered.append(joint / joint.sum())
        predicted = filtered[-1] @ kernel
    smoothed = [filtered[-1]]
    for now in filtered[-2::-1]:
        smoothed.append(now * (kernel @ (smoothed[-1] / np.maximum(now @ kernel, 1e-300))))
    smoothed = np.array(smoothed[::-1])
    return Exact(log_likelihood, np.array(filtered) @ x, smoothed @ x, np.sqrt(smoothed @ x**2 - (smoothed @ x) ** 2))


def poisson_level(y: np.ndarray, q: float, mean: float, variance: float) -> Exact:
    x = mean + np.linspace(-7, 5, 1001)
    likelihoods = stats.poisson.pmf(y[:, None], np.exp(x))
    return on_grid(x, stats.norm.pdf(x, mean, variance**0.5), lambda x: x, q, likelihoods)
