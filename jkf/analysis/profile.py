"""The profile likelihood of one parameter."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.gaussian import normal_quantile
from jkf.fitting.constraints import Covariance, PerRecord, Stable
from jkf.fitting.fit import fit
from jkf.fitting.result import Fit
from jkf.fitting.space import Space
from jkf.runtime.data.arrays import Numbers, choice, vector
from jkf.runtime.jit.modules import Module, Packed


class Profile(NamedTuple):
    """The highest log-likelihood at each of the `values`, and the highest of all in `peak`."""

    values: Float[np.ndarray, " points"]
    log_likelihood: Float[np.ndarray, " points"]
    converged: Bool[np.ndarray, " points"]
    peak: float

    def interval(self, level: float = 0.95) -> tuple[float, float]:
        """The likelihood-ratio interval, by interpolation. An end that the values do not reach is NaN."""
        order = np.argsort(self.values)
        values = self.values[order]
        # The square root of the deviance is nearly straight on either side of the peak.
        roots = np.sqrt(2 * (self.peak - self.log_likelihood[order]).clip(0))
        limit = normal_quantile(level)
        inside = np.flatnonzero(roots <= limit)
        if not len(inside):
            return np.nan, np.nan

        def end(last: int, beyond: int) -> float:
            if not 0 <= beyond < len(values):
                return np.nan
            return float(np.interp(limit, roots[[last, beyond]], values[[last, beyond]]))

        return end(inside[0], inside[0] - 1), end(inside[-1], inside[-1] + 1)


class _HeldBuild(Module):
    """`build` with one entry overwritten, unless `value` is NaN. All values then share one compiled fit."""

    build: Packed
    value: Float[Array, ""]
    leaf: int = eqx.field(static=True)
    entry: int = eqx.field(static=True)

    def __call__(self, params: Any) -> Any:
        leaves, structure = jax.tree.flatten(params)
        old = leaves[self.leaf]
        here = (np.arange(old.size) == self.entry).reshape(old.shape) & ~jnp.isnan(self.value)
        leaves[self.leaf] = jnp.where(here, self.value, old)
        return self.build(jax.tree.unflatten(structure, leaves))


def profile_likelihood(
    build: Callable[[Any], Any],
    params: Any,
    y: Any,
    u: Numbers = None,
    t: Numbers = None,
    *,
    name: str,
    values: Numbers,
) -> Profile:
    """Hold one parameter at each of some values, and fit the others.

    Args:
        build, params, y, u, t: as for `fit`.
        name: that of the parameter, as a fit prints it.
        values: at which to hold it.

    Returns:
        The `log_likelihood` at each value, whether that fit `converged`, the `peak`, and `interval(level)`.
    """
    space = params._space if isinstance(params, Fit) and params._space else Space(params, 1)
    values = vector("values", values, None, "point")
    entries = [
        (leaf, entry, constraint)
        for leaf, constraint in zip(space.places, space.constraints, strict=True)
        for entry in range(constraint.value.size)
    ]
    leaf, entry, constraint = entries[space.labels().index(choice("name", name, *space.labels()))]
    if isinstance(constraint, Covariance | Stable | PerRecord):
        kind = type(constraint).__name__
        raise ValueError(f"{name} belongs to a {kind}, whose entries cannot be held one by one. Build it from parts.")
    free, *held = (
        fit(_HeldBuild(Packed(build), value, leaf, entry), params, y, u, t) for value in jnp.append(jnp.nan, values)
    )
    log_likelihood = np.array([each.log_likelihood for each in held])
    converged = np.array([each.converged for each in held])
    peak = float(np.nanmax([free.log_likelihood, *log_likelihood]))
    return Profile(np.asarray(values), log_likelihood, converged, peak)
