"""The `Fit` of a model to a frequency response, and the check of its errors."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex

from jkf.fitting.checks import ConvergenceWarning
from jkf.fitting.constraints import Fixed
from jkf.fitting.fit import Options
from jkf.fitting.result import Context, Fit, Form, assemble_fit
from jkf.fitting.space import Space
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.frequency.refinement import Refinement
from jkf.identification.frequency.weights import Weights, weights_for
from jkf.identification.structure import bic
from jkf.optimize.levenberg_marquardt import Descent
from jkf.optimize.minimize import solution_from_descent
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.labels import attach
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.warn import warn

_MISFIT = 1.5  # times the standard errors
_NEGLIGIBLE = 1e-3  # of the response: a misfit that calls for no remark, however small the standard errors
_NOTICEABLE = 0.03  # the same without standard errors
_GROSS = 0.5  # and one that calls for a remark even if it looks like noise
_SMOOTH = 0.4  # the correlation between the errors at neighbouring frequencies
_SMOOTH_BY_CHANCE = 2.5  # over the root of their number: a correlation that independent errors seldom reach
_SIGNIFICANCE = 1e-4  # the chance of a remark on a model that is right
_NO_SOURCE = "A response tells nothing of offsets or noise, so the model has no offset, and noise of variance one."


def check_enough(response: FrequencyData, parameters: float) -> None:
    """`parameters` counts those of the model for each pair of an output and an input."""
    count = len(np.unique(response.frequencies[response.frequencies > 0]))
    if 2 * count < parameters + (response.stderr is None):
        raise ValueError(
            f"the response has {count} frequencies, each worth two parameters, which is too few for this model. The "
            "input excites too little, or band is too narrow. Measure at more frequencies, or choose a smaller model."
        )


class Solved(NamedTuple):
    """The best model under one set of weights."""

    refinement: Refinement
    descent: Descent
    form: Form
    fixed_params: dict[str, np.ndarray]  # the parameters of the `form` that the response does not depend on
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
    fit = best.finish(_as_fit(best, response, options))
    _attach_response(fit, response)
    return fit


def _as_fit(solved: Solved, response: FrequencyData, options: Options) -> Fit:
    refinement = solved.refinement
    params = dict(sorted((solved.descent.point | solved.fixed_params).items()))
    constraints = refinement.constraints | {name: Fixed(value) for name, value in solved.fixed_params.items()}
    space = Space({name: constraints[name].restarted(value) for name, value in params.items()})
    at_origin = solved.descent._replace(point=np.zeros(space.size))
    solution = solution_from_descent(at_origin, np.arange(space.size), refinement.logarithmic, 1.0)
    hessian = np.diag(solution.hessian.curvatures)
    jacobian = refinement.jacobian(params)
    fit = assemble_fit(space, list(params.values()), solution, hessian, jacobian, options.stderr is not False)  # type: ignore[arg-type]

    weights = refinement.weights
    errors = refinement.measured - refinement.model.value(params)
    misfit = float(np.linalg.norm(weights.values * errors) / np.linalg.norm(weights.values * refinement.measured))
    notes = (
        f"The weighted RMS error is {100 * misfit:.3g} % of the response.",
        weights.note,
        None if response._source.data is not None else _NO_SOURCE,
    )
    fit = replaced(
        on_device(replaced(fit, observations=np.array(2 * errors.size))),
        path="frequency response",
        _build=Packed(solved.form),
        _diffuse=0,
        _candidates=solved.candidates,
        _notes=tuple(note for note in notes if note),
        _remarks=_check_errors(errors, weights, misfit, response, space.size),
    )
    if not fit.converged:
        warn(f"The fit has {fit.message}.", ConvergenceWarning)
    for remark in fit._remarks:
        warn(f"In this fit, {remark}")
    return fit


def _check_errors(
    errors: Complex[np.ndarray, "F p m"], weights: Weights, misfit: float, response: FrequencyData, parameters: int
) -> tuple[str, ...]:
    """A remark if they exceed their standard errors, or for want of those, if they are large and smooth.

    `misfit` is the RMS of the errors over that of the response, both weighted.
    """
    from scipy.special import chdtri

    remedy = "Try a larger model, or a narrower band. "
    if response._source.data is not None:
        remedy += "A spectral estimate also blurs a long dead time, so compare a fit to the record itself."
    else:
        remedy += (
            "Check that a lag has a negative phase, and that the plant is stable. If the response is that of a "
            "sampled plant, give FrequencyData the interval."
        )
    if response.stderr is None:
        if misfit < _NOTICEABLE or (misfit < _GROSS and not _is_smooth(weights.values * errors)):
            return ()
        return (f"the model misses the response by {100 * misfit:.0f} %. {remedy}",)
    variance = weights.error_variance(errors)
    freedom = max(2 * errors.size - parameters, 1)
    if variance < max(_MISFIT**2, chdtri(freedom, _SIGNIFICANCE) / freedom) or misfit < _NEGLIGIBLE:
        return ()
    return (
        f"the model misses the response by {variance**0.5:.3g} times its standard errors, and those of the "
        f"parameters are widened by as much. {remedy}",
    )


def _is_smooth(errors: Complex[np.ndarray, "F p m"]) -> bool:
    correlation = (errors[1:] * errors[:-1].conj()).real.sum() / (np.abs(errors) ** 2).sum()
    return bool(correlation > max(_SMOOTH, _SMOOTH_BY_CHANCE / errors.size**0.5))


def _attach_response(fit: Fit, response: FrequencyData) -> None:
    """Let the fit know the response, and the names of its signals."""
    labels = response._source.labels
    object.__setattr__(fit, "_context", Context([], None, {}, response))
    attach(fit, labels._replace(interval=response.interval if labels.timed else None, identified=True))
