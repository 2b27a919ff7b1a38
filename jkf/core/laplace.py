"""An observation that is not Gaussian, as the Gaussian measurement that has the same effect on the state.

For a channel whose output is predicted as `N(m, V)`, write the output as `m + √V s`. The posterior of `s` is

    exp(g(s)) / Z,   with   g(s) = log p(y | m + √V s) − s² / 2.

Laplace's method replaces it by a Gaussian at the mode of `g`. Alone, that is biased for small counts, and the bias adds
up from step to step. So this Gaussian only places the nodes of a Gauss-Hermite rule (Liu and Pierce, 1994), which gives
`Z` and the posterior's mean `ŝ` and variance `ρ`. The ordinary update arrives at those moments if it is given

    the innovation   z = √V ŝ / (1 − ρ),   with noise of the variance   r = V ρ / (1 − ρ).

The approximation that remains is to go on with the Gaussian of those moments.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import as_matrix, diagonal, dot, outer, root, sweep
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.core.tolerances import HALF_THE_DIGITS
from jkf.core.update import log_density
from jkf.runtime.jit.tracing import select

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_MOST_STEPS = 100
_CLOSE = 1e-2  # of a standard deviation: a step so small ends the search for the mode
_STAND_IN = 4.0  # the variance around zero at which a channel is approximated if its output is still diffuse

Curve = Callable[[Float[Array, ""]], Float[Array, ""]]
LogDensity = Callable[[Float[Array, " p"], Float[Array, " p"]], Float[Array, " p"]]


class Equivalent(NamedTuple):
    """What the ordinary update needs."""

    measurement: Affine  # with the equivalent noise
    innovation: Float[Array, " p"]  # around the prior's `mean`, and zero for a missing channel
    correction: Float[Array, ""] | float  # what the update's log-likelihood lacks


def equivalent_measurement(density: LogDensity, prior: Belief, output: Affine, y: Float[Array, " p"]) -> Equivalent:
    """The channels are taken in turn, each around what the ones before it have left of the prediction."""
    p = len(y)
    observed = ~jnp.isnan(y)
    mean, cov = propagate(prior._replace(spread=prior.P), output).moments()
    is_known = observed & ~jnp.isinf(diagonal(cov))
    mean = jnp.where(is_known, mean, 0)
    cov = jnp.where(is_known[:, None] & is_known, cov, as_matrix(jnp.where(is_known, 0, _STAND_IN), p))

    def absorb(moments: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        mean, cov = moments
        here, value, is_observed = row

        def of_channel(output: Array) -> Array:
            densities = density(jnp.full(p, value), jnp.full(p, jnp.where(is_observed, output, 0)))
            return jnp.where((here > 0) & is_observed, densities, 0).sum()

        m = dot(here, mean)
        cross = dot(cov, here)
        V = jnp.maximum(dot(here, cross), 0)
        log_Z, z, r = _match_moments(of_channel, m, V)
        correction = log_Z - log_density(z**2 / (V + r), jnp.log(V + r), 1)
        gain = cross / (V + r)
        return (mean + gain * z, cov - outer(gain, cross)), (m + z, r, correction)

    _, per_channel = sweep(absorb, (mean, cov), (jnp.eye(p), jnp.where(observed, y, 1), observed))
    values, noises, corrections = (jnp.where(observed, part, 0) for part in per_channel)
    noise = output.noise + (noises if output.noise.ndim == 1 else as_matrix(noises, p))
    innovation = values - jnp.where(observed, output.mean, 0)
    return Equivalent(output._replace(noise=noise), innovation, corrections.sum())


def _match_moments(density: Curve, m: Float[Array, ""], V: Float[Array, ""]) -> tuple[Array, Array, Array]:
    """`log Z`, `z` and `r` of one channel."""
    std = root(V)

    def g(s: Array) -> Array:
        return density(m + std * s) - s**2 / 2

    # The output zero is a second place to start from, for a prediction so far off that the density underflows.
    mode = _find_mode(g, jnp.stack([jnp.zeros(()), -m / jnp.where(V > 0, std, 1)]))
    width = jax.lax.rsqrt(_derivatives(g, mode)[1])
    offsets = width * _NODES
    terms = jax.vmap(g)(mode + offsets) + (_NODES**2 / 2 + np.log(_WEIGHTS / _WEIGHTS.sum()))
    top = jax.lax.stop_gradient(terms.max())
    shares = jnp.exp(terms - top)
    total = shares.sum()
    shift = dot(shares, offsets) / total
    variance = dot(shares, (offsets - shift) ** 2) / total

    # No Gaussian measurement widens a belief, as a density that is not log-concave may.
    learned = jnp.maximum(1 - variance, HALF_THE_DIGITS())
    noise = V * jnp.minimum(variance, 1) / learned
    return top + jnp.log(total * width), std * (mode + shift) / learned, jnp.where(V > 0, noise, 1)


def _derivatives(g: Curve, s: Float[Array, ""]) -> tuple[Array, Array]:
    """`g′`, and `−g″`, which is kept at the prior's 1 or above."""

    def first(s: Array) -> Array:
        return jax.jvp(g, (s,), (jnp.ones_like(s),))[1]

    gradient, second = jax.jvp(first, (s,), (jnp.ones_like(s),))
    return gradient, jnp.maximum(-second, 1)


class _Search(NamedTuple):
    count: Array
    s: Float[Array, ""]
    value: Float[Array, ""]
    radius: Float[Array, ""]
    is_close: Bool[Array, ""]


def _find_mode(g: Curve, starts: Float[Array, " starts"]) -> Float[Array, ""]:
    """Newton's method within a trust region, from the best of the starts."""

    def improve(search: _Search) -> _Search:
        gradient, precision = _derivatives(g, search.s)
        step = jnp.clip(gradient / precision, -search.radius, search.radius)
        value = g(search.s + step)
        is_close = ~(step**2 * precision > _CLOSE**2)
        accepted = _Search(search.count + 1, search.s + step, value, 4 * jnp.abs(step), is_close)
        rejected = _Search(search.count + 1, search.s, search.value, jnp.abs(step) / 4, is_close)
        return jax.lax.stop_gradient(select(value >= search.value, accepted, rejected))

    values = jax.vmap(g)(starts)
    start = select(values[1] > values[0], (starts[1], values[1]), (starts[0], values[0]))
    search = _Search(jnp.zeros((), int), *jax.lax.stop_gradient(start), jnp.full((), 4.0), jnp.zeros((), bool))
    search = jax.lax.while_loop(lambda search: (search.count < _MOST_STEPS) & ~search.is_close, improve, search)

    # Two more steps refine the mode, and give it the derivatives that the loop cannot.
    mode = search.s
    for _ in range(2):
        gradient, precision = _derivatives(g, mode)
        width = jax.lax.rsqrt(precision)
        mode += jnp.clip(gradient / precision, -width, width)
    return mode
