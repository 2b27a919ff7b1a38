"""Checks of an identified model against its own record.

Each returns a tuple of messages, which is empty if the check passes. A remark is given as a warning and printed with
the fit. A note is only printed.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jkf.fitting.result import Fit
from jkf.identification.data.baseline import best_arx, first_samples
from jkf.identification.data.completion import Series
from jkf.identification.data.records import Data
from jkf.identification.data.trend_detection import find_trend
from jkf.identification.linear_systems import System, powers, spectral_radius, time_constants
from jkf.models.transfer import Transfer, transfer_of

EXACT = "an output is explained to rounding error, so the noise model and the likelihood mean nothing."

_SIGNIFICANT = 4  # standard errors
_UNCERTAIN = 0.3  # of the peak of an output's frequency response: a standard error that is too large
_EXTRAPOLATED = 1 / 3  # of the duration: beyond this time constant, the record holds under 95 % of a step response
_MUCH_MISSING = 0.4  # of the outputs

_MARGIN = 4.0  # percentage points of fit by which an ARX model has to win
_ERROR_REMOVED = 0.12  # and the share of the model's RMS error that it has to remove

_DRIFT = (
    "the output drifts, which can bias the gain by far more than its standard error. Pass drift=True, unless the "
    "creep is a slow part of the plant's own response, which needs a further pole."
)
_OFFSETS = (
    "the records have different offsets, which can bias the gain by far more than its standard error. "
    "Pass offsets='per_record'."
)


def missing_outputs(data: Data, candidates: int) -> tuple[str, ...]:
    """A remark if several orders were compared on series that consist largely of random draws in place of gaps."""
    missing = 1 - data.observed_share
    if candidates == 1 or missing <= _MUCH_MISSING:
        return ()
    return (
        f"{100 * missing:.0f} % of y is missing, so the choice of orders is rough, and tends to be too high. "
        "Fit the neighbouring orders too, and rank them with jkf.compare.",
    )


def feedback(data: Data, noise_model: bool, no_feedthrough: str | None = None) -> tuple[str, ...]:
    """A remark if the record shows feedback, and the model has a direct term or no noise model.

    `no_feedthrough` is the argument that would remove the direct term, such as "nk=1", or None if there is none.
    """
    if (noise_model and not no_feedthrough) or not data.feedback:
        return ()
    if no_feedthrough:
        return (
            "the record shows feedback, and a controller that acts within the same sample is mistaken for a direct "
            f"effect of u on y. Unless the plant has such an effect, pass {no_feedthrough}.",
        )
    return (
        "the record shows feedback, which biases a fit that has no model of its noise, unless that noise is white. "
        "Compare it with jkf.StateSpace() under the default objective.",
    )


def inverse_response(fit: Fit) -> tuple[str, ...]:
    """A note if a significant entry of `D` has the opposite sign to `C B`, which undetected feedback would cause."""
    if "D" not in fit.params or fit._no_errors:
        return ()
    B, C, D = (np.asarray(fit.params[name]) for name in "BCD")
    significant = np.abs(D) > _SIGNIFICANT * np.asarray(fit.stderr["D"])
    if not (significant & (D * (C @ B) < 0)).any():
        return ()
    return (
        "D acts against the response that follows it, as a controller within the same sample would make it. If the "
        "record was taken in closed loop, pass feedthrough=False.",
    )


def missing_trend(model: Any, data: Data, series: Series, interval: float = 1.0, before: Any = None) -> tuple[str, ...]:
    """A remark if the records have a drift or offsets that the fit was not told of. It explains any other symptom.

    Args:
        series: the records, standardised and evenly sampled.
        interval: between those samples, for a continuous model.
        before: the inputs before the records, if the structure knows them.
    """
    if not data.inputs or not series or data.nuisance.drift:
        return ()
    if data.nuisance.band and data.nuisance.band[0] > 0:  # Such a band removes constants and slopes.
        return ()
    with np.errstate(all="ignore"):
        steps, time_constant = _step_responses(transfer_of(model, True), interval, max(map(len, series)))
    # Under feedback, a pole that presses on the unit circle may belong to an unstable plant.
    if not np.isfinite(time_constant) or (time_constant > _EXTRAPOLATED * data.samples and data.feedback):
        return ()
    found = find_trend(series, steps, time_constant, data.begins_at_rest(before))
    if found == "slope":
        return (_DRIFT,)
    return (_OFFSETS,) if found == "offsets" and not data.nuisance.per_record else ()


def _step_responses(system: Transfer, interval: float, samples: int) -> tuple[Float[np.ndarray, "T p m"], float]:
    """Also the longest time constant in samples. It is infinite for a model that integrates or is unstable."""
    from scipy.signal import cont2discrete

    A, B, C, D = (np.asarray(M, float) for M in system[:4])
    if not np.isfinite(A).all():
        return np.zeros((samples, *D.shape)), np.inf
    if system.continuous:
        A, B, C, D, _ = cont2discrete((A, B, C, D), interval)
    impulse = np.concatenate([D[None], powers(C, A, samples - 1) @ B])
    steps = np.cumsum(np.pad(impulse, [(0, samples - len(impulse)), (0, 0), (0, 0)]), 0)
    times = np.arange(samples)
    for (i, j), delay in np.ndenumerate(np.broadcast_to(system.delay, D.shape) / interval):
        steps[:, i, j] = np.interp(times - delay, times, steps[:, i, j], left=0)
    return steps, time_constants(A).max() if spectral_radius(A) < 1 - 1e-14 else np.inf


def slow_mode(time_constant: float, duration: float, remedy: str) -> tuple[str, ...]:
    """A remark if the slowest mode that an input drives has a `time_constant` above a third of `duration`.

    `duration` is the length of the records, in the same unit.
    """
    if time_constant <= _EXTRAPOLATED * duration:
        return ()
    return (
        f"the slowest mode has a time constant of {time_constant / duration:.2g} times the record's length, so the "
        f"gain is an extrapolation, and the mode may only follow a drift. Record for longer, pass "
        f"drift=True, or {remedy}.",
    )


def static_gains(fit: Fit, data: Data) -> tuple[str, ...]:
    """A remark if a static gain's standard error is large compared with the peak of the frequency response."""
    if not data.inputs or fit._no_errors or spectral_radius(np.asarray(fit.params["A"])) >= 1:
        return ()
    params = jax.device_get(fit.params)
    A, B, C = (params[name] for name in "ABC")
    identity = np.eye(len(A))
    left = np.linalg.solve(identity - A.T, C.T).T
    right = np.linalg.solve(identity - A, B)

    # The gain is C (I − A)⁻¹ B + D. Its Jacobian has a row for each output and input.
    on_outputs, on_inputs = np.eye(data.outputs), np.eye(data.inputs)
    factors = {"A": (left, right), "B": (left, on_inputs), "C": (on_outputs, right), "D": (on_outputs, on_inputs)}
    jacobian = np.hstack([np.kron(factors[name][0], factors[name][1].T) for name in factors if name in params])
    cov = np.asarray(fit.cov)[: jacobian.shape[1], : jacobian.shape[1]]
    errors = np.sqrt(np.abs((jacobian @ cov * jacobian).sum(1))).reshape(data.outputs, data.inputs)

    z = np.exp(1j * np.r_[0, np.geomspace(1e-3, np.pi, 30)])[:, None, None]
    responses = C @ np.linalg.solve(z * identity - A, B[None]) + params.get("D", 0)
    input_scales = data.scales[: data.inputs]
    shares = np.nan_to_num(errors * input_scales / (np.abs(responses) * input_scales).max((0, 2))[:, None])
    i, j = np.unravel_index(shares.argmax(), shares.shape)
    if shares[i, j] <= _UNCERTAIN:
        return ()
    return (
        f"the static gain from {data.name(int(j))} to {data.name(data.inputs + int(i))} is only known as "
        f"{responses[0, i, j].real:.3g} ± {errors[i, j]:.2g}: the output drifts or is noisy, and the input changes too "
        "quickly to show the gain. Hold the input for longer, or pass drift=True.",
    )


# The comparison with a baseline, which is a plain ARX model by least squares


def against_arx(model: Any, data: Data, remedy: str) -> tuple[str, ...]:
    """`against_baseline` for a discrete linear model."""
    if any(data.nuisance) or not data.inputs or spectral_radius(np.asarray(model.A)) >= 1:
        return ()
    series = first_samples(data.complete)
    percent = _in_series_units(model, data).percent(series)
    return against_baseline(data, series, percent, remedy, feedthrough=not data.feedback)


def against_baseline(
    data: Data, series: Series, percent: float, remedy: str | Callable[[System], str], feedthrough: bool = False
) -> tuple[str, ...]:
    """A remark if a plain ARX model simulates the records clearly better.

    Args:
        series: the records, standardised and evenly sampled.
        percent: the fit of the model's simulation to them.
        remedy: what to advise, or a function of the ARX model that says so.
    """
    baseline = best_arx(first_samples(series), data.inputs, feedthrough) if series and not any(data.nuisance) else None
    if baseline is None or not baseline.percent - percent > max(_MARGIN, _ERROR_REMOVED * (100 - percent)):
        return ()
    advice = remedy(baseline.system) if callable(remedy) else remedy
    return (
        f"the model has a simulation fit of {percent:.0f} % on the estimation data, where a plain ARX model with "
        f"{baseline.order} lags reaches {baseline.percent:.0f} %. {advice} If the output wanders, pass drift=True.",
    )


def _in_series_units(model: Any, data: Data) -> System:
    A, B, C, D, d = (np.asarray(M, float) for M in (model.A, model.B, model.C, model.D, model.d))
    c = 0 if model.c is None else np.asarray(model.c, float)
    u_mean, y_mean = np.split(data.means, [data.inputs])
    u_scale, y_scale = np.split(data.scales, [data.inputs])
    # Around its steady state for the mean input, the model needs no offset in the state's equation.
    steady_state = np.linalg.solve(np.eye(len(A)) - A, B @ u_mean + c)
    offset = C @ steady_state + D @ u_mean + d - y_mean
    B = np.pad(B * u_scale, [(0, 0), (0, 1)])
    return System(A, B, C / y_scale[:, None], np.column_stack([D * u_scale, offset]) / y_scale[:, None])
