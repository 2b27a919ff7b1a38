"""The gates, which leave out a channel or a sensor's whole reading that is too far from its prediction."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import diagonal, reciprocal
from jkf.core.gaussian import Affine, Belief, innovation_moments
from jkf.core.update import density_terms, log_density
from jkf.runtime.data.layout import Layout
from jkf.runtime.warn import warn

_LOCKED = 10  # samples in a row; by chance, even a gate of one standard deviation does that once in 100,000


def outliers(
    prior: Belief, measurement: Affine, innovation: Float[Array, " p"], observed: Bool[Array, " p"], gate: Array | None
) -> tuple[Bool[Array, " p"], Array | float]:
    """The channels more than `gate` standard deviations off, and the log-density at the gate's edge for them.

    Without that term a fit would gain by shrinking the variances until every sample is an outlier.
    """
    if gate is None:
        return jnp.zeros(len(innovation), bool), 0.0
    z, V = innovation_moments(prior, measurement, innovation)
    variance = diagonal(V)
    outlier = observed & (z**2 * reciprocal(variance, jnp.isfinite(variance) & (variance > 0)) > gate**2)
    return outlier, jnp.where(outlier, log_density(gate**2, jnp.log(jnp.where(outlier, variance, 1)), 1), 0).sum()


def outlying_reading(
    prior: Belief, measurement: Affine, innovation: Float[Array, " p"], observed: Bool[Array, " p"], level: float | None
) -> tuple[Bool[Array, " p"], Array | float]:
    """As `outliers`, but all observed channels or none: if `zᵀ V⁻¹ z` lies beyond this level of its χ² distribution."""
    if level is None:
        return jnp.zeros(len(innovation), bool), 0.0
    from scipy.special import chdtri

    distance, log_det, channels = density_terms(*innovation_moments(prior, measurement, innovation), observed)
    counts = np.arange(1, len(innovation) + 1)
    limit = jnp.where(channels == counts, chdtri(counts, 1 - level), 0).sum()
    outlier = distance > limit
    return observed & outlier, jnp.where(outlier, log_density(limit, log_det, channels), 0)


def count_gated(
    gated: Any, y: Any, earlier: tuple[int, ...] | None, first: int, layout: Layout | None = None
) -> tuple[int, ...] | None:
    """Count the samples in a row that each output has lost to the gate, and warn if the gate has locked.

    A filter that is sure of a wrong state takes every good sample for an outlier, and so never learns better.
    `earlier` holds the counts before these samples, which begin at step `first`. None stands for all zeros.
    """
    flags = np.asarray(gated).reshape(len(y), -1)
    observed = ~np.isnan(y)
    if flags.shape != observed.shape:  # One flag stands for all outputs.
        observed = observed.any(1, keepdims=True)
    lost = np.cumsum(flags, 0) + (earlier or 0)
    counts = lost - np.maximum.accumulate(np.where(observed & ~flags, lost, 0))
    locking = flags & (counts == _LOCKED)
    if locking.any():
        step, channel = np.argwhere(locking)[0]
        still_locked = np.minimum.accumulate(counts[step:, channel] > 0)
        longest = _LOCKED - 1 + flags[step:, channel][still_locked].sum()
        output = f" of output {channel}" if flags.shape[1] > 1 else ""
        if layout is not None:
            output = f" of the sensor {str(np.repeat(layout.names, layout.widths)[channel])!r}"
        warn(
            f"The gate has locked: it left out {longest} samples in a row{output}, around step {first + step}; "
            "result.gated shows them. Unless they are all bad, the filter trusts a wrong state. Widen the gate, "
            "raise Q, or mark a bad first sample as NaN."
        )
    return tuple(counts[-1].tolist()) if counts[-1].any() else None
