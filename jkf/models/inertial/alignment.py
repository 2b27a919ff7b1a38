"""The yaw at the start of a record, which an IMU at rest cannot tell.

The IMU is integrated from the yaw zero. The track that this gives is the measured one, turned by the unknown yaw, plus
a drift. Over some seconds that drift is nearly a constant acceleration, and so it can be fitted and taken out.
Horizontal vectors are complex numbers here, east + i north.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

_WINDOW = 20.0  # seconds
_LATEST = 300.0  # seconds after the start; later, the gyro's drift would spoil the answer
_FEWEST = 8  # readings in a window
_GOOD = 0.02  # the relative squared residual of a window at which the search ends
_USABLE = 0.25  # the same, for the best window if none is good


def find_yaw(
    t: Float[np.ndarray, " T"],
    imu: Float[np.ndarray, "T 6"],
    levelled: Any,
    readings: tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N 3"]],
    integrations: int,
) -> float | None:
    """The angle by which to turn `levelled` about the vertical, or None if the motion does not show it.

    Args:
        t, imu: the inputs, without the gyro's bias.
        levelled: the SciPy rotation at the start, with the yaw zero.
        readings: the times and the values of positions or of velocities.
        integrations: 2 for positions, and 1 for velocities.
    """
    early = t <= t[0] + _LATEST
    t = t[early]
    attitudes = _attitudes(t, imu[early, 3:], levelled)
    track = _horizontal(np.einsum("tij,tj->ti", attitudes, imu[early, :3]))
    for _ in range(integrations):
        track = np.append(0, np.cumsum(track[:-1] * np.diff(t)))

    times, measured = readings[0], _horizontal(readings[1])
    least, best = _USABLE, None
    for start in np.arange(t[0], t[-1], _WINDOW / 4):
        inside = (start <= times) & (times <= min(start + _WINDOW, t[-1])) & ~np.isnan(measured)
        if inside.sum() < _FEWEST:
            continue
        pair = np.column_stack([np.interp(times[inside], t, track), measured[inside]])
        yaw, unexplained = _compare(times[inside] - start, pair, integrations)
        if unexplained < least:
            least, best = unexplained, yaw
        if least < _GOOD:
            break
    return best


def _horizontal(vectors: Float[np.ndarray, "N 3"]) -> Complex[np.ndarray, " N"]:
    return vectors[:, 0] + 1j * vectors[:, 1]


def _attitudes(t: Float[np.ndarray, " T"], rates: Float[np.ndarray, "T 3"], first: Any) -> Float[np.ndarray, "T 3 3"]:
    """The running product of the gyro's turns, by doubling the span that each entry covers."""
    from scipy.spatial.transform import Rotation

    turns = Rotation.from_rotvec(np.vstack([first.as_rotvec(), rates[:-1] * np.diff(t)[:, None]])).as_matrix()
    span = 1
    while span < len(turns):
        turns[span:] = turns[:-span] @ turns[span:]
        span *= 2
    return turns


def _compare(t: Float[np.ndarray, " N"], pair: Complex[np.ndarray, "N 2"], degree: int) -> tuple[float, float]:
    """The angle between two tracks without their polynomial drifts, and the relative squared residual."""
    powers = np.vander(t, degree + 1)
    integrated, measured = (pair - powers @ np.linalg.lstsq(powers, pair)[0]).T
    yaw = np.angle(np.vdot(integrated, measured))
    left = np.linalg.norm(measured - np.exp(1j * yaw) * integrated)
    size = np.linalg.norm(integrated)
    return float(yaw), float(left / size) ** 2 if size > 1e-6 else np.inf
