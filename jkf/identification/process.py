"""`Process`: a gain, lags, a zero, an integrator and a dead time, in continuous time."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jkf.core.gaussian import Gaussian
from jkf.fitting.constraints import Fixed, Pinned, Positive
from jkf.fitting.goal import SQUARED, Goal
from jkf.fitting.procedure import Options, fitted
from jkf.fitting.result import Fit
from jkf.fitting.solve import GAUSS_NEWTON
from jkf.identification.data import Data
from jkf.identification.step_tests import Guess, guesses
from jkf.identification.structure import Orders, Structure, choices, criterion, ranked
from jkf.models.delayed import DelayedModel
from jkf.models.initial import Diffuse
from jkf.runtime.arrays import Numbers, number
from jkf.runtime.control import namespace

_MOST_POLES = 3
_ROOM = 4  # times the samples within the dead time, so that a later record may be sampled faster


class ProcessForm(NamedTuple):
    """The states are the outputs of lags in a row, in the unit of the input, and then that of the integrator."""

    integrator: bool
    before: np.ndarray | None
    spread: np.ndarray  # of the lags at the start, around their rest
    memory: int
    timed: bool

    def __call__(self, params: dict[str, Any]) -> DelayedModel:
        xp, lags = namespace(params), len(params["time_constants"])
        gain, rates, n = xp.asarray(params["gain"]), 1 / xp.asarray(params["time_constants"]), lags + self.integrator
        drive = xp.concatenate([rates, gain[None]])[:n]
        A = drive[:, None] * np.eye(n, k=-1) - xp.diag(xp.concatenate([rates, xp.zeros(1)])[:n])
        B, C, D = drive * np.eye(n)[0], np.eye(n)[-1] * (1 if self.integrator else gain), 0.0
        if "zero" in params:  # 1 + zero s adds a share of the output's slope.
            C, D = C + params["zero"] * (C @ A), params["zero"] * (C @ B)
        start = Gaussian(np.zeros(lags), self.spread**2) if lags else None
        return DelayedModel(
            A=A,
            B=B,
            C=C,
            D=D,
            d=params.get("offset"),
            Q=0.0,
            R=params["variance"],
            initial=Diffuse([lags], start) if self.integrator else start,
            delay=params["delay"],
            rest=np.arange(n) < lags,
            before=self.before,
            balance=params.get("balance", 0.0 if self.before is None or not self.integrator else self.before),
            memory=self.memory,
            timed=self.timed,
        )

    def described(self, fit: Any) -> tuple[str, None]:
        lags = "".join(f"(1 + time_constants[{i}] s)" for i in range(len(fit.params["time_constants"])))
        zero = " (1 + zero s)" * ("zero" in fit.params)
        return f"Process model: gain{zero} exp(−delay s) / {'s' * self.integrator}{lags}", None


@dataclasses.dataclass(frozen=True)
class Process(Structure):
    """`y = offset + gain (1 + zero s) exp(−delay s) / ((1 + time_constants[0] s) …) u`, plus white noise.

    Times are those of `t`, which may be uneven, or else count samples. The input is held between its samples.

    Args:
        poles: the number of lags, up to three, or a range to choose from by BIC.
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
        for name in ("zero", "delay", "integrator"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise TypeError(f"{name} says whether the model has one, and must be True or False, but is {value!r}.")
        if self.before is not None:
            number("before", self.before)

    def fit(self, data: Data, goal: Goal, options: Options) -> Fit:
        data.check_single_output("Process")
        if data.inputs != 1:
            raise ValueError(f"u has {data.inputs} inputs, but Process takes one. For others, use jkf.StateSpace.")
        if self.before is None or np.isclose(self.before, data.means[0], 1e-12, 0):
            data.check_excitation(" If the record begins at a step, give Process the input before it, as before=.")
        orders = choices("poles", self.poles, 0)
        extra = 3 + self.zero + self.delay
        data.check_length(orders[0] + extra, int(self.integrator), "this model")
        with np.errstate(all="ignore"):
            found = guesses(data, orders[-1], self.zero, self.delay, self.integrator, self.before)

        def row(lags: int) -> dict[str, Any]:
            log_likelihood = float(-data.observations * (np.log(2 * np.pi * found[lags].variance) + 1) / 2)
            bic = criterion(log_likelihood, lags + extra, data.observations)
            return {"poles": lags, "log_likelihood": log_likelihood, "bic": bic}

        lags, best = (min(among, key=lambda lags: row(lags)["bic"]) for among in (orders, found))
        remarks = (f"{lags} lags are more than the data support: {best} explain them as well by BIC. Lower poles.",)
        options = options._replace(candidates=ranked(list(map(row, orders))), remarks=remarks * (best < lags))
        if goal.kind in SQUARED:
            options = options._replace(noise={"variance": Positive(found[lags].variance)})
        if options.optimizer is None and goal.kind != "custom":
            # The cost has a kink wherever the dead time spans whole samples, which would mislead a Hessian.
            options = options._replace(optimizer=GAUSS_NEWTON, by_information=True)
        return fitted(self._form(found[lags], data), self._params(found[lags], data, goal), data.records, goal, options)

    def _form(self, guess: Guess, data: Data) -> ProcessForm:
        before = None if self.before is None else np.array(self.before, float)
        spread = np.array(np.ptp(np.concatenate(data.raw)[:, 0]) * (before is None))
        memory = 2 ** int(_ROOM * guess.delay / guess.interval + 16).bit_length()
        return ProcessForm(bool(self.integrator), before, spread, memory, data.records[0].t is not None)

    def _params(self, guess: Guess, data: Data, goal: Goal) -> dict[str, Any]:
        def free(value: float, unit: float) -> Pinned:
            return Pinned(value, np.zeros(1, int), np.array([unit]))

        params = {
            "gain": guess.gain,
            "time_constants": Positive(guess.time_constants),
            "delay": Positive(max(guess.delay, guess.interval / 20)) if self.delay else Fixed(0.0),
            "variance": (Fixed if goal.kind in SQUARED else Positive)(guess.variance),
        }
        if self.zero:
            params["zero"] = free(guess.zero, guess.time_constants.sum() + guess.interval)
        if not self.integrator:
            params["offset"] = free(guess.offset, data.scales[1])
        elif self.before is None:
            params["balance"] = free(guess.offset, data.scales[0])
        return params
