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

_FORCE_AT_REST = 0.15  # of gravity: how far a cheap accelerometer without calibration may be off
_RATE_AT_REST = 0.15  # rad/s: more than the bias and the noise of a cheap gyro beside a running engine
_FASTEST = 35.0  # rad/s, or 2000°/s: the end of the range of an ordinary gyro


def read_inputs(record: Any, columns: int, meaning: str) -> tuple[Float[np.ndarray, " T"], Float[np.ndarray, "T m"]]:
    """The times and the inputs of a record."""
    if not isinstance(record, Record):
        raise TypeError(f"record must be the result of jkf.merge, but is a {type(record).__name__}.")
    if any(isinstance(part, jax.core.Tracer) for part in (record.y, record.u, record.t)):
        raise TypeError("record is being traced, but its start must be known. Let the function close over the record.")
    if record.t is None or record.u is None or record.u.shape[1:] != (columns,):
        raise ValueError(f"record must have times, and {columns} inputs: {meaning}. Pass u=(t, imu) to jkf.merge.")
    return np.asarray(record.t, float), np.asarray(record.u, float)


def at_rest(name: str, t: np.ndarray, values: np.ndarray, end: float) -> Float[np.ndarray, "N width"]:
    """The complete readings up to the time at which the rest ends."""
    rows = values[(t <= end) & ~np.isnan(values).any(1)]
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
        cause = f"it reaches {largest:.3g}, which would be {largest / (2 * np.pi):.2g} turns a second"
    elif when_resting > _RATE_AT_REST:
        cause = f"it reads {when_resting:.3g} at rest, unless the sensor moves there and rest must be shorter"
    else:
        return
    warnings.warn(f"The gyro looks to be in degrees: {cause}. Give it in rad/s, with np.radians.", stacklevel=3)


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
