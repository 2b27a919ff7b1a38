"""Linear models to and from scipy.signal and python-control, which hold `A`, `B`, `C` and `D` but no noise."""

from typing import Any

import numpy as np

from jkf.models.continuous import ContinuousLinearModel
from jkf.models.linear import LinearModel
from jkf.models.matrices import check_constant
from jkf.runtime.arrays import positive


def from_system(system: Any, **others: Any) -> LinearModel | ContinuousLinearModel:
    """The model of a state-space system or transfer function. `others` are its `Q`, `R`, `initial` and so on."""
    if type(system).__module__.startswith("control."):
        import control

        system = control.ss(system)
    elif hasattr(system, "to_ss"):
        system = system.to_ss()
    else:
        raise TypeError(f"system must come from scipy.signal or python-control, but is a {type(system).__name__}.")
    inputs = {"B": system.B, "D": system.D} if system.B.size else {}
    return (LinearModel if system.dt else ContinuousLinearModel)(A=system.A, C=system.C, **inputs, **others)


def to_scipy(model: LinearModel | ContinuousLinearModel, dt: float | None = None) -> Any:
    """The response to `u` as a `scipy.signal.StateSpace`. `dt` is a discrete model's sampling time, by default 1."""
    from scipy.signal import StateSpace

    matrices, dt = _parts(model, dt)
    return StateSpace(*matrices, dt=dt) if dt else StateSpace(*matrices)


def to_control(model: LinearModel | ContinuousLinearModel, dt: float | None = None) -> Any:
    """What `to_scipy` gives, as a python-control `StateSpace`."""
    import control

    matrices, dt = _parts(model, dt)
    return control.ss(*matrices, dt)


def _parts(model: LinearModel | ContinuousLinearModel, dt: float | None) -> tuple[list[np.ndarray], float]:
    if not isinstance(model, LinearModel | ContinuousLinearModel):
        raise TypeError(f"model must be a linear model, but is a {type(model).__name__}.")
    check_constant(model, "transfer function")
    if any(offset is not None and np.any(offset) for offset in (model.c, model.d)):
        raise ValueError("model has an offset, which a system cannot hold. Pass model.replace(c=None, d=None).")
    if not model.inputs:
        raise ValueError("model has no input. For the response to its noise, pass model.replace(B=G).")
    if model.continuous and dt is not None:
        raise ValueError("dt is given for a continuous model. Leave it out, or pass jkf.discretize(model, dt).")
    (p, n), m = model.C.shape, model.inputs
    B, D = np.zeros((n, m)) if model.B is None else model.B, np.zeros((p, m)) if model.D is None else model.D
    step = 0.0 if model.continuous else float(positive("dt", 1 if dt is None else dt))
    return [np.array(M, float) for M in (model.A, B, model.C, D)], step
