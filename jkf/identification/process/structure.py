"""`Process`: a gain, lags, a zero, an integrator and a dead time, in continuous time."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jkf.core.gaussian import Gaussian
from jkf.fitting.constraints import Fixed, Pinned, Positive
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification import checks
from jkf.identification.amendments import amended, with_form, with_params, with_remarks
from jkf.identification.data import rest
from jkf.identification.data.grid import on_even_grid
from jkf.identification.data.records import Data, without_first
from jkf.identification.final_fit import fit_plant
from jkf.identification.linear_systems import System
from jkf.identification.process.initial_guess import Guess, guesses
from jkf.identification.structure import BuiltInStructure, Orders, bic, choices, ranked
from jkf.likelihood.plain import SQUARED
from jkf.models.delayed import DelayedModel, UnknownInput, memory_for
from jkf.models.initial import Diffuse
from jkf.runtime.data.arrays import Numbers, number
from jkf.runtime.jit.tracing import namespace
from jkf.runtime.progress import progress_bar

_MOST_POLES = 3
_OSCILLATES = "The response oscillates, and these lags cannot, since their poles are real. Try jkf.TransferFunction."
_OTHER_MODELS = "Try more poles, zero=True, a fitted delay, integrator=True, or StateSpace()."


class ProcessForm(NamedTuple):
    """The states are the outputs of lags in a row, in the unit of the input, and then that of the integrator."""

    integrator: bool
    before: np.ndarray | None
    spread: np.ndarray  # the standard deviation of each lag's initial state, around its steady state
    memory: int  # the number of past inputs that are kept
    timed: bool
    lead: np.ndarray | None = None  # the time for which unknown inputs from before the record still arrive

    def __call__(self, params: dict[str, Any]) -> DelayedModel:
        xp = namespace(params)
        lags = len(params["time_constants"])
        n = lags + self.integrator
        gain = xp.asarray(params["gain"])
        rates = 1 / xp.asarray(params["time_constants"])
        drive = xp.concatenate([rates, gain[None]])[:n]
        A = drive[:, None] * np.eye(n, k=-1) - xp.diag(xp.concatenate([rates, xp.zeros(1)])[:n])
        B = drive * np.eye(n)[0]
        C = np.eye(n)[-1] * (1 if self.integrator else gain)
        D = 0.0
        if "zero" in params:  # 1 + zero s adds a share of the output's derivative.
            C, D = C + params["zero"] * (C @ A), params["zero"] * (C @ B)
        prior = Gaussian(np.zeros(lags), self.spread**2) if lags else None
        return DelayedModel(
            A=A,
            B=B,
            C=C,
            D=D,
            d=params.get("offset"),
            Q=0.0,
            R=params["variance"],
            initial=Diffuse([lags], prior) if self.integrator else prior,
            delay=params["delay"],
            unit_steady_state=np.arange(n) < lags,
            before=self.before,
            balance=params.get("balance", 0.0 if self.before is None or not self.integrator else self.before),
            memory=self.memory,
            timed=self.timed,
            unknown_input=None if self.lead is None else UnknownInput.of(self.lead, self.spread),
        )

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, None]:
        lags = "".join(f"(1 + time_constants[{i}] s)" for i in range(len(fit.params["time_constants"])))
        zero = " (1 + zero s)" if "zero" in fit.params else ""
        integrator = "s" if self.integrator else ""
        return f"Process model: gain{zero} exp(−delay s) / {integrator}{lags}", None


@dataclasses.dataclass(frozen=True)
class Process(BuiltInStructure):
    """`y = offset + gain (1 + zero s) exp(−delay s) / ((1 + time_constants[0] s) …) u`, plus white noise.

    Times are those of `t`, which may be uneven, or else count samples. The input is held between its samples.

    Args:
        poles: the number of lags, up to three, or a range to choose from by BIC.
        zero: whether to fit one.
        delay: whether to fit a dead time.
        integrator: whether to divide by `s` too. The output then stands still at the input `balance`.
        before: the steady input ahead of a record that begins at its step. The process then starts from rest.
    """

    poles: Orders = 1
    _: dataclasses.KW_ONLY
    zero: bool = False
    delay: bool = True
    integrator: bool = False
    before: Numbers = None

    def __post_init__(self) -> None:
        if choices("poles", self.poles, 0 if self.integrator else 1)[-1] > _MOST_POLES:
            raise ValueError(
                f"poles is {self.poles}, but at most {_MOST_POLES} lags can be told apart. Use StateSpace."
            )
        for name, value in (("zero", self.zero), ("delay", self.delay), ("integrator", self.integrator)):
            if not isinstance(value, bool | np.bool_):
                raise TypeError(f"{name} says whether the model has one, and must be True or False, but is {value!r}.")
        if self.before is not None:
            number("before", self.before)

    def _search(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        orders = choices("poles", self.poles, 0)
        self._check(data, orders[0])
        with np.errstate(all="ignore"), progress_bar(options.progress, "identify", " guesses") as bar:
            found = guesses(data, orders[-1], self.zero, self.delay, self.integrator, self.before, bar)
        candidates = {poles: self._candidate(guess, data) for poles, guess in found.items()}
        chosen = min(orders, key=lambda poles: candidates[poles]["bic"])
        supported = min(found, key=lambda poles: candidates[poles]["bic"])
        fit = self._fit_from(found[chosen], data, criterion, options)
        fit = amended(fit, data, _candidates=ranked([candidates[poles] for poles in orders]))
        return with_remarks(fit, data, _remarks_on_order(chosen, supported) + self._check_fit(fit, found[chosen], data))

    def _check(self, data: Data, poles: int) -> None:
        data.check_single_output("Process")
        if data.inputs != 1:
            raise ValueError(
                f"u has {data.inputs} inputs, but Process takes one. For others, use jkf.TransferFunction."
            )
        advice = " If the record begins at a step, give Process the input before it, as before=."
        data.check_excitation(advice, self.before)
        data.check_length(self._count_parameters(poles), int(self.integrator), "this model")

    def _count_parameters(self, poles: int) -> int:
        return poles + 3 + self.zero + self.delay  # The three are the gain, the offset and the variance.

    def _candidate(self, guess: Guess, data: Data) -> dict[str, Any]:
        poles = len(guess.time_constants)
        log_likelihood = float(-data.observations * (np.log(2 * np.pi * guess.variance) + 1) / 2)
        score = bic(log_likelihood, self._count_parameters(poles), data.observations)
        return {"poles": poles, "log_likelihood": log_likelihood, "bic": score}

    def _without_offset(self, u: np.ndarray) -> "Process":
        return self if self.before is None else dataclasses.replace(self, before=self.before - u[0])

    def _restore_offsets(self, fit: Fit, data: Data, u: np.ndarray, y: np.ndarray) -> Fit:
        def with_offsets(params: dict[str, Any]) -> dict[str, Any]:
            if "offset" in params:
                return params | {"offset": params["offset"] + y[0] - params["gain"] * u[0]}
            return params | {"balance": params["balance"] + u[0]} if "balance" in params else params

        before = None if self.before is None else np.array(self.before, float)
        return with_form(with_params(fit, data, with_offsets), data, before=before)

    def _fit_from(self, guess: Guess, data: Data, criterion: Criterion, options: Options) -> Fit:
        form = self._form(guess, data)
        params = self._params(guess, data, criterion)
        if criterion.kind in SQUARED:
            options = options._replace(second_fit={"variance": Positive(guess.variance)})
        # The cost has a kink wherever the dead time spans whole samples, which would mislead a Hessian.
        options = options.by_scoring(criterion)
        if self.before is None and data.rows_at_rest is not None:
            resting = form._replace(spread=np.zeros(()), lead=None)
            if self.integrator and data.balance_is_known(self.before):
                params["balance"] = Fixed(data.initial_input[0])
            fit = fit_plant(data, form, params, criterion, options, resting, integrating=self.integrator)
            return amended(fit, data, _notes=(*fit._notes, rest.NOTE))
        if criterion.kind not in SQUARED or self.before is not None:
            return fit_plant(data, form, params, criterion, options, integrating=self.integrator)

        # A squared cost cannot treat the unknown earlier input as noise. So the samples within the first dead time are
        # dropped, and the state after them is found by least squares.
        def with_diffuse_state(params: dict[str, Any]) -> DelayedModel:
            return form._replace(lead=None)(params).replace(initial="diffuse")

        records = [without_first(record, float(form.lead or 0)) for record in data.records]
        return fit_plant(data, form, params, criterion, options, with_diffuse_state, records, self.integrator)

    def _form(self, guess: Guess, data: Data) -> ProcessForm:
        before = None if self.before is None else np.array(self.before, float)
        std = np.array(data.input_ranges[0] if before is None else 0.0)
        memory = memory_for(guess.delay, guess.interval)
        lead = np.array(guess.delay + guess.interval / 2) if before is None and self.delay else None
        return ProcessForm(bool(self.integrator), before, std, memory, data.records[0].t is not None, lead)

    def _check_fit(self, fit: Fit, guess: Guess, data: Data) -> tuple[str, ...]:
        percent = 100 * (1 - np.sqrt(guess.variance) / data.scales[1])
        series = on_even_grid(data, guess.interval, self.before)
        slowest = np.max(np.asarray(fit.params["time_constants"]), initial=0)
        duration = sum(len(record) if record.t is None else np.ptp(record.t) for record in data.records)
        recorded = on_even_grid(data, guess.interval, self.before, lead_in=False)

        def remedy(better: System) -> str:
            return _OSCILLATES if better.oscillates(max(map(len, series))) else _OTHER_MODELS

        symptoms = checks.missing_trend(fit.model, data, recorded, guess.interval, self.before) or (
            *checks.against_baseline(data, series, percent, remedy),
            *checks.slow_mode(slowest, duration, "pass integrator=True if the plant integrates"),
        )
        return checks.feedback(data, noise_model=False) + symptoms

    def _params(self, guess: Guess, data: Data, criterion: Criterion) -> dict[str, Any]:
        def free(value: float, unit: float) -> Pinned:
            return Pinned(value, np.zeros(1, int), np.array([unit]))

        params = {
            "gain": guess.gain,
            "time_constants": Positive(guess.time_constants),
            "delay": Positive(max(guess.delay, guess.interval / 20)) if self.delay else Fixed(0.0),
            "variance": (Fixed if criterion.kind in SQUARED else Positive)(guess.variance),
        }
        if self.zero:
            params["zero"] = free(guess.zero, guess.time_constants.sum() + guess.interval)
        if not self.integrator:
            params["offset"] = free(guess.offset, data.scales[1])
        elif self.before is None:
            params["balance"] = free(guess.offset, data.scales[0])
        return params


def _remarks_on_order(chosen: int, supported: int) -> tuple[str, ...]:
    if chosen <= supported:
        return ()
    return (
        f"{chosen} lags are more than the data support: {supported} explain them as well by BIC. "
        f"Pass poles={supported}.",
    )
