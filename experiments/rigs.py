"""The models of the measured rigs. Without `Q`, the innovation cost is the squared error of a simulation."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import jkf
from jkf import Positive

Params = dict[str, Any]

TWO_LAGS = {"K": Positive(1.0), "tau1": Positive(100.0), "tau2": Positive(10.0)}
HEAT_BALANCE = {"Ua": Positive(0.05), "Ub": Positive(0.02), "Ch": Positive(5.0), "Cs": Positive(0.5)}
ONE_LAG = {"K": Positive(1000.0), "tau": Positive(1.0)}
PENDULUM = {"J": Positive(0.1), "m": Positive(2.0), "Fv": Positive(0.1), "Fc": Positive(0.05), "offset": 0.0}
PENDULUM |= {"Q": Positive(1.0), "R": Positive(1e-6)}


def heater_record(path: Path) -> tuple[np.ndarray, ...]:
    y, u, t = jkf.read_table(path, ["T1", "Q1", "Time"]).to_numpy().T
    return y - y[0], u, t


def motor_record(path: Path) -> tuple[np.ndarray, ...]:
    y, u, t = jkf.read_table(path, ["y", "u", "t"]).to_numpy().T
    return y - y.mean(), u - u.mean(), t


def _from_rest(p: Params, A: Any, B: Any) -> jkf.ContinuousLinearModel:
    """The last state is measured, and the noise enters there."""
    last = np.eye(len(B))[-1]
    noise = {"G": last, "Q": p.get("Q", 0.0), "R": p.get("R", 1.0)}
    return jkf.ContinuousLinearModel(A=A, B=B, C=last, initial=jkf.Gaussian(0 * last, 0.0), **noise)


def two_lags(p: Params) -> jkf.ContinuousLinearModel:
    return _from_rest(p, [[-1 / p["tau1"], 0], [1 / p["tau2"], -1 / p["tau2"]]], [p["K"] / p["tau1"], 0])


def heat_balance(p: Params) -> jkf.ContinuousLinearModel:
    """The heater's and the sensor's temperature above the ambient one."""
    Ua, Ub, Ch, Cs = p["Ua"], p["Ub"], p["Ch"], p["Cs"]
    return _from_rest(p, [[-(Ua + Ub) / Ch, Ub / Ch], [Ub / Cs, -Ub / Cs]], [0.032 / Ch, 0])


def one_lag(p: Params) -> jkf.ContinuousLinearModel:
    return _from_rest(p, -1 / p["tau"], [p["K"] / p["tau"]])


def pendulum(p: Params) -> jkf.ContinuousNonlinearModel:
    def f(x: Array, torque: Array, t: Array) -> Array:
        friction = p["Fv"] * x[1] + p["Fc"] * jnp.arctan(100 * x[1])
        return jnp.array([x[1], (torque[0] - p["m"] * jnp.sin(x[0]) - friction - p["offset"]) / p["J"]])

    start = jkf.Gaussian([0, 0], 1e-4)
    return jkf.ContinuousNonlinearModel(
        f=f, h=lambda x, u, t: x[0], G=[0, 1], Q=p["Q"], R=p["R"], initial=start, solver=jkf.RungeKutta(16)
    )
