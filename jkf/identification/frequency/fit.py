"""Weighted least squares on a frequency response, in NumPy, and its result as a `Fit`.

The errors are taken as independent, complex and Gaussian. Their standard errors are the given ones, times a common
factor if the errors turn out larger. Without given ones they are all equal, or else in proportion to the magnitudes:
whichever is the likelier.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Complex, Float

from jkf.fitting.checks import ConvergenceWarning
from jkf.fitting.constraints import Fixed, Partly, Pinned
from jkf.fitting.fit import Options
from jkf.fitting.result import Context, Fit, Form, assemble_fit
from jkf.fitting.space import Space
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.regression import as_real
from jkf.identification.structure import bic
from jkf.optimize.arrowhead import Arrowhead
from jkf.optimize.levenberg_marquardt import Descent, Quadratic, descend
from jkf.optimize.loop import first_stop
from jkf.optimize.minimize import solution_from_descent
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.labels import attach
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.warn import warn

_EXACT = 1e-8  # of the largest magnitude: errors below this count as rounding
_TOLERANCE = 1e-4  # of log-likelihood
_MIN_IMPROVEMENT = 2e-5  # of log-likelihood in each observation, which ten steps must gain
_MISFIT = 1.5  # times the standard errors
_NEGLIGIBLE = 1e-3  # of the response: a misfit that calls for no remark, however small the standard errors
_NOTICEABLE = 0.03  # the same without standard errors
_GROSS = 0.5  # and one that calls for a remark even if it looks like noise
_SMOOTH = 0.4  # the correlation between the errors at neighbouring frequencies
_SIGNIFICANCE = 1e-4  # the chance of a remark on a model that is right


class Weights(NamedTuple):
    """The errors times `values` have one variance, which is at least `least_variance`."""

    values: Float[np.ndarray, "F p m"]
    least_variance: float
    note: str | None = None

    def variance(self, errors: Complex[np.ndarray, "F p m"]) -> float:
        return max(float(np.mean(np.abs(self.values * errors) ** 2)), self.least_variance)

    def cost(self, errors: Complex[np.ndarray, "F p m"]) -> float:
        """The negative log-likelihood."""
        variance = self.variance(errors)
        squares = (np.abs(self.values * errors) ** 2).sum() / variance
        return float(squares + errors.size * np.log(np.pi * variance) - 2 * np.log(self.values).sum())


def weights_for(response: FrequencyData) -> list[Weights]:
    """The weights to try: those of the standard errors, or else both equal and relative ones."""
    peaks = response.magnitude.max(0)
    if not peaks.any():
        raise ValueError("value is zero at every frequency, so there is nothing to fit. Check how it was read.")
    peaks = np.where(peaks > 0, peaks, peaks.max())
    if response.stderr is not None:
        # An analyser gives zero where its coherence rounds to one. That point is no better than the best other one.
        least = np.where(response.stderr > 0, response.stderr, np.inf).min(0)
        floor = np.maximum(np.where(np.isfinite(least), least, 0), _EXACT * peaks)
        return [Weights(1 / np.maximum(response.stderr, floor), 1.0)]
    assumed = "The response has no stderr, so its errors are taken to be"
    return [
        Weights(np.ones(response.value.shape) / peaks, _EXACT**2, f"{assumed} equal at all frequencies."),
        Weights(1 / np.maximum(response.magnitude, _EXACT * peaks), _EXACT**2, f"{assumed} a share of its magnitude."),
    ]


def check_enough(response: FrequencyData, parameters: float) -> None:
    """`parameters` counts those of the model for each pair of an output and an input."""
    count = len(np.unique(response.frequencies[response.frequencies > 0]))
    if 2 * count < parameters + (response.stderr is None):
        raise ValueError(
            f"the response has {count} frequencies, each worth two parameters, which is too few for this model. The "
            "input excites too little, or band is too narrow. Measure at more frequencies, or choose a smaller model."
        )


class Response(Protocol):
    """A model's response at the measured frequencies."""

    def value(self, params: dict[str, np.ndarray]) -> Complex[np.ndarray, "F p m"]:
        """It is infinite for parameters that are not allowed."""

    def derivatives(
        self, params: dict[str, np.ndarray], name: str, entries: np.ndarray
    ) -> Complex[np.ndarray, "F p m k"]:
        """In these flat entries of one parameter."""


class _Moving(NamedTuple):
    """The entries of a parameter that move: by `unit · θ`, or by the factor `exp(θ)` if there is no unit."""

    entries: np.ndarray
    unit: np.ndarray | None

    @classmethod
    def of(cls, constraint: Any) -> "_Moving":
        if isinstance(constraint, Pinned):
            return cls(np.asarray(constraint.free), np.asarray(constraint.unit, float))
        return cls(
            np.asarray(constraint.free) if isinstance(constraint, Partly) else np.arange(constraint.value.size), None
        )

    def rates(self, value: np.ndarray) -> np.ndarray:
        return value.ravel()[self.entries] if self.unit is None else self.unit

    def moved(self, value: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved = value.copy()
        moved.flat[self.entries] += self.rates(value) * (np.expm1(step) if self.unit is None else step)
        return moved


class Refinement:
    """Levenberg-Marquardt from the values of some `constraints`, which move each entry on its own."""

    def __init__(self, model: Response, constraints: dict[str, Any], measured: np.ndarray, weights: Weights):
        self.model = model
        self.constraints = dict(sorted(constraints.items()))
        self.measured = measured
        self.weights = weights
        self.moving = {name: _Moving.of(kind) for name, kind in self.constraints.items() if not isinstance(kind, Fixed)}
        self.logarithmic = np.concatenate([kind.logarithmic() for kind in self.constraints.values()])

    def run(self, steps: int, bar: Any = None) -> Descent:
        size = len(self.logarithmic)
        blank = Quadratic(np.float64(np.inf), np.zeros(size), Arrowhead.of(np.zeros((1, size, size)), size))
        params = {name: np.array(kind.value, float) for name, kind in self.constraints.items()}
        ends = np.cumsum([len(moving.entries) for moving in self.moving.values()])

        def evaluate(params: dict[str, np.ndarray], step: Any, bound: Any) -> tuple[Any, Quadratic]:
            parts = zip(self.moving.items(), np.split(step, ends[:-1]), strict=True)
            params = params | {name: moving.moved(params[name], part) for (name, moving), part in parts}
            errors = self.measured - self.model.value(params)
            cost = np.nan_to_num(self.weights.cost(errors), nan=np.finfo(float).max)
            return params, self._gauss_newton_model(params, errors) if cost < bound else blank._replace(
                value=np.float64(cost)
            )

        tolerance: Any = lambda _: _TOLERANCE  # noqa: E731
        least: Any = lambda _: _MIN_IMPROVEMENT * self.measured.size  # noqa: E731
        initial = Descent(params, blank, first_stop(), 0)
        return descend(evaluate, initial, self.logarithmic, tolerance, steps, bar=bar, min_improvement=least)

    def _gauss_newton_model(self, params: dict[str, np.ndarray], errors: np.ndarray) -> Quadratic:
        columns = [
            self.model.derivatives(params, name, moving.entries) * moving.rates(params[name])
            for name, moving in self.moving.items()
        ]
        rows = np.concatenate([*columns, errors[..., None]], -1) * self.weights.values[..., None]
        rows = as_real(rows.reshape(errors.size, -1))
        gram = 2 * rows.T @ rows / self.weights.variance(errors)
        size = len(gram) - 1
        return Quadratic(
            np.float64(self.weights.cost(errors)), -gram[:-1, -1], Arrowhead.of(gram[None, :-1, :-1], size)
        )

    def as_fit(self, found: Descent, form: Form, candidates: Any, response: FrequencyData, options: Options) -> Fit:
        params = found.point
        space = Space({name: kind.restarted(params[name]) for name, kind in self.constraints.items()})
        offsets = dict(zip(params, np.cumsum([0, *(value.size for value in params.values())]), strict=False))
        entries = np.concatenate([offsets[name] + moving.entries for name, moving in self.moving.items()])
        jacobian = np.zeros((len(space.labels()), space.size))
        jacobian[entries, np.arange(space.size)] = np.concatenate(
            [m.rates(params[name]) for name, m in self.moving.items()]
        )
        at_origin = found._replace(point=np.zeros(space.size))
        solution = solution_from_descent(at_origin, np.arange(space.size), self.logarithmic, 1.0)
        hessian = np.diag(solution.hessian.curvatures)
        fit = assemble_fit(space, list(params.values()), solution, hessian, jacobian, options.stderr is not False)  # type: ignore[arg-type]
        errors = self.measured - self.model.value(params)
        misfit = f"The weighted RMS error is {100 * self._misfit(errors):.3g} % of the response."
        notes = (misfit, self.weights.note, None if response._source.input_ranges is not None else _NO_SOURCE)
        fit = replaced(
            on_device(replaced(fit, observations=np.array(2 * self.measured.size))),
            path="frequency response",
            _build=Packed(form),
            _diffuse=0,
            _candidates=candidates,
            _notes=tuple(note for note in notes if note),
            _remarks=self._check_errors(errors, response, space.size),
        )
        if not fit.converged:
            warn(f"The fit has {fit.message}.", ConvergenceWarning)
        for remark in fit._remarks:
            warn(f"In this fit, {remark}")
        return fit

    def _misfit(self, errors: Complex[np.ndarray, "F p m"]) -> float:
        """The RMS of the errors over that of the response, both weighted."""
        return float(np.linalg.norm(self.weights.values * errors) / np.linalg.norm(self.weights.values * self.measured))

    def _check_errors(self, errors: np.ndarray, response: FrequencyData, parameters: int) -> tuple[str, ...]:
        """A remark if they exceed their standard errors, or for want of those, if they are large and smooth."""
        from scipy.special import chdtri

        remedy = "Try a larger model, or a narrower band. "
        if response._source.input_ranges is not None:
            remedy += "A spectral estimate also blurs a long dead time, so compare a fit to the record itself."
        else:
            remedy += (
                "Check that a lag has a negative phase, and that the plant is stable. If the response is that of a "
                "sampled plant, give FrequencyData the interval."
            )
        if response.stderr is None:
            weighted = self.weights.values * errors
            correlation = (weighted[1:] * weighted[:-1].conj()).real.sum() / (np.abs(weighted) ** 2).sum()
            is_noise = not correlation > max(_SMOOTH, 2.5 / errors.size**0.5) and self._misfit(errors) < _GROSS
            if is_noise or self._misfit(errors) < _NOTICEABLE:
                return ()
            return (f"the model misses the response by {100 * self._misfit(errors):.0f} %. {remedy}",)
        variance = self.weights.variance(errors)
        freedom = max(2 * errors.size - parameters, 1)
        if variance < max(_MISFIT**2, chdtri(freedom, _SIGNIFICANCE) / freedom) or self._misfit(errors) < _NEGLIGIBLE:
            return ()
        return (
            f"the model misses the response by {variance**0.5:.3g} times its standard errors, and those of the "
            f"parameters are widened by as much. {remedy}",
        )


_NO_SOURCE = "A response tells nothing of offsets or noise, so the model has no offset, and noise of variance one."


def _attach_response(fit: Fit, response: FrequencyData) -> None:
    """Let the fit know the response, and the names of its signals."""
    labels = response._source.labels
    object.__setattr__(fit, "_context", Context([], None, {}, response))
    attach(fit, labels._replace(interval=response.interval if labels.timed else None, identified=True))


class Solved(NamedTuple):
    """The best model under one set of weights."""

    refinement: Refinement
    descent: Descent
    form: Form
    candidates: Any = ()  # for `Fit.candidates`
    finish: Callable[[Fit], Fit] = lambda fit: fit

    @property
    def parameters(self) -> int:
        return len(self.refinement.logarithmic)

    @property
    def log_likelihood(self) -> float:
        return -float(self.descent.at.value)

    @property
    def bic(self) -> float:
        return bic(self.log_likelihood, self.parameters, 2 * self.refinement.measured.size)


def fit_with_best_weights(response: FrequencyData, solve: Callable[[Weights], Solved], options: Options) -> Fit:
    best = min(map(solve, weights_for(response)), key=lambda solved: solved.bic)
    fit = best.finish(best.refinement.as_fit(best.descent, best.form, best.candidates, response, options))
    _attach_response(fit, response)
    return fit
