"""Whether a filter's errors are as large as it says."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jkf.core.algebra import diagonal, dot, inverse, reciprocal, root, semidefinite_ldl, substitute
from jkf.core.tolerances import CANCELLED
from jkf.filters.estimates import StateEstimates
from jkf.filters.result import Result
from jkf.filters.smoothing.smoother import Smoothed
from jkf.models.residuals import StateResidual
from jkf.runtime.data.arrays import Numbers, check_level, on_device, real, shape_error
from jkf.runtime.data.record import capacity
from jkf.runtime.jit.modules import Packed
from jkf.runtime.jit.tracing import is_traced, namespace


class Consistency(NamedTuple):
    """Normalised squared errors and their degrees of freedom, for each step of one run or of many.

    A run that diverged has NaN from there on, and so has the average.
    """

    squares: Float[Array, "*runs T"]
    dof: Int[Array, "*runs T"]

    @property
    def average(self) -> Float[np.ndarray, " T"]:
        """The mean over the runs."""
        return _by_run(self.squares).mean(0)

    def bounds(self, level: float = 0.95) -> Float[np.ndarray, "2 T"]:
        """The chi-square interval that holds `average` with this probability. NaN where nothing was measured."""
        from scipy.stats import chi2

        dof = _by_run(self.dof)
        return np.array(chi2.interval(check_level(level), dof.sum(0))) / len(dof)

    def inside(self, level: float = 0.95) -> float:
        """The share of the steps at which `average` is within its bounds. A consistent filter has about `level`."""
        low, high = self.bounds(level)
        within = (low <= self.average) & (self.average <= high)
        return float(np.mean(within[~np.isnan(low)]))


def _by_run(values: Float[Array, "*runs T"]) -> Float[np.ndarray, "runs T"]:
    return np.asarray(values).reshape(-1, values.shape[-1])


def nees(result: Any, x: Numbers) -> Consistency:
    """Compute the normalised estimation error squared, eᵀ P⁺ e, with the rank of P as its degrees of freedom.

    Args:
        result: that of a filter or smoother, or several stacked. The errors follow the model's manifold or
            `state_residual`.
        x: the true states, shaped like `result.mean`.

    Returns:
        The `squares` of each step, with their `average` over the runs, `bounds(level)` and `inside(level)`.

    References:
        Bar-Shalom, Li and Kirubarajan (2001), section 5.4.
    """
    x = real("x", x)
    if (*x.shape, 1) == result.mean.shape:
        x = x[..., None]
    if x.shape != result.mean.shape:
        raise shape_error("x", x.shape, result.mean.shape, "give the true state for each estimate")
    residual = result._state_residual if isinstance(result, Result | Smoothed) else None
    manifold = result._find_manifold() if isinstance(result, StateEstimates) else None
    if manifold is not None:
        if not is_traced(x):
            manifold.check_states("x", x)
        errors = _call_padded(functools.partial(_manifold_errors, result._manifold), x, result.mean)
    elif residual is None:
        errors = x - namespace(x, result.mean).asarray(result.mean)
    else:
        errors = _call_padded(functools.partial(_state_errors, residual), x, result.mean)
    return _consistency(errors, result.cov, np.ones(errors.shape, bool), result.first_bad_step)


def nis(result: Any) -> Consistency:
    """Compute the normalised innovation squared, zᵀ V⁺ z, which needs no true states.

    Args:
        result: that of a filter, or several stacked. Missing channels add no degree of freedom.

    Returns:
        What `nees` returns.

    References:
        Bar-Shalom, Li and Kirubarajan (2001), section 5.4.
    """
    present = ~namespace(result.innovation).isnan(result.innovation)
    return _consistency(result.innovation, result.innovation_cov, present, result.first_bad_step)


def whiten(errors: Float[Array, "... p"], cov: Float[Array, "... p p"], present: Array) -> tuple[Array, Array]:
    """The errors made independent with variance one, channel by channel in order, and which of them count."""
    return _call_padded(_whiten, errors, cov, present)


def _consistency(errors: Any, cov: Array, present: Any, first_bad_step: Array) -> Consistency:
    squares, rank = _call_padded(_square_and_rank, errors, cov, present)
    xp = namespace(squares, first_bad_step)
    first = xp.asarray(first_bad_step)[..., None]
    diverged = (first >= 0) & (xp.arange(errors.shape[-2]) >= first)
    return on_device(Consistency(xp.where(diverged, xp.nan, squares), xp.where(diverged, errors.shape[-1], rank)))


def _call_padded(kernel: Callable[..., Any], *arrays: Any) -> Any:
    """Call a kernel with time padded to a length for which it may have been compiled already.

    The first array has the shape `(..., T, p)`, and the others have time on the same axis.
    """
    axis = arrays[0].ndim - 2
    if is_traced(arrays) or axis < 0:
        return kernel(*arrays)
    steps = arrays[0].shape[axis]

    def pad(array: Any) -> np.ndarray:
        widths = [(0, capacity(steps) - steps if i == axis else 0) for i in range(array.ndim)]
        return np.pad(np.asarray(array), widths)

    def trim(array: Any) -> Any:
        return namespace(array).asarray(array)[(slice(None),) * axis + (slice(steps),)]

    return jax.tree.map(trim, kernel(*map(pad, arrays)))


@jax.jit
def _state_errors(residual: StateResidual, x: Float[Array, "*runs T n"], mean: Float[Array, "*runs T n"]) -> Array:
    """Stacked results have a residual for each run."""
    errors = jax.vmap(StateResidual.__call__, (None, 0, 0))
    for _ in x.shape[:-2]:
        errors = jax.vmap(errors)
    return errors(residual, x, mean)


@jax.jit
def _manifold_errors(manifold: Packed, x: Float[Array, "*runs T size"], mean: Float[Array, "*runs T size"]) -> Array:
    errors = jax.vmap(lambda manifold, x, mean: manifold.unpack().minus(x, mean), (None, 0, 0))
    for _ in x.shape[:-2]:
        errors = jax.vmap(errors)
    return errors(manifold, x, mean)


def _mask(error: Array, cov: Array, present: Array) -> tuple[Float[Array, " p"], Float[Array, "p p"]]:
    """Zero the channels that are missing or diffuse."""
    present &= ~jnp.isinf(diagonal(cov))
    return jnp.where(present, error, 0), jnp.where(present[:, None] & present, cov, 0)


@jax.jit
@functools.partial(jnp.vectorize, signature="(p),(p,p),(p)->(p),(p)")
def _whiten(error: Array, cov: Array, present: Array) -> tuple[Array, Array]:
    """With `P = L diag(d) Lᵀ`, that is `L⁻¹ e / √d`, and where `d > 0`."""
    error, cov = _mask(error, cov, present)
    L, d = semidefinite_ldl(cov, CANCELLED)
    return substitute(L, error[:, None])[:, 0] * root(reciprocal(d, d > 0)), d > 0


@jax.jit
@functools.partial(jnp.vectorize, signature="(p),(p,p),(p)->(),()")
def _square_and_rank(error: Array, cov: Array, present: Array) -> tuple[Array, Array]:
    """`eᵀ P⁺ e` and the rank of `P`. With `P = L diag(d) Lᵀ`, that is the sum of `(L⁺ e)² / d`."""
    error, cov = _mask(error, cov, present)
    L, d = semidefinite_ldl(cov, CANCELLED, pivoting=True)
    basis = jnp.where(d > 0, L, 0)
    coordinates = dot(inverse(dot(basis.T, basis)), dot(error, basis))
    return dot(coordinates**2, reciprocal(d, d > 0)), (d > 0).sum()
