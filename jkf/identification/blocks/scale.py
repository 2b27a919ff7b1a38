"""The scale and the offset between a curve and the linear block, which the data cannot fix.

Doubling an input's curve and halving the block's gain changes no output, and nor does a constant that moves between
them. So a stiff prior holds the mean and the standard deviation of each curve's values where they began. It costs
nothing at the optimum, since it only picks one among equal models. A module that cannot change its own scale or
offset, such as a dead zone of slope one, is left alone in that respect.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jkf.identification.blocks.form import SIDES, BlockForm, evaluate
from jkf.models.curves import Polyline
from jkf.runtime.data.arrays import float_type

_STIFFER = 20  # than the data, so that the prior adds little to the standard errors
_IDENTITY_STEPS = 60
_FAR_FROM_IDENTITY = 0.5  # of the standard deviation of the values


class _Held(NamedTuple):
    side: str
    channel: int
    statistic: Any  # jnp.std or jnp.mean
    value: float
    unit: float


def scale_prior(form: BlockForm, params: dict[str, Any], information: float) -> tuple[Callable[[Any], Array], int]:
    """The prior's residuals, and their number. `information` is roughly the Fisher information for log(gain)."""
    held = []
    for side in SIDES:
        for j, curve in enumerate(form.curves(params, side)):
            if curve is not None:
                nodes = form.quantiles[side][:, j]
                values = np.asarray(evaluate(curve, nodes))
                pairs = zip(
                    (jnp.std, jnp.mean), (values.std(), values.mean()), _is_free(curve, side, nodes), strict=True
                )
                held += [_Held(side, j, statistic, value, values.std()) for statistic, value, free in pairs if free]

    def residuals(params: dict[str, Any]) -> Float[Array, " held"]:
        found = []
        for side, j, statistic, value, unit in held:
            values = evaluate(form.curves(params, side)[j], jnp.asarray(form.quantiles[side][:, j]))
            found.append((statistic(values) - value) / unit)
        return jnp.array(found) * (_STIFFER * information) ** 0.5

    return residuals, len(held)


def _flattened(module: Any, nodes: np.ndarray) -> tuple[Array, Callable[[Array], Any], Callable[[Array], Array]]:
    """The module's arrays as a vector, the module for such a vector, and its values at the nodes."""
    arrays, others = eqx.partition(module, eqx.is_inexact_array)
    flat, unflatten = ravel_pytree(arrays)

    def rebuilt(flat: Array) -> Any:
        return eqx.combine(unflatten(flat), others)

    return flat, rebuilt, lambda flat: evaluate(rebuilt(flat), nodes)


def _is_free(curve: Any, side: str, nodes: np.ndarray) -> list[bool]:
    """Whether the curve's own parameters can undo a change in the scale, and one in the offset, of the inner signal."""
    if isinstance(curve, Polyline):
        return [True, True]
    flat, _, values = _flattened(curve, nodes)
    if not flat.size:
        return [False, False]
    jacobian = np.asarray(jax.jit(jax.jacfwd(values))(flat), float)
    if side == "input":
        changes = np.column_stack([evaluate(curve, nodes), np.ones(len(nodes))])
    else:
        derivatives = np.asarray(jax.vmap(jax.grad(curve))(jnp.asarray(nodes)))
        changes = np.column_stack([derivatives * nodes, derivatives])
    unexplained = changes - jacobian @ np.linalg.lstsq(jacobian, changes)[0]
    rounding = np.finfo(float_type()).eps ** 0.4  # with room for a Jacobian that is badly conditioned
    return (np.linalg.norm(unexplained, axis=0) < rounding * np.linalg.norm(changes, axis=0)).tolist()


def near_identity(curve: Any, nodes: np.ndarray) -> Any:
    """An output's module, fitted to the identity if it is far from that, as a new network is."""
    from scipy.optimize import least_squares

    flat, rebuilt, values = _flattened(curve, nodes)
    if not flat.size or np.sqrt(np.mean((values(flat) - nodes) ** 2)) < _FAR_FROM_IDENTITY * nodes.std():
        return curve

    @jax.jit
    def errors(x: Array) -> Array:
        return jnp.concatenate([(values(x) - nodes) / nodes.std(), 1e-2 * (x - flat)])

    found = least_squares(errors, np.asarray(flat, float), jax.jit(jax.jacfwd(errors)), max_nfev=_IDENTITY_STEPS)
    return rebuilt(jnp.asarray(found.x, flat.dtype))
