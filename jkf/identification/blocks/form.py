"""The model that the parameters of a `HammersteinWiener` stand for."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.gaussian import Gaussian
from jkf.fitting.summary import Table, parameter_table
from jkf.models.curves import CurvedModel, Polyline
from jkf.models.linear import LinearModel
from jkf.runtime.data.arrays import Numbers, real, shape_error
from jkf.runtime.data.labels import Labels, attached
from jkf.runtime.jit.compiling import UserFunction
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import namespace

SIDES = ("input", "output")
QUANTILES = (np.arange(200) + 0.5) / 200  # by which a form remembers what went into its curves
_OWN = (*SIDES, "initial_state")  # the parameters that the linear block does not see


class ScalarCurve(eqx.Module):
    """A user's module as a map from a number to a number. It may take `()` or `(1,)` as its `shape`."""

    module: Any
    shape: tuple[int, ...] = eqx.field(static=True)

    def __call__(self, x: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.reshape(self.module(jnp.reshape(x, self.shape)), ()).astype(float)


class BlockForm(NamedTuple):
    """`params["input"]` and `params["output"]` hold a curve, or with several channels a list of them.

    With `initial_moments`, the noise is white and is added last. Each record of the fit then has its own parameter
    `initial_state`.

    Attributes:
        linear: the form of the linear block.
        kinds: on each side, by channel. None is no curve, and "polyline" a `PiecewiseLinear`. "scalar" is a user's
            module that takes the shape `()`, and "vector" one that takes `(1,)`.
        fitted_limits: the least and the most of the recorded inputs and outputs.
        quantiles: on each side, of what went into the curves.
        initial_moments: the initial state's mean and covariance.
    """

    linear: Any
    kinds: dict[str, tuple[str | None, ...]]
    fitted_limits: Float[np.ndarray, "2 m+p"]
    quantiles: dict[str, Float[np.ndarray, "quantiles channels"]]
    initial_moments: tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]] | None

    def __call__(self, params: dict[str, Any]) -> CurvedModel:
        inputs, outputs = ([_as_user_function(side, curve) for curve in self.curves(params, side)] for side in SIDES)
        plant = self._linear_form(params)({name: value for name, value in params.items() if name not in _OWN})
        initial = plant.initial
        if self.initial_moments is not None:
            plant = plant.replace(Q=0.0, S=None) if isinstance(plant, LinearModel) else plant
            # During the fit each record gets its own row of `initial_state`. The model for other records gets all rows.
            is_one_row = jnp.ndim(params.get("initial_state", 0)) == 1
            initial = Gaussian(params["initial_state"], 0.0) if is_one_row else Gaussian(*self.initial_moments)
            plant = replaced(plant, initial=initial)
        return CurvedModel(plant, inputs, outputs, initial, self.fitted_limits)

    @property
    def output_error(self) -> bool:
        """Whether the noise is white, and is added last."""
        return self.initial_moments is not None

    def _linear_form(self, params: dict[str, Any]) -> Any:
        """If it knows the inputs before a record, they pass through the curves too."""
        before = self.linear._asdict().get("before")
        if before is None:
            return self.linear
        curves = zip(self.curves(params, "input"), jnp.ravel(before), strict=True)
        return self.linear._replace(
            before=jnp.stack([x if curve is None else curve(x) for curve, x in curves]).reshape(before.shape)
        )

    def curves(self, params: dict[str, Any], side: str) -> list[Any]:
        """For each channel, a map from a number to a number, or None."""
        kinds = self.kinds[side]
        if side not in params:
            return [None] * len(kinds)
        parts = params[side] if len(kinds) > 1 else [params[side]]
        return [_curve(kind, part) for kind, part in zip(kinds, parts, strict=True)]

    def evaluate_curves(self, params: dict[str, Any], side: str, values: Numbers) -> Array:
        curves = self.curves(params, side)
        values = real("values", values)
        if len(curves) > 1 and values.shape[-1:] != (len(curves),):
            raise shape_error("values", values.shape, f"(..., {len(curves)})", f"give a column for each {side}")
        xp = namespace(params, values)
        columns = values.reshape(-1, len(curves)).T
        found = [evaluate(curve, column) for curve, column in zip(curves, columns, strict=True)]
        return jax.device_put(xp.stack(found, 1).reshape(values.shape))

    def template_for_loading(self, params: dict[str, Any], like: Any) -> dict[str, Any]:
        """A template for loaded `params`, which hold a module only as its arrays.

        `like` is the one module, or a dictionary with what `HammersteinWiener` was given as `input` and `output`.
        """
        template = dict(params)
        for side in params.keys() & SIDES:
            kinds = self.kinds[side]
            given = like.get(side) if isinstance(like, dict) else like
            modules = given if isinstance(given, list | tuple) else [given] * len(kinds)
            parts = params[side] if len(kinds) > 1 else [params[side]]
            triples = zip(kinds, modules, parts, strict=True)
            found = [part if kind in (None, "polyline") or module is None else module for kind, module, part in triples]
            template[side] = found if len(kinds) > 1 else found[0]
        return template

    def is_overparametrised(self) -> bool:
        """A knot on a straight stretch may lie anywhere, which is no fault."""
        return True

    def described(self, fit: Any) -> tuple[str, list[Table]]:
        title, tables = self.linear.described(fit)
        tables = tables or [parameter_table(fit, lambda name: name not in _OWN)]
        labels = attached(fit) or Labels()
        for side, names, letter in zip(SIDES, (labels.u, labels.y), "uy", strict=True):
            kinds = self.kinds[side]
            for j in (j for j, kind in enumerate(kinds) if kind == "polyline"):
                curve = jax.device_get(self.curves(fit.params, side)[j])
                rows = [(f"{knot:.5g}", f"{value:.6g}") for knot, value in zip(*curve, strict=True)]
                tables.append(
                    Table((f"knot of the {side} curve of {names[j] if names else f'{letter}{j}'}", "value"), rows)
                )
            if {"scalar", "vector"} & set(kinds):
                tables.append(parameter_table(fit, side.__eq__))
        sides = [any(self.kinds[side]) for side in SIDES]
        name = "-".join(name for name, has in zip(("Hammerstein", "Wiener"), sides, strict=True) if has)
        return f"{name} model. Its linear block: {title}", [table for table in tables if table.rows]


def _curve(kind: str | None, part: Any) -> Any:
    if kind in (None, "polyline"):
        return None if kind is None else Polyline(part["knots"], part["values"])
    if isinstance(part, dict):
        raise ValueError("this fit was loaded without its curve. Pass that module to load_fit, as like=.")
    return ScalarCurve(part, () if kind == "scalar" else (1,))


def _as_user_function(side: str, curve: Any) -> Any:
    return UserFunction(side, curve, ()) if isinstance(curve, ScalarCurve) else curve


def evaluate(curve: Any, x: Any) -> Any:
    """A curve at many points."""
    if curve is None:
        return x
    return curve(x) if isinstance(curve, Polyline) else jax.vmap(curve)(jnp.asarray(x))
