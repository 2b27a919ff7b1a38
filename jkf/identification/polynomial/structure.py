"""`Polynomial`: ARX, ARMAX, output error and Box-Jenkins (Ljung, 1999, section 4.2)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jkf.fitting.constraints import Fixed, Positive, Stable
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification import checks
from jkf.identification.amendments import amended, with_params, with_remarks
from jkf.identification.data.records import Data
from jkf.identification.final_fit import fit_linear
from jkf.identification.linear_systems import time_constants
from jkf.identification.polynomial.screening import Degrees, Guess, Screening
from jkf.identification.structure import BuiltInStructure, Orders, choices, choices_by_input, ranked
from jkf.models.armax import armax_model
from jkf.models.linear import LinearModel
from jkf.runtime.data.limits import DELAY, ORDER
from jkf.runtime.jit.tracing import namespace
from jkf.runtime.progress import progress_bar

_UNDETERMINED = {"innovations": ("variance",), "simulation": ("variance", "c", "d")}  # by each objective
_NO_DIRECT_TERM = "The record shows feedback, so nk = 0 was not tried: a fit would take the controller for the plant."


class PolynomialForm(NamedTuple):
    """The ARMAX model `A D F (y − offset) = B D u + C F e`, which has no state to spare.

    With several inputs, `F` is the product of their denominators, and each `B` is multiplied by those of the others.
    """

    delays: tuple[int, ...]

    def __call__(self, params: dict[str, Any]) -> LinearModel:
        xp = namespace(params)
        m = len(self.delays)

        def monic(coefficients: Any) -> Any:
            return xp.concatenate([xp.ones(1), xp.asarray(coefficients, float)])

        def product(*factors: Any) -> Any:
            return functools.reduce(xp.convolve, [factor for factor in factors[1:] if len(factor) > 1], factors[0])

        a, c, d = (monic(params.get(name, ())) for name in "acd")
        f = list(map(monic, _rows(params, "f", m)))
        b = [
            xp.pad(product(row, d, *f[:i], *f[i + 1 :]), (delay, 0)) if len(row) else xp.zeros(1)
            for i, (row, delay) in enumerate(zip(_rows(params, "b", m), self.delays, strict=True))
        ]
        b = [xp.pad(row, (0, max(map(len, b)) - len(row))) for row in b]
        a, c = product(a, d, *f)[1:], product(c, *f)[1:]
        return armax_model(a=a, b=b, c=c, nk=0, variance=params["variance"], offset=params["offset"])

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, None]:
        has = fit.params.keys()
        names = {"": "ARX", "c": "ARMAX"} if self.delays else {"": "AR", "c": "ARMA"}
        kind = names.get("".join(name for name in "cdf" if name in has), "Polynomial")
        if "a" not in has and self.delays:
            kind = "Box-Jenkins" if has & {"c", "d"} else "Output-error" if "f" in has else "FIR"
        delays = f", with the delay {', '.join(map(str, self.delays))}" if self.delays else ""
        return f"{kind} model{delays}", None


@dataclasses.dataclass(frozen=True)
class Polynomial(BuiltInStructure):
    """`A (y − offset) = (B / F) u + (C / D) e` for one output, with `e` white of some `variance`.

    `A`, `C`, `D` and `F` are `1 + a[0] q⁻¹ + …` with so many coefficients, and `B` is `q⁻ⁿᵏ (b[0] + b[1] q⁻¹ + …)`.
    A `range` in place of any number is searched by BIC. `nb`, `nf` and `nk` may be lists, with an entry for each input.

    Args:
        na, nb, nc, nd, nf: the number of coefficients of each polynomial.
        nk: the delay, in samples.

    References:
        Ljung (1999), section 4.2.
    """

    na: Orders = 0
    nb: Orders | Sequence[Orders] = 0
    nc: Orders = 0
    nd: Orders = 0
    nf: Orders | Sequence[Orders] = 0
    nk: Orders | Sequence[Orders] = 1

    def __post_init__(self) -> None:
        per_input = (self.nb, self.nf, self.nk)
        self._choices(max(len(orders) if isinstance(orders, list | tuple) else 1 for orders in per_input))

    def _choices(self, inputs: int) -> list[list[int]]:
        """For each entry of a flat `Degrees`."""
        found = [choices("na", self.na, 0), choices("nc", self.nc, 0), choices("nd", self.nd, 0)]
        for name, orders, limit in (("nb", self.nb, DELAY), ("nf", self.nf, ORDER), ("nk", self.nk, DELAY)):
            found += choices_by_input(name, orders, inputs, limit)
        return found

    def _search(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        self._check(data, criterion)
        axes, notes = self._axes(data)
        with np.errstate(all="ignore"), progress_bar(options.progress, "identify", " models") as bar:
            screening = Screening(data, axes, bar)
            guess = screening.best()
            remarks = screening.remarks(guess) + checks.missing_outputs(data, len(screening.tried))
        fit = _fit_from(guess, data, criterion, options)
        fit = amended(fit, data, _notes=fit._notes + notes, _candidates=ranked(screening.candidates()))
        return with_remarks(fit, data, remarks + _check_fit(fit, guess.degrees, data))

    def _check(self, data: Data, criterion: Criterion) -> None:
        data.check_single_output("Polynomial")
        largest = Degrees.of([axis[-1] for axis in self._choices(max(data.inputs, 1))])
        if data.inputs and not any(largest.nb):
            raise ValueError("u is given, but nb is 0, which would ignore it. Raise nb, or leave u out.")
        if not data.inputs and any(largest.nb + largest.nf):
            raise ValueError("u is missing, but nb or nf is above zero. Pass u, or set both to 0.")
        data.check_objective(criterion.kind)
        data.check_excitation()
        data.check_rate()

    def _axes(self, data: Data) -> tuple[list[list[int]], tuple[str, ...]]:
        """The choices that suit these data, and a note on any that were left out."""
        axes = self._choices(data.inputs) if data.inputs else self._choices(1)[:3]
        notes: tuple[str, ...] = ()
        delays = slice(len(axes) - data.inputs, None)
        if any(axis[0] == 0 < axis[-1] for axis in axes[delays]) and data.feedback:
            axes[delays] = [[delay for delay in axis if delay] or axis for axis in axes[delays]]
            notes = (_NO_DIRECT_TERM,)
        smallest = Degrees.of([axis[0] for axis in axes])
        data.check_length(smallest.parameters, smallest.states, "these orders")
        return axes, notes

    def _restore_offsets(self, fit: Fit, data: Data, u: np.ndarray, y: np.ndarray) -> Fit:
        def with_offsets(params: dict[str, Any]) -> dict[str, Any]:
            numerators, denominators = (_rows(params, name, data.inputs) for name in "bf")
            gains = [b.sum() / (1 + f.sum()) for b, f in zip(numerators, denominators, strict=True)]
            response = sum(gain * level for gain, level in zip(gains, u, strict=True))
            return params | {"offset": params["offset"] + y[0] - response / (1 + params.get("a", np.zeros(0)).sum())}

        return with_params(fit, data, with_offsets)


def _fit_from(guess: Guess, data: Data, criterion: Criterion, options: Options) -> Fit:
    """Noise parameters that the objective does not determine are held, and fitted afterwards by their likelihood."""
    params = _params(guess, data)
    noise = {name: params[name] for name in _UNDETERMINED.get(criterion.kind, ()) if name in params}
    params |= {name: Fixed(params[name].value) for name in noise}
    if guess.exact:
        params["variance"] = Fixed(params["variance"].value)
        noise = {}
    return fit_linear(data, PolynomialForm(guess.degrees.nk), params, criterion, options._replace(second_fit=noise))


def _check_fit(fit: Fit, degrees: Degrees, data: Data) -> tuple[str, ...]:
    if not data.inputs:
        return ()
    noise_model = fit.objective != "simulation" and bool(degrees.na or degrees.nc or degrees.nd)
    slowest = _slowest(fit.params, data.inputs)
    symptoms = checks.missing_trend(fit.model, data, data.filled) or (
        *checks.against_arx(fit.model, data, "Try other orders and delays as ranges, or jkf.StateSpace."),
        *checks.slow_mode(slowest, data.samples, "lower the orders"),
    )
    return checks.feedback(data, noise_model, "nk=1" if 0 in degrees.nk else None) + symptoms


def _rows(params: dict[str, Any], name: str, inputs: int) -> list[Any]:
    """The coefficients of `b` or `f` for each input."""
    if name not in params:
        return [np.zeros(0)] * inputs
    rows = params[name] if inputs > 1 else [params[name]]
    return [namespace(params).asarray(row, float) for row in rows]


def _slowest(params: dict[str, Any], inputs: int) -> float:
    """The longest time constant of the response to the inputs. Zero where that is plainly unstable."""
    denominators = [params.get("a", ()), *_rows(params, "f", inputs)]
    poles = np.concatenate([np.zeros(1), *(np.roots(np.append(1, np.nan_to_num(row))) for row in denominators)])
    slowest = time_constants(np.diag(poles)).max()
    return slowest if np.isfinite(slowest) else 0.0


def _params(guess: Guess, data: Data) -> dict[str, Any]:
    """In the user's units."""
    m = data.inputs
    a, b, c, d, f = guess.polynomials
    b = [row * data.scales[m] / scale for row, scale in zip(b, data.scales, strict=False)]
    at_rest = sum(top.sum() / (1 + bottom.sum()) * mean for top, bottom, mean in zip(b, f, data.means, strict=False))
    offset = data.means[m] + (guess.constant * data.scales[m] - at_rest) / (1 + a.sum() or 1e-9)
    params = {"offset": offset, "variance": Positive(guess.variance * data.scales[m] ** 2)}
    for name, constraint, value in (("a", np.array, a), ("c", Stable, c), ("d", Stable, d)):
        if len(value):
            params[name] = constraint(value)
    if m == 1:
        params["b"] = b[0]
    elif m > 1:
        params["b"] = np.array(b) if len(set(map(len, b))) == 1 else b
    if any(map(len, f)):
        params["f"] = Stable(f[0]) if m == 1 else [Stable(row) if len(row) else row for row in f]
    return params
