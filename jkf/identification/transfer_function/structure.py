"""`TransferFunction`: its arguments, and their checks."""

import dataclasses
import itertools
import numbers
from typing import Any

import numpy as np

from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification.amendments import plant_form, with_form, with_params
from jkf.identification.data.records import Data, MeagreRecord
from jkf.identification.data.rest import inputs_before
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.structure import BuiltInStructure, choices
from jkf.identification.transfer_function.paths import PathOrders
from jkf.identification.transfer_function.record_fit import RecordFit
from jkf.identification.transfer_function.response_fit import fit_response
from jkf.identification.transfer_function.time_domain import LONGEST_DELAY_FROM_REST
from jkf.runtime.data.arrays import Numbers, finite, shape_error
from jkf.runtime.data.limits import PATH_STATES, POLES
from jkf.runtime.data.record import elapsed
from jkf.runtime.jit.tracing import namespace

_SAMPLES_PER_NOISE_ORDER = 10


@dataclasses.dataclass(frozen=True)
class TransferFunction(BuiltInStructure):
    """`B(s) exp(−s delay) / A(s)` from each input to each output, in continuous time, with stable poles.

    Times are those of `t`, which may be uneven, or else count samples. The inputs are held between their samples.
    Each of the first four arguments is one value, or a table with a row for each output and a column for each input.

    Args:
        poles: the degree of `A`, without an integrator. A `range` is searched by BIC.
        zeros: the degree of `B`, or a `range`.
        delay: True to fit a dead time, False for none, or a known dead time in the unit of `t`.
        integrator: whether `A` has the further factor `s`.
        noise: the order of each output's ARMA noise, which takes one step for each sample. Zero is white noise.
        before: the steady inputs ahead of a record that begins at its step. The plant then starts from rest.
    """

    poles: Any
    zeros: Any = 0
    _: dataclasses.KW_ONLY
    delay: Any = True
    integrator: Any = False
    noise: int = 0
    before: Numbers = None

    def __post_init__(self) -> None:
        POLES.whole("noise", self.noise, 0)
        if self.before is not None:
            finite("before", self.before)
        tables = [_table(name, value) for name, value in self._arguments().items()]
        shapes = [table.shape for table in tables if table.ndim]
        self._choices(*(shapes[0] if shapes else (1, 1)))

    def _arguments(self) -> dict[str, Any]:
        return {"poles": self.poles, "zeros": self.zeros, "delay": self.delay, "integrator": self.integrator}

    def _choices(self, outputs: int, inputs: int) -> list[list[list[PathOrders]]]:
        """The orders to try, by output and input."""
        tables = []
        for name, value in self._arguments().items():
            table = _table(name, value)
            if table.shape not in ((), (outputs, inputs)):
                remedy = "give one value, or a row for each output with an entry for each input"
                raise shape_error(name, table.shape, (outputs, inputs), remedy)
            tables.append(np.broadcast_to(table, (outputs, inputs)))
        name = f"the number of states for {outputs} output(s) and {inputs} input(s)"
        found = [[_orders(*(table[i, j] for table in tables)) for j in range(inputs)] for i in range(outputs)]
        largest = [options[-1] for row in found for options in row]
        PATH_STATES.check(name, sum(orders.poles + orders.integrator for orders in largest))
        return found

    def _search(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        if not data.inputs:
            raise ValueError("u is missing, but a transfer function needs an input. Pass u, or use jkf.Polynomial.")
        orders = self._choices(data.outputs, data.inputs)
        before = inputs_before(self.before, data.inputs)
        self._check(data, orders, before)
        return RecordFit(orders, self.noise, before, data).fit(criterion, options)

    def _check(self, data: Data, orders: list[list[list[PathOrders]]], before: np.ndarray | None) -> None:
        advice = " If the record begins at a step, give TransferFunction the inputs before it, as before=."
        data.check_excitation(advice, before)
        smallest = [[options[0] for options in row] for row in orders]
        parameters = sum(each.parameters for row in smallest for each in row) + data.outputs * (2 + 2 * self.noise)
        data.check_length(parameters, sum(each.poles for row in smallest for each in row), "this transfer function")
        if before is None:
            data.check_richness([max(each.parameters for each in column) for column in zip(*smallest, strict=True)])
        longest = max(elapsed(record)[-1] for record in data.records)
        known = max(each.delay or 0 for row in smallest for each in row)
        if known > LONGEST_DELAY_FROM_REST * longest:
            raise ValueError(f"delay is {known:g}, but the record spans only {longest:g}. Give it in the unit of t.")
        if max(map(len, data.records)) < _SAMPLES_PER_NOISE_ORDER * self.noise:
            raise MeagreRecord(
                f"the records are too short for noise={self.noise}: none has {_SAMPLES_PER_NOISE_ORDER * self.noise} "
                "samples. Lower noise, or record for longer."
            )
        if self.noise and any((np.diff(elapsed(record)) == 0).any() for record in data.records):
            raise ValueError(
                "t repeats a time, at which ARMA noise cannot take a step. Drop that row, or pass noise=0."
            )

    def _fit_response(self, response: FrequencyData, options: Options) -> Fit:
        if self.noise or self.before is not None:
            raise ValueError("noise and before describe a record, which a frequency response is not. Leave them out.")
        return fit_response(self._choices(*response.value.shape[1:]), response, options)

    def _without_offset(self, u: np.ndarray) -> "TransferFunction":
        before = inputs_before(self.before, len(u))
        return self if before is None else dataclasses.replace(self, before=before - u)

    def _restore_offsets(self, fit: Fit, data: Data, u: np.ndarray, y: np.ndarray) -> Fit:
        form = plant_form(fit)

        def with_offsets(params: dict[str, Any]) -> dict[str, Any]:
            xp = namespace(params)
            moved = dict(params)
            if "offset" in params:
                numerators = params["numerator"][..., -1].reshape(len(y), len(u))
                denominators = params["denominator"][..., -1].reshape(len(y), len(u))
                static_gains = numerators / xp.where(form.integrating, 1, denominators)
                has_offset = ~form.integrating.any(1)
                shift = has_offset * (y - static_gains @ u)
                moved["offset"] = params["offset"] + shift.reshape(params["offset"].shape)
            if "balance" in params:
                moved["balance"] = params["balance"] + (form.first_integrators @ u).reshape(params["balance"].shape)
            return moved

        return with_form(
            with_params(fit, data, with_offsets),
            data,
            before=inputs_before(self.before, len(u)),
            balance=form.balance + u,
        )


def _table(name: str, value: Any) -> np.ndarray:
    """An array of objects, with no axis or with two. A flat list is the row of a single output."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(value, list | tuple):
        table = np.empty((), object)
        table[()] = value
        return table
    nested = [isinstance(row, list | tuple) for row in value]
    rows = value if any(nested) else [value]
    if not value or any(nested) != all(nested) or len(set(map(len, rows))) > 1 or not rows[0]:
        raise ValueError(f"{name} is no table: give one value, or a row for each output with an entry for each input.")
    table = np.empty((len(rows), len(rows[0])), object)
    for i, j in np.ndindex(table.shape):
        table[i, j] = rows[i][j]
    return table


def _orders(poles: Any, zeros: Any, delay: Any, integrator: Any) -> list[PathOrders]:
    """Those to try for one path, the smallest first."""
    if not isinstance(integrator, bool | np.bool_):
        raise TypeError(f"integrator says whether there is one, and must be True or False, but is {integrator!r}.")
    if not isinstance(delay, numbers.Real | np.bool_):
        raise TypeError(f"delay must be True to fit a dead time, False for none, or a known one, but is {delay!r}.")
    if not 0 <= float(delay) < np.inf:
        raise ValueError(f"delay is {delay}, but a known dead time must be finite and at least zero.")
    known = None if isinstance(delay, bool | np.bool_) and delay else float(delay)
    pairs = itertools.product(choices("poles", poles, 0 if integrator else 1, POLES), choices("zeros", zeros, 0, POLES))
    found = [PathOrders(n, z, bool(integrator), known) for n, z in pairs if z <= n + integrator]
    if not found:
        raise ValueError(
            f"zeros is {zeros}, which is more than poles, {poles}, and any integrator. Such a response would grow "
            "without bound at high frequencies. Raise poles, or lower zeros."
        )
    return found
