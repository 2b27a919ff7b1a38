"""An observation that is not Gaussian, as the Gaussian measurement that has the same effect on the state.

For a channel whose output is predicted as `N(m, V)`, write the output as `m + √V s`. The posterior of `s` is

    exp(g(s)) / Z,   with   g(s) = log p(y | m + √V s) − s² / 2.

Laplace's method replaces it by a Gaussian at the mode of `g`. Alone, that is biased for small counts, and the bias adds
up from step to step. So this Gaussian only places the nodes of a Gauss-Hermite rule (Liu and Pierce, 1994), which gives
`Z` and the posterior's mean `ŝ` and variance `ρ`. The ordinary update arrives at those moments if it is given

    the innovation   z = √V ŝ / (1 − ρ),   with noise of the variance   r = V ρ / (1 − ρ).

The approximation that remains is to go on with the Gaussian of those moments, as an assumed-density filter does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import as_matrix, diagonal, dot, outer, root, sweep
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.core.tolerances import HALF_THE_DIGITS, ROUNDING
from jkf.core.update import log_density
from jkf.runtime.data.arrays import owned
from jkf.runtime.jit.tracing import anywhere, select

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_MOST_STEPS = 100
_CLOSE = 1e-2  # of a standard deviation: a step so small ends the search for the mode
_WEAK = 1e-2  # the share of the variance that a sample removes, below which it is found without a subtraction
_VAGUE = (10.0, 40.0)  # the variances between which a prediction is narrowed more and more
_NARROW = 4.0  # the variance of the Gaussian by which it is narrowed
_SEARCHED = 10.0  # the standard deviation, around the output zero, within which the density's own peak is sought
_PEAKED = 0.25  # the curvature from which it counts as a peak

Curve = Callable[[Float[Array, ""]], Float[Array, ""]]
LogDensity = Callable[[Float[Array, " p"], Float[Array, " p"]], Float[Array, " p"]]


class Equivalent(NamedTuple):
    """What the ordinary update needs."""

    measurement: Affine  # with the equivalent noise
    innovation: Float[Array, " p"]  # around the prior's `mean`, and zero for a missing channel
    correction: Float[Array, ""] | float  # what the update's log-likelihood lacks


def equivalent_measurement(density: LogDensity, prior: Belief, output: Affine, y: Float[Array, " p"]) -> Equivalent:
    """The channels are processed in turn, each conditioned on the earlier ones."""
    p = len(y)
    observed = ~jnp.isnan(y)
    mean, cov = propagate(prior._replace(spread=prior.P), output).moments()
    is_known = observed & ~jnp.isinf(diagonal(cov))
    mean = jnp.where(is_known, mean, 0)
    cov = jnp.where(is_known[:, None] & is_known, cov, 0)

    def absorb(moments: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        mean, cov = moments
        here, value, is_observed, is_diffuse = row

        def of_channel(output: Array) -> Array:
            densities = density(jnp.full(p, value), jnp.full(p, jnp.where(is_observed, output, 0)))
            return jnp.where((here > 0) & is_observed, densities, 0).sum()

        m = dot(here, mean)
        cross = dot(cov, here)
        V = jnp.maximum(dot(here, cross), 0)
        near_m, near_V = _narrow(of_channel, m, V, is_diffuse)
        log_Z, z, r = _match_moments(of_channel, near_m, near_V)
        correction = log_Z - log_density(z**2 / (near_V + r), jnp.log(near_V + r), 1)
        gain = cross / (V + r)
        return (mean + gain * (near_m - m + z), cov - outer(gain, cross)), (near_m + z, r, correction)

    _, per_channel = sweep(absorb, (mean, cov), (jnp.eye(p), jnp.where(observed, y, 1), observed, observed & ~is_known))
    values, noises, corrections = (jnp.where(observed, part, 0) for part in per_channel)
    noise = output.noise + (noises if output.noise.ndim == 1 else as_matrix(noises, p))
    innovation = values - jnp.where(observed, output.mean, 0)
    return Equivalent(output._replace(noise=noise), innovation, corrections.sum())


def _narrow(density: Curve, m: Array, V: Array, is_diffuse: Bool[Array, ""]) -> tuple[Array, Array]:
    """The Gaussian under which the equivalent measurement is found. It is the prediction, unless that is vague.

    A vague prediction and a count of zero leave half a Gaussian, whose moments say almost nothing of the edge that
    later counts will test. So it is multiplied by a narrow one: at the density's peak, or at zero if that has none.
    """
    low, high = _VAGUE
    ramp = jnp.where(is_diffuse, 1, jnp.clip((V - low) / (high - low), 0, 1))
    precision = ramp**3 * (10 - 15 * ramp + 6 * ramp**2) / _NARROW  # which has two continuous derivatives

    def find_peak() -> Array:
        peak = _SEARCHED * _find_mode(lambda s: density(_SEARCHED * s) - s**2 / 2, jnp.zeros(2))
        return jnp.where(_derivatives(density, peak)[1] < -_PEAKED, peak, 0)

    peak = jax.lax.cond(anywhere(ramp > 0), find_peak, lambda: jnp.zeros(()))
    share = jnp.where(is_diffuse, 1, precision * V / (1 + precision * V))
    return m + share * (peak - m), jnp.where(is_diffuse, _NARROW, V / (1 + precision * V))


def _match_moments(density: Curve, m: Float[Array, ""], V: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """`log Z`, `z` and `r` of one channel."""
    std = root(V)

    def g(s: Array) -> Array:
        return density(m + std * s) - s**2 / 2

    # The output zero is a second place to start from, for a prediction so far off that the density underflows.
    mode = _find_mode(g, jnp.stack([jnp.zeros(()), -m / jnp.where(V > 0, std, 1)]))
    width = jax.lax.rsqrt(_expand(g, mode)[1])
    offsets = width * owned(_NODES)
    terms = jax.vmap(g)(mode + offsets) + owned(_NODES**2 / 2 + np.log(_WEIGHTS / _WEIGHTS.sum()))
    top = jax.lax.stop_gradient(terms.max())
    shares = jnp.exp(terms - top)
    total = shares.sum()
    shift = dot(shares, offsets) / total
    variance = dot(shares, (offsets - shift) ** 2) / total
    mean = mode + shift

    # Where a sample says little, `1 − ρ` cancels. By Stein's identity it is also −E ℓ″ − Var ℓ′, for the log-density ℓ.
    scores, hessians = jax.vmap(lambda s: _derivatives(lambda s: density(m + std * s), s))(mode + offsets)
    is_weak = jnp.abs(1 - variance) < _WEAK
    scores, hessians = jnp.where(is_weak, scores, 0), jnp.where(is_weak, hessians, 0)
    mean_score = dot(shares, scores) / total
    reduction = jnp.where(is_weak, -dot(shares, hessians + (scores - mean_score) ** 2) / total, 1 - variance)
    mean = jnp.where(is_weak, mean_score, mean)

    # No Gaussian measurement widens a belief, as a density that is not log-concave may.
    reduction = jnp.maximum(reduction, HALF_THE_DIGITS() * jnp.minimum(mean**2, 1) + ROUNDING() ** 2)
    noise = V * jnp.minimum(variance, 1) / reduction
    return top + jnp.log(total * width), std * mean / reduction, jnp.where(V > 0, noise, 1)


def _derivatives(curve: Curve, s: Float[Array, ""]) -> tuple[Array, Array]:
    """The first and the second."""

    def first(s: Array) -> Array:
        return jax.jvp(curve, (s,), (jnp.ones_like(s),))[1]

    return jax.jvp(first, (s,), (jnp.ones_like(s),))


def _expand(g: Curve, s: Float[Array, ""]) -> tuple[Array, Array]:
    """`g′`, and the precision `−g″`, which is kept at the prior's 1 or above."""
    gradient, second = _derivatives(g, s)
    return gradient, jnp.maximum(-second, 1)


class _Search(NamedTuple):
    steps: Array
    s: Float[Array, ""]
    value: Float[Array, ""]
    radius: Float[Array, ""]
    is_close: Bool[Array, ""]


def _find_mode(g: Curve, starts: Float[Array, " starts"]) -> Float[Array, ""]:
    """Newton's method within a trust region, from the best of the starts."""

    def improve(search: _Search) -> _Search:
        gradient, precision = _expand(g, search.s)
        step = jnp.clip(gradient / precision, -search.radius, search.radius)
        value = g(search.s + step)
        is_close = ~(step**2 * precision > _CLOSE**2)
        accepted = _Search(search.steps + 1, search.s + step, value, 4 * jnp.abs(step), is_close)
        rejected = _Search(search.steps + 1, search.s, search.value, jnp.abs(step) / 4, is_close)
        return jax.lax.stop_gradient(select(value >= search.value, accepted, rejected))

    values = jax.vmap(g)(starts)
    start = select(values[1] > values[0], (starts[1], values[1]), (starts[0], values[0]))
    search = _Search(jnp.zeros((), int), *jax.lax.stop_gradient(start), jnp.full((), 4.0), jnp.zeros((), bool))
    search = jax.lax.while_loop(lambda search: (search.steps < _MOST_STEPS) & ~search.is_close, improve, search)

    # Two more steps refine the mode, and give it the derivatives that the loop cannot.
    mode = search.s
    for _ in range(2):
        gradient, precision = _expand(g, mode)
        width = jax.lax.rsqrt(precision)
        mode += jnp.clip(gradient / precision, -width, width)
    return mode
