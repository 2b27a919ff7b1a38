"""Linear models to and from scipy.signal and python-control, which hold `A`, `B`, `C` and `D` but no noise."""

from typing import Any

import numpy as np

from jkf.core.gaussian import Gaussian
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.linear import LinearModel
from jkf.models.varying import check_constant
from jkf.runtime.arrays import positive


def from_system(system: Any, **others: Any) -> LinearModel | ContinuousLinearModel:
    """The model of a state-space system or transfer function. `others` are its `Q`, `R`, `initial` and so on.

    A static gain gets one idle state, and needs neither `Q` nor `initial`. It is discrete unless it says otherwise.
    """
    if type(system).__module__.startswith("control."):
        import control

        system = control.ss(system)
        if system.dt is None and system.nstates:
            raise ValueError(
                "system has dt=None, so it could be continuous or discrete. "
                "Pass control.ss(system, dt=0) for continuous time, or give its sampling time as dt."
            )
        continuous = system.dt == 0
    elif hasattr(system, "to_ss"):
        from scipy.signal import dlti

        continuous, system = not isinstance(system, dlti), system.to_ss()
    else:
        raise TypeError(f"system must come from scipy.signal or python-control, but is a {type(system).__name__}.")
    A, B, C, D = system.A, system.B, system.C, system.D
    if len(A) <= 1 and not any(M.any() for M in (A, B, C)):  # SciPy pads a static gain with a state of zeros.
        A, B, C = [[-1.0 if continuous else 0.0]], np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
        others = {"Q": 0.0, "initial": Gaussian([0.0], 0.0)} | others
    inputs = {"B": B, "D": D} if B.size else {}
    return (ContinuousLinearModel if continuous else LinearModel)(A=A, C=C, **inputs, **others)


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
