"""How a linear model's outputs follow its inputs, apart from its offsets and its noise."""

from typing import Any, NamedTuple

import numpy as np

from jkf.models.continuous import ContinuousLinearModel
from jkf.models.curves import CurvedModel
from jkf.models.delayed import DelayedModel
from jkf.models.linear import LinearModel
from jkf.models.varying import check_constant
from jkf.models.wrapping import innermost
from jkf.runtime.jit.tracing import namespace


class Transfer(NamedTuple):
    """Matrices of the shapes `(n, n)`, `(n, m)`, `(p, n)` and `(p, m)`, and one delay or `(p, m)` of them."""

    A: Any
    B: Any
    C: Any
    D: Any
    delay: Any
    continuous: bool


def transfer_of(model: Any, fitted: bool) -> Transfer:
    """For a `fitted` model without inputs, the process noise stands in for them, or its innovations if it has those."""
    if isinstance(model, CurvedModel):
        raise TypeError(
            "model has static curves, and so no single response. For its linear block, pass fit.model.plant."
        )
    model = innermost(model)
    if not isinstance(model, LinearModel | ContinuousLinearModel):
        raise TypeError(f"model must be a linear model, but is a {type(model).__name__}.")
    check_constant(model, "transfer function")
    xp = namespace(model)
    p, n = model.C.shape
    m = model.inputs
    delay = model.delay if isinstance(model, DelayedModel) else 0.0
    D: Any = model.D
    if not m:
        if not fitted:
            raise ValueError("model has no input. For the response to its noise, pass model.replace(B=G).")
        B = xp.eye(n) if model.G is None else model.G
        if isinstance(model, LinearModel) and model.S is not None:
            D = xp.asarray(model.S).T @ xp.linalg.pinv(xp.asarray(model.Q))
    elif model.B is None and fitted:  # No input reaches the states, whose integrators would spoil the static gain.
        A = -np.eye(1) if model.continuous else np.zeros((1, 1))
        return Transfer(A, np.zeros((1, m)), np.zeros((p, 1)), D, 0.0, model.continuous)
    else:
        B = np.zeros((n, m)) if model.B is None else model.B
    D = np.zeros((p, B.shape[1])) if D is None else D
    return Transfer(model.A, B, model.C, D, delay, model.continuous)
