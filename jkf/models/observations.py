"""Outputs that are not Gaussian, such as counts: the distribution of `y`, given the model's output."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.core.algebra import as_matrix, cholesky, diagonal, outer, reciprocal, root
from jkf.core.student import stirling_error
from jkf.runtime.data.arrays import Numbers, device, finite, owned, refuse, shape_error
from jkf.runtime.jit.modules import Module, check_field_names, replaced
from jkf.runtime.jit.tracing import is_traced

_DRAWS = 16_384  # from which the predictions of a user's observation are estimated
_LARGE_RATE = 1e5  # from which JAX's Poisson sampler, which works in float32, errs more than a normal one

NORMAL_GRID = np.linspace(-7, 7, 401)
"""Standard normal values for an average. They are evenly spaced, since the function to average may be a step."""

NORMAL_WEIGHTS = np.exp(-(NORMAL_GRID**2) / 2) / np.exp(-(NORMAL_GRID**2) / 2).sum()

Cdf = Callable[[Float[np.ndarray, " p"]], Float[np.ndarray, "cases p"]]


class Observation(Module):
    """The distribution of `y`, given the model's output `C x + D u + d` or `h`. It takes the place of `R`.

    A subclass is an equinox module that writes `log_density` and `sample`. The channels are independent: entry `j` of
    each result depends only on entry `j` of each argument.
    """

    def __check_init__(self) -> None:
        check_field_names(self, Observation)

    @abc.abstractmethod
    def log_density(self, y: Float[Array, " p"], output: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the log of each channel's density, or of its probability if `y` is a count.

        Args:
            y: the observed values. A missing one is passed as 1, and its result is not used.
            output: the model's output.
        """

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, output: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return a random `y` for this output.

        Args:
            key: a JAX random key.
            output: the model's output.
        """

    # The rest is not public. The defaults suit an observation of the user's.

    is_count: ClassVar[bool] = False

    def for_outputs(self, p: int) -> Self:
        """The observation for a model with so many outputs. Raises if it does not fit."""
        return self

    def varying(self) -> dict[str, Array]:
        """The fields that have one entry for each step."""
        return {}

    def check_values(self, y: Float[np.ndarray, "T p"], first: int) -> None:
        """Refuse values that cannot occur. The first row is that of the step `first`, and NaN passes."""

    def predict_moments(self, mean: Float[Array, " p"], cov: Float[Array, "p p"]) -> tuple[Array, Array]:
        """The mean and the covariance of `y`, if the output is Gaussian with these."""
        normal_key, key = jax.random.split(jax.random.key(0))
        outputs = mean + jax.random.normal(normal_key, (_DRAWS, len(mean))) @ cholesky(cov).T
        y = self.sample_rows(key, outputs)
        return y.mean(0), jnp.atleast_2d(jnp.cov(y.T))

    def moments_given(self, output: Float[Array, " p"], key: PRNGKeyArray) -> tuple[Array, Array]:
        """The mean and the variances of `y` for a known output. The default is one draw, with the variance zero."""
        return jnp.asarray(self.sample(key, output), float), jnp.zeros_like(output)

    def cdf_given(self, outputs: Float[np.ndarray, "cases p"]) -> Cdf:
        """The function from `y` to the probability of no more than it, for each of these outputs."""
        repeats = -(-4 * _DRAWS // len(outputs))
        draws = self.sample_rows(jax.random.key(0), jnp.asarray(np.repeat(outputs, repeats, 0)))
        by_case = np.asarray(draws).reshape(len(outputs), repeats, -1)
        return lambda y: (by_case <= y).mean(1)

    def sample_rows(self, key: PRNGKeyArray, outputs: Float[Array, "rows p"]) -> Float[Array, "rows p"]:
        return jnp.asarray(jax.vmap(self.sample)(jax.random.split(key, len(outputs)), outputs), float)


class Poisson(Observation):
    """Counts of events. The model's output is the log of their expected number.

    For an exposure, such as a population or the length of an interval, add its log to the output.
    """

    is_count: ClassVar[bool] = True

    def log_density(self, y: Float[Array, " p"], output: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return `y · output − exp(output) − log y!` for each channel."""
        y = jnp.asarray(y, float)
        # It is expanded around its peak, which avoids cancellation at large counts.
        peak = jnp.maximum(y, 1)
        distance = jnp.asarray(output, float) - jnp.log(peak)
        at_peak = jnp.where(y == 0, -1, -jnp.log(2 * jnp.pi * peak) / 2 - stirling_error(peak))
        at_peak = jnp.where(_is_count(y), at_peak, -jnp.inf)
        return at_peak + (y * distance - peak * jnp.expm1(distance))

    def sample(self, key: PRNGKeyArray, output: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return a random count for each channel, as a float."""
        rate = jnp.exp(jax.lax.stop_gradient(jnp.asarray(output, float)))
        small = jax.random.poisson(key, jnp.where(rate < _LARGE_RATE, rate, 0))
        large = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(key, rate.shape))
        return jnp.where(rate < _LARGE_RATE, small, large)

    def check_values(self, y: Float[np.ndarray, "T p"], first: int) -> None:
        _check_counts(y, "for a rate, pass the counts, and add the log of the exposure to the model's output")

    def predict_moments(self, mean: Float[Array, " p"], cov: Float[Array, "p p"]) -> tuple[Array, Array]:
        rate = jnp.exp(mean + diagonal(cov) / 2)
        return rate, as_matrix(rate, len(rate)) + outer(rate, rate) * jnp.expm1(cov)

    def moments_given(self, output: Float[Array, " p"], key: PRNGKeyArray) -> tuple[Array, Array]:
        return jnp.exp(output), jnp.exp(output)

    def cdf_given(self, outputs: Float[np.ndarray, "cases p"]) -> Cdf:
        from scipy.special import pdtr

        rates = np.exp(outputs.clip(max=700))
        return lambda y: np.where(y < 0, 0, pdtr(np.floor(y), rates))


class Binomial(Observation):
    """Counts of successes in a known number of trials. The model's output is the logit of their probability.

    Args:
        trials: one number, one for each output, or an array of shape `(T, p)` with a row for each step. For a linear
            model with one output, `(T,)` serves too.
    """

    is_count: ClassVar[bool] = True

    trials: Float[Array, "*T p"] | Float[Array, ""]

    def __init__(self, trials: Numbers):
        trials = finite("trials", trials, "where y is missing, give any whole number, such as 0")
        if trials.ndim > 2 or trials.size == 0:
            raise shape_error("trials", trials.shape, "(), (p,) or (T, p)", "give one number for each count")
        if not is_traced(trials):
            refuse("trials", ~np.asarray(_is_count(trials)), trials, "it must be a whole number, and not negative")
        self.trials = device(trials)

    def log_density(self, y: Float[Array, " p"], output: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return the log of the binomial probability of `y` successes, for each channel."""
        y = jnp.asarray(y, float)
        output = jnp.asarray(output, float)
        failures = self.trials - y
        log_coefficient = gammaln(self.trials + 1) - gammaln(y + 1) - gammaln(failures + 1)
        log_coefficient = jnp.where(_is_count(y) & (failures >= 0), log_coefficient, -jnp.inf)
        return log_coefficient + (y * jax.nn.log_sigmoid(output) + failures * jax.nn.log_sigmoid(-output))

    def sample(self, key: PRNGKeyArray, output: Float[Array, " p"]) -> Float[Array, " p"]:
        """Return a random number of successes for each channel, as a float."""
        probability = jax.nn.sigmoid(jnp.asarray(output, float))
        return jax.random.binomial(key, *jax.lax.stop_gradient((self.trials, probability)))

    def for_outputs(self, p: int) -> Self:
        if p == 1 and self.trials.ndim == 1 and len(self.trials) > 1:
            return replaced(self, trials=self.trials[:, None])
        if self.trials.shape[-1:] not in ((), (p,)):
            raise shape_error("trials", self.trials.shape, f"(), ({p},) or (T, {p})", f"the model has {p} output(s)")
        return self

    def varying(self) -> dict[str, Array]:
        return {"trials": self.trials} if self.trials.ndim == 2 else {}

    def check_values(self, y: Float[np.ndarray, "T p"], first: int) -> None:
        _check_counts(y, "for a share, pass the number of successes")
        if not is_traced(self.trials):
            trials = np.asarray(self.trials)
            trials = trials[first : first + len(y)] if self.varying() else trials
            refuse("y", y > trials, y, "there cannot be more successes than trials; check y and Binomial's trials")

    def predict_moments(self, mean: Float[Array, " p"], cov: Float[Array, "p p"]) -> tuple[Array, Array]:
        """The covariance between two channels comes from the regression of each on its own output."""
        std = root(jnp.maximum(diagonal(cov), 0))
        grid, weights = owned(NORMAL_GRID), owned(NORMAL_WEIGHTS)
        expected, scatter = self.moments_given(mean + grid[:, None] * std)
        y = weights @ expected
        variances = weights @ (scatter + (expected - y) ** 2)
        slopes = (weights * grid) @ expected * reciprocal(std, std > 0)
        return y, jnp.where(jnp.eye(len(y), dtype=bool), variances, outer(slopes, slopes) * cov)

    def moments_given(self, output: Float[Array, "*cases p"], key: Any = None) -> tuple[Array, Array]:
        expected = self.trials * jax.nn.sigmoid(output)
        return expected, expected * jax.nn.sigmoid(-output)

    def cdf_given(self, outputs: Float[np.ndarray, "cases p"]) -> Cdf:
        from scipy.special import expit
        from scipy.stats import binom

        return lambda y: binom.cdf(y, np.asarray(self.trials), expit(outputs))


def _is_count(y: Any) -> Any:
    return (y >= 0) & (y == y.round())


def _check_counts(y: Float[np.ndarray, "T p"], remedy: str) -> None:
    refuse("y", y < 0, y, "a count cannot be negative; mark a missing one with NaN")
    refuse("y", ~np.isnan(y) & ~_is_count(y), y, f"a count is a whole number; {remedy}")


def checked_observation(observation: Any, **excluded: Any) -> Observation:
    """The argument `observation`. `excluded` holds the arguments that cannot go with it."""
    if isinstance(observation, type) and issubclass(observation, Observation):
        raise TypeError(f"observation is the class {observation.__name__}. Pass an instance: {observation.__name__}().")
    if not isinstance(observation, Observation):
        raise TypeError(f"observation must be a jkf.Observation, such as jkf.Poisson(), but is {observation!r}.")
    for name, value in excluded.items():
        if value is not None:
            raise TypeError(f"{name} is given beside observation, which describes all of y's noise. Leave one out.")
    return observation


def check_shapes(observation: Observation, p: int) -> None:
    """Refuse an observation whose methods do not return one value for each output."""
    if observation.for_outputs(p).varying().keys() != observation.varying().keys():
        raise ValueError("trials has one axis, but h returns one output. For one number a step, pass trials[:, None].")
    at_one_step = replaced(observation, **{name: value[0] for name, value in observation.varying().items()})
    shapes = {
        "log_density": jax.eval_shape(lambda: at_one_step.log_density(jnp.ones(p), jnp.zeros(p))),
        "sample": jax.eval_shape(lambda: at_one_step.sample(jax.random.key(0), jnp.zeros(p))),
    }
    for name, found in shapes.items():
        if found.shape != (p,):
            raise shape_error(f"what {name} returns", found.shape, (p,), "return one entry for each output")
