"""What the fitted model itself may show to be wrong with a fit."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from jkf.filters.driver import model_of
from jkf.models.initial import Diffuse
from jkf.models.linear import LinearModel
from jkf.runtime.arrays import SLACK, is_traced
from jkf.runtime.control import namespace
from jkf.runtime.record import Record

_LONG_GAP = 3  # missing samples in the diffuse start, from which the bias may reach a few parts in the record's length
_OUTSIDE = 1 + 1e-3  # a root this near the unit circle is as good as its twin


def covariances_of(filter: Any) -> list[Any]:
    """Those of a filter's model. Inside the search they are traced, so the model's own checks pass them by."""
    model = model_of(filter)
    initial = getattr(model, "initial", None)
    initial = initial.rest if isinstance(initial, Diffuse) else initial
    found = [getattr(model, "Q", None), getattr(model, "_R", None), getattr(initial, "cov", None)]
    if isinstance(model, LinearModel) and model.S is not None:
        found.append(model.joint_noise())
    elif found[1] is None:
        found.append(getattr(model, "R", None))
    return [cov for cov in found if hasattr(cov, "ndim")]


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


def remarks(model: Any, start: Any, records: list[Record]) -> tuple[str, ...]:
    """On a fitted model, beside the one from which its fit started."""
    if not isinstance(model, LinearModel) or not isinstance(start, LinearModel) or model.varying():
        return ()
    return tuple(filter(None, (_twin(model, start), _early_gap(model, start, records))))


def _inverse_roots(model: LinearModel) -> np.ndarray:
    """The poles of the filter that gets the noise back from the outputs, if they show all of it."""
    A, C, Q, R = (np.asarray(M, float) for M in (model.A, model.C, model.Q, model._R))
    G, R = np.eye(len(A)) if model.G is None else np.asarray(model.G), R * np.eye(len(C)) if R.ndim < 2 else R
    if model.S is not None:
        J = np.asarray(model.S) @ np.linalg.pinv(R)
        if np.abs(Q - J @ np.asarray(model.S).T).max() <= SLACK * np.abs(Q).max():
            return np.linalg.eigvals(A - G @ J @ C)
    elif not R.any() and np.linalg.matrix_rank(noise := G @ Q @ G.T, hermitian=True) <= len(C):
        return np.linalg.eigvals(A - noise @ C.T @ np.linalg.pinv(C @ noise @ C.T) @ C @ A)
    return np.zeros(1)


def _twin(model: LinearModel, start: LinearModel) -> str | None:
    roots = _inverse_roots(model)
    worst = np.real_if_close(roots[np.abs(roots).argmax()])
    if abs(worst) <= _OUTSIDE or np.isclose(np.abs(_inverse_roots(start)).max(), abs(worst)):
        return None
    return (
        f"the noise model is not invertible: it has the root {worst:.4g}, outside the unit circle. Its twin, with the "
        f"root {1 / worst:.4g} and {abs(worst) ** 2:.4g} times the variance, explains the data as well, and is the one "
        "whose noise is the innovation. Wrap the polynomial's coefficients in jkf.Stable."
    )


def _early_gap(model: LinearModel, start: LinearModel, records: list[Record]) -> str | None:
    """Across a gap `A` scales the directions that are still diffuse, and the likelihood rewards their shrinking."""
    if not isinstance(model.initial, Diffuse) or np.array_equal(model.A, start.A):
        return None
    for record in records:
        seen = np.cumsum((~np.isnan(np.asarray(record.y))).sum(1))
        begun = seen[(seen > 0) & (seen < len(model.initial.states))]
        if (missing := len(begun) - len(set(begun))) >= _LONG_GAP:
            return (
                f"{missing} samples are missing before the diffuse start is over, which biases A towards zero. Mark the "
                "few samples ahead of that gap as NaN too, or start from 'stationary'."
            )
    return None
