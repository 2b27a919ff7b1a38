"""Whether a fitted model is a model at all."""

from typing import Any

import jax
from jaxtyping import Array, Bool, Float

from jkf.filters.driver import model_of
from jkf.models.initial import Diffuse
from jkf.models.linear import LinearModel
from jkf.models.matrices import joint_noise
from jkf.models.nonlinear import NonlinearModel
from jkf.runtime.arrays import SLACK, is_traced
from jkf.runtime.control import namespace


def covariances_of(filter: Any) -> list[Any]:
    """Those of a filter's model. Inside the search they are traced, so the model's own checks pass them by."""
    model = model_of(filter)
    initial = getattr(model, "initial", None)
    initial = initial.rest if isinstance(initial, Diffuse) else initial
    found = [getattr(model, "Q", None), getattr(model, "_R", None), getattr(initial, "cov", None)]
    found[1] = getattr(model, "R", None) if found[1] is None else found[1]
    if isinstance(model, LinearModel | NonlinearModel) and model.S is not None:
        found.append(joint_noise(found[0], found[1], model.S))
    return [cov for cov in found if hasattr(cov, "ndim")]


def as_matrices(cov: Array) -> Float[Array, "... n n"]:
    """Variances as matrices of one entry, which stay what they are when they are stacked."""
    return cov if cov.ndim >= 2 else cov[..., None, None]


def is_valid(covariances: list[Any]) -> Bool[Array, ""]:
    """Whether all are positive semidefinite."""
    covariances = jax.lax.stop_gradient(covariances) if is_traced(covariances) else covariances
    xp = namespace(covariances)

    def semidefinite(cov: Any) -> Any:
        if cov.ndim < 2:
            return (cov >= 0).all()
        scale = xp.sqrt(xp.abs(xp.diagonal(cov, axis1=-2, axis2=-1)))
        scale = xp.maximum(scale, SLACK * scale.max(-1, keepdims=True)) + (scale.max(-1, keepdims=True) == 0)
        return xp.linalg.eigvalsh(xp.nan_to_num(cov / scale[..., None] / scale[..., None, :])).min() >= -SLACK

    return xp.asarray([semidefinite(xp.asarray(cov)) for cov in covariances] or True).all()
