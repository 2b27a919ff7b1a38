"""The curves that a user can ask for, and their initial guesses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jkf.identification.blocks.form import QUANTILES, ScalarCurve, evaluate
from jkf.identification.blocks.linear_block import Run
from jkf.identification.blocks.polylines import input_polylines, output_polyline
from jkf.identification.blocks.scale import near_identity
from jkf.identification.data.records import Data, MeagreRecord
from jkf.runtime.data.limits import KNOTS


@dataclasses.dataclass(frozen=True)
class PiecewiseLinear:
    """A static curve for `HammersteinWiener`, which is straight between knots whose places are fitted too.

    Args:
        knots: their number. The first and the last lie at the ends of the data, and beyond them the curve goes
            straight on. An input that takes no more values than this gets a knot at each.
    """

    knots: int = 10

    def __post_init__(self) -> None:
        KNOTS.whole("knots", self.knots, 3)


def through(curves: list[Any], x: Float[np.ndarray, "T c"]) -> Float[np.ndarray, "T c"]:
    return np.column_stack([evaluate(curve, column) for curve, column in zip(curves, x.T, strict=True)])


def _as_scalar_curve(side: str, module: Any) -> ScalarCurve:
    """With the shape of argument that the module takes."""
    for shape in ((), (1,)):
        try:
            curve = ScalarCurve(module, shape)
            jax.eval_shape(lambda x, curve=curve: curve(x), jnp.zeros(()))
            return curve
        except (TypeError, ValueError, IndexError) as error:
            cause = error
    raise TypeError(
        f"{side} must map one number to one number with jax.numpy, but failed on the shapes () and (1,): {cause}"
    ) from cause


def guess_inputs(asked: list[Any], data: Data) -> list[Any]:
    curves = [None if isinstance(each, PiecewiseLinear | None) else _as_scalar_curve("input", each) for each in asked]
    inputs = [through(curves, part[:, : data.inputs]) for part in data.raw]
    recorded, curved = np.concatenate(data.raw), np.concatenate(inputs)
    for j in (j for j, each in enumerate(asked) if each is not None):
        if len(np.unique(recorded[:, j])) < 3:
            raise MeagreRecord(
                f"{data.name(j)} excites too little: it takes only two values, through which any curve is a straight "
                "line. Record with an input that takes many levels, or leave out its curve."
            )
        if not np.isfinite(curved[:, j]).all() or not np.ptp(curved[:, j]):
            raise ValueError(
                f"input is constant or not finite over {data.name(j)}. Give the module other initial values."
            )
    knots = {j: each.knots for j, each in enumerate(asked) if isinstance(each, PiecewiseLinear)}
    data.check_length(2 * sum(knots.values()), 0, "these curves")
    polylines = input_polylines(data, inputs, knots) if knots else {}
    return [polylines.get(j, curve) for j, curve in enumerate(curves)]


def guess_outputs(asked: list[Any], runs: list[Run], data: Data) -> list[Any]:
    simulated = np.concatenate([run.outputs for run in runs])
    measured = np.concatenate(data.raw)[:, data.inputs :]
    curves: list[Any] = []
    for each, w, y in zip(asked, simulated.T, measured.T, strict=True):
        seen = ~np.isnan(y)
        if isinstance(each, PiecewiseLinear):
            data.check_length(2 * each.knots, 0, "these curves")
            curves.append(output_polyline(w[seen], y[seen], each.knots))
        else:
            curves.append(
                None if each is None else near_identity(_as_scalar_curve("output", each), np.quantile(w, QUANTILES))
            )
    return curves
