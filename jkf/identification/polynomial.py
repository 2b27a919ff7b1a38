"""`Polynomial`: ARX, ARMAX, output error and Box-Jenkins (Ljung, 1999, section 4.2)."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jkf.fitting.constraints import Fixed, Positive, Stable
from jkf.fitting.goal import Goal
from jkf.fitting.procedure import Options, fitted
from jkf.fitting.result import Fit
from jkf.identification.data import Data
from jkf.identification.screening import Degrees, Screening, Start
from jkf.identification.structure import Orders, Structure, choices, ranked
from jkf.models.armax import armax_model
from jkf.models.linear import LinearModel
from jkf.runtime.control import namespace


class PolynomialForm(NamedTuple):
    """The model over its common denominator, which has no state to spare."""

    delays: tuple[int, ...]

    def __call__(self, params: dict[str, Any]) -> LinearModel:
        xp, m = namespace(params), len(self.delays)

        def each(name: str) -> list[Any]:
            given = params.get(name, [()] * m if m > 1 else ())
            return [xp.asarray(row, float) for row in (given if m > 1 else [given] * m)]

        def monic(coefficients: Any) -> Any:
            return xp.concatenate([xp.ones(1), xp.asarray(coefficients, float)])

        def product(*factors: Any) -> Any:
            return functools.reduce(xp.convolve, [factor for factor in factors[1:] if len(factor) > 1], factors[0])

        (a, c, d), f = (monic(params.get(name, ())) for name in "acd"), list(map(monic, each("f")))
        b = [
            xp.pad(product(row, d, *f[:i], *f[i + 1 :]), (delay, 0)) if len(row) else xp.zeros(1)
            for i, (row, delay) in enumerate(zip(each("b"), self.delays, strict=True))
        ]
        b = [xp.pad(row, (0, max(map(len, b)) - len(row))) for row in b]
        a, c = product(a, d, *f)[1:], product(c, *f)[1:]
        return armax_model(a=a, b=b, c=c, nk=0, variance=params["variance"], offset=params["offset"])

    def described(self, fit: Any) -> tuple[str, None]:
        has = fit.params.keys()
        names = {"": "ARX", "c": "ARMAX"} if self.delays else {"": "AR", "c": "ARMA"}
        kind = names.get("".join(name for name in "cdf" if name in has), "Polynomial")
        if "a" not in has and self.delays:
            kind = "Box-Jenkins" if has & {"c", "d"} else "Output-error" if "f" in has else "FIR"
        return f"{kind} model" + f", with the delay {', '.join(map(str, self.delays))}" * bool(self.delays), None


@dataclasses.dataclass(frozen=True)
class Polynomial(Structure):
    """`A (y − offset) = (B / F) u + (C / D) e` for one output, with `e` white of some `variance`.

    `A`, `C`, `D` and `F` are `1 + a[0] q⁻¹ + …` with so many coefficients, and `B` is `q⁻ⁿᵏ (b[0] + b[1] q⁻¹ + …)`.
    `nb`, `nf` and `nk` may be lists, with one entry for each input. A `range` in any place is searched by BIC.
    """

    na: Orders = 0
    nb: Orders | Sequence[Orders] = 0
    nc: Orders = 0
    nd: Orders = 0
    nf: Orders | Sequence[Orders] = 0
    nk: Orders | Sequence[Orders] = 1

    def __post_init__(self) -> None:
        self._choices(max(len(orders) if isinstance(orders, list | tuple) else 1 for orders in self._per_input()))

    def _per_input(self) -> tuple[Any, ...]:
        return self.nb, self.nf, self.nk

    def _choices(self, inputs: int) -> list[list[int]]:
        """For each entry of a flat `Degrees`."""
        found = [choices(name, getattr(self, name), 0) for name in ("na", "nc", "nd")]
        for name, orders in zip(("nb", "nf", "nk"), self._per_input(), strict=True):
            if isinstance(orders, list | tuple) and len(orders) != inputs:
                raise ValueError(
                    f"{name} lists {len(orders)} entries for {inputs} input(s). Give one for each, or one number; "
                    "to search, give a range."
                )
            found += [
                choices(name, each, 0) for each in (orders if isinstance(orders, list | tuple) else [orders] * inputs)
            ]
        return found

    def fit(self, data: Data, goal: Goal, options: Options) -> Fit:
        data.check_single_output("Polynomial")
        axes = self._choices(max(data.inputs, 1))
        largest = Degrees.of([axis[-1] for axis in axes])
        if any(largest.nb) != bool(data.inputs) or (any(largest.nf) and not data.inputs):
            raise ValueError(
                "u is given, but nb is 0, which would ignore it. Raise nb, or leave u out."
                if data.inputs
                else "u is missing, but nb or nf is above zero. Pass u, or set both to 0."
            )
        if goal.kind == "simulation" and not data.inputs:
            raise ValueError("objective is 'simulation', but there is no u to simulate from. Use the likelihood.")
        data.check_excitation()
        data.check_rate()
        axes = axes if data.inputs else axes[:3]
        smallest = Degrees.of([axis[0] for axis in axes])
        data.check_length(smallest.parameters, smallest.states, "these orders")
        with np.errstate(all="ignore"):
            screening = Screening(data, axes)
            start = screening.best()
            options = options._replace(candidates=ranked(screening.candidates()), remarks=screening.remarks(start))
        options = options._replace(remarks=options.remarks + data.doubt_of_search(len(screening.tried)))
        params = _params(start, data)
        unseen = {"innovations": ["variance"], "simulation": ["variance", "c", "d"]}.get(goal.kind, [])
        noise = {name: params[name] for name in unseen if name in params and not start.exact}
        params |= {name: Fixed(params[name].value) for name in (*unseen, *["variance"] * start.exact) if name in params}
        return fitted(PolynomialForm(start.degrees.nk), params, data.records, goal, options._replace(noise=noise))


def _params(start: Start, data: Data) -> dict[str, Any]:
    """In the user's units."""
    m, (a, b, c, d, f) = data.inputs, start.polynomials
    b = [row * data.scales[m] / scale for row, scale in zip(b, data.scales, strict=False)]
    at_rest = sum(row.sum() / (1 + own.sum()) * mean for row, own, mean in zip(b, f, data.means, strict=False))
    offset = data.means[m] + (start.constant * data.scales[m] - at_rest) / (1 + a.sum() or 1e-9)
    params = {"offset": offset, "variance": Positive(start.variance * data.scales[m] ** 2)}
    params |= {
        name: kind(value)
        for name, kind, value in (("a", np.array, a), ("c", Stable, c), ("d", Stable, d))
        if len(value)
    }
    if m:
        params["b"] = b[0] if m == 1 else np.array(b) if len(set(map(len, b))) == 1 else b
    if any(map(len, f)):
        params["f"] = Stable(f[0]) if m == 1 else [Stable(own) if len(own) else own for own in f]
    return params
