"""Whether a filter's errors are as large as it says (Bar-Shalom, Li and Kirubarajan, 2001, section 5.4)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jkf.core.algebra import diagonal, ldl, reciprocal, root, substitute
from jkf.runtime.arrays import Numbers, check_level, real, shape_error


class Consistency(NamedTuple):
    """Normalised squared errors and their degrees of freedom, for each step of one run or of many.

    A run that diverged has NaN from there on, and so has the average.
    """

    squares: Float[Array, "*runs T"]
    dof: Int[Array, "*runs T"]

    def _over_runs(self, values: Array) -> np.ndarray:
        return np.asarray(values).reshape(-1, values.shape[-1])

    @property
    def average(self) -> Float[np.ndarray, " T"]:
        """The mean over the runs."""
        return self._over_runs(self.squares).mean(0)

    def bounds(self, level: float = 0.95) -> Float[np.ndarray, "2 T"]:
        """The chi-square interval that holds `average` with this probability. NaN where nothing was measured."""
        from scipy.stats import chi2

        dof = self._over_runs(self.dof)
        return np.array(chi2.interval(check_level(level), dof.sum(0))) / len(dof)

    def inside(self, level: float = 0.95) -> float:
        """The share of the steps at which `average` is within its bounds. A consistent filter has about `level`."""
        low, high = self.bounds(level)
        return float(np.mean(((low <= self.average) & (self.average <= high))[~np.isnan(low)]))


def nees(result: Any, x: Numbers) -> Consistency:
    """The normalised estimation error squared of a filter's or smoother's result, against the true states `x`."""
    x = real("x", x)
    x = x[..., None] if x.shape == result.mean.shape[:-1] and result.mean.shape[-1] == 1 else x
    if x.shape != result.mean.shape:
        raise shape_error("x", x.shape, result.mean.shape, "give the true state for each estimate")
    return _normalised(x - result.mean, result.cov, jnp.ones(x.shape, bool), result.first_bad_step)


def nis(result: Any) -> Consistency:
    """The normalised innovation squared. It needs no truth. Missing channels add no degree of freedom."""
    return _normalised(result.innovation, result.innovation_cov, ~jnp.isnan(result.innovation), result.first_bad_step)


@jax.jit
def whitened(errors: Float[Array, "... p"], cov: Float[Array, "... p p"], present: Array) -> tuple[Array, Array]:
    """The errors made independent with variance one, channel by channel in order, and which of them count."""

    def one(error: Array, cov: Array, present: Array) -> tuple[Array, Array]:
        present &= ~jnp.isinf(diagonal(cov))
        L, d = ldl(jnp.where(present[:, None] & present, cov, 0))
        return substitute(L, jnp.where(present, error, 0)[:, None])[:, 0] * root(reciprocal(d, d > 0)), d > 0

    return jnp.vectorize(one, signature="(p),(p,p),(p)->(p),(p)")(errors, cov, present)


def _normalised(errors: Array, cov: Array, present: Array, first_bad_step: Array) -> Consistency:
    white, counted = whitened(errors, cov, present)
    bad = (first_bad_step[..., None] >= 0) & (jnp.arange(errors.shape[-2]) >= first_bad_step[..., None])
    return Consistency(jnp.where(bad, jnp.nan, (white**2).sum(-1)), jnp.where(bad, errors.shape[-1], counted.sum(-1)))
