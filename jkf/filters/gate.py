"""The gate, which leaves out a channel that is too far from its prediction."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import diagonal, reciprocal
from jkf.core.gaussian import Affine, Belief, surprise
from jkf.core.update import log_density
from jkf.runtime.warn import warn

_LOCKED = 10  # samples in a row; by chance, even a gate of one standard deviation does that once in 100,000


def outliers(
    prior: Belief, measurement: Affine, innovation: Float[Array, " p"], observed: Bool[Array, " p"], gate: Array | None
) -> tuple[Bool[Array, " p"], Array | float]:
    """The channels more than `gate` standard deviations off, and the log-density at the gate's edge for them.

    Without that charge a fit would gain by shrinking the variances until every sample is an outlier.
    """
    if gate is None:
        return jnp.zeros(len(innovation), bool), 0.0
    z, V = surprise(prior, measurement, innovation)
    variance = diagonal(V)
    outlier = observed & (z**2 * reciprocal(variance, jnp.isfinite(variance) & (variance > 0)) > gate**2)
    return outlier, jnp.where(outlier, log_density(gate**2, jnp.log(jnp.where(outlier, variance, 1)), 1), 0).sum()


def warn_if_locked(gated: Any, observed: Any) -> None:
    """A filter that is sure of a wrong state takes every good sample for an outlier, and so never learns better."""
    flags = np.asarray(gated)
    for channel, (own, seen) in enumerate(zip(flags.T, observed.T, strict=True)):
        steps = np.flatnonzero(seen)
        edges = np.flatnonzero(np.diff(own[steps], prepend=False, append=False)).reshape(-1, 2)
        if len(edges) and (longest := np.diff(edges).max()) >= _LOCKED:
            first, output = steps[edges[np.diff(edges).argmax(), 0]], f" of output {channel}" * (len(flags.T) > 1)
            warn(
                f"The gate has locked: it left out {longest} samples in a row{output}, from step {first} on; "
                "result.gated shows them. Unless they are all bad, the filter trusts a wrong state. Widen the gate, "
                "raise Q, or mark a bad first sample as NaN."
            )
            return
