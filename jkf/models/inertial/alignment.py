"""The yaw at the start of a record, which an IMU at rest cannot tell.

The IMU is integrated from the yaw zero. The track that this gives is the measured one, turned by the unknown yaw, plus
a drift. Over some seconds that drift is nearly an acceleration that is constant, or that grows evenly, and so it can
be fitted and taken out. Horizontal vectors are complex numbers here, east + i north.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

# Each window in seconds, and the degree of the drift in acceleration. The longer one serves gentle motion.
_WINDOWS = ((20.0, 0), (40.0, 1))
_STRIDE = 5.0  # seconds from one window to the next
_LATEST = 300.0  # seconds after the start; later, the gyro's drift would spoil the answer
_FEWEST = 8  # readings in a window
_GOOD = 0.03  # rad: the standard error at which the search ends
_USABLE = 0.3  # rad: the same, for the best window if none is good
_LIKE_SIZES = (0.6, 1.6)  # of the measured track, in units of the integrated one


class Yaw(NamedTuple):
    angle: float
    standard_error: float


def find_yaw(
    t: Float[np.ndarray, " T"],
    imu: Float[np.ndarray, "T 6"],
    levelled: Any,
    readings: tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N 3"]],
    integrations: int,
) -> Yaw | None:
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
    best = Yaw(0.0, np.inf)
    for start, (window, degree) in itertools.product(np.arange(t[0], t[-1], _STRIDE), _WINDOWS):
        inside = (start <= times) & (times <= min(start + window, t[-1])) & ~np.isnan(measured)
        if inside.sum() < _FEWEST:
            continue
        pair = np.column_stack([np.interp(times[inside], t, track), measured[inside]])
        found = _compare(times[inside] - start, pair, integrations + degree)
        if found.standard_error < best.standard_error:
            best = found
        if best.standard_error < _GOOD:
            break
    return best if best.standard_error < _USABLE else None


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


def _compare(t: Float[np.ndarray, " N"], pair: Complex[np.ndarray, "N 2"], degree: int) -> Yaw:
    """The angle between two tracks without their polynomial drifts. Tracks of unlike sizes give none."""
    powers = np.vander(t, degree + 1)
    integrated, measured = (pair - powers @ np.linalg.lstsq(powers, pair)[0]).T
    size = float(np.linalg.norm(integrated))
    factor = np.vdot(integrated, measured) / max(size, 1e-6) ** 2
    if not _LIKE_SIZES[0] < abs(factor) < _LIKE_SIZES[1]:
        return Yaw(0.0, np.inf)
    angle = np.angle(factor)
    residual = np.linalg.norm(measured - np.exp(1j * angle) * integrated)
    # Residuals of readings that follow each other within a second are mostly the same error.
    independent = max(min(len(t), t[-1] - t[0]) - degree - 2, 1)
    return Yaw(float(angle), float(residual / size / np.sqrt(2 * independent)))
