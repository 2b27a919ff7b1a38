"""Linear models to and from scipy.signal and python-control, which hold `A`, `B`, `C` and `D` but no noise."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from jkf.analysis.responses import attached_labels, system_of
from jkf.core.algebra import block_diagonal
from jkf.core.gaussian import Gaussian
from jkf.fitting.result import Fit
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.linear import LinearModel
from jkf.models.wrapping import innermost
from jkf.runtime.data.arrays import positive
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.data.labels import Labels, attach
from jkf.runtime.warn import warn

_PADE_ORDER = 6  # whose phase is right to a degree while the dead time spans a period or less


def from_system(system: Any, **others: Any) -> LinearModel | ContinuousLinearModel:
    """Make a model of a state-space system or a transfer function.

    Args:
        system: from scipy.signal or python-control. A static gain gets one idle state, and needs neither `Q` nor
            `initial`. It is discrete unless it says otherwise.
        **others: the model's other arguments, such as `Q`, `R` and `initial`.

    Returns:
        A linear model, which remembers the system's sample time and the names of its inputs and outputs.
    """
    system, continuous, labels = _as_state_space(system)
    A, B, C, D = system.A, system.B, system.C, system.D
    if len(A) <= 1 and not any(M.any() for M in (A, B, C)):  # SciPy pads a static gain with a state of zeros.
        A = [[-1.0 if continuous else 0.0]]
        B = np.zeros((1, D.shape[1]))
        C = np.zeros((len(D), 1))
        others = {"Q": 0.0, "initial": Gaussian([0.0], 0.0)} | others
    inputs = {"B": B, "D": D} if B.size else {}
    model = (ContinuousLinearModel if continuous else LinearModel)(A=A, C=C, **inputs, **others)
    if system.dt and system.dt is not True:  # True leaves the sample time unstated.
        labels = labels._replace(interval=float(system.dt))
    attach(model, labels if any(labels) else None)
    return model


def _as_state_space(system: Any) -> tuple[Any, bool, Labels]:
    """The system in state-space form, whether it is continuous, and the names of its signals."""
    from scipy.signal import dlti, lti

    if isinstance(system, lti | dlti):
        return system.to_ss(), isinstance(system, lti), Labels()
    control = sys.modules.get("control")  # It is optional, and is loaded already if the system is one of its own.
    if control is None or not isinstance(system, control.StateSpace | control.TransferFunction):
        raise TypeError(
            f"system must come from scipy.signal or python-control and be linear, but is a {type(system).__name__}."
        )
    system = control.ss(system)
    if system.dt is None and system.nstates:
        raise ValueError(
            "system has dt=None, so it could be continuous or discrete. "
            "Pass control.ss(system, dt=0) for continuous time, or give its sampling time as dt."
        )
    labels = Labels(y=_given_names(system.output_labels, "y"), u=_given_names(system.input_labels, "u"))
    return system, system.dt == 0, labels


def _given_names(names: Sequence[str], letter: str) -> tuple[str, ...] | None:
    """None for the names that python-control makes up."""
    return None if all(name == f"{letter}[{j}]" for j, name in enumerate(names)) else tuple(names)


def to_scipy(model: Any, dt: float | None = None) -> Any:
    """Convert a linear model's response to `u` into a system of scipy.signal.

    Args:
        model: a linear model or a fit. A fit, and a model from `identify`, give the response to departures from
            their operating point, or without inputs the response to their noise.
        dt: a discrete model's sample time. By default, that of the record or system that it came from, or else 1.

    Returns:
        A `scipy.signal.StateSpace`. A dead time is replaced by Padé's approximation, with a warning.
    """
    from scipy.signal import StateSpace

    matrices, dt = _matrices_and_sample_time(model, dt)
    return StateSpace(*matrices, dt=dt) if dt else StateSpace(*matrices)


def to_control(model: Any, dt: float | None = None) -> Any:
    """Convert a linear model's response to `u` into a system of python-control.

    Args:
        model, dt: as for `to_scipy`.

    Returns:
        A `control.StateSpace`, with the names of the inputs and outputs.
    """
    import control

    (A, B, C, D), dt = _matrices_and_sample_time(model, dt)
    labels = attached_labels(model)
    outputs, inputs = D.shape
    return control.ss(A, B, C, D, dt, inputs=_signals(labels.u, inputs), outputs=_signals(labels.y, outputs))


def _signals(names: tuple[Any, ...] | None, count: int) -> list[str] | int:
    """The names as python-control takes them: distinct, and without a dot. Failing that, only their number."""
    signals = [str(name).replace(".", "_") for name in names or ()]
    return signals if len(set(signals)) == len(signals) == count else count


def _matrices_and_sample_time(source: Any, dt: float | None) -> tuple[list[np.ndarray], float]:
    """The sample time of a continuous system is zero."""
    system, interval = system_of(source)
    is_fitted = isinstance(source, Fit) or attached_labels(source).identified
    plant = innermost(source)
    if not is_fitted and any(offset is not None and np.any(offset) for offset in (plant.c, plant.d)):
        raise ValueError("model has an offset, which a system cannot hold. Pass model.replace(c=None, d=None).")
    if system.continuous and dt is not None:
        raise ValueError("dt is given for a continuous model. Leave it out, or pass jkf.discretize(model, dt).")
    matrices = [np.array(M, float) for M in (system.A, system.B, system.C, system.D)]
    delays = np.asarray(system.delay, float)
    if delays.any():
        listed = ", ".join(f"{delay:.4g}" for delay in delays[delays > 0])
        warn(
            f"A system holds no dead time, so that of {listed} is replaced by Padé's approximation of order "
            f"{_PADE_ORDER}."
        )
        matrices = _delay_paths(*matrices, delays=delays.reshape(matrices[3].shape))
    if system.continuous:
        return matrices, 0.0
    if dt is None:
        return matrices, interval
    seconds = as_seconds("dt", dt)
    positive("dt", seconds)
    return matrices, float(seconds)  # Rounded to float32, it would differ from that of the user's other systems.


def _delay_paths(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, *, delays: np.ndarray) -> list[np.ndarray]:
    """Delay each path from an input to an output. No two paths share a state."""
    from scipy.sparse.csgraph import connected_components

    outputs, inputs = D.shape
    blocks = connected_components(A != 0)[1]
    paths = []
    for i, j in np.ndindex(D.shape):
        own = np.isin(blocks, blocks[B[:, j] != 0]) & np.isin(blocks, blocks[C[i] != 0])
        path = [A[np.ix_(own, own)], B[own, j : j + 1], C[i : i + 1, own], D[i : i + 1, j : j + 1]]
        paths.append(_delay_input(*path, delay=float(delays[i, j])) if delays[i, j] else path)
    A, B, C, D = (block_diagonal(list(parts)) for parts in zip(*paths, strict=True))
    to_paths = np.tile(np.eye(inputs), (outputs, 1))
    from_paths = np.repeat(np.eye(outputs), inputs, axis=1)
    return [A, B @ to_paths, from_paths @ C, from_paths @ D @ to_paths]


def _delay_input(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, *, delay: float) -> list[np.ndarray]:
    """Put Padé's approximation of order n in series ahead of the system.

    exp(−s delay) ≈ q(−s delay) / q(s delay),    q(x) = Σⱼ binomial(n, j) (2n − j)! / (2n)! xʲ
    """
    from scipy.signal import tf2ss

    n = _PADE_ORDER
    powers = range(n, -1, -1)
    q = np.array([math.comb(n, j) / math.perm(2 * n, j) for j in powers])
    F, G, H, J = tf2ss(q * (-1) ** np.array(powers), q)
    joined = np.block([[A, B @ H], [np.zeros((n, len(A))), F / delay]])
    return [joined, np.vstack([B @ J, G / delay]), np.hstack([C, D @ H]), D @ J]
