"""`to_continuous`, the inverse of `discretize`."""

from typing import Any

import numpy as np

from jkf.models.base import Model
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.fitted import model_in
from jkf.models.linear import LinearModel
from jkf.models.varying import check_constant
from jkf.models.wrapping import plant_hint
from jkf.runtime.data.arrays import Numbers, float_type, positive
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels, attach, attached
from jkf.runtime.jit.tracing import is_traced
from jkf.runtime.warn import warn

_ON_THE_AXIS = 1e-6  # of a pole's size: an imaginary part that does not count
_LARGEST_KRONECKER = 20  # states. Beyond them the eigenvectors serve, which fail only for a repeated pole.


def to_continuous(model: Any, dt: Numbers = None) -> ContinuousLinearModel:
    """The continuous model that `discretize` turns into this one, for inputs that are held between the samples.

    Args:
        model: a `LinearModel` with constant matrices, or a fit of one. `A` must have no eigenvalue at zero or on the
            negative real axis.
        dt: the sampling interval. By default, that of the record or system that the model came from.

    Returns:
        A `ContinuousLinearModel` with the same states. Its poles lie below the Nyquist frequency. If no continuous
        noise has the model's `Q` and `S`, it gets the nearest one, with a warning.
    """
    from scipy.linalg import expm, logm

    model = model_in(model)
    if not isinstance(model, LinearModel):
        raise TypeError(f"model must be a discrete LinearModel, but is a {type(model).__name__}. {_remedy_for(model)}")
    if is_traced((model, dt)):
        raise TypeError("to_continuous looks at the poles, so it cannot run under jit, vmap or grad.")
    check_constant(model, "continuous equivalent")
    labels = attached(model) or Labels()
    interval = _interval(dt, labels)
    discrete = np.asarray(model.A, float)
    _check_logarithm(discrete)

    n = len(discrete)
    A = logm(discrete).real / interval
    held = expm(np.block([[A, np.eye(n)], [np.zeros((n, 2 * n))]]) * interval)[:n, n:]
    B, c = (None if M is None else np.linalg.solve(held, np.asarray(M, float)) for M in (model.B, model.c))
    fields: dict[str, Any] = {
        "C": model.C,
        "D": model.D,
        "d": model.d,
        "initial": model.initial,
    } | model.noise_argument()
    continuous = ContinuousLinearModel(A=A, B=B, c=c, Q=_noise_density(model, A, interval), **fields)
    attach(continuous, labels._replace(interval=interval))
    return continuous


def _remedy_for(model: Any) -> str:
    if isinstance(model, Model) and model.continuous:
        return "It is continuous already."
    return plant_hint(model).lstrip() or "Only a linear model has a continuous equivalent."


def _interval(dt: Numbers, labels: Labels) -> float:
    if dt is not None:
        seconds = as_seconds("dt", dt)
        positive("dt", seconds)
        return float(np.asarray(seconds).item())
    if labels.interval is None:
        raise ValueError("dt is missing, and the model knows no sampling interval. Pass dt, or 1 to count in samples.")
    return labels.interval


def _check_logarithm(A: np.ndarray) -> None:
    poles = np.linalg.eigvals(A)
    if np.abs(poles).min() <= np.finfo(float_type()).eps * len(A) * np.abs(poles).max():
        raise ValueError(
            "model has a pole at zero, such as a delay of whole samples gives, so A has no logarithm and no continuous "
            "model samples to it. To have a dead time in continuous time, fit a jkf.TransferFunction."
        )
    negative = poles[(poles.real < 0) & (np.abs(poles.imag) <= _ON_THE_AXIS * np.abs(poles))]
    if len(negative):
        raise ValueError(
            f"model has the pole {negative[0].real:.4g} on the negative real axis, so A has no real logarithm and no "
            "continuous model of this order samples to it. Lower the order, sample faster, or fit a "
            "jkf.TransferFunction."
        )


def _noise_density(model: LinearModel, A: np.ndarray, interval: float) -> np.ndarray:
    """The density whose integral over an interval is the model's noise, which is linear in it.

    The integral of `exp(A t) Q exp(Aᵀ t)` is that of the exponential of the Kronecker sum, applied to `Q`.
    """
    from scipy.linalg import expm

    n = len(A)
    noise = np.asarray(model.state_noise(), float)
    if not noise.any():
        return noise
    if n <= _LARGEST_KRONECKER:
        summed = np.kron(A, np.eye(n)) + np.kron(np.eye(n), A)
        integral = expm(np.block([[summed, np.eye(n * n)], [np.zeros((n * n, 2 * n * n))]]) * interval)[
            : n * n, n * n :
        ]
        density = np.linalg.lstsq(integral, noise.ravel())[0].reshape(n, n)
    else:
        poles, vectors = np.linalg.eig(A)
        back = np.linalg.inv(vectors)
        rates = (poles[:, None] + poles) * interval + 1e-30
        density = (vectors @ (back @ noise @ back.T * rates / np.expm1(rates)) @ vectors.T).real / interval
    sizes, axes = np.linalg.eigh((density + density.T) / 2)
    correlated = model.S is not None and np.any(model.S)
    if correlated or sizes[0] < -(np.finfo(float_type()).eps ** 0.5) * sizes[-1]:
        warn(
            "No continuous model has this model's noise, so the noise of the result is only near it. The response "
            "to the inputs is exact. To filter with the fitted noise, use the discrete model."
        )
    return (axes * sizes.clip(0)) @ axes.T
