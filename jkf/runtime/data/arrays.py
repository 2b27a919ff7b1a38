"""From what users pass to arrays of a known shape, or to an error that says what to change.

Concrete values stay in NumPy while they are checked: each eager JAX operation would compile a kernel.
"""

import dataclasses
import numbers
import sys
from collections import deque
from collections.abc import Mapping, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jkf.runtime.jit.tracing import is_traced

Numbers = Any
"""A number, a nested list, or a NumPy, JAX or pandas array."""

SLACK = 1e-5
"""How far a matrix of correlations may miss being symmetric and semidefinite: one computed in float32 does that."""


def is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame | pandas.Index)


def is_pandas_table(value: Any) -> bool:
    """Whether it is a Series or a DataFrame, and so has an index."""
    return is_pandas(value) and not isinstance(value, sys.modules["pandas"].Index)


def float_type() -> type:
    return np.float64 if jax.config.read("jax_enable_x64") else np.float32


def unmasked(value: Any) -> Any:
    """NaN for each masked entry, also inside lists, where NumPy would drop the mask and keep what lies under it."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.array("NaT", value.dtype) if value.dtype.kind in "mM" else np.nan, value.data)
    if isinstance(value, list | tuple | deque) or (type(value) is np.ndarray and value.dtype == object and value.ndim):
        return [item if type(item) is float else unmasked(item) for item in value]
    pandas = sys.modules.get("pandas")
    return np.nan if pandas is not None and value is pandas.NA else value


def real(name: str, value: Numbers) -> Any:
    """`value` as a NumPy array of floats, or as a JAX array if it is being traced."""
    if type(value) is np.ndarray and value.dtype == np.float64:  # the usual case, which a streaming step meets often
        return value
    if value is None:
        raise TypeError(f"{name} is None; pass a number or an array.")
    if callable(value) or dataclasses.is_dataclass(value) or isinstance(value, Mapping | Set):
        raise TypeError(
            f"{name} must be an array of real numbers, but is a {type(value).__name__}. Pass a number or an array, "
            "or of a Record one of its parts, such as record.y."
        )
    array: Any
    try:
        value = unmasked(value)
        if is_traced(value):
            array = jnp.asarray(value)
        elif is_pandas(value):
            array = value.to_numpy()
            if array.dtype == object:
                array = np.where(np.asarray(value.isna()), np.nan, array)
        else:
            array = np.asarray(value)
        if array.dtype.kind in "cmMSU":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float_type() if is_traced(array) else np.float64, copy=False)
    except (TypeError, ValueError) as error:
        message = f"{name} must be a rectangular array of real numbers, but {error}."
        if name == "y" and "inhomogeneous" in str(error):
            message += " For several experiments, pass a list of jkf.Record."
        raise TypeError(message) from None


def owned(array: Any) -> Any:
    """A copy of a NumPy array. On a CPU, JAX may keep the very buffer that it is given and read it later."""
    return np.array(array, float_type()) if isinstance(array, np.ndarray | np.generic) else array


def device(array: Any) -> Array:
    """A checked array as a JAX array of the current float type."""
    return jax.device_put(owned(array)) if isinstance(array, np.ndarray | np.generic) else array


def on_device(tree: Any) -> Any:
    """A pytree with JAX's arrays in place of NumPy's."""
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree)


def refuse(name: str, bad: np.ndarray, values: np.ndarray, remedy: str) -> None:
    """Raise for the first entry at which `bad` is true."""
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        shown = index[:1] if bad.ndim == 2 and bad.shape[1] == 1 else index
        place = f"{name}[{', '.join(map(str, shown))}]" if bad.size > 1 else name
        raise ValueError(f"{place} is {str(values[index]).replace('nan', 'NaN')}: {remedy}.")


def finite(name: str, value: Numbers, remedy: str = "every entry must be finite") -> Any:
    array = real(name, value)
    if not is_traced(array):
        refuse(name, ~np.isfinite(array), array, remedy)
    return array


def shape_error(name: str, found: tuple[int, ...], wanted: object, remedy: str) -> ValueError:
    return ValueError(f"{name} has shape {found} but must have shape {wanted}: {remedy}.")


def vector(name: str, value: Numbers, size: int | None, meaning: str, varying: bool = False) -> Array:
    """A vector, or with `varying` also one for each step. A number stands for one entry only."""
    given = finite(name, value)
    array = given.reshape(1) if given.ndim == 0 else given
    if array.ndim > (2 if varying else 1) or array.size == 0 or size not in (None, array.shape[-1]):
        entries = size or len(array)
        wanted = f"({entries},)" + (f" or (T, {entries})" if varying else "")
        raise shape_error(name, given.shape, wanted, f"give one entry for each {meaning}")
    return device(array)


def matrix(name: str, value: Numbers, rows: int | None, columns: int | None, meaning: str) -> Array:
    """A matrix, or a stack of them over time. A 1-D array is the one row or column that can fit."""
    given = array = finite(name, value)
    if array.ndim < 2:
        array = array.reshape((1, -1) if rows in (None, 1) else (-1, 1))
    if (
        array.ndim > 3
        or array.size == 0
        or rows not in (None, array.shape[-2])
        or columns not in (None, array.shape[-1])
    ):
        sides = f"{rows or 'p'}, {columns or 'm'}"
        raise shape_error(name, given.shape, f"({sides}) or (T, {sides})", f"it is {meaning}")
    return device(array)


def covariance(name: str, value: Numbers, size: int | None, varying: bool = True, dense: bool = False) -> Array:
    """A checked covariance: a scalar, a diagonal or a matrix as it came, or with `dense` a matrix."""
    array = finite(name, value)
    side = size or (array.shape[-1] if array.ndim else 1)
    if array.ndim > (3 if varying else 2) or array.size == 0 or any(length != side for length in array.shape[-2:]):
        wanted = f"({side}, {side})" + (f" or (T, {side}, {side})" if varying else "")
        raise shape_error(name, array.shape, wanted, f"give a matrix, its diagonal of shape ({side},), or one number")
    if not is_traced(array):
        check_semidefinite(name, array)
    if array.ndim >= 2:
        return device((array + array.swapaxes(-1, -2)) / 2)
    return device(array * np.eye(side, dtype=array.dtype) if dense else array)


def check_semidefinite(name: str, cov: Any) -> None:
    """Refuse a concrete covariance that is not symmetric and positive semidefinite."""
    variances = cov if cov.ndim < 2 else np.diagonal(cov, axis1=-2, axis2=-1)
    # A computed matrix may miss zero by rounding; a variance typed in has no such excuse.
    slack = 0 if cov.ndim < 2 else 4 * np.finfo(float_type()).eps * variances.max(-1, keepdims=True).clip(0)
    place = name if cov.ndim < 2 or cov.size == 1 else f"diag({name})"
    refuse(place, variances < -slack, variances, "a variance cannot be negative; in a fit, wrap it in jkf.Positive")
    if cov.ndim < 2:
        return
    # Judged as correlations, so that the units of the entries do not matter.
    scale = np.sqrt(np.where(variances > 0, variances, np.maximum(slack, np.finfo(float).tiny)))
    correlation = cov / scale[..., None] / scale[..., None, :]
    if np.abs(correlation - correlation.swapaxes(-1, -2)).max() > SLACK:
        raise ValueError(f"{name} is not symmetric: a covariance equals its transpose. For a factor L, pass L @ L.T.")
    if np.linalg.eigvalsh(correlation).min() < -SLACK:
        raise ValueError(
            f"{name} is not positive semidefinite: its correlations are too large for its variances. "
            "Reduce them; in a fit, wrap it in jkf.Covariance."
        )


def check_definite(name: str, cov: Array, reason: str) -> None:
    """Refuse a checked covariance that is singular."""
    if not is_traced(cov):
        try:
            np.linalg.cholesky(cov if cov.ndim >= 2 else np.diag(np.atleast_1d(cov)))
        except np.linalg.LinAlgError:
            raise ValueError(
                f"{name} must be positive definite, because {reason}. Keep each variance above zero."
            ) from None


def whole(name: str, value: Any, least: int) -> int:
    """A Python integer that sets a shape or a count."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        known = ", known before tracing" if isinstance(value, jax.Array) else ""
        raise ValueError(f"{name} must be a whole number of at least {least}{known}, but is {value!r}.")
    return int(value)


def number(name: str, value: Numbers) -> Array:
    array = finite(name, value)
    if array.ndim:
        raise shape_error(name, array.shape, (), "give one number")
    return device(array)


def positive(name: str, value: Numbers) -> Array:
    """One number above zero."""
    array = real(name, value)
    if not is_traced(array):
        refuse(name, array <= 0, array, "it must be above zero")
    return number(name, array)


def degrees_of_freedom(dof: Numbers) -> Array:
    """Those of Student's t: one number, or one for each channel."""
    dof = finite("dof", dof, "for Gaussian noise leave it out, or give that channel a large number")
    if not is_traced(dof):
        refuse("dof", dof <= 0, dof, "the degrees of freedom must be above zero")
    return device(dof)


def probabilities(name: str, value: Numbers) -> Any:
    """A vector, or each row of a matrix, that is not negative and sums to 1."""
    array = finite(name, value)
    if not is_traced(array):
        refuse(name, array < 0, array, "a probability cannot be negative; in a fit, use jkf.Probabilities")
        sums = array.sum(-1)
        is_off = np.abs(sums - 1) > SLACK
        if array.ndim == 2 and is_off.any():
            columns_would = np.abs(array.sum(0) - 1).max() <= SLACK
            remedy = "Its columns do, so pass its transpose" if columns_would else "Divide each row by its sum"
            row = is_off.argmax()
            raise ValueError(f"row {row} of {name} sums to {sums[row]:.6g}, but each row must sum to 1. {remedy}.")
        if is_off.any():
            raise ValueError(f"{name} sums to {sums:.6g}, but probabilities must sum to 1. Divide it by its sum.")
    return array


def choice(name: str, value: Any, *options: str) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, but is {value!r}.")
    return value


def check_level(level: float) -> float:
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, but is {level}.")
    return level


def random_key(key: Any) -> Array:
    if not isinstance(key, jax.Array):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), but is {key!r}.")
    return key
