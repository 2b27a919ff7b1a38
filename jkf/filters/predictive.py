"""What a filter expects of a sample before it sees it, as moments and as a whole distribution."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import diagonal
from jkf.filters.base import Filter
from jkf.filters.protocols import EstimateT, StateT
from jkf.models.observations import NORMAL_GRID, NORMAL_WEIGHTS, Observation
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.modules import Packed

_MOST_HALVINGS = 80
_LARGEST = 1e300

Values = Float[np.ndarray, " p"]


class Components(NamedTuple):
    """A weighted set of Gaussians for each channel: of `y` itself, or of the output if there is an `observation`."""

    weights: Float[Array, " c"]
    means: Float[Array, "c p"]
    variances: Float[Array, "c p"]
    observation: Packed  # of an `Observation` or of None

    @classmethod
    def of_gaussian(cls, mean: Array, cov: Array, observation: Observation | None) -> "Components":
        return cls(jnp.ones(1), mean[None], diagonal(cov)[None], Packed(observation))


Mixture = tuple[Components, ...]
"""The distribution of each channel of `y`. The weights of all its parts sum to 1."""


class Outlook(NamedTuple):
    """The state and the outputs at a sample, given the samples before it."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]
    output_mean: Float[Array, " p"]
    output_cov: Float[Array, "p p"]
    mixture: Mixture | None = None  # None if `y` is Gaussian
    mode_probability: Float[Array, " modes"] | None = None


class PredictingFilter(Filter[StateT, EstimateT]):
    """A filter that `predict` and `forecast` take."""

    @abc.abstractmethod
    def anticipate(self, state: StateT, sample: Sample) -> tuple[StateT, Outlook]:
        """Do a step, as `advance` does, but report what was expected of its sample."""

    @property
    @abc.abstractmethod
    def predicts_gaussians(self) -> bool:
        """Whether its outlook has no `mixture`."""


# These work on a mixture that is stacked along time, and when not under jit, vmap or grad.


def quantiles(mixtures: Mixture, probability: float) -> Float[np.ndarray, "T p"]:
    """The smallest `y` with `F(y) ≥ probability`. It is NaN where the state is still diffuse."""
    return np.stack([_quantile(mixture, probability) for mixture in _rows(mixtures)])


def quantile_residuals(mixtures: Mixture, y: Float[np.ndarray, "T p"], generator: Any) -> Float[np.ndarray, "T p"]:
    """`Φ⁻¹(F(y))` for the distribution function `F`, which is standard normal if the predictions are right.

    At a count `F` jumps, and a random point of the jump is taken (Dunn and Smyth, 1996).
    """
    from scipy.special import ndtri

    probabilities = []
    for mixture, values in zip(_rows(mixtures), y, strict=True):
        cdf = _cdf_of(mixture)
        below = cdf(np.nextafter(values, -np.inf))
        probabilities.append(below + generator.uniform(size=len(values)) * (cdf(values) - below))
    tiny = np.finfo(float).eps
    residuals = ndtri(np.clip(probabilities, tiny, 1 - tiny))
    return np.where(np.isnan(y) | ~_is_finite(mixtures), np.nan, residuals)


def _rows(mixtures: Mixture) -> list[Mixture]:
    mixtures = jax.tree.map(np.asarray, mixtures)
    return [jax.tree.map(lambda leaf, k=k: leaf[k], mixtures) for k in range(len(mixtures[0].weights))]


def _is_finite(mixture: Mixture) -> Any:
    return np.all([np.isfinite(np.asarray(part.means) + np.asarray(part.variances)).all(-2) for part in mixture], 0)


def _cdf_of(mixture: Mixture) -> Callable[[Values], Values]:
    parts = [_weighted_cdf(components) for components in mixture]
    return lambda y: np.sum([part(y) for part in parts], 0)


def _weighted_cdf(components: Components) -> Callable[[Values], Values]:
    from scipy.special import ndtr

    weights, means, variances = (np.nan_to_num(np.asarray(part, float), posinf=0) for part in components[:3])
    stds = np.sqrt(variances.clip(0))
    observation = components.observation.unpack()
    if observation is None:
        return lambda y: weights @ np.where(stds > 0, ndtr((y - means) / np.where(stds > 0, stds, 1)), y >= means)
    if stds.any():
        weights = np.outer(NORMAL_WEIGHTS, weights).ravel()
        means = (means + NORMAL_GRID[:, None, None] * stds).reshape(len(weights), -1)
    cdf = observation.cdf_given(means)
    return lambda y: weights @ cdf(y)


def _quantile(mixture: Mixture, probability: float) -> Values:
    """By bisection, which keeps `F(low) < probability ≤ F(high)`."""
    cdf = _cdf_of(mixture)
    observations = [components.observation.unpack() for components in mixture]
    is_count = all(observation is not None and observation.is_count for observation in observations)
    high = np.ones(mixture[0].means.shape[-1])
    low = -high
    while (is_short := (cdf(high) < probability) & (high < _LARGEST)).any():
        low, high = np.where(is_short, (high, 16 * high), (low, high))
    while (is_short := (cdf(low) >= probability) & (low > -_LARGEST)).any():
        low, high = np.where(is_short, (16 * low, low), (low, high))
    for _ in range(_MOST_HALVINGS):
        if is_count and (high - low <= 1).all():
            break
        middle = (low + high) / 2
        low, high = np.where(cdf(middle) < probability, (middle, high), (low, middle))
    return np.where(_is_finite(mixture), np.floor(high) if is_count else high, np.nan)
