"""`HammersteinWiener`, which is fitted in three stages.

1. The inputs' curves are guessed, and the linear block is identified on the inputs that have passed through them.
2. The outputs' curves are guessed from that block's simulation.
3. All are fitted together, with the scale between them held.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification import checks
from jkf.identification.amendments import amended, with_remarks
from jkf.identification.blocks.curves import PiecewiseLinear, guess_inputs, guess_outputs, through
from jkf.identification.blocks.fit import curve_params, fit_together, linear_block_params
from jkf.identification.blocks.form import QUANTILES, SIDES, BlockForm, ScalarCurve
from jkf.identification.blocks.linear_block import Run, initial_moments_of, initial_states, simulate
from jkf.identification.data.records import Data
from jkf.identification.data.rest import inputs_before
from jkf.identification.polynomial.structure import Polynomial
from jkf.identification.process.structure import Process
from jkf.identification.state_space.structure import StateSpace
from jkf.identification.structure import Structure
from jkf.identification.transfer_function.structure import TransferFunction
from jkf.models.delayed import DelayedModel
from jkf.models.wrapping import innermost
from jkf.runtime.data.record import Record
from jkf.runtime.warn import withhold_warnings


@dataclasses.dataclass(frozen=True)
class HammersteinWiener(Structure):
    """`y = output(linear(input(u)))` plus noise, with a static curve for each input, each output, or both.

    Args:
        linear: a `Polynomial`, `StateSpace`, `TransferFunction` or `Process`. It keeps its model of the noise, unless
            there is an output curve. The noise is then white, and is added after that curve.
        input, output: a `PiecewiseLinear`, or an equinox module that maps a number to a number and whose arrays are
            fitted. Each channel gets its own copy. A list gives each channel its own kind, or None for no curve.
    """

    linear: Any
    _: dataclasses.KW_ONLY
    input: Any = None
    output: Any = None

    def __post_init__(self) -> None:
        linear = self.linear
        if not isinstance(linear, Polynomial | StateSpace | TransferFunction | Process):
            raise TypeError(f"linear must be a structure such as jkf.TransferFunction(2), but is {linear!r}.")
        if isinstance(linear, StateSpace) and linear.nonlinearity is not None:
            raise ValueError("linear has a nonlinearity of its own. Leave that out, or fit it without curves.")
        given = {side: _listed(curves) for side, curves in self._sides().items()}
        for side, curves in given.items():
            for curve in curves:
                if not isinstance(curve, PiecewiseLinear | None) and (isinstance(curve, type) or not callable(curve)):
                    raise TypeError(f"{side} must be a jkf.PiecewiseLinear() or an equinox module, but is {curve!r}.")
        if all(curve is None for curves in given.values() for curve in curves):
            raise ValueError(
                "input and output are both None, which leaves a linear model. Give one a jkf.PiecewiseLinear()."
            )

    def _sides(self) -> dict[str, Any]:
        return {"input": self.input, "output": self.output}

    def initial_guess(self, records: list[Record]) -> tuple[Any, Any]:
        """Fit the model. Return its `build`, and its `Fit`, which `fit` accepts as `params`."""
        fit = self._fit(Data(records), Criterion(), Options(stderr=False))
        return fit._form, fit

    def _fit(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        asked = self._by_channel(data)
        output_error = criterion.kind == "simulation" or any(curve is not None for curve in asked["output"])
        self._check(data, criterion, output_error)
        inputs = guess_inputs(asked["input"], data)
        inner = data.with_inputs([through(inputs, part[:, : data.inputs]) for part in data.raw])
        linear = self._fit_linear(inner, inputs, output_error, options)
        before = self._assumed_before(data, output_error)
        curved_before = None if before is None else through(inputs, before[None])[0]
        runs = [simulate(linear.model, record, curved_before) for record in inner.records]
        curves = {"input": inputs, "output": guess_outputs(asked["output"], runs, data)}

        form = _form(linear, curves, runs, data, before, output_error)
        params = linear_block_params(linear) | curve_params(curves, form, data)
        if output_error:
            params["initial_state"] = initial_states(form, runs)
        fit = fit_together(form, params, runs, data, criterion, options)
        fit = amended(fit, data, _candidates=linear._candidates, _notes=_notes_on_modules(curves))
        noise_model = not output_error and (isinstance(self.linear, StateSpace) or self._has_noise_orders())
        return with_remarks(fit, data, checks.feedback(data, noise_model))

    def _by_channel(self, data: Data) -> dict[str, list[Any]]:
        if not data.inputs:
            raise ValueError("u is missing, but HammersteinWiener needs an input. Pass u.")
        found = {}
        for (side, curves), count in zip(self._sides().items(), (data.inputs, data.outputs), strict=True):
            found[side] = list(curves) if isinstance(curves, list | tuple) else [curves] * count
            if len(found[side]) != count:
                raise ValueError(f"{side} lists {len(curves)} curves for {count} {side}(s). Give one, or one for each.")
        return found

    def _has_noise_orders(self) -> bool:
        linear = self.linear
        if isinstance(linear, Polynomial):
            return linear.nc != 0 or linear.nd != 0
        return isinstance(linear, TransferFunction) and linear.noise > 0

    def _check(self, data: Data, criterion: Criterion, output_error: bool) -> None:
        if argument := data.nuisance.named():
            raise ValueError(f"{argument} is given, but only a linear structure takes it. Leave it out.")
        if criterion.kind not in ("likelihood", "simulation"):
            raise ValueError("objective must be 'likelihood' or 'simulation' for a model with static curves.")
        if output_error and self._has_noise_orders():
            raise ValueError(
                "linear has a model of the noise, but with an output curve or objective='simulation' the noise is "
                "white. Leave out noise, nc and nd."
            )
        data.check_excitation(before=self._before(data))

    def _before(self, data: Data) -> np.ndarray | None:
        """The inputs before the records, if the linear block knows them."""
        if not isinstance(self.linear, TransferFunction | Process):
            return None
        return inputs_before(self.linear.before, data.inputs)

    def _assumed_before(self, data: Data, output_error: bool) -> np.ndarray | None:
        """The inputs from whose steady state a simulation begins. None stands for their first values.

        With an output error the median serves, because the steady state for the first input could lie far out on a flat
        part of an output curve. The fit finds the true initial state as a departure from there.
        """
        before = self._before(data)
        if before is None and output_error:
            return np.median(np.concatenate(data.raw)[:, : data.inputs], axis=0)
        return before

    def _fit_linear(self, inner: Data, inputs: list[Any], output_error: bool, options: Options) -> Fit:
        """The linear block alone. Its warnings would be those of a model that lacks the curves."""
        linear = self.linear
        if (before := self._before(inner)) is not None:
            linear = dataclasses.replace(linear, before=through(inputs, before[None]).squeeze())
        simulates = output_error and isinstance(self.linear, StateSpace | Polynomial)
        criterion = Criterion("simulation" if simulates else "likelihood")
        with withhold_warnings():
            return linear._search(inner, criterion, Options(stderr=False, progress=options.progress))


def _form(
    linear: Fit, curves: dict[str, list[Any]], runs: list[Run], data: Data, before: Any, output_error: bool
) -> BlockForm:
    whole = np.concatenate(data.raw)
    arguments = {"input": whole[:, : data.inputs], "output": np.concatenate([run.outputs for run in runs])}
    form: Any = linear._form
    plant = innermost(linear.model)
    if before is not None and isinstance(plant, DelayedModel):
        form = form._replace(before=before.reshape(plant.delay.shape[1:]))
    return BlockForm(
        linear=form,
        kinds={side: tuple(map(_kind_of, curves[side])) for side in SIDES},
        fitted_limits=np.array([np.nanmin(whole, 0), np.nanmax(whole, 0)]),
        quantiles={
            side: np.quantile(values, QUANTILES, axis=0, method="nearest") for side, values in arguments.items()
        },
        initial_moments=initial_moments_of(linear.model, runs) if output_error else None,
    )


def _listed(curves: Any) -> list[Any]:
    return list(curves) if isinstance(curves, list | tuple) else [curves]


def _kind_of(curve: Any) -> str | None:
    if isinstance(curve, ScalarCurve):
        return "vector" if curve.shape else "scalar"
    return None if curve is None else "polyline"


def _notes_on_modules(curves: dict[str, list[Any]]) -> tuple[str, ...]:
    return tuple(
        f"The {side} curve has no arrays, so it is taken as known. To fit a number in it, make that a jax.numpy array."
        for side in SIDES
        if any(
            isinstance(curve, ScalarCurve) and not any(map(eqx.is_inexact_array, jax.tree.leaves(curve)))
            for curve in curves[side]
        )
    )
