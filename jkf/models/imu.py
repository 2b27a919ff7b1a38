"""What the ready-made models learn from an IMU at rest, and the checks of its units.

All is NumPy and SciPy, since it is done once, on a record whose values are known.
"""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jkf.runtime.data.record import Record

GRAVITY = 9.80665  # m/s²

Log = tuple[Float[np.ndarray, " N"], Float[np.ndarray, "N 3"]]
"""Times and values."""

_FORCE_AT_REST = 0.15  # of gravity: how far a cheap accelerometer without calibration may be off
_RATE_AT_REST = 0.15  # rad/s: more than the bias and the noise of a cheap gyro beside a running engine
_FASTEST = 35.0  # rad/s, or 2000°/s: the end of the range of an ordinary gyro
_SLOWEST = 0.75  # s between two samples; an IMU's times in milliseconds are further apart
_TOLERATED_RATE = 1e-3  # rad/s: how far motion may shift the gyro's mean at rest
_TOLERATED_FORCE = 0.03  # m/s², likewise
_FEWEST_TO_TEST = 16  # samples at rest
_SHRINK = 0.9  # the factor by which a rest is shortened, until it is still


def read_inputs(record: Any, columns: int, meaning: str) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T m"]]:
    """The times and the inputs of a record."""
    if not isinstance(record, Record):
        raise TypeError(f"record must be the result of jkf.merge, but is a {type(record).__name__}.")
    if any(isinstance(part, jax.core.Tracer) for part in (record.y, record.u, record.t)):
        raise TypeError("record is being traced, but its start must be known. Let the function close over the record.")
    if record.t is None or record.u is None or record.u.shape[1:] != (columns,):
        raise ValueError(f"record must have times, and {columns} inputs: {meaning}. Pass u=(t, imu) to jkf.merge.")
    t = np.asarray(record.t, float)
    if len(t) > 1 and (interval := np.median(np.diff(t))) > _SLOWEST:
        raise ValueError(f"the IMU's samples are {interval:.3g} apart, which is too slow. Give the times in seconds.")
    return t, np.asarray(record.u, float)


def find_end_of_rest(rest: float, rates: Log, forces: Log) -> float:
    """The time up to which the sensor is still, within the first `rest` seconds. Warns if it moves before their end.

    Motion that is taken for rest becomes a wrong bias, from which a filter may never recover.
    """
    start = rates[0][0]
    for duration in rest * _SHRINK ** np.arange(22):
        end = start + duration
        if not _moves(*rates, end, _TOLERATED_RATE) and not _moves(*forces, end, _TOLERATED_FORCE):
            break
    if duration < rest:
        warnings.warn(
            f"The sensor moves within the first {rest:g} s, so only {duration:.2g} s count as rest. Pass a shorter "
            "rest, or start the record where the sensor is still.",
            stacklevel=3,
        )
    return end


def _moves(t: np.ndarray, values: np.ndarray, end: float, tolerated: float) -> bool:
    """Whether the running sum strays from its line, by more than the noise of the first samples explains."""
    rows = _complete_until(t, values, end)
    if len(rows) < _FEWEST_TO_TEST:
        return False
    straying = np.abs((rows - rows.mean(0)).cumsum(0)).max(0)
    noise = rows[: len(rows) // 2].std(0)
    return bool(((straying > 2.5 * noise * np.sqrt(len(rows))) & (straying > tolerated * len(rows))).any())


def _complete_until(t: np.ndarray, values: np.ndarray, end: float) -> Float[np.ndarray, "N width"]:
    return values[(t <= end) & ~np.isnan(values).any(1)]


def at_rest(name: str, t: np.ndarray, values: np.ndarray, end: float) -> Float[np.ndarray, "N width"]:
    """The complete readings up to the time at which the rest ends."""
    rows = _complete_until(t, values, end)
    if not len(rows):
        raise ValueError(f"{name} has no reading while the sensor is at rest, up to t = {end:.10g}. Raise rest.")
    return rows


def check_force(resting: Float[np.ndarray, "N 3"], gravity: Any = GRAVITY) -> None:
    gravity = GRAVITY if isinstance(gravity, jax.core.Tracer) else float(gravity)
    size = np.linalg.norm(resting.mean(0))
    if abs(size / gravity - 1) <= _FORCE_AT_REST:
        return
    remedy = "Give the specific force in m/s², with gravity in it, and start the record at rest"
    if abs(size - 1) <= _FORCE_AT_REST:
        remedy = f"It looks to be in g: multiply it by {GRAVITY}"
    raise ValueError(f"the accelerometer reads {size:.3g} at rest, where it should read {gravity:.3g}. {remedy}.")


def check_rates(rates: Float[np.ndarray, "T 3"], resting: Float[np.ndarray, "N 3"], fastest: float = _FASTEST) -> None:
    """Warn of rates that are too large for radians a second."""
    largest = np.abs(rates).max()
    when_resting = np.sqrt((resting**2).sum(1).mean())
    if largest > fastest:
        warnings.warn(
            f"The gyro looks to be in degrees: it reaches {largest:.3g}, which would be {largest / (2 * np.pi):.2g} "
            "turns a second. Give it in rad/s, with np.radians.",
            stacklevel=3,
        )
    elif when_resting > _RATE_AT_REST:
        warnings.warn(
            f"The gyro looks to be in degrees: it reads {when_resting:.3g} at rest. Give it in rad/s, with "
            "np.radians. If the sensor was moving, start the record where it is still.",
            stacklevel=3,
        )


def level(force: Float[np.ndarray, " 3"], yaw: float = 0.0) -> Any:
    """The SciPy rotation from body to east-north-up under which this specific force points up.

    Seen from above, the body's x axis then points `yaw` radians anticlockwise from east.
    """
    from scipy.spatial.transform import Rotation

    roll = np.arctan2(force[1], force[2])
    pitch = np.arctan2(-force[0], np.hypot(force[1], force[2]))
    return Rotation.from_euler("ZYX", [yaw, pitch, roll])


def as_quaternion(rotation: Any) -> Float[np.ndarray, "... 4"]:
    """A SciPy rotation as `(w, x, y, z)`."""
    return np.roll(rotation.as_quat(), 1, -1)
