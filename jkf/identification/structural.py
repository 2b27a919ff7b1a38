"""`Structural`: level, slope, seasons and regressors (Harvey, 1989)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jkf.fitting.constraints import Pinned, Positive
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options, run_fit
from jkf.fitting.result import Fit
from jkf.identification.amendments import amended
from jkf.identification.data.records import Data
from jkf.identification.linear_systems import powers
from jkf.identification.structure import BuiltInStructure
from jkf.models.linear import LinearModel
from jkf.models.observations import Binomial, Observation, Poisson, checked_observation
from jkf.models.structural import check_season, checked_offset, model_of_components
from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.limits import HARMONICS
from jkf.runtime.jit.tracing import namespace

_EXPLAINED = 1e-6  # of a regressor's standard deviation
_CHANGE_OF_LOG_RATE = 0.03  # the variance of one step
_SHARES = {"noise": 0.3, "level": 0.3, "slope": 1e-3, "seasonal": 1e-2}  # of the variance of a step in the data


class StructuralForm(NamedTuple):
    periods: tuple[str, ...]  # as text, so that they are not traced under jit
    harmonics: tuple[int, ...]

    def __call__(self, params: dict[str, Any], **others: Any) -> LinearModel:
        variances = namespace(params).atleast_1d(params.get("seasonal", np.zeros(0)))
        seasons = list(zip(map(float, self.periods), self.harmonics, variances, strict=True))
        D = params["coefficients"][None] if "coefficients" in params else None
        return model_of_components(params.get("noise"), params["level"], params.get("slope"), seasons, D=D, **others)

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, None]:
        parts = ["level", "slope"] if "slope" in fit.params else ["level"]
        parts += [f"a season of {float(period):g}" for period in self.periods]
        if "coefficients" in fit.params:
            parts.append("regressors")
        return f"Structural model: {', '.join(parts)}", None


class ObservedForm(NamedTuple):
    """The components with an offset, an observation of counts, or both."""

    components: StructuralForm
    counts: str  # "Poisson", "Binomial", or empty for Gaussian noise
    trials: Any
    offset: Any

    def __call__(self, params: dict[str, Any]) -> LinearModel:
        observation: Observation | None = Poisson() if self.counts == "Poisson" else None
        if self.counts == "Binomial":
            observation = Binomial(self.trials)
        return self.components(params, d=self.offset, observation=observation)

    def is_overparametrised(self) -> bool:
        return False

    def described(self, fit: Any) -> tuple[str, None]:
        title, _ = self.components.described(fit)
        return f"{title}; {self.counts} counts" if self.counts else title, None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Structural(BuiltInStructure):
    """A level that drifts, with a `slope` and `seasons` that drift too, plus noise and a regression on `u`.

    The parameters are the variances `noise`, `level`, `slope` and `seasonal`, which has one entry for each of several
    periods, and the `coefficients` of `u`.

    Args:
        slope: whether the level has one.
        seasons: maps each period, in samples, to its number of harmonics.
        observation: `Poisson()` or a `Binomial`, for counts. There is then no `noise`.
        offset: as for `structural_model`.

    References:
        Harvey (1989).
    """

    slope: bool = False
    seasons: Mapping[float, int] | None = None
    observation: Observation | None = None
    offset: Numbers = None

    def __post_init__(self) -> None:
        if not isinstance(self.seasons, Mapping | None):
            raise TypeError(f"seasons must map periods to harmonics, such as {{12: 2}}, but is {self.seasons!r}.")
        for period, harmonics in (self.seasons or {}).items():
            check_season(period, harmonics)
        HARMONICS.check("the number of harmonics in seasons", sum((self.seasons or {}).values()))
        checked_offset(self.offset)
        if self.observation is not None and type(checked_observation(self.observation)) not in (Poisson, Binomial):
            raise TypeError("observation must be Poisson() or a Binomial. For another, use structural_model and fit.")

    @property
    def _has_counts(self) -> bool:
        return self.observation is not None

    def _fit(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        if self._has_counts:  # No offset can be subtracted from a count.
            return self._search(data, criterion, options)
        return super()._fit(data, criterion, options)

    def _search(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        if data.nuisance.band:
            raise ValueError("band is given, but Structural has no response to fit within a band. Leave it out.")
        if data.nuisance.drift and not self.slope:
            raise ValueError("drift=True is given, but Structural models a drift itself. Pass Structural(slope=True).")
        data.check_single_output("Structural")
        data.check_excitation()
        data.check_rate()
        seasons = self.seasons or {}
        form = self._form()
        ones = {name: np.ones(()) for name in (["level"] if self._has_counts else ["noise", "level"])}
        if self.slope:
            ones["slope"] = np.ones(())
        if seasons:
            ones["seasonal"] = np.ones(len(seasons) if len(seasons) > 1 else ())
        model = form(ones)
        data.check_length(sum(map(np.size, ones.values())) + data.inputs, model.states, "this model")
        _check_regressors(model, data)
        params = _initial_params_of_counts(ones, data) if self._has_counts else _initial_params(ones, data)
        return run_fit(form, params, data.records, criterion, options)

    def _form(self) -> StructuralForm | ObservedForm:
        seasons = self.seasons or {}
        components = StructuralForm(tuple(repr(float(period)) for period in seasons), tuple(map(int, seasons.values())))
        if self.observation is None and self.offset is None:
            return components
        counts = type(self.observation).__name__ if self._has_counts else ""
        trials = self.observation.trials if isinstance(self.observation, Binomial) else None
        return ObservedForm(components, counts, trials, checked_offset(self.offset))

    def _restore_offsets(self, fit: Fit, data: Data, u: np.ndarray, y: np.ndarray) -> Fit:
        return amended(fit, data)  # The level takes up any offset.


def _initial_params(ones: dict[str, Any], data: Data) -> dict[str, Any]:
    """From a regression of the output's differences on those of the inputs."""
    m = data.inputs
    steps = np.concatenate([np.diff(part[~np.isnan(part[:, m])], axis=0) for part in data.series])
    coefficients = np.linalg.lstsq(steps[:, :m], steps[:, m])[0]
    change = max(np.mean((steps[:, m] - steps[:, :m] @ coefficients) ** 2), 1e-20) * data.scales[m] ** 2
    params = initial_variances(ones, change)
    if m:
        units = data.scales[m] / data.scales[:m]
        params["coefficients"] = Pinned(units * coefficients, np.arange(m), units)
    return params


def _initial_params_of_counts(ones: dict[str, Any], data: Data) -> dict[str, Any]:
    """A log rate or a logit has no unit, so the guess need not look at the counts."""
    params = initial_variances(ones, _CHANGE_OF_LOG_RATE)
    if m := data.inputs:
        params["coefficients"] = Pinned(np.zeros(m), np.arange(m), 1 / data.scales[:m])
    return params


def initial_variances(ones: dict[str, Any], change: float) -> dict[str, Any]:
    """Parameters shaped like `ones`, from the variance of a step in the data."""
    return {name: Positive(_SHARES[name] * change * one) for name, one in ones.items()}


def _check_regressors(model: LinearModel, data: Data) -> None:
    """Refuse those that a level, a slope or a season explains without any drift."""
    if not data.inputs:
        return
    residuals = []
    for part in data.series:
        shapes = powers(np.asarray(model.C), np.asarray(model.A), len(part))[:, 0]
        basis = np.linalg.qr(shapes)[0]
        residuals.append(part[:, :-1] - basis @ (basis.T @ part[:, :-1]))
    _, sizes, directions = np.linalg.svd(np.concatenate(residuals), full_matrices=False)
    if sizes[-1] < _EXPLAINED * data.samples**0.5:
        raise ValueError(
            f"{data.name(int(np.abs(directions[-1]).argmax()))} is collinear with the level, the slope or a "
            "season, so its coefficient cannot be told from their initial state. Leave one of them out."
        )
